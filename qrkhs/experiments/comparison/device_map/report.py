"""The printed table, the plot and the files of a device map."""

import math
from pathlib import Path
from typing import Any

from qrkhs._core import files
from qrkhs.experiments import cli
from qrkhs.experiments.comparison import drawing
from qrkhs.experiments.comparison.device_map.gains import MIN_GAIN, DeviceMap
from qrkhs.experiments.comparison.drawing import Interval, SettingAxis
from qrkhs.experiments.comparison.verdict import number
from qrkhs.trainers.output import figures
from qrkhs.trainers.output.styles import styles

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
    """Plot each estimator's gain against the noise on the axes `ax`."""
    gains: dict[str, dict[int, Interval]] = {}  # by estimator, and then by the index of the level
    for index, level in enumerate(device_map.levels):
        for name, gain in level.gains.items():
            rough = level.estimators[name].rough
            gains.setdefault(name, {})[index] = Interval(gain.factor, gain.low, gain.high, rough)
    everything = [gain for own in gains.values() for gain in own.values()]
    axis = SettingAxis(ax, [level.noise for level in device_map.levels], "log", max(1, len(gains)))
    ax.set(yscale="log", ylim=drawing.log_limits(everything, 1 / MIN_GAIN, MIN_GAIN))
    for entrant, (name, line) in enumerate(styles(gains).items()):
        points = {axis.x(index, entrant): gain for index, gain in gains[name].items()}
        drawing.draw_intervals(ax, points, line)
        factors = [gain.estimate or gain.low or math.nan for gain in points.values()]
        last = device_map.levels[max(gains[name])]
        failed = last.estimators[name].queries is None
        label = f"{name} (not reached at {last.noise:g})" if failed else name
        ax.plot(list(points), factors, label=label, markevery=[], **line)
    ax.axhspan(1 / MIN_GAIN, MIN_GAIN, color="grey", alpha=0.15, lw=0, label="no clear gain")
    ax.axhline(1, color="grey", linewidth=0.8, zorder=1)
    if gone_at := device_map.gone_at:
        ax.axvline(gone_at, label=f"gone at {gone_at:g}", zorder=1, **figures.REFERENCE)
    if any(gain.low and not gain.estimate for gain in everything):
        drawing.add_key(ax, "at least this gain", "^")
    if any(gain.estimate and gain.rough for gain in everything):
        drawing.add_key(ax, "rough", "o")
    ax.set_xlabel("noise of one oracle call")
    ax.set_ylabel(f"gain over {device_map.rival} in queries to target")
    figures.legend(ax)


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
