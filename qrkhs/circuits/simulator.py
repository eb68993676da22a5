"""Running circuits in batches, with gradients, in complex64.

TorchQuantum applies rotations as small dense matrices. A wire joins the state only when a gate
first touches it, and amplitudes stay real until a gate makes them complex. Where a matrix would be
mostly zeros we do without it: phases multiply, NOT gates permute, and a rotation with many
controls, or onto a new wire of a large state, is a broadcast product.
"""

import functools
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from qrkhs._core import limits
from qrkhs._core.errors import InputError
from qrkhs.circuits.backend import Backend
from qrkhs.circuits.circuit import Circuit, Gate, Wire

_MOST_DENSE_WIRES = 4  # of a gate, with its controls, that goes to TorchQuantum as a matrix
_LARGE_WIRES = 4  # from a state this wide, a rotation onto a new wire is a broadcast product
_AMPLITUDES_AT_ONCE = 2**21  # in one slice of a batch: 16 MiB of complex64


def check_width(qubits: int) -> None:
    """Refuse a circuit that is too wide to simulate."""
    if qubits > limits.QUBITS:
        raise InputError(
            f"the circuit has {qubits} qubits and the limit is {limits.QUBITS}; use the closed "
            "form instead (--simulator closed-form, or the emulator backend of an estimator)"
        )


def statevector(circuit: Circuit) -> Tensor:
    """The final amplitudes of `circuit` in complex64, [..., 2^qubits], with gradients.

    The leading axes are its batch shape. The first wire is the most significant bit.
    """
    return _amplitudes(circuit, exact=False)


def exact_statevector(circuit: Circuit) -> Tensor:
    """As `statevector`, but in complex128 throughout, and so without TorchQuantum."""
    return _amplitudes(circuit, exact=True)


def _amplitudes(circuit: Circuit, exact: bool) -> Tensor:
    check_width(circuit.qubits)
    limits.check_size(
        "amplitudes of the batch",
        circuit.batch_shape.numel() * 2**circuit.qubits,
        limits.ENTRIES,
        "ask for the probabilities of a few registers, or use the closed form",
    )
    parts = []
    for state in _run(circuit, exact):
        state.touch(circuit.wires)
        axes = [1 + state.wires.index(wire) for wire in circuit.wires]
        parts.append(state.amplitudes.permute(0, *axes).reshape(len(state.amplitudes), -1))
    kind = torch.complex128 if exact else torch.complex64
    return torch.cat(parts).to(kind).reshape(*circuit.batch_shape, -1)


def probabilities(circuit: Circuit, *registers: str) -> Tensor:
    """The joint distribution of measuring some registers at the end, in float64, with gradients.

    Args:
        circuit: the circuit to run.
        *registers: their names; by default all.

    Returns:
        The circuit's batch axes, and then an axis of 2^size for each register.
    """
    return _measured(circuit, registers or tuple(circuit.registers), exact=False)


def exact_probabilities(circuit: Circuit, *registers: str) -> Tensor:
    """As `probabilities`, but computed in complex128 throughout, and so without TorchQuantum."""
    return _measured(circuit, registers, exact=True)


def density_matrix(circuit: Circuit, register: str) -> Tensor:
    """The final state of one `register` of a `circuit`, the rest traced out: [..., 2^n, 2^n]."""
    first, size = circuit.wires.index(circuit[register][0]), 2 ** circuit.registers[register]
    state = statevector(circuit).to(torch.complex128).unflatten(-1, (2**first, size, -1))
    state = state.transpose(-3, -2).flatten(-2)
    return state @ state.mH


def _measured(circuit: Circuit, registers: Sequence[str], exact: bool) -> Tensor:
    check_width(circuit.qubits)
    wires = [wire for register in registers for wire in circuit[register]]
    parts = []
    for state in _run(circuit, exact):
        state.touch(wires)
        parts.append(state.marginal(wires))
    joint = torch.cat(parts)
    sizes = [2 ** circuit.registers[register] for register in registers]
    return (joint / joint.sum(1, keepdim=True)).reshape(*circuit.batch_shape, *sizes)


def _run(circuit: Circuit, exact: bool = False) -> Iterator["_State"]:
    """The final state of each slice of the batch."""
    shape = circuit.batch_shape
    devices = [gate.table.device for gate in circuit.gates if gate.table.device.type != "cpu"]
    device = devices[0] if devices else torch.device("cpu")
    tables = [
        gate.table.expand(*shape, -1).reshape(shape.numel(), -1)
        if gate.table.shape[:-1].numel() > 1
        else gate.table.reshape(1, -1)
        for gate in circuit.gates
    ]
    step = max(1, _AMPLITUDES_AT_ONCE >> circuit.qubits)
    for start in range(0, shape.numel(), step):
        state = _State(device, exact)
        for gate, table in zip(circuit.gates, tables, strict=True):
            state.apply(gate, (table[start : start + step] if len(table) > 1 else table).to(device))
        state.settle()
        yield state


