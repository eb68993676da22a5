"""What all environments share."""

from abc import ABC, abstractmethod
from typing import Any, Protocol, Self

import torch
from torch import Generator, Tensor

from qrkhs._core import limits
from qrkhs._core.errors import whole, within
from qrkhs.envs.rollouts import Rollouts
from qrkhs.envs.spaces import Spaces


class Actor(Protocol):
    """What an environment needs of a policy."""

    def probabilities(self) -> Tensor:
        """π(a|s) on a finite MDP, [S, A]."""

    def sample(self, states: Tensor, generator: Generator, greedy: bool = False) -> Tensor:
        """Actions for `states` [B, D], drawn with `generator`, or the likeliest if `greedy`."""


class Environment(ABC):
    """A task whose objective is the expected return Σ_{t<T} γ^t r_t.

    Args:
        gamma: the discount γ, in (0, 1].
        horizon: T, the most steps in an episode.

    Attributes:
        spaces: its states and actions as a policy sees them.
        device: where its tensors are.
    """

    spaces: Spaces
    # The name and options with which `make_env` makes it again, if there are any.
    _recipe: tuple[str, dict[str, Any]] | None = None

    def __init__(self, gamma: float, horizon: int) -> None:
        self.gamma = within("gamma", gamma, "(0, 1]")
        self.horizon = whole("horizon", horizon, 1, limits.HORIZON)
        self.device = torch.device("cpu")

    def discounts(self) -> Tensor:
        """γ^t for each step, [T]."""
        return self.gamma ** torch.arange(self.horizon, dtype=torch.float64, device=self.device)

    def to(self, device: str | torch.device) -> Self:
        """Move the environment's tensors to `device`, in place, and return it."""
        self.device = torch.empty(0, device=device).device
        self.spaces.to(device)
        moved = {k: v.to(device) for k, v in vars(self).items() if isinstance(v, Tensor)}
        vars(self).update(moved)
        return self

    @abstractmethod
    def typical_states(self) -> Tensor:
        """State vectors [n, D] from which policies take their centres and length scales."""

    @abstractmethod
    def rollout(
        self, policy: Actor, episodes: int, generator: Generator, horizon: int | None = None
    ) -> Rollouts:
        """Play whole episodes, and record them as [T, episodes, …].

        Args:
            policy: what chooses the actions.
            episodes: how many; each is one column.
            generator: the source of all randomness.
            horizon: the most steps in each; by default the environment's.
        """
