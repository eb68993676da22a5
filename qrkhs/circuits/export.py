"""Circuits as Qiskit objects, OpenQASM 3 and text drawings.

Both count bits from the least significant, so registers and their wires are reversed: a register
then has the same value everywhere. A multiplexer becomes one controlled gate for each value.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

from qrkhs._core.errors import InputError
from qrkhs.circuits.circuit import Circuit, Gate, Wire

# Register names that OpenQASM keeps for itself or for a standard gate.
_RESERVED = frozenset(
    "angle array barrier bit bool box break case complex const continue creg ctrl def default "
    "delay duration else end extern float for gate gphase if in include input int inv let "
    "measure negctrl output pi pow qreg qubit reset return stretch switch tau uint while "
    "p x y z h s t sx rx ry rz cx cy cz cp ch id u1 u2 u3 sdg tdg swap phase".split()
)


class _Step(NamedTuple):
    """A standard gate by its OpenQASM name, acting where the wires of `when` have their bits."""

    name: str
    angles: tuple[float, ...]
    targets: tuple[Wire, ...]
    when: dict[Wire, int]


def to_qiskit(circuit: Circuit) -> Any:
    """A `qiskit.QuantumCircuit` whose `Statevector` equals ours, entry for entry."""
    from qiskit import QuantumCircuit, QuantumRegister
    from qiskit.circuit.library import get_standard_gate_name_mapping

    registers = {name: QuantumRegister(size, name) for name, size in _registers(circuit)}
    exported, standard = QuantumCircuit(*registers.values()), get_standard_gate_name_mapping()
    for step in _steps(circuit):
        if step.name == "gphase":
            exported.global_phase += step.angles[0]
            continue
        operation = standard[step.name].base_class(*step.angles)
        if step.when:
            pattern = sum(int(bit) << place for place, bit in enumerate(step.when.values()))
            operation = operation.control(len(step.when), ctrl_state=pattern, annotated=False)
        wires = (*step.when, *step.targets)
        exported.append(operation, [registers[name][-1 - index] for name, index in wires])
    return exported


def to_qasm(circuit: Circuit) -> str:
    """OpenQASM 3 source. A register with a reserved name gets an underscore after it."""
    names = {name: name + "_" * (name in _RESERVED) for name in circuit.registers}
    lines = ["OPENQASM 3.0;", 'include "stdgates.inc";']
    lines += [f"qubit[{size}] {names[name]};" for name, size in _registers(circuit)]
    for step in _steps(circuit):
        groups = {
            modifier: [wire for wire, bit in step.when.items() if bit == wanted]
            for modifier, wanted in (("ctrl", 1), ("negctrl", 0))
        }
        prefix = "".join(f"{name}({len(wires)}) @ " for name, wires in groups.items() if wires)
        angles = "".join(f"({angle!r})" for angle in step.angles)
        wires = (*groups["ctrl"], *groups["negctrl"], *step.targets)
        operands = ", ".join(f"{names[r]}[{circuit.registers[r] - 1 - i}]" for r, i in wires)
        lines.append(f"{prefix}{step.name}{angles} {operands}".rstrip() + ";")
    return "\n".join(lines) + "\n"


def draw(circuit: Circuit) -> str:
    """A text drawing."""
    return str(to_qiskit(circuit).draw("text", reverse_bits=True, fold=100))


def _registers(circuit: Circuit) -> list[tuple[str, int]]:
    return [(name, size) for name, size in circuit.registers.items() if size][::-1]


def _steps(circuit: Circuit) -> Iterator[_Step]:
    if circuit.batch_shape.numel() != 1:
        raise InputError(
            f"cannot export a batch of shape {list(circuit.batch_shape)}; "
            "build the circuit from one set of angles"
        )
    for gate in circuit.gates:
        if gate.kind in ("qft", "iqft"):
            yield from _fourier(gate.targets, -1 if gate.kind == "iqft" else 1)
        elif gate.kind != "query":
            for value, argument in enumerate(gate.table.detach().reshape(-1).tolist()):
                if argument:
                    yield from _one_value(gate, value, argument)


def _one_value(gate: Gate, value: int, argument: float) -> list[_Step]:
    when = dict(gate.when)
    when |= {wire: value >> place & 1 for place, wire in enumerate(reversed(gate.controls))}
    if gate.kind != "phase":
        return [_Step(gate.kind, (argument,) if gate.kind == "ry" else (), gate.targets, when)]
    if not when:
        return [_Step("gphase", (argument,), (), {})]
    wire, bit = when.popitem()
    flip = [] if bit else [_Step("x", (), (wire,), {})]
    return [*flip, _Step("p", (argument,), (wire,), when), *flip]


def _fourier(wires: tuple[Wire, ...], sign: int) -> Iterator[_Step]:
    """The transform is symmetric, so its inverse is the same circuit with the phases negated."""
    for i, wire in enumerate(wires):
        yield _Step("h", (), (wire,), {})
        for distance, control in enumerate(wires[i + 1 :], 1):
            yield _Step("p", (sign * math.pi / 2**distance,), (wire,), {control: 1})
    for i in range(len(wires) // 2):
        yield _Step("swap", (), (wires[i], wires[-1 - i]), {})
