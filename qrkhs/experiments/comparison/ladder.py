"""The least budget at which a few iterations bring 90% of the reported seeds to the goal.

The total of such a run is a small multiple of its budget, which the tuning's few seeds have only
roughly found. So the budgets round the tuned one are measured in turn, each on new seeds. They form
a ladder, whose *rungs* are half a grid step (15%) apart.
"""

import math
from dataclasses import replace

import numpy as np

from qrkhs.experiments.comparison import statistics
from qrkhs.experiments.comparison.measured import Measured, result_of
from qrkhs.experiments.comparison.plan import Plan, Setting
from qrkhs.experiments.comparison.runner import Job
from qrkhs.experiments.comparison.runs import StopRule
from qrkhs.experiments.comparison.tuning.grid import STEP_FACTOR, SettingGrid
from qrkhs.experiments.comparison.tuning.racing import Trial, race

_GRID_STEPS_PER_RUNG = 0.5
_LEAST_PILOT = 20  # a pilot takes a quarter of a rung's seeds, but at least this many
_WELL_ABOVE = 0.96  # from this success rate on, a rung two moves lower may still succeed
# These count in moves, each of which is one or two rungs.
_RISES = 0, 1, 1, 2, 4  # the ways up, in turn, until a rung succeeds
_FALLBACKS = 2, 4, 8, 16  # the distances above the result at which a pilot may close its interval


class Ladder:
    """The budgets round that of the `tuned` setting, which is rung 0. Higher rungs cost more.

    Args:
        plan: describes the runs.
        tuned: the trial of the tuning's winner.
        seeds: the number of seeds of a rung. It *succeeds* if 90% of them reach the goal.
        move: the number of rungs that raise a success rate of 90% by about three points.
    """

    def __init__(self, plan: Plan, tuned: Trial, seeds: int, move: int) -> None:
        self._plan, self._tuned, self._seeds, self._move = plan, tuned, seeds, move
        self._entrant = plan.estimators[tuned.setting.name]
        self._grid = SettingGrid(tuned.setting.name, self._entrant, plan.cap)
        self._pilot = min(seeds, max(_LEAST_PILOT, seeds // 4))
        self._results: dict[Setting, Measured] = {}  # the latest of each, in the order first run

    def lowest_success(self) -> Job[Measured | None]:
        """Return the result with the lowest total found, or None if no rung nearby succeeds.

        1. Go down on pilots of a few seeds, until one of those misses the goal.
        2. From there, go up to a rung that succeeds on all its seeds.
        3. Go down again, in ever shorter moves, for as long as that lowers the total.
        """
        rung, failed = 0, -math.inf
        while not self._is_lowest(rung) and (yield from self._pilot_has_no_miss(rung)):
            rung -= 2 * self._move
        for rise in _RISES:
            rung += rise * self._move
            result = yield from self._run(rung, self._seeds)
            if result.queries:
                break
            failed = rung
        else:
            return None
        while rung - failed > 1 and not self._is_lowest(rung):
            fall = self._move * (2 if result.solved >= _WELL_ABOVE else 1)
            below = rung - int(min(fall, (rung - failed) / 2))
            lower = yield from self._run(below, self._seeds)
            # A tie goes down, since rounding gives some small rungs the same budget.
            if lower.queries and result.queries and lower.queries <= result.queries:
                rung, result = below, lower
            else:
                failed = below
        return (yield from self._with_closed_interval(result, rung))

    def _pilot_has_no_miss(self, rung: int) -> Job[bool]:
        return bool((yield from self._run(rung, self._pilot, allowed=0)).queries)

    def _with_closed_interval(self, result: Measured, rung: int) -> Job[Measured]:
        """Use the totals of higher rungs in the bootstrap resamples in which `result` fails.

        The rungs that have run come first. A new pilot is made only within the allowance of work.
        """
        new = [rung + moves * self._move for moves in _FALLBACKS]
        known = [r for r in range(rung + 1, new[-1]) if self._setting(r) in self._results]
        for above in (*known, *(r for r in new if self._is_affordable(r - rung, result))):
            if statistics.interval(result.resampled)[1] < math.inf:
                break
            other = self._results.get(self._setting(above))
            other = other or (yield from self._run(above, self._pilot))
            resampled = np.minimum(result.resampled, other.resampled)
            result = replace(result, resampled=resampled, cap=max(result.cap, other.cap))
        return result

    def _is_affordable(self, rungs: int, known: Measured) -> bool:
        """Return True if a pilot that many `rungs` above `known` fits in the allowance of work.

        A user who has chosen the number of seeds has lifted that allowance.
        """
        if self._plan.seeds is not None:
            return True
        rates, growth = self._entrant.work, STEP_FACTOR ** (rungs * _GRID_STEPS_PER_RUNG)
        return self._pilot * growth * rates.of_steps(known.traces[0]) < rates.tuning_allowance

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
        return self._grid.with_scaled_budget(self._tuned.setting, rung * _GRID_STEPS_PER_RUNG)

    def _is_lowest(self, rung: int) -> bool:
        least = self._entrant.variants[self._tuned.setting.variant].min_budget
        return (self._setting(rung).budget or 0) <= least
