"""Turning users' arrays into checked float64 tensors."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from qrkhs._core import limits
from qrkhs._core.errors import InputError, first_line


def as_real(name: str, data: Any, device: torch.device | None = None) -> Tensor:
    """A finite float64 tensor without a graph. Tensors that need no change are not copied."""
    if is_sparse(data):
        limits.check_size(f"entries of {name}", math.prod(data.shape), limits.ENTRIES, "use fewer")
        data = data.to_dense() if isinstance(data, Tensor) else data.toarray()
    try:
        tensor = data.detach() if isinstance(data, Tensor) else torch.from_numpy(_array(data))
    except (TypeError, ValueError, RuntimeError) as error:
        raise InputError(f"{name} must be an array of numbers ({first_line(error)})") from None
    if tensor.is_complex():
        raise InputError(f"{name} must be real; give real and imaginary parts as coordinates")
    tensor = tensor.to(device=device, dtype=torch.float64)
    if tensor.numel() and not all(end.isfinite() for end in torch.aminmax(tensor)):
        where = (~tensor.isfinite()).nonzero()[0].tolist()
        raise InputError(f"{name}{where} is {tensor[tuple(where)].item()}; give finite numbers")
    return tensor


def is_sparse(data: Any) -> bool:
    """Whether `data` is a sparse tensor of any layout, or a sparse matrix or array of SciPy's."""
    return data.layout != torch.strided if isinstance(data, Tensor) else hasattr(data, "tocoo")


def _array(data: Any) -> np.ndarray:
    """A new array of a type and byte order that PyTorch takes."""
    if np.ma.is_masked(data):
        raise ValueError("some entries are masked")
    array = np.array(data)
    if array.dtype == object:  # such as fractions, or an array of arrays
        array = np.array(array.tolist(), np.float64)
    return array.astype(np.float64, copy=False) if array.dtype.kind in "biuf" else array


def as_distribution(name: str, probs: Tensor) -> Tensor:
    """`probs`, whose last axis must sum to 1 within float32 rounding, normalised exactly."""
    if (probs < 0).any():
        where = (probs < 0).nonzero()[0].tolist()
        raise InputError(f"{name}{where} is negative; probabilities must be at least 0")
    total = probs.sum(-1, keepdim=True)
    wrong = (total - 1).abs() > 1e-5
    if wrong.any():
        where = wrong.nonzero()[0].tolist()
        raise InputError(
            f"{name}{where[:-1] or ''} sums to {total[tuple(where)].item():.6g}; "
            "probabilities must sum to 1"
        )
    # What already sums to 1 is left alone, so that saving and loading changes no bit.
    return probs / torch.where((total - 1).abs() < 1e-14, 1, total)


def as_device(device: str | torch.device) -> torch.device:
    """A device that this machine has."""
    try:
        found = torch.device(device)
    except (RuntimeError, TypeError):
        raise InputError(f"unknown device {device!r}; use cpu, cuda or cuda:N") from None
    if found.type not in ("cpu", "cuda"):
        raise InputError(f"device {device!r} is not supported; use cpu, cuda or cuda:N")
    if found.type == "cuda" and (found.index or 0) >= torch.cuda.device_count():
        count = torch.cuda.device_count()
        raise InputError(f"device {device!r} is missing: PyTorch sees {count} CUDA GPUs; use cpu")
    return found


def square_matrix(name: str, data: Any, size: int, device: torch.device) -> Tensor:
    """A [size, size] matrix; None stands for the identity."""
    matrix = as_real(name, torch.eye(size) if data is None else data, device).clone()
    if matrix.shape != (size, size):
        raise InputError(f"{name} has shape {list(matrix.shape)}; it must be [{size}, {size}]")
    return matrix
