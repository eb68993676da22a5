"""The classical estimators reach an error ε with probability 1 − δ, and adapt to the variance."""

import math

import pytest
import torch
from scipy import stats

from qrkhs.estimators import MedianOfMeans, MonteCarlo, bernstein
from qrkhs.estimators.devices.emulator import Emulator
from qrkhs.oracles import FiniteOracle
from tests.support import LEVEL, close, refused


def coin(p):
    return FiniteOracle([1 - p, p], [0, 1])


def assert_meets_epsilon(estimator, oracle, epsilon, delta, generator, trials=2000):
    result = estimator.estimate(
        oracle, epsilon=epsilon, delta=delta, generator=generator, trials=trials
    )
    misses = ((result.value - oracle.mean()).abs().amax(1) > epsilon).sum()
    assert misses <= stats.binom.isf(LEVEL, trials, delta)
    return result


def test_a_small_variance_takes_few_samples(generator):
    result = assert_meets_epsilon(MonteCarlo(), coin(0.01), 1e-3, 0.05, generator)
    # The central limit theorem gives a lower bound for any stopping rule.
    assert 1.96**2 * 0.0099 / 1e-6 < result.queries.min() <= result.queries.max() < 1.5e5
    worst_case = MonteCarlo(bound="hoeffding").estimate(coin(0.01), epsilon=1e-3).queries
    assert worst_case == math.ceil(math.log(40) / 2e-6)
    assert MonteCarlo().estimate(coin(0.5), epsilon=1e-3).queries < 1.03 * worst_case


def test_the_median_of_means_adapts_too(generator):
    result = assert_meets_epsilon(MedianOfMeans(), coin(0.01), 1e-3, 0.05, generator)
    worst_case = MedianOfMeans(bound="hoeffding").estimate(coin(0.01), epsilon=1e-3).queries
    assert result.queries.max() < worst_case / 10
    with refused("choose from bernstein, hoeffding"):
        MedianOfMeans(bound="chebyshev")


@pytest.mark.parametrize("kind", [MonteCarlo, MedianOfMeans])
@pytest.mark.parametrize("p", [1.1e-4, 3e-4, 1e-3])
def test_a_pilot_that_misses_a_rare_value_does_not_end_the_sampling(kind, p, generator):
    oracle = FiniteOracle([0.5, 0.5 - p, p], [[0, 0], [1e-3, 0], [0, 1]])
    assert_meets_epsilon(kind(), oracle, 1e-4, 0.01, generator)


def test_the_pilot_pools_its_stages_and_bounds_the_variance(generator):
    device = Emulator(FiniteOracle([0.9, 0.1], [1e9, 1e9 + 1]), 500, generator)
    active = torch.arange(500) > 0
    count, mean, bound = bernstein.pilot(device, lambda v: 1e9 * v[:, 0] + 1, 0.01, active)
    assert torch.equal(count, device.queries)
    assert (count[0], bound[0]) == (0, 0.25)
    hits = (mean[1:, 0] - 1e9) * count[1:]
    close(hits, hits.round(), 0.01)
    assert 0.09 < bound[1:].min() <= bound[1:].max() < 1.7 * 0.09


@pytest.mark.parametrize("p", [1e-6, 0.01, 0.5])
def test_the_predicted_samples_are_near_those_drawn(p, generator):
    spent = MonteCarlo().estimate(coin(p), epsilon=1e-3, generator=generator).queries
    variance = torch.tensor(p * (1 - p))
    assert 0.5 < bernstein.bernstein_samples(variance, 1.0, 1, 1e-3, 0.05) / spent < 2
