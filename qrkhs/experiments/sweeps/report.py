"""The results table and the learning curves of a sweep."""

from pathlib import Path
from typing import Any

import numpy as np

from qrkhs._core import files
from qrkhs.experiments import cli
from qrkhs.experiments.sweeps.plan import Job
from qrkhs.trainers.output import figures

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
    figure, (by_iteration, by_queries) = figures.new_figure(2)
    table = []
    for index, (label, runs) in enumerate(groups.items()):
        histories = [read_history(job.folder) for job, _ in runs]
        for ax, key in ((by_iteration, "iteration"), (by_queries, "train/queries")):
            draw_band(ax, histories, key, label, index)
        value, error = mean_and_error(np.array([summary["value"] for _, summary in runs]))
        queries = float(np.mean([summary["queries"] for _, summary in runs]))
        statistics = {"value": value, "standard error": error, "queries": queries}
        table.append({"point": label, "runs": len(runs), **statistics})
        if real:  # the value in the real task; NaN for a point that is not discretised
            reals = np.array([summary.get("real_value") for _, summary in runs], dtype=float)
            table[-1]["real value"] = float(reals.mean())
    by_iteration.set(xlabel="iteration", ylabel="value: mean ± standard error")
    has_zero = any(row["queries"] == 0 for row in table)
    by_queries.set(xlabel="queries", xscale="symlog" if has_zero else "log")
    figures.legend(by_iteration, fontsize=8)
    figures.save(figure, sweep / "learning")
    cli.print_table(table)


def read_history(run: Path) -> list[dict[str, Any]]:
    """Read the rows of a run's metrics.csv, skipping empty cells."""
    rows = files.read_csv(run / "metrics.csv")
    return [{name: float(cell) for name, cell in row.items() if cell} for row in rows]


def mean_and_error(values: np.ndarray) -> tuple[Any, Any]:
    """Return the mean over the first axis, and its standard error (NaN for a single run)."""
    mean = values.mean(0)
    return mean, values.std(0, ddof=1) / len(values) ** 0.5 if len(values) > 1 else mean * np.nan


def draw_band(
    ax: Any, histories: list[list[dict[str, Any]]], key: str, label: str, index: int
) -> None:
    """Plot the runs' mean value and its standard error against their mean of the metric `key`."""
    length = min(map(len, histories))
    x, values = (
        np.array([[row.get(name, np.nan) for row in h[:length]] for h in histories])
        for name in (key, "train/value")
    )
    (mean, error), line = mean_and_error(values), figures.style(index)
    ax.plot(x.mean(0), mean, label=label, **line)
    ax.fill_between(x.mean(0), mean - error, mean + error, color=line["color"], alpha=0.2, lw=0)
