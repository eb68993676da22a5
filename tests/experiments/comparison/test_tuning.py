"""Queries to target, its interval and the search, on synthetic runs with known answers."""

import math
import random
from collections import Counter
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from qrkhs.experiments.comparison.goal import Goal
from qrkhs.experiments.comparison.ladder import Ladder
from qrkhs.experiments.comparison.measured import rough_result
from qrkhs.experiments.comparison.measuring import measure
from qrkhs.experiments.comparison.plan import MAX_SEEDS, EstimatorPlan, Plan, Setting, Variant
from qrkhs.experiments.comparison.result import conclude
from qrkhs.experiments.comparison.runs import StopRule, Trace
from qrkhs.experiments.comparison.statistics import SuccessRates, interval
from qrkhs.experiments.comparison.tuning.grid import SettingGrid, nearest_point
from qrkhs.experiments.comparison.tuning.racing import trial_of
from qrkhs.experiments.comparison.tuning.score import cost, score, total_at_cost
from qrkhs.experiments.comparison.tuning.search import Search
from qrkhs.experiments.comparison.verdict import number
from qrkhs.experiments.config import Config
from tests.support import LEVEL


def trace(*values, step=10):
    totals = [step * i for i in range(len(values))]
    return Trace(1.0, totals, list(values), [0] * len(values), finished=True)


def arriving_at(total):
    return Trace(1.0, [0, total], [0.0, 1.0], [0, 1], finished=True)


class Synthetic:
    """A comparison whose runs reach the goal in iteration `arrival(setting, random)`."""

    def __init__(self, arrival, seed=0, variants=1, classical=True, rollouts=None, **changes):
        choices = [Variant({"option": i}, 1, 0.1, preferred=i == 1) for i in range(variants)]
        self.name = "classical" if classical else "quantum"
        estimators = {self.name: EstimatorPlan(Config(), classical, choices, rollouts)}
        first = 2 * 10**9 * seed
        plan = Plan(estimators, Goal(None, 1, 1, 2), 0, 300, 10**12, 1e9, first, first + 10**9)
        self.plan, self.arrival, self.seeds = replace(plan, **changes), arrival, []
        self.search = Search(self.plan, self.name)

    def values(self, setting, seed):
        when = self.arrival(setting, random.Random(f"{seed} {setting.budget}"))
        return (min(1.0, iteration / when) for iteration in range(1, 301))

    def run(self, setting, seed, stop):
        self.seeds.append(seed)
        made = Trace(1.0, [0], [0.0], [0])
        for iteration, value in enumerate(self.values(setting, seed), 1):
            made.queries.append(iteration * (setting.budget + (setting.rollouts or 0)))
            made.values.append(value)
            made.depths.append(setting.budget)
            if stop.ends(made, iteration):
                return made
        return replace(made, finished=True)

    def finish(self, job):
        traces = None
        try:
            while True:
                traces = [self.run(*request) for request in job.send(traces)]
        except StopIteration as end:
            return end.value

    def result(self):
        self.finish(self.search.run())
        self.tuning_seeds, self.seeds = set(self.seeds), []
        return self.finish(measure(self.plan, self.search.best, self.search.trials.history))


def one_step(setting, random):
    """The first update succeeds with probability Φ(√budget / 1000), which is 90% at 1.64e6."""
    return 1 if random.gauss(0, 1000) < setting.budget**0.5 else math.inf


def waiting(setting, random):
    """A reward of probability 1e-6 is found in 90% of the runs within 2.3e6 queries."""
    return max(1, random.expovariate(1e-6) / setting.budget)


def test_a_seed_that_falls_back_does_not_count_as_a_success():
    lucky = [trace(*[0] * k, 1, *[0] * (10 - k), 1) for k in range(1, 11)]
    assert SuccessRates(lucky).queries_to_target() == 110
    assert SuccessRates(lucky, limit=109).queries_to_target() == math.inf
    assert SuccessRates(lucky, limit=109).at(math.inf) == 0.1
    assert SuccessRates([trace(0, 1)] * 9 + [trace(0, 0)]).queries_to_target() == 10
    assert (
        SuccessRates([trace(0, 1)] * 8 + [trace(0, math.nan)] * 2).queries_to_target() == math.inf
    )


def test_the_resamples_follow_the_distribution_of_an_order_statistic():
    rates = SuccessRates([arriving_at(total) for total in range(1, 41)])
    resampled = rates.bootstrap(np.random.default_rng(0))
    # A resample's queries to target is at most k if 36 of its 40 draws are.
    below = stats.binom.sf(35, 40, np.arange(1, 41) / 40)
    seen = (resampled[:, None] <= np.arange(1, 41)).mean(0)
    assert np.abs(seen - below).max() < math.sqrt(math.log(2 / LEVEL) / (2 * len(resampled)))
    assert interval(resampled) == (31, 39)


