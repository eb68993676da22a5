"""The measurement of a tuned setting on the reported seeds, which the tuning never saw."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from qrkhs.experiments.comparison import statistics
from qrkhs.experiments.comparison.plan import Plan, Setting
from qrkhs.experiments.comparison.runner import Runner
from qrkhs.experiments.comparison.runs import StopRule, Trace
from qrkhs.experiments.comparison.tuning.racing import Trial
from qrkhs.experiments.comparison.tuning.search import Search

_FIRST_LIMIT, _GROWTH, _LAST_LIMIT = 1.6, 3, 10  # how far the runs go: see `_measure_setting`
_BATCH_SIZE = 10  # a setting that failed in the tuning runs in batches, so that it can stop early
_RETRIES = 2  # few, because each retry lets the reported seeds influence the tuning


@dataclass(frozen=True, repr=False)
class Measured:
    """The result of one estimator at its tuned setting.

    Attributes:
        queries: the queries to target, that is, the smallest total at which at least 90% of the
            seeds are at the goal. It is None if there is no such total.
        low, high: its 95% bootstrap interval over the seeds. An end beyond `cap` is None.
        solved: the success rate at that total, or else the highest success rate at any total.
        budget, lr, options: the tuned setting. The budget is None if ε was given instead.
        depth: the largest number of oracle calls in one circuit, up to that total.
        iterations: the most iterations that any seed made up to that total.
        cap: the total of queries up to which the seeds were run.
        classical: True if the estimator needs no quantum computer.
        traces: the learning curve of each seed.
        trials: the result of each setting that the tuning tried.
        resampled: the queries to target in each bootstrap resample; ∞ if it is beyond `cap`.
        retries: the number of earlier tuned settings that failed on the reported seeds.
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

    def __repr__(self) -> str:
        shown = ", ".join(f"{key}={value}" for key, value in self.summary().items())
        return f"Measured({shown})"

    def summary(self) -> dict[str, Any]:
        """Return this estimator's entry under "estimators" in summary.json."""
        keys = "queries", "low", "high", "solved", "budget", "lr", "depth"
        return {key: getattr(self, key) for key in keys}


def measure(runner: Runner, search: Search, best: Trial, seeds: int) -> Measured:
    """Measure the `best` setting of `search` on `seeds` reported seeds.

    If it reached the goal in the tuning but does not now, ask the search for a more reliable one.
    Otherwise bad luck in the tuning would be reported as an estimator that cannot solve the task.
    """
    result = _measure_setting(runner, best, search.trials, seeds)
    for attempt in range(1, _RETRIES + 1):
        if result.queries is not None or best.score == math.inf:
            break
        best = search.replacement_for(best)
        if best.score < math.inf:
            result = replace(_measure_setting(runner, best, search.trials, seeds), retries=attempt)
    return result


def tuned_setting(plan: Plan, name: str, result: Measured) -> Setting:
    """Return the setting of `result`. If `plan` lacks its variant, the first variant stands in."""
    variant = plan.estimators[name].variant_with(result.options) or 0
    return Setting(name, variant, result.budget, result.lr)


def _measure_setting(runner: Runner, best: Trial, trials: list[Trial], seeds: int) -> Measured:
    """Run the seeds far enough to find the queries to target and its interval.

    They first run to a total of 1.6 times the tuning's score. That triples until the interval has
    an upper end, or until the runs reach the cap or ten times the queries to target.
    """
    plan, setting = runner.plan, best.setting
    limit = min(plan.cap, _FIRST_LIMIT * best.score)
    while True:
        traces = _run_seeds(runner, best, seeds, limit)
        known = min(plan.cap, statistics.known_up_to(traces))
        rates = statistics.SuccessRates(traces, known)
        total = rates.queries_to_target() if len(traces) == seeds else math.inf
        resampled = rates.bootstrap(np.random.default_rng(list(setting.name.encode())))
        low, high = statistics.interval(resampled) if total < math.inf else (math.inf, math.inf)
        if high < math.inf or known >= min(plan.cap, _LAST_LIMIT * total) or len(traces) < seeds:
            break
        limit = min(plan.cap, _GROWTH * known)
    return Measured(
        queries=_finite_or_none(total),
        low=_finite_or_none(low),
        high=_finite_or_none(high),
        solved=rates.at(total),
        budget=setting.budget,
        lr=setting.lr,
        depth=max(trace.depths[trace.iteration_at(total)] for trace in traces),
        options=plan.options(setting),
        iterations=max(trace.iteration_at(total) for trace in traces),
        cap=int(min(known, max(trace.queries[-1] for trace in traces))),
        classical=plan.estimators[setting.name].classical,
        traces=traces,
        trials=trials,
        resampled=resampled,
    )


def _finite_or_none(total: float) -> int | None:
    return None if total == math.inf else int(total)


def _run_seeds(runner: Runner, best: Trial, seeds: int, limit: float) -> list[Trace]:
    """Run the reported seeds up to `limit` queries. Skip the rest once over 10% have failed."""
    first, traces = runner.plan.seed, []
    size = _BATCH_SIZE if best.score == math.inf else seeds
    for start in range(first, first + seeds, size):
        batch = range(start, min(start + size, first + seeds))
        traces += runner.map(lambda seed: runner.run(best.setting, seed, StopRule(limit)), batch)
        misses = sum(trace.progress() < 1 for trace in traces)
        if misses > seeds - statistics.required_successes(seeds):
            break
    return traces
