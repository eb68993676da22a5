"""The least budget at which a few iterations bring 90% of the reported seeds to the goal.

The total of such a run is a small multiple of its budget, which the tuning's few seeds have only
roughly found. So the budgets round the tuned one are tried as the *rungs* of a ladder, 15% apart. A
rung *holds* if 90% of its seeds reach the goal. Each has seeds of its own, so no luck counts twice.
"""

import math
from dataclasses import replace

import numpy as np

from qrkhs.experiments.comparison import statistics
from qrkhs.experiments.comparison.measured import Measured, result_of
from qrkhs.experiments.comparison.plan import Plan, Setting
from qrkhs.experiments.comparison.runner import Job
from qrkhs.experiments.comparison.runs import StopRule
from qrkhs.experiments.comparison.tuning.grid import SettingGrid
from qrkhs.experiments.comparison.tuning.racing import Trial, race

_LEAST_GLANCE = 20  # a *glance* at a rung takes a quarter of its seeds, but at least these
_RISES = 0, 1, 1, 2, 4  # the strides to go up, in turn, until a rung holds
_WELL_ABOVE = 0.96  # from this success rate on, the rung two strides lower may still hold
_STAND_INS = 2, 4, 8, 16  # the strides above the result at which to glance, to close its interval


class Ladder:
    """The budgets round that of the `tuned` setting, which is rung 0. Higher rungs cost more.

    Args:
        plan: describes the runs.
        tuned: the trial of the tuning's winner.
        seeds: the number of seeds on which a rung must hold.
        stride: the number of rungs that raise a success rate of 90% by about three points.
    """

    def __init__(self, plan: Plan, tuned: Trial, seeds: int, stride: int) -> None:
        self._plan, self._tuned, self._seeds, self._stride = plan, tuned, seeds, stride
        self._grid = SettingGrid(tuned.setting.name, plan.estimators[tuned.setting.name], plan.cap)
        self._glance = min(seeds, max(_LEAST_GLANCE, seeds // 4))
        self._results: dict[Setting, Measured] = {}  # the latest of each, in the order first run

    def lowest_that_holds(self) -> Job[Measured | None]:
        """Return the result of the lowest rung that holds, or None if none nearby does.

        1. Go down by glances, until a seed misses the goal.
        2. From there, go up to a rung that holds on all its seeds.
        3. Go down again, in ever shorter steps, for as long as that lowers the total.
        """
        rung, failed, long = 0, -math.inf, 2 * self._stride
        while self._differs(rung, rung - long) and (yield from self._is_clean(rung)):
            rung -= long
        for rise in _RISES:
            rung += rise * self._stride
            result = yield from self._run(rung, self._seeds)
            if result.queries:
                break
            failed = rung
        else:
            return None
        while True:
            fall = long if result.solved >= _WELL_ABOVE else self._stride
            below = rung - int(min(fall, (rung - failed) / 2))
            if not self._differs(rung, below):
                return (yield from self._with_stand_ins(result, rung))
            lower = yield from self._run(below, self._seeds)
            if (lower.queries or math.inf) < (result.queries or math.inf):
                rung, result = below, lower
            else:
                failed = below

    def _is_clean(self, rung: int) -> Job[bool]:
        """Glance at `rung`, and return True if no seed misses the goal."""
        return bool((yield from self._run(rung, self._glance, allowed=0)).queries)

    def _with_stand_ins(self, result: Measured, rung: int) -> Job[Measured]:
        """Let higher rungs stand in for `result` in the bootstrap resamples in which it fails."""
        unknown = [rung + strides * self._stride for strides in _STAND_INS]
        known = [r for r in range(rung + 1, unknown[-1]) if self._setting(r) in self._results]
        for above in (*known, *unknown):
            if statistics.interval(result.resampled)[1] < math.inf:
                break
            other = self._results.get(self._setting(above))
            other = other or (yield from self._run(above, self._glance))
            resampled = np.minimum(result.resampled, other.resampled)
            result = replace(result, resampled=resampled, cap=max(result.cap, other.cap))
        return result

    def _run(self, rung: int, seeds: int, allowed: int | None = None) -> Job[Measured]:
        """Race the first `seeds` of a `rung`. So many are `allowed` to miss; by default 10%."""
        setting = self._setting(rung)
        plan = self._plan.with_later_seeds([*self._results, setting].index(setting))
        allowed = seeds - statistics.required_successes(seeds) if allowed is None else allowed
        stop = StopRule(plan.cap, iterations=self._tuned.iterations)
        numbers = range(plan.first_seed, plan.first_seed + seeds)
        traces = yield from race(setting, numbers, stop, plan.cap, allowed)
        misses = sum(not trace.stands_at(plan.cap) for trace in traces)
        complete = len(traces) == seeds and misses <= allowed
        self._results[setting] = result_of(plan, setting, traces, plan.cap, complete)
        return self._results[setting]

    def _setting(self, rung: int) -> Setting:
        return self._grid.between(self._tuned.setting, rung / 2)

    def _differs(self, rung: int, other: int) -> bool:
        """Return False if two rungs have the same setting, as they do below the least budget."""
        return self._setting(rung) != self._setting(other)
