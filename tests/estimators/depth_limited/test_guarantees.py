"""What the quantum estimators promise on a computer with limited depth, or with noise."""

import math
import re

import pytest
import torch

from qrkhs._core.errors import InputError
from qrkhs.envs import make_env
from qrkhs.estimators import Hardware, Target, make_estimator
from qrkhs.estimators.devices.emulator import Emulator
from qrkhs.estimators.devices.gradient import GradientDevice
from qrkhs.oracles import FiniteOracle
from tests.estimators.test_contract import DISTRIBUTIONS, Recorder, default_oracle, value_oracle
from tests.support import outlier_oracle, refused, seeded

MEANS = ["qbounded", "qwindowed", "qestimator", "ae", "iae", "mlae", "qamplified", "qadaptive"]
QUANTUM = [*MEANS, "qgradient"]
COIN = FiniteOracle([0.7, 0.3], [0, 1])
RARE = FiniteOracle([1 - 1e-7, 1e-7], [0, 1])


def rms(name, oracle, queries, trials=400, **options):
    found = make_estimator(name, **options).estimate(
        oracle, queries, generator=seeded(0), trials=trials
    )
    return float((found.value - oracle.mean()).square().mean().sqrt())


def cramer_rao(prob, queries, max_depth=None, noise=0, register=False):
    gain = max_depth or 1 / (math.e * noise * (1 if register else 2))
    return math.sqrt(prob * (1 - prob) / (gain * queries))


@pytest.mark.parametrize(
    ("limit", "factor"), [({"max_depth": 101}, 2), ({"noise": 1e-3}, 3), ({"max_depth": 6}, 2)]
)
@pytest.mark.parametrize(("prob", "queries"), [(0.3, 1e5), (0.5, 1e7), (0.02, 1e11), (0.25, 1e6)])
def test_mlae_comes_near_the_cramer_rao_limit(limit, factor, prob, queries):
    error = rms("mlae", FiniteOracle([1 - prob, prob], [0, 1]), queries, **limit)
    assert 0.88 < error / cramer_rao(prob, queries, **limit) < factor


@pytest.mark.parametrize("name", MEANS)
@pytest.mark.parametrize("limit", [{"max_depth": 101}, {"noise": 1e-3}])
def test_errors_respect_the_limit_and_fall_as_one_over_root_n(name, limit):
    register = name not in ("iae", "mlae")
    ratios = [
        rms(name, COIN, n, **limit) / cramer_rao(0.3, n, **limit, register=register)
        for n in (1e6, 1e10)
    ]
    # The RMS of 400 normal errors is within 12% of its σ with probability 0.999.
    assert min(ratios) > 0.88
    assert ratios[1] < 1.5 * ratios[0]


@pytest.mark.parametrize("name", ["qamplified", "qadaptive"])
@pytest.mark.parametrize("limit", [{"max_depth": 101}, {"noise": 1e-3}])
def test_amplification_nearly_meets_the_limit_on_a_rare_event(name, limit):
    ratio = rms(name, RARE, 1e8, **limit) / cramer_rao(1e-7, 1e8, **limit, register=True)
    assert 0.88 < ratio < 1.5


def test_shells_still_help_where_the_depth_leaves_room_for_them():
    shells, whole = (
        rms(name, outlier_oracle(1000), 1e11, 30, max_depth=10**4)
        for name in ("qestimator", "qbounded")
    )
    assert shells < whole / 5


@pytest.mark.parametrize("name", QUANTUM)
@pytest.mark.parametrize(
    ("limit", "distribution"),
    [
        ({"max_depth": 41}, "spread"),
        ({"noise": 5e-3}, "rare coin"),
        ({"max_depth": 700, "noise": 3e-4}, "three scales"),
    ],
)
def test_at_most_25_of_300_miss_epsilon(name, limit, distribution):
    oracle, epsilon = DISTRIBUTIONS[distribution]
    if name == "qgradient":
        oracle, epsilon = value_oracle(make_env()), 0.1
    found = make_estimator(name, **limit).estimate(
        oracle, epsilon=epsilon, generator=seeded(0), trials=300
    )
    # 25 is the 99.5th percentile of Binomial(300, 0.05).
    assert (~((found.value - oracle.mean()).abs().amax(1) <= epsilon)).sum() <= 25
    assert found.depth.max() <= limit.get("max_depth", math.inf)
    assert found.emulation_error.max() < 0.05


