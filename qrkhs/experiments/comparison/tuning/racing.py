"""Racing: running one setting seed after seed, and dropping it as soon as it cannot win."""

import math
import statistics
from dataclasses import dataclass, replace

from qrkhs.experiments.comparison.plan import Setting
from qrkhs.experiments.comparison.runner import Runner
from qrkhs.experiments.comparison.runs import StopRule, Trace
from qrkhs.experiments.comparison.statistics import TARGET_RATE, SuccessRates, required_successes
from qrkhs.experiments.comparison.tuning.score import LATE_FACTOR, iteration_limit_penalty, score

_FIRST_TUNING_SEED = 10**9  # far from the reported seeds, so that the two sets do not overlap
_SPOT_CHECKS = 3  # how many runs that were stopped at the goal are continued, to see if they stay


@dataclass(frozen=True)
class Trial:
    """The result of one setting on the first few tuning seeds.

    Attributes:
        setting: the budget, learning rate and options that were tried.
        seeds: the number of seeds that ran; fewer than planned if the setting was dropped early.
        score: the queries to target, with penalties for late seeds and for nearly running out of
            iterations. It is ∞ if the setting was dropped or did not reach the goal.
        figure: the queries to target, or ∞.
        iterations: the most iterations that any seed made within that many queries.
        progress: the fraction of the way to the goal that a seed covered, on average.
        failure: the error that ended one of the runs, if there was any.
        played_out: True if a run exceeded the limit on sampled environment steps.
    """

    setting: Setting
    seeds: int
    score: float
    figure: float
    iterations: int
    progress: float
    failure: str | None
    played_out: bool


def race(runner: Runner, setting: Setting, seeds: int, stop: StopRule, slack: int) -> Trial:
    """Run `setting` on up to `seeds` tuning seeds, one after another, and score it.

    A seed misses if it is not at the goal when `stop` ends its run. The setting is dropped once
    the misses exceed a tenth of the seeds so far plus `slack`, or a tenth of all the seeds.
    """
    first = _FIRST_TUNING_SEED + runner.plan.seed
    traces: dict[int, Trace] = {}
    misses, penalised, to_target = 0, math.inf, math.inf
    for seed in range(first, first + seeds):
        traces[seed] = runner.run(setting, seed, stop)
        misses += not traces[seed].stands_at(stop.limit)
        tolerated = slack + (1 - TARGET_RATE) * len(traces) + 1e-9
        if misses > min(tolerated, seeds - required_successes(seeds)):
            break
    else:
        traces = _extend_slow_runs(runner, setting, traces, stop)
        traces = _check_runs_stay_at_goal(runner, setting, traces)
        penalised, to_target = score(list(traces.values())), _queries_to_target(traces)
    runs = traces.values()
    iterations = max(trace.iteration_at(to_target) for trace in runs)
    penalised *= iteration_limit_penalty(iterations, runner.plan.iterations)
    progress = statistics.mean(trace.progress() for trace in runs)
    failure = next((trace.failure for trace in runs if trace.failure), None)
    too_long = any(trace.played_out for trace in runs)
    return Trial(setting, len(runs), penalised, to_target, iterations, progress, failure, too_long)


def _extend_slow_runs(
    runner: Runner, setting: Setting, traces: dict[int, Trace], stop: StopRule
) -> dict[int, Trace]:
    """Continue the runs that ended short of the goal, until they settle there or count as late."""
    limit = min(runner.plan.cap, max(stop.limit, LATE_FACTOR * _queries_to_target(traces)))
    longer = replace(stop, limit=limit, settled_from=0)
    return {
        seed: trace if trace.stands_at(math.inf) else runner.run(setting, seed, longer)
        for seed, trace in traces.items()
    }


def _check_runs_stay_at_goal(
    runner: Runner, setting: Setting, traces: dict[int, Trace]
) -> dict[int, Trace]:
    """Return `traces`, or longer ones if runs that were stopped at the goal do not stay there.

    To save time, a run is stopped after a few iterations at the goal, and assumed to stay. But a
    policy that wanders at random also rests at the goal now and then. So the shortest runs are
    continued up to the queries to target. If one of them has fallen below the goal by then, every
    seed is run to twice that total.
    """
    total = _queries_to_target(traces)
    if total == math.inf:
        return traces
    stopped = [seed for seed, t in traces.items() if not t.finished and t.queries[-1] < total]
    shortest = sorted(stopped, key=lambda seed: traces[seed].queries[-1])[:_SPOT_CHECKS]
    if all(runner.run(setting, seed, StopRule(total)).stands_at(total) for seed in shortest):
        return traces
    stop = StopRule(min(runner.plan.cap, 2 * total))
    return {seed: runner.run(setting, seed, stop) for seed in traces}


def _queries_to_target(traces: dict[int, Trace]) -> float:
    return SuccessRates(list(traces.values())).queries_to_target()
