"""`Source`: the interface that a task must offer in order to be discretised."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from qrkhs._core.errors import InputError
from qrkhs._core.tensors import as_real
from qrkhs.envs.gym.task import GymTask

RANDOM_STEPS = (
    "its steps are random: the same state and action led to different results; give `samples`, "
    "the number of steps to draw from each state and action"
)


class StepResults(NamedTuple):
    """The results of a batch of steps: `next_states` [..., D], `rewards` and `ended` [...]."""

    next_states: Tensor
    rewards: Tensor
    ended: Tensor


class Source(ABC):
    """A task that can take one step from any given state.

    Attributes:
        real: the original task, as a sampled environment.
        ranges: (low, high) for each coordinate of the state, [D, 2].
        periodic: the coordinates that are known to wrap round.
        horizon: the default horizon of the table.
    """

    real: GymTask
    ranges: Tensor
    periodic: tuple[int, ...] = ()
    horizon: int

    @abstractmethod
    def starts(self) -> Tensor:
        """Return a sample of first states [n, D], whose histogram is the initial distribution."""

    @abstractmethod
    def visited_states(self) -> Tensor | None:
        """Return the states [n, D] of random rollouts, or None if the ranges are known to fit."""

    @abstractmethod
    def observations(self, states: Tensor) -> Tensor:
        """Return the observations [S, D′] that a policy gets in `states` [S, D]."""

    @abstractmethod
    def outcomes(self, states: Tensor, actions: np.ndarray, samples: int) -> StepResults:
        """Take `samples` steps from each of `states` [S, D] with each action, [S, A, samples, …].

        The actions are in the task's own form, as `Spaces.decode` returns them.
        """


def call_observe(observe: Callable[[Tensor], Any], states: Tensor) -> Tensor:
    """Apply a user's function `observe` to `states` [B, D], and check its result [B, D′]."""
    result = as_real("the result of observe", observe(states.clone())).cpu()
    if result.dim() == 0 or len(result) != len(states) or not result.numel():
        raise InputError(
            f"observe gave shape {list(result.shape)} for {len(states)} states; it must map "
            "states [B, D] to observations [B, D′]"
        )
    return result.reshape(len(states), -1)