@pytest.mark.parametrize("name", QUANTUM)
@pytest.mark.parametrize("limit", [{"max_depth": 30}, {"noise": 0.01}])
def test_budgets_are_kept_and_the_smallest_is_reported(name, limit, generator):
    estimator, oracle = make_estimator(name, **limit), default_oracle(name)
    least = estimator.least_queries(oracle.dim)
    for budget in (least, 3 * least + 2, 10**9 + 7, 10**15):
        found = estimator.estimate(oracle, budget, generator=generator, trials=3)
        assert 0 < found.queries.max() <= budget
        assert budget < 10**9 or found.queries.min() > 0.6 * budget
        assert found.value.isfinite().all()
    with refused(f"the least is {least}$"):
        estimator.estimate(oracle, least - 1)


@pytest.mark.parametrize("name", ["qbounded", "qwindowed", "qestimator", "ae", "qgradient"])
@pytest.mark.parametrize("target", [{"queries": 1e9}, {"epsilon": 0.1}])
def test_a_refusal_names_the_least_setting_that_works(name, target):
    def attempt(**limit):
        return make_estimator(name, **limit).estimate(default_oracle(name), **target)

    def named(**limit):
        with pytest.raises(InputError, match="that works") as refusal:
            attempt(**limit)
        return [float(x) for x in re.findall(r"works is ([\d.e-]+)", str(refusal.value))]

    (depth,), (noise,) = named(max_depth=2), named(noise=0.5)
    assert attempt(max_depth=depth).depth <= depth
    assert attempt(noise=noise).value.isfinite().all()
    assert (named(max_depth=depth - 1), named(noise=1.1 * noise)) == ([depth], [noise])
    noise, depth = named(max_depth=2, noise=0.5)
    assert attempt(max_depth=depth, noise=noise).depth <= depth


@pytest.mark.parametrize("name", ["qadaptive", "qamplified"])
@pytest.mark.parametrize("limit", [{"max_depth": 2}, {"noise": 0.4}])
def test_a_poor_device_falls_back_on_monte_carlo(name, limit):
    for oracle, prob in ((COIN, 0.3), (RARE, 1e-7)):
        assert rms(name, oracle, 1e10, **limit) == pytest.approx(cramer_rao(prob, 1e10, 1), 0.12)
    assert make_estimator(name, **limit).estimate(COIN, epsilon=1e-3).depth == 1


@pytest.mark.parametrize("name", QUANTUM)
@pytest.mark.parametrize("target", [{"queries": 1e5}, {"epsilon": 0.01}])
def test_limits_that_do_not_bind_change_nothing(name, target):
    free, roomy = (
        make_estimator(name, **limit).estimate(default_oracle(name), generator=seeded(0), **target)
        for limit in ({}, {"max_depth": 10**9, "noise": 0})
    )
    assert torch.equal(free.value, roomy.value)
    assert free.queries == roomy.queries


def test_classical_samples_are_free_of_noise():
    free, noisy = (
        make_estimator("mc", **limit).estimate(COIN, 1e6, generator=seeded(0)).value
        for limit in ({}, {"max_depth": 1, "noise": 0.9})
    )
    assert torch.equal(free, noisy)


@pytest.mark.parametrize("name", QUANTUM)
@pytest.mark.parametrize("target", [Target(10**7, None, 0.05), Target(None, 0.02, 0.05)])
def test_algorithms_see_nothing_but_outcomes_and_the_two_limits(name, target, generator):
    device = (GradientDevice if name == "qgradient" else Emulator)(
        default_oracle(name), 3, generator
    )
    device._hardware = Hardware(400, 1e-3)
    recorder = Recorder(device)
    value = make_estimator(name).run(recorder, target)
    assert torch.equal(make_estimator(name).run(Recorder(tape=recorder.tape), target), value)


@pytest.mark.parametrize("name", MEANS)
def test_all_run_on_real_noisy_circuits(name, generator):
    estimator = make_estimator(name, backend="statevector", max_depth=15, noise=2e-3)
    found = estimator.estimate(COIN, epsilon=0.02, delta=1e-3, generator=generator)
    assert abs(found.value.item() - 0.3) <= 0.02


@pytest.mark.parametrize("name", ["qbounded", "qwindowed", "qgradient", "mc"])
def test_bad_limits_are_refused(name):
    for value in (0, -3, 2.5, math.nan, math.inf, "deep", True):
        with refused("max_depth"):
            make_estimator(name, max_depth=value)
    for value in (-0.1, 1, 2, math.nan, "loud", True):
        with refused("noise"):
            make_estimator(name, noise=value)
