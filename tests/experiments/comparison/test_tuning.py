"""Queries to target, its interval and the search, on synthetic runs with known answers."""

import math
import random
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from qrkhs.experiments.comparison.measuring import measure
from qrkhs.experiments.comparison.plan import EstimatorPlan, Plan, Setting, Variant
from qrkhs.experiments.comparison.result import conclude
from qrkhs.experiments.comparison.runs import StopRule, Trace
from qrkhs.experiments.comparison.statistics import SuccessRates, interval
from qrkhs.experiments.comparison.tuning.racing import race
from qrkhs.experiments.comparison.tuning.score import score
from qrkhs.experiments.comparison.tuning.search import Search
from qrkhs.experiments.comparison.verdict import number
from qrkhs.experiments.config import Config
from tests.support import LEVEL


def trace(*values, step=10):
    totals = [step * i for i in range(len(values))]
    return Trace(1.0, totals, list(values), [0] * len(values), finished=True)


def arriving_at(total):
    return Trace(1.0, [0, total], [0.0, 1.0], [0, 1], finished=True)


class SyntheticRunner:
    """A fake runner, whose runs reach the goal in iteration `arrival(setting, random)`."""

    def __init__(self, arrival, seed=0, variants=1, classical=True, cap=10**12):
        choices = [Variant({"option": i}, 1, 0.1) for i in range(variants)]
        self.name = "classical" if classical else "quantum"
        self.plan = Plan(
            {self.name: EstimatorPlan(Config(), classical, choices)}, None, seed, 300, cap, 1e9
        )
        self.arrival, self.seeds = arrival, []

    def map(self, function, items):
        return [function(item) for item in items]

    def run(self, setting, seed, stop):
        self.seeds.append(seed)
        when = self.arrival(setting, random.Random(seed))
        made = Trace(1.0, [0], [0.0], [0])
        for iteration in range(1, 301):
            made.queries.append(iteration * setting.budget)
            made.values.append(min(1.0, iteration / when))
            made.depths.append(setting.budget)
            if stop.ends(made, iteration):
                return made
        made.finished = True
        return made

    def result(self, tuning_seeds=40):
        search = Search(self, self.name, tuning_seeds)
        best = search.run(lambda: None)
        self.tuning_seeds, self.seeds = set(self.seeds), []
        return measure(self, search, best, 40)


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
        return score([arriving_at(total) for total in [10] * 36 + list(slowest)])

    assert scored(10, 10, 20, 30) == pytest.approx((10**3 * 20 * 30) ** (1 / 5))
    # The first late seed of 40 counts as 4 times the queries to target, and the next as 100 times.
    assert scored(10, 10, 10, 999) == pytest.approx((10**4 * 40) ** (1 / 5))
    assert scored(10, 10, 41, 999) == pytest.approx((10**3 * 40 * 1000) ** (1 / 5))


def test_a_recorded_run_answers_only_what_it_covers():
    long = trace(0, 0, 1, 1, 1, 1, 0)
    assert StopRule(25).truncate(long).queries == [0, 10, 20, 30]
    assert StopRule(99, settled_from=0).truncate(long).queries[-1] == 40
    assert StopRule(99).truncate(long) is long
    assert StopRule(99).truncate(StopRule(25).truncate(long)) is None


@pytest.mark.parametrize(("budget", "lr"), [(3e2, 1e-3), (1e9, 0.1), (1e5, 1e3)])
def test_the_search_widens_to_wherever_the_best_setting_lies(budget, lr):
    def arrival(setting, random):
        off = abs(math.log10(setting.lr / lr))
        return (2 + 8 * (budget / setting.budget) ** 2) * (1 + off) / (1 + (setting.variant == 2))

    runner = SyntheticRunner(arrival, variants=3)
    found = runner.result()
    assert (found.options, found.solved) == ({"option": 2}, 1)
    # The minimum of b·(1 + 4 (budget/b)²) is 4·budget.
    assert 4 * budget <= found.queries <= 6 * budget
    assert 1 / 4 < found.lr / lr < 4
    assert not runner.tuning_seeds & set(runner.seeds)


