import math
import sys

import numpy as np
import pytest
import torch
from qiskit import qasm3
from qiskit.quantum_info import Statevector

from qrkhs.circuits import (
    Circuit,
    amplified,
    backend,
    draw,
    phase_estimation,
    prepare_amplitudes,
    prepare_distribution,
    probabilities,
    simulator,
    statevector,
    to_qasm,
    to_qiskit,
)
from qrkhs.circuits.policies import kitaev_webb_circuit, kronecker_circuit
from qrkhs.envs import make_env
from qrkhs.modules import make_kernel
from tests.support import close, randn, random_mdp, random_policy, refused


def every_gate(angles):
    circuit = Circuit(a=3, b=3, idle=1)
    a, b = circuit["a"], circuit["b"]
    for i, wire in enumerate(a + b[:2]):
        circuit = circuit.ry(wire, angles[..., i])
    return (
        circuit.h(a[1], when={b[0]: 0})
        .ry(b[2], angles[..., :4], a[:2], when={a[2]: 1, b[0]: 1})
        .rz(a[0], angles[..., 16:20], (b[2], a[2]))
        .x(b[1], [0, 1, 1, 0], (a[2], a[0]), when={b[2]: 1})
        .ry(a[1], angles[..., 20:24], b[1:], when={a[0]: 0, b[0]: 1})
        .phase(angles[..., :4], b[:2], when={a[0]: 1, a[1]: 1, a[2]: 0})
        .phase(0.3)
        .inverse_qft("b")
    )


def coherent(name, **options):
    states = prepare_distribution(torch.full((4,), 0.25), "state")
    return states.then(random_policy(name, make_env("state-control"), **options).circuit())


def small_mdp():
    return random_mdp(0, 2, 2).circuits(), kronecker_circuit(randn(2, 1))


def flagged():
    return Circuit(work=1, flag=1).h(("work", 0)).ry(("flag", 0), [0.4, 1.1], [("work", 0)])


CIRCUITS = {
    "every gate": lambda: every_gate(randn(32)),
    "inverse": lambda: Circuit(b=3).h(("b", 1)).then(every_gate(randn(32)).inverse()),
    "amplitudes": lambda: prepare_amplitudes(torch.complex(randn(6), randn(6, seed=1)), "q"),
    "kronecker": lambda: coherent("kronecker"),
    "gaussian": lambda: coherent("gaussian"),
    "gaussian, full": lambda: coherent("gaussian", covariance=[[1, 0.5], [0.5, 1]]),
    "gip": lambda: coherent("gip", centres=3),
    "gip without bias": lambda: coherent("gip", centres=2, bias=False, kernel="fidelity"),
    **{name: lambda n=name: coherent(n) for name in ("softmax-pqc", "softmax-1-pqc-bs")},
    **{
        name: lambda n=name: make_kernel(n).overlap_circuit(*(1 + randn(2, 2).abs()))
        for name in ("delta", "rotation", "squared-cosine", "fidelity", "power-fidelity")
    },
    "state control": lambda: (
        make_env().circuits().trajectory(kronecker_circuit(randn(4, 2)), 3, True)
    ),
    "return": lambda: small_mdp()[0].return_oracle(small_mdp()[1], 0.8, 2)[0],
    "probability": lambda: small_mdp()[0].probability_oracle(small_mdp()[1], 0.8, 2)[0],
    "occupancy": lambda: small_mdp()[0].occupancy_oracle(
        small_mdp()[1], 0.8, 2, torch.arange(4).view(2, 2, 1)
    ),
    "grover": lambda: amplified(flagged(), 2),
    "phase estimation": lambda: phase_estimation(flagged(), 3, 0.3),
}


@pytest.mark.parametrize("name", CIRCUITS)
def test_statevector_equals_qiskits(name):
    circuit = CIRCUITS[name]()
    theirs = Statevector(to_qiskit(circuit)).data
    assert np.abs(statevector(circuit).detach().numpy() - theirs).max() < 1e-5


@pytest.mark.parametrize("name", ["every gate", "kronecker", "gaussian", "phase estimation"])
def test_qasm_reads_back_as_the_same_state(name):
    circuit = CIRCUITS[name]()
    theirs = Statevector(qasm3.loads(to_qasm(circuit))).data
    assert np.abs(statevector(circuit).detach().numpy() - theirs).max() < 1e-5


def test_split_batches_equal_single_runs(monkeypatch):
    monkeypatch.setattr(simulator, "_AMPLITUDES_AT_ONCE", 256)
    angles = randn(5, 1, 32)
    singles = torch.stack([probabilities(every_gate(row), "b", "a") for row in angles[:, 0]])
    close(probabilities(every_gate(angles), "b", "a")[:, 0], singles, 1e-6)


def test_gradients_obey_the_parameter_shift_rule():
    def probability(angles):  # one use of each angle
        states = prepare_distribution(torch.full((4,), 0.25), "state")
        circuit = states.then(kronecker_circuit(angles.unflatten(-1, (4, 2))))
        return probabilities(circuit.then(make_env().circuits().transition), "next")[..., 0]

    angles = randn(8).requires_grad_()
    shifts = math.pi / 2 * torch.eye(8)
    shifted = (probability(angles + shifts) - probability(angles - shifts)) / 2
    close(torch.autograd.grad(probability(angles), angles)[0], shifted, 1e-5)


def test_kitaev_webb_is_exact_at_the_edge_of_the_grid():
    line = (-((torch.arange(8.0).double() - 7.5) ** 2) / 8).softmax(0)
    circuit = kitaev_webb_circuit(torch.kron(line, line.flip(0)), dims=2)
    close(statevector(circuit).real, torch.kron(line, line.flip(0)).sqrt(), 1e-6)
    assert circuit.gate_counts() == {"ry": 2, "cry": 4, "ccry": 8}
    assert circuit.gates[0].targets == (("action", 2),)


def test_counts_and_drawing():
    circuit = CIRCUITS["state control"]()
    assert circuit.qubits == 15
    assert circuit.gate_counts() == {"h": 2, "ccry": 27, "cx": 4, "cry": 4}
    assert "reward2" in draw(circuit)


def test_bad_circuits_are_refused():
    pair = Circuit(q=2)
    with refused("60 qubits and the limit is 26.*closed form"):
        probabilities(Circuit(q=60))
    with refused("zero vector"):
        prepare_amplitudes(torch.zeros(4), "q")
    with refused("twice"):
        pair.x(("q", 0), when={("q", 0): 1})
    with refused("not a wire"):
        pair.h(("q", 2))
    with refused("2 values on the last axis"):
        pair.ry(("q", 0), 0.3, [("q", 1)])
    with refused("one set of angles"):
        to_qiskit(pair.ry(("q", 0), [0.1, 0.2]))


def test_without_torchquantum_only_circuits_fail(monkeypatch):
    backend._torchquantum.cache_clear()
    monkeypatch.setitem(sys.modules, "torchquantum", None)
    close(random_policy("kronecker", make_env()).probabilities().sum(1), [1] * 4)
    with refused("torchquantum-ng==0.2.0.*closed-form"):
        random_policy("kronecker", make_env(), simulator="circuit").probabilities()
