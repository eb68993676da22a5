"""Checking by rollouts that an environment does what its `P` table says.

A single outcome that the table does not list disproves it. Wrong probabilities are detected by the
statistical test in `likelihood_ratio`.
"""

import contextlib
import itertools
import random
from collections.abc import Sequence
from typing import Any

import gymnasium
import numpy as np
import torch
from gymnasium.wrappers import OrderEnforcing, PassiveEnvChecker, RecordEpisodeStatistics, TimeLimit

from qrkhs._core.errors import InputError, first_line, warn
from qrkhs.envs import nested_spaces
from qrkhs.envs.gym import adapter, seeding
from qrkhs.envs.gym.action_masks import MaskWarning
from qrkhs.envs.gym.checks.explorer import Explorer
from qrkhs.envs.gym.checks.introspection import copy_or_original
from qrkhs.envs.gym.checks.likelihood_ratio import Test, rejects
from qrkhs.envs.gym.copies import EnvFactory
from qrkhs.envs.gym.table import FORMAT, Outcomes, TableMismatch, read_array, to_lists, to_mdp
from qrkhs.envs.spaces import read_actions
from qrkhs.envs.tabular.mdp import TabularMDP

_HARMLESS_WRAPPERS = (TimeLimit, OrderEnforcing, PassiveEnvChecker, RecordEpisodeStatistics)
_STEPS_PER_OUTCOME = 30  # the budget of steps for each outcome in the table...
_MIN_STEPS, _MAX_STEPS = 10_000, 200_000  # ...is kept between these bounds
_RESETS = 2000  # the sample size for the distribution of the first state
_QUICK_STEPS = 100  # enough for Gymnasium's own classes, whose `step` reads the table


def checked_table(factory: EnvFactory, gamma: float, horizon: int) -> TabularMDP | None:
    """Return the environment's table `P` as an exact MDP, if the environment really follows it.

    The result is None if there is no table. It is also None if the table fails a check, and a
    warning then gives the reason. Only four of Gymnasium's wrappers are accepted: no rollout can
    show that another wrapper is harmless, since it might act on one history in a million.
    """
    env = factory.original.unwrapped
    spaces = getattr(env, "observation_space", None), getattr(env, "action_space", None)
    if not hasattr(env, "P") or not all(isinstance(s, gymnasium.spaces.Discrete) for s in spaces):
        return None
    try:
        return _read_and_check(factory, gamma, horizon)
    except TableMismatch as mismatch:
        if getattr(env.step, "__func__", None) is gymnasium.Env.step:  # it cannot be sampled either
            raise InputError(f"{type(env).__name__} has no step, and {mismatch}") from None
        warn(
            f"the table P of {type(env).__name__} is not used, because {mismatch}; the environment "
            "is sampled instead, so its value is a mean of undiscounted returns, not exact"
        )
        return None


def _read_and_check(factory: EnvFactory, gamma: float, horizon: int) -> TabularMDP:
    """Return the table as an MDP, or raise `TableMismatch`."""
    *wrappers, env = adapter.layers(factory.original)
    for wrapper in wrappers:
        if not isinstance(wrapper, _HARMLESS_WRAPPERS):
            raise TableMismatch(f"the wrapper {type(wrapper).__name__} may change what it does")
    if getattr(env, "fickle_passenger", False):  # an option of Gymnasium's Taxi
        raise TableMismatch("it does not include the fickle passenger")
    _, action_format = read_actions(env.action_space)
    space, actions = env.observation_space, action_format["values"]
    table, gaps = read_array(env.P, space, actions)
    stated = getattr(env, "initial_state_distrib", getattr(env, "isd", None))
    mdp = to_mdp(env, table, stated, gamma, horizon)

    probe = copy_or_original(factory)
    quick = adapter.is_unmodified_stack(factory.original)
    unwrapped: Any = probe.unwrapped
    generators = [] if quick else seeding.find(probe)
    skip_wrappers = all(map(adapter.is_unmodified, wrappers))
    checker = _TableChecker(unwrapped if skip_wrappers else probe, actions, quick)
    with seeding.preserved(generators), contextlib.ExitStack() as on_exit:
        if unwrapped.render_mode == "human":  # do not draw each step of the check on the screen
            unwrapped.render_mode = None
            on_exit.callback(setattr, unwrapped, "render_mode", "human")
        seeding.seed(generators, 0)
        initial = checker.check_resets(None if stated is None else mdp.initial.numpy())
        outcomes = to_lists(table)
        if gaps and (reached := gaps.intersection(_reachable(outcomes, initial, horizon))):
            raise TableMismatch(f"{FORMAT} for every action in state {min(reached) + space.start}")
        try:
            checker.check_steps(outcomes, initial, horizon)
        except _StepFailed as error:
            warn(f"the table P of {type(env).__name__} is used unchecked, because {error}")
    if not quick and not np.array_equal(table, read_array(unwrapped.P, space, actions)[0]):
        raise TableMismatch("it changes while the environment runs")

    mdp.initial = torch.from_numpy(initial)
    mdp.spaces.first_state, mdp.spaces.action_format = int(space.start), action_format
    mdp.spaces.discrete_states = True
    return mdp


