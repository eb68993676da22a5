"""The guarantees that every estimator must give."""

import re

import pytest
import torch

from qrkhs.envs import make_env
from qrkhs.estimators import Estimator, Target, make_estimator
from qrkhs.estimators.devices.emulator import Emulator
from qrkhs.estimators.devices.gradient import GradientDevice
from qrkhs.estimators.gradient.parameter_shift import ShiftDevice
from qrkhs.estimators.registry import ESTIMATORS
from qrkhs.oracles import FiniteOracle, Oracle, ValueOracle
from tests.support import close, outlier_oracle, randn, random_mdp, random_policy, refused, seeded

NUMERICAL = [name for name, kind in ESTIMATORS.classes.items() if Oracle not in kind._oracles]
MEANS = [name for name in ESTIMATORS.classes if name not in NUMERICAL]
ALGORITHMS = [name for name in ESTIMATORS.classes if name != "exact"]
SPREAD = FiniteOracle(randn(30).softmax(0), randn(30, 3, seed=1))
DISTRIBUTIONS = {
    "coin": (FiniteOracle([0.8, 0.2], [0, 1]), 1e-3),
    "fair coin": (FiniteOracle([0.5, 0.5], [-1, 1]), 1e-2),
    "rare coin": (FiniteOracle([0.9999, 0.0001], [0, 1]), 2e-5),
    "spread": (SPREAD, 1e-2),
    "outlier": (outlier_oracle(30), 7e-4),
    "three scales": (FiniteOracle([0.99, 0.0099, 0.0001], [[0.01, 0], [1, -1], [-30, 30]]), 1e-3),
    "many dimensions": (FiniteOracle([0.25] * 4, randn(4, 40).sign()), 0.1),
    "mean at the low end": (FiniteOracle([1, 0], [0, 1]), 1e-3),
    "mean at the high end": (FiniteOracle([0, 1], [0, 1]), 1e-3),
    "tiny": (FiniteOracle([0.3, 0.7], [[-1e-9, 0], [1e-9, 3e-9]]), 1e-11),
    "huge": (FiniteOracle([0.3, 0.7], [[-1e9, 0], [1e9, 3e9]]), 1e7),
    "far from zero": (FiniteOracle([0.3, 0.7], [1e9, 1e9 + 1]), 1e-2),
}


def value_oracle(env=None):
    env = env or random_mdp(0)
    return ValueOracle(env, random_policy("kronecker", env))


def default_oracle(name):
    return value_oracle() if name in NUMERICAL else SPREAD


def misses(name, oracle, epsilon):
    found = make_estimator(name).estimate(oracle, epsilon=epsilon, generator=seeded(0), trials=1000)
    return int((~((found.value - oracle.mean()).abs().amax(1) <= epsilon)).sum())


@pytest.mark.parametrize("name", MEANS)
@pytest.mark.parametrize("distribution", DISTRIBUTIONS)
def test_at_most_67_of_1000_miss_epsilon(name, distribution):
    # 67 is the 99th percentile of Binomial(1000, 0.05).
    assert misses(name, *DISTRIBUTIONS[distribution]) <= 67


@pytest.mark.parametrize("name", NUMERICAL)
@pytest.mark.parametrize(
    ("env", "epsilon"), [(make_env(), 1e-3), (random_mdp(1), 1e-2), (random_mdp(2, 2), 0.3)]
)
def test_at_most_67_of_1000_gradients_miss_epsilon(name, env, epsilon):
    assert misses(name, value_oracle(env), epsilon) <= 67


@pytest.mark.parametrize("name", ALGORITHMS)
def test_budgets_are_kept_and_the_minimum_is_reported(name, generator):
    estimator, oracle = make_estimator(name), default_oracle(name)
    least = estimator.least_queries(oracle.dim)
    for budget in (least, least + 1, 3 * least + 2, 54_321, 10**9 + 7, 10**15):
        found = estimator.estimate(oracle, budget, generator=generator, trials=20)
        assert (found.depth <= found.queries).all()
        assert 0 < found.queries.max() <= budget
        assert budget < 10**4 or found.queries.min() > 0.6 * budget
        assert found.value.isfinite().all()
    with refused(f"the least is {least}$"):
        estimator.estimate(oracle, least - 1)