def test_the_score_follows_its_formula():
    def scored(*slowest):
        return score(SuccessRates([arriving_at(total) for total in [10] * 36 + list(slowest)]))

    assert scored(15, 20, 999, 999) == 20  # two seeds of 40 may miss
    assert scored(15, 999, 999, 999) == 30


@pytest.mark.parametrize("iterations", [1, 4, 50])
def test_a_challengers_limit_is_where_its_cost_would_tie(iterations):
    tie = cost(7 * iterations, iterations, 300, 10)
    assert total_at_cost(tie, 7, 10) == pytest.approx(7 * iterations)


def test_a_recorded_run_answers_only_what_it_covers():
    long = trace(0, 0, 1, 1, 1, 1, 0)
    assert StopRule(25).truncate(long).queries == [0, 10, 20, 30]
    assert StopRule(99, done_from=35).truncate(long).queries[-1] == 40
    assert StopRule(99).truncate(long) is long
    assert StopRule(99).truncate(StopRule(25).truncate(long)) is None


@pytest.mark.parametrize(("budget", "lr"), [(3e2, 1e-3), (1e9, 0.1), (1e5, 1e3)])
def test_the_search_widens_to_wherever_the_best_setting_lies(budget, lr):
    def arrival(setting, random):
        off = abs(math.log10(setting.lr / lr))
        return (2 + 8 * (budget / setting.budget) ** 2) * (1 + off) / (1 + (setting.variant == 2))

    runner = Synthetic(arrival, variants=3)
    found = runner.result()
    assert (found.options, found.solved) == ({"option": 2}, 1)
    # The minimum of b·(1 + 4 (budget/b)²) is 4·budget.
    assert 4 * budget <= found.queries <= 6 * budget
    assert 1 / 4 < found.lr / lr < 4
    assert not runner.tuning_seeds & set(runner.seeds)


@pytest.mark.parametrize(("arrival", "least"), [(one_step, 1.64e6), (waiting, 2.3e6)])
def test_the_interval_covers_the_luck_of_the_tuning(arrival, least):
    results = [Synthetic(arrival, seed).result() for seed in range(20)]
    median = np.median([found.queries for found in results])
    assert least / 1.34 < median < 1.34 * least  # within one step of the grid
    assert sum(found.low <= least <= found.high for found in results) >= 17
    assert sum(found.low <= median <= found.high for found in results) >= 17
    assert np.median([found.high / found.low for found in results]) < 4


def test_a_rough_interval_has_no_upper_end():
    runner = Synthetic(one_step)
    runner.finish(runner.search.run())
    found = rough_result(runner.plan, runner.name, runner.search.best, [])
    assert found.low < found.queries and found.high is None


def test_a_critics_rollouts_are_tuned_with_the_budget():
    def arrival(setting, random):
        return 1 + (3000 / setting.rollouts) ** 2 + (30 / setting.budget) ** 2

    found = Synthetic(arrival, rollouts=(100, 10**6)).result()
    assert 1500 < found.options["algo_options.rollouts"] < 6000
    assert found.queries < 2 * 2 * 3000  # r (1 + (3000/r)²) is at least 6,000


@pytest.mark.parametrize(
    ("budget", "asked", "given"),
    [(100, 10, 10), (10**4, 10, 100), (10**6, 10, 500), (10**6, 1000, 1000)],
)
def test_a_critic_gets_a_hundredth_of_the_budget_in_rollouts_while_they_are_cheap(
    budget, asked, given
):
    entrant = EstimatorPlan(Config(), True, [Variant({}, 1, 0.1)], (10, 10**6), cheap_rollouts=500)
    point = nearest_point(Setting("mc", 0, budget, 0.1, asked))
    assert SettingGrid("mc", entrant, 10**12).setting(point).rollouts == given


@pytest.mark.parametrize(("slope", "total"), [(0.5, 1000), (0, 2000)])
def test_a_jump_finds_its_learning_rate_if_the_progress_shows_the_way(slope, total):
    class Valley(Synthetic):
        """Twenty small updates reach the goal, or one large one at a rate of 1,000."""

        def values(self, setting, seed):
            if setting.budget <= 100:
                return (min(1.0, i * setting.budget / 2000) for i in range(1, 301))
            value = 1.0 if setting.lr >= 1000 else max(0, 1 - 0.6 * (10 / setting.lr) ** slope)
            return [value * (setting.budget >= 1000)] * 300

    assert Valley(None, seeds=10, tuning_seeds=4).result().queries == total


