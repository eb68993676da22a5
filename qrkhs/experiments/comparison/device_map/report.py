"""The printed table, the plot and the files of a device map."""

import math
from pathlib import Path
from typing import Any

from qrkhs._core import files
from qrkhs.experiments import cli
from qrkhs.experiments.comparison.device_map.gains import MIN_GAIN, DeviceMap, Gain
from qrkhs.experiments.comparison.verdict import number
from qrkhs.trainers.output import figures

MAP_STEM = "device_map"


def print_map(device_map: DeviceMap) -> None:
    """Print the table, the reason for each estimator that is left out, and the conclusion."""
    rows = device_map.rows()
    reasons: dict[str, str] = {}
    cli.print_table([_table_row(row) for row in rows if "left_out" not in row])
    for row in rows:
        if "left_out" in row:
            reasons.setdefault(row["estimator"], f"from {row['noise']:g} on: {row['left_out']}")
    notes = (f"\n{name} is left out {reason}." for name, reason in reasons.items())
    print(*notes, f"\n{device_map}", sep="")


def write_map(device_map: DeviceMap, folder: Path) -> None:
    """Write device_map.csv, .png and .pdf to `folder`."""
    files.write_csv(folder / f"{MAP_STEM}.csv", device_map.rows())
    figure, (ax,) = figures.new_figure(width=6.0)
    draw_map(ax, device_map)
    figures.save(figure, folder / MAP_STEM)


def draw_map(ax: Any, device_map: DeviceMap) -> None:
    """Plot each estimator's gain against the noise on the axes `ax`.

    A logarithmic axis has no 0, so the noiseless result is drawn a decade below the first level.
    """
    noises = [level.noise for level in device_map.levels]
    zero = 10.0 ** (math.floor(math.log10(noises[1]) + 1e-9) - 1)
    # Styles count from 1 to match the comparison's plot, where the classical estimator has 0.
    for index, name in enumerate(device_map.levels[0].estimators, 1):
        points = []
        for level in device_map.levels:
            gain = level.gains.get(name, Gain())
            factor = gain.factor or gain.low
            if factor:
                below, above = factor - (gain.low or factor), (gain.high or factor) - factor
                points.append((level.noise or zero, factor, max(0, below), max(0, above)))
        if points:
            x, y, *spread = zip(*points, strict=True)
            ax.errorbar(x, y, spread, marker="o", ms=4, label=name, **figures.style(index))
    ax.axhspan(1 / MIN_GAIN, MIN_GAIN, color="grey", alpha=0.15, lw=0, label="no clear gain")
    ax.axhline(1, color="black", linewidth=0.8)
    gone_at = device_map.gone_at
    if gone_at:
        ax.axvline(gone_at, color="grey", linestyle=":", label=f"gone at {gone_at:g}")
    ax.set(xscale="log", yscale="log", xlabel="noise of one oracle call")
    ax.set_ylabel(f"gain over {device_map.rival} in queries to target")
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
        "queries to target": shown("queries", "not reached"),
        "gain": shown("gain"),
        "95% interval": "-" if row["queries"] is None else spread,
        "budget": shown("budget"),
        "lr": f"{row['lr']:g}",
        "depth": shown("depth"),
    }
