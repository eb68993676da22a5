"""The noisy outcome distributions against Qiskit Aer's density matrix, and the limit on depth."""

import math
from dataclasses import replace

import pytest
import torch

from qrkhs.circuits import Circuit, amplified, prepare_distribution, to_qiskit
from qrkhs.circuits.circuit import from_gates
from qrkhs.estimators import Estimator, Hardware, make_estimator
from qrkhs.estimators.devices import costs
from qrkhs.estimators.devices.base import PhaseState, Shell
from qrkhs.estimators.devices.emulator import Emulator
from qrkhs.estimators.devices.outcomes import exact_distribution
from qrkhs.estimators.devices.statevector import StatevectorDevice
from qrkhs.oracles import FiniteOracle
from tests.support import assert_follows, refused, seeded

ORACLE = FiniteOracle([0.8, 0.15, 0.04, 0.01], [[0, 0], [0.3, -1], [1, 0.5], [0.6, 2]])
NOISE = 0.04
# So many shots that a frequency equals its probability to within 1e-6.
SHOTS = 1e12


def tensor(value):
    return torch.tensor(value, dtype=torch.float64)


def noisy(kind, trials=1, oracle=ORACLE):
    device = kind(oracle, trials, seeded(0))
    device._hardware = Hardware(noise=NOISE)
    return device


def on_aer(circuit, *registers, more_calls=0):
    """The distribution of `registers` when each oracle call depolarises with probability NOISE.

    `more_calls` counts the calls of a phase oracle, which is a single gate here. The channel
    commutes with every gate, so their noise can be applied after the first gate.
    """
    aer = pytest.importorskip("qiskit_aer")
    from qiskit.quantum_info import Operator
    from qiskit_aer.noise import depolarizing_error

    built = to_qiskit(Circuit(**circuit.registers))
    channel = depolarizing_error(NOISE, len(circuit.wires))
    for place, gate in enumerate(circuit.gates):
        built.unitary(Operator(to_qiskit(from_gates(circuit.registers, [gate]))), built.qubits)
        for _ in range((gate.kind == "query") + more_calls * (place == 0)):
            built.append(channel, built.qubits)
    named = {register.name: register for register in built.qregs}
    built.save_probabilities([qubit for name in registers[::-1] for qubit in named[name]])
    found = aer.AerSimulator(method="density_matrix", max_parallel_threads=1).run(built).result()
    return tensor(found.data()["probabilities"])


def distance(first, second):
    return float((first - second).abs().sum() / 2)


def with_rest(probs):
    return torch.cat([probs.flatten(), 1 - probs.sum()[None]])


@pytest.mark.parametrize("kind", [Emulator, StatevectorDevice])
@pytest.mark.parametrize("rounds", [0, 1, 6])
def test_a_flag_after_grover_rounds(kind, rounds):
    expected = on_aer(noisy(StatevectorDevice)._grover_circuit(rounds, None, 0, 1), "flag")
    hits = noisy(kind).amplify(tensor([[0, rounds]]), tensor([[0, SHOTS]]))[0, 1]
    assert distance(expected, with_rest(hits / SHOTS).flip(0)) < 1e-4


@pytest.mark.parametrize("rounds", [1, 3])
def test_event_hits_exclude_the_false_hits_that_noise_creates(rounds):
    """A shot counts if its value register repeats its outcome, as 1 in 4 random strings does."""
    oracle = FiniteOracle([0.93, 0.07], [0, 1])
    circuit = prepare_distribution(oracle.probs, "outcome").then(Circuit(value=1, flag=1))
    for copy in ("value", "flag"):
        circuit = circuit.x((copy, 0), when={("outcome", 0): 1})
    valid = on_aer(amplified(circuit, rounds), "outcome", "value", "flag")[0b111]
    false_hits = (1 - (1 - NOISE) ** (2 * rounds + 1)) / 8
    hits = noisy(Emulator, oracle=oracle).amplify_event(tensor([[rounds]]), tensor([[SHOTS]]))
    assert abs(valid - false_hits - hits / SHOTS) < 1e-4
    expected = with_rest(valid - false_hits).flip(0)
    hits = noisy(StatevectorDevice, 2000, oracle).amplify_event(
        tensor([[rounds]]).expand(2000, 1), torch.ones(2000, 1).double()
    )
    assert_follows(hits.long(), expected)
    above, ones = torch.full((20_000, 1), 0.5).double(), torch.ones(20_000, 1).double()
    norms = noisy(Emulator, 20_000, oracle).search(rounds * ones, ones, 0 * ones, above)
    assert_follows((norms > 0).long(), expected)


