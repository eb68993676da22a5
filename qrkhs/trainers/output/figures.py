"""Figures of error curves and learning curves, and the layout that all figures share.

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
from qrkhs.trainers.output.styles import NEUTRAL, layered

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_BIAS_Z = 5  # standard errors that make a bias significant; high, as it is a maximum of many
_HEIGHT, _DPI = 3.7, 160  # the inches of one row of axes, and the pixels in an inch
_CHARACTERS_PER_INCH = 15  # of a legend
_BELOW = 4.5  # from the axes down to their legend, in its font size: room for ticks and a label
_FEW_POINTS = 30  # a learning curve with no more points shows each as a dot
REFERENCE = {"color": "grey", "linestyle": ":", "linewidth": 1.2}  # for a goal, a floor or the like
_MARK = {"Source": "qrkhs"}  # the metadata by which we know our own PNG files
_UNLABELLED = re.compile(r"_nolegend_|_(child|container)\d+")  # Matplotlib's placeholder labels
_SHIELD = "\N{ZERO WIDTH SPACE}"


def blank_figure(width: float, height: float) -> "Figure":
    """Return a new figure of this size in inches, without axes."""
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from matplotlib.figure import Figure
    from matplotlib.layout_engine import ConstrainedLayoutEngine

    layout = ConstrainedLayoutEngine(h_pad=0.06, w_pad=0.06)  # inches, for markers on the edge
    figure = Figure((width, height), dpi=_DPI, layout=layout)
    FigureCanvasAgg(figure)  # the layout and the PNG then share their measurements of the text
    return figure


def add_axes(figure: Any, columns: int = 1, rows: int = 1, **options: Any) -> list[Any]:
    """Fill a figure or subfigure with axes, and return them as a flat list, row by row."""
    axes = list(figure.subplots(rows, columns, squeeze=False, **options).flat)
    for ax in axes:
        ax.grid(alpha=0.25, linewidth=0.5)
        ax.spines[["top", "right"]].set_visible(False)
        ax.ticklabel_format(useOffset=False)
    return axes


def new_figure(columns: int = 1, rows: int = 1, width: float = 5.2) -> tuple["Figure", list[Any]]:
    """Return a new figure and a flat list of its axes, row by row."""
    figure = blank_figure(width * columns, _HEIGHT * rows)
    return figure, add_axes(figure, columns, rows)


def width_of(ax: Any) -> float:
    """Return the width of `ax` in inches. The layout will usually make it a little wider."""
    return ax.bbox.width / ax.figure.dpi


def wrapped(label: str, width: int) -> str:
    """Break `label` into lines of at most `width` characters, if possible between its parts."""
    lines = [""]
    for part in re.findall(rf"[^/:\s]{{1,{max(1, width - 1)}}}[/:\s]?|[/:\s]", label):
        if len(lines[-1] + part.rstrip()) > width:
            lines.append("")
        lines[-1] += part
    return "\n".join(line.rstrip() for line in lines)


def legend(ax: Any, shared: bool = False, **options: Any) -> None:
    """Draw the legend of `ax` below it, where it hides nothing, or if `shared` below all axes.

    Each label is shown as it is, even one that starts with `_`. `options` go to Matplotlib.
    """
    for artist in (*ax.lines, *ax.collections, *ax.patches, *ax.containers):
        label = artist.get_label() or ""
        if label.startswith("_") and not _UNLABELLED.fullmatch(label):
            artist.set_label(_SHIELD + label)  # otherwise Matplotlib would leave it out
    handles, labels = ax.get_legend_handles_labels()
    if not handles:
        return
    room = int(_CHARACTERS_PER_INCH * (ax.figure.get_figwidth() if shared else width_of(ax)))
    labels = [wrapped(label, max(20, room)) for label in labels]
    columns = max(1, room // (max(map(len, labels)) + 7))  # the handle is as wide as 7 characters
    defaults: dict[str, Any] = {
        "frameon": False,
        "fontsize": 8,
        "ncols": columns,
        "handlelength": 3,
    }
    if shared:
        defaults["loc"] = "outside lower center"
    elif "loc" not in options:
        defaults |= {"loc": "upper center", "bbox_to_anchor": (0.5, 0), "borderaxespad": _BELOW}
    for text in (ax.figure if shared else ax).legend(handles, labels, **defaults | options).texts:
        text.set(text=text.get_text().removeprefix(_SHIELD), parse_math=False, usetex=False)


def save(figure: "Figure", stem: Path, formats: tuple[str, ...] = ("png", "pdf")) -> None:
    """Write the figure in each format. PDFs embed TrueType fonts, as journals require."""
    from matplotlib import rc_context

    lay_out(figure)
    for suffix in formats:
        path = stem.with_name(f"{stem.name}.{suffix}")
        metadata = _MARK if suffix == "png" else None
        with rc_context({"pdf.fonttype": 42}), files.atomic(path) as file:
            figure.savefig(file, format=suffix, dpi=_DPI, metadata=metadata)


def lay_out(figure: "Figure") -> None:
    """Settle the ticks, add height for the legends, and place the axes, once for all formats."""
    from matplotlib import rc_context

    from qrkhs.trainers.output.ticks import tidy_log_axis

    for ax in figure.axes:
        tidy_log_axis(ax.xaxis)
        tidy_log_axis(ax.yaxis)
    _turn_off_markup(figure)
    if (engine := figure.get_layout_engine()) is not None:
        needs = [box.get_window_extent().height for box in figure.legends]
        needs += [_clear_ticks(ax) for ax in figure.axes if ax.get_legend()]
        figure.set_figheight(figure.get_figheight() + max(needs, default=0) / figure.dpi)
        engine.execute(figure)
        with rc_context({"figure.autolayout": False, "figure.constrained_layout.use": False}):
            figure.set_layout_engine(None)  # which means the default of those settings


def _clear_ticks(ax: Any) -> float:
    """Lower the legend of `ax` if long ticks reach it, and return the pixels that both add."""
    box, extra = ax.get_legend(), 0.0
    if box.borderaxespad == _BELOW:
        unit = box.prop.get_size_in_points() * ax.figure.dpi / 72
        extra = max(0, ax.bbox.y0 - ax.xaxis.get_tightbbox().y0 - _BELOW * unit)
        box.borderaxespad += extra / unit
    return extra + box.get_window_extent().height


def _turn_off_markup(figure: "Figure") -> None:
    """Make all text plain, except the numbers on the axes, which Matplotlib writes as formulas."""
    from matplotlib.category import StrCategoryFormatter
    from matplotlib.text import Text
    from matplotlib.ticker import FixedFormatter, FuncFormatter

    texts = [text for part in (figure, *figure.subfigs) for text in part.texts]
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


def draw_curves(ax: Any, curves: ErrorCurves, shared_legend: bool = False) -> None:
    """Draw each estimator's 95th-percentile error as a line, with a band down to the median."""
    for name, line in layered(curves.errors).items():
        median, high = np.quantile(curves.errors[name], [0.5, 0.95], axis=1)
        if (high > 0).any():
            ax.plot(curves.budgets, high, label=name, **line)
            ax.fill_between(curves.budgets, median, high, color=line["color"], alpha=0.15, lw=0)
    if curves.floor:
        ax.axhline(curves.floor, label="floor: the pool's standard error", **REFERENCE)
    ax.set(xscale="log", xlabel="queries")
    ax.set_ylabel("largest coordinate error:\n95th percentile, band to the median")
    if ax.lines:
        ax.set_yscale("log", nonpositive="mask")
        legend(ax, shared_legend)


