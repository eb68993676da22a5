"""Checking an MDP's tables, and storing each state-action pair's few outcomes."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from qrkhs._core import limits
from qrkhs._core.errors import InputError, warn
from qrkhs._core.tensors import as_distribution, as_real, is_sparse

_ACTION_FIRST = "with the action first, [A, S, S], pass numpy.transpose({}, (1, 0, 2))"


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
    by_action, listed = _is_sparse_list(transitions), successors is not None
    if not listed and (by_action or is_sparse(transitions)):
        table = _sparse_table("transitions", transitions)
        _check_shape(table.shape, square=True)
        transitions, successors = _from_sparse(table)
    if hasattr(transitions, "shape") and len(transitions.shape) == 3:  # before it is copied
        _check_shape(transitions.shape, square=successors is None)
        check_size(transitions.shape[0], math.prod(transitions.shape))
    chances = as_real("transitions", transitions)
    _check_shape(chances.shape, square=successors is None)
    chances = as_distribution("transitions", chances)
    if successors is None:
        width = int(chances.count_nonzero(-1).max())
        chances, successors = chances.sort(dim=-1, descending=True, stable=True)
        chances, successors = chances[..., :width].clone(), successors[..., :width].clone()
        return chances, successors, _payoffs(rewards, chances, successors, ())
    successors = _successors(successors, chances)
    # Where K = S, rewards [S, A, K] are by outcome only if the user has listed the outcomes.
    by_outcome = chances.shape if listed or chances.shape[2] != len(chances) else ()
    return chances, successors, _payoffs(rewards, chances, successors, by_outcome, by_action)


def _check_shape(shape: Sequence[int], square: bool) -> None:
    if len(shape) != 3 or 0 in shape or (square and shape[0] != shape[2]):
        swapped = len(shape) == 3 and shape[1] == shape[2] != 0
        hint = "; " + _ACTION_FIRST.format("transitions") if swapped else ""
        if len(shape) == 3 and shape[0] == shape[1] != 0:
            hint = "; with the action last, [S, S, A], pass numpy.transpose(transitions, (0, 2, 1))"
        raise InputError(f"transitions has shape {list(shape)}; it must be [S, A, S]{hint}")


def _successors(data: Any, chances: Tensor) -> Tensor:
    successors, count = as_real("successors", data, chances.device), len(chances)
    valid = (successors >= -1) & (successors < count) & (successors == successors.round())
    if successors.shape != chances.shape or not valid.all():
        raise InputError(
            f"successors must have the shape of transitions, {list(chances.shape)}, and hold "
            f"states from 0 to {count - 1}, or -1 for the episode's end"
        )
    return successors.long() % (count + 1)


def _payoffs(
    data: Any,
    chances: Tensor,
    successors: Tensor,
    by_outcome: Sequence[int],
    by_action: bool = False,
) -> Tensor:
    """The reward of each outcome, [S, A, K].

    `by_outcome` is the shape, if any, in which `data` is that already. With `by_action` the
    transitions came action by action, and so may the rewards.
    """
    count, choices, _ = chances.shape
    small = [(count,), (count, 1), (count, choices)]
    if _is_sparse_list(data) or (is_sparse(data) and tuple(data.shape) not in small):
        rewards = _sparse_table("rewards", data).to(chances.device)
    else:
        rewards = as_real("rewards", data, chances.device).clone()
        if by_action and rewards.shape == (choices, count, count):
            rewards = rewards.transpose(0, 1)
        if rewards.shape in small:
            return rewards.reshape(count, -1, 1).expand_as(chances)
        if by_outcome and rewards.shape == by_outcome:
            return rewards
    if rewards.shape != (count, choices, count):
        hints = {
            (choices, count): "; with the action first, [A, S], transpose it",
            (choices, count, count): "; " + _ACTION_FIRST.format("rewards"),
        }
        raise InputError(
            f"rewards has shape {list(rewards.shape)}; it must be [S, A] = {[count, choices]}, "
            f"[S] or [S, A, S]{hints.get(rewards.shape, '')}"
        )
    if chances[successors == count].any():
        raise InputError("rewards [S, A, S] has no entry for an episode's end; give [S, A, K]")
    return _look_up(rewards, successors % count)


def _look_up(table: Tensor, successors: Tensor) -> Tensor:
    """table[s, a, successors[s, a, k]], without making a sparse table dense."""
    if not table.is_sparse:
        return table.gather(2, successors)
    count, choices, _ = table.shape
    state, action, successor = table.indices()
    beyond = successor.new_tensor([count * choices * count])  # so that every search finds a key
    keys = torch.cat([(state * choices + action) * count + successor, beyond])
    pairs = torch.arange(count * choices, device=keys.device).view(count, choices, 1)
    wanted = pairs * count + successors
    places = torch.searchsorted(keys, wanted)
    return torch.nn.functional.pad(table.values(), (0, 1))[places] * (keys[places] == wanted)


def _is_sparse_list(data: Any) -> bool:
    """Whether `data` is a sequence of matrices, some of them sparse, as pymdptoolbox has them."""
    objects = isinstance(data, np.ndarray) and data.dtype == object and data.ndim == 1
    return (objects or isinstance(data, list | tuple)) and any(map(is_sparse, data))


def _sparse_table(name: str, data: Any) -> Tensor:
    """Any of the sparse forms as a coalesced COO tensor; [S, A, S] if the form is right."""
    if not is_sparse(data):
        parts = [_coo(name, part) for part in data]
        if len({part.shape for part in parts}) > 1 or parts[0].dim() != 2:
            raise InputError(f"{name} must list one matrix [S, S] for each action")
        rows, columns = parts[0].shape
        if name == "transitions" and len(parts) == rows == columns > 1:
            warn(
                "there are as many actions as states, so the list of transitions is ambiguous: it "
                "is read as [A, S, S], one matrix for each action; one array [S, A, S] is clear"
            )
        return torch.stack(parts, 1 if rows == columns else 0).coalesce()
    table = _coo(name, data)
    if table.dim() != 2 or 0 in table.shape or table.shape[0] % table.shape[1]:
        return table
    (pair, successor), count = table.indices(), table.shape[1]
    choices = table.shape[0] // count
    places = torch.stack([pair // choices, pair % choices, successor])
    return _from_entries(places, table.values(), (count, choices, count))


def _coo(name: str, data: Any) -> Tensor:
    if not is_sparse(data):
        return as_real(name, data).to_sparse()
    if isinstance(data, Tensor):
        table = data.detach().to_sparse_coo().coalesce()
        if table.dense_dim():
            return as_real(name, table).to_sparse()
        places, values = table.indices(), table.values()
    else:
        entries = data.tocoo()
        places, values = torch.from_numpy(np.stack(entries.coords)).long(), entries.data
    return _from_entries(places, as_real(f"the entries of {name}", values), data.shape)


def _from_entries(places: Tensor, values: Tensor, shape: Sequence[int]) -> Tensor:
    return torch.sparse_coo_tensor(places, values, tuple(shape), check_invariants=True).coalesce()


def _from_sparse(transitions: Tensor) -> tuple[Tensor, Tensor]:
    states, actions, _ = transitions.shape
    state, action, successor = transitions.indices()
    pair = state * actions + action
    slot = torch.arange(len(pair), device=pair.device) - torch.searchsorted(pair, pair)
    shape = (states, actions, int(slot.max()) + 1 if len(slot) else 1)
    check_size(states, math.prod(shape))
    chances, successors = transitions.values().new_zeros(shape), successor.new_zeros(shape)
    chances[state, action, slot], successors[state, action, slot] = transitions.values(), successor
    return chances, successors
