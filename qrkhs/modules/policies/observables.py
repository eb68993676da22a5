"""Parsing the Hermitian observables H_{a,i} of a Softmax-PQC from matrices or Pauli strings."""

import re
from typing import Any

import numpy as np
import torch
from torch import Tensor

from qrkhs._core import limits
from qrkhs._core.complex_vectors import as_numbers
from qrkhs._core.errors import InputError

_MAX_QUBITS = 10  # each observable is stored as a dense matrix with 4ⁿ entries
_PAULI = re.compile(r"[+-]?[ij]?[IXYZ]+")
_ROUNDING = 1e-6  # the allowed relative asymmetry; float32 input is Hermitian to about 1e-7


def read_observables(given: Any, actions: int, device: torch.device) -> tuple[Tensor, Tensor]:
    """Return the observables as complex128 matrices [A, K, 2ⁿ, 2ⁿ], and initial weights [A, K].

    A flat list of K observables is shared by all actions. Action a then starts with weight 1 on
    observable a mod K, and 0 on the others. Otherwise all weights start at 1. If several actions
    would start with the same weighted sum, their signs alternate.
    """
    given = _as_matrices([given] if isinstance(given, str) else given)
    matrices = as_numbers("observables", given, device).to(torch.complex128)
    shared = matrices.dim() == 3
    matrices = matrices.expand(actions, -1, -1, -1) if shared else matrices
    size = matrices.shape[-1] if matrices.dim() == 4 else 0
    shaped = size > 1 and size.bit_count() == 1 and matrices.shape[2] == size
    if not shaped or len(matrices) != actions or not matrices.numel():
        raise InputError(
            f"observables has shape {list(matrices.shape)}; give K for each of the {actions} "
            f"actions, as matrices [{actions}, K, 2^n, 2^n] or as lists of Pauli strings"
        )
    limits.check_size("qubits of the observables", size.bit_length() - 1, _MAX_QUBITS, "use fewer")
    skew = (matrices - matrices.mH).abs().amax((2, 3)) > _ROUNDING * matrices.abs().amax((2, 3))
    if skew.any():
        raise InputError(
            f"observables{skew.nonzero()[0, int(shared) :].tolist()} is not Hermitian, so it "
            "cannot be measured; give (H + H^dagger) / 2"
        )
    count = matrices.shape[1]
    weights = matrices.real.new_ones(actions, count)
    if shared:
        weights = torch.eye(count).to(weights)[torch.arange(actions) % count]
    sums = (weights[..., None, None] * matrices.real).sum(1).flatten(1)
    duplicates = (torch.cdist(sums, sums, p=1) == 0).tril(-1).sum(1)
    return (matrices + matrices.mH) / 2, weights * (1 - 2 * (duplicates % 2))[:, None]


def _as_matrices(given: Any) -> Any:
    """Replace each Pauli string, tensor and Qiskit operator in nested lists by a NumPy matrix."""
    if isinstance(given, str):  # configuration files store complex entries as strings like "1-2j"
        return given if re.search(r"\dj$", given) else _pauli_matrix(given)
    if hasattr(given, "to_matrix"):
        return given.to_matrix()
    if isinstance(given, Tensor):
        return given.detach().cpu().resolve_conj().numpy()
    words = isinstance(given, np.ndarray) and given.dtype.kind in "UO"
    if not words and not isinstance(given, list | tuple):
        return given
    parts = [_as_matrices(part) for part in given]
    if len({len(part) for part in parts if isinstance(part, list | np.ndarray)}) > 1:
        raise InputError(
            "observables differ in size; give each action as many, all on the same number of qubits"
        )
    return parts


def _pauli_matrix(word: str) -> Any:
    """Return the matrix of a Pauli string. As in Qiskit, its first letter is the highest qubit."""
    from qiskit.quantum_info import Pauli

    if not _PAULI.fullmatch(word):
        raise InputError(f"{word!r} is not a Pauli string; write one of I, X, Y, Z for each qubit")
    pauli = Pauli(word)
    limits.check_size("qubits of the observables", pauli.num_qubits, _MAX_QUBITS, "use fewer")
    return pauli.to_matrix()
