"""Converting users' arrays to validated float64 tensors. Errors refer to an array by `name`."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from qrkhs._core import limits
from qrkhs._core.errors import InputError, first_line


def as_real(
    name: str, data: Any, device: torch.device | None = None, *, minus_infinity: bool = False
) -> Tensor:
    """Convert `data` to a detached float64 tensor, copying a tensor only if necessary.

    The entries must be finite, or −∞ if `minus_infinity` is set.
    """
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
    if not math.isfinite(tensor.sum()):
        wrong = ~(tensor.isfinite() | (tensor.isneginf() & minus_infinity))
        if wrong.any():
            where = wrong.nonzero()[0].tolist()
            raise InputError(f"{name}{where} is {tensor[tuple(where)].item()}; give finite numbers")
    return tensor


def as_scalar(data: Any) -> Any:
    """Return the entry of an array that has only one, such as [[0.9]], and anything else as is."""
    while isinstance(data, np.ndarray | Tensor) and math.prod(data.shape) == 1:
        data = data.item()
    return data


def is_sparse(data: Any) -> bool:
    """Return True if `data` is a sparse PyTorch tensor, or a sparse SciPy matrix or array."""
    return data.layout != torch.strided if isinstance(data, Tensor) else hasattr(data, "tocoo")


def _array(data: Any) -> np.ndarray:
    """Copy `data` into a NumPy array with a dtype and a byte order that PyTorch accepts."""
    if np.ma.is_masked(data):
        raise ValueError("some entries are masked")
    array = np.array(data)
    if array.dtype == object:  # such as fractions, or an array of arrays
        array = np.array(array.tolist(), np.float64)
    return array.astype(np.float64, copy=False) if array.dtype.kind in "biuf" else array


def as_distribution(name: str, probs: Tensor) -> Tensor:
    """Return `probs` normalised along its last axis, which must sum to 1 within float32 rounding.

    A distribution that sums to 1 within float64 rounding is left as it is, so that saving and
    loading it changes no bit.
    """
    if probs.numel() and float(probs.detach().min()) < 0:
        where = (probs < 0).nonzero()[0].tolist()
        raise InputError(f"{name}{where} is negative; probabilities must be at least 0")
    total = probs.sum(-1, keepdim=True)
    if total.numel() == 1 and abs(total.item() - 1) < 1e-14:
        return probs.clone()
    wrong = (total - 1).abs() > 1e-5
    if wrong.any():
        where = wrong.nonzero()[0].tolist()
        row, row_sum = where[:-1] or "", total[tuple(where)].item()
        raise InputError(f"{name}{row} sums to {row_sum:.6g}; probabilities must sum to 1")
    return probs / torch.where((total - 1).abs() < 1e-14, 1, total)


def as_device(device: str | torch.device) -> torch.device:
    """Convert `device` to a `torch.device`, checking that this machine has it."""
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
    """Convert `data` to a new matrix [size, size]. None gives the identity."""
    matrix = as_real(name, torch.eye(size) if data is None else data, device).clone()
    if matrix.shape != (size, size):
        raise InputError(f"{name} has shape {list(matrix.shape)}; it must be [{size}, {size}]")
    return matrix
