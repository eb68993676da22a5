"""`Circuit`, an immutable list of gates on named registers, and the `Gate` that it is made of."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from types import MappingProxyType
from typing import Any

import torch
from torch import Tensor

from qrkhs._core.errors import InputError, unknown, whole

Wire = tuple[str, int]
Conditions = Mapping[Wire, int]


@dataclass(frozen=True, eq=False)
class Gate:
    """A multiplexed (uniformly controlled) gate, with one argument for each value of its controls.

    Attributes:
        kind: "ry" and "phase" take an angle. "x" and "h" take 1 to act or 0 to do nothing. "qft"
            and "iqft" take no argument, and "query" only marks an oracle call.
        targets: the wires that the gate acts on. A wire is a register's name and a qubit's index.
        controls: k wires, most significant first.
        table: the arguments, [..., 2^k]. `table[..., c]` applies when the controls hold the value
            c. Leading axes are batch axes.
        when: ordinary controls, as pairs of a wire and the bit that it must hold.
    """

    kind: str
    targets: tuple[Wire, ...] = ()
    controls: tuple[Wire, ...] = ()
    table: Tensor = field(default_factory=lambda: torch.ones(1, dtype=torch.float64))
    when: tuple[tuple[Wire, int], ...] = ()

    @property
    def wires(self) -> tuple[Wire, ...]:
        """Every wire that the gate touches."""
        return (*(wire for wire, _ in self.when), *self.controls, *self.targets)

    def inverse(self) -> Gate:
        """Return the gate that undoes this one."""
        if self.kind in ("ry", "phase"):
            return replace(self, table=-self.table)
        return replace(self, kind={"qft": "iqft", "iqft": "qft"}.get(self.kind, self.kind))


class Circuit:
    """A quantum circuit that starts from |0…0⟩. It is immutable, so adding a gate makes a new one.

    `circuit["name"]` gives a register's wires, most significant bit first. Angles may be tensors
    with gradients and with leading batch axes. A gate can be controlled in two ways:

    - `when={wire: bit}` is an ordinary control: the gate acts only if the wire holds that bit.
    - `controls=wires` multiplexes the gate: the last axis of its angles has one entry for each
      value of those wires.

    Args:
        **registers: the number of qubits of each register, by its name.

    Examples:
        >>> bell = Circuit(pair=2)
        >>> first, second = bell["pair"]
        >>> bell.h(first).x(second, when={first: 1}).gate_counts()
        {'h': 1, 'cx': 1}
    """

    def __init__(self, /, **registers: int) -> None:
        self._registers = {n: whole(f"the size of {n!r}", s, 0) for n, s in registers.items()}
        self._gates: tuple[Gate, ...] = ()

    @property
    def registers(self) -> Mapping[str, int]:
        """The size of each register."""
        return MappingProxyType(self._registers)

    @property
    def gates(self) -> tuple[Gate, ...]:
        """The gates, in order."""
        return self._gates

    @property
    def wires(self) -> tuple[Wire, ...]:
        """All wires, register by register."""
        return tuple(wire for name in self._registers for wire in self[name])

    @property
    def qubits(self) -> int:
        """The number of wires."""
        return sum(self._registers.values())

    @property
    def batch_shape(self) -> torch.Size:
        """The batch axes of all angles, broadcast together."""
        return torch.broadcast_shapes(*{gate.table.shape[:-1] for gate in self._gates})

    @property
    def queries(self) -> int:
        """The number of oracle calls in the circuit; see `as_query`."""
        return sum(gate.kind == "query" for gate in self._gates)

    def __getitem__(self, register: str) -> tuple[Wire, ...]:
        """Return the wires of the `register` with this name, most significant first."""
        if register not in self._registers:
            raise unknown("register", register, self._registers)
        return tuple((register, index) for index in range(self._registers[register]))

    def __repr__(self) -> str:
        return f"<Circuit {self._registers} with {len(self._gates)} gates>"

    def ry(
        self, wire: Wire, angles: Any, controls: Sequence[Wire] = (), when: Conditions | None = None
    ) -> Circuit:
        """Add R_Y(θ), which takes |0⟩ to cos(θ/2)|0⟩ + sin(θ/2)|1⟩.

        Args:
            wire: the target.
            angles: θ, [...], or [..., 2^k] with controls.
            controls: k wires, most significant first, whose value selects the angle.
            when: maps wires to the bits that they must hold for the gate to act.
        """
        return self._add("ry", (wire,), controls, _table(angles, controls), when)

    def rz(
        self, wire: Wire, angles: Any, controls: Sequence[Wire] = (), when: Conditions | None = None
    ) -> Circuit:
        """Add R_Z(θ) = diag(exp(−iθ/2), exp(iθ/2)).

        Args:
            wire: the target.
            angles: θ, [...], or [..., 2^k] with controls.
            controls: k wires, most significant first, whose value selects the angle.
            when: maps wires to the bits that they must hold for the gate to act.
        """
        half = _table(angles, controls) / 2
        return self.phase(torch.stack([-half, half], -1).flatten(-2), (*controls, wire), when)

    def x(
        self,
        wire: Wire,
        flips: Any = 1,
        controls: Sequence[Wire] = (),
        when: Conditions | None = None,
    ) -> Circuit:
        """Add a NOT gate.

        Args:
            wire: the target.
            flips: the gate acts where this is not zero; [...], or [..., 2^k] with controls.
            controls: k wires, most significant first, whose value selects the entry of `flips`.
            when: maps wires to the bits that they must hold for the gate to act.
        """
        return self._add("x", (wire,), controls, (_table(flips, controls) != 0).double(), when)

    def h(self, wire: Wire, when: Conditions | None = None) -> Circuit:
        """Add a Hadamard gate on `wire`. It acts only if each wire in `when` holds its bit."""
        return self._add("h", (wire,), (), _table(1, ()), when)

    def phase(
        self, angles: Any, controls: Sequence[Wire] = (), when: Conditions | None = None
    ) -> Circuit:
        """Multiply the amplitudes by exp(iθ). Without controls or conditions, the phase is global.

        Args:
            angles: θ, [...], or [..., 2^k] with controls.
            controls: k wires, most significant first, whose value selects the angle.
            when: maps wires to the bits that they must hold for the gate to act.
        """
        return self._add("phase", (), controls, _table(angles, controls), when)

    def inverse_qft(self, register: str) -> Circuit:
        """Add the inverse quantum Fourier transform of the `register` with this name."""
        return self._add("iqft", self[register], (), _table(1, ()), None)

    def then(self, *others: Circuit) -> Circuit:
        """Return this circuit followed by the `others`. Registers with the same name are shared."""
        registers = dict(self._registers)
        for other in others:
            for name, size in other.registers.items():
                if registers.setdefault(name, size) != size:
                    raise InputError(
                        f"register {name!r} has {registers[name]} qubits in one circuit and "
                        f"{size} in the other; make them equal or rename one"
                    )
        return from_gates(registers, (gate for part in (self, *others) for gate in part.gates))

    def renamed(self, /, **names: str) -> Circuit:
        """Return the circuit with new register `names`, given as old="new"."""
        registers = {names.get(name, name): size for name, size in self._registers.items()}
        if len(registers) < len(self._registers):
            raise InputError("two registers would get the same name; choose different ones")
        return self._rewired(registers, lambda wire: (names.get(wire[0], wire[0]), wire[1]))

    def _widened(self, register: str) -> Circuit:
        """Return the circuit with an unused most significant qubit added to `register`."""
        registers = self._registers | {register: self._registers[register] + 1}
        return self._rewired(registers, lambda wire: (wire[0], wire[1] + (wire[0] == register)))

    def _rewired(self, registers: Mapping[str, int], move: Callable[[Wire], Wire]) -> Circuit:
        """Return the same gates on new `registers`, with each wire replaced by `move(wire)`."""
        gates = []
        for gate in self._gates:
            targets, controls = tuple(map(move, gate.targets)), tuple(map(move, gate.controls))
            when = tuple((move(wire), bit) for wire, bit in gate.when)
            gates.append(replace(gate, targets=targets, controls=controls, when=when))
        return from_gates(registers, gates)

    def inverse(self) -> Circuit:
        """Return the adjoint circuit."""
        return from_gates(self._registers, (gate.inverse() for gate in reversed(self._gates)))

    def controlled(self, when: Conditions) -> Circuit:
        """Return a circuit that acts only if each wire in `when` holds its bit."""
        gates = [replace(gate, when=(*when.items(), *gate.when)) for gate in self._gates]
        for gate in gates:
            self._check(gate)
            if gate.kind in ("qft", "iqft"):
                raise InputError("a Fourier transform cannot be controlled; apply it afterwards")
        return from_gates(self._registers, gates)

    def multiplexed(self, register: str, qubits: int) -> Circuit:
        """Turn the last batch axis into a control register, whose value i selects batch entry i.

        This joins one subcircuit for each state into the policy oracle Π, as in the paper's
        Figure 5.

        Args:
            register: the new register's name. It comes before the others.
            qubits: its size. The batch axis may have fewer than 2^qubits entries. Batched gates
                then do nothing at the remaining values.
        """
        outer = Circuit(**{register: qubits})
        gates = []
        for gate in self._gates:
            if gate.table.dim() > 1 and gate.table.shape[-2] == 1:
                gate = replace(gate, table=gate.table.squeeze(-2))
            elif gate.table.dim() > 1:
                unused = 2**qubits - gate.table.shape[-2]
                table = torch.nn.functional.pad(gate.table, (0, 0, 0, unused)).flatten(-2)
                gate = replace(gate, controls=outer[register] + gate.controls, table=table)
            gates.append(gate)
        return outer.then(from_gates(self._registers, gates))

    def as_query(self) -> Circuit:
        """Mark the circuit as an oracle, so that `queries` counts each use of it or its inverse."""
        return from_gates(self._registers, (Gate("query"), *self._gates))

    def gate_counts(self) -> dict[str, int]:
        """Count the gates by name, with a multiplexed gate expanded into one gate for each value.

        For example, "ccry" is R_Y with two controls, and "c3ry" has three.
        """
        counts: dict[str, int] = {}
        for gate in self._gates:
            controls = len(gate.controls) + len(gate.when)
            active = int(gate.table.reshape(-1, gate.table.shape[-1]).ne(0).any(0).sum())
            if gate.kind != "query" and active:
                name = ("c" * controls if controls < 3 else f"c{controls}") + gate.kind
                counts[name] = counts.get(name, 0) + active
        return counts

    def _add(
        self,
        kind: str,
        targets: tuple[Wire, ...],
        controls: Sequence[Wire],
        table: Tensor,
        when: Conditions | None,
    ) -> Circuit:
        gate = Gate(kind, targets, tuple(controls), table, tuple((when or {}).items()))
        self._check(gate)
        return from_gates(self._registers, (*self._gates, gate))

    def _check(self, gate: Gate) -> None:
        for wire in gate.wires:
            pair = isinstance(wire, tuple) and len(wire) == 2 and isinstance(wire[0], str)
            if not pair or not 0 <= wire[1] < self._registers.get(wire[0], 0):
                raise InputError(f"{wire!r} is not a wire here; take one from circuit[register]")
        if len(set(gate.wires)) < len(gate.wires):
            raise InputError("a gate names a wire twice; targets and controls must differ")


def qubits_for(count: int) -> int:
    """Return the size of a register with at least `count` basis states, and at least one qubit."""
    return max(1, math.ceil(math.log2(count)))


def from_gates(registers: Mapping[str, int], gates: Iterable[Gate]) -> Circuit:
    """Build a circuit directly from `registers` and `gates`, without checking them."""
    circuit = Circuit()
    circuit._registers, circuit._gates = dict(registers), tuple(gates)
    return circuit


def _table(values: Any, controls: Sequence[Wire]) -> Tensor:
    """Convert a gate's arguments into a float64 table [..., 2^k], and check its shape."""
    if isinstance(values, complex) or "complex" in str(getattr(values, "dtype", "")):
        raise InputError(
            "a gate's angles must be real; take .real, .imag or .angle(), or use prepare_amplitudes"
        )
    table = torch.as_tensor(values, dtype=torch.float64)
    if not controls:
        return table[..., None]
    if table.shape[-1:] != (2 ** len(controls),):
        raise InputError(
            f"{len(controls)} controls need {2 ** len(controls)} values on the last axis, not "
            f"shape {list(table.shape)}; for a plain controlled gate use when={{wire: 1}}"
        )
    return table
