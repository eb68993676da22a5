"""The distributions over its replay that DCQRAC's critic can learn from."""

import torch
from torch import Tensor

from qrkhs.envs import Rollouts
from qrkhs.envs.tabular.visit_counts import CountedRollouts

SAMPLINGS = ("aged", "uniform", "occupancy", "prioritised")
_LEAST_ERROR = 0.01  # of the mean error, added to each so that no step is left out


def replay_weights(
    sampling: str, played: Rollouts, counted: Tensor, gamma: float, errors: Tensor, priority: float
) -> Tensor:
    """The chance [B] of replaying each `counted` step of `played`. The regression uses them all.

    Args:
        sampling: "uniform", "occupancy" (∝ γ^t), or "prioritised" (∝ |error|^priority).
        played: the replay.
        counted: a mask [T, n] with B entries set.
        gamma: the discount γ.
        errors: the one-step temporal-difference error of each of those steps, [B].
        priority: the exponent of the prioritised replay.
    """
    counts = torch.ones_like(errors)
    if isinstance(played, CountedRollouts):
        counts = played.counts[counted]
    weights = counts
    if sampling == "occupancy":
        weights = counts * gamma ** played.steps[counted].double()
    elif sampling == "prioritised" and errors.any():
        least = _LEAST_ERROR * (counts @ errors.abs()) / counts.sum()
        weights = counts * (errors.abs() + least) ** priority
    return weights / weights.sum()