def draw_moments(ax: Any, curves: ErrorCurves) -> None:
    """Draw each estimator's root-mean-square error, with a cross at each significant bias."""
    for name, line in layered(curves.errors).items():
        rms = np.sqrt(np.square(curves.errors[name]).mean(1))
        if (rms > 0).any():
            ax.plot(curves.budgets, rms, **line)
        for row in curves.rows:
            significant = row.get("bias", 0) > _BIAS_Z * row.get("bias_noise", 0)
            if row["estimator"] == name and significant:
                ax.plot(row["queries"], row["bias"], "x", color=line["color"])
    if curves.floor:
        ax.axhline(curves.floor, **REFERENCE)
    ax.set(xscale="log", xlabel="queries", ylabel="its root mean square; × marks a clear bias")
    if ax.lines:
        ax.set_yscale("log", nonpositive="mask")


def curves_figure(curves: ErrorCurves) -> "Figure":
    """Return log-log plots of error against queries: percentiles on the left, RMS on the right."""
    figure, (left, right) = new_figure(2, width=4.6)
    draw_curves(left, curves, shared_legend=True)
    draw_moments(right, curves)
    right.sharey(left)
    left.autoscale()
    return figure


def learning_figure(history: list[dict[str, Any]], optimum: float | None) -> "Figure":
    """Return plots of the policy's value against the iteration, and against the queries if any."""
    from qrkhs.trainers.output.ticks import count_axis

    rows = [row for row in history if "train/value" in row]
    keys = ["iteration", *["train/queries"] * any(row["train/queries"] for row in rows)]
    figure = blank_figure(1 + 3.5 * len(keys), 3.2)
    axes = add_axes(figure, len(keys), sharey=True)
    line = {"color": NEUTRAL, "marker": "o" if len(rows) <= _FEW_POINTS else "", "markersize": 3.5}
    for ax, key in zip(axes, keys, strict=True):
        ax.plot([row[key] for row in rows], [row["train/value"] for row in rows], **line)
        if optimum is not None:
            ax.axhline(optimum, label=f"optimum: {optimum:.5g}", **REFERENCE)
        ax.set_xlabel(key.removeprefix("train/"))
        ax.set_xlim(0, 1.04 * max((row[key] for row in rows), default=1) or 1)
        count_axis(ax.xaxis)
    axes[0].set_ylabel("value")
    legend(axes[0], shared=True)
    return figure
