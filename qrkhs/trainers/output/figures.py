"""Figures of error curves and learning curves, and the style that all figures share.

They are drawn without pyplot, so they need no display and change no global setting.
"""

import itertools
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from qrkhs._core import files
from qrkhs.estimators import ErrorCurves

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Okabe and Ito's colours, which colour-blind readers can tell apart.
_COLOURS = ("#000000", "#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#888888")
_MARKERS = "os^Dv<>P"
_BIAS_Z = 5  # standard errors that make a bias significant; high, as it is a maximum of many


def style(index: int) -> dict[str, Any]:
    """Return the colour, dash pattern and width of the line with this index."""
    dashes = ("-", "--", ":", "-.")[index // len(_COLOURS) % 4]
    return {"color": _COLOURS[index % len(_COLOURS)], "linestyle": dashes, "linewidth": 1.4}


def new_figure(columns: int = 1, rows: int = 1, width: float = 5.2) -> tuple["Figure", list[Any]]:
    """Return a new figure and a flat list of its axes, row by row."""
    from matplotlib.figure import Figure

    figure = Figure((width * columns, 3.7 * rows), layout="constrained")
    axes = list(figure.subplots(rows, columns, squeeze=False).flat)
    for ax in axes:
        ax.grid(alpha=0.25, linewidth=0.5)
        ax.spines[["top", "right"]].set_visible(False)
    return figure, axes


def save(figure: "Figure", stem: Path, formats: tuple[str, ...] = ("png", "pdf")) -> None:
    """Write the figure in each format. PDFs embed TrueType fonts, as journals require."""
    from matplotlib import rc_context

    for suffix in formats:
        path = stem.with_name(f"{stem.name}.{suffix}")
        with rc_context({"pdf.fonttype": 42}), files.atomic(path) as file:
            figure.savefig(file, format=suffix, dpi=160)


def draw_curves(ax: Any, curves: ErrorCurves) -> None:
    """Draw each estimator's 95th-percentile error as a line, with a band down to the median."""
    markers = itertools.cycle(_MARKERS)
    for index, (name, errors) in enumerate(curves.errors.items()):
        median, high = np.quantile(errors, [0.5, 0.95], axis=1)
        if (high > 0).any():
            line = style(index)
            ax.plot(curves.budgets, high, marker=next(markers), markersize=3.5, label=name, **line)
            ax.fill_between(curves.budgets, median, high, color=line["color"], alpha=0.15, lw=0)
    if curves.floor:
        label = "floor: the pool's standard error"
        ax.axhline(curves.floor, color="grey", linestyle=":", label=label)
    ax.set(xscale="log", xlabel="queries", ylabel="largest coordinate error")
    if ax.lines:
        ax.set_yscale("log", nonpositive="mask")
        title = "95th percentile,\nband to median"
        ax.legend(frameon=False, fontsize=8, title=title, title_fontsize=8, alignment="left")


def draw_moments(ax: Any, curves: ErrorCurves) -> None:
    """Draw each estimator's root-mean-square error, with a cross at each significant bias."""
    markers = itertools.cycle(_MARKERS)
    for index, (name, errors) in enumerate(curves.errors.items()):
        rms, line = np.sqrt(np.square(errors).mean(1)), style(index)
        if (rms > 0).any():
            ax.plot(curves.budgets, rms, marker=next(markers), markersize=3.5, **line)
        for row in curves.rows:
            significant = row.get("bias", 0) > _BIAS_Z * row.get("bias_noise", 0)
            if row["estimator"] == name and significant:
                ax.plot(row["queries"], row["bias"], "x", color=line["color"])
    if curves.floor:
        ax.axhline(curves.floor, color="grey", linestyle=":")
    ax.set(xscale="log", xlabel="queries", ylabel="its root mean square; × marks a clear bias")
    if ax.lines:
        ax.set_yscale("log", nonpositive="mask")


def curves_figure(curves: ErrorCurves) -> "Figure":
    """Return log-log plots of error against queries: percentiles on the left, RMS on the right."""
    figure, (left, right) = new_figure(2, width=4.6)
    draw_curves(left, curves)
    draw_moments(right, curves)
    right.sharey(left)
    left.autoscale()
    return figure


def learning_figure(history: list[dict[str, Any]], optimum: float | None) -> "Figure":
    """Return plots of the policy's value against the iteration and against the queries."""
    figure, axes = new_figure(2, width=4.4)
    rows = [row for row in history if "train/value" in row]
    for ax, key in zip(axes, ("iteration", "train/queries"), strict=True):
        ax.plot([row[key] for row in rows], [row["train/value"] for row in rows], **style(1))
        if optimum is not None:
            ax.axhline(optimum, color="grey", linestyle=":", label="optimum")
            ax.legend(frameon=False, loc="lower right")
        ax.set(xlabel=key.removeprefix("train/"), ylabel="value")
    return figure
