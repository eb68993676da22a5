"""Reading a Gymnasium environment's `P` table exactly, where it tells the whole truth."""

import contextlib
from collections.abc import Iterator
from typing import Any

import gymnasium
import numpy as np
import torch
from gymnasium import wrappers

from qrkhs._core.errors import InputError, first_line, warn
from qrkhs.envs.gym import seeding as dice
from qrkhs.envs.gym.adapter import is_gymnasiums, is_unchanged, layers
from qrkhs.envs.gym.checks.cloning import Copies
from qrkhs.envs.gym.checks.explorer import Outcomes
from qrkhs.envs.gym.checks.table import Mismatch, TableCheck, Unplayable, reachable
from qrkhs.envs.spaces import read_actions
from qrkhs.envs.tabular.mdp import TabularMDP
from qrkhs.envs.tabular.transitions import check_size

# No play can show that another wrapper changes nothing, as it may act on one history in a million.
_HARMLESS_WRAPPERS = (
    wrappers.TimeLimit,
    wrappers.OrderEnforcing,
    wrappers.PassiveEnvChecker,
    wrappers.RecordEpisodeStatistics,
)
_FORM = "P[state][action] must list (chance, next state, reward, terminated)"


def read_table(copies: Copies, gamma: float, horizon: int) -> TabularMDP | None:
    """The MDP of the environment's `P`. None if it has none, or with a warning if `P` is not it."""
    env = copies.example.unwrapped
    spaces = getattr(env, "observation_space", None), getattr(env, "action_space", None)
    if not hasattr(env, "P") or not all(isinstance(s, gymnasium.spaces.Discrete) for s in spaces):
        return None
    try:
        return _checked_table(copies, gamma, horizon)
    except Mismatch as mismatch:
        if getattr(env.step, "__func__", None) is gymnasium.Env.step:  # so it cannot be played
            raise InputError(f"{type(env).__name__} has no step, and {mismatch}") from None
        warn(
            f"the table P of {type(env).__name__} is not used, because {mismatch}; it is played "
            "as a task without a table, so its value is a mean of undiscounted returns, not exact"
        )
        return None


def _checked_table(copies: Copies, gamma: float, horizon: int) -> TabularMDP:
    *outer, env = layers(copies.example)
    for wrapper in outer:
        if not isinstance(wrapper, _HARMLESS_WRAPPERS):
            raise Mismatch(f"the wrapper {type(wrapper).__name__} may change what it does")
    if getattr(env, "fickle_passenger", False):
        raise Mismatch("it does not know of the fickle passenger")
    first, count = int(env.observation_space.start), int(env.observation_space.n)
    _, layout = read_actions(env.action_space)
    table, blanks = _array(env.P, first, count, layout["values"])
    stated = next(
        (getattr(env, n) for n in ("initial_state_distrib", "isd") if hasattr(env, n)), None
    )
    try:
        mdp = TabularMDP(
            table[..., 0],
            table[..., 2],
            np.full(count, 1 / count) if stated is None else stated,
            gamma,
            horizon,
            states=_cells(env, count),
            successors=table[..., 1],
        )
    except InputError as error:
        if "above the limit" in str(error):
            raise
        raise Mismatch(f"it is no table of chances ({error})") from None
    spare, quick = copies.spare(), is_gymnasiums(copies.example)
    bare: Any = spare.unwrapped
    generators = [] if quick else dice.find(spare)
    check = TableCheck(bare if all(map(is_unchanged, outer)) else spare, layout["values"], quick)
    with dice.borrowed(generators), _unseen(bare):
        dice.seed(generators, 0)
        initial = check.start(None if stated is None else mdp.initial.numpy())
        outcomes = _outcomes(table)
        if blanks and (met := blanks.intersection(reachable(outcomes, initial, horizon))):
            raise Mismatch(f"{_FORM} for every action in state {min(met) + first}")
        try:
            check.steps(outcomes, initial, horizon)
        except Unplayable as error:
            warn(f"the table P of {type(env).__name__} is used unchecked, because {error}")
    if not quick and not np.array_equal(table, _array(bare.P, first, count, layout["values"])[0]):
        raise Mismatch("it changes during play")
    mdp.initial = torch.from_numpy(initial)
    mdp.spaces.first_state, mdp.spaces.action_format = first, layout
    mdp.spaces.discrete_states = True
    return mdp


def _array(table: Any, first: int, count: int, actions: list[int]) -> tuple[np.ndarray, set[int]]:
    """[S, A, K, 3]: the chance, next state (−1 ends the episode) and reward of each outcome.

    Also the states for which something is left out, as it often is for terminal ones.
    """
    check_size(count, count * len(actions))
    try:
        lists = [_entry(table, first + state, a) for state in range(count) for a in actions]
        blanks = {pair // len(actions) for pair, outcomes in enumerate(lists) if not len(outcomes)}
        lists = [outcomes if len(outcomes) else [(1, 0, 0, True)] for outcomes in lists]
        width = max(map(len, lists))
        check_size(count, len(lists) * width)
        rows = [
            [(p, -1 if ended else successor - first, r) for p, successor, r, ended in outcomes]
            + [(0, -1, 0)] * (width - len(outcomes))
            for outcomes in lists
        ]
        return np.array(rows, dtype=np.float64).reshape(count, -1, width, 3), blanks
    except InputError:
        raise
    except (LookupError, TypeError, ValueError) as error:
        raise Mismatch(
            f"{_FORM} for every state and action ({type(error).__name__}: {first_line(error)})"
        ) from None


def _entry(table: Any, state: int, action: int) -> Any:
    try:
        return table[state][action]
    except KeyError:
        return ()


def _outcomes(table: np.ndarray) -> Outcomes:
    """The table as lists, without impossible outcomes and with like ones merged."""

    def merged(outcomes: list[list[float]]) -> list[tuple[float, int, float]]:
        chances: dict[tuple[int, float], float] = {}
        for chance, successor, reward in outcomes:
            chances[int(successor), reward] = chances.get((int(successor), reward), 0) + chance
        return [(chance, *outcome) for outcome, chance in chances.items() if chance > 0]

    return [list(map(merged, row)) for row in table.tolist()]


@contextlib.contextmanager
def _unseen(env: Any) -> Iterator[None]:
    """Keep an environment from drawing each step of the check on the screen."""
    shown = env.render_mode == "human"
    if shown:
        env.render_mode = None
    try:
        yield
    finally:
        if shown:
            env.render_mode = "human"


def _cells(env: Any, count: int) -> np.ndarray | None:
    """(row, column) for each state of a grid world."""
    rows = getattr(env, "nrow", None), getattr(env, "ncol", None)
    shapes: list[Any] = [rows, getattr(env, "shape", None)]
    for shape in shapes:
        sizes = isinstance(shape, tuple) and all(isinstance(size, int) for size in shape)
        if sizes and np.prod(shape) == count:
            return np.stack(np.unravel_index(np.arange(count), shape), 1)
    return None
