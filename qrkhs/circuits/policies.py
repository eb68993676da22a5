"""The paper's policy circuits (Section 4). Each prepares a register named "action".

A circuit that depends on the state has one batch entry for each state, along its last batch axis.
`circuit.multiplexed("state", qubits)` then joins them into the policy oracle Π, as in Figure 5.

References:
    Bossens, Bharti and Thompson, arXiv:2411.06650, Sections 4.1 and 4.2.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from qrkhs.circuits.circuit import Circuit, qubits_for
from qrkhs.circuits.preparation import padded, prepare_distribution, ry_angle


def rotations(angles: Tensor, register: str = "action") -> Circuit:
    """Apply R_Y(angles[..., j]) to qubit j of a new `register`.

    On the action register, this prepares one of the paper's quantum policy weights |β′⟩.
    """
    circuit = Circuit(**{register: angles.shape[-1]})
    for wire, angle in zip(circuit[register], angles.unbind(-1), strict=True):
        circuit = circuit.ry(wire, angle)
    return circuit


def kronecker_circuit(angles: Tensor) -> Circuit:
    """Build the Kronecker Representer PQC from `angles` [..., states, action qubits].

    Each state is a centre c_i, and controls its own rotations of the action qubits:

        Π |s⟩|0⟩ = |s⟩ Σ_i δ(s, c_i) |β′_i⟩,    |β′_i⟩ = ⊗_j R_Y(angles[i, j]) |0⟩.

    References:
        Bossens, Bharti and Thompson, arXiv:2411.06650, Figure 3a and Lemma 4.1.
    """
    return rotations(angles).multiplexed("state", qubits_for(angles.shape[-2]))


def gip_circuit(
    overlaps: Circuit | Sequence[Circuit], angles: Tensor, bias: Tensor | None = None
) -> Circuit:
    """Build the general inner product (GIP) Representer PQC.

    An index register selects one of N centres uniformly. The rotations of centre c_j act only if
    its inner product register reads |0…0⟩, which has the probability κ(s, c_j) = |⟨φ(c_j)|φ(s)⟩|².
    Without a bias, the action is otherwise all zeros, so for any other action

        π(a|s) = (1/N) Σ_j κ(s, c_j) |⟨a|β′_j⟩|².

    The paper prepares the index with Hadamard gates. We use rotations, so that any N works.

    Args:
        overlaps: the circuits that put ⟨φ(c_j)|φ(s)⟩ in the amplitude of |0…0⟩. A list of N gives
            the paper's form, with a register for each. A single circuit whose last batch axis runs
            over the centres needs only one register, and gives the same distribution of actions.
        angles: the rotations that prepare each |β′_j⟩, [..., centres, action qubits].
        bias: rotations that are applied first, whatever the centre, [..., action qubits].

    References:
        Bossens, Bharti and Thompson, arXiv:2411.06650, Lemma 4.2, and Figure 3b (without a bias)
        or 3c (with one).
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
        when = {wire: centre >> bit & 1 for bit, wire in enumerate(reversed(index))}
        circuit = circuit.then(overlap)
        for wire, angle in zip(circuit["action"], angles[..., centre, :].unbind(-1), strict=True):
            circuit = circuit.ry(wire, angle, when=when | dict.fromkeys(overlap.wires, 0))
    return circuit


def kitaev_webb_circuit(probs: Tensor, dims: int = 1) -> Circuit:
    """Prepare Σ_a √probs[..., a] |a⟩ by Kitaev and Webb's method, least significant qubit first.

    Given the lower bits, each angle divides the remaining probability between the even and the odd
    grid points. The paper sums a Gaussian over all integers for this. We sum `probs` over the grid,
    so that the circuit is also exact at the grid's edges.

    If `dims` > 1, the register has that many equal parts, which are prepared independently. The
    distribution must then be a product over them, as a Gaussian with diagonal covariance is.

    References:
        Bossens, Bharti and Thompson, arXiv:2411.06650, Section 4.2 and Figure 4.

        Kitaev and Webb, "Wavefunction preparation and resampling using a quantum computer",
        arXiv:0801.0342.
    """
    probs = padded(probs)
    circuit = Circuit(action=qubits_for(probs.shape[-1]))
    bits = circuit.qubits // dims
    for part in range(dims):
        wires = circuit["action"][part * bits : (part + 1) * bits]
        marginal = probs.unflatten(-1, (2 ** (part * bits), 2**bits, -1)).sum((-3, -1))
        for known in range(bits):
            even, odd = marginal.unflatten(-1, (-1, 2, 2**known)).sum(-3).unbind(-2)
            angles = ry_angle(odd / torch.where(even + odd > 0, even + odd, 1))
            target, lower_bits = wires[-1 - known], wires[bits - known :]
            circuit = circuit.ry(target, angles if known else angles[..., 0], lower_bits)
    return circuit
