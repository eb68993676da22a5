"""What a policy must know of an environment, in a form that a checkpoint can hold."""

import itertools
import math
from typing import Any

import gymnasium
import numpy as np
import torch
from torch import Tensor, nn

from qrkhs._core import limits
from qrkhs._core.errors import InputError
from qrkhs._core.recipes import option_parameters

_MOST_ACTIONS = 4096
_SUPPORTED = (
    gymnasium.spaces.Box,
    gymnasium.spaces.Discrete,
    gymnasium.spaces.MultiDiscrete,
    gymnasium.spaces.MultiBinary,
)


class Spaces(nn.Module):
    """States and actions as vectors, and their translation to and from the environment's.

    In a batch, integer states or actions are row numbers of `states` or `actions`; floats are
    the vectors themselves. A bounded continuous action is scaled to [−1, 1].

    Attributes:
        states: [S, D] on a finite MDP, otherwise None.
        actions: [A, m] where the actions can be listed, otherwise None.
        state_ranges: half the width of a Box of observations, for each coordinate.
    """

    states: Tensor | None
    actions: Tensor | None

    def __init__(
        self,
        state_dim: int,
        states: Tensor | None = None,
        actions: Tensor | None = None,
        *,
        discrete_states: bool = False,
        vector_actions: bool = False,
        first_state: int = 0,
        state_ranges: list[float] | None = None,
        action_format: dict[str, Any] | None = None,
    ) -> None:
        super().__init__()
        self.state_dim, self.first_state = state_dim, first_state
        self.discrete_states, self.vector_actions = discrete_states, vector_actions
        self.state_ranges, self.action_format = state_ranges, action_format or {}
        self.register_buffer("states", states, persistent=False)
        self.register_buffer("actions", actions, persistent=False)
        if actions is None:
            self._low, self._high = (np.array(self.action_format[end]) for end in ("low", "high"))
            self._bounded = np.isfinite(self._low) & np.isfinite(self._high)
            low, high = (
                np.where(self._bounded, self._low, -1),
                np.where(self._bounded, self._high, 1),
            )
            self._middle, self._radius = low / 2 + high / 2, high / 2 - low / 2

    @property
    def action_dim(self) -> int:
        """m, the length of an action vector."""
        return len(self._low) if self.actions is None else self.actions.shape[1]

    def arguments(self) -> dict[str, Any]:
        """What the constructor needs to make this again."""
        return {name: getattr(self, name) for name in option_parameters(Spaces)}

    def state_vectors(self, states: Tensor) -> Tensor:
        """Vectors [B, D] for a batch of states."""
        return states if self.states is None or states.is_floating_point() else self.states[states]

    def action_vectors(self, actions: Tensor) -> Tensor:
        """Vectors [B, m] for a batch of actions, clipped as the environment would clip them."""
        if self.actions is not None:
            return actions if actions.is_floating_point() else self.actions[actions]
        ends = [
            (end - self._middle) / np.maximum(self._radius, 1e-300)
            for end in (self._low, self._high)
        ]
        return actions.clamp(*(actions.new_tensor(end) for end in ends))

    def encode(self, observation: Any, device: torch.device) -> Tensor:
        """One observation as a batch [1, D]."""
        vector = torch.as_tensor(observation, device=device).reshape(1, -1)
        if self.states is not None and vector.numel() == 1 and not vector.is_floating_point():
            row = int(vector) - self.first_state
            if not 0 <= row < len(self.states):
                last = self.first_state + len(self.states) - 1
                raise InputError(f"state {int(vector)} is not in {self.first_state} to {last}")
            return self.states[row : row + 1]
        if vector.shape[1] != self.state_dim or not vector.isfinite().all():
            raise InputError(
                f"an observation is {self.state_dim} finite numbers, not {observation}"
            )
        return vector.double()

    def decode(self, actions: Tensor) -> np.ndarray:
        """A batch of actions as the environment takes them."""
        array, layout = actions.detach().cpu().numpy(), self.action_format
        if self.actions is not None:
            return np.array(layout["values"], layout["dtype"])[array] if layout else array
        array = np.clip(self._middle + self._radius * array, self._low, self._high)
        array = array if layout["dtype"].startswith("float") else array.round()
        return array.astype(layout["dtype"]).reshape(len(array), *layout["shape"])


def read_spaces(env: gymnasium.Env) -> Spaces:
    """The spaces of a Gymnasium environment that has no table."""
    observations, actions = env.observation_space, env.action_space
    for role, space in (("observation", observations), ("action", actions)):
        if not isinstance(space, _SUPPORTED):
            raise InputError(
                f"the {role} space {type(space).__name__} is not supported; wrap the environment "
                "so that it has a Box, Discrete, MultiDiscrete or MultiBinary space"
                + (" (FlattenObservation does this)" if role == "observation" else "")
            )
    dim = math.prod(observations.shape or ())
    ranges = None
    if isinstance(observations, gymnasium.spaces.Box):
        ranges = (
            (observations.high / np.float64(2) - observations.low / np.float64(2))
            .flatten()
            .tolist()
        )
    vectors, layout = read_actions(actions)
    return Spaces(
        dim,
        None,
        vectors,
        discrete_states=ranges is None,
        state_ranges=ranges,
        vector_actions=vectors is None,
        action_format=layout,
    )


def read_actions(space: Any) -> tuple[Tensor | None, dict[str, Any]]:
    """One-hot vectors for a space's actions, if they can be listed, and their format."""
    layout: dict[str, Any] = {"dtype": str(space.dtype), "shape": list(space.shape)}
    if isinstance(space, gymnasium.spaces.Box):
        ends = {end: getattr(space, end).flatten().tolist() for end in ("low", "high")}
        return None, layout | ends
    if isinstance(space, gymnasium.spaces.MultiBinary):
        sizes = [2] * math.prod(space.shape)
    else:
        sizes = np.ravel(space.nvec if space.shape else space.n).tolist()
    limits.check_size("actions", math.prod(sizes), _MOST_ACTIONS, "use a Box action space")
    levels = torch.tensor(list(itertools.product(*map(range, sizes))))
    parts = [
        nn.functional.one_hot(level, size) for level, size in zip(levels.T, sizes, strict=True)
    ]
    values = levels.numpy().reshape(-1, *space.shape) + getattr(space, "start", 0)
    return torch.cat(parts, 1).double(), layout | {"values": values.tolist()}
