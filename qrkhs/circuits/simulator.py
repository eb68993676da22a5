"""A batched, differentiable statevector simulator, which works in complex64 by default.

TorchQuantum applies rotations as small dense matrices. To save time, a wire joins the state only
when a gate first uses it, and amplitudes stay real until a gate makes them complex. Gates whose
matrices would be mostly zeros are plain tensor operations instead: a phase is a multiplication, and
a NOT gate is a permutation. A rotation with many controls, or on a new wire of a large state, is a
broadcast product.
"""

import functools
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from qrkhs._core import limits
from qrkhs._core.errors import InputError
from qrkhs.circuits.backend import Backend
from qrkhs.circuits.circuit import Circuit, Gate, Wire

_MAX_DENSE_WIRES = 4  # the widest gate, controls included, that TorchQuantum gets as a matrix
_LARGE_WIRES = 4  # on a state this wide, broadcasting is the faster way to rotate a new wire
_AMPLITUDES_AT_ONCE = 2**21  # the size of one slice of a batch: 16 MiB of complex64


def check_width(qubits: int) -> None:
    """Raise an error if a circuit of this many `qubits` is too wide to simulate."""
    if qubits > limits.QUBITS:
        raise InputError(
            f"the circuit has {qubits} qubits and the limit is {limits.QUBITS}; use the closed "
            "form instead (--simulator closed-form, or the emulator backend of an estimator)"
        )


def statevector(circuit: Circuit) -> Tensor:
    """Return the final amplitudes of `circuit` in complex64, [..., 2^qubits], with gradients.

    The leading axes are its batch shape. The first wire is the most significant bit.
    """
    return _amplitudes(circuit, exact=False)


def exact_statevector(circuit: Circuit) -> Tensor:
    """Return the final amplitudes in complex128. TorchQuantum is not used, as it is complex64."""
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
        state.add_wires(circuit.wires)
        axes = [1 + state.wires.index(wire) for wire in circuit.wires]
        parts.append(state.amplitudes.permute(0, *axes).reshape(len(state.amplitudes), -1))
    kind = torch.complex128 if exact else torch.complex64
    return torch.cat(parts).to(kind).reshape(*circuit.batch_shape, -1)


def probabilities(circuit: Circuit, *registers: str) -> Tensor:
    """Return the joint distribution of measuring some registers at the end of a circuit.

    Args:
        circuit: the circuit to run.
        *registers: the names of the registers to measure; by default all.

    Returns:
        A float64 tensor with gradients. It has the circuit's batch axes, followed by an axis of
        length 2^size for each register.
    """
    return _measured(circuit, registers or tuple(circuit.registers), exact=False)


def exact_probabilities(circuit: Circuit, *registers: str) -> Tensor:
    """Return the distribution of `registers`, simulated in complex128 without TorchQuantum."""
    return _measured(circuit, registers, exact=True)


def density_matrix(circuit: Circuit, register: str) -> Tensor:
    """Return the reduced density matrix of one `register` after `circuit`, [..., 2^n, 2^n]."""
    first, size = circuit.wires.index(circuit[register][0]), 2 ** circuit.registers[register]
    state = statevector(circuit).to(torch.complex128).unflatten(-1, (2**first, size, -1))
    state = state.transpose(-3, -2).flatten(-2)
    return state @ state.mH


def _measured(circuit: Circuit, registers: Sequence[str], exact: bool) -> Tensor:
    check_width(circuit.qubits)
    wires = [wire for register in registers for wire in circuit[register]]
    parts = []
    for state in _run(circuit, exact):
        state.add_wires(wires)
        parts.append(state.marginal(wires))
    joint = torch.cat(parts)
    sizes = [2 ** circuit.registers[register] for register in registers]
    return (joint / joint.sum(1, keepdim=True)).reshape(*circuit.batch_shape, *sizes)


