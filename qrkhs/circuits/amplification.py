"""Amplitude amplification and amplitude estimation, for a circuit with a qubit named "flag".

References:
    Brassard, Høyer, Mosca and Tapp, "Quantum amplitude amplification and estimation",
    arXiv:quant-ph/0005055.
"""

import math

from torch import Tensor

from qrkhs.circuits.circuit import Circuit

_FLAG = ("flag", 0)


def amplified(oracle: Circuit, rounds: int) -> Circuit:
    """Build Q^k A, which takes the flag's probability from sin²θ to sin²((2k + 1)θ).

    It makes 2k + 1 queries.

    Args:
        oracle: A, a circuit with a one-qubit register named "flag".
        rounds: k, the number of applications of the Grover operator Q.
    """
    oracle = oracle.as_query()
    return oracle.then(*[_grover(oracle, {}, Circuit(**oracle.registers))] * rounds)


def phase_estimation(oracle: Circuit, qubits: int, offset: float | Tensor = 0.0) -> Circuit:
    """Build canonical amplitude estimation: phase estimation of the Grover operator on M points.

    It makes 2M − 1 queries. The new register "phase" reads close to ±Mθ/π + offset, modulo M.

    Args:
        oracle: a circuit whose one-qubit register "flag" reads 1 with probability sin²θ.
        qubits: the size of the new register, so that M = 2^qubits.
        offset: a shift that is added to the reading; a number or a batch [...].
    """
    oracle = oracle.as_query()
    frame = Circuit(**oracle.registers, phase=qubits)
    circuit = frame.then(oracle)
    for bit, wire in enumerate(reversed(frame["phase"])):
        shift = 2 * math.pi * offset * 2 ** (bit - qubits)
        circuit = circuit.h(wire).phase(shift, when={wire: 1})
        circuit = circuit.then(*[_grover(oracle, {wire: 1}, frame)] * 2**bit)
    return circuit.inverse_qft("phase")


def _grover(oracle: Circuit, when: dict[tuple[str, int], int], frame: Circuit) -> Circuit:
    """Build the Grover operator Q = A (2|0⟩⟨0| − 1) A† (1 − 2·flag), controlled on `when`.

    Only the two reflections need the control, since A and A† cancel without them. `frame` is an
    empty circuit with all the registers.
    """
    mark = frame.phase(math.pi, when=when | {_FLAG: 0})
    reflect = frame.phase(math.pi, when=when | dict.fromkeys(oracle.wires, 0))
    return mark.then(oracle.inverse(), reflect, oracle)
