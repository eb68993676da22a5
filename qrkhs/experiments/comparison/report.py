"""A comparison's table, figure and files."""

import json
from pathlib import Path
from typing import Any

import numpy as np

from qrkhs._core import files
from qrkhs._core.registry import plain
from qrkhs.experiments import cli
from qrkhs.experiments.comparison import map_report
from qrkhs.experiments.comparison.measuring import Measured
from qrkhs.experiments.comparison.plan import Plan
from qrkhs.experiments.comparison.verdict import Comparison, number
from qrkhs.trainers.output import figures
from qrkhs.trainers.output.events import Board

_POINTS = 200
# The figure is where the band's lower edge meets the goal.
_BAND = {"value_p10": 0.1, "value_median": 0.5, "value_p90": 0.9}


def print_report(comparison: Comparison) -> None:
    """Print the table, the notes and the sentence."""
    cli.print_table([_table_row(name, found) for name, found in comparison.estimators.items()])
    print(*(f"\n{note}" for note in comparison.notes), f"\n{comparison}", sep="")
    if comparison.device_map:
        print()
        map_report.print_map(comparison.device_map)


def write_report(comparison: Comparison, plan: Plan, folder: Path) -> None:
    """Write the tables, the figure, TensorBoard's events and, last, summary.json."""
    results = comparison.estimators
    rows = [
        {"estimator": name, **found.summary(), "cap": found.cap, **found.options}
        for name, found in results.items()
    ]
    files.write_csv(folder / "results.csv", rows)
    files.write_csv(folder / "tuning.csv", _tuning_rows(comparison, plan))
    curves = [{"estimator": name} | row for name, found in results.items() for row in band(found)]
    files.write_csv(folder / "curves.csv", curves)
    figure, (ax,) = figures.new_figure(width=6.0)
    draw_comparison(ax, comparison)
    figures.save(figure, folder / "compare")
    if comparison.device_map:
        map_report.write_map(comparison.device_map, folder)
    board = Board(folder)
    try:
        for row in curves:
            for column in _BAND:
                tag = f"{column}_vs_queries/{row['estimator']}"
                board.writer.add_scalar(tag, row[column], row["queries"])
        board.layout({"Estimators": {"median value against queries": "value_median_vs_queries/"}})
        board.picture("figures/value_vs_queries", folder / "compare.png")
        if comparison.device_map:
            board.picture("figures/gain_vs_noise", folder / f"{map_report.PICTURE}.png")
        board.writer.add_text("verdict", str(comparison))
    finally:
        board.close()
    text = json.dumps(plain(comparison.summary()), indent=2)
    files.write_text(folder / "summary.json", text + "\n")


def band(found: Measured) -> list[dict[str, Any]]:
    """Percentiles of the seeds' values, and the share at the goal, against the total of queries."""
    traces, end = found.traces, max(1, found.cap)
    start = max(1, min(end, *(trace.queries[1] for trace in traces)) // 2)
    totals = {*np.geomspace(start, end, _POINTS).round().astype(int).tolist(), found.queries or end}
    rows = []
    for total in sorted(totals):
        values = np.array([trace.values[trace.iteration_at(total)] for trace in traces])
        # A failed run counts as the worst.
        ranked = np.sort(np.nan_to_num(values, nan=-np.inf))
        levels = {
            key: ranked[min(int(q * len(ranked) + 1e-9), len(ranked) - 1)]
            for key, q in _BAND.items()
        }
        share = np.mean([trace.stands_at(total) for trace in traces])
        row = {key: float(x) if np.isfinite(x) else np.nan for key, x in levels.items()}
        rows.append({"queries": total, **row, "solved": float(share)})
    return rows


def draw_comparison(ax: Any, comparison: Comparison) -> None:
    """Draw value against total queries on the axes `ax`, with each figure on the goal's line."""
    bands = {name: band(found) for name, found in comparison.estimators.items()}
    left = min(rows[0]["queries"] for rows in bands.values())
    for index, (name, found) in enumerate(comparison.estimators.items()):
        rows, line = [bands[name][0] | {"queries": left}, *bands[name]], figures.style(index)
        x, low, median, high = ([row[key] for row in rows] for key in ("queries", *_BAND))
        label = f"{name}: {'not there' if found.queries is None else number(found.queries)}"
        ax.step(x, median, where="post", label=label, **line)
        ax.fill_between(x, low, high, step="post", color=line["color"], alpha=0.15, lw=0)
        if found.queries is not None:
            ends = [found.low or found.queries, found.high or found.cap]
            ax.plot(ends, [comparison.goal] * 2, color=line["color"], lw=3, alpha=0.6)
            ax.plot(found.queries, comparison.goal, "o", color=line["color"], mec="white", zorder=3)
    ax.axhline(comparison.goal, color="grey", linestyle=":", linewidth=1, label="goal", zorder=1)
    ax.set(
        xscale="log", xlabel="total queries", ylabel="value: median, and 10% to 90% of the seeds"
    )
    ax.ticklabel_format(axis="y", useOffset=False)
    ax.legend(frameon=False, fontsize=8, ncols=2, loc="lower left", bbox_to_anchor=(0, 1))


def _table_row(name: str, found: Measured) -> dict[str, str]:
    beyond = f"over {number(found.cap)}"
    total, low, high = (
        beyond if x is None else number(x) for x in (found.queries, found.low, found.high)
    )
    options = (f"{key.rpartition('.')[2]}={x}" for key, x in found.options.items() if x is not None)
    return {
        "estimator": name,
        "total queries": total,
        "95% interval": "-" if found.queries is None else f"{low} to {high}",
        "at the goal": f"{found.solved:.0%}",
        "budget": "-" if found.budget is None else number(found.budget),
        "lr": f"{found.lr:g}",
        "iterations": str(found.iterations),
        "depth": number(found.depth),
        "options": ", ".join(options) or "-",
    }


def _tuning_rows(comparison: Comparison, plan: Plan) -> list[dict[str, Any]]:
    return [
        {"estimator": name, "budget": trial.setting.budget, "lr": trial.setting.lr}
        | {"seeds": trial.seeds, "score": trial.score, "progress": trial.progress}
        | plan.entrants[name].variants[trial.setting.variant].options
        | {"failure": trial.failure}
        for name, found in comparison.estimators.items()
        for trial in found.trials
    ]
