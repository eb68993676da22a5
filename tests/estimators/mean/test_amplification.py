"""Amplifying an event, checked against circuits, and QAmplified, QWindowed and QAdaptive."""

import math
import warnings

import numpy as np
import pytest
import torch
from scipy import stats

from qrkhs.circuits import probabilities
from qrkhs.envs import Lock, make_env
from qrkhs.estimators import QAdaptive, QAmplified, QWindowed, make_estimator
from qrkhs.estimators.devices.base import Shell
from qrkhs.estimators.devices.emulator import Emulator
from qrkhs.estimators.devices.statevector import StatevectorDevice
from qrkhs.estimators.mean.event_likelihood import _likeliest_angle
from qrkhs.estimators.registry import ESTIMATORS
from qrkhs.modules import make_policy
from qrkhs.oracles import Bounds, Event, EventfulOracle, FiniteOracle, Oracle, ReinforceOracle
from tests.support import (
    LEVEL,
    assert_follows,
    assert_mean,
    close,
    random_policy,
    reference_oracle,
    refused,
    seeded,
)

OTHERS = ("exact", "central-difference", "qgradient", "parameter-shift")
MEANS = [name for name in ESTIMATORS.classes if name not in OTHERS]


def coin(p):
    return FiniteOracle([1 - p, p], [0, 1])


def column(value, trials=1):
    return torch.full((trials, 1), value, dtype=torch.float64)


def errors(estimator, oracle, queries, trials=1000):
    found = estimator.estimate(oracle, queries, generator=seeded(0), trials=trials)
    return found.value - oracle.mean()


def rms(values):
    return float(values.square().mean().sqrt())


class Coin(Oracle):
    """A user's oracle that can only be sampled."""

    dim = 1

    def __init__(self, p):
        self.chance = p

    def mean(self):
        return column(self.chance)[0]

    def bounds(self):
        return Bounds(column(0)[0], column(1)[0], 1, 1)

    def sample_means(self, samples, count, generator):
        heads = torch.binomial(column(samples, count), column(self.chance, count), generator)
        return heads / samples


class Heads(Event):
    def __init__(self, p):
        self.chance = p

    def sample_means(self, counts, generator):
        return column(1, len(counts))


class EventfulCoin(Coin, EventfulOracle):
    def event(self):
        return Heads(self.chance)


@pytest.mark.parametrize("kind", [Emulator, StatevectorDevice])
@pytest.mark.parametrize("rounds", [0, 2, 9])
def test_amplified_shots_follow_the_statevector(kind, rounds, generator):
    oracle = FiniteOracle([0.9, 0.01, 0.05, 0.03, 0.01], [0, 1, 0, 2, 3])
    circuit = StatevectorDevice(oracle, 1, generator)._event_circuit(rounds)
    measured = probabilities(circuit, "outcome").double()[:5]
    distribution = torch.zeros(4).double().index_add(0, oracle.values[:, 0].long(), measured)
    p = Emulator(oracle, 1, generator)._event_probabilities(column(rounds))[0]
    close(distribution, torch.cat([1 - p, 0.2 * p, 0.6 * p, 0.2 * p]), 1e-5)
    device = kind(oracle, 2000, generator)
    hits = device.amplify_event(column(rounds, 2000), column(1, 2000))
    assert_follows(device.read_hits(hits).long(), distribution)
    assert (device.queries == circuit.queries).all()
    assert (device.depth == 2 * rounds + 1).all()


def test_sampled_hits_follow_the_statevector(generator):
    """Episodes sampled given the event match Grover rounds on the list of all episodes."""
    env = make_env("FrozenLake-v1", horizon=3, desc=["SF", "HG"])
    listed, sampled = (ReinforceOracle(env, random_policy("softmax", env)) for _ in range(2))
    sampled.listable = False
    circuit = StatevectorDevice(listed, 1, generator)._event_circuit(2)
    device = Emulator(sampled, 20_000, generator)
    drawn = device.read_hits(device.amplify_event(column(2, 20_000), column(1, 20_000)))[:, 0]
    values = listed.listed(generator).values
    _, names = torch.cat([values, drawn]).round(decimals=8).unique(dim=0, return_inverse=True)
    distribution = names[: len(values)].bincount(probabilities(circuit, "outcome")[: len(values)])
    assert sampled.env_steps > 0
    assert_follows(names[len(values) :], distribution)


@pytest.mark.parametrize("kind", [Emulator, StatevectorDevice])
def test_the_moments_of_hits(kind, generator):
    device = kind(FiniteOracle([0.9, 0.025, 0.075], [0, 1, 5]), 500, generator)
    hits = device.amplify_event(column(2, 500), column(30, 500))
    means, variances = device.read_hit_moments(hits[:, 0])
    assert_mean(torch.cat([means, variances * hits / (hits - 1)], 1), torch.tensor([4, 3]))


