"""Vectors in ℂ^D as vectors in ℝ^2D: the real and the imaginary part of each coordinate in turn.

Parameters, buffers and gradients are always real, as in the paper. So optimisers, estimators and
checkpoints never meet a complex number, and `module.to(float64)` cannot drop an imaginary part.
"""

import contextlib
from typing import Any

import numpy as np
import torch
from torch import Tensor

from qrkhs._core.tensors import as_real, is_sparse


def as_numbers(name: str, data: Any, device: torch.device | None = None) -> Tensor:
    """A finite float64 or complex128 tensor. Text such as "1-2j" counts, as files hold it."""
    if not isinstance(data, Tensor) and not is_sparse(data):
        with contextlib.suppress(TypeError, ValueError):  # `as_real` says what is wrong
            array = np.array(data)
            spelled = array.dtype.kind == "U" and any("j" in word for word in array.flat)
            if array.dtype.kind == "c" or spelled:
                data = torch.from_numpy(array.astype(np.complex128))
    if not isinstance(data, Tensor) or not data.is_complex():
        return as_real(name, data, device)
    data = data.resolve_conj()
    return torch.complex(as_real(name, data.real, device), as_real(name, data.imag, device))


def paired(vectors: Tensor) -> Tensor:
    """Complex `vectors` [..., D] as real ones [..., 2D]. Real ones are returned as they are."""
    if not vectors.is_complex():
        return vectors
    return torch.stack([vectors.real, vectors.imag], -1).flatten(-2).double()


def unpaired(vectors: Tensor) -> Tensor:
    """The inverse of `paired`: complex vectors [..., D] from real `vectors` [..., 2D]."""
    return torch.complex(vectors[..., 0::2].double(), vectors[..., 1::2].double())


def times_i(vectors: Tensor) -> Tensor:
    """i times `vectors` [..., 2m] that are `paired`."""
    return torch.stack([-vectors[..., 1::2], vectors[..., 0::2]], -1).flatten(-2)


def real_matrix(matrices: Tensor) -> Tensor:
    """The real matrices [..., 2m, 2m] that act on `paired` vectors as `matrices` [..., m, m] do.

    A Hermitian matrix becomes a symmetric one with the same eigenvalues.
    """
    rows = paired(matrices.to(torch.complex128).conj().resolve_conj())
    return torch.stack([rows, times_i(rows)], -2).flatten(-3, -2)
