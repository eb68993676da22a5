"""Circuits as Qiskit objects, OpenQASM 3 and text drawings."""

import warnings
from typing import Any

from qrkhs._core.errors import InputError
from qrkhs.circuits.circuit import Circuit, Gate, Wire


def to_qiskit(circuit: Circuit) -> Any:
    """A `qiskit.QuantumCircuit` whose `Statevector` equals ours, entry for entry.

    Qiskit counts bits from the least significant, so registers and their wires are reversed:
    a register has the same value in both. Multiplexers become one controlled gate a value.
    """
    from qiskit import QuantumCircuit, QuantumRegister

    if circuit.batch_shape.numel() != 1:
        raise InputError(
            f"cannot export a batch of shape {list(circuit.batch_shape)}; "
            "build the circuit from one set of angles"
        )
    sizes = reversed(list(circuit.registers.items()))
    registers = {name: QuantumRegister(size, name) for name, size in sizes if size}
    qubits = {(name, i): registers[name][-1 - i] for name, i in circuit.wires}
    exported = QuantumCircuit(*registers.values())
    for gate in circuit.gates:
        if gate.kind != "query":
            for value, argument in enumerate(gate.table.detach().reshape(-1).tolist()):
                if argument:
                    _append(exported, qubits, gate, value, argument)
    return exported


def _append(
    exported: Any, qubits: dict[Wire, Any], gate: Gate, value: int, argument: float
) -> None:
    from qiskit.circuit import library

    bits = dict(gate.when)
    bits |= {wire: value >> place & 1 for place, wire in enumerate(reversed(gate.controls))}
    targets = [qubits[wire] for wire in reversed(gate.targets)]
    flipped = False
    if gate.kind in ("qft", "iqft"):
        operation = library.QFTGate(len(targets))
        operation = operation.inverse() if gate.kind == "iqft" else operation
    elif gate.kind == "phase" and not bits:
        exported.global_phase += argument
        return
    elif gate.kind == "phase":
        wire, bit = bits.popitem()
        operation, targets, flipped = library.PhaseGate(argument), [qubits[wire]], not bit
    elif gate.kind == "ry":
        operation = library.RYGate(argument)
    else:
        operation = library.XGate() if gate.kind == "x" else library.HGate()
    if bits:
        pattern = sum(int(bit) << place for place, bit in enumerate(bits.values()))
        operation = operation.control(len(bits), ctrl_state=pattern, annotated=False)
    if flipped:
        exported.x(targets)
    exported.append(operation, [*(qubits[wire] for wire in bits), *targets])
    if flipped:
        exported.x(targets)


def to_qasm(circuit: Circuit) -> str:
    """OpenQASM 3 source. Qiskit's writer drops a global phase."""
    from qiskit import qasm3

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)
        return str(qasm3.dumps(to_qiskit(circuit)))


def draw(circuit: Circuit) -> str:
    """A text drawing."""
    return str(to_qiskit(circuit).draw("text", reverse_bits=True, fold=100))
