"""A grid over a box, and the spreading of any point over the corners of its cell."""

import itertools
from typing import Any

import torch
from torch import Tensor

from qrkhs._core import limits
from qrkhs._core.errors import InputError, whole
from qrkhs._core.tensors import as_real

# By default a coordinate gets this many bits, or fewer if all together would pass the second.
_USUAL_BITS, _USUAL_TOTAL_BITS = 6, 16


class Lattice:
    """2^bits evenly spaced levels in each coordinate. The first coordinate varies slowest.

    Args:
        ranges: (low, high) for each coordinate, [D, 2]. Both ends are levels.
        bits: one number for all coordinates, or one for each, or None for the default.
        periodic: the numbers of the coordinates that wrap round, so that high is low again.
    """

    def __init__(self, ranges: Tensor, bits: Any, periodic: Any = ()) -> None:
        dims = len(ranges)
        self.ranges, self.bits = ranges, _checked_bits(bits, dims)
        self.periodic = sorted(
            {whole("each of periodic", axis, 0, dims - 1) for axis in _as_list(periodic)}
        )
        self._wraps = torch.tensor([axis in self.periodic for axis in range(dims)])
        self._levels = 2 ** torch.tensor(self.bits)
        self._cell = (ranges[:, 1] - ranges[:, 0]) / (self._levels - 1 + self._wraps)

    def __len__(self) -> int:
        return 2 ** sum(self.bits)

    def points(self) -> Tensor:
        """All points, [S, D]."""
        sides = [
            torch.linspace(low, high, levels + wraps, dtype=torch.float64)[:levels]
            for (low, high), levels, wraps in zip(
                self.ranges.tolist(), self._levels.tolist(), self._wraps.tolist(), strict=True
            )
        ]
        return torch.cartesian_prod(*sides).view(-1, len(sides))

    def spread(self, states: Tensor) -> tuple[Tensor, Tensor]:
        """Multilinear weights [..., 2^D] for `states` [..., D], and the numbers of their points.

        The weighted mean of the points is the state, or the nearest one within the ranges.
        Rounding to the nearest point would not do: one step often moves less than half a cell.
        """
        places = (states - self.ranges[:, 0]) / self._cell
        places = torch.where(self._wraps, places, places.clamp_min(0).minimum(self._levels - 1))
        weights = torch.ones_like(places[..., :1])
        numbers = torch.zeros_like(weights, dtype=torch.long)
        for place, levels in zip(places.unbind(-1), self._levels.tolist(), strict=True):
            below = place.floor()
            shares = torch.stack([1 - (place - below), place - below], -1)
            sides = torch.stack([below, below + 1], -1).remainder(levels).long()
            weights = (weights[..., :, None] * shares[..., None, :]).flatten(-2)
            numbers = (numbers[..., :, None] * levels + sides[..., None, :]).flatten(-2)
        return weights, numbers

    def holds(self, states: Tensor) -> Tensor:
        """Whether each coordinate of `states` [..., D] lies within its range, but for rounding."""
        slack = 1e-4 * self._cell
        inside = (states >= self.ranges[:, 0] - slack) & (states <= self.ranges[:, 1] + slack)
        return inside | self._wraps


def checked_ranges(name: str, data: Any, dims: int | None = None) -> Tensor:
    """A user's (low, high) for each of `dims` coordinates, as [D, 2]."""
    ranges = as_real(name, data).cpu()
    ranges = ranges[None] if ranges.shape == (2,) else ranges
    if ranges.dim() != 2 or not len(ranges) or ranges.shape != (dims or len(ranges), 2):
        raise InputError(
            f"{name} has shape {list(ranges.shape)}; give (low, high) for each coordinate, "
            f"[{dims or 'D'}, 2]"
        )
    if not (ranges[:, 0] < ranges[:, 1]).all():
        raise InputError(f"{name} is {ranges.tolist()}; each low must be below its high")
    return ranges.clone()


def action_levels(dims: int, bits: int, most: int) -> Tensor:
    """The grid of actions in [−1, 1]^dims, [2^(dims·bits), dims], if it has at `most` points."""
    if dims * bits > most.bit_length() - 1:
        raise InputError(
            f"{bits} bits in each of {dims} coordinates give 2^{dims * bits} actions, and the "
            f"limit is {most:,}; lower action_bits"
        )
    side = torch.linspace(-1, 1, 2**bits, dtype=torch.float64).tolist()
    return torch.tensor(list(itertools.product(side, repeat=dims)), dtype=torch.float64)


def _checked_bits(bits: Any, dims: int) -> list[int]:
    if bits is None:
        bits = max(1, min(_USUAL_BITS, _USUAL_TOTAL_BITS // dims))
    each = [whole("bits", number) for number in _as_list(bits)]
    each = each * dims if len(each) == 1 else each
    if len(each) != dims:
        raise InputError(f"bits has {len(each)} numbers; give one, or one for each of {dims}")
    most = limits.STATES.bit_length() - 1
    if sum(each) > most:
        mend = f"use at most {most // dims} bits each" if dims <= most else "no grid is that wide"
        raise InputError(
            f"a grid over these {dims} coordinates would have 2^{sum(each)} states, and the "
            f"limit is {limits.STATES:,}; {mend}"
        )
    return each


def _as_list(numbers: Any) -> list[Any]:
    numbers = numbers.tolist() if hasattr(numbers, "tolist") else numbers
    return list(numbers) if isinstance(numbers, list | tuple | set | range) else [numbers]
