"""Finding an estimator's best budget, learning rate and options, on seeds of its own.

Every estimator gets the same search. It climbs through the budgets until some setting reaches
the goal, and then moves to better neighbours for as long as there are any, in ever finer steps
and on ever more seeds. It has no fixed range, so its result never lies on the edge of one.
"""

import math
import statistics
from collections.abc import Callable, Iterable, Sequence
from dataclasses import astuple, dataclass, replace
from typing import Any, NamedTuple

from qrkhs.experiments.comparison.plan import Setting
from qrkhs.experiments.comparison.runner import Runner
from qrkhs.experiments.comparison.runs import Stop, Trace
from qrkhs.experiments.comparison.statistics import SHARE, Standings, needed

# Budgets and learning rates are 10^(k / RUNGS) for whole k.
RUNGS = 4
# The first climb, and the descents in steps of 4, 2 and 1 rungs.
STAGES = 4
# Tuning seeds count up from here, far from any that is reported.
_TUNING_SEEDS_FROM = 10**9
_FEW_SEEDS = 10
_FIRST_BUDGET = 100
_FIRST_VARIANTS = 3
# Learning rates stay within this many rungs of the trainer's default.
_LR_RUNGS = 6 * RUNGS
# A neighbour must lower the score to this share. Less is mostly noise, and buys longer runs.
_BETTER = 0.87
# Lower budgets in more iterations often do just as well, so that luck would lead to ever longer
# runs. So beyond this many iterations, twice as many must gain a factor of 2^0.2, or 15%.
_SHORT_RUN, _LENGTH_POWER = 12, 0.2
_FINALISTS = 3
# This many of the runs that were left early are followed further, to see that they stay.
_PROBED = 3
# Where no setting gets there, one is nearer if it gains this share of the way.
_NEARER = 0.02
# A seed that is not there at _LATE times the figure is taken to have gone over a cliff, and
# counts as if it had needed _CLIFF times the figure.
_LATE, _CLIFF = 4, 100
# This share of such seeds hardly endangers the figure, and counts at _LATE times it.
_HARMLESS = 1 / 40
# A score this many times the figure shows a cliff.
_STEEP = 2


class _Point(NamedTuple):
    variant: int
    budget: int  # in rungs, as is `lr`
    lr: int


@dataclass(frozen=True)
class Trial:
    """How a `setting` did on the first `seeds` tuning seeds.

    Attributes:
        seeds: fewer than were planned if it was dropped early.
        score: see `score`; ∞ if it was dropped or did not get there.
        figure, iterations: the least total with 90% at the goal, and the iterations that it buys.
        progress: the mean share of the way to the goal.
        failure: why one of its runs could not go on, if one could not.
        played_out: whether one of them had to play too many steps.
    """

    setting: Setting
    seeds: int
    score: float
    figure: float
    iterations: int
    progress: float
    failure: str | None
    played_out: bool


def score(traces: Sequence[Trace]) -> float:
    """The figure with a margin from cliffs: a geometric mean over the slowest tenth of the seeds.

    Its terms are the totals at which 90% of the seeds, one more, …, and all stand at the goal.
    A setting that only just gets 90% there, and loses the rest, scores far worse than its figure.
    """
    standings, seeds = Standings(traces), len(traces)
    totals = [max(1, standings.least_total(count)) for count in range(needed(seeds), seeds + 1)]
    if totals[0] == math.inf:
        return math.inf
    late = sum(total > _LATE * totals[0] for total in totals)
    over_a_cliff = max(0, late - int(_HARMLESS * seeds))
    mean = statistics.geometric_mean(min(total, _LATE * totals[0]) for total in totals)
    return mean * (_CLIFF / _LATE) ** (over_a_cliff / len(totals))


