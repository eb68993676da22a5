"""`Spaces`: what a policy needs to know about an environment, in a form that can be saved."""

import itertools
import math
from collections.abc import Mapping
from typing import Any

import gymnasium
import numpy as np
import torch
from gymnasium.spaces import Box, Discrete
from torch import Tensor, nn

from qrkhs._core import limits
from qrkhs._core.complex_vectors import as_numbers, paired
from qrkhs._core.constructor_args import option_parameters
from qrkhs._core.errors import InputError
from qrkhs.envs import nested_spaces

MAX_ACTIONS = 4096  # the largest finite action space; policies list every action
_INFINITE_BOUND = 2.0**62  # bounds such as sys.maxsize or 1e30 are written to mean "unbounded"


class Spaces(nn.Module):
    """The state and action spaces as vectors, with conversions to and from the environment's form.

    In a batch, integer states or actions are row indices of `states` or `actions`, and floats are
    the vectors themselves. A bounded continuous action is scaled to [−1, 1].

    Args:
        state_dim: D, the length of a state vector.
        states: the vector of each state of a finite MDP, [S, D], and otherwise None.
        actions: the vector of each action, [A, m], or None if actions are continuous.
        discrete_states: True if states are only labels, so their distances have no meaning.
        vector_actions: True if actions are vectors whose distances have a meaning.
        first_state: the number that the environment uses for the state in row 0 of `states`.
        state_ranges: half the width of the observation space, for each coordinate.
        action_format: the `dtype` and `shape` of the environment's actions, with their `values`
            or their bounds `low` and `high`, and the `nesting` of a Tuple or Dict.
        state_levels: the minimum and the maximum of each coordinate of discrete states.
        state_format: the layout of observations that are a Tuple or Dict.
        gridded: True if `states` discretise a continuous task, so that real observations fall
            between them.
        statistics: the statistics of the environment's normalising wrappers, outermost first.
        complex_states: True if the states lie in ℂ^(D/2). `states` then interleaves the real and
            imaginary parts of the coordinates.
        complex_actions: the same for the actions.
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
        state_levels: list[list[int]] | None = None,
        state_format: dict[str, Any] | None = None,
        gridded: bool = False,
        statistics: list[dict[str, Any]] | None = None,
        complex_states: bool = False,
        complex_actions: bool = False,
    ) -> None:
        super().__init__()
        self.complex_states, self.complex_actions = complex_states, complex_actions
        self.state_dim, self.first_state = state_dim, first_state
        self.discrete_states, self.vector_actions = discrete_states, vector_actions
        self.state_ranges, self.action_format = state_ranges, action_format or {}
        self.state_levels, self.state_format = state_levels, state_format
        self.gridded, self.statistics = gridded, statistics
        self.register_buffer("states", states, persistent=False)
        self.register_buffer("actions", actions, persistent=False)
        if actions is None:
            self._low, self._high = (np.array(self.action_format[end]) for end in ("low", "high"))
            bounded = np.isfinite(self._low) & np.isfinite(self._high)
            low, high = np.where(bounded, self._low, -1), np.where(bounded, self._high, 1)
            self._middle, self._radius = low / 2 + high / 2, high / 2 - low / 2

    @property
    def action_dim(self) -> int:
        """The length m of an action vector."""
        return len(self._low) if self.actions is None else self.actions.shape[1]

    def arguments(self) -> dict[str, Any]:
        """Return the constructor arguments that rebuild this object."""
        return {name: getattr(self, name) for name in option_parameters(Spaces)}

    def state_vectors(self, states: Tensor) -> Tensor:
        """Return vectors [B, D] for a batch of `states`, which may be vectors or indices."""
        states = paired(states) if self.complex_states else states
        return states if self.states is None or states.is_floating_point() else self.states[states]

    def action_vectors(self, actions: Tensor) -> Tensor:
        """Return vectors [B, m] for a batch of `actions`, clipped to the action space."""
        if self.actions is not None:
            actions = paired(actions) if self.complex_actions else actions
            return actions if actions.is_floating_point() else self.actions[actions]
        radius = np.maximum(self._radius, 1e-300)
        low, high = (self._low - self._middle) / radius, (self._high - self._middle) / radius
        return actions.clamp(actions.new_tensor(low), actions.new_tensor(high))

    def encode(self, observation: Any, device: torch.device) -> Tensor:
        """Convert one `observation` of the environment to a float64 batch [1, D] on `device`."""
        if self.complex_states and np.asarray(observation).dtype.kind not in "iu":
            given = as_numbers("the observation", observation).flatten()
            observation = paired(given + 0j if 2 * len(given) == self.state_dim else given).cpu()
        if self.state_format and isinstance(observation, Mapping | tuple | list):
            array = nested_spaces.flatten(self.state_format, observation)
        else:
            array = nested_spaces.to_array(observation, "the observation")
        if self.states is not None and array.size == 1 and array.dtype.kind != "f":
            row = int(array.item()) - self.first_state
            if not 0 <= row < len(self.states):
                last = self.first_state + len(self.states) - 1
                raise InputError(f"state {array.item()} is not in {self.first_state} to {last}")
            return self.states[row : row + 1]
        vector = np.array(array, np.float64, order="C").reshape(1, -1)
        if vector.size != self.state_dim or not np.isfinite(vector).all():
            shown = " ".join(str(observation).split())
            raise InputError(f"an observation is {self.state_dim} finite numbers, not {shown}")
        return torch.from_numpy(vector).to(device)

    def decode(self, actions: Tensor) -> np.ndarray:
        """Convert a batch of `actions` to the environment's values and dtype.

        An action of a Tuple or Dict space stays one flat row.
        """
        array, layout = actions.detach().cpu().numpy(), self.action_format
        if self.actions is not None:
            return np.array(layout["values"], layout["dtype"])[array] if layout else array
        array = np.clip(self._middle + self._radius * array, self._low, self._high)
        array = array if layout["dtype"].startswith("float") else array.round()
        return array.astype(layout["dtype"]).reshape(len(array), *layout["shape"])

    def action(self, actions: Tensor) -> Any:
        """Return the first of a batch of `actions`, in the form that Gymnasium's `step` takes."""
        action = self.decode(actions)[0]
        if "nesting" in self.action_format:
            return nested_spaces.assemble(self.action_format["nesting"], action)
        return int(action) if self.actions is not None and not action.shape else np.asarray(action)


