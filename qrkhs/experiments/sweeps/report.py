"""The results table and the learning curves of a sweep."""

from pathlib import Path
from typing import Any

import numpy as np

from qrkhs._core import files
from qrkhs.experiments import cli
from qrkhs.experiments.sweeps.plan import Job
from qrkhs.trainers.output import figures
from qrkhs.trainers.output.styles import Style, layered

_SUMMARY = ("value", "optimal_value", "queries", "env_steps", "iterations", "seconds")


def write_report(sweep: Path, jobs: list[Job], errors: dict[str, str]) -> None:
    """Write results.csv and the plots, and print the mean of each point over its seeds."""
    rows = []
    real = any((job.summary() or {}).get("real_value") is not None for job in jobs)
    columns = (*_SUMMARY, "real_value") if real else _SUMMARY
    groups: dict[str, list[tuple[Job, dict[str, Any]]]] = {}
    for job in jobs:
        summary = job.summary()
        # A swept `queries` is the budget of one estimate; the summary's is the run's total.
        point = {f"set_{k}" if k in _SUMMARY else k: value for k, value in job.point.items()}
        rows.append(
            point
            | {"seed": job.config.seed, "status": "done" if summary else "failed"}
            | {key: (summary or {}).get(key) for key in columns}
            | {"run": job.name, "error": errors.get(job.name)}
        )
        if summary:
            groups.setdefault(job.label, []).append((job, summary))
    files.write_csv(sweep / "results.csv", rows)
    if not groups:
        return
    table = []
    for label, runs in groups.items():
        value, error = mean_and_error(np.array([summary["value"] for _, summary in runs]))
        queries = float(np.mean([summary["queries"] for _, summary in runs]))
        statistics = {"value": value, "standard error": error, "queries": queries}
        table.append({"point": label, "runs": len(runs), **statistics})
        if real:  # the value in the real task; NaN for a point that is not discretised
            reals = np.array([summary.get("real_value") for _, summary in runs], dtype=float)
            table[-1]["real value"] = float(reals.mean())
    histories = {
        label: [read_history(job.folder) for job, _ in runs] for label, runs in groups.items()
    }
    figures.save(sweep_figure(histories), sweep / "learning")
    cli.print_table(table)


def read_history(run: Path) -> list[dict[str, Any]]:
    """Read the rows of a run's metrics.csv, skipping empty cells."""
    rows = files.read_csv(run / "metrics.csv")
    return [{name: float(cell) for name, cell in row.items() if cell} for row in rows]


def mean_and_error(values: np.ndarray) -> tuple[Any, Any]:
    """Return the mean over the first axis, and its standard error (NaN for a single run)."""
    mean = values.mean(0)
    return mean, values.std(0, ddof=1) / len(values) ** 0.5 if len(values) > 1 else mean * np.nan


def sweep_figure(histories: dict[str, list[list[dict[str, Any]]]]) -> Any:
    """Plot each point's mean value by iteration, and by queries if the point spends any."""
    from qrkhs.trainers.output.ticks import count_axis

    spending = [
        label
        for label, runs in histories.items()
        if any(row.get("train/queries") for history in runs for row in history)
    ]
    figure = figures.blank_figure(8.0 if spending else 5.2, 3.4)
    axes = figures.add_axes(figure, 2 if spending else 1, sharey=True)
    shortest = min(len(_evaluated(runs)) for runs in histories.values())
    for label, line in layered(histories, shortest).items():
        draw_band(axes[0], histories[label], "iteration", line | {"label": label})
        if label in spending:
            draw_band(axes[1], histories[label], "train/queries", line)
    axes[0].set(xlabel="iteration", ylabel="value: mean ± standard error")
    count_axis(axes[0].xaxis)
    if spending:
        axes[1].set(xlabel="queries", xscale="log")
    figures.legend(axes[0], shared=True)
    return figure


def draw_band(ax: Any, histories: list[list[dict[str, Any]]], key: str, line: Style) -> None:
    """Plot the runs' mean value and its standard error against their mean of the metric `key`."""
    kept = _evaluated(histories)
    x, values = (
        np.array([[history[i].get(name, np.nan) for i in kept] for history in histories])
        for name in (key, "train/value")
    )
    mean, error = mean_and_error(values)
    ax.plot(x.mean(0), mean, **line)
    ax.fill_between(x.mean(0), mean - error, mean + error, color=line["color"], alpha=0.2, lw=0)


def _evaluated(histories: list[list[dict[str, Any]]]) -> list[int]:
    """Return the indices of the rows in which every run has a value."""
    rows = enumerate(zip(*histories, strict=False))
    return [index for index, same in rows if all("train/value" in row for row in same)]
