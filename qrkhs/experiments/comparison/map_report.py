"""A device map's table, figure and files."""

import math
from pathlib import Path
from typing import Any

from qrkhs._core import files
from qrkhs.experiments import cli
from qrkhs.experiments.comparison.device_map import LEAST_GAIN, DeviceMap
from qrkhs.experiments.comparison.verdict import number
from qrkhs.trainers.output import figures

PICTURE = "device_map"


def print_map(found: DeviceMap) -> None:
    """Print the table, why any estimator is missing from it, and the sentence."""
    rows = found.rows()
    reasons: dict[str, str] = {}
    cli.print_table([_table_row(row) for row in rows if "left_out" not in row])
    for row in rows:
        if "left_out" in row:
            reasons.setdefault(row["estimator"], f"from {row['noise']:g} on: {row['left_out']}")
    notes = (f"\n{name} is left out {reason}." for name, reason in reasons.items())
    print(*notes, f"\n{found}", sep="")


def write_map(found: DeviceMap, folder: Path) -> None:
    """Write device_map.csv, .png and .pdf."""
    files.write_csv(folder / f"{PICTURE}.csv", found.rows())
    figure, (ax,) = figures.new_figure(width=6.0)
    draw_map(ax, found)
    figures.save(figure, folder / PICTURE)


def draw_map(ax: Any, found: DeviceMap) -> None:
    """Draw each estimator's gain against the noise on the axes `ax`, with 0 at the left end."""
    noises = [level.noise for level in found.levels]
    zero = 10.0 ** (math.floor(math.log10(noises[1]) + 1e-9) - 1)
    # Colours go as in the comparison's figure, where the classical estimator is the first.
    for index, name in enumerate(found.levels[0].estimators, 1):
        points = [
            (level.noise or zero, size, size - (gain.low or size), (gain.high or size) - size)
            for level in found.levels
            if (gain := level.gains.get(name)) and (size := gain.factor or gain.low)
        ]
        if points:
            x, y, *spread = zip(*points, strict=True)
            spread = [tuple(max(0, length) for length in side) for side in spread]
            ax.errorbar(x, y, spread, marker="o", ms=4, label=name, **figures.style(index))
    ax.axhspan(1 / LEAST_GAIN, LEAST_GAIN, color="grey", alpha=0.15, lw=0, label="no clear gain")
    ax.axhline(1, color="black", linewidth=0.8)
    if found.gone_at:
        ax.axvline(found.gone_at, color="grey", linestyle=":", label=f"gone at {found.gone_at:g}")
    ax.set(xscale="log", yscale="log", xlabel="noise of one oracle call")
    ax.set_ylabel(f"gain: total queries of {found.rival} over its own")
    powers = range(round(math.log10(zero)) + 1, math.ceil(math.log10(noises[-1])) + 1)
    ax.set_xticks([zero, *(10.0**k for k in powers)], ["0", *(f"$10^{{{k}}}$" for k in powers)])
    ax.set_xticks([], minor=True)
    ax.legend(frameon=False, fontsize=8, loc="lower center")


def _table_row(row: dict[str, Any]) -> dict[str, str]:
    def shown(key: str, otherwise: str = "-") -> str:
        return otherwise if row[key] is None else number(row[key])

    spread = f"{shown('gain_low', '?')} to {shown('gain_high', '?')}"
    return {
        "noise": f"{row['noise']:g}",
        "estimator": row["estimator"],
        "total queries": shown("queries", "not there"),
        "gain": shown("gain"),
        "95% interval": "-" if row["queries"] is None else spread,
        "budget": shown("budget"),
        "lr": f"{row['lr']:g}",
        "depth": shown("depth"),
    }
