"""The base class of all environments, and the interface that they need from a policy."""

from abc import ABC, abstractmethod
from typing import Any, Protocol, Self

import torch
from torch import Generator, Tensor

from qrkhs._core import limits
from qrkhs._core.errors import whole, within
from qrkhs._core.tensors import as_scalar
from qrkhs.envs.rollouts import Rollouts
from qrkhs.envs.spaces import Spaces


class Actor(Protocol):
    """The two methods of a policy that an environment calls."""

    def probabilities(self) -> Tensor:
        """Return π(a | s) for every state and action of a finite MDP, [S, A]."""

    def sample(self, states: Tensor, generator: Generator, greedy: bool = False) -> Tensor:
        """Draw one action for each of `states` [B, D], or take the likeliest if `greedy`."""


class Environment(ABC):
    """A task whose objective is the expected discounted return V = E[Σ_{t<T} γ^t r_t].

    Args:
        gamma: the discount factor γ, in (0, 1].
        horizon: T, the maximum number of steps in an episode.

    Attributes:
        spaces: the state and action spaces, in the vector form that policies use.
        device: the PyTorch device that holds the environment's tensors.

    References:
        Bossens, Bharti and Thompson, arXiv:2411.06650, Section 2.1. We also allow γ = 1, and
        episodes that end before the horizon.
    """

    spaces: Spaces
    # The name and options from which `make_env` can rebuild this environment, if it can.
    _recipe: tuple[str, dict[str, Any]] | None = None

    def __init__(self, gamma: float, horizon: int) -> None:
        self.gamma = within("gamma", as_scalar(gamma), "(0, 1]")
        self.horizon = whole("horizon", as_scalar(horizon), 1, limits.HORIZON)
        self.device = torch.device("cpu")

    def discounts(self) -> Tensor:
        """Return the discount γ^t of each step, [T]."""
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
        """Return typical states [n, D], from which policies choose centres and length scales."""

    @abstractmethod
    def rollout(
        self, policy: Actor, episodes: int, generator: Generator, horizon: int | None = None
    ) -> Rollouts:
        """Roll out complete episodes, and return their steps with shape [T, episodes, …].

        Args:
            policy: the policy that chooses the actions.
            episodes: the number of episodes. Each fills one column.
            generator: the random generator for all draws.
            horizon: the maximum number of steps in an episode; by default the environment's.
        """
