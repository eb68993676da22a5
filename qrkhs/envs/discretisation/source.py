"""What a task must offer to be put on a grid."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from qrkhs._core.errors import InputError
from qrkhs._core.tensors import as_real
from qrkhs.envs.gym.task import GymTask

RANDOM = (
    "its steps are random: the same state and action led to different results; give `samples`, "
    "the number of steps to draw from each state and action"
)


class Outcomes(NamedTuple):
    """Where steps led: `following` states [..., D], `rewards` [...] and `ended` [...]."""

    following: Tensor
    rewards: Tensor
    ended: Tensor


class Source(ABC):
    """A task that can take one step from any state.

    Attributes:
        real: the task as it is played.
        ranges: (low, high) for each coordinate of the state, [D, 2].
        periodic: the coordinates that are known to wrap round.
        horizon: the default length of the table's episodes.
    """

    real: GymTask
    ranges: Tensor
    periodic: tuple[int, ...] = ()
    horizon: int

    @abstractmethod
    def starts(self) -> Tensor:
        """First states [n, D], whose histogram is the table's start."""

    @abstractmethod
    def observations(self, states: Tensor) -> Tensor:
        """What a policy sees in `states` [S, D], as [S, D′]."""

    @abstractmethod
    def outcomes(self, states: Tensor, actions: np.ndarray, samples: int) -> Outcomes:
        """That many `samples` of a step from `states` [S, D] by each of `actions`; [S, A, n, …].

        The actions are in the task's own form, as `Spaces.decode` gives them.
        """


def observed(observe: Callable[[Tensor], Any], states: Tensor) -> Tensor:
    """What a user's function `observe` makes of `states` [B, D], checked; [B, D′]."""
    found = as_real("the result of observe", observe(states.clone())).cpu()
    if found.dim() == 0 or len(found) != len(states) or not found.numel():
        raise InputError(
            f"observe gave shape {list(found.shape)} for {len(states)} states; it must map "
            "states [B, D] to observations [B, D′]"
        )
    return found.reshape(len(states), -1)