class _State:
    """Amplitudes [B, 2, …, 2] over the wires used so far, the newest first."""

    def __init__(self, device: torch.device, exact: bool) -> None:
        self._exact, self._real = exact, torch.float64 if exact else torch.float32
        self.amplitudes = torch.ones(1, dtype=self._real, device=device)
        self.wires: list[Wire] = []
        self._backend = Backend()
        self._phases: list[tuple[Tensor, list[Wire]]] = []

    def touch(self, wires: Sequence[Wire]) -> None:
        for wire in wires:
            if wire not in self.wires:
                self.amplitudes = torch.stack(
                    [self.amplitudes, torch.zeros_like(self.amplitudes)], 1
                )
                self.wires.insert(0, wire)

    def marginal(self, wires: Sequence[Wire]) -> Tensor:
        amplitudes = self.amplitudes
        complex_ = amplitudes.is_complex()
        mass = amplitudes.real**2 + amplitudes.imag**2 if complex_ else amplitudes.square()
        others = [1 + axis for axis, wire in enumerate(self.wires) if wire not in wires]
        # Summing the trailing axes first is contiguous work and leaves little for the rest.
        trailing = [axis for axis in others if set(range(axis, mass.dim())) <= set(others)]
        for axes in (trailing, others):
            mass = mass.sum(axes, keepdim=True) if axes else mass
        order = [1 + self.wires.index(wire) for wire in wires]
        return mass.permute(0, *order, *others).reshape(len(mass), -1).double()

    def apply(self, gate: Gate, table: Tensor) -> None:
        if gate.kind == "query":
            return
        if gate.kind != "phase":
            self.settle()
        if gate.kind in ("qft", "iqft"):
            self._fourier(gate)
            return
        controls = [*dict(gate.when), *gate.controls]
        if gate.when:
            before = int("".join(str(int(bit)) for _, bit in gate.when), 2) * table.shape[1]
            after = 2 ** len(controls) - before - table.shape[1]
            table = torch.nn.functional.pad(table, (before, after))
        self.touch(controls)
        if gate.kind == "phase":
            self._phases.append((torch.exp(1j * table).to(self._real.to_complex()), controls))
        elif gate.kind == "x" and len(table) == 1 and gate.targets[0] in self.wires:
            self._permute(table, controls, gate.targets[0])
        else:
            self._blocks(_matrices(gate.kind, table).to(self._real), controls, gate.targets[0])

    def settle(self) -> None:
        """Apply the phases that have piled up. Their product is cheaper than a pass for each."""
        if self._phases:
            factors = (self._spread(*phase) for phase in self._phases)
            self.amplitudes = self.amplitudes * functools.reduce(torch.mul, factors)
            self._phases = []

    def _permute(self, flips: Tensor, controls: list[Wire], target: Wire) -> None:
        numbers = torch.arange(2 ** len(self.wires), device=flips.device)
        numbers = numbers.view(1, *self.amplitudes.shape[1:])
        step = self._spread(flips.long(), controls) << len(self.wires) - 1 - self.wires.index(
            target
        )
        flat, order = self.amplitudes.reshape(len(self.amplitudes), -1), (numbers ^ step).view(-1)
        # Each way is the faster in its precision.
        moved = (
            flat.gather(1, order.expand_as(flat)) if self._exact else flat.index_select(1, order)
        )
        self.amplitudes = moved.view(self.amplitudes.shape)

    def _blocks(self, blocks: Tensor, controls: list[Wire], target: Wire) -> None:
        """Apply 2×2 matrices [B, control value, 2, 2]."""
        dense = len(controls) < _MOST_DENSE_WIRES and not self._exact
        if target not in self.wires and (not dense or len(self.wires) >= _LARGE_WIRES):
            column = torch.stack([self._spread(blocks[..., i, 0], controls) for i in (0, 1)], 1)
            self.amplitudes = column * self.amplitudes.unsqueeze(1)
            self.wires.insert(0, target)
            return
        self.touch([target])
        if dense:
            size = 2 * blocks.shape[1]
            matrix = torch.diag_embed(blocks.permute(0, 2, 3, 1)).permute(0, 3, 1, 4, 2)
            self._dense(matrix.reshape(-1, size, size), [*controls, target])
            return
        axis = 1 + self.wires.index(target)
        zero, one = self.amplitudes.split(1, axis)
        halves = [
            self._spread(blocks[..., i, 0], controls) * zero
            + self._spread(blocks[..., i, 1], controls) * one
            for i in (0, 1)
        ]
        self.amplitudes = torch.cat(halves, axis)

    def _dense(self, matrix: Tensor, wires: list[Wire]) -> None:
        batch = max(len(matrix), len(self.amplitudes))
        real = not (matrix.is_complex() or self.amplitudes.is_complex())
        amplitudes = self._backend.apply(
            self.amplitudes.to(torch.complex64).expand(batch, *self.amplitudes.shape[1:]),
            matrix.to(torch.complex64).expand(batch, -1, -1),
            [self.wires.index(wire) for wire in wires],
        )
        self.amplitudes = (amplitudes.real if real else amplitudes).contiguous()

    def _spread(self, table: Tensor, wires: list[Wire]) -> Tensor:
        """A table over the values of `wires`, shaped to broadcast against the amplitudes."""
        order = sorted(range(len(wires)), key=lambda i: self.wires.index(wires[i]))
        table = table.reshape(len(table), *[2] * len(wires)).permute(0, *(1 + i for i in order))
        return table.reshape(len(table), *(2 if wire in wires else 1 for wire in self.wires))

    def _fourier(self, gate: Gate) -> None:
        self.touch(gate.targets)
        wires = [*(wire for wire in self.wires if wire not in gate.targets), *gate.targets]
        moved = self.amplitudes.permute(0, *(1 + self.wires.index(wire) for wire in wires))
        transform = torch.fft.fft if gate.kind == "iqft" else torch.fft.ifft
        flat = transform(moved.reshape(len(moved), -1, 2 ** len(gate.targets)), norm="ortho")
        self.amplitudes, self.wires = flat.reshape(moved.shape), wires


def _matrices(kind: str, table: Tensor) -> Tensor:
    if kind == "ry":
        cos, sin = (table / 2).cos(), (table / 2).sin()
        entries = [cos, -sin, sin, cos]
    elif kind == "x":
        entries = [1 - table, table, table, 1 - table]
    else:
        mixed = table * 0.5**0.5
        entries = [1 - table + mixed, mixed, mixed, 1 - table - mixed]
    return torch.stack(entries, -1).unflatten(-1, (2, 2))
