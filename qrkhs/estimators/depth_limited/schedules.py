"""How to read a phase with many shallow circuits, where one deep one will not do.

A schedule has up to three stages. The first *locates* each coordinate, as the median of single
runs. The later ones *count*: they aim the position between two outcomes, and compare how often
those two come up. That has nearly all the information there is in the state, and noise, which
favours neither outcome, only weakens it by a known factor. Every stage has a proven half-width.
"""

import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Protocol

import numpy as np
import torch
from scipy import special

from qrkhs._core import limits
from qrkhs.estimators.devices import costs
from qrkhs.estimators.devices import outcomes as laws
from qrkhs.estimators.devices.hardware import Hardware, deepest

MOST_STAGES = 3
# The grid of a counting stage. Positions wrap round it, which does no harm once they are located.
COUNTED_POINTS = 16
# In cells: how near the first stage comes; how far off a count's aim may be; and the aims tried.
_LOCATED, _WIDEST_AIM, _AIMS = 0.3, 0.35, (0.3, 0.1)
# The locating circuits decay by at most this much, since a median needs a sound majority.
_LOCATING_DECAY = 0.16
# On a grid twice as wide as the range, this share of the spoilt runs may fall on one side.
_ONE_SIDE = 0.75
_RUNS = (*range(1, 40, 2), 47, 63, 95, 127, 191, 255, 511, 1023)
_MOST_WINDOWED = 15  # runs; the median of more is as good on the uniform grid
# Of a large budget, the earlier stages take this share each, so that they all but never miss.
_SPARE_SHARE, _MOST_SPARE_RUNS = 0.04, 191
_ERRORS = np.geomspace(1e-9, 0.15, 160)  # the half-widths of a count that are tabulated


class Resolution(Protocol):
    """Cells for each unit of the quantity read, in one of `runs` circuits of `depth` calls."""

    def __call__(self, depth: int, runs: int) -> float: ...


@dataclass(frozen=True)
class Stage:
    """`runs` circuits of at most `depth` calls, which come within `half_width` cells.

    `window` is that of a locating stage, and None for a counting one.
    """

    depth: int
    runs: int
    half_width: float
    window: laws.Window | None = None


Schedule = tuple[Stage, ...]


def tolerance(delta: float, runs: int) -> float:
    """η for each of a stage's `runs`, so that all stages together keep within their share of δ."""
    return delta * costs.TOLERANCE_SHARE / (MOST_STAGES * rated(runs))


def risk_of_each(delta: float, dim: int) -> float:
    """What the polynomials and truncation leave of `delta`, for each of `dim` coordinates."""
    return delta * (1 - 2 * costs.TOLERANCE_SHARE) / dim