@pytest.mark.parametrize("kind", [Emulator, StatevectorDevice])
def test_phase_estimation(kind):
    coin = FiniteOracle([0.8, 0.2], [0, 1])
    circuit = noisy(StatevectorDevice, oracle=coin)._phase_estimation_circuit(
        4, tensor(0.3), None, 0, 0
    )
    expected, four = on_aer(circuit, "phase"), tensor([[4]])
    watched = torch.tensor([[[0, 1, 1, 2, 3]]])
    counts = noisy(kind, oracle=coin).count_phase_estimates(
        four, tensor([[0.3]]), tensor([[SHOTS]]), watched
    )[0, 0]
    assert counts[2] == 0
    assert distance(expected, counts[[0, 1, 3, 4]] / SHOTS) < 1e-4
    offsets = tensor(0.3).expand(1, 1, 10_000)
    assert_follows(noisy(kind, oracle=coin).estimate_phase(four, offsets), expected)


@pytest.mark.parametrize("kind", [Emulator, StatevectorDevice])
@pytest.mark.parametrize("window", [0.0, "sine"])
def test_phase_states(kind, window):
    one, offsets = tensor([1.0]), tensor([[0.2, 0.7]])
    scale = 2 / ORACLE.bounds().l1 * one
    state = PhaseState(5 * one, scale, (4 * one).long(), 0 * offsets, 1e-3, window)
    circuit = noisy(StatevectorDevice)._phase_circuit(state, offsets, 0)
    expected = on_aer(circuit, "x0", "x1", more_calls=costs.phase_queries(5, 1e-3))
    # Noise affects all registers at once, so their joint distribution is not a product.
    outcomes = noisy(kind).read_phases(state, offsets.expand(1, 10_000, 2))
    assert_follows(outcomes @ torch.tensor([4, 1]), expected)
    positions = noisy(Emulator)._positions(state)[0] + offsets[0]
    ideal = torch.kron(*(exact_distribution(position, 4, window) for position in positions))
    survival = Hardware(noise=NOISE).survival(costs.phase_queries(5, 1e-3))
    assert distance(expected, survival * ideal + (1 - survival) / 16) < 1e-4
    if window:
        with refused("uniform grid"):
            noisy(kind).count_phases(state, offsets, 10)
        return
    counts = noisy(kind).count_phases(state, offsets, int(SHOTS))[0] / SHOTS
    for axis in range(2):
        assert (
            distance(with_rest(expected.view(4, 4).sum(1 - axis)[:2]), with_rest(counts[axis]))
            < 1e-4
        )


class Own(Estimator):
    """A user's estimator that knows nothing of the limits, and has a `noise` of its own."""

    def __init__(self, rounds=0, noise="mine"):
        self.rounds, self.noise = rounds, noise

    def run(self, device, target):
        ones = torch.ones(device.trials, device.dim).double()
        shots = target.queries // (2 * self.rounds + 1)
        return device.amplify(self.rounds * ones, shots * ones) / shots


def test_a_user_s_estimator_is_bound_by_both_limits():
    coin = FiniteOracle([0.99, 0.01], [0, 1])
    with refused("circuit of 11 oracle calls, and max_depth is 10"):
        make_estimator(Own, rounds=5, max_depth=10).estimate(coin, 1e4)
    own = Own(5)
    bound = make_estimator(own, max_depth=11, noise=0.1)
    assert (own.hardware.ideal, bound.noise, bound.hardware) == (True, "mine", Hardware(11, 0.1))
    expected = 0.5 + 0.9**11 * (math.sin(11 * math.asin(0.1)) ** 2 - 0.5)
    assert abs(bound.estimate(coin, 1e13, generator=seeded(0)).value - expected) < 1e-5


def test_every_experiment_keeps_to_the_depth():
    ones, centre = torch.ones(1, 1).double(), torch.zeros(1, 2).double()
    state = PhaseState(ones[0], ones[0] / 9, 4 * ones[0].long(), centre, 1e-3)
    boosted = replace(state, shell=Shell(centre, ones, 9 * ones), rounds=1)
    for depth, experiment in [
        (9, lambda d: d.amplify(4 * ones, ones, Shell(centre, ones, 9 * ones))),
        (9, lambda d: d.amplify_event(4 * ones, ones)),
        (9, lambda d: d.search(4 * ones, ones, centre, ones)),
        (7, lambda d: d.estimate_phase(4 * ones.expand(1, 2), centre[..., None])),
        (7, lambda d: d.count_phase_estimates(4 + centre, centre, 1 + centre, ones[None].long())),
        (8, lambda d: d.read_phases(state, centre[None])),
        (24, lambda d: d.count_phases(boosted, centre, 5)),
    ]:
        device = Emulator(ORACLE, 1, seeded(0))
        device._hardware = Hardware(depth - 1)
        with refused(f"circuit of {depth} oracle calls"):
            experiment(device)
        assert device.queries == 0
        device._hardware = Hardware(depth)
        experiment(device)
