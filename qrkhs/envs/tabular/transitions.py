"""Checking the transition and reward arrays that a user gives, and converting them to outcomes.

Whatever form they come in, they are stored as three arrays [S, A, K]: the probability, the next
state and the reward of the K possible outcomes of each state-action pair.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from qrkhs._core import limits
from qrkhs._core.errors import InputError, warn
from qrkhs._core.tensors import as_real, is_sparse
from qrkhs.envs.tabular.probabilities import read_distributions

_ACTION_FIRST = "with the action first, [A, S, S], pass numpy.transpose({}, (1, 0, 2))"
_ACTION_LAST = "with the action last, [S, S, A], pass numpy.transpose({}, (0, 2, 1))"


class Outcomes(NamedTuple):
    """The probability, next state and reward of each outcome, [S, A, K] each.

    Next state S ends the episode. An action that is not available may have no possible outcome.
    """

    probs: Tensor
    successors: Tensor
    payoffs: Tensor

    def mean_rewards(self) -> Tensor:
        """Return the mean reward of each state-action pair, [S, A]."""
        return (self.probs * self.payoffs).sum(-1)


def check_size(states: int, entries: int) -> None:
    """Refuse a transition table with too many states or entries."""
    limits.check_size("states", states, limits.STATES, "use a Gymnasium task without a table")
    advice = "use fewer states, or list only the possible successors"
    limits.check_size("entries of the transition table", entries, limits.ENTRIES, advice)


def check_horizon(states: int, horizon: int) -> None:
    """Refuse a horizon that is too long to store a value for each state and time step."""
    limits.check_size("states × horizon", states * horizon, limits.ENTRIES, "shorten the horizon")


def read_outcomes(transitions: Any, rewards: Any, successors: Any) -> tuple[Outcomes, Tensor]:
    """Return the outcomes, and a mask [S, A] of the actions that a reward of −∞ makes unavailable.

    The arguments are those of `TabularMDP`. In the result, such actions have the reward 0.
    """
    transitions, rewards = _unpacked("transitions", transitions), _unpacked("rewards", rewards)
    probs, successors, payoffs = _outcome_arrays(transitions, rewards, successors)
    marks = payoffs.isneginf()
    possible = (probs > 0) | (probs.sum(-1, keepdim=True) == 0)
    unavailable = (marks & possible).any(-1)
    if marks.any():
        payoffs = payoffs.masked_fill(marks | unavailable[..., None], 0)
    return Outcomes(probs, successors, payoffs), unavailable


def _outcome_arrays(transitions: Any, rewards: Any, successors: Any) -> tuple[Tensor, ...]:
    """Return the three arrays of `Outcomes`, with any rewards of −∞ still in place."""
    by_action, has_successors = _is_matrix_list(transitions), successors is not None
    if not has_successors and (by_action or is_sparse(transitions)):
        table = _sparse_table("transitions", transitions)
        _check_shape(table.shape, square=True)
        transitions, successors = _from_sparse(table)
    if hasattr(transitions, "shape") and len(transitions.shape) == 3:  # check before copying
        _check_shape(transitions.shape, square=successors is None)
        check_size(transitions.shape[0], math.prod(transitions.shape))
    probs = as_real("transitions", transitions)
    _check_shape(probs.shape, square=successors is None)
    probs = _normalised(probs, square=successors is None)
    if successors is None:
        width = max(1, int(probs.count_nonzero(-1).max()))
        probs, successors = probs.sort(dim=-1, descending=True, stable=True)
        probs, successors = probs[..., :width].clone(), successors[..., :width].clone()
        return probs, successors, _outcome_rewards(rewards, probs, successors, ())
    successors = _checked_successors(successors, probs)
    # If K = S, [S, A, K] looks like [S, A, S]. It means r(s, a, k) only if `successors` was given.
    outcome_shape = probs.shape if has_successors or probs.shape[2] != len(probs) else ()
    return probs, successors, _outcome_rewards(rewards, probs, successors, outcome_shape, by_action)


def _unpacked(name: str, data: Any) -> Any:
    """Undo the wrapping of `scipy.io.loadmat`: cells around an array, and extra axes of length 1.

    A cell array of matrices becomes a one-dimensional array of objects.
    """
    while _holds_objects(data) and data.size == 1 and data.ndim != 1 and np.ndim(data.item()):
        data = data.item()
    if _holds_objects(data) and all(np.ndim(part) == 2 for part in data.flat):
        cube = all(not is_sparse(part) and np.shape(part) == data.shape * 2 for part in data.flat)
        if data.ndim == 1 and cube:
            if len(data) > 1:
                warn(
                    f"there are as many actions as states, so {name} is ambiguous: it is read as "
                    f"[S, A, S]; {_ACTION_FIRST.format(f'list({name})')}"
                )
            return list(data)
        return data.ravel() if data.squeeze().ndim == 1 else data
    while not is_sparse(data) and len(getattr(data, "shape", ())) > 3 and 1 in data.shape:
        data = data.squeeze(0 if data.shape[0] == 1 else -1 - data.shape[::-1].index(1))
    return data


def _normalised(probs: Tensor, square: bool) -> Tensor:
    """Return the transitions with each row summing to 1, except the rows that are all zeros."""
    empty = ~probs.any(-1, keepdim=True)
    try:
        if not empty.any():
            return read_distributions("transitions", probs)
        uniform = probs.masked_fill(empty, 1 / probs.shape[2])
        return read_distributions("transitions", uniform).masked_fill(empty, 0)
    except InputError as error:
        cube = square and probs.shape[1] == len(probs)
        if cube and (probs.sum(1) - 1).abs().max() < 0.01:
            raise InputError(f"{error}; {_ACTION_LAST.format('transitions')}") from None
        raise


def _check_shape(shape: Sequence[int], square: bool) -> None:
    """Refuse a shape other than [S, A, K], or other than [S, A, S] if `square` is set."""
    if len(shape) != 3 or 0 in shape or (square and shape[0] != shape[2]):
        swapped = len(shape) == 3 and shape[1] == shape[2] != 0
        hint = "; " + _ACTION_FIRST.format("transitions") if swapped else ""
        if len(shape) == 3 and shape[0] == shape[1] != 0:
            hint = "; " + _ACTION_LAST.format("transitions")
        raise InputError(f"transitions has shape {list(shape)}; it must be [S, A, S]{hint}")


def _checked_successors(data: Any, probs: Tensor) -> Tensor:
    """Return the user's next states as integers, with S in place of −1 for the episode's end."""
    successors, n_states = as_real("successors", data, probs.device), len(probs)
    valid = (successors >= -1) & (successors < n_states) & (successors == successors.round())
    if successors.shape != probs.shape or not valid.all():
        raise InputError(
            f"successors must have the shape of transitions, {list(probs.shape)}, and hold "
            f"states from 0 to {n_states - 1}, or -1 for the episode's end"
        )
    return successors.long() % (n_states + 1)


def _outcome_rewards(
    data: Any,
    probs: Tensor,
    successors: Tensor,
    outcome_shape: Sequence[int],
    by_action: bool = False,
) -> Tensor:
    """Return the reward of each outcome, [S, A, K], from any accepted form of rewards.

    If `data` has the shape `outcome_shape`, it lists a reward for each outcome already. `by_action`
    means that the transitions came as one matrix for each action, so [A, S, S] is accepted too.
    """
    n_states, n_actions, _ = probs.shape
    simple_shapes = [(n_states,), (n_states, 1), (n_states, n_actions)]
    dense_shapes = [*simple_shapes, (1, n_states)]
    if _is_matrix_list(data) or (is_sparse(data) and tuple(data.shape) not in dense_shapes):
        rewards = _sparse_table("rewards", data).to(probs.device)
    else:
        rewards = _numbers("rewards", data).to(probs.device, copy=True)
        if by_action and rewards.shape == (n_actions, n_states, n_states):
            rewards = rewards.transpose(0, 1)
        if rewards.shape in simple_shapes:
            return rewards.reshape(n_states, -1, 1).expand_as(probs)
        if outcome_shape and rewards.shape == outcome_shape:
            return rewards
        if _without_unit_axes(rewards.shape) in map(_without_unit_axes, simple_shapes):
            return rewards.reshape(n_states, -1, 1).expand_as(probs)
    if rewards.shape != (n_states, n_actions, n_states):
        hints = {
            (n_actions, n_states): "; with the action first, [A, S], transpose it",
            (n_actions, n_states, n_states): "; " + _ACTION_FIRST.format("rewards"),
            (n_states, n_states, n_actions): "; " + _ACTION_LAST.format("rewards"),
        }
        raise InputError(
            f"rewards has shape {list(rewards.shape)}; it must be [S, A] = "
            f"{[n_states, n_actions]}, [S] or [S, A, S]{hints.get(rewards.shape, '')}"
        )
    if probs[successors == n_states].any():
        raise InputError("rewards [S, A, S] has no entry for an episode's end; give [S, A, K]")
    return _look_up(rewards, successors % n_states)


def _without_unit_axes(shape: Sequence[int]) -> list[int]:
    return [length for length in shape if length != 1]


def _numbers(name: str, data: Any) -> Tensor:
    """Convert an array to float64. Only rewards may be −∞."""
    return as_real(name, data, minus_infinity=name.endswith("rewards"))


def _look_up(table: Tensor, successors: Tensor) -> Tensor:
    """Return table[s, a, successors[s, a, k]], without converting a sparse table to a dense one."""
    if not table.is_sparse:
        return table.gather(2, successors)
    n_states, n_actions, _ = table.shape
    state, action, successor = table.indices()
    sentinel = successor.new_tensor([table.numel()])  # so that every search finds a key
    keys = torch.cat([(state * n_actions + action) * n_states + successor, sentinel])
    pairs = torch.arange(n_states * n_actions, device=keys.device).view(n_states, n_actions, 1)
    wanted = pairs * n_states + successors
    indices = torch.searchsorted(keys, wanted)
    found = torch.nn.functional.pad(table.values(), (0, 1))[indices]
    return torch.where(keys[indices] == wanted, found, 0)


def _holds_objects(data: Any) -> bool:
    return isinstance(data, np.ndarray) and data.dtype == object and data.size > 0


def _is_matrix_list(data: Any) -> bool:
    """Return True for a cell array of matrices, or a list with sparse ones as in pymdptoolbox."""
    if _holds_objects(data) and data.ndim == 1:
        return any(np.ndim(part) == 2 for part in data)
    return isinstance(data, list | tuple) and any(map(is_sparse, data))


def _sparse_table(name: str, data: Any) -> Tensor:
    """Convert any sparse form to a coalesced COO tensor, which is [S, A, S] for valid input."""
    if not is_sparse(data):
        parts = [_coo(name, part) for part in data]
        if len({part.shape for part in parts}) > 1 or parts[0].dim() != 2:
            raise InputError(f"{name} must list one matrix [S, S] for each action")
        rows, columns = parts[0].shape
        if name == "transitions" and len(parts) == rows == columns > 1:
            warn(
                "there are as many actions as states, so the list of transitions is ambiguous: it "
                "is read as [A, S, S], one matrix for each action; pass one array [S, A, S] instead"
            )
        return torch.stack(parts, 1 if rows == columns else 0).coalesce()
    table = _coo(name, data)
    if table.dim() != 2 or 0 in table.shape or table.shape[0] % table.shape[1]:
        return table
    (pair, successor), n_states = table.indices(), table.shape[1]
    n_actions = table.shape[0] // n_states
    indices = torch.stack([pair // n_actions, pair % n_actions, successor])
    return _from_entries(indices, table.values(), (n_states, n_actions, n_states))


def _coo(name: str, data: Any) -> Tensor:
    """Convert one dense or sparse array, PyTorch's or SciPy's, to a float64 COO tensor."""
    if not is_sparse(data):
        return _numbers(name, data).to_sparse()
    if isinstance(data, Tensor):
        table = data.detach().to_sparse_coo().coalesce()
        if table.dense_dim():
            return _numbers(name, table).to_sparse()
        indices, values = table.indices(), table.values()
    else:
        entries = data.tocoo()
        indices, values = torch.from_numpy(np.stack(entries.coords)).long(), entries.data
    return _from_entries(indices, _numbers(f"the entries of {name}", values), data.shape)


def _from_entries(indices: Tensor, values: Tensor, shape: Sequence[int]) -> Tensor:
    return torch.sparse_coo_tensor(indices, values, tuple(shape), check_invariants=True).coalesce()


def _from_sparse(transitions: Tensor) -> tuple[Tensor, Tensor]:
    """Convert sparse transitions [S, A, S] to probabilities and next states, [S, A, K] each."""
    states, actions, _ = transitions.shape
    state, action, successor = transitions.indices()
    pair = state * actions + action
    slot = torch.arange(len(pair), device=pair.device) - torch.searchsorted(pair, pair)
    shape = (states, actions, int(slot.max()) + 1 if len(slot) else 1)
    check_size(states, math.prod(shape))
    probs, successors = transitions.values().new_zeros(shape), successor.new_zeros(shape)
    probs[state, action, slot], successors[state, action, slot] = transitions.values(), successor
    return probs, successors
