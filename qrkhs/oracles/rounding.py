"""An oracle whose gradient registers have k bits."""

import torch
from torch import Generator

from qrkhs._core.errors import InputError
from qrkhs._core.fixed_point import FixedPoint
from qrkhs.oracles.base import Bounds, FiniteOracle, GradientOracle, Oracle


def check_kind(kind: type, too_many: bool) -> None:
    """Refuse a `kind` of oracle that has no gradient register, or `too_many` outcomes to round."""
    if not issubclass(kind, Oracle):
        raise InputError(
            "the numerical algorithm has no gradient register; use reward_bits, not gradient_bits"
        )
    if too_many:  # a pool's sampling error would pass for the registers' bias
        raise InputError(
            "gradient_bits rounds each outcome, and these trajectories are too many to list; "
            "use cqrac or dcqrac, or a shorter horizon"
        )


def rounded(oracle: Oracle | GradientOracle, bits: int, generator: Generator) -> FiniteOracle:
    """The `oracle` with each coordinate of X rounded to `bits` that span its declared range."""
    check_kind(type(oracle), not oracle.listable)
    assert isinstance(oracle, Oracle)
    listed, bounds = oracle.listed(generator), oracle.bounds()
    scale = FixedPoint.spanning(bounds.low, bounds.high, bits)
    found = FiniteOracle(listed.probs, scale.rounded(listed.values))
    found._pool_size = listed._pool_size
    # Bounds read off the outcomes could tell more than the oracle has declared. Rounding moves a
    # coordinate by half a step at most, and at most doubles it.
    moves = torch.where(bounds.high.ne(0) | bounds.low.ne(0), scale.step / 2, 0)
    l1 = bounds.l1 + min(bounds.l1, float(moves.sum()))
    l2 = bounds.l2 + min(bounds.l2, float(moves.norm()))
    found._declared = Bounds(scale.rounded(bounds.low), scale.rounded(bounds.high), l1, l2)
    return found
