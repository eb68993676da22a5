"""The quantum gain against the computer's noise, and the level at which it is gone."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

from qrkhs._core.errors import InputError, within
from qrkhs.experiments.comparison.measuring import Measured
from qrkhs.experiments.comparison.tuning.search import RUNGS
from qrkhs.experiments.comparison.verdict import judge, number

# A gain of one step of the tuning or less may be the tuning's luck, so it counts as none.
LEAST_GAIN = 10 ** (1 / RUNGS) * 1.02
# The levels that are tried unasked are 10^k, and 3·10^k once, just where the gain goes.
_FIRST_DECAY = 0.1  # of the deepest circuit on a perfect computer, at the first level
_FEWEST_LEVELS, _MOST_LEVELS = 3, 50
_NOISIEST = 0.5  # no circuit beats a sample here: three calls survive with chance 1/8

Results = dict[str, Measured]


@dataclass(frozen=True)
class Gain:
    """The best classical total over a quantum estimator's.

    Attributes:
        factor: None if either has no total.
        low, high: its 95% interval; None where it is unknown.
    """

    factor: float | None = None
    low: float | None = None
    high: float | None = None

    @property
    def clear(self) -> bool:
        """Whether it is beyond the seeds' noise and the tuning's step."""
        return (self.low or 0) > 1 and (self.factor is None or self.factor > LEAST_GAIN)


@dataclass(frozen=True)
class Level:
    """The comparison at one level of `noise`.

    Attributes:
        estimators: the quantum ones that were run there.
        gains: of each of those.
        left_out: for each of the others, why it was not.
    """

    noise: float
    estimators: Results
    gains: dict[str, Gain]
    left_out: dict[str, str]

    @property
    def best(self) -> str | None:
        """The quantum estimator with the least total, if any gets there."""
        totals = {n: r.queries for n, r in self.estimators.items() if r.queries is not None}
        return min(totals, key=totals.__getitem__, default=None)

    @property
    def gain(self) -> Gain:
        """That of the best."""
        return Gain() if self.best is None else self.gains[self.best]


@dataclass(frozen=True)
class DeviceMap:
    """What `compare(device_map=…)` found. Printing it gives its sentence.

    Attributes:
        rival: the best classical estimator, whose total no noise changes.
        levels: in rising order of noise, from 0.
    """

    rival: str
    levels: list[Level]

    @property
    def holds_at(self) -> float | None:
        """The highest level with a clear gain, if there is any."""
        return max((level.noise for level in self.levels if level.gain.clear), default=None)

    @property
    def gone_at(self) -> float | None:
        """The level from which on no gain was found; None if the highest still has one."""
        holds = -1 if self.holds_at is None else self.holds_at
        return next((level.noise for level in self.levels if level.noise > holds), None)

    def __str__(self) -> str:
        if self.holds_at is None:
            return f"There is no gain over {self.rival} to lose, even without noise."
        level = next(level for level in self.levels if level.noise == self.holds_at)
        size = number(level.gain.factor) if level.gain.factor else None
        size = size or f"at least {number(level.gain.low or 1)}"
        held = f"at a noise of {level.noise:g}, {level.best} gains a factor of {size}"
        if self.gone_at is None:
            return f"The gain over {self.rival} outlasts the levels tried: {held}."
        return f"The gain over {self.rival} is gone at a noise of {self.gone_at:g} a call; {held}."

    def rows(self) -> list[dict[str, Any]]:
        """One for each level and quantum estimator, as in device_map.csv."""
        rows = []
        for level in self.levels:
            for name, found in level.estimators.items():
                gain = level.gains[name]
                ends = {"gain": gain.factor, "gain_low": gain.low, "gain_high": gain.high}
                rows.append({"noise": level.noise, "estimator": name, **ends, **found.summary()})
            rows += [
                {"noise": level.noise, "estimator": name, "left_out": why}
                for name, why in level.left_out.items()
            ]
        return rows

    def summary(self) -> dict[str, Any]:
        """Its entry in summary.json."""
        ends = {"gone_at": self.gone_at, "holds_at": self.holds_at}
        return {"sentence": str(self), "rival": self.rival, **ends, "levels": self.rows()}


def checked_levels(asked: Any) -> list[float] | bool:
    """The noise levels in `asked`, in rising order; or whether to choose some."""
    if asked is None or isinstance(asked, bool):
        return bool(asked)
    listed = list(asked) if isinstance(asked, Iterable) and not isinstance(asked, str) else [asked]
    levels = sorted({within("each level of device_map", x, "[0, 1)") for x in listed} - {0})
    if not 0 < len(levels) <= _MOST_LEVELS:
        raise InputError(f"device_map takes 1 to {_MOST_LEVELS} levels above 0, such as 1e-4,1e-2")
    return levels


def chart(
    perfect: Results,
    asked: list[float] | bool,
    measure: Callable[[float, Results], tuple[Results, dict[str, str]]],
) -> DeviceMap:
    """The map from the results on a `perfect` computer, over the levels `asked` or chosen.

    `measure` takes a level and the quantum results at the one below it. It gives those
    estimators' new results, and why any of them could not run.
    """
    classical = {name: found for name, found in perfect.items() if found.classical}
    rival = min(classical, key=lambda name: classical[name].queries or math.inf)

    def level(noise: float, results: Results, left_out: dict[str, str]) -> Level:
        gains = {n: _gain(n, found, rival, perfect[rival]) for n, found in results.items()}
        return Level(noise, results, gains, left_out)

    def above(below: Level, noise: float) -> Level:
        going = {n: found for n, found in below.estimators.items() if found.queries is not None}
        lost = dict.fromkeys(
            below.estimators.keys() - going, "it did not get there with less noise"
        )
        results, refused = measure(noise, going)
        return level(noise, results, dict(sorted((below.left_out | lost | refused).items())))

    levels = [level(0, {n: found for n, found in perfect.items() if n not in classical}, {})]
    for noise in asked if isinstance(asked, list) else _decades(levels[0]):
        if asked is True and len(levels) > _FEWEST_LEVELS and not levels[-1].gain.clear:
            break
        levels.append(above(levels[-1], noise))
    found = DeviceMap(rival, levels)
    if asked is True and found.holds_at and found.gone_at:
        place = [level.noise for level in levels].index(found.holds_at)
        levels.insert(place + 1, above(levels[place], float(f"{3 * found.holds_at:.1g}")))
    return DeviceMap(rival, levels)


def _decades(perfect: Level) -> list[float]:
    """From where the best estimator's deepest circuit begins to suffer, up to where all do."""
    depth = perfect.estimators[perfect.best].depth if perfect.best else 1
    first = min(-_FEWEST_LEVELS, round(math.log10(_FIRST_DECAY / max(1, depth))))
    return [*(float(f"1e{power}") for power in range(first, 0)), _NOISIEST]


def _gain(name: str, found: Measured, rival_name: str, rival: Measured) -> Gain:
    if found.queries is None:
        return Gain()
    verdict = judge({name: found, rival_name: rival})
    if verdict.best == name:
        return Gain(verdict.factor, verdict.low, verdict.high)
    ends = verdict.factor, verdict.high, verdict.low
    return Gain(*(1 / end if end else None for end in ends))
