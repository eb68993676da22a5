"""The classical side's (ε, δ) rules, and mlae's."""

import math

import pytest
import torch
from scipy import stats

from qrkhs.estimators import MaximumLikelihoodAE, MedianOfMeans, MonteCarlo, bernstein
from qrkhs.estimators.devices.emulator import Emulator
from qrkhs.oracles import FiniteOracle
from tests.support import LEVEL, close, refused


def coin(chance):
    return FiniteOracle([1 - chance, chance], [0, 1])


def assert_keeps_its_promise(estimator, oracle, epsilon, delta, generator, trials=2000):
    found = estimator.estimate(
        oracle, epsilon=epsilon, delta=delta, generator=generator, trials=trials
    )
    misses = ((found.value - oracle.mean()).abs().amax(1) > epsilon).sum()
    assert misses <= stats.binom.isf(LEVEL, trials, delta)
    return found


def test_a_small_variance_takes_few_samples(generator):
    found = assert_keeps_its_promise(MonteCarlo(), coin(0.01), 1e-3, 0.05, generator)
    # No rule can do with fewer than the normal limit asks.
    assert 1.96**2 * 0.0099 / 1e-6 < found.queries.min() <= found.queries.max() < 1.5e5
    worst_case = MonteCarlo(bound="hoeffding").estimate(coin(0.01), epsilon=1e-3).queries
    assert worst_case == math.ceil(math.log(40) / 2e-6)
    assert MonteCarlo().estimate(coin(0.5), epsilon=1e-3).queries < 1.03 * worst_case


def test_the_median_of_means_adapts_too(generator):
    found = assert_keeps_its_promise(MedianOfMeans(), coin(0.01), 1e-3, 0.05, generator)
    worst_case = MedianOfMeans(bound="hoeffding").estimate(coin(0.01), epsilon=1e-3).queries
    assert found.queries.max() < worst_case / 10
    with refused("choose from bernstein, hoeffding"):
        MedianOfMeans(bound="chebyshev")


@pytest.mark.parametrize("kind", [MonteCarlo, MedianOfMeans])
@pytest.mark.parametrize("chance", [1.1e-4, 3e-4, 1e-3])
def test_a_pilot_that_misses_a_rare_value_does_not_end_the_sampling(kind, chance, generator):
    oracle = FiniteOracle([0.5, 0.5 - chance, chance], [[0, 0], [1e-3, 0], [0, 1]])
    assert_keeps_its_promise(kind(), oracle, 1e-4, 0.01, generator)


def test_the_pilot_pools_its_looks_and_bounds_the_variance(generator):
    device = Emulator(FiniteOracle([0.9, 0.1], [1e9, 1e9 + 1]), 500, generator)
    going = torch.arange(500) > 0
    count, mean, bound = bernstein.pilot(device, lambda v: 1e9 * v[:, 0] + 1, 0.01, going)
    assert torch.equal(count, device.queries)
    assert (count[0], bound[0]) == (0, 0.25)
    hits = (mean[1:, 0] - 1e9) * count[1:]
    close(hits, hits.round(), 0.01)
    assert 0.09 < bound[1:].min() <= bound[1:].max() < 1.7 * 0.09


@pytest.mark.parametrize("chance", [1e-6, 0.01, 0.5])
def test_the_forecast_is_near_what_is_spent(chance, generator):
    spent = MonteCarlo().estimate(coin(chance), epsilon=1e-3, generator=generator).queries
    variance = torch.tensor(chance * (1 - chance))
    assert 0.5 < bernstein.bernstein_samples(variance, 1.0, 1, 1e-3, 0.05) / spent < 2


@pytest.mark.parametrize(
    ("epsilon", "delta"), [(0.2, 0.05), (0.1, 0.05), (0.1, 0.005), (0.01, 0.005)]
)
@pytest.mark.parametrize("chance", [0.2, 0.3, 0.45, 0.5])
def test_mlae_meets_delta_on_short_ladders_and_at_mirrors(chance, epsilon, delta, generator):
    assert_keeps_its_promise(MaximumLikelihoodAE(), coin(chance), epsilon, delta, generator, 1000)
