"""Whether to whiten a natural gradient's vector before it is estimated, rather than after."""

import contextlib

import torch
from torch import Tensor

from qrkhs._core.errors import InputError
from qrkhs.estimators import Estimator
from qrkhs.estimators.amplitude.canonical import ByCoordinate
from qrkhs.modules import Ridge
from qrkhs.oracles import Bounds, GradientOracle, Oracle
from qrkhs.oracles.linear_maps import mapped


def whitened(oracle: Oracle | GradientOracle, fisher: Ridge, estimator: Estimator) -> Oracle | None:
    """The whitened oracle, if its rows are known, fit in memory and promise a smaller error.

    Whitening changes the declared bounds; without it, the error is whitened afterwards instead.
    """
    if not isinstance(oracle, Oracle):
        return None
    white = None
    with contextlib.suppress(InputError):
        white = mapped(oracle, fisher.whiten)
    if white is None:
        return None
    before, after = (_errors(each.bounds(), estimator) for each in (white, oracle))
    return white if before.square().mean().sqrt() < fisher.whitened_error(after) else None


def _errors(bounds: Bounds, estimator: Estimator) -> Tensor:
    """What each coordinate's error is proportional to, [d]: its own range, or the ℓ1 bound."""
    if isinstance(estimator, ByCoordinate):
        return bounds.high - bounds.low
    return torch.full_like(bounds.low, bounds.l1)
