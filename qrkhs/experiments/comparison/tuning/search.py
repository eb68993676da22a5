"""The local search for an estimator's best budget, learning rate and options.

Every estimator gets the same search, on tuning seeds that are never reported:

1. Raise the budget tenfold until some setting reaches the goal.
2. Move to a better neighbour for as long as there is one, in strides of 4, 2 and 1 grid steps.
3. Confirm the winner on more seeds, and replace it if it proves unreliable.

Only the cap bounds the budget, and the learning rate may move a millionfold either way. So the
result does not depend on a preset range.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import NamedTuple

from qrkhs.experiments.comparison.plan import Setting
from qrkhs.experiments.comparison.runner import Runner
from qrkhs.experiments.comparison.runs import StopRule
from qrkhs.experiments.comparison.tuning.grid import DECADE, Grid, Point, grid_index, nearest_point
from qrkhs.experiments.comparison.tuning.racing import Trial, race
from qrkhs.experiments.comparison.tuning.score import LATE_FACTOR, UNRELIABLE_FACTOR, length_penalty

STAGES = 4  # for the progress bar: the first climb and the three descents
_SCREENING_SEEDS = 10  # enough to rank neighbours roughly, at a fraction of the cost of all seeds
_FINALISTS = 3  # the best of the screened neighbours, which then run on all seeds
_FIRST_BUDGET, _FIRST_VARIANTS = 100, 3  # the first climb starts with these, to be cheap
_REQUIRED_RATIO = 0.87  # a move must cut the cost to this fraction; a smaller gain is mostly luck
_REQUIRED_PROGRESS = 0.02  # short of the goal, a move must gain this fraction of the way to it


class _Candidate(NamedTuple):
    point: Point
    trial: Trial


class Search:
    """The tuning of one estimator.

    Args:
        runner: makes the runs.
        name: the estimator's name in the runner's plan.
        seeds: the number of tuning seeds.
        start: a setting to begin from, if one is known to be good on a similar problem.

    Attributes:
        trials: every trial so far, in order.
    """

    def __init__(self, runner: Runner, name: str, seeds: int, start: Setting | None = None) -> None:
        self._runner, self._seeds, self._start, self._cap = runner, seeds, start, runner.plan.cap
        self._grid = Grid(name, runner.plan.estimators[name], self._cap)
        self._screening_seeds = min(_SCREENING_SEEDS, seeds)
        self.trials: list[Trial] = []
        self._rejected: set[Setting] = set()
        self._tried: dict[Setting, _Candidate] = {}  # each setting's trial on the most seeds

    def run(self, on_stage: Callable[[], None]) -> Trial:
        """Return the best setting's trial, or that of the setting that came nearest to the goal.

        `on_stage` is called after each of the `STAGES` stages.
        """
        best = self._first_success(self._screening_seeds)
        on_stage()
        for stride in (4, 2, 1):
            if stride == 1 and _succeeded(best.trial):
                best = self._confirm(best, self._seeds)
            if _succeeded(best.trial):
                best = self._descend(best, stride)
            on_stage()
        if _succeeded(best.trial):  # it may have won by luck, so it must hold on new seeds too
            best = self._confirm(best, 2 * self._seeds)
        return best.trial

    def try_other_winners(self, best: Trial, others: Iterable[Trial]) -> Trial:
        """Try the winning settings of `others`, and return the best trial of those and `best`.

        Without this, estimators that behave alike would differ by the luck of their searches.
        """
        for other in others:
            options = self._runner.plan.options(other.setting)
            variant = self._grid.estimator.variant_with(options)
            if not _succeeded(other) or variant is None:
                continue
            point = nearest_point(variant, other.setting.budget, other.setting.lr)
            limit = min(self._cap, best.score, LATE_FACTOR * other.score)
            if _could_beat(self._grid.setting(point), best.setting, limit):
                stop = StopRule(limit, settled_from=min(best.figure, other.figure))
                tried = self._rank([point], 2 * self._seeds, stop, slack=1)[0]
                best = min(best, tried.trial, key=_cost)
        return best

    def replacement_for(self, trial: Trial) -> Trial:
        """Reject the setting of `trial`, and look for a more reliable one on twice as many seeds.

        If there is none, the returned trial's score is ∞.
        """
        self._rejected.add(trial.setting)
        failed = _Candidate(self._tried[trial.setting].point, replace(trial, score=math.inf))
        return self._make_reliable(failed, trial, 2 * trial.seeds).trial

    def _first_success(self, seeds: int) -> _Candidate:
        """Find any setting that reaches the goal, or else the one that comes nearest.

        Three things are tried in turn:

        1. Climb through the budgets from the given start, if there is one.
        2. Climb from a small budget, at the default learning rate and at ten times that.
        3. Run the setting that came nearest, and its neighbours, without stopping those that
           stall. Move to the one with the most progress, and repeat while the progress grows.
        """
        if self._start is not None:
            start = nearest_point(self._start.variant, self._start.budget, self._start.lr)
            best = self._climb(self._grid.moved(start, [(0, 0)]), DECADE // 2, seeds)
            if _succeeded(best.trial):
                return best
        defaults = [
            nearest_point(index, max(_FIRST_BUDGET, variant.min_budget), variant.lr)
            for index, variant in enumerate(self._grid.estimator.variants[:_FIRST_VARIANTS])
        ]
        faster = [point._replace(lr=point.lr + DECADE) for point in defaults]
        best = self._climb(faster + defaults, DECADE, seeds)
        moves = [(0, 0), (0, -DECADE), (0, DECADE), (DECADE, 0), (DECADE, -DECADE)]
        while not _succeeded(best.trial):
            points = self._grid.moved(best.point, moves)
            new = self._rank(points, seeds, StopRule(self._cap, settled_from=0))[0]
            required = best.trial.progress + _REQUIRED_PROGRESS
            if not _succeeded(new.trial) and new.trial.progress < required:
                break
            best = new
        return best

    def _climb(self, points: list[Point], stride: int, seeds: int, slack: int = 0) -> _Candidate:
        """Raise the budgets of `points` by `stride` steps at a time, until one reaches the goal.

        Runs that stall are stopped. A point drops out when its budget cannot grow or its runs
        sample too many steps. If all drop out, return the one that came nearest to the goal.
        """
        stop = StopRule(self._cap, settled_from=0, when_stalled=True)
        nearest = best = self._rank(points, seeds, stop, slack)[0]
        while not _succeeded(best.trial):
            too_long = {trial.setting for trial in self.trials if trial.played_out}
            points = [
                higher
                for point in points
                for higher in self._grid.moved(point, [(stride, 0)])
                if self._grid.setting(point) not in {self._grid.setting(higher), *too_long}
            ]
            if not points:
                return nearest
            best = self._rank(points, seeds, stop, slack)[0]
            if best.trial.progress > nearest.trial.progress + _REQUIRED_PROGRESS:
                nearest = best
        return best

    def _descend(self, best: _Candidate, stride: int) -> _Candidate:
        """Move to a better neighbour, `stride` grid steps away, for as long as there is one.

        Neighbours are screened on a few seeds. At the finest stride, the best of them then run on
        all seeds, and long enough to expose seeds that reach the goal and fall back.
        """
        few = self._screening_seeds
        past_finalists = {s for s, tried in self._tried.items() if tried.trial.seeds > few}
        while True:
            stop = StopRule(min(self._cap, best.trial.score), settled_from=0)
            ranked = self._rank(self._neighbours(best, stride), few, stop, slack=1)
            ranked = [candidate for candidate in ranked if _succeeded(candidate.trial)]
            if stride == 1:
                finalists = self._without(_distinct_points(ranked), past_finalists)[:_FINALISTS]
                past_finalists.update(map(self._grid.setting, finalists))
                stop = replace(stop, settled_from=best.trial.figure)
                ranked = self._rank(finalists, self._seeds, stop, slack=1)
            if not ranked or _cost(ranked[0].trial) > _REQUIRED_RATIO * _cost(best.trial):
                return best
            best = ranked[0]

    def _neighbours(self, best: _Candidate, stride: int) -> list[Point]:
        """Return the points around `best` that could beat it. They are of three kinds:

        - the eight points `stride` steps away in budget, learning rate or both;
        - jumps that raise both until one or a few iterations spend the whole total, because a few
          large updates may beat many small ones even if every setting in between is worse;
        - the adjacent variants, also at a lower budget, because an option may pay off only then.
        """
        point, trial = best
        signs = [(-1, 0), (1, 0), (0, -1), (0, 1), (-1, -1), (1, 1), (1, -1), (-1, 1)]
        points = self._grid.moved(point, [(stride * budget, stride * lr) for budget, lr in signs])
        jumps = [grid_index(trial.figure) - point.budget - margin for margin in (1, 3)]
        points += self._grid.moved(point, [(jump, jump) for jump in jumps if jump > stride])
        for other in self._grid.adjacent_variants(point):
            points += self._grid.moved(other, [(0, 0), (-stride, 0)])
        return [p for p in points if _could_beat(self._grid.setting(p), trial.setting, trial.score)]

    def _confirm(self, best: _Candidate, seeds: int) -> _Candidate:
        """Run `best` again on more `seeds`, and replace it if they show it to be unreliable."""
        limit = min(self._cap, LATE_FACTOR * best.trial.score)
        stop = StopRule(limit, settled_from=best.trial.figure)
        repeated = self._rank([best.point], seeds, stop, slack=seeds)[0]
        return self._make_reliable(repeated, best.trial, seeds)

    def _make_reliable(self, start: _Candidate, earlier: Trial, seeds: int) -> _Candidate:
        """While the slowest seeds double the score, try larger budgets and smaller learning rates.

        `earlier` is the trial of `start` on fewer seeds, which sets how long the runs may be. If
        nothing nearby reaches the goal, climb through the budgets from `start`.
        """
        best, excluded = start, {start.trial.setting, *self._rejected}
        while best.trial.score >= UNRELIABLE_FACTOR * best.trial.figure:
            points = self._without(self._safer_points(best.point), excluded)
            excluded.update(map(self._grid.setting, points))
            limit = min(self._cap, best.trial.score, LATE_FACTOR**2 * earlier.score)
            ranked = self._rank(points, seeds, StopRule(limit, earlier.figure), slack=1)
            if not ranked or ranked[0].trial.score >= best.trial.score:
                break
            best = ranked[0]
        if _succeeded(best.trial):
            return best
        higher = self._climb(self._grid.moved(start.point, [(2, 0), (2, -2)]), 2, seeds, slack=1)
        usable = _succeeded(higher.trial) and higher.trial.setting not in self._rejected
        return higher if usable else best

    def _safer_points(self, point: Point) -> list[Point]:
        """Return points that are likely to be more reliable than `point`.

        These are its neighbours with a larger budget or a smaller learning rate, and the best
        points so far that have a larger budget.
        """
        successes = [tried for tried in self._tried.values() if _succeeded(tried.trial)]
        larger = [tried for tried in successes if tried.point.budget > point.budget]
        larger.sort(key=lambda tried: _cost(tried.trial))
        nearby = self._grid.moved(point, [(1, 0), (0, -1), (2, -1)])
        return nearby + _distinct_points(larger)[:_FINALISTS]

    def _rank(
        self, points: list[Point], seeds: int, stop: StopRule, slack: int = 0
    ) -> list[_Candidate]:
        """Race the setting at each of `points`, record the trials, and return them best first.

        `seeds`, `stop` and `slack` are passed to `race`.
        """
        point_of = {self._grid.setting(point): point for point in points}
        trials = self._runner.map(lambda s: race(self._runner, s, seeds, stop, slack), point_of)
        self.trials += trials
        trials = sorted(trials, key=lambda trial: (_cost(trial), -trial.progress))
        ranked = [_Candidate(point_of[trial.setting], trial) for trial in trials]
        for new in ranked:
            if new.trial.seeds >= self._tried.get(new.trial.setting, new).trial.seeds:
                self._tried[new.trial.setting] = new
        return ranked

    def _without(self, points: list[Point], settings: set[Setting]) -> list[Point]:
        return [point for point in points if self._grid.setting(point) not in settings]


def _succeeded(trial: Trial) -> bool:
    return trial.score < math.inf


def _cost(trial: Trial) -> float:
    """Return the number by which trials are ranked: the score, with a penalty for long runs."""
    return trial.score * length_penalty(trial.iterations)


def _could_beat(setting: Setting, best: Setting, total: float) -> bool:
    """Return True if `setting` is not `best` itself, and one of its estimates may fit in `total`.

    The budget may be up to twice the total, because an estimator can leave part of it unspent.
    """
    return setting != best and (setting.budget or 0) <= 2 * total


def _distinct_points(ranked: list[_Candidate]) -> list[Point]:
    """Return the points in order, keeping only the first of variants that score exactly alike."""
    points: dict[tuple[int | None, float, float], Point] = {}
    for point, trial in ranked:
        points.setdefault((trial.setting.budget, trial.setting.lr, trial.score), point)
    return list(points.values())
