"""The three kinds of trial that the search makes, and the account of their work."""

import math
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from qrkhs.experiments.comparison.plan import Plan, Setting
from qrkhs.experiments.comparison.runner import Job
from qrkhs.experiments.comparison.runs import StopRule, Trace
from qrkhs.experiments.comparison.statistics import required_successes
from qrkhs.experiments.comparison.tuning import score
from qrkhs.experiments.comparison.tuning.grid import Point, SettingGrid, grid_index
from qrkhs.experiments.comparison.tuning.racing import Trial, race, trial_of
from qrkhs.experiments.comparison.work import affordable_seeds

_REQUIRED_RATIO = 0.9  # a challenger must cut the cost to this fraction; a smaller gain is luck
_TIE = 1.02  # but a preferred variant only has to tie, and so does one that saves many rollouts
# With classical samples, a variant of higher variance wins mostly by luck, so it must halve the
# cost. That is so from this total on, beside which a baseline's few rollouts do not matter.
_AGAINST_PREFERRED, _LARGE_TOTAL = 0.5, 1000
MANY_ROLLOUTS = 10_000  # these take most of an iteration's time, even beside a far larger budget
_NO_ROOM = 0.9  # a challenger's run ends when less than this much of an iteration would count
_LATE = 4  # a seed is given up at this many times the total that was expected
_TRUSTED = 1.5  # a run that was stopped at the goal is taken to stay for this many times as long
_MOST_SEEDS = 40  # of one trial, unless the user asks for more
_FEW_ITERATIONS = 3  # with more, one iteration is a fine enough unit of the total


class Candidate(NamedTuple):
    """A point of the grid, with its latest trial, and the `seeds` and `traces` of that."""

    point: Point
    trial: Trial
    seeds: range
    traces: list[Trace]

    @property
    def succeeded(self) -> bool:
        """True if at least 90% of its seeds reached the goal."""
        return self.trial.score < math.inf


def budget_decides(plan: Plan, trial: Trial) -> bool:
    """Return True if the total of `trial` is a small multiple of a budget that is not fixed."""
    config = plan.estimators[trial.setting.name].config
    is_free = config.queries is None and config.epsilon is None
    return is_free and trial.score < math.inf and trial.iterations <= _FEW_ITERATIONS


