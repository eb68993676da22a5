"""The numerical estimators against the FFT, a statevector and closed forms."""

import math
import warnings

import numpy as np
import pytest
import torch
from qiskit import QuantumCircuit
from qiskit.circuit.library import QFTGate
from qiskit.quantum_info import Statevector
from scipy import stats

from qrkhs._core.errors import InputWarning
from qrkhs._core.sampling import binomial
from qrkhs.envs import make_env
from qrkhs.estimators import CentralDifference, QGradient
from qrkhs.estimators.devices.gradient import GradientDevice, coefficients, remainder
from qrkhs.estimators.devices.outcomes import exact_distribution
from qrkhs.oracles import GradientOracle, ValueOracle
from tests.support import LEVEL, POLICY_NAMES, assert_follows, random_mdp, random_policy


class Wave(GradientOracle):
    """Draws ±1 with the mean offset + size·sin(frequency·θ), and declares the slope `declared`."""

    low, high, listable = -1.0, 1.0, True

    def __init__(self, frequency=1.0, size=1.0, offset=0.0, declared=1.0):
        self.point = torch.zeros(1, dtype=torch.float64)
        self.frequency, self.size, self.offset, self.declared = frequency, size, offset, declared

    def mean(self):
        return self.point + self.size * self.frequency

    def slope_bound(self):
        return self.declared

    def values(self, points):
        return self.offset + self.size * (self.frequency * points[:, 0]).sin()

    def sample_values(self, points, shots, count, generator):
        probs = ((1 + self.values(points)) / 2).expand(count, -1)
        return 2 * binomial(torch.tensor(shots), probs, generator) / shots - 1


def phases(oracle, order, edge, strength, points, offsets):
    """The grid's phases [points] * d, from the definition."""
    cells = (torch.arange(points).double() + 0.5) / points - 0.5
    grid = torch.cartesian_prod(*[cells] * oracle.dim).view(-1, oracle.dim)
    scheme = sum(
        side * c * oracle.values(oracle.point + side * k * edge * grid)
        for k, c in enumerate(coefficients(order), 1)
        for side in (1, -1)
    )
    found = 2 * strength / (oracle.high - oracle.low) * scheme + 2 * math.pi * grid @ offsets
    return found.view([points] * oracle.dim)


def drawn_from(oracle, edge, strength, points, offsets):
    gain = 2 * strength / (oracle.high - oracle.low)
    each = exact_distribution(gain * edge * oracle.mean() / (2 * math.pi) + offsets, points, 0)
    return each[0] if oracle.dim == 1 else torch.outer(*each)


def distance(first, second):
    return float((first - second).abs().sum()) / 2


def two_angles():
    env = random_mdp(0, 2, 2)
    return ValueOracle(env, random_policy("kronecker", env))


@pytest.mark.parametrize(
    ("oracle", "order", "points", "strength", "edges"),
    [(two_angles(), 2, 128, 300, (0.3, 0.8, 2.5)), (Wave(), 1, 2**14, 3e4, (0.01, 0.04, 2))],
)
def test_the_emulation_error_bounds_the_distance_from_the_fft(
    oracle, order, points, strength, edges, generator
):
    offsets = torch.tensor([0.2, 0.6], dtype=torch.float64)[: oracle.dim]
    for edge in edges:
        state = torch.exp(1j * phases(oracle, order, edge, strength, points, offsets))
        exact = (torch.fft.fftn(state) / state.numel()).abs().square()
        device = GradientDevice(oracle, 5000, generator)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            outcomes = device.read_phases(
                order, edge, strength, points, 1e-9, offsets.expand(5000, 1, -1)
            )
        expected, reported = (
            drawn_from(oracle, edge, strength, points, offsets),
            device.emulation_error,
        )
        assert_follows(outcomes @ torch.tensor([points, 1])[-oracle.dim :], expected.flatten())
        assert distance(exact, expected) <= reported[0] <= 1
        assert bool(caught) == (reported[0] > 0.1)
        assert edge != edges[0] or reported[0] < 0.01
    assert distance(exact, expected) > 0.5


