"""The least budget at which a few iterations bring 90% of the reported seeds to the goal.

The total of such a run is a small multiple of its budget, which the tuning's few seeds have only
roughly found. So budgets round the tuned one are tried as the *rungs* of a ladder. A rung *holds*
if 90% of its seeds reach the goal. Each has seeds of its own, so that no luck counts twice.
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

_GLANCE_SHARE, _LEAST_GLANCE = 1 / 4, 20  # a glance at a rung takes this many of its seeds
_RISES = 0, 1, 1, 2, 4  # the rungs to go up, in turn, until one holds
_ROOM_FOR_TWO = 0.96  # a rung is worth about three points of the success rate, near 90%
_STAND_INS = 2, 4, 8, 16  # the rungs above the result at which to glance, to close its interval


class Ladder:
    """The budgets round that of the `tuned` setting. That is rung 0, and higher rungs cost more.

    Args:
        plan: describes the runs.
        tuned: the trial of the tuning's winner.
        seeds: the number of seeds on which a rung must hold.
        spacing: the grid steps from one rung to the next.
    """

    def __init__(self, plan: Plan, tuned: Trial, seeds: int, spacing: float) -> None:
        self._plan, self._tuned, self._seeds, self._spacing = plan, tuned, seeds, spacing
        self._grid = SettingGrid(tuned.setting.name, plan.estimators[tuned.setting.name], plan.cap)
        self._glance = min(seeds, max(_LEAST_GLANCE, round(_GLANCE_SHARE * seeds)))
        self._results: dict[Setting, Measured] = {}  # the latest of each, in the order first run

    def lowest_that_holds(self) -> Job[Measured | None]:
        """Return the result of the lowest rung that holds, or None if none nearby does.

        1. Glance at every second rung downwards, until a seed misses the goal.
        2. From there, go up to a rung that holds on all its seeds.
        3. Go down again for as long as that lowers the total, by two rungs if nearly all succeed.
        """
        rung, failed = 0, -math.inf
        while (yield from self._run(rung, self._glance, 0)).queries and self._is_above(rung, 2):
            rung -= 2
        for rise in _RISES:
            rung += rise
            if (result := (yield from self._run(rung, self._seeds))).queries:
                break
            failed = rung
        else:
            return None
        while True:
            fall = 2 if result.solved >= _ROOM_FOR_TWO and rung - 2 > failed else 1
            if rung - fall <= failed or not self._is_above(rung, fall):
                return (yield from self._with_stand_ins(result, rung))
            lower = yield from self._run(rung - fall, self._seeds)
            if (lower.queries or math.inf) < (result.queries or math.inf):
                rung, result = rung - fall, lower
            else:
                failed = rung - fall

    def _with_stand_ins(self, result: Measured, rung: int) -> Job[Measured]:
        """Let higher rungs stand in for `result` in the bootstrap resamples in which it fails."""
        known = [
            rise for rise in range(1, _STAND_INS[-1]) if self._setting(rung + rise) in self._results
        ]
        for rise in (*known, *_STAND_INS):
            if statistics.interval(result.resampled)[1] < math.inf:
                break
            other = self._results.get(self._setting(rung + rise))
            other = other or (yield from self._run(rung + rise, self._glance))
            resampled = np.minimum(result.resampled, other.resampled)
            result = replace(result, resampled=resampled, cap=max(result.cap, other.cap))
        return result

    def _run(self, rung: int, seeds: int, allowed: int | None = None) -> Job[Measured]:
        """Race the first `seeds` of a `rung`, of which a number `allowed` may miss, or else 10%."""
        setting = self._setting(rung)
        block = [*self._results, setting].index(setting)
        plan = self._plan.with_later_seeds(block)
        allowed = seeds - statistics.required_successes(seeds) if allowed is None else allowed
        stop = StopRule(plan.cap, iterations=self._tuned.iterations)
        numbers = range(plan.first_seed, plan.first_seed + seeds)
        traces = yield from race(setting, numbers, stop, plan.cap, allowed)
        misses = sum(not trace.stands_at(plan.cap) for trace in traces)
        complete = len(traces) == seeds and misses <= allowed
        self._results[setting] = result_of(plan, setting, traces, plan.cap, complete)
        return self._results[setting]

    def _setting(self, rung: int) -> Setting:
        return self._grid.between(self._tuned.setting, rung * self._spacing)

    def _is_above(self, rung: int, fall: int) -> bool:
        """Return True if the budget that many rungs lower is smaller, and not at its least."""
        return self._setting(rung - fall) != self._setting(rung)
