"""Ticks that leave room between their labels, and are quick to draw.

Matplotlib's own logarithmic ticks are formulas, with eight minor ticks in each decade. They take
much of a figure's time, and on a short axis they run together. This module imports Matplotlib, so
import it only when drawing.
"""

import math
from collections.abc import Sequence
from typing import Any

from matplotlib.ticker import Formatter, Locator, LogLocator, MaxNLocator, NullLocator

_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
_MOST_TICKS = 8


def tick_text(value: float) -> str:
    """Return `value` as 0.02, 4,600, 10⁶ or 2×10⁻⁵."""
    if value == 0 or 1e-3 <= abs(value) < 1e5:
        return f"{value:,g}".replace("-", "−")
    return _scientific(value)


def _scientific(value: float) -> str:
    mantissa, exponent = f"{value:.5e}".split("e")
    factor = "" if float(mantissa) == 1 else f"{float(mantissa):g}×".replace("-", "−")
    return f"{factor}10{str(int(exponent)).translate(_SUPERSCRIPTS)}"


class _PlainText(Formatter):
    """Writes ticks as `tick_text` does, or as powers of ten if they all are and some are long."""

    def __call__(self, x: float, pos: int | None = None) -> str:
        return tick_text(x)

    def format_ticks(self, values: list[float]) -> list[str]:
        powers = [_scientific(value) for value in values]
        if any("×" in power for power in powers) or all(0.01 <= v <= 1000 for v in values):
            return [tick_text(value) for value in values]
        return powers


class _RoomyLogLocator(Locator):
    """Ticks at powers of ten; on a shorter range also at 2 and 5 times them, or evenly spaced."""

    def __call__(self) -> Sequence[float]:
        axis: Any = self.axis
        low, high = sorted(axis.get_view_interval())
        room = max(2, min(_MOST_TICKS, axis.get_tick_space() * 3 // 4))
        decades = range(math.floor(math.log10(low)), math.ceil(math.log10(high)) + 1)
        powers = [k for k in decades if low <= 10.0**k <= high]
        finer = [x for k in decades for m in (1, 2, 5) if low <= (x := m * 10.0**k) <= high]
        if len(powers) > 2 or (len(powers) == 2 and len(finer) > min(4, room)):
            stride = math.ceil(len(powers) / room)
            return [10.0**k for k in powers if k % stride == 0]
        if len(finer) > 1:
            return finer[:: math.ceil(len(finer) / room)]
        even = MaxNLocator(min(3, room)).tick_values(low, high)
        return [x for x in even if low <= x <= high]

    def nonsingular(self, v0: float, v1: float) -> tuple[float, float]:
        standard = LogLocator()
        standard.set_axis(self.axis)
        return standard.nonsingular(v0, v1)


def tidy_log_axis(axis: Any) -> None:
    """Replace the ticks of a logarithmic `axis`, unless someone has chosen them."""
    if isinstance(axis.get_major_locator(), LogLocator):
        axis.set_major_locator(_RoomyLogLocator())
        axis.set_major_formatter(_PlainText())
        axis.set_minor_locator(NullLocator())


def count_axis(axis: Any) -> None:
    """Give a linear `axis` a few ticks at whole numbers."""
    axis.set_major_locator(MaxNLocator(5, integer=True, steps=[1, 2, 5, 10], min_n_ticks=1))
    axis.set_major_formatter(lambda value, _: tick_text(value))
