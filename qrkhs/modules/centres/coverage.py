"""Centres for the states that a random policy does not reach.

The first centres are chosen from the states that a random policy visits. In a state that is far
from all of them every feature is zero, so no gradient step can change the policy there. The
remedies in this file are ours, not the paper's.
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

_SMALL_SPACE = 256  # a discrete space this small gets a centre on every state, seen or not
_MAX_WEIGHTS = 2048  # but only if states × outputs is at most this, which keeps solves cheap
_SCREENED_STATES = 256  # at most this many states of a batch are tested against the trigger
_MIN_UNCOVERED = 0.05  # this fraction of them must be uncovered, so one stray episode adds nothing
_CANDIDATES = 512  # the most states to choose from; the cost is quadratic in this
_CROWDED = 0.95  # centres are crowded if the median similarity to a neighbour exceeds this


def with_grid_limits(spaces: Spaces, points: Tensor) -> Tensor:
    """Append a discrete space's lowest state, the next one and its highest to `points` [n, D].

    A delta kernel that is calibrated on the result knows the full range and the grid spacing.
    """
    if spaces.state_levels is None:
        return points
    low, high = points.new_tensor(spaces.state_levels)
    return torch.cat([points, torch.stack([low, torch.minimum(low + 1, high), high])])


def discrete_centres(spaces: Spaces, points: Tensor) -> Tensor:
    """Return the centres of a delta kernel on a discrete space, given the visited `points` [n, D].

    Every state becomes a centre if the space is small or at least half of it was visited, provided
    that the weights stay few. Otherwise only the visited states do.
    """
    seen = points.unique(dim=0)
    if spaces.state_levels is None:
        return seen
    ends = list(zip(*spaces.state_levels, strict=True))
    count = math.prod(high - low + 1 for low, high in ends)
    outputs = spaces.action_dim if spaces.vector_actions else len(spaces.arguments()["actions"])
    if count > max(_SMALL_SPACE, 2 * len(seen)) or count * outputs > _MAX_WEIGHTS:
        return seen
    axes = [torch.arange(low, high + 1).to(points) for low, high in ends]
    return torch.cat([seen, torch.cartesian_prod(*axes).view(count, -1)]).unique(dim=0)


@dataclass(frozen=True)
class GrowthRule:
    """The rule by which a basis gains centres at states that it does not cover yet.

    The similarity of a state s to a centre c is κ(s, c) / κ(c, c).

    Attributes:
        most: the largest number of centres.
        alike: the similarity threshold. A state becomes a centre only if its similarity to every
            centre is below this.
        lost: an optional trigger. If it is set, nothing is added until enough states have a
            similarity below this to every centre.
    """

    most: int
    alike: float
    lost: float | None = None

    @classmethod
    def of(cls, kernel: Kernel, centres: Tensor, asked: int | None, usual: int) -> Self | None:
        """Return the rule for a basis, or None if the basis should not grow.

        Args:
            kernel: the kernel of the basis.
            centres: its first centres, [N, D].
            asked: the number of centres that the user requested, if any.
            usual: the default number of centres.
        """
        if isinstance(kernel, DeltaKernel):
            return cls(asked or limits.CENTRES, alike=0.5)  # its similarities are 0 or 1
        if not kernel.is_stationary:  # its features do not decay with distance
            return None
        if len(centres) < (asked or usual):  # the random policy found few distinct states
            return cls(asked or usual, alike=0.95)
        if asked:
            return None
        # Crowded centres mean that the random policy stayed in a small region.
        similarity = gram(kernel, centres, centres).detach()
        crowded = similarity.topk(2).values[:, 1].median() > _CROWDED * similarity[0, 0]
        return cls(2 * usual, alike=0.6, lost=0.1) if crowded else None

    @torch.no_grad()
    def missed(self, kernel: Kernel, centres: Tensor, states: Tensor) -> Tensor:
        """Return those of `states` [B, D] that should become centres, the least covered first."""
        peak = gram(kernel, centres[:1], centres[:1])[0, 0]

        def similarity(points: Tensor) -> Tensor:
            return gram(kernel, points, centres).amax(1) / peak

        if self.lost is not None:
            uncovered = similarity(states[:: 1 + len(states) // _SCREENED_STATES]) < self.lost
            if uncovered.double().mean() < _MIN_UNCOVERED:
                return states[:0]
        states = states.unique(dim=0)
        states = states[:: 1 + len(states) * len(centres) // limits.ENTRIES]
        states = states[similarity(states) < self.alike]
        if not len(states):
            return states
        states = states[:: 1 + len(states) // _CANDIDATES]
        nearest, pairwise = similarity(states), gram(kernel, states, states) / peak
        chosen: list[int] = []
        while nearest.min() < self.alike and len(chosen) < len(states):
            chosen.append(int(nearest.argmin()))
            nearest = torch.maximum(nearest, pairwise[chosen[-1]])
        return states[chosen]