def test_a_small_grid_follows_the_statevector_however_far_from_linear(generator):
    oracle, offsets = two_angles(), torch.tensor([0.2, 0.6], dtype=torch.float64)
    circuit = QuantumCircuit(8)
    for register in (range(4), range(4, 8)):
        circuit.append(QFTGate(4).inverse(), register)
    state = np.exp(1j * phases(oracle, 2, 2.5, 300, 16, offsets).flatten().numpy()) / 16
    device = GradientDevice(oracle, 5000, generator)
    outcomes = device.read_phases(2, 2.5, 300, 16, 1e-9, offsets.expand(5000, 1, 2))
    assert_follows(
        outcomes @ torch.tensor([16, 1]), Statevector(state).evolve(circuit).probabilities()
    )
    assert device.emulation_error[0] == 1e-9


def test_a_wide_edge_warns_and_says_so_in_the_estimate(generator):
    with pytest.warns(InputWarning, match="too far from linear"):
        found = QGradient(order=1, edge=2).estimate(Wave(), 1e7, generator=generator)
    assert found.emulation_error == 1


@pytest.mark.parametrize("kind", [CentralDifference, QGradient])
def test_a_rougher_function_than_was_assumed_warns(kind, generator):
    oracle = Wave(frequency=200, size=1 / 200)
    with pytest.warns(InputWarning, match="raise smoothness"):
        kind().estimate(oracle, epsilon=1e-4, generator=generator)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        found = kind(smoothness=200).estimate(oracle, epsilon=1e-3, generator=generator, trials=200)
    assert ((found.value - 1).abs() > 1e-3).sum() <= stats.binom.isf(LEVEL, 200, 0.05)


@pytest.mark.filterwarnings("error::qrkhs._core.errors.InputWarning")
@pytest.mark.parametrize("name", POLICY_NAMES)
def test_the_default_smoothness_covers_the_built_in_policies(name, control, generator):
    oracle = ValueOracle(control, random_policy(name, control))
    CentralDifference().estimate(oracle, epsilon=1e-3, generator=generator)
    assert QGradient().estimate(oracle, 1e9, generator=generator).emulation_error < 0.03


@pytest.mark.parametrize("kind", [CentralDifference, QGradient])
def test_no_step_or_edge_comes_from_exact_values(kind, generator, monkeypatch):
    """Two functions with the same declared bounds get the same experiment."""
    seen = []
    for name in ("differences", "read_phases"):
        real = getattr(GradientDevice, name)

        def spy(self, *args, real=real):
            seen.append(args[:3])
            return real(self, *args)

        monkeypatch.setattr(GradientDevice, name, spy)
    for oracle in (Wave(), Wave(frequency=0.01)):
        kind().estimate(oracle, 1e8, generator=generator)
    assert seen[0] == seen[1]


@pytest.mark.parametrize("order", [1, 2, 5])
def test_the_remainder_is_that_of_a_sine(order):
    step = 0.2
    scheme = 2 * sum(c * math.sin(k * step) for k, c in enumerate(coefficients(order), 1))
    assert 0.9 < (step - scheme) / (remainder(order) * step ** (2 * order + 1)) <= 1


def test_central_differences_take_fewer_draws_of_a_rare_reward(generator):
    even, rare = (
        CentralDifference().estimate(oracle, epsilon=1e-3, generator=generator, trials=500)
        for oracle in (Wave(size=0.004), Wave(size=0.004, offset=-0.995))
    )
    assert rare.queries.max() < even.queries.min() / 10
    assert ((rare.value - 0.004).abs() > 1e-3).sum() <= stats.binom.isf(LEVEL, 500, 0.05)


def test_the_emulation_error_of_many_runs_stays_a_probability(generator):
    env = make_env(bits=1)
    device = GradientDevice(ValueOracle(env, random_policy("softmax", env)), 1, generator)
    device._charge_phases(order=1, strength=1.0, points=2, tolerance=0.1, runs=50)
    assert device.emulation_error.item() == 1
