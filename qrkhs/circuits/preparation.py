"""Circuits that write tables into registers: distributions, amplitudes and integers."""

from collections.abc import Sequence

import torch
from torch import Tensor

from qrkhs._core.errors import InputError
from qrkhs.circuits.circuit import Circuit, Wire, qubits_for


def padded(values: Tensor, qubits: int | None = None) -> Tensor:
    """`values` with zeros added, so that the last axis has one entry for each basis state."""
    size = 2 ** (qubits_for(values.shape[-1]) if qubits is None else qubits)
    return torch.nn.functional.pad(values, (0, size - values.shape[-1]))


def prepare_distribution(probs: Tensor, register: str) -> Circuit:
    """The circuit |0⟩ → Σ_k √p_k |k⟩.

    Args:
        probs: p, [..., K]. Leading axes are batch axes, and gradients pass through.
        register: the name of the circuit's one register, of ⌈log₂ K⌉ qubits or at least one.
    """
    return prepare_amplitudes(_root(probs), register)


def prepare_amplitudes(amplitudes: Tensor, register: str) -> Circuit:
    """The circuit |0⟩ → Σ_k a_k |k⟩ / ‖a‖: one R_Y a qubit, multiplexed on those before it.

    Args:
        amplitudes: a, real or complex and not all zero, [..., K]. Leading axes are batch axes.
        register: the name of the circuit's one register, of ⌈log₂ K⌉ qubits or at least one.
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
    """Refuse a vector that cannot be normalised."""
    if not amplitudes.ne(0).any(-1).all():
        raise InputError(
            "a zero vector has no amplitude encoding; shift the data, or give the kernel an offset"
        )


def write_integers(
    circuit: Circuit, register: str, integers: Tensor, controls: Sequence[Wire] = ()
) -> Circuit:
    """XOR into `register` the integer that the table gives for the value of the controls."""
    for place, wire in enumerate(reversed(circuit[register])):
        circuit = circuit.x(wire, integers >> place & 1, controls)
    return circuit


def chance_angle(chance: Tensor) -> Tensor:
    """The R_Y angle that gives |1⟩ with this chance: 2 asin √p."""
    return 2 * torch.atan2(_root(chance), _root(1 - chance))


def _root(values: Tensor) -> Tensor:
    """√max(values, 0), whose gradient at 0 is 0 rather than infinite."""
    positive = values > 0
    return torch.where(positive, torch.where(positive, values, 1).sqrt(), 0)
