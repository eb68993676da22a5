"""`Lattice`: a regular grid over a box, with multilinear interpolation onto its points."""

from typing import Any

import torch
from torch import Tensor

from qrkhs._core import limits
from qrkhs._core.errors import InputError, whole
from qrkhs._core.tensors import as_real

_DEFAULT_BITS = 6  # the default number of bits in each coordinate...
_DEFAULT_TOTAL_BITS = 16  # ...which is lowered if all coordinates together would exceed this
_CORNERS_AT_ONCE = 2**18  # states are spread in batches with about this many corners
_NARROW = 1 / 8  # states that span less than this fraction of a range leave most of it unused


class Lattice:
    """A grid with 2^bits evenly spaced levels in each coordinate. The first varies slowest.

    Args:
        ranges: (low, high) for each coordinate, [D, 2]. Both ends are levels.
        bits: one number for all coordinates, one for each, or None for the default.
        periodic: the indices of the coordinates that wrap round, so that high equals low.
    """

    def __init__(self, ranges: Tensor, bits: Any, periodic: Any = ()) -> None:
        dims = len(ranges)
        self.ranges, self.bits = ranges, _checked_bits(bits, dims)
        axes = {whole("each of periodic", axis, 0, dims - 1) for axis in _as_list(periodic)}
        self.periodic = sorted(axes)
        self._wraps = torch.tensor([axis in self.periodic for axis in range(dims)])
        self._levels = 2 ** torch.tensor(self.bits)
        self._cell = (ranges[:, 1] - ranges[:, 0]) / (self._levels - 1 + self._wraps)

    def __len__(self) -> int:
        return 2 ** sum(self.bits)

    def points(self) -> Tensor:
        """Return all grid points, [S, D]."""
        axes = zip(self.ranges.tolist(), self._levels.tolist(), self._wraps.tolist(), strict=True)
        sides = [
            torch.linspace(low, high, levels + wraps, dtype=torch.float64)[:levels]
            for (low, high), levels, wraps in axes
        ]
        return torch.cartesian_prod(*sides).view(-1, len(sides))

    def spread(self, states: Tensor) -> tuple[Tensor, Tensor]:
        """Return the multilinear weights and the indices of the corners of each state's cell.

        `states` is [..., D], and both results are [..., 2^D]. The weighted mean of the corners
        equals the state, after clipping it to the ranges. Rounding to the nearest point would not
        work, because one step often moves less than half a cell.
        """
        positions = (states - self.ranges[:, 0]) / self._cell
        clipped = positions.clamp_min(0).minimum(self._levels - 1)
        positions = torch.where(self._wraps, positions, clipped)
        weights = torch.ones_like(positions[..., :1])
        indices = torch.zeros_like(weights, dtype=torch.long)
        for position, levels in zip(positions.unbind(-1), self._levels.tolist(), strict=True):
            below = position.floor()
            shares = torch.stack([1 - (position - below), position - below], -1)
            sides = torch.stack([below, below + 1], -1).remainder(levels).long()
            weights = (weights[..., :, None] * shares[..., None, :]).flatten(-2)
            indices = (indices[..., :, None] * levels + sides[..., None, :]).flatten(-2)
        return weights, indices

    def batch_size(self) -> int:
        """Return how many states to `spread` at once, since each has 2^D corners."""
        return max(1, _CORNERS_AT_ONCE >> len(self.bits))

    def unresolved(self, states: Tensor) -> list[int]:
        """Return the coordinates whose range is so wide that `states` [n, D] fit into one cell.

        A grid that is merely coarse does not count: the states must also leave most of the range
        unused. A coordinate that never changes is judged by its size, unless that is 0.
        """
        spans = states.amax(0) - states.amin(0)
        sizes = torch.where(spans > 0, spans, states[0].abs())
        least = self._cell.minimum(_NARROW * (self.ranges[:, 1] - self.ranges[:, 0]))
        return ((sizes > 0) & (sizes < least)).nonzero()[:, 0].tolist()

    def contains(self, states: Tensor) -> Tensor:
        """Return whether each coordinate of `states` [..., D] is in its range, up to rounding."""
        slack = 1e-4 * self._cell
        inside = (states >= self.ranges[:, 0] - slack) & (states <= self.ranges[:, 1] + slack)
        return inside | self._wraps


def show_ranges(ranges: Any) -> str:
    """Format `ranges` [D, 2] for a message, with enough digits to tell each low from its high."""

    def show(low: float, high: float) -> str:
        digits = next((n for n in range(1, 17) if f"{low:.{n}g}" != f"{high:.{n}g}"), 1) + 3
        return f"[{low:.{digits}g}, {high:.{digits}g}]"

    return f"[{', '.join(show(low, high) for low, high in ranges.tolist())}]"


def checked_ranges(name: str, data: Any, dims: int | None = None) -> Tensor:
    """Check a user's (low, high) for each of `dims` coordinates, and return them as [D, 2]."""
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
    """Return a grid of actions in [−1, 1]^dims, refusing one with more than `most` points."""
    if dims * bits > most.bit_length() - 1:
        raise InputError(
            f"{bits} bits in each of {dims} coordinates give 2^{dims * bits} actions, and the "
            f"limit is {most:,}; lower action_bits"
        )
    side = torch.linspace(-1, 1, 2**bits, dtype=torch.float64)
    return torch.cartesian_prod(*[side] * dims).view(-1, dims)


def _checked_bits(bits: Any, dims: int) -> list[int]:
    """Return the number of bits in each coordinate, refusing a grid that is too large."""
    if bits is None:
        bits = max(1, min(_DEFAULT_BITS, _DEFAULT_TOTAL_BITS // dims))
    each = [whole("bits", number) for number in _as_list(bits)]
    each = each * dims if len(each) == 1 else each
    if len(each) != dims:
        raise InputError(f"bits has {len(each)} numbers; give one, or one for each of {dims}")
    most = limits.STATES.bit_length() - 1
    if sum(each) > most:
        advice = f"use at most {most // dims} bits each" if dims <= most else "use fewer of them"
        raise InputError(
            f"a grid over these {dims} coordinates would have 2^{sum(each)} states, and the "
            f"limit is {limits.STATES:,}; {advice}"
        )
    return each


def _as_list(values: Any) -> list[Any]:
    values = values.tolist() if hasattr(values, "tolist") else values
    return list(values) if isinstance(values, list | tuple | set | range) else [values]
