"""Reading a Gymnasium environment's `P` table exactly."""

from typing import Any

import gymnasium
import numpy as np
from gymnasium import wrappers

from qrkhs._core.errors import InputError, first_line
from qrkhs.envs.spaces import read_actions
from qrkhs.envs.tabular import TabularMDP
from qrkhs.envs.transitions import check_size

_HARMLESS_WRAPPERS = (
    wrappers.TimeLimit,
    wrappers.OrderEnforcing,
    wrappers.PassiveEnvChecker,
    wrappers.RecordEpisodeStatistics,
)


def has_table(env: Any) -> bool:
    """Whether `P` tells the whole truth: no wrapper or option changes what `step` does."""
    while isinstance(env, _HARMLESS_WRAPPERS):
        env = env.env
    spaces = env.observation_space, env.action_space
    return (
        not isinstance(env, gymnasium.Wrapper)
        and hasattr(env, "P")
        and all(isinstance(space, gymnasium.spaces.Discrete) for space in spaces)
        and not getattr(env, "fickle_passenger", False)
    )


def read_table(env: Any, gamma: float, horizon: int) -> TabularMDP:
    """The MDP of `P[state][action]`, a list of (chance, next state, reward, terminated)."""
    env = env.unwrapped
    first, count = int(env.observation_space.start), int(env.observation_space.n)
    _, layout = read_actions(env.action_space)
    check_size(count, count * len(layout["values"]))
    try:
        lists = [env.P[first + state][a] for state in range(count) for a in layout["values"]]
        width = max(map(len, lists))
        check_size(count, len(lists) * width)
        rows = [
            [(p, -1 if ended else successor - first, r) for p, successor, r, ended in outcomes]
            + [(0, -1, 0)] * (width - len(outcomes))
            for outcomes in lists
        ]
        table = np.array(rows, dtype=np.float64).reshape(count, -1, width, 3)
    except InputError:
        raise
    except (LookupError, TypeError, ValueError) as error:
        raise InputError(
            "P[state][action] must list (chance, next state, reward, terminated) for every "
            f"state and action ({type(error).__name__}: {first_line(error)})"
        ) from None
    mdp = TabularMDP(
        table[..., 0],
        table[..., 2],
        _initial(env, first, count),
        gamma,
        horizon,
        states=_cells(env, count),
        successors=table[..., 1],
    )
    mdp.spaces.first_state, mdp.spaces.action_format = first, layout
    mdp.spaces.discrete_states = True
    return mdp


def _cells(env: Any, count: int) -> np.ndarray | None:
    """(row, column) for each state of a grid world."""
    rows = getattr(env, "nrow", None), getattr(env, "ncol", None)
    shapes: list[Any] = [rows, getattr(env, "shape", None)]
    for shape in shapes:
        sizes = isinstance(shape, tuple) and all(isinstance(size, int) for size in shape)
        if sizes and np.prod(shape) == count:
            return np.stack(np.unravel_index(np.arange(count), shape), 1)
    return None


def _initial(env: Any, first: int, count: int) -> Any:
    for name in ("initial_state_distrib", "isd"):
        if hasattr(env, name):
            return getattr(env, name)
    starts = {int(env.reset(seed=seed)[0]) for seed in range(1000)}
    if len(starts) > 1:
        raise InputError(
            "the environment starts at random, which cannot be read exactly; give it an "
            "attribute initial_state_distrib with the chance of each state"
        )
    return np.arange(count) == starts.pop() - first
