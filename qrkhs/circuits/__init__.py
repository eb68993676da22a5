"""Circuits: build them, run them in batches on TorchQuantum, and export them."""

from qrkhs.circuits.amplification import amplified, phase_estimation
from qrkhs.circuits.circuit import Circuit
from qrkhs.circuits.export import draw, to_qasm, to_qiskit
from qrkhs.circuits.mdp import MDPCircuits
from qrkhs.circuits.preparation import prepare_amplitudes, prepare_distribution
from qrkhs.circuits.simulator import probabilities, statevector

__all__ = [
    "Circuit",
    "MDPCircuits",
    "amplified",
    "draw",
    "phase_estimation",
    "prepare_amplitudes",
    "prepare_distribution",
    "probabilities",
    "statevector",
    "to_qasm",
    "to_qiskit",
]
