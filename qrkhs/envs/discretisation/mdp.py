"""`GriddedMDP`: the finite MDP of a discretised task."""

from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from qrkhs._core.errors import InputError, warn
from qrkhs.envs.discretisation.lattice import Lattice, action_levels, show_ranges
from qrkhs.envs.discretisation.source import Source
from qrkhs.envs.spaces import MAX_ACTIONS, Spaces
from qrkhs.envs.tabular.mdp import TabularMDP
from qrkhs.envs.tabular.transitions import check_size


class GriddedMDP(TabularMDP):
    """A discretised task: a finite MDP whose states are a real task's observations on a grid.

    Use `discretise` to make one.

    Attributes:
        real: the original task, as a `GymTask`.
        points: the task's internal state at each grid point, [S, D].
        bits: the number of bits in each of those D coordinates.
        ranges: the (low, high) of each coordinate, [D, 2].
    """

    # The run settings `discretise` and `discretise_options` that rebuild it from its `_recipe`.
    _grid_settings: dict[str, Any]

    def __init__(
        self,
        source: Source,
        lattice: Lattice,
        action_bits: int,
        samples: int,
        gamma: float,
        horizon: int,
    ) -> None:
        self.real, self.points = source.real, lattice.points()
        self.bits, self.ranges = lattice.bits, lattice.ranges
        spaces = self.real.spaces
        vectors, actions = _actions(spaces, action_bits)
        check_size(len(lattice), len(lattice) * len(actions) * samples * 2 ** len(self.bits))
        states = source.observations(self.points)
        if len(states.unique(dim=0)) < len(states):
            raise InputError(
                "two points of the grid give the same observation; name an angle that wraps round "
                "in `periodic`, and let the observation show the whole state"
            )
        next_states, rewards, ended = source.outcomes(self.points, actions, samples)
        _check_resolution(lattice, source.visited_states())
        weights, successors = _transitions(lattice, next_states, ended)
        if samples > 1:
            rewards = rewards[..., None].expand_as(weights).flatten(2)
        super().__init__(
            weights.flatten(2).div_(samples),
            rewards if samples > 1 else rewards[..., 0],
            _histogram(lattice, source.starts()),
            gamma,
            horizon,
            states=states,
            actions=vectors,
            successors=successors.flatten(2),
        )
        layout = {k: v for k, v in spaces.action_format.items() if k not in ("low", "high")}
        self.spaces = Spaces(
            self.spaces.state_dim,
            self.spaces.states,
            self.spaces.actions,
            vector_actions=spaces.vector_actions,
            action_format=layout | {"values": actions.tolist()},
            state_format=spaces.state_format,
            statistics=spaces.statistics,
            gridded=True,
        )

    def to(self, device: str | torch.device) -> Self:
        """Move the tables and the real task to `device`, in place, and return the environment."""
        self.real.to(device)
        return super().to(device)


def _actions(spaces: Spaces, bits: int) -> tuple[Tensor, np.ndarray]:
    """Return the table's actions, both as vectors [A, m] and in the real task's own form."""
    if spaces.actions is not None:
        return spaces.actions.cpu(), spaces.decode(torch.arange(len(spaces.actions)))
    if not np.isfinite([spaces.action_format[end] for end in ("low", "high")]).all():
        raise InputError("a grid of actions needs their bounds; give the action space finite ones")
    vectors = action_levels(spaces.action_dim, bits, MAX_ACTIONS)
    return vectors, spaces.decode(vectors)


def _check_resolution(lattice: Lattice, visited: Tensor | None) -> None:
    """Warn of coordinates in which the grid cannot tell the `visited` states [n, D] apart."""
    if visited is not None and (axes := lattice.unresolved(visited)):
        seen = torch.stack(torch.aminmax(visited[:, axes], dim=0), 1)
        warn(
            f"in coordinates {axes}, random rollouts stay within {show_ranges(seen)}, less than "
            f"one cell of a grid with the wide bounds {show_ranges(lattice.ranges[axes])}, so the "
            "table's values may be far from the task's; give narrower `ranges`, or more bits"
        )


def _transitions(lattice: Lattice, next_states: Tensor, ended: Tensor) -> tuple[Tensor, Tensor]:
    """Spread `next_states` [..., D] over the grid, and return weights and successors [..., 2^D].

    The successor is −1 where the episode has `ended`. It is a float, as `TabularMDP` reads it.
    """
    states, size = next_states.flatten(0, -2), lattice.batch_size()
    weights = states.new_empty(*ended.shape, 2 ** states.shape[1])
    successors = torch.empty_like(weights)
    for start in range(0, len(states), size):
        rows = slice(start, start + size)
        weights.flatten(0, -2)[rows], successors.flatten(0, -2)[rows] = lattice.spread(states[rows])
    return weights, successors.masked_fill_(ended[..., None], -1)


def _histogram(lattice: Lattice, starts: Tensor) -> Tensor:
    """Return the initial distribution [S], by spreading the sampled `starts` over the grid."""
    outside = ~lattice.contains(starts).all(0)
    if outside.any():
        warn(
            f"episodes start outside the ranges of coordinates {outside.nonzero()[:, 0].tolist()}, "
            "so on the grid their first states are clipped; widen `ranges`"
        )
    counts = starts.new_zeros(len(lattice))
    for weights, indices in map(lattice.spread, starts.split(lattice.batch_size())):
        counts.index_add_(0, indices.flatten(), weights.flatten())
    return counts / len(starts)
