"""The Hermitian observables H_{a,i} of a Softmax-PQC, read from matrices or Pauli strings."""

import re
from typing import Any

import numpy as np
import torch
from torch import Tensor

from qrkhs._core import limits
from qrkhs._core.complex_vectors import as_numbers
from qrkhs._core.errors import InputError

_MOST_QUBITS = 10
_PAULI = re.compile(r"[+-]?[ij]?[IXYZ]+")
_ROUNDING = 1e-6  # of the largest entry; float32 input is Hermitian only to about 1e-7


def read_observables(given: Any, actions: int, device: torch.device) -> tuple[Tensor, Tensor]:
    """Matrices [A, K, 2ⁿ, 2ⁿ] in complex128, and the weights [A, K] that they start with.

    A flat list of K is shared by all actions, and action a starts on number a mod K alone.
    Otherwise all weights start at 1. Actions that would then be alike alternate in sign.
    """
    given = _spelled_out([given] if isinstance(given, str) else given)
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
    limits.check_size("qubits of the observables", size.bit_length() - 1, _MOST_QUBITS, "use fewer")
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
    earlier = (torch.cdist(sums, sums, p=1) == 0).tril(-1).sum(1)
    return (matrices + matrices.mH) / 2, weights * (1 - 2 * (earlier % 2))[:, None]


def _spelled_out(given: Any) -> Any:
    """Nested lists in which each Pauli string, tensor and Qiskit operator is a plain matrix."""
    if isinstance(given, str):  # files spell a complex entry like "1-2j"
        return given if re.search(r"\dj$", given) else _pauli_matrix(given)
    if hasattr(given, "to_matrix"):
        return given.to_matrix()
    if isinstance(given, Tensor):
        return given.detach().cpu().resolve_conj().numpy()
    words = isinstance(given, np.ndarray) and given.dtype.kind in "UO"
    if not words and not isinstance(given, list | tuple):
        return given
    parts = [_spelled_out(part) for part in given]
    if len({len(part) for part in parts if isinstance(part, list | np.ndarray)}) > 1:
        raise InputError(
            "observables differ in size; give each action as many, all on the same number of qubits"
        )
    return parts


def _pauli_matrix(word: str) -> Any:
    """Its first letter acts on the register's first wire, which is also Qiskit's order."""
    from qiskit.quantum_info import Pauli

    if not _PAULI.fullmatch(word):
        raise InputError(f"{word!r} is not a Pauli string; write one of I, X, Y, Z for each qubit")
    pauli = Pauli(word)
    limits.check_size("qubits of the observables", pauli.num_qubits, _MOST_QUBITS, "use fewer")
    return pauli.to_matrix()
