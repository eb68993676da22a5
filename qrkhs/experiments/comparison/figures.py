"""The figures of a comparison."""

from pathlib import Path
from typing import Any

import numpy as np

from qrkhs.experiments.comparison.measuring import Measured
from qrkhs.experiments.comparison.result import Comparison
from qrkhs.experiments.comparison.series import Series
from qrkhs.experiments.comparison.verdict import number
from qrkhs.trainers.output import figures

_POINTS = 200  # totals at which a learning curve is sampled
# Quantiles over the seeds. The lowest one meets the goal at the queries to target.
BAND = {"value_p10": 0.1, "value_median": 0.5, "value_p90": 0.9}


def save_comparison(comparison: Comparison, stem: Path) -> None:
    """Write the figure of `comparison` as PNG and PDF."""
    figure, (ax,) = figures.new_figure(width=6.0)
    draw_comparison(ax, comparison)
    figures.save(figure, stem)


def save_series(series: Series, stem: Path) -> None:
    """Write the figure of `series` as PNG and PDF."""
    figure, (ax,) = figures.new_figure(width=6.0)
    draw_series(ax, series)
    figures.save(figure, stem)


def draw_series(ax: Any, series: Series) -> None:
    """Plot each estimator's queries to target against the varied setting on the axes `ax`."""
    rows = [row for row in series.rows() if row.get("queries")]
    for index, name in enumerate(dict.fromkeys(row["estimator"] for row in rows)):
        x, y = zip(
            *((r["value"], r["queries"]) for r in rows if r["estimator"] == name), strict=True
        )
        ax.plot(x, y, marker="o", label=name, **figures.style(index))
    ax.set(xlabel=series.name, ylabel="queries to target", yscale="log")
    if series.scale == "log":
        ax.set_xscale("log")


def curve_rows(result: Measured) -> list[dict[str, Any]]:
    """Return quantiles of the seeds' values, and the success rate, at log-spaced totals."""
    traces, end = result.traces, max(1, result.cap)
    start = max(1, min(end, *(trace.queries[:2][-1] for trace in traces)) // 2)
    totals = set(np.geomspace(start, end, _POINTS).round().astype(int).tolist())
    totals.add(result.queries or end)
    rows = []
    for total in sorted(totals):
        values = np.array([trace.values[trace.iteration_at(total)] for trace in traces])
        ranked = np.sort(np.nan_to_num(values, nan=-np.inf))  # a failed run counts as the worst
        row: dict[str, Any] = {"queries": total}
        for column, level in BAND.items():
            quantile = ranked[min(int(level * len(ranked) + 1e-9), len(ranked) - 1)]
            row[column] = float(quantile) if np.isfinite(quantile) else np.nan
        rows.append(row | {"solved": float(np.mean([trace.stands_at(total) for trace in traces]))})
    return rows


def draw_comparison(ax: Any, comparison: Comparison) -> None:
    """Plot the policy's value against the total of queries on the axes `ax`.

    Each estimator's queries to target and its interval are marked on the line of the goal.
    """
    bands = {name: curve_rows(result) for name, result in comparison.estimators.items()}
    left = min(rows[0]["queries"] for rows in bands.values())
    for index, (name, result) in enumerate(comparison.estimators.items()):
        rows, line = [bands[name][0] | {"queries": left}, *bands[name]], figures.style(index)
        x, low, median, high = ([row[key] for row in rows] for key in ("queries", *BAND))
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