def _run(circuit: Circuit, exact: bool = False) -> Iterator["_State"]:
    """Simulate the batch in slices that fit in memory, and yield the final state of each."""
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
        state.flush_phases()
        yield state


class _State:
    """A batch of states, as amplitudes [B, 2, …, 2] over the wires used so far.

    `wires` lists the wire of each axis. A new wire is inserted at the front.
    """

    def __init__(self, device: torch.device, exact: bool) -> None:
        self._exact = exact
        self._real = torch.float64 if exact else torch.float32
        self.amplitudes = torch.ones(1, dtype=self._real, device=device)
        self.wires: list[Wire] = []
        self._backend = Backend()
        self._phases: list[tuple[Tensor, list[Wire]]] = []

    def add_wires(self, wires: Sequence[Wire]) -> None:
        """Add those of `wires` that the state does not have yet, in the state |0⟩."""
        for wire in wires:
            if wire not in self.wires:
                zeros = torch.zeros_like(self.amplitudes)
                self.amplitudes = torch.stack([self.amplitudes, zeros], 1)
                self.wires.insert(0, wire)

    def marginal(self, wires: Sequence[Wire]) -> Tensor:
        """Return the unnormalised distribution of `wires`, [B, 2^n].

        The trailing axes are summed first. They are contiguous in memory, so that is fast, and it
        leaves a small tensor for the rest.
        """
        amplitudes = self.amplitudes
        complex_ = amplitudes.is_complex()
        mass = amplitudes.real**2 + amplitudes.imag**2 if complex_ else amplitudes.square()
        others = [1 + axis for axis, wire in enumerate(self.wires) if wire not in wires]
        trailing = [axis for axis in others if set(range(axis, mass.dim())) <= set(others)]
        for axes in (trailing, others):
            mass = mass.sum(axes, keepdim=True) if axes else mass
        order = [1 + self.wires.index(wire) for wire in wires]
        return mass.permute(0, *order, *others).reshape(len(mass), -1).double()

    def apply(self, gate: Gate, table: Tensor) -> None:
        """Apply `gate` with the arguments `table` [B or 1, 2^k].

        The gate's `when` wires become further controls, with zeros in the table where they do not
        match. Phases are only collected, until `flush_phases` applies them.
        """
        if gate.kind == "query":
            return
        if gate.kind != "phase":
            self.flush_phases()
        if gate.kind in ("qft", "iqft"):
            self._apply_fourier(gate)
            return
        controls = [*dict(gate.when), *gate.controls]
        if gate.when:
            before = int("".join(str(int(bit)) for _, bit in gate.when), 2) * table.shape[1]
            after = 2 ** len(controls) - before - table.shape[1]
            table = torch.nn.functional.pad(table, (before, after))
        self.add_wires(controls)
        if gate.kind == "phase":
            self._phases.append((torch.exp(1j * table).to(self._real.to_complex()), controls))
        elif gate.kind == "x" and len(table) == 1 and gate.targets[0] in self.wires:
            self._apply_not(table, controls, gate.targets[0])
        else:
            blocks = _matrices(gate.kind, table).to(self._real)
            self._apply_blocks(blocks, controls, gate.targets[0])

    def flush_phases(self) -> None:
        """Apply the collected phases as one product, which is faster than a pass for each."""
        if self._phases:
            factors = (self._broadcast(*phase) for phase in self._phases)
            self.amplitudes = self.amplitudes * functools.reduce(torch.mul, factors)
            self._phases = []

    def _apply_not(self, flips: Tensor, controls: list[Wire], target: Wire) -> None:
        """Apply a multiplexed NOT gate, by flipping the target's bit in each amplitude's index.

        `gather` does that faster in double precision, and `index_select` in single precision.
        """
        indices = torch.arange(2 ** len(self.wires), device=flips.device)
        indices = indices.view(1, *self.amplitudes.shape[1:])
        target_bit = len(self.wires) - 1 - self.wires.index(target)
        order = (indices ^ (self._broadcast(flips.long(), controls) << target_bit)).view(-1)
        flat = self.amplitudes.reshape(len(self.amplitudes), -1)
        if self._exact:
            moved = flat.gather(1, order.expand_as(flat))
        else:
            moved = flat.index_select(1, order)
        self.amplitudes = moved.view(self.amplitudes.shape)

    def _apply_blocks(self, blocks: Tensor, controls: list[Wire], target: Wire) -> None:
        """Apply one 2×2 matrix to `target` for each value of the controls, [B, 2^k, 2, 2]."""
        dense = len(controls) < _MAX_DENSE_WIRES and not self._exact
        if target not in self.wires and (not dense or len(self.wires) >= _LARGE_WIRES):
            column = torch.stack([self._broadcast(blocks[..., i, 0], controls) for i in (0, 1)], 1)
            self.amplitudes = column * self.amplitudes.unsqueeze(1)
            self.wires.insert(0, target)
            return
        self.add_wires([target])
        if dense:
            size = 2 * blocks.shape[1]
            matrix = torch.diag_embed(blocks.permute(0, 2, 3, 1)).permute(0, 3, 1, 4, 2)
            self._apply_dense(matrix.reshape(-1, size, size), [*controls, target])
            return
        axis = 1 + self.wires.index(target)
        zero, one = self.amplitudes.split(1, axis)
        halves = [
            self._broadcast(blocks[..., i, 0], controls) * zero
            + self._broadcast(blocks[..., i, 1], controls) * one
            for i in (0, 1)
        ]
        self.amplitudes = torch.cat(halves, axis)

    def _apply_dense(self, matrix: Tensor, wires: list[Wire]) -> None:
        """Apply a dense `matrix` to `wires` with TorchQuantum, and keep a real result real."""
        batch = max(len(matrix), len(self.amplitudes))
        real = not (matrix.is_complex() or self.amplitudes.is_complex())
        amplitudes = self._backend.apply(
            self.amplitudes.to(torch.complex64).expand(batch, *self.amplitudes.shape[1:]),
            matrix.to(torch.complex64).expand(batch, -1, -1),
            [self.wires.index(wire) for wire in wires],
        )
        self.amplitudes = (amplitudes.real if real else amplitudes).contiguous()

    def _broadcast(self, table: Tensor, wires: list[Wire]) -> Tensor:
        """Reshape a `table` over the values of `wires`, to broadcast against the amplitudes."""
        order = sorted(range(len(wires)), key=lambda i: self.wires.index(wires[i]))
        table = table.reshape(len(table), *[2] * len(wires)).permute(0, *(1 + i for i in order))
        return table.reshape(len(table), *(2 if wire in wires else 1 for wire in self.wires))

    def _apply_fourier(self, gate: Gate) -> None:
        self.add_wires(gate.targets)
        wires = [*(wire for wire in self.wires if wire not in gate.targets), *gate.targets]
        moved = self.amplitudes.permute(0, *(1 + self.wires.index(wire) for wire in wires))
        transform = torch.fft.fft if gate.kind == "iqft" else torch.fft.ifft
        flat = transform(moved.reshape(len(moved), -1, 2 ** len(gate.targets)), norm="ortho")
        self.amplitudes, self.wires = flat.reshape(moved.shape), wires


def _matrices(kind: str, table: Tensor) -> Tensor:
    """Return the 2×2 matrix of an "ry", "x" or "h" gate for each entry of `table`."""
    if kind == "ry":
        cos, sin = (table / 2).cos(), (table / 2).sin()
        entries = [cos, -sin, sin, cos]
    elif kind == "x":
        entries = [1 - table, table, table, 1 - table]
    else:
        mixed = table * 0.5**0.5
        entries = [1 - table + mixed, mixed, mixed, 1 - table - mixed]
    return torch.stack(entries, -1).unflatten(-1, (2, 2))