def read_spaces(env: gymnasium.Env) -> Spaces:
    """Build the `Spaces` of a Gymnasium environment that is sampled, without a table."""
    parts = nested_spaces.leaves(env.observation_space, "observation")
    discrete = not any(isinstance(part, Box) for part in parts)
    low, high = np.concatenate([_bounds(part) for part in parts], 1)
    layout = nested_spaces.layout_of(env.observation_space)
    vectors, action_format = read_actions(env.action_space)
    return Spaces(
        len(low),
        None,
        vectors,
        discrete_states=discrete,
        state_ranges=None if discrete else (high / 2 - low / 2).tolist(),
        vector_actions=vectors is None,
        action_format=action_format,
        state_levels=[list(map(int, end)) for end in (low, high)] if discrete else None,
        state_format=layout if "parts" in layout else None,
    )


def read_actions(space: Any) -> tuple[Tensor | None, dict[str, Any]]:
    """Return one-hot vectors for an action space (None if it is continuous), and its format."""
    parts, layout = nested_spaces.leaves(space, "action"), nested_spaces.layout_of(space)
    low, high = np.concatenate([_bounds(part) for part in parts], 1)
    continuous = any(isinstance(part, Box) for part in parts)
    if "parts" in layout:
        dtype = "float64" if continuous else "int64"
        layout = {"dtype": dtype, "shape": [len(low)], "nesting": layout}
    if continuous:
        return None, layout | {"low": low.tolist(), "high": high.tolist()}
    sizes = (high - low + 1).astype(int).tolist()
    limits.check_size("actions", math.prod(sizes), MAX_ACTIONS, "use a Box action space")
    levels = torch.tensor(list(itertools.product(*map(range, sizes))))
    one_hots = list(map(nn.functional.one_hot, levels.T, sizes))
    values = (levels.numpy() + low.astype(int)).reshape(-1, *layout["shape"])
    return torch.cat(one_hots, 1).double(), layout | {"values": values.tolist()}


def _bounds(space: Any) -> np.ndarray:
    """Return the minimum and maximum of each coordinate, [2, n], infinite where it is unbounded."""
    if not isinstance(space, Box):
        sizes = space.n if isinstance(space, Discrete) else getattr(space, "nvec", 2)  # 2: binary
        low = np.broadcast_to(getattr(space, "start", 0), space.shape).astype(np.float64)
        return np.stack([low, low + sizes - 1]).reshape(2, -1)
    bounds = np.stack([space.low, space.high]).reshape(2, -1).astype(np.float64)
    infinite = _INFINITE_BOUND
    if space.dtype.kind == "f":
        infinite = min(infinite, float(np.finfo(space.dtype).max) / 2)
    elif space.dtype.itemsize >= 4:  # in smaller types, a bound such as 255 is a real bound
        infinite = min(infinite, np.iinfo(space.dtype).max)
    return np.where(abs(bounds) >= infinite, np.copysign(np.inf, bounds), bounds)
