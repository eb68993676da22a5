"""The measurement of a tuned setting on the reported seeds, which the tuning never saw."""

import math
from dataclasses import replace

import numpy as np

from qrkhs.experiments.comparison import statistics
from qrkhs.experiments.comparison.ladder import Ladder
from qrkhs.experiments.comparison.measured import Measured, result_of, tuning_luck, with_interval
from qrkhs.experiments.comparison.plan import Plan, Setting
from qrkhs.experiments.comparison.runner import Job
from qrkhs.experiments.comparison.runs import StopRule
from qrkhs.experiments.comparison.statistics import SuccessRates
from qrkhs.experiments.comparison.tuning.grid import STEP_FACTOR, SettingGrid, nearest_point
from qrkhs.experiments.comparison.tuning.racing import Trial, race
from qrkhs.experiments.comparison.tuning.trials import Candidate, budget_decides
from qrkhs.experiments.comparison.work import affordable_seeds
from qrkhs.experiments.comparison.workers import Request

_HEADROOM, _LATE = 1.3, 4  # how far the runs go: see `_measure_setting`
_FEW_ITERATIONS = 8
_SHORTFALL = 1.8  # a setting falls short if it takes over this many times the tuning's total
_CLOSED = 2  # an interval must end within this many times the tuning's total

_NEARLY = 0.9  # an iteration may leave a little of its budget unspent
# The grid steps to each safer setting. Each lets the reported seeds bear on the tuning.
_SAFER_STEPS = 2, 4, 8, 16
_TO_GET_A_TOTAL = 3  # allowances of work, which safer settings may take while none has succeeded
_FALLBACK_SEEDS = 40  # for a safer setting that only closes the interval


def measure(plan: Plan, best: Candidate, trials: list[Trial]) -> Job[Measured]:
    """Measure the `best` setting of a tuning on the reported seeds. `trials` are all that it made.

    If a few iterations decide, the budget is chosen again on these seeds: see `ladder.py`. A winner
    that version 0.2.0 stored has no `seeds`, and keeps its budget. Otherwise the total is read off
    the setting's learning curves, and safer settings are tried if it falls short of the tuning's.
    """
    tuned, name = best.trial, best.trial.setting.name
    is_noisy = any(trial.went_wrong for trial in trials)
    work = plan.estimators[name].work.per_run(best.traces, tuned.score)
    seeds = plan.seeds or affordable_seeds(work, is_noisy)
    if best.seeds and budget_decides(plan, tuned):
        move = 2 if is_noisy else 1  # on a noisy task the success rate changes slowly
        if found := (yield from Ladder(plan, tuned, seeds, move).lowest_success()):
            return with_interval(found, tuning_luck(plan, tuned, seeds), name, trials)
    result = yield from _measure_setting(plan, tuned.setting, seeds, tuned.score, tuned.iterations)
    if best.succeeded:
        result = yield from _with_safer_settings(plan, tuned, result)
    return with_interval(result, tuning_luck(plan, tuned, tuned.seeds), name, trials)


def _measure_setting(
    plan: Plan, setting: Setting, seeds: int, expected: float, iterations: int
) -> Job[Measured]:
    """Run that many reported `seeds` far enough to find the queries to target and its spread.

    All seeds first run to the `expected` total, with some headroom unless a few `iterations`
    decide. Those that are not at the goal then go on to about four times that total. If that shows
    90% to get there later, all seeds run that far, to see that the early ones stay.
    """
    numbers = range(plan.first_seed, plan.first_seed + seeds)
    limit = min(plan.cap, expected * (_HEADROOM if iterations > _FEW_ITERATIONS else _NEARLY))
    if expected == math.inf:  # it will probably fail again, so give up as soon as it has
        allowed = seeds - statistics.required_successes(seeds)
        traces = yield from race(setting, numbers, StopRule(limit), limit, allowed)
        return result_of(plan, setting, traces, limit, complete=len(traces) == seeds)
    while True:
        traces = yield [Request(setting, seed, StopRule(limit)) for seed in numbers]
        known, far = min(plan.cap, statistics.known_up_to(traces)), min(plan.cap, _LATE * limit)
        late = [i for i, trace in enumerate(traces) if not trace.stands_at(math.inf)]
        longer = yield [Request(setting, numbers[i], StopRule(far, done_from=known)) for i in late]
        for index, trace in zip(late, longer, strict=True):
            traces[index] = trace
        total = SuccessRates(traces, max(known, far)).queries_to_target()
        if total <= known or total == math.inf:
            return result_of(plan, setting, traces, min(plan.cap, max(known, far)))
        if any(trace.falls_back() for trace in traces):  # so an arrival says little about later
            traces = yield [Request(setting, seed, StopRule(far)) for seed in numbers]
            return result_of(plan, setting, traces, far)
        limit = total


def _with_safer_settings(plan: Plan, tuned: Trial, result: Measured) -> Job[Measured]:
    """Measure ever safer settings while `result` falls short of the `tuned` total; keep the best.

    Otherwise bad luck in the tuning would be reported as a poor estimator. A safer setting also
    stands in for those bootstrap resamples that fall short, which closes the interval.
    """
    setting, expected, seeds = tuned.setting, tuned.score, len(result.traces)
    rates = plan.estimators[setting.name].work
    work = sum(map(rates.of, result.traces))
    for retry, steps in enumerate(_SAFER_STEPS, 1):
        enough, high = _SHORTFALL * expected, statistics.interval(result.resampled)[1]
        fell_short, safer = (result.queries or math.inf) > enough, _safer(plan, setting, steps)
        if not fell_short and (high <= _CLOSED * expected or retry > 2):
            break
        allowance = rates.tuning_allowance * (1 if result.queries else _TO_GET_A_TOTAL)
        if plan.seeds is None and work > allowance:  # a safer one costs even more
            return replace(result, cut_short=fell_short)
        if safer == setting and (high < math.inf or expected >= plan.cap):
            break
        retries = retry if safer != setting else result.retries  # if not, it only runs further
        setting, expected = safer, expected * STEP_FACTOR**steps
        count = seeds if fell_short else min(seeds, _FALLBACK_SEEDS)
        plan = plan.with_later_seeds()
        other = yield from _measure_setting(plan, setting, count, expected, tuned.iterations)
        work += sum(map(rates.of, other.traces))
        if fell_short and (other.queries or math.inf) <= (result.queries or math.inf):
            result = replace(other, retries=retries)
        else:
            lower = np.minimum(result.resampled, other.resampled)
            resampled = np.where(result.resampled > enough, lower, result.resampled)
            result = replace(result, resampled=resampled)
    return result


def _safer(plan: Plan, setting: Setting, steps: int) -> Setting:
    """Return `setting` with a budget that is `steps` larger, or else a smaller learning rate."""
    grid = SettingGrid(setting.name, plan.estimators[setting.name], plan.cap)
    point = nearest_point(setting)
    larger, slower = grid.scaled(point, steps), grid.scaled(point, 0, -steps)
    return grid.setting(slower if grid.setting(larger) == setting else larger)
