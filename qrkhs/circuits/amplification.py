"""Amplitude amplification and phase estimation around a circuit with a qubit named "flag"."""

import math

from torch import Tensor

from qrkhs.circuits.circuit import Circuit

_FLAG = ("flag", 0)


def _grover(oracle: Circuit, when: dict[tuple[str, int], int], frame: Circuit) -> Circuit:
    """Q = A (2|0⟩⟨0| − 1) A† (1 − 2·flag). Only its reflections need the control."""
    mark = frame.phase(math.pi, when=when | {_FLAG: 0})
    reflect = frame.phase(math.pi, when=when | dict.fromkeys(oracle.wires, 0))
    return mark.then(oracle.inverse(), reflect, oracle)


def amplified(oracle: Circuit, rounds: int) -> Circuit:
    """Q^k A, which raises the flag's chance from sin²θ to sin²((2k+1)θ) in 2k + 1 queries.

    Args:
        oracle: A, a circuit with a one-qubit register named "flag".
        rounds: k, the number of Grover steps Q.
    """
    oracle = oracle.as_query()
    return oracle.then(*[_grover(oracle, {}, Circuit(**oracle.registers))] * rounds)


def phase_estimation(oracle: Circuit, qubits: int, offset: float | Tensor = 0.0) -> Circuit:
    """Canonical amplitude estimation on M points, in 2M − 1 queries.

    The new register "phase" reads close to ±Mθ/π + offset, modulo M.

    Args:
        oracle: a circuit whose one-qubit register "flag" reads 1 with chance sin²θ.
        qubits: the size of the new register, so that M = 2^qubits.
        offset: a shift of the reading, in grid points; a number or a batch [...].
    """
    oracle = oracle.as_query()
    frame = Circuit(**oracle.registers, phase=qubits)
    circuit = frame.then(oracle)
    for place, wire in enumerate(reversed(frame["phase"])):
        shift = 2 * math.pi * offset * 2 ** (place - qubits)
        circuit = circuit.h(wire).phase(shift, when={wire: 1})
        circuit = circuit.then(*[_grover(oracle, {wire: 1}, frame)] * 2**place)
    return circuit.inverse_qft("phase")
