"""The paper's policy circuits, as functions of tensors. Each fills a register named "action".

They are written for one state at a time, with states along the last batch axis.
`circuit.multiplexed("state", qubits)` turns that axis into the coherent policy oracle Π.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from qrkhs.circuits.circuit import Circuit, qubits_for
from qrkhs.circuits.preparation import chance_angle, padded, prepare_distribution


def rotations(angles: Tensor, register: str = "action") -> Circuit:
    """R_Y(angles[..., j]) on qubit j: a quantum policy weight, or a rotation encoding."""
    circuit = Circuit(**{register: angles.shape[-1]})
    for wire, angle in zip(circuit[register], angles.unbind(-1), strict=True):
        circuit = circuit.ry(wire, angle)
    return circuit


def kronecker_circuit(angles: Tensor) -> Circuit:
    """The Kronecker Representer PQC Π for angles [..., states, action qubits]."""
    return rotations(angles).multiplexed("state", qubits_for(angles.shape[-2]))


def gip_circuit(
    overlaps: Circuit | Sequence[Circuit], angles: Tensor, bias: Tensor | None = None
) -> Circuit:
    """The general inner product Representer PQC, for angles [..., centres, action qubits].

    An index register picks one of N centres uniformly. Centre j's rotations act where its
    overlap circuit, which has amplitude ⟨φ(c_j)|φ(s)⟩ on |0…0⟩, reads zero. A list of N overlap
    circuits gives the paper's form, with a register for each. One circuit whose last batch axis
    runs over the centres shares a single register; the action's distribution is the same.
    """
    count = angles.shape[-2]
    circuit = prepare_distribution(angles.new_full((count,), 1 / count), "index")
    circuit = circuit.then(Circuit(action=angles.shape[-1]) if bias is None else rotations(bias))
    index = circuit["index"]
    if isinstance(overlaps, Circuit):
        circuit = circuit.then(overlaps.multiplexed("index", len(index)))
        when = dict.fromkeys(overlaps.wires, 0)
        for wire, table in zip(circuit["action"], angles.unbind(-1), strict=True):
            circuit = circuit.ry(wire, padded(table), index, when)
        return circuit
    for centre, overlap in enumerate(overlaps):
        overlap = overlap.renamed(**{name: f"{name}{centre}" for name in overlap.registers})
        when = {wire: centre >> place & 1 for place, wire in enumerate(reversed(index))}
        circuit = circuit.then(overlap)
        for wire, angle in zip(circuit["action"], angles[..., centre, :].unbind(-1), strict=True):
            circuit = circuit.ry(wire, angle, when=when | dict.fromkeys(overlap.wires, 0))
    return circuit


def kitaev_webb_circuit(probs: Tensor, dims: int = 1) -> Circuit:
    """Prepare Σ_a √probs[..., a] |a⟩ in Kitaev and Webb's order, least significant qubit first.

    Each angle splits what remains between even and odd grid points. The sums run over the grid
    alone, not over all integers, so the circuit is exact at the edges too. With `dims` above 1
    the distribution must be a product over that many equal parts of the register (a diagonal
    covariance), and no gate joins two parts.
    """
    probs = padded(probs)
    circuit = Circuit(action=qubits_for(probs.shape[-1]))
    bits = circuit.qubits // dims
    for part in range(dims):
        wires = circuit["action"][part * bits : (part + 1) * bits]
        marginal = probs.unflatten(-1, (2 ** (part * bits), 2**bits, -1)).sum((-3, -1))
        for known in range(bits):
            even, odd = marginal.unflatten(-1, (-1, 2, 2**known)).sum(-3).unbind(-2)
            angles = chance_angle(odd / torch.where(even + odd > 0, even + odd, 1))
            circuit = circuit.ry(
                wires[-1 - known], angles if known else angles[..., 0], wires[bits - known :]
            )
    return circuit
