"""Reading distributions whose probabilities may have been rounded for print."""

from typing import Any

import torch
from torch import Tensor

from qrkhs._core.errors import InputError, warn
from qrkhs._core.tensors import as_distribution, as_real

_DIGITS = range(2, 7)  # the numbers of significant digits that count as printed
_QUIET_ERROR = 0.005  # a larger error in a sum gets a warning
_LARGEST_ERROR = 0.05  # and one above this is refused, however many entries were rounded


def read_initial(data: Any, n_states: int, device: torch.device) -> Tensor:
    """Return the distribution of the first state, [S], from a vector, a row or a column."""
    initial = as_real("initial", data, device)
    if initial.numel() != n_states or initial.squeeze().dim() > 1:
        raise InputError(f"initial has shape {list(initial.shape)}; it must be [S] = [{n_states}]")
    return read_distributions("initial", initial.reshape(n_states))


def read_distributions(name: str, probs: Tensor) -> Tensor:
    """Return `probs` normalised along its last axis, which must sum to 1 within rounding.

    If a row's n positive entries have at most p significant digits, they may have been rounded for
    print, and then their sum is within n · 10^−p / 2 of 1. The zeros may be rounded too, but since
    most are exact, they may explain only a small error.
    """
    totals = probs.sum(-1)
    errors = (totals - 1).abs()
    printed = (errors > 1e-5) & (errors <= _LARGEST_ERROR)
    if not printed.any():
        return as_distribution(name, probs)
    printed[printed.clone()] = errors[printed] <= _rounding_bound(probs[printed])
    normalised = as_distribution(name, probs / torch.where(printed, totals, 1)[..., None])
    coarse = printed & (errors > _QUIET_ERROR)
    if coarse.any():
        where = coarse.nonzero()[0].tolist()
        warn(
            f"{name}{where or ''} sums to {totals[tuple(where)].item():.6g}, which is taken for "
            "rounding and scaled to 1; give more digits if that is not meant"
        )
    return normalised


def _rounding_bound(rows: Tensor) -> Tensor:
    """Return the largest error that printing can have left in the sum of each of `rows` [n, K]."""
    positive = rows > 0
    mantissas = torch.where(positive, rows / 10 ** rows.log10().ceil(), 1)  # in (0.1, 1]
    half_unit = rows.new_zeros(len(rows))
    for digits in reversed(_DIGITS):
        fits = (mantissas - mantissas.round(decimals=digits)).abs().amax(1) < 1e-7  # as in float32
        half_unit[fits] = 10.0**-digits / 2
    with_zeros = (rows.shape[1] * half_unit).clamp_max(_QUIET_ERROR)
    return torch.maximum(positive.sum(1) * half_unit, with_zeros) * (1 + 1e-3)
