"""The data re-uploading circuit, a Raw-PQC in the sense of the paper's Definition 3.1.

References:
    Jerbi, Gyurik, Marshall and Briegel, "Parametrized Quantum Policies for Reinforcement
    Learning", arXiv:2103.05577.
"""

import math

from torch import Tensor

from qrkhs.circuits.circuit import Circuit, Wire


def ring(qubits: int) -> list[tuple[int, int]]:
    """List the neighbouring pairs in a ring of `qubits` qubits, each pair once."""
    return [(i, (i + 1) % qubits) for i in range(qubits if qubits > 2 else qubits - 1)]


def reuploading_circuit(angles: Tensor, encodings: Tensor, measured: int) -> Circuit:
    """Build L layers of trainable rotations, a ring of CZ gates and an encoding of the state.

    One more layer of trainable rotations ends the circuit.

    Args:
        angles: the angles of R_X, R_Y and R_Z on each qubit, in that order, [..., L + 1, n, 3].
        encodings: the angles of the R_X gates that encode the state, [..., L, n].
        measured: how many of the last qubits form the register "action". The rest form "work".
    """
    layers, qubits = encodings.shape[-2:]
    sizes = {"work": qubits - measured, "action": measured}
    circuit = Circuit(**{name: size for name, size in sizes.items() if size})
    wires = circuit.wires
    for layer in range(layers + 1):
        for i, wire in enumerate(wires):
            x, y, z = angles[..., layer, i, :].unbind(-1)
            circuit = _rx(circuit, wire, x).ry(wire, y).rz(wire, z)
        if layer == layers:
            break
        for i, j in ring(qubits):
            circuit = circuit.phase(math.pi, when={wires[i]: 1, wires[j]: 1})
        for i, wire in enumerate(wires):
            circuit = _rx(circuit, wire, encodings[..., layer, i])
    return circuit


def _rx(circuit: Circuit, wire: Wire, angles: Tensor) -> Circuit:
    """Add R_X on `wire`, as S† R_Y S."""
    turned = circuit.phase(math.pi / 2, when={wire: 1}).ry(wire, angles)
    return turned.phase(-math.pi / 2, when={wire: 1})
