"""How QEstimator amplifies its shells, which of them it merges, and how they share the target.

A shell is the set of outcomes whose distance from the centre lies between two radii, its edges.
If its probability is sin²θ, then k Grover rounds raise that to sin²(nθ), for n = 2k + 1 oracle
calls. The choices in this file are ours, not the paper's.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from qrkhs.estimators.devices import costs

MAX_EDGES = 10  # each is at most half the one before, so they span a factor of 500 or more
ANGLE_SHARE = 0.25  # of an amplified shell's budget or error, for measuring its θ
_BEST_ROTATION = 1.17  # the x = nθ that minimises x/sin²x, and so an amplified shell's error


def shell_rounds(angle: Tensor) -> Tensor:
    """Return the number of Grover rounds for a shell whose θ is at most `angle`."""
    return ((_BEST_ROTATION / angle - 1) / 2).floor().clamp_min(0)


def shrinkage(angle: Tensor, calls: Tensor) -> Tensor:
    """Return sin²θ/sin²(nθ), the factor that undoes amplification with n oracle `calls`.

    While nθ ≤ 1.17 it lies between 1/n² and 1.62/n², so a poor estimate of θ cannot blow it up.
    """
    angle = angle.clamp_min(1e-100)
    return (angle.sin() / (calls * angle).sin()).square()


def shell_cost(outer: Tensor, angle: Tensor) -> Tensor:
    """Return √(error × queries) for a shell of radius `outer`, up to a factor common to all shells.

    Each shell's error falls as 1/queries. The total error is therefore smallest when the queries
    are shared in proportion to this cost, and it then grows with the sum of the costs.
    """
    calls = costs.grover_queries(shell_rounds(angle))
    overhead = torch.where(calls > 1, (1 - ANGLE_SHARE) ** -2, 1)
    return (outer * calls * shrinkage(angle, calls) * overhead).sqrt()


def shares(shells: list[tuple[Tensor, Tensor, Tensor]]) -> tuple[Tensor, ...]:
    """Return each shell's share [trials, 1] of the budget or of the error."""
    weights = torch.cat([shell_cost(outer, angle) for _, outer, angle in shells], 1)
    return (weights / weights.sum(1, keepdim=True).clamp_min(1e-300)).split(1, 1)


def merge(
    edges: Tensor, angles: Tensor, cost: Callable[[Tensor, Tensor], Tensor] = shell_cost
) -> list[tuple[Tensor, Tensor, Tensor]]:
    """Keep the subset of `edges` whose shells cost least in total, by dynamic programming.

    Args:
        edges: decreasing radii, [trials, `MAX_EDGES`].
        angles: for each edge but the first, an upper bound on the θ of all that lies beyond it.
        cost: returns the cost of a shell, from its outer radius and its θ.

    Returns:
        Each shell's inner radius, outer radius and upper bound on θ, [trials, 1] each. The
        outermost shell comes first. A trial with fewer shells than the others gets radii of 0.
    """
    radii = torch.nn.functional.pad(edges, (0, 1))
    angles = torch.nn.functional.pad(angles, (1, 1), value=math.pi / 2)
    cost_inside, next_edge = torch.zeros_like(radii), torch.full_like(radii, MAX_EDGES).long()
    for i in reversed(range(MAX_EDGES)):
        totals = cost(edges[:, i, None], angles[:, i + 1 :]) + cost_inside[:, i + 1 :]
        cost_inside[:, i], skipped = totals.min(1)
        next_edge[:, i] = i + 1 + skipped
    shells: list[tuple[Tensor, Tensor, Tensor]] = []
    outer = torch.zeros_like(next_edge[:, :1])
    while not shells or radii.gather(1, outer).any():
        inner = next_edge.gather(1, outer)
        shells.append((radii.gather(1, inner), radii.gather(1, outer), angles.gather(1, inner)))
        outer = inner
    return shells
