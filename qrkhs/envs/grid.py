"""`Grid`: vectors that are stored with k bits for each coordinate."""

from dataclasses import dataclass

import torch
from torch import Tensor

from qrkhs._core import limits
from qrkhs._core.errors import whole, within


@dataclass(frozen=True)
class Grid:
    """A grid of k-bit vectors, in which each point's index is its bit string.

    The points are step·n for vectors n of integers. The first coordinate takes the most
    significant bits, and point 0 is the origin.

    Args:
        dims: the number of coordinates.
        bits: k, the number of bits in each coordinate.
        step: the distance between neighbouring points.
        signed: read each coordinate in two's complement, rather than from 0 to 2^bits − 1.

    Examples:
        >>> Grid(dims=1, bits=2, signed=True).points().flatten().tolist()
        [0.0, 1.0, -2.0, -1.0]

    References:
        Bossens, Bharti and Thompson, arXiv:2411.06650, Section 2.5, where `dims` is called S for
        states and A for actions.
    """

    dims: int
    bits: int
    step: float = 1.0
    signed: bool = False

    def __post_init__(self) -> None:
        total_bits = whole("dims", self.dims) * whole("bits", self.bits)
        whole("the bits of a grid", total_bits, 1, limits.STATES.bit_length() - 1)
        within("step", self.step, "(0, inf)")

    def __len__(self) -> int:
        return 2 ** (self.dims * self.bits)

    def points(self) -> Tensor:
        """Return all points in the order of their indices, [2^(dims·bits), dims]."""
        levels = (torch.arange(len(self))[:, None] >> self._shifts()) % 2**self.bits
        if self.signed:
            levels = torch.where(levels < 2 ** (self.bits - 1), levels, levels - 2**self.bits)
        return levels.double() * self.step

    def index(self, points: Tensor) -> Tensor:
        """Return the index [...] of the grid point nearest to each of `points` [..., dims]."""
        low = -(2 ** (self.bits - 1)) if self.signed else 0
        levels = (points / self.step).round().long().clamp(low, low + 2**self.bits - 1)
        return ((levels % 2**self.bits) << self._shifts().to(points.device)).sum(-1)

    def _shifts(self) -> Tensor:
        """Return the position of each coordinate's lowest bit within an index."""
        return self.bits * torch.arange(self.dims - 1, -1, -1)
