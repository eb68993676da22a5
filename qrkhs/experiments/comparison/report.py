"""The printed table, the plot and the files of a comparison."""

import json
from pathlib import Path
from typing import Any

import numpy as np

from qrkhs._core import files
from qrkhs._core.plain_data import plain
from qrkhs.experiments import cli
from qrkhs.experiments.comparison.device_map.report import MAP_STEM, print_map, write_map
from qrkhs.experiments.comparison.measuring import Measured
from qrkhs.experiments.comparison.plan import Plan
from qrkhs.experiments.comparison.result import Comparison
from qrkhs.experiments.comparison.verdict import number
from qrkhs.trainers.output import figures
from qrkhs.trainers.output.events import EventWriter

_POINTS = 200  # totals at which a learning curve is sampled
# Quantiles over the seeds. The lowest one meets the goal at the queries to target.
_BAND = {"value_p10": 0.1, "value_median": 0.5, "value_p90": 0.9}


def print_report(comparison: Comparison) -> None:
    """Print the table, the notes and the verdict, and then the device map if there is one."""
    cli.print_table([_table_row(*item) for item in comparison.estimators.items()])
    print(*(f"\n{note}" for note in comparison.notes), f"\n{comparison}", sep="")
    if comparison.device_map:
        print()
        print_map(comparison.device_map)


def write_report(comparison: Comparison, plan: Plan, folder: Path) -> None:
    """Write the CSV tables, the plot and the TensorBoard events, and last of all summary.json."""
    results = comparison.estimators
    rows = [
        {"estimator": name, **result.summary(), "cap": result.cap, **result.options}
        for name, result in results.items()
    ]
    files.write_csv(folder / "results.csv", rows)
    files.write_csv(folder / "tuning.csv", _tuning_rows(comparison, plan))
    curves = [{"estimator": name} | row for name in results for row in _curve_rows(results[name])]
    files.write_csv(folder / "curves.csv", curves)
    figure, (ax,) = figures.new_figure(width=6.0)
    draw_comparison(ax, comparison)
    figures.save(figure, folder / "compare")
    if comparison.device_map:
        write_map(comparison.device_map, folder)
    board = EventWriter(folder)
    try:
        for row in curves:
            for column in _BAND:
                tag = f"{column}_vs_queries/{row['estimator']}"
                board.writer.add_scalar(tag, row[column], row["queries"])
        board.layout({"Estimators": {"median value against queries": "value_median_vs_queries/"}})
        board.picture("figures/value_vs_queries", folder / "compare.png")
        if comparison.device_map:
            board.picture("figures/gain_vs_noise", folder / f"{MAP_STEM}.png")
        board.writer.add_text("verdict", str(comparison))
    finally:
        board.close()
    text = json.dumps(plain(comparison.summary()), indent=2)
    files.write_text(folder / "summary.json", text + "\n")


def _curve_rows(result: Measured) -> list[dict[str, Any]]:
    """Return quantiles of the seeds' values, and the success rate, at log-spaced totals."""
    traces, end = result.traces, max(1, result.cap)
    start = max(1, min(end, *(trace.queries[1] for trace in traces)) // 2)
    totals = set(np.geomspace(start, end, _POINTS).round().astype(int).tolist())
    totals.add(result.queries or end)
    rows = []
    for total in sorted(totals):
        values = np.array([trace.values[trace.iteration_at(total)] for trace in traces])
        ranked = np.sort(np.nan_to_num(values, nan=-np.inf))  # a failed run counts as the worst
        row: dict[str, Any] = {"queries": total}
        for column, level in _BAND.items():
            quantile = ranked[min(int(level * len(ranked) + 1e-9), len(ranked) - 1)]
            row[column] = float(quantile) if np.isfinite(quantile) else np.nan
        rows.append(row | {"solved": float(np.mean([trace.stands_at(total) for trace in traces]))})
    return rows


def draw_comparison(ax: Any, comparison: Comparison) -> None:
    """Plot the policy's value against the total of queries on the axes `ax`.

    Each estimator's queries to target and its interval are marked on the line of the goal.
    """
    bands = {name: _curve_rows(result) for name, result in comparison.estimators.items()}
    left = min(rows[0]["queries"] for rows in bands.values())
    for index, (name, result) in enumerate(comparison.estimators.items()):
        rows, line = [bands[name][0] | {"queries": left}, *bands[name]], figures.style(index)
        x, low, median, high = ([row[key] for row in rows] for key in ("queries", *_BAND))
        label = f"{name}: {'not reached' if result.queries is None else number(result.queries)}"
        ax.step(x, median, where="post", label=label, **line)
        ax.fill_between(x, low, high, step="post", color=line["color"], alpha=0.15, lw=0)
        if result.queries is not None:
            ends = [result.low or result.queries, result.high or result.cap]
            ax.plot(ends, [comparison.goal] * 2, color=line["color"], lw=3, alpha=0.6)
            ax.plot(
                result.queries, comparison.goal, "o", color=line["color"], mec="white", zorder=3
            )
    ax.axhline(comparison.goal, color="grey", linestyle=":", linewidth=1, label="goal", zorder=1)
    ax.set(xscale="log", xlabel="total queries")
    ax.set_ylabel("value: median, and 10% to 90% of the seeds")
    ax.ticklabel_format(axis="y", useOffset=False)
    ax.legend(frameon=False, fontsize=8, ncols=2, loc="lower left", bbox_to_anchor=(0, 1))


def _table_row(name: str, result: Measured) -> dict[str, str]:
    beyond = f"over {number(result.cap)}"
    total, low, high = (
        beyond if x is None else number(x) for x in (result.queries, result.low, result.high)
    )
    options = (f"{k.rpartition('.')[2]}={v}" for k, v in result.options.items() if v is not None)
    return {
        "estimator": name,
        "queries to target": total,
        "95% interval": "-" if result.queries is None else f"{low} to {high}",
        "success rate": f"{result.solved:.0%}",
        "budget": "-" if result.budget is None else number(result.budget),
        "lr": f"{result.lr:g}",
        "iterations": str(result.iterations),
        "depth": number(result.depth),
        "options": ", ".join(options) or "-",
    }


def _tuning_rows(comparison: Comparison, plan: Plan) -> list[dict[str, Any]]:
    """Return the rows of tuning.csv, one for each trial in the order of the search."""
    return [
        {"estimator": name, "budget": trial.setting.budget, "lr": trial.setting.lr}
        | {"seeds": trial.seeds, "score": trial.score, "progress": trial.progress}
        | plan.options(trial.setting)
        | {"failure": trial.failure}
        for name, result in comparison.estimators.items()
        for trial in result.trials
    ]
