"""`Measured`, the result of one entrant: what its traces show, and the interval of its total."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from qrkhs.experiments.comparison import statistics
from qrkhs.experiments.comparison.plan import Plan, Setting
from qrkhs.experiments.comparison.runs import Trace
from qrkhs.experiments.comparison.statistics import SuccessRates
from qrkhs.experiments.comparison.tuning.racing import Trial
from qrkhs.experiments.comparison.tuning.trials import Candidate

# The luck of the tuning, as standard deviations of the logarithm of the total: see `tuning_luck`.
_GRID_LUCK, _ONE_STEP_LUCK, _GRADUAL_LUCK = 0.22, 2.0, 1.2
_EARLIER_SEEDS = 4  # the earlier stages of the tuning count as this many extra seeds


@dataclass(frozen=True, repr=False)
class Measured:
    """The result of one entrant, an estimator or a rival, at its tuned setting.

    Attributes:
        queries: the queries to target, that is, the smallest total at which at least 90% of the
            seeds are at the goal. It is None if there is no such total.
        low, high: its 95% interval, which covers the luck of the seeds and of the tuning. An end
            is None if it is unknown.
        solved: the success rate at that total, or else the highest success rate at any total.
        budget, lr, options: the tuned setting. The budget is None if ε was given instead.
        depth: the largest number of oracle calls in one circuit, up to that total.
        iterations: the most iterations that any seed made up to that total.
        cap: the total of queries up to which the seeds were run, or that of a larger budget which
            stands in for this one where a resample fails.
        classical: True if the estimator needs no quantum computer.
        traces: the learning curve of each seed.
        trials: the result of each setting that the tuning tried.
        resampled: the queries to target in each resample behind the interval; ∞ beyond `cap`.
        retries: the number of earlier tuned settings that failed on the reported seeds. It is 0
            where the budget was found on those seeds anyway.
        first_seed: the traces are those of the seeds that count up from this one.
        rollout_share: the fraction of that total that went on rollouts, such as a critic's, and
            not on the estimator. It is None if it is unknown.
        side: the label of its value of `versus`, if that was given.
        rough: True if the comparison was stopped early, so that this comes from the tuning's seeds.
        cut_short: True if the tuning ran out of its allowance of work.
        steps: the environment steps behind `queries`. A classical query counts the length of its
            episode, and a coherent one the whole horizon. It is None if it is unknown.
        rival: True for a classical learner of its own, and False for an estimator.
    """

    queries: int | None
    low: int | None
    high: int | None
    solved: float
    budget: int | None
    lr: float
    depth: int
    options: dict[str, Any]
    iterations: int
    cap: int
    classical: bool
    traces: list[Trace]
    trials: list[Trial]
    resampled: np.ndarray
    retries: int = 0
    first_seed: int = 0
    rollout_share: float | None = None
    side: str | None = None
    rough: bool = False
    cut_short: bool = False
    steps: int | None = None
    rival: bool = False

    def __repr__(self) -> str:
        shown = ", ".join(f"{key}={value}" for key, value in self.summary().items())
        return f"Measured({shown})"

    def summary(self) -> dict[str, Any]:
        """Return the entry under "estimators" or "rivals" in summary.json."""
        keys = "queries", "low", "high", "solved", "budget", "lr", "depth", "steps"
        return {key: getattr(self, key) for key in keys}


def split_rivals(results: dict[str, Measured]) -> tuple[dict[str, Measured], dict[str, Measured]]:
    """Return the `results` of the estimators, and those of the rivals."""
    rivals = {name: result for name, result in results.items() if result.rival}
    return {name: result for name, result in results.items() if name not in rivals}, rivals


def result_of(
    plan: Plan, setting: Setting, traces: list[Trace], limit: float, complete: bool = True
) -> Measured:
    """Return the result of `traces` up to `limit` queries, without an interval or trials yet.

    Traces that are not `complete`, because their race ended early, give no total.
    """
    rates = SuccessRates(traces, limit)
    total = rates.queries_to_target() if complete else math.inf
    random = np.random.default_rng(list(repr(setting).encode()))
    ends = [(trace, trace.iteration_at(total)) for trace in traces]
    spent = sum(trace.queries[end] for trace, end in ends)
    share = None
    if spent and all(trace.rollout_queries for trace in traces):
        share = sum(trace.rollout_queries[end] for trace, end in ends) / spent
    return Measured(
        queries=_finite_or_none(total),
        low=None,
        high=None,
        solved=rates.at(total),
        budget=setting.budget,
        lr=setting.lr,
        depth=max(trace.depths[end] for trace, end in ends),
        options=plan.options(setting),
        iterations=max(end for _, end in ends),
        cap=int(min(limit, max(trace.queries[-1] for trace in traces))),
        classical=plan.estimators[setting.name].classical,
        traces=traces,
        trials=[],
        resampled=rates.bootstrap(random) if complete else np.full(statistics.RESAMPLES, np.inf),
        first_seed=plan.first_seed,
        rollout_share=share,
        side=plan.estimators[setting.name].side,
        steps=_steps_behind(total, traces),
        rival=plan.estimators[setting.name].rival,
    )


def _steps_behind(total: float, traces: list[Trace]) -> int | None:
    """Return `total` times the mean steps of a query up to there, if any trace has counted them."""
    ends = [(t, t.iteration_at(total)) for t in traces]
    counted = [(t.episode_steps[i], t.queries[i]) for t, i in ends if i < len(t.episode_steps)]
    if total == math.inf or not counted:
        return None
    steps, queries = np.sum(counted, 0)
    return round(total * steps / max(1, queries))


def rough_result(plan: Plan, name: str, best: Candidate | None, trials: list[Trial]) -> Measured:
    """Return what the tuning of `name` has shown so far, from the runs of its `best` candidate.

    The interval has no upper end. The candidate was chosen for doing well on these very seeds, and
    on a few seeds that can be pure luck.
    """
    if best is None or not best.traces:
        variant = plan.estimators[name].variants[0]
        untrained = Trace(plan.goal.starting_from(plan.first), [0], [plan.first], [0])
        result = result_of(
            plan, plan.setting(name, variant.options, None, variant.lr), [untrained], 0
        )
    else:
        limit = min(plan.cap, max(trace.queries[-1] for trace in best.traces))
        result = result_of(plan, best.trial.setting, best.traces, limit, complete=best.succeeded)
        luck = tuning_luck(plan, best.trial, best.trial.seeds)
        result = with_interval(result, luck, name, trials)
    return replace(result, high=None, rough=True, first_seed=plan.first_tuning_seed)


def tuning_luck(plan: Plan, best: Trial, seeds: int) -> float:
    """Return the standard deviation of log(total) that comes from the luck of the tuning.

    On n `seeds` a success rate near 90% is known only to ±0.3/√n, so the budget that they pick
    is somewhat too large or too small. If one step decides the run, the success rate is
    Φ(c √budget), and that error is ±2/√n in the logarithm. If seeds arrive gradually, as after an
    exponential wait, it is about ±1.2/√n. The grid and the local search add a constant.
    `benchmarks/tuning.py` checks the resulting intervals against repeated comparisons.
    """
    if not plan.estimators[best.setting.name].is_tuned:
        return 0.0
    slope = _ONE_STEP_LUCK if best.iterations <= 2 else _GRADUAL_LUCK
    return math.hypot(_GRID_LUCK, slope / math.sqrt(seeds + _EARLIER_SEEDS))


def with_interval(result: Measured, luck: float, name: str, trials: list[Trial]) -> Measured:
    """Multiply each resample by the tuning's log-normal `luck`, and take the central 95%.

    A bootstrap cannot show failures that none of the seeds had. If all n succeed at once, the true
    rate is still below 90% with probability 0.9^(n + 1). That fraction of the resamples is doubled.
    """
    random = np.random.default_rng(list(name.encode()))
    resampled = result.resampled * random.lognormal(0, luck, statistics.RESAMPLES)
    unseen = statistics.TARGET_RATE ** (len(result.traces) + 1)
    resampled[random.random(len(resampled)) < unseen] *= 2
    result = replace(result, resampled=resampled, trials=list(trials))
    if result.queries is None:
        return result
    low, high = statistics.interval(resampled)
    low, high = min(max(1, low), result.queries), max(high, result.queries)
    return replace(result, low=_finite_or_none(low), high=_finite_or_none(high))


def _finite_or_none(total: float) -> int | None:
    return None if total == math.inf else round(total)
