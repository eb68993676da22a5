"""The first part of the search: raising the budget until some setting reaches the goal."""

import math

from qrkhs.experiments.comparison.plan import Plan, Setting
from qrkhs.experiments.comparison.runner import Job
from qrkhs.experiments.comparison.tuning.grid import DECADE, Move, Point, grid_index, nearest_point
from qrkhs.experiments.comparison.tuning.racing import Trial
from qrkhs.experiments.comparison.tuning.trials import MANY_ROLLOUTS, Candidate, Trials

FIRST_SEEDS = 4  # on which a success is checked
_FIRST_BUDGET, _FIRST_VARIANTS = 100, 3  # the first climb starts with these, to be cheap
_CLIMB_SHARE = 0.6  # of the allowance; the rest is for following the progress
_LEARNING = 0.1  # from this progress on, only the best few points climb further
_NEARER = 0.97  # short of the goal, a move must cut the remaining distance to this fraction
_TO_THE_CAP = 30  # iterations; a run that reaches the cap within these is cheap enough
# The moves that are tried from the nearest setting, if none has reached the goal.
_TOWARDS_THE_GOAL: list[Move] = [(0, 0, 0), (0, -4, 0), (0, 4, 0), (8, 0, 8), (8, -4, 0)]


class Climb:
    """The search for any setting that reaches the goal of `plan`, by means of `trials`.

    Attributes:
        best: the candidate that reached the goal, or else the one that came nearest so far.
    """

    def __init__(self, plan: Plan, trials: Trials) -> None:
        self._plan, self._trials, self._grid = plan, trials, trials.grid
        self.best: Candidate | None = None
        self._at_the_cap: list[Candidate] = []  # those whose runs can use up the cap

    def run(self, start: Setting | None) -> Job[None]:
        """Search, beginning at `start` if that is given, and leave the result in `best`."""
        yield from self._first_success(start)
        self._fail_at_the_cap()

    def _first_success(self, start: Setting | None) -> Job[None]:
        """Find any setting that reaches the goal, or else the one that comes nearest.

        Three things are tried in turn:

        1. Climb through the budgets from the setting `start`, if there is one.
        2. Climb from a small budget, at ten times the default learning rate and at the default.
        3. Run the nearest setting and its neighbours without stopping those that stall, and move
           on for as long as that brings the goal nearer.
        """
        if start is not None:
            point = self._grid.nearest_valid(start)
            if (yield from self._climb([point], DECADE // 2, levels=4)):
                return
        variants = self._grid.estimator.variants[:_FIRST_VARIANTS]
        variants = [v for v in variants if not (v.redundant or v.helps_later)] or variants
        defaults = [
            nearest_point(
                self._plan.setting(
                    self._grid.name, v.options, max(_FIRST_BUDGET, v.min_budget), v.lr
                )
            )
            for v in variants
        ]
        faster = [point._replace(lr=point.lr + DECADE) for point in defaults]
        if (yield from self._climb(faster + defaults[-1:], DECADE)):
            return
        while self.best is not None:
            nearest = self.best
            points = self._grid.moved(nearest.point, _TOWARDS_THE_GOAL)
            for point in self._grid.distinct(points + self._grid.adjacent_variants(nearest.point)):
                if (
                    not self._trials.has_work(1.0)
                    or (yield from self.try_out(point, False)).succeeded
                ):
                    return
            if self.best is nearest:
                return

    def _climb(self, points: list[Point], stride: int, levels: float = math.inf) -> Job[bool]:
        """Raise the budgets of `points` by `stride` until one reaches the goal; say if one did.

        If a critic's rollouts are tuned, each level is also tried with more of them. A point drops
        out when it cannot grow, or when its next run would sample too many steps.
        """
        seen: set[Setting] = set()
        while points and levels > 0:
            tried = []
            for point in self._grid.distinct(points):
                if self.best is not None and not self._trials.has_work(_CLIMB_SHARE):
                    return False
                tried.append((yield from self.try_out(point, when_stalled=True)))
                if tried[-1].succeeded:
                    return True
            seen.update(candidate.trial.setting for candidate in tried)
            points = [
                p for p in self._next_level(tried, stride) if self._grid.setting(p) not in seen
            ]
            levels -= 1
        return False

    def _next_level(self, tried: list[Candidate], stride: int) -> list[Point]:
        """Return the points that follow those `tried` at one level of the climb.

        Each gets a larger budget. Those with the fewest rollouts keep them, and the others get
        more, so that both too small a budget and too few rollouts are outgrown.
        """
        tried = sorted(tried, key=lambda candidate: -candidate.trial.progress)
        if tried[0].trial.progress > _LEARNING:
            tried = tried[:_FIRST_VARIANTS]
        growth, rates = 10 ** (stride / DECADE), self._trials.rates
        limit = _CLIMB_SHARE * self._trials.allowance - self._trials.work
        affordable = [c for c in tried if growth * rates.of_steps(c.traces[0]) < limit / 2]
        self._trials.cut_short |= not affordable
        affordable = [candidate for candidate in affordable if not candidate.trial.played_out]
        fewest = min((candidate.point.rollouts for candidate in affordable), default=0)
        points = []
        for point in (candidate.point for candidate in affordable):
            more = stride if point.rollouts > fewest else 0
            points += self._grid.moved(point, [(stride, 0, more)])
        if affordable:  # the best also goes on with more rollouts, and with another learning rate
            best = affordable[0]
            points += self._grid.moved(best.point, [(stride, 0, stride)])
            if best.trial.progress > _LEARNING:
                points += self._grid.moved(best.point, [(stride, -DECADE // 2, 0)])
                # Many rollouts are slow, and runs that learn already seldom need more of them.
                most = max(fewest, grid_index(MANY_ROLLOUTS))
                points = [p._replace(rollouts=min(p.rollouts, most)) for p in points]
        return points

    def try_out(self, point: Point, when_stalled: bool) -> Job[Candidate]:
        """Probe `point`, and if it reaches the goal, check that on a few more seeds.

        It becomes the `best` if it succeeds or comes nearer. With `when_stalled`, a probe that
        stalls is stopped.
        """
        found = yield from self._trials.probe(point, when_stalled)
        if found.succeeded:
            seeds = range(self._trials.seed_count(found, FIRST_SEEDS))
            found = yield from self._trials.establish(point, seeds, found.trial.score)
        if found.succeeded or self.best is None or _is_nearer(found.trial, self.best.trial):
            self.best = found
        if (found.trial.setting.budget or 0) * _TO_THE_CAP > self._plan.cap:
            self._at_the_cap.append(found)
        return found

    def _fail_at_the_cap(self) -> None:
        """Prefer a failure that can use up the cap, if it came as near to the goal as `best`.

        So the report says how far the entrant was tried, and not the small total of a first try.
        """
        for found in self._at_the_cap:
            assert self.best is not None
            is_as_near = found.trial.progress >= self.best.trial.progress - (1 - _NEARER)
            if is_as_near and not (self.best.succeeded or found.trial.failure):
                self.best = found


def _is_nearer(new: Trial, old: Trial) -> bool:
    """Return True if `new` came clearly nearer to the goal than `old`, or went twice as far."""
    return 1 - new.progress < _NEARER * (1 - old.progress) or new.progress > 2 * old.progress
