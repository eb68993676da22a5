"""The two-qubit gates of one oracle call, which turn its noise into an error rate for each gate."""

import contextlib
import functools
import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from qrkhs._core.errors import InputError
from qrkhs.circuits.circuit import Circuit, Gate
from qrkhs.circuits.export import to_qiskit
from qrkhs.envs import TabularMDP
from qrkhs.modules import Policy, controlled_circuit
from qrkhs.oracles import Oracle
from qrkhs.oracles.circuits import oracle_circuit

# Circuits are built for tasks up to this many steps, and entries of the table of transitions.
_MOST_STEPS, _MOST_TRANSITIONS = 1000, 2**22
# A multiplexer is transpiled with up to this many controls. Each further one doubles its gates.
_MOST_CONTROLS = 8
# The register |θ⟩ of the numerical algorithm: qubits for each parameter, and their spacing.
_THETA_BITS, _THETA_STEP = 4, 0.1


def gate_rows(
    env: Any, policy: Policy, oracles: Mapping[str, Any], noise: float | None
) -> list[dict[str, Any]]:
    """The qubits and two-qubit gates of each circuit that can be built, and its `error_per_gate`.

    The first is the episode with its rewards, which every oracle contains. The others are the
    `oracles` of the algorithms, whose arithmetic is a table look-up. The last is no oracle call but
    the policy controlled by |θ⟩, of which the numerical algorithm's call has one in each step.
    """
    if not isinstance(env, TabularMDP) or env.horizon > _MOST_STEPS:
        return []
    if env.n_states**2 * env.n_actions > _MOST_TRANSITIONS:
        return []

    def circuit_of(oracle: Any) -> Circuit:
        if isinstance(oracle, Oracle):
            return oracle_circuit(oracle, policy.circuit())[0]
        controlled = controlled_circuit(policy, _THETA_BITS, _THETA_STEP)[0]
        return env.circuits().probability_oracle(controlled, env.gamma, env.horizon)[0]

    builders: dict[str, Callable[[], Circuit]] = {
        "episode": lambda: env.circuits().trajectory(policy.circuit(), env.horizon, rewards=True),
        **{name: functools.partial(circuit_of, oracle) for name, oracle in oracles.items()},
    }
    rows = []
    for name, build in builders.items():
        try:
            circuit = build()
        except InputError:  # too large, or with rewards that no circuit of ours writes
            continue
        gates = two_qubit_gates(circuit)
        rate = None if noise is None else error_per_gate(noise, gates)
        sizes = {"qubits": len(circuit.wires), "two_qubit_gates": gates}
        rows.append({"circuit": name, **sizes, "error_per_gate": rate})
    for name, chosen in (("policy with theta", None), ("policy with 1 parameter", [0])):
        with contextlib.suppress(InputError):
            circuit = controlled_circuit(policy, _THETA_BITS, _THETA_STEP, chosen)[0]
            sizes = {"qubits": len(circuit.wires), "two_qubit_gates": two_qubit_gates(circuit)}
            return [*rows, {"circuit": name, **sizes, "error_per_gate": None}]
    return rows


def error_per_gate(noise: float, gates: int) -> float | None:
    """The rate r at which `gates` gates fail with chance `noise`: (1 − r)^gates = 1 − noise."""
    return -math.expm1(math.log1p(-noise) / gates) if gates else None


def two_qubit_gates(circuit: Circuit) -> int:
    """The CNOTs that Qiskit's transpiler makes of `circuit`, where any two qubits can meet.

    Each shape of gate is transpiled once, without helper qubits. A multiplexed gate counts as one
    controlled gate for each entry of its table, or as Qiskit's multiplexer if that takes fewer.
    """
    return sum(map(_cnots, circuit.gates))


def _cnots(gate: Gate) -> int:
    if gate.kind == "query":
        return 0
    controls = len(gate.controls) + len(gate.when)
    one_by_one = int(gate.table.count_nonzero()) * _single(gate.kind, len(gate.targets), controls)
    if gate.kind not in ("ry", "x", "phase") or not gate.controls:
        return one_by_one
    few = min(controls, _MOST_CONTROLS)
    return min(one_by_one, _multiplexer(gate.kind, few) << controls - few)


@functools.cache
def _single(kind: str, targets: int, controls: int) -> int:
    frame = Circuit(target=targets, control=controls)
    if not frame.wires:
        return 0
    when = dict.fromkeys(frame["control"], 1)
    if kind in ("qft", "iqft"):
        circuit = frame.inverse_qft("target")
    elif kind == "phase":
        circuit = frame.phase(1.0, when=when)
    else:
        circuit = getattr(frame, kind)(("target", 0), *[1.0] * (kind == "ry"), when=when)
    return _transpiled(to_qiskit(circuit))


@functools.cache
def _multiplexer(kind: str, controls: int) -> int:
    """For a table with no pattern. A multiplexed X is a diagonal between two Hadamard gates."""
    from qiskit import QuantumCircuit
    from qiskit.circuit.library import DiagonalGate, UCRYGate

    angles = np.random.default_rng(0).random(2 ** (controls + (kind == "x")))
    gate = UCRYGate(list(angles)) if kind == "ry" else DiagonalGate(list(np.exp(1j * angles)))
    circuit = QuantumCircuit(gate.num_qubits)
    circuit.append(gate, circuit.qubits)
    return _transpiled(circuit)


def _transpiled(circuit: Any) -> int:
    from qiskit import transpile

    found = transpile(
        circuit,
        basis_gates=["u", "cx"],
        optimization_level=1,
        seed_transpiler=0,
        qubits_initially_zero=False,
    )
    return found.count_ops().get("cx", 0)
