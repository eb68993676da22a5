"""Reading a finite MDP from a CSV file that lists one transition in each row."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import gymnasium
import numpy as np
import torch

from qrkhs._core import limits
from qrkhs._core.errors import InputError, warn, within
from qrkhs.envs.spaces import MAX_ACTIONS, read_actions
from qrkhs.envs.tabular.labels import Label, first_number, ordered, read_label, read_labels
from qrkhs.envs.tabular.mdp import TabularMDP
from qrkhs.envs.tabular.probabilities import read_distributions
from qrkhs.envs.tabular.spreadsheet import Sheet, read_number, read_sheet
from qrkhs.envs.tabular.transitions import check_size

# The other headings of each column. Those that begin with "id" are CRAAM's.
_HEADINGS = {
    "state": ("idstatefrom", "s", "from", "from state", "state from", "current state"),
    "action": ("idaction", "a"),
    "next state": ("idstateto", "s'", "to", "to state", "state to", "next", "s next", "next s"),
    "probability": ("p", "prob", "transition probability"),
    "reward": ("r",),
}
_END = -1  # the next state that ends an episode, as in the `successors` of `TabularMDP`
_SUSPECTS = 1000  # the rows that are searched for a wrong sum, beginning with the worst


class ListedMDP(TabularMDP):
    """A finite MDP that was read from a list of transitions.

    Attributes:
        state_names, action_names: the name or number that the file uses for each index.
    """

    state_names: list[Label]
    action_names: list[Label]


def read_csv(path: Path, initial: Any = None, **settings: Any) -> ListedMDP:
    """Read an MDP from rows of state, action, next state, probability and reward.

    Each row is one outcome. An action without rows in a state is not available there, and a state
    without any rows is terminal.

    Args:
        path: the file.
        initial: the first state, a mapping from states to probabilities, or a distribution [S].
            By default the start is uniform over the states that are not terminal.
        **settings: `gamma` and `horizon`.
    """
    sheet = read_sheet(path, _HEADINGS, numeric=("probability", "reward"))
    if setting := re.search(r"(?i)\b(gamma|γ|discount|horizon|initial|start)\b", sheet.title):
        warn(
            f"{path} mentions {setting[0]!r} above its header, where nothing is read; give "
            "gamma, horizon and initial as options"
        )
    states, next_states = read_labels(sheet, "state", "next state")
    (actions,) = read_labels(sheet, "action")
    state_names = ordered(f"the states of {path}", states, _terminal(states, next_states))
    action_names = ordered(f"the actions of {path}", actions)
    limits.check_size(f"actions in {path}", len(action_names), MAX_ACTIONS, "check its columns")
    state_index = {name: index for index, name in enumerate(state_names)}
    action_index = {name: index for index, name in enumerate(action_names)}
    state = np.array([state_index[name] for name in states])
    action = np.array([action_index[name] for name in actions])
    after = np.array([state_index.get(name, _END) for name in next_states])
    shape = len(state_names), len(action_names)
    probs, successors, rewards = _outcomes(sheet, shape, state, action, after)
    available = np.isfinite(rewards[..., 0])
    if not available.any():
        raise InputError(f"every action in {path} has the reward -inf; give finite rewards")
    if initial is None:
        initial = available.any(1) / available.any(1).sum()
    elif isinstance(initial, Mapping) or not np.ndim(initial):
        initial = _start(path, initial, state_index)
    try:
        env = ListedMDP(probs, rewards, initial, successors=successors, **settings)
    except InputError:
        _refuse_wrong_sum(sheet, probs, available, state, action)
        raise
    env.state_names, env.action_names = state_names, action_names
    env.spaces.first_state = first_number(state_names)
    if first := first_number(action_names):
        space = gymnasium.spaces.Discrete(env.n_actions, start=first)
        _, env.spaces.action_format = read_actions(space)
    return env


def _terminal(states: list[Label], next_states: list[Label]) -> list[Label]:
    """Return the next states that have no rows. −1 is a state only beside other negative ones."""
    listed = set(states)
    has_negative = any(isinstance(state, int) and state < 0 for state in listed)
    terminal = [state for state in dict.fromkeys(next_states) if state not in listed]
    return [state for state in terminal if state != _END or has_negative]


def _outcomes(
    sheet: Sheet, shape: tuple[int, int], state: np.ndarray, action: np.ndarray, after: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the probability, next state and reward of each outcome, [S, A, K] each.

    `shape` is (S, A). The arrays hold the indices of each row's state, action and next state.
    """
    prob = np.array(sheet.convert("probability", _read_probability))
    reward = np.array(sheet.convert("reward", read_number))
    pair = np.ravel_multi_index((state, action), shape)
    rows = pair.argsort(kind="stable")
    slot = np.arange(len(rows)) - pair[rows].searchsorted(pair[rows])
    size = (*shape, int(slot.max()) + 1)
    check_size(size[0], size[0] * size[1] * size[2])
    probs, successors, rewards = np.zeros(size), np.full(size, _END), np.full(size, -np.inf)
    rewards[state, action] = 0  # only the pairs that are left out keep −∞ in every slot
    place = state[rows], action[rows], slot
    probs[place], successors[place], rewards[place] = prob[rows], after[rows], reward[rows]
    rewards[(probs == 0) & probs.any(-1, keepdims=True)] = 0  # an impossible outcome pays nothing
    rewards[np.isneginf(rewards).any(-1)] = -np.inf
    return probs, successors, rewards


def _refuse_wrong_sum(
    sheet: Sheet, probs: np.ndarray, available: np.ndarray, state: np.ndarray, action: np.ndarray
) -> None:
    """Raise an error that names the line, if some pair's probabilities do not sum to 1."""
    errors = (abs(probs.sum(-1) - 1) * available)[state, action]
    for row in (-errors).argsort(kind="stable")[:_SUSPECTS]:
        if errors[row]:
            cells = sheet.columns["state"][row], sheet.columns["action"][row]
            name = "{}: the distribution of state {!r} and action {!r}".format(
                sheet.where(row), *cells
            )
            read_distributions(name, torch.from_numpy(probs[state[row], action[row]]))


def _read_probability(text: str, decimal_mark: str | None) -> float:
    # No probability is in the thousands, so the only mark in "1.000" is the decimal one.
    prob = read_number(text, decimal_mark if "/" in text else "," if "," in text else ".")
    if not 0 <= prob <= 1 + 1e-6:
        raise ValueError("is not between 0 and 1; a percentage needs its sign, as in 25%")
    return prob


def _start(path: Path, initial: Any, state_index: dict[Label, int]) -> np.ndarray:
    """Return the distribution [S] for one state, or for a mapping from states to probabilities."""
    probs = np.zeros(len(state_index))
    for state, prob in (initial if isinstance(initial, Mapping) else {initial: 1}).items():
        label = state if state in state_index else read_label(str(state).strip(), ".")
        if label not in state_index:
            first = ", ".join(map(repr, list(state_index)[:10]))
            raise InputError(f"initial: {path} has no state {state!r}; its states include {first}")
        probs[state_index[label]] += within(f"initial[{state!r}]", prob, "[0, 1]")
    return probs