class Search:
    """The tuning of the entrant `name` on `seeds` seeds. `trials` lists all that it has tried.

    It begins at `start`, if a setting is known to be good on a like problem.
    """

    def __init__(self, runner: Runner, name: str, seeds: int, start: Setting | None = None) -> None:
        self._runner, self._name, self._seeds, self._start = runner, name, seeds, start
        self._plan, self._entrant = runner.plan, runner.plan.entrants[name]
        self.trials: list[Trial] = []
        self._rejected: set[Setting] = set()
        self._latest: dict[Setting, tuple[_Point, Trial]] = {}  # each one's trial on most seeds

    def best(self, on_stage: Callable[[], None]) -> Trial:
        """The best setting, or the one that came nearest. `on_stage` is called `STAGES` times."""
        few = min(_FEW_SEEDS, self._seeds)
        point, trial = self._first_success(few)
        on_stage()
        for step in (4, 2, 1):
            if step == 1 and trial.score < math.inf:
                point, trial = self._confirmed(point, trial, self._seeds)
            if trial.score < math.inf:
                point, trial = self._descend(point, trial, step, few)
            on_stage()
        if trial.score < math.inf:  # it may have won by luck, so it must hold on new seeds too
            point, trial = self._confirmed(point, trial, 2 * self._seeds)
        return trial

    def borrow(self, best: Trial, others: Iterable[Trial]) -> Trial:
        """Its `best`, or the winner of one of the `others`' searches if that suits it better.

        Estimators that act alike would otherwise differ by the luck of their searches.
        """
        for other in others:
            theirs = self._plan.entrants[other.setting.name].variants[other.setting.variant]
            options = [variant.options for variant in self._entrant.variants]
            if other.score == math.inf or theirs.options not in options:
                continue
            rungs = _rung(other.setting.budget or 1), _rung(other.setting.lr)
            point = _Point(options.index(theirs.options), *rungs)
            setting = self._setting(point)
            limit = min(self._plan.cap, best.score, _LATE * other.score)
            if setting != best.setting and (setting.budget or 0) <= 2 * limit:
                stop = Stop(limit, min(best.figure, other.figure))
                _, trial = self._best_of([point], 2 * self._seeds, stop, spare=1)
                best = min(best, trial, key=_cost)
        return best

    def instead_of(self, trial: Trial) -> Trial:
        """A safer setting than that of `trial`, found on twice its seeds; its score may be ∞."""
        self._rejected.add(trial.setting)
        point = self._latest[trial.setting][0]
        failed = point, replace(trial, score=math.inf)
        return self._made_safe(failed, trial, 2 * trial.seeds)[1]

    def _first_success(self, seeds: int) -> tuple[_Point, Trial]:
        """Raise the budget tenfold until a setting gets there, dropping runs that stall."""
        if self._start is not None:
            _, variant, budget, lr = astuple(self._start)
            points = self._around(_Point(variant, _rung(budget or 1), _rung(lr)), [(0, 0)])
            found = self._climb(points, RUNGS // 2, seeds, Stop(self._plan.cap, 0, stalled=True))
            if found[1].score < math.inf:
                return found
        variants = list(enumerate(self._entrant.variants))[:_FIRST_VARIANTS]
        points = [
            _Point(index, _rung(max(_FIRST_BUDGET, variant.least)), _rung(variant.lr) + faster)
            for faster in (RUNGS, 0)
            for index, variant in variants
        ]
        found = self._climb(points, RUNGS, seeds, Stop(self._plan.cap, 0, stalled=True))
        # None got there: give the nearest its full length, and follow the progress from there.
        moves = [(0, 0), (0, -RUNGS), (0, RUNGS), (RUNGS, 0), (RUNGS, -RUNGS)]
        while found[1].score == math.inf:
            points = self._around(found[0], moves)
            nearer = self._best_of(points, seeds, Stop(self._plan.cap, 0), spare=0)
            if nearer[1].score == math.inf and nearer[1].progress < found[1].progress + _NEARER:
                break
            found = nearer
        return found

    def _climb(
        self, points: list[_Point], step: int, seeds: int, stop: Stop, spare: int = 0
    ) -> tuple[_Point, Trial]:
        """Raise the budget of all `points` by `step`, until one gets there or none can go on."""
        nearest = found = self._best_of(points, seeds, stop, spare)
        while found[1].score == math.inf:
            spent = {trial.setting for trial in self.trials if trial.played_out}
            points = [
                higher
                for point in points
                for higher in self._around(point, [(step, 0)])
                if self._setting(point) not in {self._setting(higher), *spent}
            ]
            if not points:
                return nearest
            found = self._best_of(points, seeds, stop, spare)
            if found[1].progress > nearest[1].progress + _NEARER:
                nearest = found
        return found

    def _confirmed(self, point: _Point, trial: Trial, seeds: int) -> tuple[_Point, Trial]:
        """The same setting on more `seeds`, or a safer one if those show a cliff."""
        stop = Stop(min(self._plan.cap, _LATE * trial.score), trial.figure)
        found = self._best_of([point], seeds, stop, spare=seeds)
        return self._made_safe(found, trial, seeds)

    def _made_safe(
        self, found: tuple[_Point, Trial], before: Trial, seeds: int
    ) -> tuple[_Point, Trial]:
        """Move away from what was `found` while that shows a cliff. `before` gives the scale."""
        point, tried = found[0], {found[1].setting, *self._rejected}
        while found[1].score >= _STEEP * found[1].figure:
            limit = min(self._plan.cap, found[1].score, _LATE**2 * before.score)
            points = [p for p in self._safer(found[0]) if self._setting(p) not in tried]
            tried |= set(map(self._setting, points))
            others = self._ranked(points, seeds, Stop(limit, before.figure), spare=1)
            if not others or others[0][1].score >= found[1].score:
                break
            found = others[0]
        if found[1].score < math.inf:
            return found
        points = self._around(point, [(2, 0), (2, -2)])
        other = self._climb(points, 2, seeds, Stop(self._plan.cap, 0, stalled=True), spare=1)
        usable = other[1].score < math.inf and other[1].setting not in self._rejected
        return other if usable else found

    def _safer(self, point: _Point) -> list[_Point]:
        """Larger budgets and shorter steps nearby, and the best so far with a larger budget."""
        larger = [
            found
            for found in self._latest.values()
            if found[0].budget > point.budget and found[1].score < math.inf
        ]
        larger.sort(key=lambda found: _cost(found[1]))
        nearby = self._around(point, [(1, 0), (0, -1), (2, -1)])
        return nearby + self._distinct(larger)[:_FINALISTS]

    def _descend(self, point: _Point, trial: Trial, step: int, few: int) -> tuple[_Point, Trial]:
        """Move to a better neighbour for as long as there is one.

        The neighbours are ranked on a `few` seeds. In the last stage the best of them then run on
        all seeds, and far enough to show the seeds that pass the goal and fall back.
        """
        finalists = {setting for setting, found in self._latest.items() if found[1].seeds > few}
        while True:
            limit = min(self._plan.cap, trial.score)
            ranked = self._ranked(self._neighbours(point, step, trial), few, Stop(limit, 0), 1)
            ranked = [found for found in ranked if found[1].score < math.inf]
            if step == 1:
                new = [p for p in self._distinct(ranked) if self._setting(p) not in finalists]
                finalists |= set(map(self._setting, new[:_FINALISTS]))
                ranked = self._ranked(new[:_FINALISTS], self._seeds, Stop(limit, trial.figure), 1)
            if not ranked or _cost(ranked[0][1]) > _BETTER * _cost(trial):
                return point, trial
            point, trial = ranked[0]

    @staticmethod
    def _distinct(ranked: list[tuple[_Point, Trial]]) -> list[_Point]:
        """The points in order; of variants that act alike, the first."""
        points: dict[tuple[Any, ...], _Point] = {}
        for point, trial in ranked:
            points.setdefault((trial.setting.budget, trial.setting.lr, trial.score), point)
        return list(points.values())

    def _neighbours(self, point: _Point, step: int, trial: Trial) -> list[_Point]:
        """The points `step` away and the other variants, if they could beat the point's `trial`."""
        signs = [(-1, 0), (1, 0), (0, -1), (0, 1), (-1, -1), (1, 1), (1, -1), (-1, 1)]
        points = self._around(point, [(step * budget, step * lr) for budget, lr in signs])
        # A few long strides may beat many short ones, with only worse settings in between.
        leaps = (_rung(trial.figure) - point.budget - less for less in (1, 3))
        points += self._around(point, [(leap, leap) for leap in leaps if leap > step])
        for index in self._other_variants(point):
            # Other options may pay only together with a lower budget.
            points += self._around(point._replace(variant=index), [(0, 0), (-step, 0)])
        settings = zip(points, map(self._setting, points), strict=True)
        # An estimator may leave part of its budget unspent.
        return [
            p
            for p, s in settings
            if s != self._setting(point) and (s.budget or 0) <= 2 * trial.score
        ]

    def _best_of(
        self, points: list[_Point], seeds: int, stop: Stop, spare: int = 0
    ) -> tuple[_Point, Trial]:
        return self._ranked(points, seeds, stop, spare)[0]

    def _ranked(
        self, points: list[_Point], seeds: int, stop: Stop, spare: int
    ) -> list[tuple[_Point, Trial]]:
        """Try each of `points`. The best comes first."""
        distinct = {self._setting(point): point for point in points}
        trials = self._runner.each(lambda setting: self._try(setting, seeds, stop, spare), distinct)
        self.trials += trials
        ranked = sorted(trials, key=lambda trial: (_cost(trial), -trial.progress))
        found = [(distinct[trial.setting], trial) for trial in ranked]
        for point, trial in found:
            if trial.seeds >= self._latest.get(trial.setting, (point, trial))[1].seeds:
                self._latest[trial.setting] = point, trial
        return found

    def _try(self, setting: Setting, seeds: int, stop: Stop, spare: int) -> Trial:
        """Run seed after seed, and give up when more than a tenth, plus `spare`, are late."""
        first = _TUNING_SEEDS_FROM + self._plan.seed
        traces, late, found, figure = [], 0, math.inf, math.inf
        for seed in range(first, first + seeds):
            traces.append(self._runner.run(setting, seed, stop))
            late += not traces[-1].stands_at(stop.limit)
            if late > min(seeds - needed(seeds), spare + (1 - SHARE) * len(traces) + 1e-9):
                break
        else:
            limit = min(self._plan.cap, max(stop.limit, _LATE * Standings(traces).least_total()))
            longer = replace(stop, limit=limit, settled_from=0)
            traces = [
                trace if trace.stands_at(math.inf) else self._runner.run(setting, seed, longer)
                for seed, trace in enumerate(traces, first)
            ]
            traces = self._checked(setting, dict(enumerate(traces, first)))
            found, figure = score(traces), Standings(traces).least_total()
        progress = statistics.mean(trace.progress() for trace in traces)
        failure = next((trace.failure for trace in traces if trace.failure), None)
        played_out = any(trace.played_out for trace in traces)
        iterations = max(trace.iteration_at(figure) for trace in traces)
        if iterations > max(_SHORT_RUN, self._plan.iterations / 2):
            found *= _STEEP  # the last iteration allowed is a cliff too
        return Trial(setting, len(traces), found, figure, iterations, progress, failure, played_out)

    def _checked(self, setting: Setting, traces: dict[int, Trace]) -> list[Trace]:
        """The `traces` by seed, or longer ones if runs that were left at the goal do not stay.

        A policy that wanders at random also rests at the goal now and then.
        """
        figure = Standings(list(traces.values())).least_total()
        left = [
            s for s, trace in traces.items() if not trace.finished and trace.queries[-1] < figure
        ]
        probed = sorted(left, key=lambda seed: traces[seed].queries[-1])[:_PROBED]
        stop = Stop(figure)
        if figure == math.inf or all(
            self._runner.run(setting, s, stop).stands_at(figure) for s in probed
        ):
            return list(traces.values())
        stop = Stop(min(self._plan.cap, 2 * figure))
        return [self._runner.run(setting, seed, stop) for seed in traces]

    def _other_variants(self, point: _Point) -> list[int]:
        """Those that differ from the point's in one option."""
        options = self._entrant.variants[point.variant].options
        return [
            index
            for index, variant in enumerate(self._entrant.variants)
            if sum(value != options[key] for key, value in variant.options.items()) == 1
        ]

    def _around(self, point: _Point, moves: Iterable[tuple[int, int]]) -> list[_Point]:
        """The points that `moves` lead to. Each stops at the least and the greatest there is."""
        variant = self._entrant.variants[point.variant]
        least, most, usual = _rung(variant.least) - 1, _rung(self._plan.cap) + 1, _rung(variant.lr)
        return [
            _Point(
                point.variant,
                min(max(point.budget + budget, least), most),
                min(max(point.lr + lr, usual - _LR_RUNGS), usual + _LR_RUNGS),
            )
            for budget, lr in moves
        ]

    def _setting(self, point: _Point) -> Setting:
        """What the user has fixed stays fixed."""
        config, least = self._entrant.config, self._entrant.variants[point.variant].least
        budget = config.queries
        if budget is None and config.epsilon is None:
            budget = max(least, min(round(_number(point.budget)), self._plan.cap))
        lr = _number(point.lr) if config.lr is None else config.lr
        return Setting(self._name, point.variant, budget, lr)


def _cost(trial: Trial) -> float:
    return trial.score * max(1, trial.iterations / _SHORT_RUN) ** _LENGTH_POWER


def _rung(number: float) -> int:
    return round(RUNGS * math.log10(number)) if number > 0 else 0


def _number(rung: int) -> float:
    return float(f"{10 ** (rung / RUNGS):.2g}")