def test_the_measurement_lowers_the_budget_to_between_the_grids_points():
    runner = Synthetic(lambda setting, random: 1 if setting.budget >= 1150 else math.inf, seeds=10)
    found = runner.result()
    assert runner.search.best.trial.setting.budget >= 1300
    assert (found.queries, found.budget) == (1200, 1200)  # the grid has 1,000 and 1,300
    assert set(range(found.first_seed, found.first_seed + 10)) <= set(runner.seeds)
    assert not runner.tuning_seeds & set(runner.seeds)


def climbed(arrival, tuned_budget, move=1):
    """Return the runner and the result of a ladder that begins at `tuned_budget`."""
    runner = Synthetic(arrival)
    tuned = trial_of(Setting(runner.name, 0, tuned_budget, 0.1), [trace(0, 1)], 1, math.inf)
    return runner, runner.finish(Ladder(runner.plan, tuned, 80, move).lowest_success())


@pytest.mark.parametrize("move", [1, 2])
@pytest.mark.parametrize("tuned_budget", [4200, 7500, 10_000, 13_000, 10**6])
def test_the_ladder_ends_on_the_first_rung_above_a_threshold(tuned_budget, move):
    _, found = climbed(lambda s, random: 1 if s.budget >= 9000 else math.inf, tuned_budget, move)
    assert 9000 <= found.queries == found.budget < 9000 * 10 ** (1 / 16)
    assert (len(found.traces), found.solved) == (80, 1)


