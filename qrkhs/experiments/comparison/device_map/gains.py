"""The quantum gain at each level of device noise, and the choice of the levels to try."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

from qrkhs._core import limits
from qrkhs._core.errors import InputError, within
from qrkhs.experiments.comparison.measured import Measured
from qrkhs.experiments.comparison.plan import Plan
from qrkhs.experiments.comparison.starts import fresh_trainer
from qrkhs.experiments.comparison.variation import Variation
from qrkhs.experiments.comparison.verdict import judge, number

MIN_GAIN = 1.8  # a smaller gain is not called clear, even if it is statistically significant
# A noisy run is capped at 100 times the classical queries to target, but at no less than 1e5.
_CAP_FACTOR, _MIN_CAP = 100, 10**5
_FIRST_DECAY = 0.1  # noise × circuit depth at the first automatic level, where little is lost yet
_MIN_LEVELS, _MAX_LEVELS = 3, 50  # the fewest automatic levels, and the most that a user may give
_HIGHEST_NOISE = 0.5  # no circuit beats sampling here: three calls survive with probability 1/8

Results = dict[str, Measured]


@dataclass(frozen=True)
class Gain:
    """The best classical estimator's queries to target, divided by a quantum estimator's.

    Attributes:
        factor: that ratio; None if either estimator did not reach the goal.
        low, high: its 95% interval. An unknown end is None.
    """

    factor: float | None = None
    low: float | None = None
    high: float | None = None

    @property
    def clear(self) -> bool:
        """True if the gain is statistically significant and exceeds 1.8."""
        return (self.low or 0) > 1 and (self.factor is None or self.factor > MIN_GAIN)


@dataclass(frozen=True)
class Level:
    """The results of the quantum estimators at one level of noise.

    Attributes:
        noise: the probability that one oracle call depolarises the state.
        estimators: the result of each quantum estimator that ran at this level.
        gains: the gain of each of those.
        left_out: for each other quantum estimator, the reason why it did not run.
    """

    noise: float
    estimators: Results
    gains: dict[str, Gain]
    left_out: dict[str, str]

    @property
    def best(self) -> str | None:
        """The name of the estimator with the fewest queries to target; None if none succeeded."""
        totals = {n: r.queries for n, r in self.estimators.items() if r.queries is not None}
        return min(totals, key=totals.__getitem__, default=None)

    @property
    def gain(self) -> Gain:
        """The gain of the best estimator."""
        return Gain() if self.best is None else self.gains[self.best]


@dataclass(frozen=True)
class DeviceMap:
    """The result of `compare(device_map=…)`. Printing it gives the conclusion in one sentence.

    Attributes:
        rival: the name of the best classical estimator, which noise does not affect.
        levels: the results in increasing order of noise, starting at 0.
    """

    rival: str
    levels: list[Level]

    @property
    def holds_at(self) -> float | None:
        """The highest noise with a clear gain; None if there is no gain at any level."""
        return max((level.noise for level in self.levels if level.gain.clear), default=None)

    @property
    def gone_at(self) -> float | None:
        """The lowest noise above all levels with a clear gain; None if the highest has one."""
        holds = -1 if self.holds_at is None else self.holds_at
        return next((level.noise for level in self.levels if level.noise > holds), None)

    def __str__(self) -> str:
        if self.holds_at is None:
            return f"There is no gain over {self.rival}, even without noise."
        level = next(level for level in self.levels if level.noise == self.holds_at)
        size = number(level.gain.factor) if level.gain.factor else None
        size = size or f"at least {number(level.gain.low or 1)}"
        held = f"at a noise of {level.noise:g}, {level.best} gains a factor of {size}"
        if self.gone_at is None:
            return f"The gain over {self.rival} persists at the highest noise tried: {held}."
        return f"The gain over {self.rival} is gone at a noise of {self.gone_at:g} a call; {held}."

    def rows(self) -> list[dict[str, Any]]:
        """Return the rows of device_map.csv, one for each level and quantum estimator."""
        rows = []
        for level in self.levels:
            for name, result in level.estimators.items():
                gain = level.gains[name]
                ends = {"gain": gain.factor, "gain_low": gain.low, "gain_high": gain.high}
                rows.append({"noise": level.noise, "estimator": name, **ends, **result.summary()})
            rows += [
                {"noise": level.noise, "estimator": name, "left_out": why}
                for name, why in level.left_out.items()
            ]
        return rows

    def summary(self) -> dict[str, Any]:
        """Return the entry "device_map" of summary.json."""
        ends = {"gone_at": self.gone_at, "holds_at": self.holds_at}
        return {"sentence": str(self), "rival": self.rival, **ends, "levels": self.rows()}


def checked_levels(requested: Any) -> list[float] | bool:
    """Check the argument `device_map` of `compare`.

    Returns:
        The noise levels in increasing order, True to choose them automatically, or False for none.
    """
    if requested is None or isinstance(requested, bool):
        return bool(requested)
    several = isinstance(requested, Iterable) and not isinstance(requested, str)
    listed = list(requested) if several else [requested]
    levels = sorted({within("each level of device_map", x, "[0, 1)") for x in listed} - {0})
    if not 0 < len(levels) <= _MAX_LEVELS:
        raise InputError(f"device_map takes 1 to {_MAX_LEVELS} levels above 0, such as 1e-4,1e-2")
    return levels


def check_mappable(plan: Plan) -> None:
    """Raise an InputError unless `plan` has classical and quantum estimators, all without noise."""
    estimators = [entrant for entrant in plan.estimators.values() if not entrant.rival]
    if len({estimator.classical for estimator in estimators}) < 2:
        raise InputError("device_map needs a classical and a quantum estimator, as in mc,qadaptive")
    for estimator in estimators:
        if fresh_trainer(estimator.config).estimator._hardware.noise:
            raise InputError("device_map sets the noise itself; leave noise out")


def map_gains(
    noiseless: Results, requested: list[float] | bool, variation: Variation
) -> DeviceMap | None:
    """Measure the quantum estimators at increasing levels of noise, and return their gains.

    Automatic levels are powers of ten, up to the first without a clear gain. One more level, at
    three times the last with a gain, then narrows down where the gain vanishes.

    If the session is stopped, the map has the finished levels only. With none, it is None.

    Args:
        noiseless: the results of all estimators without noise.
        requested: the levels, or True to choose them automatically.
        variation: repeats the comparison at a level of noise.
    """
    classical = {name: result for name, result in noiseless.items() if result.classical}
    rival = min(classical, key=lambda name: classical[name].queries or math.inf)
    hopeless = max(_MIN_CAP, _CAP_FACTOR * (classical[rival].queries or math.inf))
    cap = int(min(limits.QUERIES, hopeless))

    def level(noise: float, results: Results, left_out: dict[str, str]) -> Level:
        gains = {n: _gain(n, result, rival, noiseless[rival]) for n, result in results.items()}
        return Level(noise, results, gains, left_out)

    def next_level(below: Level, noise: float) -> Level:
        going, lost = {}, {}
        for name, result in below.estimators.items():
            if result.queries is None:
                lost[name] = "it failed with less noise"
            elif result.queries > cap:
                lost[name] = f"it already took over {_CAP_FACTOR} times the classical total"
            else:
                going[name] = result
        step, _ = variation.at(noise, classical | going, cap)
        results = {name: result for name, result in step.estimators.items() if name in going}
        return level(noise, results, dict(sorted((below.left_out | lost | step.left_out).items())))

    levels = [level(0, {n: result for n, result in noiseless.items() if n not in classical}, {})]
    for noise in requested if isinstance(requested, list) else _automatic_levels(levels[0]):
        if requested is True and len(levels) > _MIN_LEVELS and not levels[-1].gain.clear:
            break
        noisier = next_level(levels[-1], noise)
        if variation.session.stopped:
            return DeviceMap(rival, levels) if len(levels) > 1 else None
        levels.append(noisier)
    coarse = DeviceMap(rival, levels)
    if requested is True and coarse.holds_at and coarse.gone_at:
        place = [level.noise for level in levels].index(coarse.holds_at)
        between = next_level(levels[place], float(f"{3 * coarse.holds_at:.1g}"))
        if not variation.session.stopped:
            levels.insert(place + 1, between)
    return DeviceMap(rival, levels)


def _automatic_levels(noiseless: Level) -> list[float]:
    """Return powers of ten, from where noise starts to affect the deepest circuit, then 0.5."""
    depth = noiseless.estimators[noiseless.best].depth if noiseless.best else 1
    first = min(-_MIN_LEVELS, round(math.log10(_FIRST_DECAY / max(1, depth))))
    return [*(float(f"1e{power}") for power in range(first, 0)), _HIGHEST_NOISE]


def _gain(name: str, result: Measured, rival_name: str, rival: Measured) -> Gain:
    """Return the gain of `result` over `rival`: the verdict's factor, or its inverse."""
    if result.queries is None:
        return Gain()
    verdict = judge({name: replace(result, side=None), rival_name: replace(rival, side=None)})
    if verdict.best == name:
        return Gain(verdict.factor, verdict.low, verdict.high)
    ends = verdict.factor, verdict.high, verdict.low
    return Gain(*(1 / end if end else None for end in ends))
