"""Rounding an oracle's X to fixed-point registers of k bits, for the option `gradient_bits`."""

import torch
from torch import Generator

from qrkhs._core.errors import InputError
from qrkhs._core.fixed_point import FixedPoint
from qrkhs.oracles.base import Bounds, FiniteOracle, GradientOracle, Oracle, with_bounds


def check_kind(kind: type, too_many: bool) -> None:
    """Raise an `InputError` if an oracle of class `kind` cannot be rounded.

    It must have a gradient register, and not `too_many` outcomes to list. Rounding a pool instead
    would mix the pool's sampling error with the bias of the registers.
    """
    if not issubclass(kind, Oracle):
        raise InputError(
            "the numerical algorithm has no gradient register; use reward_bits, not gradient_bits"
        )
    if too_many:
        raise InputError(
            "gradient_bits rounds each outcome, and these trajectories are too many to list; "
            "use cqrac or dcqrac, or a shorter horizon"
        )


def rounded(oracle: Oracle | GradientOracle, bits: int, generator: Generator) -> FiniteOracle:
    """Return `oracle` with each coordinate of X rounded to `bits` that span its declared range.

    The new bounds follow from the declared ones: rounding changes a coordinate by at most half a
    step of the register, and at most doubles it.
    """
    check_kind(type(oracle), not oracle.listable)
    assert isinstance(oracle, Oracle)
    listed, bounds = oracle.listed(generator), oracle.bounds()
    scale = FixedPoint.spanning(bounds.low, bounds.high, bits)
    found = FiniteOracle(listed.probs, scale.rounded(listed.values))
    found._pool_size = listed._pool_size
    max_errors = torch.where(bounds.high.ne(0) | bounds.low.ne(0), scale.step / 2, 0)
    l1 = bounds.l1 + min(bounds.l1, float(max_errors.sum()))
    l2 = bounds.l2 + min(bounds.l2, float(max_errors.norm()))
    return with_bounds(found, Bounds(scale.rounded(bounds.low), scale.rounded(bounds.high), l1, l2))
