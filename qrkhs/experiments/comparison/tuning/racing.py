"""Racing: running one setting seed after seed, and dropping it as soon as it cannot win."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from scipy import special

from qrkhs.experiments.comparison.plan import Setting
from qrkhs.experiments.comparison.runner import Job
from qrkhs.experiments.comparison.runs import StopRule, Trace
from qrkhs.experiments.comparison.statistics import SuccessRates
from qrkhs.experiments.comparison.tuning.score import score
from qrkhs.experiments.comparison.workers import Request

_SIGNIFICANCE = 0.02  # a setting is dropped once its misses are this unlikely for a good one


@dataclass(frozen=True)
class Trial:
    """The result of one setting on the first few tuning seeds.

    Attributes:
        setting: the budget, learning rate and options that were tried.
        seeds: the number of seeds that ran; fewer than planned if the setting was dropped early.
        score: the queries to target with a margin, as `score.py` defines it.
            It is ∞ if the setting was dropped, did not reach the goal, or only wandered through it.
        figure: the queries to target, or ∞.
        iterations: the most iterations that any seed made within the score.
        progress: the fraction of the way to the goal that a seed covered, on average.
        failure: the error that ended one of the runs, if there was any.
        played_out: True if a run exceeded the limit on sampled environment steps.
        went_wrong: True if a run's value fell well below its start.
    """

    setting: Setting
    seeds: int
    score: float
    figure: float
    iterations: int
    progress: float
    failure: str | None
    played_out: bool
    went_wrong: bool = False


def race(
    setting: Setting, seeds: Sequence[int], stop: StopRule, limit: float, allowed: int
) -> Job[list[Trace]]:
    """Run `setting` on `seeds`, a few at a time, and return the traces.

    A seed misses if it is not at the goal after `limit` queries. The race ends early once the
    misses are more than `allowed`, or too many for a setting that misses at the allowed rate.
    """
    traces: list[Trace] = []
    misses = 0
    while len(traces) < len(seeds):
        done, could_end = len(traces), allowed + 1 - misses  # after this many more misses
        batch = seeds[done : done + max(1, min(done, 2), min(done // 4, 2 * could_end))]
        traces += yield [Request(setting, seed, stop) for seed in batch]
        misses = sum(not trace.stands_at(limit) for trace in traces)
        if misses > allowed:
            break
        # bdtrc(k, n, p) is the probability of more than k misses among n.
        if misses and special.bdtrc(misses - 1, len(traces), allowed / len(seeds)) < _SIGNIFICANCE:
            break
    return traces


def _wanders(traces: list[Trace], total: float) -> bool:
    """Return True if most runs have reached the goal and lost it again within `total` queries.

    Such policies are at the goal by chance. On a few seeds and at many totals, that chance is
    enough to show a success rate of 90% somewhere.
    """
    falls = sum(trace.up_to(trace.iteration_at(total)).falls_back() for trace in traces)
    return falls > len(traces) / 2


def trial_of(setting: Setting, traces: list[Trace], seeds: int, limit: float) -> Trial:
    """Score the `traces` of a race on that many `seeds`. Totals beyond `limit` do not count."""
    scored = figure = math.inf
    if len(traces) == seeds:
        rates = SuccessRates(traces, limit)
        if not _wanders(traces, rates.queries_to_target()):
            scored, figure = score(rates), rates.queries_to_target()
    return Trial(
        setting=setting,
        seeds=len(traces),
        score=scored,
        figure=figure,
        iterations=max(trace.iteration_at(scored) for trace in traces),
        progress=sum(trace.progress() for trace in traces) / len(traces),
        failure=next((trace.failure for trace in traces if trace.failure), None),
        played_out=any(trace.played_out for trace in traces),
        went_wrong=any(trace.goes_wrong() for trace in traces),
    )
