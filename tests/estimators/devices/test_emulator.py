"""The emulator against real circuits, and the costs against their definitions."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import special

from qrkhs.circuits import Circuit, prepare_distribution, probabilities, statevector
from qrkhs.estimators import make_estimator
from qrkhs.estimators.devices import costs
from qrkhs.estimators.devices.base import PhaseState, Shell
from qrkhs.estimators.devices.emulator import Emulator
from qrkhs.estimators.devices.gradient import coefficients
from qrkhs.estimators.devices.outcomes import (
    density,
    draw_outcomes,
    exact_distribution,
    limit_distance,
)
from qrkhs.estimators.devices.statevector import StatevectorDevice
from qrkhs.estimators.phase_readout import Readout
from qrkhs.oracles import FiniteOracle
from tests.support import assert_follows, close, randn, refused, seeded

PROBS = [0.55, 0.25, 0.15, 0.04, 0.01]


def tensor(value):
    return torch.tensor(value, dtype=torch.float64)


def devices(dim=2, trials=1):
    oracle = FiniteOracle(
        PROBS,
        randn(5, dim).sign() * tensor([0.3, 0.5, 1, 2, 3])[:, None] + 0.1 * randn(5, dim, seed=1),
    )
    return Emulator(oracle, trials, seeded(0)), StatevectorDevice(oracle, 1, seeded(0))


def outer_shell(dim=2, trials=1):
    edges = torch.full((trials, 1), 1.5 * dim**0.5, dtype=torch.float64)
    return Shell(torch.zeros(trials, dim).double(), edges, 9 * edges)


def distance(first, second):
    return (first - second).abs().sum() / 2


@pytest.mark.parametrize("rounds", [0, 1, 4, 25])
@pytest.mark.parametrize("shell", [None, outer_shell()])
def test_grover_rounds(rounds, shell):
    emulator, real = devices()
    circuit = real._grover_circuit(rounds, shell, 0, 0)
    prob = emulator._flag_probabilities(tensor([[rounds]]), shell)[0, 0]
    assert distance(probabilities(circuit, "flag"), torch.stack([1 - prob, prob])) < 1e-4
    emulator.amplify(tensor([[rounds]]), tensor([[3]]), shell)
    assert (emulator.queries, emulator.depth) == (3 * circuit.queries, circuit.queries)


def test_search_measures_the_amplified_state():
    emulator, real = devices(trials=20_000)
    circuit, shell = real._grover_circuit(2, outer_shell(), 0, 0), outer_shell(trials=20_000)
    measured = probabilities(circuit, "outcome")
    expected = torch.cat([measured[:3].sum()[None], measured[3:5]])
    prob = emulator._flag_probabilities(tensor([[2]]), shell)[0, 0]
    assert distance(expected, torch.stack([1 - prob, 0.8 * prob, 0.2 * prob])) < 1e-4
    norms = emulator.search(
        2 * torch.ones_like(shell.inner), torch.ones_like(shell.inner), shell.centre, shell.inner
    )
    assert_follows(norms.unique(return_inverse=True)[1], expected)
    assert (emulator.queries == circuit.queries).all()


@pytest.mark.parametrize("points", [2, 8, 64])
@pytest.mark.parametrize("in_shell", [False, True])
def test_phase_estimation(points, in_shell):
    emulator, real = devices(1, trials=20_000)
    shell, shells = (outer_shell(1, n) if in_shell else None for n in (1, 20_000))
    circuit = real._phase_estimation_circuit(points, tensor(0.3), shell, 0, 0)
    position = points * emulator._angles(shells)[0, 0] / math.pi
    expected = exact_distribution(torch.stack([position, -position]) + 0.3, points, 0.0).mean(0)
    assert distance(probabilities(circuit, "phase"), expected) < 1e-4
    size = tensor(points).expand(20_000, 1)
    assert_follows(
        emulator.estimate_phase(size, tensor(0.3).expand(20_000, 1, 1), shells), expected
    )
    assert (emulator.queries == circuit.queries).all()


def phase_state(device, points, window=0.0, boosted=False):
    each, dim = torch.ones(device.trials, dtype=torch.float64), device.dim
    shell = outer_shell(dim, device.trials) if boosted else None
    centre = torch.zeros(device.trials, dim).double()
    return PhaseState(
        40 * each,
        2 / device.bounds.l1 * each,
        (points * each).long(),
        centre,
        1e-3,
        window,
        shell,
        2 * boosted,
    )


@pytest.mark.parametrize(
    ("dim", "points", "window", "boosted"),
    [
        (1, 64, 0, False),
        (2, 16, 0, False),
        (3, 8, 0, False),
        (2, 16, 3, False),
        (1, 512, 4, False),
        (2, 16, 0, True),
        (2, 16, "sine", False),
        (1, 512, "sine", False),
    ],
)
def test_phase_states(dim, points, window, boosted):
    emulator, real = devices(dim, trials=20_000)
    offsets, state = randn(1, dim).sigmoid(), phase_state(emulator, points, window, boosted)
    measured = probabilities(
        real._phase_circuit(phase_state(real, points, window, boosted), offsets, 0)
    ).flatten()
    expected = tensor([1.0])
    for position in emulator._positions(state)[0] + offsets[0]:
        expected = torch.kron(expected, exact_distribution(position, points, window))
    assert distance(measured, expected) < 1e-4
    outcomes = emulator.read_phases(state, offsets.expand(20_000, 1, -1))
    assert_follows(outcomes @ points ** torch.arange(dim).flip(0), measured)
    assert (emulator.queries == 2 * costs.degree(40, 1e-3) * (1 + 4 * boosted)).all()


def test_the_reported_distance_covers_truncation():
    emulator, real = devices(3)
    state, offsets = phase_state(real, 16), tensor([[0.1, 0.5, 0.7]])
    state = replace(state, strength=tensor([6.0]), scale=1.3 * state.scale)
    ideal = [exact_distribution(p, 16, 0) for p in emulator._positions(state)[0] + offsets[0]]
    gap = distance(
        probabilities(real._phase_circuit(state, offsets, 0))[0], torch.einsum("i,j,k->ijk", *ideal)
    )
    assert 1e-6 < gap < emulator._distance(state)


@pytest.mark.parametrize("window", [0.0, 0.7, 2.3, 7.0, "sine"])
@pytest.mark.parametrize("points", [512, 4096])
def test_large_grids_are_drawn_from_their_distribution(window, points, generator):
    expected = exact_distribution(tensor(100.37), points, window)
    errors = torch.arange(-400 * points, 400 * points).double() - 100.37
    wrapped = density(errors, window).view(-1, points).sum(0)
    cut_off = 1 - wrapped.sum()
    assert distance(wrapped, expected) <= limit_distance(tensor(points), window) + cut_off + 1e-12
    draws = draw_outcomes(tensor(100.37).expand(300_000), torch.tensor(points), window, generator)
    assert_follows(draws, expected)


@pytest.mark.parametrize(
    "name",
    ["mc", "qbounded", "qwindowed", "ae", "iae", "mlae", "qestimator", "qamplified", "qadaptive"],
)
def test_every_mean_estimator_runs_on_real_circuits(name, generator):
    oracle = FiniteOracle([0.7, 0.3], [0.0, 1.0])
    epsilon = 0.3 if name == "qestimator" else 0.05
    found = make_estimator(name, backend="statevector").estimate(
        oracle, epsilon=epsilon, delta=1e-4 if name != "qestimator" else 0.2, generator=generator
    )
    assert abs(found.value.item() - 0.3) <= epsilon


def test_the_statevector_device_refuses_large_work():
    with refused("qubits and the limit is 26"):
        make_estimator("qbounded", backend="statevector").estimate(
            FiniteOracle([0.5, 0.5], randn(2, 8)), 1e6
        )
    with refused("use the emulator"):
        make_estimator("ae", backend="statevector").estimate(FiniteOracle([0.5, 0.5], [0, 1]), 1e9)


def test_published_costs():
    assert [costs.degree(t, 1e-3) for t in (1, 10, 100, 1e3, 1e4)] == [4, 17, 115, 1031, 10067]
    assert [Readout.uniform(dim, 0.05).runs for dim in (1, 8, 64, 1024)] == [7, 13, 21, 31]


@pytest.mark.parametrize("tolerance", [1e-2, 1e-5, 1e-12])
@pytest.mark.parametrize("steps", [1, 7, 200, 201, 3000, 10**6])
def test_the_strongest_phase_is_just_within_the_tolerance(steps, tolerance):
    def tail(degree):
        return 2 * np.abs(special.jv(degree + 1 + np.arange(3000), strength)).sum()

    strength = costs.strongest_phase(2 * steps, tolerance)
    assert tail(steps) <= tolerance < tail(steps - 1)
    assert costs.degree(strength, tolerance) == steps


@pytest.mark.parametrize("strength", [1, 10, 60])
def test_a_polynomial_of_the_charged_degree_makes_the_phase(strength):
    """Powers of a walk operator, as circuits, weighted by Bessel functions, give exp(i t f)."""
    probs, values, flag = tensor([0.2, 0.5, 0.3, 0]), tensor([-0.9, 0.7, 0.1, 0]), ("flag", 0)
    oracle = prepare_distribution(probs, "outcome").then(Circuit(flag=1))
    oracle = oracle.ry(flag, values.acos(), oracle["outcome"]).as_query()
    frame = Circuit(**oracle.registers)
    reflect = frame.phase(math.pi).phase(math.pi, when=dict.fromkeys(frame.wires, 0))
    walk = oracle.then(frame.phase(math.pi, when={flag: 1}), oracle.inverse(), reflect)
    basis = [frame.x(w, torch.arange(8) >> (2 - i) & 1) for i, w in enumerate(frame.wires)]
    matrix = statevector(frame.then(*basis, walk)).T.numpy().astype(complex)
    degree = costs.degree(strength, 1e-3)
    assert walk.queries * degree == costs.phase_queries(strength, 1e-3)

    def error(most):
        terms = (
            1j**k * special.jv(k, strength) * np.linalg.matrix_power(matrix, k)
            for k in range(-most, most + 1)
        )
        return np.linalg.norm(
            sum(terms)[:, 0] - np.exp(1j * strength * float(probs @ values)) * np.eye(8)[0]
        )

    assert error(degree) <= 1e-3 < error(degree // 2)


@pytest.mark.parametrize("order", [1, 3, 6])
def test_central_differences_are_exact_for_polynomials(order):
    steps, weights = np.arange(1.0, order + 1), np.array(coefficients(order))
    moments = [2 * weights @ steps**power / order**power for power in range(1, 2 * order, 2)]
    close(moments, [1 / order] + [0] * (order - 1), 1e-12)
