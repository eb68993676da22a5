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

    def probabilities(self) -> Tensor: ...

    def sample(self, states: Tensor, generator: Generator, greedy: bool = False) -> Tensor: ...


class Environment(ABC):
    """A task with a discount `gamma` and episodes of at most `horizon` steps."""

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
        """Move the environment's tensors, in place."""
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
        """Play whole episodes, one a column, for at most `horizon` steps (by default, ours)."""