@pytest.mark.parametrize("name", ALGORITHMS)
def test_the_seed_fixes_the_result(name):
    estimator, oracle = make_estimator(name), default_oracle(name)
    first, again, other = (estimator.estimate(oracle, 1e5, generator=seeded(s)) for s in (1, 1, 2))
    assert torch.equal(first.value, again.value)
    assert not torch.equal(first.value, other.value)
    assert first.value.shape == (oracle.dim,)
    assert (type(first.queries), type(first.emulation_error)) == (int, float)


@pytest.mark.parametrize("name", MEANS)
@pytest.mark.parametrize("target", [{"queries": 1e5}, {"epsilon": 1e-6}])
def test_constants_come_out_exactly(name, target):
    for probs, values in [
        ([1], [[3, -1e9]]),
        ([0.5, 0.5], [0, 0]),
        ([0.1, 0.9], [[0.3, 2], [0.3, 2]]),
    ]:
        oracle = FiniteOracle(probs, values)
        close(make_estimator(name).estimate(oracle, **target).value, oracle.values[0], 1e-15)


class Recorder:
    """Records a device's answers on a tape or, given only a tape, replays them without a device."""

    def __init__(self, device=None, tape=()):
        vars(self).update(device=device, tape=list(tape))

    def __getattr__(self, name):
        assert not name.startswith("_"), f"an algorithm used the private member {name}"
        if self.device is None:
            was_called, answer = self.tape.pop(0)
            return (lambda *args: answer) if was_called else answer
        found = getattr(self.device, name)
        if not callable(found):
            self.tape.append((False, found))
            return found

        entry = [True, None]
        self.tape.append(entry)

        def call(*args):
            entry[1] = found(*args)
            return entry[1]

        return call


@pytest.mark.parametrize("name", ALGORITHMS)
@pytest.mark.parametrize("target", [Target(10**6, None, 0.05), Target(None, 0.01, 0.05)])
def test_algorithms_see_nothing_but_outcomes(name, target, generator):
    """Replaying the device's recorded answers, with no oracle, gives the same estimate."""
    kind = GradientDevice if name in NUMERICAL else Emulator
    kind = ShiftDevice if name == "parameter-shift" else kind
    recorder = Recorder(kind(default_oracle(name), 5, generator))
    value = make_estimator(name).run(recorder, target)
    assert torch.equal(make_estimator(name).run(Recorder(tape=recorder.tape), target), value)


def test_a_device_shows_only_experiments_bounds_and_its_ledger(generator):
    public = {name for name in dir(Emulator(SPREAD, 1, generator)) if not name.startswith("_")}
    experiments = {"sample_means", "amplify", "search", "estimate_phase", "read_phases"}
    experiments |= {"sample_moments", "amplify_event", "read_hits", "read_hit_moments"}
    experiments |= {"count_phases", "count_phase_estimates"}
    ledger = {"queries", "depth", "qubits", "emulation_error"}
    assert public == experiments | ledger | {"dim", "bounds", "trials", "random", "hardware"}
    other = FiniteOracle(SPREAD.probs.flip(0), SPREAD.values)
    assert repr(other.bounds()) == repr(SPREAD.bounds())


def test_the_device_stops_an_estimator_that_overspends():
    class Greedy(Estimator):
        def run(self, device, target):
            return device.sample_means(target.queries + 1)[:, 0]

    with refused("asked for 11 queries of 10"):
        Greedy().estimate(SPREAD, 10)


@pytest.mark.parametrize("name", ALGORITHMS)
def test_an_unreachable_epsilon_is_refused(name):
    for epsilon in (1e-17, 1e-300):
        with refused("epsilon"):
            make_estimator(name).estimate(default_oracle(name), epsilon=epsilon)


def test_bad_requests_are_refused():
    estimator = make_estimator("QBounded")
    for options, message in [
        ({}, "either queries or epsilon"),
        ({"queries": 1e4, "epsilon": 0.1}, "not both"),
        ({"queries": 1e16}, "1,000,000,000,000,000"),
        ({"queries": 1000.5}, "whole number"),
        ({"epsilon": 0}, re.escape("(0, inf)")),
        ({"epsilon": 0.1, "delta": 1}, "delta must be"),
    ]:
        with refused(message):
            estimator.estimate(SPREAD, **options)
    with refused("needs central-difference, qgradient, parameter-shift or exact"):
        estimator.estimate(value_oracle(), 1e4)
    with refused("choose from qbounded, qwindowed"):
        make_estimator("best")
