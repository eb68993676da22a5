"""Figures of error curves and learning curves, and the style that all figures share.

They are drawn without pyplot, so they need no display and change no global setting. Labels and
titles are drawn as plain text, because they may hold users' names, which are not markup.
"""

import itertools
import re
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
_HEIGHT, _DPI = 3.7, 160  # the inches of one row of axes, and the pixels in an inch
_MARK = {"Source": "qrkhs"}  # the metadata by which we know our own PNG files
_UNLABELLED = re.compile(r"_nolegend_|_(child|container)\d+")  # Matplotlib's placeholder labels
_SHIELD = "\N{ZERO WIDTH SPACE}"


def style(index: int) -> dict[str, Any]:
    """Return the colour, dash pattern and width of the line with this index."""
    dashes = ("-", "--", ":", "-.")[index // len(_COLOURS) % 4]
    return {"color": _COLOURS[index % len(_COLOURS)], "linestyle": dashes, "linewidth": 1.4}


def new_figure(columns: int = 1, rows: int = 1, width: float = 5.2) -> tuple["Figure", list[Any]]:
    """Return a new figure and a flat list of its axes, row by row."""
    from matplotlib.figure import Figure

    figure = Figure((width * columns, _HEIGHT * rows), layout="constrained")
    axes = list(figure.subplots(rows, columns, squeeze=False).flat)
    for ax in axes:
        ax.grid(alpha=0.25, linewidth=0.5)
        ax.spines[["top", "right"]].set_visible(False)
    return figure, axes


def legend(ax: Any, **options: Any) -> None:
    """Draw the legend of `ax` with each label as it is, even one that starts with `_`."""
    for artist in (*ax.lines, *ax.collections, *ax.patches, *ax.containers):
        label = artist.get_label() or ""
        if label.startswith("_") and not _UNLABELLED.fullmatch(label):
            artist.set_label(_SHIELD + label)  # otherwise Matplotlib would leave it out
    for text in ax.legend(frameon=False, **options).get_texts():
        text.set(text=text.get_text().removeprefix(_SHIELD), parse_math=False, usetex=False)


def save(figure: "Figure", stem: Path, formats: tuple[str, ...] = ("png", "pdf")) -> None:
    """Write the figure in each format. PDFs embed TrueType fonts, as journals require."""
    from matplotlib import rc_context

    _turn_off_markup(figure)
    for suffix in formats:
        path = stem.with_name(f"{stem.name}.{suffix}")
        metadata = _MARK if suffix == "png" else None
        with rc_context({"pdf.fonttype": 42}), files.atomic(path) as file:
            figure.savefig(file, format=suffix, dpi=_DPI, metadata=metadata)


def _turn_off_markup(figure: "Figure") -> None:
    """Make all text plain, except the numbers on the axes, which Matplotlib writes as formulas."""
    from matplotlib.category import StrCategoryFormatter
    from matplotlib.text import Text
    from matplotlib.ticker import FixedFormatter, FuncFormatter

    texts = list(figure.texts)
    for ax in figure.axes:
        texts += [child for child in ax.get_children() if isinstance(child, Text)]
        if (box := ax.get_legend()) is not None:
            texts += [box.get_title(), *box.get_texts()]
        for axis in (ax.xaxis, ax.yaxis):
            texts.append(axis.label)
            formatter = axis.get_major_formatter()
            if isinstance(formatter, StrCategoryFormatter | FixedFormatter | FuncFormatter):
                texts += axis.get_ticklabels()
    for text in texts:
        text.set(parse_math=False, usetex=False)


def free_stem(stem: Path) -> Path:
    """Return `stem`, or else stem-2, stem-3, …, so that saving a PNG replaces no one else's."""
    names = (stem.name if n == 1 else f"{stem.name}-{n}" for n in itertools.count(1))
    return next(stem.with_name(n) for n in names if may_replace(stem.with_name(f"{n}.png")))


def may_replace(path: Path) -> bool:
    """Return True if there is no file at `path`, or a PNG that `save` wrote."""
    from PIL import Image

    if not path.is_file():
        return not path.exists()
    try:
        with Image.open(path) as image:
            info, height = image.info, image.height
    except (OSError, Image.DecompressionBombError):
        return False
    # The pictures of 0.1.0 and 0.2.0 have no mark, but they have this height and resolution.
    size = height, round(info.get("dpi", [0])[0])
    unmarked = "Matplotlib" in info.get("Software", "") and size == (round(_HEIGHT * _DPI), _DPI)
    return unmarked or _MARK.items() <= info.items()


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
        legend(ax, fontsize=8, title=title, title_fontsize=8, alignment="left")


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
            legend(ax, loc="lower right")
        ax.set(xlabel=key.removeprefix("train/"), ylabel="value")
    return figure
