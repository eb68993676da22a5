"""Vectors stored in k bits a coordinate."""

from dataclasses import dataclass

import torch
from torch import Tensor

from qrkhs._core import limits
from qrkhs._core.errors import whole, within


@dataclass(frozen=True)
class Grid:
    """The points step·n of a grid of whole numbers n, numbered by their bit strings.

    The first coordinate takes the most significant bits, and point 0 is the origin.

    Args:
        dims: the number of coordinates.
        bits: the bits of each coordinate.
        step: the distance between neighbours.
        signed: read each coordinate in two's complement, rather than from 0 to 2^bits − 1.

    >>> Grid(dims=1, bits=2, signed=True).points().flatten().tolist()
    [0.0, 1.0, -2.0, -1.0]
    """

    dims: int
    bits: int
    step: float = 1.0
    signed: bool = False

    def __post_init__(self) -> None:
        most = limits.STATES.bit_length() - 1
        whole("the bits of a grid", whole("dims", self.dims) * whole("bits", self.bits), 1, most)
        within("step", self.step, "(0, inf)")

    def __len__(self) -> int:
        return 2 ** (self.dims * self.bits)

    def points(self) -> Tensor:
        """All points, [2^(dims·bits), dims]."""
        levels = torch.arange(len(self))[:, None] >> self._places() & 2**self.bits - 1
        if self.signed:
            levels = levels - (levels >> self.bits - 1 << self.bits)
        return levels.double() * self.step

    def index(self, points: Tensor) -> Tensor:
        """The number [...] of the grid point nearest to each of `points` [..., dims]."""
        low = -(2 ** (self.bits - 1)) if self.signed else 0
        levels = (points / self.step).round().long().clamp(low, low + 2**self.bits - 1)
        return (levels % 2**self.bits << self._places().to(points.device)).sum(-1)

    def _places(self) -> Tensor:
        return self.bits * torch.arange(self.dims - 1, -1, -1)
