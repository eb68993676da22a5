"""Estimates with their intervals, as the figures of totals, series and device maps draw them."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from qrkhs.experiments.comparison.question import text_of
from qrkhs.trainers.output import figures
from qrkhs.trainers.output.styles import Style

_MARGIN, _LEAST_MARGIN = 0.07, 1.25  # as a fraction of a logarithmic axis, and as a factor
_SHIFT = 0.014  # between the markers at one value, as a fraction of the axis
_TICK_CHARACTERS_PER_INCH = 12


@dataclass(frozen=True)
class Interval:
    """A positive `estimate`, with its interval from `low` to `high`. Whatever is unknown is None.

    Without an estimate, `low` is a lower bound on it. A `rough` estimate is drawn hollow.
    """

    estimate: float | None
    low: float | None
    high: float | None
    rough: bool = False


def log_limits(intervals: Iterable[Interval], *also: float) -> tuple[float, float]:
    """Return the limits of a logarithmic axis that shows all `intervals`, and the values `also`."""
    known = [x for i in intervals for x in (i.estimate, i.low, i.high) if x] + list(also) or [1]
    margin = max(_LEAST_MARGIN, (max(known) / min(known)) ** _MARGIN)
    return min(known) / margin, max(known) * margin


def draw_intervals(
    ax: Any, intervals: dict[float, Interval], style: Style, horizontal: bool = False
) -> None:
    """Draw each of the `intervals` as a marker on a bar, at the place that is its key.

    A bar with an unknown end runs to the limit of the axis, which must be set, and ends in an
    arrowhead. A mere lower bound is a hollow arrowhead.
    """
    bottom, top = ax.get_xlim() if horizontal else ax.get_ylim()
    down, up = "<>" if horizontal else "v^"
    bars: list[tuple[float, float]] = []
    marks: dict[tuple[str, bool], list[tuple[float, float]]] = {}  # by marker and hollowness
    for place, interval in intervals.items():
        if interval.estimate:
            bars += [(place, interval.low or bottom), (place, interval.high or top)]
            bars.append((math.nan, math.nan))
            mark = style["marker"], interval.rough
            marks.setdefault(mark, []).append((place, interval.estimate))
            for end, arrow, limit in ((interval.low, down, bottom), (interval.high, up, top)):
                if not end:
                    marks.setdefault((arrow, False), []).append((place, limit))
        elif interval.low:
            marks.setdefault((up, True), []).append((place, interval.low))

    def plot(points: list[tuple[float, float]], **options: Any) -> None:
        places, values = np.reshape(points, (-1, 2)).T
        x, y = (values, places) if horizontal else (places, values)
        ax.plot(x, y, color=style["color"], clip_on=False, in_layout=False, **options)

    plot(bars, linewidth=1.8 if horizontal else 1.1, solid_capstyle="butt")
    for (marker, hollow), points in marks.items():
        face = "white" if hollow else style["color"]
        plot(points, linestyle="", marker=marker, markersize=5.5, markerfacecolor=face, zorder=3)


def add_key(ax: Any, label: str, marker: str) -> None:
    """Add an entry to the legend of `ax` that explains a hollow `marker`."""
    ax.plot([], [], marker, color="grey", markerfacecolor="white", markersize=5.5, label=label)


class SettingAxis:
    """The horizontal axis of a figure along one setting, with a tick at each value that fits.

    A logarithmic axis has no 0, so that value is drawn on the left, beyond a break in the axis.

    Args:
        ax: the axes, whose scale, limits and ticks this sets.
        values: the values of the setting.
        scale: "log", "linear", or None if the values are names.
        entrants: the number of markers that stand side by side at each value.
    """

    def __init__(self, ax: Any, values: Sequence[Any], scale: str | None, entrants: int) -> None:
        self._log, self._entrants = scale == "log", entrants
        if scale is None:
            self.places = [float(index) for index in range(len(values))]
        elif self._log:
            logs = [math.log2(value) for value in values if value > 0] or [0.0]
            zero = min(logs) - max(1, (max(logs) - min(logs)) / min(4, len(logs)))
            self.places = [math.log2(value) if value > 0 else zero for value in values]
            ax.set_xscale("log")
            if min(values) == 0:
                self._draw_break(ax, (zero + min(logs)) / 2)
        else:
            self.places = [float(value) for value in values]
        ordered = np.unique(self.places)
        span = float(np.ptp(ordered)) or 1.0
        self._shift = min(_SHIFT * span, 0.6 * min(np.diff(ordered), default=span) / entrants)
        if scale is None:
            self._shift = min(0.1, 0.6 / entrants)
        margin = 0.5 if scale is None else 0.04 * span + self._shift * entrants / 2
        ax.set_xlim(self._x(ordered[0] - margin), self._x(ordered[-1] + margin))
        characters = _TICK_CHARACTERS_PER_INCH * figures.width_of(ax) / (span + 2 * margin)
        if scale is None:
            self._name_ticks(ax, values, int(characters))
        else:
            self._number_ticks(ax, values, characters)

    def x(self, index: int, entrant: int) -> float:
        """Return where the marker of this `entrant` goes at the value with this `index`."""
        return self._x(self.places[index] + self._shift * (entrant - (self._entrants - 1) / 2))

    def _x(self, place: float) -> float:
        return 2**place if self._log else place

    def _draw_break(self, ax: Any, place: float) -> None:
        gap = {"facecolor": "white", "linewidth": 0, "pad": 0.5}
        where = {"transform": ax.get_xaxis_transform(), "ha": "center", "va": "center"}
        ax.text(self._x(place), 0, "//", bbox=gap, **where)

    def _name_ticks(self, ax: Any, values: Sequence[Any], room: int) -> None:
        """Label every value, upright if a label has `room` for only a few characters."""
        names = [text_of(value) for value in values]
        upright = room < min(8, max(map(len, names)))
        labels = names if upright else [figures.wrapped(name, room) for name in names]
        ax.set_xticks(self.places, labels, rotation=90 * upright)
        ax.grid(False, axis="x")

    def _number_ticks(self, ax: Any, values: Sequence[Any], characters: float) -> None:
        """Label each value that clears the last label, with that many `characters` in a unit."""
        from qrkhs.trainers.output.ticks import tick_text

        ticks, free_from = {}, -math.inf
        for place, value in sorted(zip(self.places, values, strict=True)):
            half = (len(tick_text(value)) + 1) / 2 / characters
            if place - half >= free_from:
                ticks[self._x(place)], free_from = tick_text(value), place + half
        ax.set_xticks(list(ticks), list(ticks.values()))
        ax.set_xticks([], minor=True)