def test_a_hit_is_read_once(generator):
    device = Emulator(coin(1), 1, generator)
    device.read_hits(device.amplify_event(column(0), column(3)))
    with refused("each is read once"):
        device.read_hits(column(1))


def test_the_likeliest_angle_is_the_global_peak():
    random, angles = np.random.default_rng(0), np.linspace(1e-5, 0.2, 20_000)
    calls = 2.0 * random.integers(0, 60, (20, 40)) + 1
    shots = np.ones_like(calls) * 10 ** random.integers(0, 3, (20, 1))
    hits = random.binomial(shots.astype(int), np.sin(0.01 * calls) ** 2).astype(float)
    for found, *row in zip(_likeliest_angle(calls, shots, hits), calls, shots, hits, strict=True):
        p = np.sin(np.append(angles, found)[:, None] * row[0]) ** 2
        log_likelihood = np.log(p) @ row[2] + np.log1p(-p) @ (row[1] - row[2])
        assert log_likelihood[-1] > log_likelihood.max() - 0.02


@pytest.mark.parametrize(("p", "queries"), [(1e-4, 1e5), (1e-8, 1e7), (1e-4, 1e13)])
def test_amplification_gains_the_square_root_of_the_probability(p, queries):
    found = errors(QAmplified(), coin(p), queries, 300)
    # At the best depth, a shot costs 1.17/√p queries and has a Fisher information of 4·1.17²/p.
    best = (p**1.5 / (1.17 * queries)) ** 0.5
    assert 0.9 * best < rms(found) < 1.5 * best


def test_an_epsilon_on_a_lock_takes_far_fewer_queries_than_its_range_suggests():
    lock = Lock(length=20)
    oracle = ReinforceOracle(lock, make_policy("softmax", lock))
    found, windowed = (
        estimator.estimate(oracle, epsilon=2e-7, generator=seeded(0), trials=100)
        for estimator in (QAmplified(), QWindowed())
    )
    missed = ((found.value - oracle.mean()).abs().amax(1) > 2e-7).sum()
    assert missed <= stats.binom.isf(LEVEL, 100, 0.05)
    assert found.queries.max() < windowed.queries.min() / 30


def opened(name, lock, queries, trials):
    """Count the trials in which the estimate's largest entry in every state is the key's action."""
    oracle = ReinforceOracle(lock, make_policy("softmax", lock))
    found = make_estimator(name).estimate(oracle, queries, generator=seeded(0), trials=trials)
    return int((found.value.view(trials, -1, 2).argmax(2) == lock.key).all(1).sum())


@pytest.mark.parametrize("name", MEANS)
def test_no_estimator_opens_a_lock_sooner_than_grover(name):
    lock, angle, queries = Lock(length=32), 2**-16, 2**14
    # A round of Grover's search takes two of our queries; a guess at the end is one more.
    bound = math.sin((queries + 2) * angle) ** 2
    assert opened(name, lock, queries, 200) <= stats.binom.isf(LEVEL, 200, bound)


@pytest.mark.parametrize("name", ["qamplified", "qadaptive"])
def test_amplification_opens_a_lock_in_a_few_times_grovers_queries(name):
    assert opened(name, Lock(length=32), 8 * 2**16, 200) >= stats.binom.ppf(LEVEL, 200, 0.9)


@pytest.mark.parametrize("p", [0.5, 0.3, 0.001])
@pytest.mark.parametrize("queries", [100, 1e4, 1e9])
def test_the_sine_window_errs_by_half_a_cell_without_bias(p, queries):
    found = errors(QWindowed(window="sine"), coin(p), queries, 20_000)
    assert rms(found) * queries <= 2.2
    if p * queries > 20:  # nearer the end of the range, clipping lowers the error but adds bias
        assert rms(found) * queries > 0.9 * math.pi / 2
        assert_mean(found * queries, 0)


@pytest.mark.parametrize("delta", [0.05, 1e-7])
def test_the_sine_window_meets_epsilon(delta):
    oracle = reference_oracle()
    found = QWindowed(window="sine").estimate(
        oracle, epsilon=1e-3, delta=delta, generator=seeded(0), trials=1000
    )
    missed = ((found.value - oracle.mean()).abs().amax(1) > 1e-3).sum()
    assert missed <= stats.binom.isf(LEVEL, 1000, delta)
    with refused("unknown window"):
        QWindowed(window="hann")


