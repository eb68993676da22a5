"""Centres for the states that a random policy does not reach.

Centres are chosen from a random policy's states. Where a state is like none of them, all its
features are zero, and no gradient can change what the policy does there.
"""

import math
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from qrkhs._core import limits
from qrkhs.envs.spaces import Spaces
from qrkhs.modules.kernels.delta import DeltaKernel
from qrkhs.modules.kernels.registry import Kernel, gram

_ALWAYS_LISTED = 256  # discrete states; a larger space is listed if half of it has been seen
_LISTED_WEIGHTS = 2048  # states × actions
_GLANCE = 256  # states of a batch that show whether it has left the centres behind
_LEAST_SHARE = 0.05  # of them that must have, so that one stray episode changes nothing
_CANDIDATES = 512
_CROWDED = 0.95  # the likeness of a typical centre to its nearest neighbour


def lattice(spaces: Spaces, points: Tensor) -> Tensor:
    """`points` [n, D], and enough of a discrete space to show its ends and its unit."""
    if spaces.state_levels is None:
        return points
    low, high = points.new_tensor(spaces.state_levels)
    return torch.cat([points, torch.stack([low, torch.minimum(low + 1, high), high])])


def discrete_centres(spaces: Spaces, points: Tensor) -> Tensor:
    """All states of a small discrete space; of a large one, the distinct `points`."""
    seen = points.unique(dim=0)
    if spaces.state_levels is None:
        return seen
    ends = list(zip(*spaces.state_levels, strict=True))
    count = math.prod(high - low + 1 for low, high in ends)
    outputs = spaces.action_dim if spaces.vector_actions else len(spaces.arguments()["actions"])
    if count > max(_ALWAYS_LISTED, 2 * len(seen)) or count * outputs > _LISTED_WEIGHTS:
        return seen
    axes = [torch.arange(low, high + 1).to(points) for low, high in ends]
    return torch.cat([seen, torch.cartesian_prod(*axes).view(count, -1)]).unique(dim=0)


@dataclass(frozen=True)
class Room:
    """How a basis takes on states that its centres miss. Likeness is κ(s, c) / κ(c, c).

    Attributes:
        most: the number of centres at which it stops.
        alike: a state becomes a centre only if it is less like every other than this.
        lost: if set, nothing is added until some states are less like every centre than this.
    """

    most: int
    alike: float
    lost: float | None = None

    @classmethod
    def of(cls, kernel: Kernel, centres: Tensor, asked: int | None, usual: int) -> Self | None:
        """For these `centres`, where the user `asked` for so many, or left it at the `usual`."""
        if isinstance(kernel, DeltaKernel):
            return cls(asked or limits.CENTRES, 0.5)
        if not kernel.is_stationary:  # then features do not fade with distance
            return None
        if len(centres) < (asked or usual):  # the states are few and far between
            return cls(asked or usual, 0.95)
        if asked:
            return None
        # Crowded centres show a survey that stayed in a small region. Others are left as they are.
        likeness = gram(kernel, centres, centres).detach()
        crowded = likeness.topk(2).values[:, 1].median() > _CROWDED * likeness[0, 0]
        return cls(2 * usual, 0.6, lost=0.1) if crowded else None

    @torch.no_grad()
    def missed(self, kernel: Kernel, centres: Tensor, states: Tensor) -> Tensor:
        """Those of `states` [B, D] that should become centres, the least covered first."""
        peak = gram(kernel, centres[:1], centres[:1])[0, 0]

        def likeness(points: Tensor) -> Tensor:
            return gram(kernel, points, centres).amax(1) / peak

        if self.lost is not None:
            lost = likeness(states[:: 1 + len(states) // _GLANCE]) < self.lost
            if lost.double().mean() < _LEAST_SHARE:
                return states[:0]
        states = states.unique(dim=0)
        states = states[:: 1 + len(states) * len(centres) // limits.ENTRIES]
        states = states[likeness(states) < self.alike]
        if not len(states):
            return states
        states = states[:: 1 + len(states) // _CANDIDATES]
        nearest, among = likeness(states), gram(kernel, states, states) / peak
        chosen: list[int] = []
        while nearest.min() < self.alike and len(chosen) < len(states):
            chosen.append(int(nearest.argmin()))
            nearest = torch.maximum(nearest, among[chosen[-1]])
        return states[chosen]