def rated(runs: int) -> int:
    """`runs` rounded up to a power of 4, so that few tolerances ever need their Bessel sums."""
    return 4 ** (((runs - 1).bit_length() + 1) // 2)


def cost(schedule: Schedule) -> int:
    """The most queries that `schedule` takes."""
    return sum(stage.depth * stage.runs for stage in schedule)


def balance(aim: np.ndarray, sign: int = -1) -> np.ndarray:
    """P(upper) + `sign`·P(lower) for a position `aim` cells above the middle of two outcomes."""
    errors = torch.from_numpy(np.stack([0.5 - aim, 0.5 + aim]))
    upper, lower = laws.fejer(errors, COUNTED_POINTS).numpy()
    return upper + sign * lower


@dataclass(frozen=True)
class Planner:
    """Finds the best schedule for a budget or an error.

    Attributes:
        risk: the chance with which one coordinate may miss.
        least_depth: of a circuit whose phase is worth reading.
        window: for a schedule of a few runs.
        least_runs: those of the estimator on a perfect computer, which promise one cell on the
            uniform grid. A median keeps that margin, so that no limit makes an estimator better.
    """

    hardware: Hardware
    resolution: Resolution
    risk: float
    least_depth: int
    window: laws.Window = 0.0
    least_runs: int = 1

    def error(self, schedule: Schedule) -> float:
        """The half-width that `schedule` promises, in units of the quantity."""
        last = schedule[-1]
        return last.half_width / self.resolution(last.depth, last.runs)

    def deviation(self, schedule: Schedule) -> float:
        """About the RMS error of `schedule`, in units of the quantity."""
        return self.error(schedule) / -special.ndtri(self.risk / 2)

    def least_queries(self) -> int | None:
        """The least budget that has a schedule; None if the hardware has none at all."""
        if self.least_depth > (self.hardware.max_depth or math.inf):
            return None
        stages = (self._median(self.least_depth, runs) for runs in _RUNS)
        return next((cost((stage,)) for stage in stages if stage), None)

    @functools.lru_cache(maxsize=1024)  # noqa: B019
    def for_budget(self, budget: int) -> Schedule | None:
        """The schedule with the least error for `budget` queries, if there is any."""
        if self.least_depth > (self.hardware.max_depth or math.inf):
            return None
        top = deepest(self.hardware, 1)
        medians = [
            stage
            for runs in _RUNS
            if runs * self.least_depth <= budget
            for depth in self._depths(min(top, budget // runs), 0.7, 8)
            if (stage := self._median(depth, runs))
        ]
        if self.window == laws.SINE:  # it stands for the least mean-square error
            medians = [stage for stage in medians if self._never_far_off(stage)] or medians[-1:]
        medians.sort(key=lambda stage: stage.half_width / (stage.depth - self.least_depth / 2))
        schedules: list[Schedule] = [(stage,) for stage in medians[:6]]
        for depth in self._depths(min(top, budget // 50), 0.7, 5)[:5]:
            schedules += self._counting(depth, budget=budget)
        return min(schedules, key=self.error, default=None)

    @functools.lru_cache(maxsize=1024)  # noqa: B019
    def for_error(self, error: float) -> Schedule | None:
        """The cheapest schedule that comes within `error`, if any has a countable cost."""
        if self.least_depth > (self.hardware.max_depth or math.inf):
            return None
        most, top = deepest(self.hardware, 1), self.least_depth
        while top < most and self.resolution(top, 1) * error < 4:
            top *= 2
        schedules: list[Schedule] = []
        for depth in self._depths(min(top, most), 0.8, 16):
            stages = (self._median(depth, runs) for runs in _RUNS)
            widest = error * self.resolution(depth, 1)
            near = ((stage,) for stage in stages if stage and stage.half_width <= widest)
            if found := next((s for s in near if self.error(s) <= error), None):
                schedules.append(found)
        for depth in self._depths(min(top, most), 0.7, 5)[:5]:
            schedules += self._counting(depth, error=error)
        return min((s for s in schedules if cost(s) <= limits.QUERIES), key=cost, default=None)

    def _depths(self, top: int, ratio: float, count: int) -> list[int]:
        """Falling even depths from `top`, and then the least."""
        depths = {2 * int(top * ratio**k / 2) for k in range(count)}
        return [
            *sorted((d for d in depths if d > self.least_depth), reverse=True),
            self.least_depth,
        ]

    def _median(self, depth: int, runs: int, share: float = 1) -> Stage | None:
        """A locating stage with that `share` of the risk, unless noise may spoil its majority."""
        window = self.window if runs <= _MOST_WINDOWED and share == 1 else 0.0
        survival = self.hardware.survival(depth)
        # The median is too high only if most runs are, and likewise too low.
        allowed = special.betaincinv(runs // 2 + 1, runs // 2 + 1, share * self.risk / 2)
        tail = (allowed - _ONE_SIDE * (1 - survival)) / max(survival, 1e-300)
        widths, tails = _one_sided_tails(window)
        if tail <= tails[-1] or runs < self.least_runs:
            return None
        margin = (self.least_runs / runs) ** 0.5 if share == 1 and not self.window else 0
        return Stage(depth, runs, max(margin, float(np.interp(-tail, -tails, widths))), window)

    def _never_far_off(self, stage: Stage) -> bool:
        """Whether a spoilt majority, which errs by the range, is too rare to show in the RMS."""
        spoilt = _ONE_SIDE * (1 - self.hardware.survival(stage.depth))
        return special.bdtrc(stage.runs // 2, stage.runs, spoilt) * stage.runs * stage.depth**2 <= 9

    def _counting(self, depth: int, budget: int = 0, error: float = 0) -> Iterator[Schedule]:
        """The schedules that end with a count at `depth`: at once, or after one that takes aim."""
        shallow = max(self.least_depth, min(depth, deepest(self.hardware, _LOCATING_DECAY) & ~1))
        spare = int(_SPARE_SHARE * budget / shallow)
        stages = (self._median(shallow, runs, 1 / MOST_STAGES) for runs in _RUNS)
        first = next((stage for stage in stages if stage and stage.half_width <= _LOCATED), None)
        if first is None:
            return
        first = Stage(shallow, max(first.runs, min(spare | 1, _MOST_SPARE_RUNS)), _LOCATED, 0.0)
        starts: list[Schedule] = [(first,)]
        most_runs = max(1, budget // depth)
        for aim in _AIMS:
            finest = self.resolution(depth, most_runs if budget else 1)
            if second := self._count((first,), shallow, aim / finest, spare):
                starts.append((first, second))
        for start in starts:
            if budget:
                last = self._spend(start, depth, (budget - cost(start)) // depth)
            else:
                last = self._count(start, depth, error)
            if last:
                yield (*start, last)

    def _count(self, before: Schedule, depth: int, error: float, runs: int = 1) -> Stage | None:
        """The count that comes within `error` after the stages `before`, in at least `runs`."""
        runs = max(1, runs)
        while runs * depth <= limits.QUERIES:  # more runs need a tighter η, and so weaker phases
            half_width = min(error * self.resolution(depth, runs), _ERRORS[-1])
            needs = self._needs(before, depth, runs)
            if half_width < _ERRORS[0]:
                return None
            # Whether the aim is good enough shows only once the runs are settled.
            table = self._needs(None, depth, runs) if needs is None else needs
            assert table is not None
            needed = math.ceil(np.exp(np.interp(np.log(half_width), np.log(_ERRORS), table)))
            if needed <= rated(runs):
                return None if needs is None else Stage(depth, max(runs, needed), half_width)
            runs = needed
        return None

    def _spend(self, before: Schedule, depth: int, runs: int) -> Stage | None:
        """The count of `runs` circuits after the stages `before`."""
        needs = self._needs(before, depth, runs) if runs > 0 else None
        if needs is None or math.log(runs) < needs[-1]:
            return None
        return Stage(depth, runs, math.exp(np.interp(-math.log(runs), -needs, np.log(_ERRORS))))

    def _needs(self, before: Schedule | None, depth: int, runs: int) -> np.ndarray | None:
        """The logarithm of the runs for each of `_ERRORS`; None if the aim is too rough."""
        aim = _WIDEST_AIM if before is None else self.error(before) * self.resolution(depth, runs)
        if aim > _WIDEST_AIM:
            return None
        survival = self.hardware.survival(depth)
        return _log_runs(survival, math.ceil(aim * 40) / 40, self.risk / MOST_STAGES)


@functools.lru_cache(maxsize=1024)
def _log_runs(survival: float, aim: float, risk: float) -> np.ndarray:
    """Bernstein's count for a vote of +1, −1 or 0, at the worst position within ±`aim` cells."""
    positions = np.linspace(-aim, aim, 15)[:, None]
    mean = survival * balance(positions)
    votes = survival * balance(positions, 1) + (1 - survival) * 2 / COUNTED_POINTS
    gap = survival * balance(positions + _ERRORS) - mean
    runs = math.log(2 / risk) * (2 * (votes - mean**2) + 2 * (1 - mean) * gap / 3) / gap**2
    return np.log(runs.max(0))


@functools.lru_cache(maxsize=256)
def _one_sided_tails(window: laws.Window) -> tuple[np.ndarray, np.ndarray]:
    """Half-widths in cells, and the chance that a sound run reads too high by more than each.

    A run that is far too low wraps round the grid, and reads too high as well.
    """
    edges = torch.linspace(0, 64, 2**14 + 1, dtype=torch.float64)
    step = float(edges[1])
    masses = step * laws.density(edges[:-1] + step / 2, window)
    beyond = 0.5 - float(masses.sum()) if window != laws.SINE else 1e-7
    tails, widths = masses.flip(0).cumsum(0).flip(0).numpy() + max(beyond, 0), edges[:-1].numpy()
    kept = widths <= 8
    return widths[kept], tails[kept] + np.interp(3.5 + 2 * widths[kept], widths, tails)