class Trials:
    """Makes the trials of the estimator `name` in `plan`.

    Attributes:
        grid: the settings open to it.
        history: every trial so far, in order.
        work: the work of their runs, and `allowance` the most that they should take.
        cut_short: True if that allowance ended a part of the search.
    """

    def __init__(self, plan: Plan, name: str) -> None:
        self._plan, self.rates = plan, plan.estimators[name].work
        self.grid = SettingGrid(name, plan.estimators[name], plan.cap)
        self.history: list[Trial] = []
        self.work = 0.0
        self.allowance = self.rates.tuning_allowance if plan.tuning_seeds is None else math.inf
        self.cut_short = False
        self._misses = Counter[int]()  # how many challengers have missed the goal on each seed
        self._lengths: dict[tuple[Setting, int], int] = {}

    def probe(self, point: Point, when_stalled: bool) -> Job[Candidate]:
        """Run one seed until it first reaches the goal, or stalls, or runs out of iterations."""
        return self._race(point, range(1), StopRule(self._plan.cap, 0, when_stalled), allowed=0)

    def establish(
        self, point: Point, seeds: range, expected: float, falls_back: bool = False
    ) -> Job[Candidate]:
        """Score `point` on the tuning `seeds`, if it is `expected` to need about that total.

        Beyond the expected total, a run is stopped as soon as it is at the goal. But a policy that
        wanders at random is at the goal now and then too. So if the score is much higher than
        expected, or higher at all while some run has left the goal, all are repeated that far.
        With `falls_back`, which says that an earlier run lost the goal, none is stopped there.
        """
        allowed = len(seeds) - required_successes(len(seeds))
        stop = StopRule(min(self._plan.cap, _LATE * expected), done_from=expected)
        if falls_back:
            stop = StopRule(min(self._plan.cap, _LATE / 2 * expected))
            return (yield from self._race(point, seeds, stop, allowed))
        found = yield from self._race(point, seeds, stop, allowed)
        trusted = 1 if any(trace.falls_back() for trace in found.traces) else _TRUSTED
        if found.succeeded and found.trial.figure > trusted * expected:
            stop = StopRule(min(stop.limit, found.trial.score))
            found = yield from self._race(point, seeds, stop, allowed)
        return found

    def challenge(self, point: Point, best: Candidate, within: float = math.inf) -> Job[Candidate]:
        """Race `point` against `best` on the same seeds, and return the better of the two.

        Its runs go only as far as a total at which it would still win, and at most to `within`.
        """
        target, seeds = self._ratio_to_win(point, best) * self.cost(best), best.seeds
        per_iteration = self.queries_per_iteration(point, best)
        limit = min(self._plan.cap, within, score.total_at_cost(target, per_iteration, len(seeds)))
        if per_iteration > limit or self.grid.setting(point) == best.trial.setting:
            return best
        misses = sum(not trace.stands_at(best.trial.score) for trace in best.traces)
        allowed = max(score.allowed_misses(len(seeds)), misses)
        stop = StopRule(limit - _NO_ROOM * per_iteration)
        order = self._hardest_first(seeds) if allowed <= 1 else seeds
        found = yield from self._race(point, seeds, stop, allowed, limit, order)
        for seed, trace in zip(sorted(order[: len(found.traces)]), found.traces, strict=True):
            self._misses[seed] += not trace.stands_at(limit)
        return found if self.cost(found) <= target else best

    def cost(self, candidate: Candidate) -> float:
        """Return the number by which candidates are ranked."""
        trial, seeds = candidate.trial, len(candidate.seeds)
        return score.cost(trial.score, trial.iterations, self._plan.iterations, seeds)

    def queries_per_iteration(self, point: Point, known: Candidate) -> float:
        """Predict the queries of an iteration at `point` from those of a `known` candidate.

        An estimator may leave part of its budget unspent, and a critic's rollouts come on top.
        """
        new, old, trace = self.grid.setting(point), known.trial.setting, known.traces[0]
        rollouts = old.rollouts or sum(trace.rollout_queries[1:2])
        estimate = max(0, trace.queries[1] - rollouts) * (new.budget or 1) / (old.budget or 1)
        return max(1, estimate + (new.rollouts or rollouts))

    def work_per_run(self, candidate: Candidate) -> float:
        """Return the mean work of a run like those of `candidate`."""
        return self.rates.per_run(candidate.traces, candidate.trial.score)

    def seed_count(self, like: Candidate, wanted: int | None) -> int:
        """Return how many of the `wanted` seeds a trial `like` that may have; None asks for all."""
        most = self._plan.tuning_seeds or min(
            _MOST_SEEDS, affordable_seeds(self.work_per_run(like))
        )
        return min(wanted or most, most)

    def has_work(self, share: float, more: float = 0) -> bool:
        """Return True if the work so far and `more` fit in this `share` of the allowance.

        If they do not, the search counts as `cut_short`.
        """
        fits = self.work + more < share * self.allowance
        self.cut_short |= not fits
        return fits

    def _ratio_to_win(self, challenger: Point, best: Candidate) -> float:
        """Return the fraction of the cost of `best` to which a `challenger` must bring it."""
        estimator = self.grid.estimator
        new, old = (estimator.variants[p.variant].preferred for p in (challenger, best.point))
        if old and not new and estimator.classical and best.trial.score >= _LARGE_TOTAL:
            return _AGAINST_PREFERRED
        is_quicker = best.point.rollouts > max(challenger.rollouts, grid_index(MANY_ROLLOUTS) - 1)
        return _TIE if is_quicker or (new and not old) else _REQUIRED_RATIO

    def _hardest_first(self, seeds: range) -> list[int]:
        """Order `seeds` by how many challengers missed on them, so that a loser fails sooner.

        This suits only a race that allows at most one miss. A longer one also ends when its first
        seeds miss too often, so it needs them in a fair order.
        """
        return sorted(seeds, key=self._misses.__getitem__, reverse=True)

    def _race(
        self,
        point: Point,
        seeds: range,
        stop: StopRule,
        allowed: int,
        limit: float | None = None,
        order: Sequence[int] | None = None,
    ) -> Job[Candidate]:
        """Race `point`, and score it up to `limit` queries, by default as far as `stop` runs.

        The `seeds` run in this `order`, if one is given. Their traces are sorted by seed.
        """
        limit, order = stop.limit if limit is None else limit, order or seeds
        setting, first = self.grid.setting(point), self._plan.first_tuning_seed
        traces = yield from race(setting, [first + i for i in order], stop, limit, allowed)
        by_seed = dict(zip(order, traces, strict=False))
        for seed, trace in by_seed.items():
            if len(trace.queries) > self._lengths.get((setting, seed), 0):  # or it was in the cache
                self._lengths[setting, seed] = len(trace.queries)
                self.work += self.rates.of(trace)
        traces = [by_seed[seed] for seed in sorted(by_seed)]
        self.history.append(trial_of(setting, traces, len(seeds), limit))
        return Candidate(point, self.history[-1], seeds, traces)
