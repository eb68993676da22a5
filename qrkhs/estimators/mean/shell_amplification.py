"""Which shells pay for themselves, and how many Grover rounds each gets."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from qrkhs.estimators.devices import costs

MOST_EDGES = 10
ANGLE_SHARE = 0.25  # of a boosted shell's budget or error, for its θ
_BEST_TURN = 1.17  # the (2k+1)θ at which x / sin²x, a boosted shell's error, is least


def boosting_rounds(angle: Tensor) -> Tensor:
    """The rounds for a shell whose θ is at most `angle`."""
    return ((_BEST_TURN / angle - 1) / 2).floor().clamp_min(0)


def shrinkage(angle: Tensor, calls: Tensor) -> Tensor:
    """sin²θ / sin²(nθ). While nθ ≤ 1.17 it lies between 1/n² and 1.62/n²: it cannot explode."""
    angle = angle.clamp_min(1e-100)
    return (angle.sin() / (calls * angle).sin()).square()


def effort(outer: Tensor, angle: Tensor) -> Tensor:
    """The root of a shell's error × queries, up to a factor common to all shells.

    Total error is least when queries are shared in this proportion, and then grows with its sum.
    """
    calls = costs.grover_queries(boosting_rounds(angle))
    overhead = torch.where(calls > 1, (1 - ANGLE_SHARE) ** -2, 1)
    return (outer * calls * shrinkage(angle, calls) * overhead).sqrt()


def merge(
    edges: Tensor, angles: Tensor, effort: Callable[[Tensor, Tensor], Tensor] = effort
) -> list[tuple[Tensor, Tensor, Tensor]]:
    """The shells of least `effort` with these edges.

    Each is (inner, outer, bound on θ), and the outermost comes first.
    """
    inner = torch.nn.functional.pad(edges, (0, 1))
    angles = torch.nn.functional.pad(angles, (1, 1), value=math.pi / 2)
    remaining, following = torch.zeros_like(inner), torch.full_like(inner, MOST_EDGES).long()
    for i in reversed(range(MOST_EDGES)):
        totals = effort(edges[:, i, None], angles[:, i + 1 :]) + remaining[:, i + 1 :]
        remaining[:, i], step = totals.min(1)
        following[:, i] = i + 1 + step
    shells: list[tuple[Tensor, Tensor, Tensor]] = []
    at = torch.zeros_like(following[:, :1])
    while not shells or inner.gather(1, at).any():
        below = following.gather(1, at)
        shells.append((inner.gather(1, below), inner.gather(1, at), angles.gather(1, below)))
        at = below
    return shells