@pytest.mark.parametrize(
    ("oracle", "queries"),
    [
        *((reference_oracle(), queries) for queries in (30, 1000, 1e6)),
        *((coin(0.3), queries) for queries in (30, 1000, 1e6)),
        *((coin(1e-6), queries) for queries in (1e5, 1e12)),
        (FiniteOracle([0.5, 0.5 - 1e-5, 1e-5], [1, 1.001, 1000]), 1e7),  # the pilot sees no outlier
    ],
)
def test_qadaptive_is_near_the_best_of_the_three(oracle, queries):
    others = make_estimator("mc"), QWindowed(window="sine"), QAmplified()
    best = min(errors(other, oracle, queries, 400).abs().mean() for other in others)
    assert errors(QAdaptive(), oracle, queries, 400).abs().mean() < 1.5 * best


@pytest.mark.parametrize(
    ("oracle", "epsilon"),
    [
        (coin(0.3), 1e-4),
        (FiniteOracle([1 - 1e-10, 1e-10], [[0.0] * 200, [1.0] * 200]), 2e-11),
        (FiniteOracle([0.5, 0.5, 0], [[1.0] * 200, [1.001] * 200, [-1.0] * 200]), 1e-3),
    ],
)
def test_qadaptive_reaches_an_epsilon_for_about_the_least_queries(oracle, epsilon):
    def spent(name):
        found = make_estimator(name).estimate(oracle, epsilon=epsilon, generator=seeded(0))
        assert (found.value - oracle.mean()).abs().max() <= 2 * epsilon
        return found.queries

    others = ["qwindowed", "qamplified"] + ["mc"] * (epsilon > 1e-6)
    assert spent("qadaptive") < 1.5 * min(map(spent, others))


def test_an_oracle_that_can_only_be_sampled_is_never_pooled():
    with pytest.warns(UserWarning, match="can only sample it"):
        sampled = errors(QAmplified(), Coin(1e-6), 1e8, 100)
    assert_mean(sampled * 1e6, 0)
    with warnings.catch_warnings(action="error"):
        found = QAdaptive().estimate(Coin(1e-6), epsilon=1e-7, generator=seeded(0), trials=100)
    assert ((found.value - 1e-6).abs() > 1e-7).sum() <= stats.binom.isf(LEVEL, 100, 0.05)
    assert found.floor is None


def test_a_users_event_is_amplified_and_checked():
    assert rms(errors(QAmplified(), EventfulCoin(1e-8), 1e7, 100)) < 1e-9
    oracle = EventfulCoin(0.1)
    for event, message in [(Heads(0.01), "too small"), (Heads(2), r"\[0, 1\]"), (0.1, "an Event")]:
        oracle.event = lambda event=event: event
        with refused(message):
            QAmplified().estimate(oracle, 100)


@pytest.mark.filterwarnings("ignore:.*(cannot be listed|only sample)")
@pytest.mark.parametrize("name", ["mc", "qamplified", "qadaptive", "qestimator"])
def test_a_subclass_that_changes_the_vector_gets_no_shortcut_of_its_base(name, control):
    class Negated(ReinforceOracle):
        def mean(self):
            return -super().mean()

        def sample_means(self, samples, count, generator):
            return -super().sample_means(samples, count, generator)

    oracle = Negated(control, make_policy("softmax", control))
    found = errors(make_estimator(name), oracle, 1e6, 1)
    assert found.norm() < 0.5 * oracle.mean().norm()


def test_circuits_on_a_pool_claim_no_more_than_is_true(generator):
    """A pool that lacks a rare outcome never sets a flag that the real circuit usually sets."""
    shell = Shell(column(0), column(0.5), column(2))
    real = StatevectorDevice(coin(1e-6), 1, generator)._grover_circuit(700, shell, 0, 0)
    device = Emulator(Coin(1e-6), 1, generator)
    with pytest.warns(UserWarning, match="ran on a pool"):
        device.amplify(column(700), column(1), shell)
    gap = (probabilities(real, "flag")[1] - device._flag_probabilities(column(700), shell)).abs()
    assert 0.9 < gap <= device.emulation_error
    with pytest.warns(UserWarning, match="ran on a pool"):
        found = make_estimator("qestimator").estimate(Coin(0.3), 1e6, generator=generator)
    assert found.emulation_error == 1
    assert found.floor == pytest.approx((0.21 / 4096) ** 0.5, rel=0.05)


def test_qbounded_is_biased_upwards_on_a_rare_event():
    """Its error dwarfs the mean, and clipping to the range removes the negative half of it."""
    found = errors(make_estimator("qbounded"), coin(1e-6), 1e4, 4000)
    assert stats.ttest_1samp(found[:, 0], 100 * 1e-6, alternative="greater").pvalue < LEVEL


@pytest.mark.parametrize("name", ["mc", "qbounded", "qadaptive"])
def test_a_mean_outside_the_declared_bounds_gives_a_warning(name):
    class Narrow(Coin):
        def bounds(self):
            return Bounds(column(0)[0], column(0.5)[0], 0.5, 0.5)

    with pytest.warns(UserWarning, match="outside its own bounds"):
        make_estimator(name).estimate(Narrow(0.9), 1e4, generator=seeded(0))
