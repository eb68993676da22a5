"""Checking an MDP's tables, and storing each state-action pair's few outcomes."""

from typing import Any

import torch
from torch import Tensor

from qrkhs._core import limits
from qrkhs._core.errors import InputError
from qrkhs._core.tensors import as_distribution, as_real


def check_size(states: int, entries: int) -> None:
    """Refuse tables that are too large."""
    limits.check_size("states", states, limits.STATES, "use a Gymnasium task without a table")
    limits.check_size(
        "entries of the transition table",
        entries,
        limits.ENTRIES,
        "use fewer states, or list only the possible successors",
    )


def read_outcomes(transitions: Any, rewards: Any, successors: Any) -> tuple[Tensor, Tensor, Tensor]:
    """Chances, next states and rewards, [S, A, K] each. Next state S ends the episode."""
    if isinstance(transitions, Tensor) and transitions.is_sparse:
        _check_shape(transitions.shape, square=True)
        transitions, successors = _from_sparse(transitions.coalesce())
    if hasattr(transitions, "shape"):
        _check_shape(transitions.shape, square=successors is None)
        check_size(transitions.shape[0], torch.Size(transitions.shape).numel())
    chances = as_real("transitions", transitions)
    _check_shape(chances.shape, square=successors is None)
    chances = as_distribution("transitions", chances)
    count, pairs = len(chances), chances.shape[:2]
    rewards = as_real("rewards", rewards, chances.device).clone()
    if rewards.shape != pairs and (successors is None or rewards.shape != chances.shape):
        raise InputError(
            f"rewards has shape {list(rewards.shape)}; it must be [S, A] = {list(pairs)}"
        )
    if successors is None:
        width = int(chances.count_nonzero(-1).max())
        chances, successors = chances.sort(dim=-1, descending=True, stable=True)
        chances, successors = chances[..., :width].clone(), successors[..., :width].clone()
    else:
        successors = as_real("successors", successors, chances.device)
        valid = (successors >= -1) & (successors < count) & (successors == successors.round())
        if successors.shape != chances.shape or not valid.all():
            raise InputError(
                f"successors must have the shape of transitions, {list(chances.shape)}, and hold "
                f"states from 0 to {count - 1}, or -1 for the episode's end"
            )
        successors = successors.long() % (count + 1)
    return chances, successors, rewards.reshape(*pairs, -1).expand_as(chances)


def _check_shape(shape: tuple[int, ...], square: bool) -> None:
    if len(shape) != 3 or 0 in shape or (square and shape[0] != shape[2]):
        raise InputError(f"transitions has shape {list(shape)}; it must be [S, A, S]")


def _from_sparse(transitions: Tensor) -> tuple[Tensor, Tensor]:
    states, actions, _ = transitions.shape
    state, action, successor = transitions.indices()
    pair = state * actions + action
    slot = torch.arange(len(pair), device=pair.device) - torch.searchsorted(pair, pair)
    shape = (states, actions, int(slot.max()) + 1 if len(slot) else 1)
    check_size(states, torch.Size(shape).numel())
    chances, successors = transitions.values().new_zeros(shape), successor.new_zeros(shape)
    chances[state, action, slot], successors[state, action, slot] = transitions.values(), successor
    return chances, successors
