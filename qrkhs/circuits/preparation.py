"""State preparation: circuits that load a distribution, amplitudes or integers into a register."""

from collections.abc import Sequence

import torch
from torch import Tensor

from qrkhs._core.errors import InputError
from qrkhs.circuits.circuit import Circuit, Wire, qubits_for


def padded(values: Tensor, qubits: int | None = None) -> Tensor:
    """Pad the last axis of `values` with zeros, to one entry for each basis state of a register."""
    size = 2 ** (qubits_for(values.shape[-1]) if qubits is None else qubits)
    return torch.nn.functional.pad(values, (0, size - values.shape[-1]))


def prepare_distribution(probs: Tensor, register: str) -> Circuit:
    """Build the circuit |0⟩ → Σ_k √p_k |k⟩.

    Args:
        probs: p, [..., K]. Leading axes are batch axes, and gradients pass through.
        register: the name of the circuit's only register. It has ⌈log₂ K⌉ qubits, and at least one.
    """
    return prepare_amplitudes(_safe_sqrt(probs), register)


def prepare_amplitudes(amplitudes: Tensor, register: str) -> Circuit:
    """Build the circuit |0⟩ → Σ_k a_k |k⟩ / ‖a‖.

    Each qubit gets one R_Y gate, multiplexed on the qubits before it. Its angle divides the norm of
    the remaining amplitudes between the qubit's two values. Complex phases are applied at the end.

    Args:
        amplitudes: a, real or complex and not all zero, [..., K]. Leading axes are batch axes.
        register: the name of the circuit's only register. It has ⌈log₂ K⌉ qubits, and at least one.
    """
    amplitudes = padded(amplitudes)
    check_nonzero(amplitudes)
    circuit = Circuit(**{register: qubits_for(amplitudes.shape[-1])})
    wires = circuit[register]
    level = amplitudes.abs() if amplitudes.is_complex() else amplitudes
    tables = []
    for _ in wires:
        zero, one = level[..., 0::2], level[..., 1::2]
        empty = (zero == 0) & (one == 0)  # a branch without amplitude: any angle will do
        zero = torch.where(empty, 1, zero)
        tables.append(2 * torch.atan2(one, zero))
        level = torch.where(empty, 0, torch.hypot(zero, one))
    for depth, table in enumerate(reversed(tables)):
        circuit = circuit.ry(wires[depth], table if depth else table[..., 0], wires[:depth])
    return circuit.phase(amplitudes.angle(), wires) if amplitudes.is_complex() else circuit


def check_nonzero(amplitudes: Tensor) -> None:
    """Raise an error if a vector of `amplitudes` is zero, and so cannot be normalised."""
    if not amplitudes.ne(0).any(-1).all():
        raise InputError(
            "a zero vector has no amplitude encoding; shift the data, or give the kernel an offset"
        )


def write_integers(
    circuit: Circuit, register: str, integers: Tensor, controls: Sequence[Wire] = ()
) -> Circuit:
    """Add the table look-up |c⟩|y⟩ → |c⟩|y ⊕ integers[c]⟩, from `controls` c into `register` y."""
    for bit, wire in enumerate(reversed(circuit[register])):
        circuit = circuit.x(wire, integers >> bit & 1, controls)
    return circuit


def ry_angle(probability: Tensor) -> Tensor:
    """Return 2 asin √p, the R_Y angle after which |0⟩ reads 1 with probability p."""
    return 2 * torch.atan2(_safe_sqrt(probability), _safe_sqrt(1 - probability))


def _safe_sqrt(values: Tensor) -> Tensor:
    """Return √max(values, 0), with a gradient at 0 that is 0 rather than infinite."""
    positive = values > 0
    return torch.where(positive, torch.where(positive, values, 1).sqrt(), 0)
