"""Measuring a tuned setting on the reported seeds, which the tuning never saw."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from qrkhs.experiments.comparison.runner import Runner
from qrkhs.experiments.comparison.runs import Stop, Trace
from qrkhs.experiments.comparison.statistics import Standings, interval, known_total, needed
from qrkhs.experiments.comparison.tuning.search import Search, Trial

# The seeds run to 1.6 times the tuning's score. If the figure or its interval is still open, they
# run three times as far, and so on, but for the interval's sake only up to ten times the figure.
_FIRST_REACH, _GROWTH, _FURTHEST = 1.6, 3, 10
_SEEDS_AT_ONCE = 10
_RETRIES = 2


@dataclass(frozen=True, repr=False)
class Measured:
    """An estimator's result.

    Attributes:
        queries: the least total at which 90% of the seeds stand at the goal; None if there is none.
        low, high: its 95% bootstrap interval over the seeds; None where it lies beyond `cap`.
        solved: the share of the seeds at the goal at that total; without one, the most at any.
        budget, lr, options: the tuned setting. The budget is None if ε was given.
        depth: the most oracle calls in one circuit, up to that total.
        iterations: the most that any seed had made by then.
        cap: the total up to which the seeds were followed.
        classical: whether the estimator needs no quantum computer.
        traces: each seed's totals and values.
        trials: each setting that the tuning tried.
        resampled: the figure in each bootstrap resample; ∞ where it lies beyond `cap`.
        retries: how many tuned settings fell short on the reported seeds before this one.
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
        """Its entry under "estimators" in summary.json."""
        keys = "queries", "low", "high", "solved", "budget", "lr", "depth"
        return {key: getattr(self, key) for key in keys}


def measure(runner: Runner, search: Search, best: Trial, seeds: int) -> Measured:
    """Run the `best` setting of a `search` on that many `seeds`.

    If it got there in the tuning and does not now, the search is asked for a safer one. Otherwise
    the tuning's bad luck would be reported as an estimator that cannot solve the task.
    """
    found = _measured(runner, best, search.trials, seeds)
    for attempt in range(1, _RETRIES + 1):
        if found.queries is not None or best.score == math.inf:
            break
        best = search.instead_of(best)
        if best.score < math.inf:
            found = replace(_measured(runner, best, search.trials, seeds), retries=attempt)
    return found


def _measured(runner: Runner, best: Trial, trials: list[Trial], seeds: int) -> Measured:
    plan, setting = runner.plan, best.setting
    limit = min(plan.cap, _FIRST_REACH * best.score)
    while True:
        traces = _traces(runner, best, seeds, limit)
        most = min(plan.cap, known_total(traces))
        standings = Standings(traces, most)
        total = standings.least_total() if len(traces) == seeds else math.inf
        resampled = standings.resampled(np.random.default_rng(list(setting.name.encode())))
        low, high = interval(resampled) if total < math.inf else (math.inf, math.inf)
        if high < math.inf or most >= min(plan.cap, _FURTHEST * total) or len(traces) < seeds:
            break
        limit = min(plan.cap, _GROWTH * most)
    entrant, places = plan.entrants[setting.name], [t.iteration_at(total) for t in traces]
    return Measured(
        queries=_count(total),
        low=_count(low),
        high=_count(high),
        solved=standings.share(total),
        budget=setting.budget,
        lr=setting.lr,
        depth=max(trace.depths[place] for trace, place in zip(traces, places, strict=True)),
        options=entrant.variants[setting.variant].options,
        iterations=max(places),
        cap=int(min(most, max(trace.queries[-1] for trace in traces))),
        classical=entrant.classical,
        traces=traces,
        trials=trials,
        resampled=resampled,
    )


def _count(total: float) -> int | None:
    return None if total == math.inf else int(total)


def _traces(runner: Runner, best: Trial, seeds: int, limit: float) -> list[Trace]:
    """All seeds' traces; or the first few, once so many have ended short that 90% cannot be had."""
    first, traces = runner.plan.seed, []
    step = _SEEDS_AT_ONCE if best.score == math.inf else seeds
    for start in range(first, first + seeds, step):
        batch = range(start, min(start + step, first + seeds))
        traces += runner.each(lambda seed: runner.run(best.setting, seed, Stop(limit)), batch)
        if sum(trace.progress() < 1 for trace in traces) > seeds - needed(seeds):
            break
    return traces