def test_the_ladder_makes_only_pilots_on_rungs_far_above_and_repeats_no_luck():
    runner, found = climbed(lambda s, random: 1 if s.budget >= 9000 else math.inf, 10**6)
    seeds_by_rung = Counter(seed // MAX_SEEDS for seed in set(runner.seeds))
    assert sorted(seeds_by_rung.values()) == [2, 2, *[20] * 16, 80]  # two misses end a race
    assert seeds_by_rung[found.first_seed // MAX_SEEDS] == 80


@pytest.mark.parametrize("tuned_budget", [2, 3, 100])
def test_the_ladder_reaches_the_least_budget(tuned_budget):
    assert climbed(lambda setting, random: 1, tuned_budget)[1].budget == 1


def test_a_ladder_on_which_no_rung_nearby_succeeds_gives_no_result():
    assert climbed(lambda s, random: 1 if s.budget >= 9000 else math.inf, 100)[1] is None


@pytest.mark.parametrize(("steps", "high"), [(0, 1300), (10**8, math.inf)])
def test_a_higher_rung_closes_the_interval_if_its_samples_are_affordable(steps, high):
    class Marginal(Synthetic):
        def run(self, *request):
            return replace(super().run(*request), steps=[0, steps])

        def values(self, setting, seed):
            return [float(setting.budget > 1000 or (setting.budget == 1000 and seed % 10 < 9))]

    runner = Marginal(None)
    tuned = trial_of(Setting(runner.name, 0, 1000, 0.1), [trace(0, 1)], 1, math.inf)
    found = runner.finish(Ladder(runner.plan, tuned, 80, 1).lowest_success())
    assert (found.queries, found.solved, interval(found.resampled)) == (1000, 0.9, (1000, high))


def test_a_challenger_meets_first_the_seed_that_beat_the_one_before():
    class OneHardSeed(Synthetic):
        def values(self, setting, seed):
            return [float(setting.budget >= 1000 or seed % 10 != 7)] * 300

    runner = OneHardSeed(None)
    trials, point = runner.search.trials, nearest_point(Setting(runner.name, 0, 1000, 0.1))
    best = runner.finish(trials.establish(point, range(10), 1000))
    for lr_steps in (0, 1):
        (smaller,) = trials.grid.moved(point, [(-2, lr_steps, 0)])
        assert runner.finish(trials.challenge(smaller, best)) is best
    assert [trial.seeds for trial in trials.history] == [10, 8, 1]


@pytest.mark.parametrize(
    ("classical", "total", "variant"), [(True, 1000, 1), (True, 100, 0), (False, 1000, 0)]
)
def test_a_small_gain_does_not_take_a_long_classical_run_off_its_preferred_variant(
    classical, total, variant
):
    def arrival(setting, random):
        return 1 if setting.budget >= (0.7 if setting.variant == 0 else 1) * total else math.inf

    runner = Synthetic(arrival, variants=2, classical=classical)
    trials, point = runner.search.trials, nearest_point(Setting(runner.name, 1, total, 0.1))
    best = runner.finish(trials.establish(point, range(10), total))
    other = point._replace(variant=0, budget=point.budget - 1)
    assert runner.finish(trials.challenge(other, best)).point.variant == variant


def test_a_setting_that_was_only_lucky_in_the_tuning_is_replaced():
    def arrival(setting, random):
        return 1 if random.random() < (1 if setting.budget >= 1e4 else 0.8) else math.inf

    results = [Synthetic(arrival, seed, tuning_seeds=20, seeds=40).result() for seed in range(20)]
    assert None not in [found.queries for found in results]
    lucky = Synthetic(arrival, tuning_seeds=20, seeds=40)
    lucky.arrival = lambda setting, random: 1 if setting.budget >= 5600 else math.inf
    lucky.finish(lucky.search.run())
    lucky.arrival = lambda setting, random: 1 if setting.budget >= 1e4 else math.inf
    found = lucky.finish(measure(lucky.plan, lucky.search.best, []))
    assert (found.queries, found.budget) == (10_000, 10_000)


def test_a_search_takes_over_a_better_setting_from_another():
    def arrival(setting, random):
        return 1 if (setting.budget, setting.lr) == (56, 5600) else 2 + 1e4 / setting.budget

    runner = Synthetic(arrival, tuning_seeds=10)
    runner.finish(runner.search.run())
    own = runner.search.best.trial
    assert own.figure > 1e4
    others = {replace(own.setting, budget=1): 5, replace(own.setting, budget=56, lr=5600): 56}
    runner.finish(runner.search.try_other_winners(others))
    assert runner.search.best.trial.figure == 56


@pytest.mark.parametrize(("wandering", "total"), [(5, 30), (6, math.inf)])
def test_a_setting_is_rejected_if_most_runs_lose_the_goal_before_its_total(wandering, total):
    traces = [trace(0, 1, 0, 1)] * wandering + [trace(0, 0, 0, 1, 0)] * (10 - wandering)
    trial = trial_of(Setting("mc", 0, 10, 0.1), traces, 10, math.inf)
    assert (trial.score, trial.figure) == (total, total)


def test_a_policy_that_wanders_through_the_goal_does_not_win_the_tuning():
    class Wandering(Synthetic):
        def values(self, setting, seed):
            there, luck = False, random.Random(seed)
            for _ in range(300):
                there = there if luck.random() < 0.7 else luck.random() < 0.5
                yield float(there or setting.budget >= 1e6)

    assert {Wandering(None, seed).result().queries for seed in range(5)} == {10**6}


def test_the_tuning_keeps_to_its_allowance_of_work_unless_seeds_are_given():
    def arrival(setting, random):
        return (100 + 30 * random.random()) * (1 + 1e4 / setting.budget) / 1.5

    limited, free = Synthetic(arrival), Synthetic(arrival, tuning_seeds=40)
    limited.search.trials.allowance = 5
    assert None not in (limited.result().queries, free.result().queries)
    assert limited.search.trials.cut_short and not free.search.trials.cut_short
    assert limited.search.trials.work < 10 < free.search.trials.work


def test_the_sentences():
    def found(scale, classical, cap=10**12):
        def arrival(setting, random):
            return 1 + scale * (0.1 + random.expovariate(1)) / setting.budget

        return Synthetic(arrival, classical=classical, cap=cap).result()

    plan = Synthetic(None).plan
    slow, twin, fast = found(1e6, True), found(1.05e6, False), found(1e4, False)
    verdict = conclude({"mc": slow, "twin": twin, "fast": fast}, plan).verdict
    assert (verdict.winner, verdict.rival) == ("fast", "mc")
    assert verdict.low < 100 < verdict.high
    assert f"beats mc by a factor of {number(verdict.factor)} (95% interval" in verdict.sentence
    assert f"up to {number(fast.depth)} oracle calls deep" in verdict.sentence
    close = conclude({"mc": slow, "twin": twin}, plan).verdict
    assert close.winner is None
    assert "not statistically significant" in close.sentence
    capped = found(1e6, True, cap=10**5)
    assert (capped.queries, capped.low, capped.high, capped.cap) == (None, None, None, 10**5)
    comparison = conclude({"mc": capped, "fast": fast}, plan)
    assert "mc did not reach the goal within 1.0e5" in str(comparison)
    assert comparison.verdict.low <= 1e5 / fast.queries
    assert "no verdict" in str(conclude({"mc": capped, "twin": twin}, plan))
    assert "No estimator" in str(conclude({"mc": capped}, plan))