class _StepFailed(Exception):
    """The environment's `step` raised an error, so the table cannot be checked."""


class _TableChecker:
    """Resets and steps an environment, and compares the results with its table.

    Args:
        actions: the environment's value for each action index.
        quick: take only a few steps, because the environment is Gymnasium's own. It is known to
            read its table, and its action mask, if any, only marks actions that have no effect.
    """

    def __init__(self, env: Any, actions: Sequence[int], quick: bool) -> None:
        self._env, self._actions, self._quick = env, actions, quick
        self._first = int(env.observation_space.start)  # the environment's number for state 0
        self._n_states = int(env.observation_space.n)
        self._random = random.Random(0)
        self._layers = adapter.layers(env)
        self._mask_warning = None if quick else MaskWarning(self._layers)
        self._takes_seed = adapter.accepts(env.unwrapped.reset, seed=0)  # the old Gym API does not
        self._state_attributes: list[str] | None = None  # those that have always equalled the state

    def check_resets(self, stated: np.ndarray | None) -> np.ndarray:
        """Return the distribution of the first state, or raise `TableMismatch`.

        This is the `stated` distribution if the resets agree with it. Otherwise every reset must
        give the same state. One test covers the counts of all states together. Each state is also
        tested alone, against all the others pooled, unless it is rare and was never seen.
        """
        counts = np.zeros(self._n_states)
        try:
            for _ in range(_QUICK_STEPS // 10 if self._quick else _RESETS):
                counts[self._reset()] += 1
        except NotImplementedError:
            if stated is None:
                raise TableMismatch("it has neither initial_state_distrib nor a reset") from None
            return stated
        if stated is not None and not counts[stated == 0].any():
            tests: list[Test] = [[(stated[stated > 0], counts[stated > 0])]]
            testable = (stated > 0) & (stated < 1) & ((counts > 0) | (stated > 1e-3))
            for prob, count in zip(stated[testable], counts[testable], strict=True):
                tests.append([((prob, 1 - prob), (count, counts.sum() - count))])
            if not rejects(tests):
                return stated
        if np.count_nonzero(counts) == 1:
            return counts / counts.sum()
        if stated is None:
            raise TableMismatch("reset starts at random, and there is no initial_state_distrib")
        raise TableMismatch("reset does not follow initial_state_distrib")

    def check_steps(self, table: Outcomes, initial: np.ndarray, horizon: int) -> None:
        """Raise `TableMismatch` unless `step` follows the table in episodes of `horizon` steps."""
        size = sum(len(outcomes) for row in table for outcomes in row)
        budget = min(max(_STEPS_PER_OUTCOME * size, _MIN_STEPS), _MAX_STEPS)
        budget = _QUICK_STEPS if self._quick else max(budget, 4 * horizon)
        explorer = Explorer(table, self._random)
        with contextlib.suppress(NotImplementedError):  # without a `step`, the table is trusted
            while budget > 0:
                budget -= self._episode(explorer, min(horizon, budget), horizon)
            if not self._quick:
                self._try_rare_pairs(explorer, _reachable(table, initial, horizon))
        if rejects(explorer.tests()):
            raise TableMismatch("step gives the outcomes in P, but with different probabilities")

    def _episode(self, explorer: Explorer, max_steps: int, horizon: int) -> int:
        """Run one episode of at most `max_steps` steps, and return the number of steps taken.

        Of all episodes, 60% seek the least-tried actions, and 20% act at random. The other 20%
        first try to survive, because the dynamics may change late in an episode: 4% until the
        horizon, and 16% for a random number of steps.
        """
        state, draw = self._reset(), self._random.random()
        survive_until = 0
        if draw <= 0.2:
            survive_until = horizon if draw < 0.04 else self._random.randrange(horizon)
        for step in range(max_steps):
            if step < survive_until:
                action = explorer.safe_action(state)
            elif draw > 0.8:
                action = self._random.randrange(len(self._actions))
            else:
                action = explorer.novel_action(state)
            state, truncated = self._step(explorer, state, action)
            if state < 0:
                break
            if truncated and step + 1 < horizon:
                raise TableMismatch(f"step truncated an episode by itself, after {step + 1} steps")
            self._update_state_attributes(state)
        return step + 1

    def _try_rare_pairs(self, explorer: Explorer, states: list[int]) -> None:
        """Try the pairs that rollouts rarely reached, by setting the environment's state.

        First, some pairs that passed the check are repeated in this way, to confirm that it works.
        """

        def attempt(state: int, action: int) -> None:
            self._reset()
            for name in self._state_attributes or ():
                setattr(self._env.unwrapped, name, state + self._first)
            self._step(explorer, state, action)

        if not self._state_attributes:
            return
        try:
            for state, action in explorer.tried()[:: 1 + len(explorer.tried()) // _QUICK_STEPS]:
                attempt(state, action)
        except (TableMismatch, _StepFailed):  # those attributes are not the whole state
            return
        pairs = ((state, action) for state in states for action in range(len(self._actions)))
        wanted = (pair for pair in pairs for _ in range(explorer.tries_needed(*pair)))
        for state, action in itertools.islice(wanted, _MAX_STEPS):
            attempt(state, action)

    def _update_state_attributes(self, state: int) -> None:
        """Narrow down the environment's attributes to those that equal the current state."""
        attributes = vars(self._env.unwrapped)
        names = attributes if self._state_attributes is None else self._state_attributes
        integers = [name for name in names if isinstance(attributes.get(name), int | np.integer)]
        self._state_attributes = [n for n in integers if attributes[n] == state + self._first]

    def _reset(self) -> int:
        seed = {"seed": self._random.getrandbits(31)} if self._takes_seed else {}
        result = self._env.reset(**seed)
        if result is None:  # the `reset` of Gymnasium's base class, which does nothing
            raise NotImplementedError
        observation, *rest = result if isinstance(result, tuple) else [result]
        self._check_mask(rest[-1] if rest else None)
        return self._state(observation, "reset")

    def _step(self, explorer: Explorer, state: int, action: int) -> tuple[int, bool]:
        """Take a step and check its outcome. Return the next state (or −1) and `truncated`."""
        call = f"in state {state + self._first}, step({self._actions[action]})"
        try:
            result = self._env.step(np.int64(self._actions[action]))
        except NotImplementedError:
            raise
        except Exception as error:
            cause = f"{type(error).__name__}: {first_line(error)}"
            raise _StepFailed(f"{call} raised {cause}") from None
        if not isinstance(result, tuple | list) or len(result) not in (4, 5):
            raise TableMismatch("step does not return what Gymnasium asks for")
        terminated = adapter.as_flag(result[2], "terminated")
        next_state = -1 if terminated else self._state(result[0], "step")
        reward = adapter.as_number(result[1], "reward")
        if not explorer.record(state, action, next_state, reward):
            led = "ended the episode" if next_state < 0 else f"led to {next_state + self._first}"
            raise TableMismatch(f"{call} paid {reward:g} and {led}, which P does not list")
        truncated = len(result) == 5 and adapter.as_flag(result[3], "truncated")
        if not (terminated or truncated):
            self._check_mask(result[-1])
        return next_state, truncated

    def _check_mask(self, info: Any) -> None:
        if self._mask_warning:
            self._mask_warning.check(self._layers, None, info)

    def _state(self, observation: Any, method: str) -> int:
        """Convert an observation to a state index. `method` names its source in errors."""
        if not isinstance(observation, int | np.integer):
            try:
                observation = nested_spaces.flatten({"shape": []}, observation).item()
            except InputError:
                raise TableMismatch(f"{method} does not return the number of a state") from None
        if observation % 1 or not 0 <= observation - self._first < self._n_states:
            raise TableMismatch(f"{method} gave {observation}, which is not in observation_space")
        return int(observation) - self._first


def _reachable(table: Outcomes, initial: np.ndarray, horizon: int) -> list[int]:
    """Return the states in which an action can be taken within the horizon."""
    frontier = set(np.flatnonzero(initial).tolist())
    found = set(frontier)
    for _ in range(horizon - 1):
        successors = {s for state in frontier for outcomes in table[state] for _, s, _ in outcomes}
        frontier = successors - found - {-1}
        found |= frontier
    return sorted(found)
