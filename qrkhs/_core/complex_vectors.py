"""Storing vectors in ℂ^D as vectors in ℝ^2D, with real and imaginary parts interleaved.

Parameters, buffers and gradients are always real, as in the paper. So optimisers, estimators and
checkpoints never see a complex number, and `module.to(float64)` cannot drop an imaginary part.
"""

import contextlib
from typing import Any

import numpy as np
import torch
from torch import Tensor

from qrkhs._core.tensors import as_real, is_sparse


def as_numbers(name: str, data: Any, device: torch.device | None = None) -> Tensor:
    """Convert `data` to a finite float64 or complex128 tensor. Strings like "1-2j" are accepted."""
    if not isinstance(data, Tensor) and not is_sparse(data):
        with contextlib.suppress(TypeError, ValueError):  # `as_real` reports the error below
            array = np.array(data)
            complex_text = array.dtype.kind == "U" and any("j" in word for word in array.flat)
            if array.dtype.kind == "c" or complex_text:
                data = torch.from_numpy(array.astype(np.complex128))
    if not isinstance(data, Tensor) or not data.is_complex():
        return as_real(name, data, device)
    data = data.resolve_conj()
    return torch.complex(as_real(name, data.real, device), as_real(name, data.imag, device))


def paired(vectors: Tensor) -> Tensor:
    """Convert complex `vectors` [..., D] to real ones [..., 2D]. Real vectors are not changed."""
    if not vectors.is_complex():
        return vectors
    return torch.stack([vectors.real, vectors.imag], -1).flatten(-2).double()


def unpaired(vectors: Tensor) -> Tensor:
    """Convert real `vectors` [..., 2D] back to complex ones [..., D]; the inverse of `paired`."""
    return torch.complex(vectors[..., 0::2].double(), vectors[..., 1::2].double())


def times_i(vectors: Tensor) -> Tensor:
    """Multiply complex `vectors` by i, in their real form [..., 2m] (see `paired`)."""
    return torch.stack([-vectors[..., 1::2], vectors[..., 0::2]], -1).flatten(-2)


def real_matrix(matrices: Tensor) -> Tensor:
    """Return real matrices [..., 2m, 2m] that act on `paired` vectors as `matrices` do on ℂ^m.

    A Hermitian matrix becomes a symmetric one with the same eigenvalues.
    """
    rows = paired(matrices.to(torch.complex128).conj().resolve_conj())
    return torch.stack([rows, times_i(rows)], -2).flatten(-3, -2)