def test_the_search_avoids_barely_reliable_settings():
    """The first update succeeds with probability Φ(√budget / 1000), which is 90% at 1.6e6."""

    def arrival(setting, random):
        return 1 if random.gauss(0, 1000) < setting.budget**0.5 else math.inf

    totals = [SyntheticRunner(arrival, seed).result().queries for seed in range(0, 2000, 100)]
    assert None not in totals
    assert 1.6e6 < np.median(totals) <= 5.6e6


def test_a_setting_that_was_only_lucky_in_the_tuning_is_replaced():
    def arrival(setting, random):
        return 1 if random.random() < (1 if setting.budget >= 1e4 else 0.7) else math.inf

    results = [
        SyntheticRunner(arrival, seed).result(tuning_seeds=5) for seed in range(0, 2000, 100)
    ]
    assert any(found.retries for found in results)
    assert None not in [found.queries for found in results]


def test_a_search_takes_over_a_better_setting_from_another():
    def arrival(setting, random):
        return 1 if (setting.budget, setting.lr) == (56, 56) else 2 + 1e4 / setting.budget

    search = Search(SyntheticRunner(arrival), "classical", 10)
    own = search.run(lambda: None)
    lucky = replace(own, setting=replace(own.setting, budget=56, lr=56))
    assert own.figure > 1e4
    assert search.try_other_winners(own, [lucky]).figure == 56
    assert (
        search.try_other_winners(own, [replace(own, setting=replace(own.setting, budget=1))]) is own
    )


def test_a_policy_that_wanders_through_the_goal_does_not_win_the_tuning():
    class Wandering(SyntheticRunner):
        def run(self, setting, seed, stop):
            made, luck = Trace(1.0, [0], [0.0], [0]), random.Random(seed)
            while len(made.queries) == 1 or not stop.ends(made, len(made.queries) - 1):
                there = made.values[-1] if luck.random() < 0.7 else luck.random() < 0.3
                made.queries.append(made.queries[-1] + setting.budget)
                made.values.append(float(there or setting.budget >= 1e6))
                made.depths.append(1)
                if len(made.queries) > 300:
                    return replace(made, finished=True)
            return made

    runner = Wandering(None)
    wanders, stays = (
        race(runner, Setting("classical", 0, budget, 1), 10, StopRule(1e7, settled_from=0), slack=1)
        for budget in (10, 10**6)
    )
    assert (wanders.progress, wanders.score, stays.score) == (1, math.inf, pytest.approx(1e6))


def test_the_sentences():
    def found(scale, classical, cap=10**12):
        def arrival(setting, random):
            return 1 + scale * (0.1 + random.expovariate(1)) / setting.budget

        return SyntheticRunner(arrival, classical=classical, cap=cap).result()

    slow, twin, fast = found(1e6, True), found(1.05e6, False), found(1e4, False)
    verdict = conclude({"mc": slow, "twin": twin, "fast": fast}, None, 300).verdict
    assert (verdict.winner, verdict.rival) == ("fast", "mc")
    assert verdict.low < 100 < verdict.high
    assert f"beats mc by a factor of {number(verdict.factor)} (95% interval" in verdict.sentence
    assert f"up to {number(fast.depth)} oracle calls deep" in verdict.sentence
    close = conclude({"mc": slow, "twin": twin}, None, 300).verdict
    assert close.winner is None
    assert "not statistically significant" in close.sentence
    capped = found(1e6, True, cap=10**5)
    assert (capped.queries, capped.low, capped.high, capped.cap) == (None, None, None, 10**5)
    comparison = conclude({"mc": capped, "fast": fast}, None, 300)
    assert "mc did not reach the goal within 1.0e5" in str(comparison)
    assert comparison.verdict.low <= 1e5 / fast.queries
    assert "no verdict" in str(conclude({"mc": capped, "twin": twin}, None, 300))
    assert "No estimator" in str(conclude({"mc": capped}, None, 300))
