"""Reading a Gymnasium environment's transition table `P`. `checks.checked_table` verifies it."""

from typing import Any

import numpy as np

from qrkhs._core.errors import InputError, first_line
from qrkhs.envs.tabular.mdp import TabularMDP
from qrkhs.envs.tabular.transitions import check_horizon, check_size

# For each state and action, the (probability, next state or −1, reward) of each outcome.
Outcomes = list[list[list[tuple[float, int, float]]]]
FORMAT = "P[state][action] must list (probability, next state, reward, terminated)"


class TableMismatch(Exception):
    """The table `P` does not describe the environment. The message says why."""


def to_mdp(env: Any, table: np.ndarray, initial: Any, gamma: float, horizon: int) -> TabularMDP:
    """Build the MDP of a table from `read_array`. If `initial` is None, the start is uniform."""
    check_horizon(len(table), horizon)  # a size error must not pass for a mismatch
    probs, successors, rewards = np.moveaxis(table, -1, 0)
    initial = np.full(len(table), 1 / len(table)) if initial is None else initial
    try:
        options = {"states": _grid_coordinates(env, len(table)), "successors": successors}
        return TabularMDP(probs, rewards, initial, gamma, horizon, **options)
    except InputError as error:
        raise TableMismatch(f"it is not a table of probabilities ({error})") from None


def read_array(table: Any, space: Any, actions: list[int]) -> tuple[np.ndarray, set[int]]:
    """Convert `P` to an array [S, A, K, 3], and find the states for which it has gaps.

    The last axis holds the probability, the next state (−1 ends the episode) and the reward of
    each outcome. `space` is the observation space. Gaps are common for terminal states, and are
    filled with a step that ends the episode.
    """
    first, count = int(space.start), int(space.n)
    check_size(count, count * len(actions))
    try:
        lists = [_entry(table, first + state, a) for state in range(count) for a in actions]
        gaps = {pair // len(actions) for pair, outcomes in enumerate(lists) if not len(outcomes)}
        lists = [outcomes if len(outcomes) else [(1, 0, 0, True)] for outcomes in lists]
        width = max(map(len, lists))
        check_size(count, len(lists) * width)
        rows = [
            [(p, -1 if ended else successor - first, r) for p, successor, r, ended in outcomes]
            + [(0, -1, 0)] * (width - len(outcomes))
            for outcomes in lists
        ]
        return np.array(rows, dtype=np.float64).reshape(count, -1, width, 3), gaps
    except InputError:
        raise
    except (LookupError, TypeError, ValueError) as error:
        raise TableMismatch(
            f"{FORMAT} for every state and action ({type(error).__name__}: {first_line(error)})"
        ) from None


def _entry(table: Any, state: int, action: int) -> Any:
    try:
        return table[state][action]
    except KeyError:
        return ()


def to_lists(table: np.ndarray) -> Outcomes:
    """Convert the array to lists, dropping impossible outcomes and merging identical ones."""

    def merged(outcomes: list[list[float]]) -> list[tuple[float, int, float]]:
        probs: dict[tuple[int, float], float] = {}
        for prob, successor, reward in outcomes:
            probs[int(successor), reward] = probs.get((int(successor), reward), 0) + prob
        return [(prob, *outcome) for outcome, prob in probs.items() if prob > 0]

    return [list(map(merged, row)) for row in table.tolist()]


def _grid_coordinates(env: Any, count: int) -> np.ndarray | None:
    """Return the (row, column) of each state of a grid world, or None for other environments."""
    rows = getattr(env, "nrow", None), getattr(env, "ncol", None)
    shapes: list[Any] = [rows, getattr(env, "shape", None)]
    for shape in shapes:
        sizes = isinstance(shape, tuple) and all(isinstance(size, int) for size in shape)
        if sizes and np.prod(shape) == count:
            return np.stack(np.unravel_index(np.arange(count), shape), 1)
    return None
