"""Checking by play that an environment does what its `P` table says.

An outcome that the table does not list is proof against it. Wrong chances are judged by a
likelihood ratio, which stays valid although the play steers towards what it has tried least.
"""

import contextlib
import inspect
import itertools
import math
import random
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from qrkhs._core.errors import InputError, first_line
from qrkhs.envs import nested_spaces as nesting
from qrkhs.envs.gym.adapter import flag, one_number
from qrkhs.envs.gym.checks.explorer import Guide, Outcomes, Test

_STEPS_AN_OUTCOME, _LEAST_STEPS, _MOST_STEPS = 30, 10_000, 200_000
_STARTS = 2000
_QUICK_STEPS = 100  # for Gymnasium's own classes, which read the table at each step
_FALSE_ALARM = 1e-7  # the most that one test's chance of rejecting a true table can be
_STRENGTHS = (2, 30, 500)  # of the alternatives: how many draws' worth they lean on the table


class Mismatch(Exception):
    """The environment is not its table. The message says where."""


class Unplayable(Exception):
    """The environment's `step` raises an error of its own, so the table is all that there is."""


class TableCheck:
    """Plays `env`, whose action number i is `actions[i]`.

    With `quick`, the environment is known to read its table, and a few steps suffice.
    """

    def __init__(self, env: Any, actions: Sequence[int], quick: bool) -> None:
        self._env, self._actions, self._quick = env, actions, quick
        self._first, self._count = int(env.observation_space.start), int(env.observation_space.n)
        self._random, self._seeded = random.Random(0), True
        self._holders: list[str] | None = None  # the attributes that have always been the state
        try:
            inspect.signature(env.unwrapped.reset).bind(seed=0)
        except TypeError:  # the old Gym's interface does not matter to a table
            self._seeded = False

    def start(self, stated: np.ndarray | None) -> np.ndarray:
        """The distribution of the first state: the `stated` one, or the only one that occurs."""
        counts = np.zeros(self._count)
        try:
            for _ in range(_QUICK_STEPS // 10 if self._quick else _STARTS):
                counts[self._reset()] += 1
        except NotImplementedError:
            if stated is None:
                raise Mismatch("it has neither initial_state_distrib nor a reset") from None
            return stated
        if stated is not None and not counts[stated == 0].any():
            # One test of all states at once, and one of each against the rest.
            tests: list[Test] = [[(stated[stated > 0], counts[stated > 0])]]
            tests += [
                [((stated[s], 1 - stated[s]), (counts[s], counts.sum() - counts[s]))]
                for s in np.flatnonzero(
                    (stated > 0) & (stated < 1) & ((counts > 0) | (stated > 1e-3))
                )
            ]
            if not _rejected(tests):
                return stated
        if np.count_nonzero(counts) == 1:
            return counts / counts.sum()
        raise Mismatch(
            "reset starts at random, and no attribute initial_state_distrib gives the chances"
            if stated is None
            else "reset does not follow initial_state_distrib"
        )

    def steps(self, table: Outcomes, initial: np.ndarray, horizon: int) -> None:
        """Raise `Mismatch` unless `step` follows the table for `horizon` steps from a start."""
        size = sum(len(outcomes) for row in table for outcomes in row)
        budget = min(max(_STEPS_AN_OUTCOME * size, _LEAST_STEPS), _MOST_STEPS)
        budget = _QUICK_STEPS if self._quick else max(budget, 4 * horizon)
        guide = Guide(table, self._random)
        with contextlib.suppress(NotImplementedError):  # it has no step that could differ
            while budget > 0:
                budget -= self._episode(guide, min(horizon, budget), horizon)
            if not self._quick:
                self._visit_the_rest(guide, reachable(table, initial, horizon))
        if _rejected(guide.tests()):
            raise Mismatch("step gives the outcomes in P with other chances than P says")

    def _episode(self, guide: Guide, most: int, horizon: int) -> int:
        """Play one episode of at most `most` steps, and say how many it took."""
        state, draw = self._reset(), self._random.random()
        # Some episodes first stay alive for a while, as the rules may change with the time.
        linger = 0 if draw > 0.2 else horizon if draw < 0.04 else self._random.randrange(horizon)
        aimless = draw > 0.8
        for step in range(most):
            if step < linger:
                action = guide.safe(state)
            else:
                action = self._random.randrange(len(self._actions)) if aimless else guide.new(state)
            state, truncated = self._step(guide, state, action)
            if state < 0:
                break
            if truncated and step + 1 < horizon:
                raise Mismatch(f"step truncated an episode by itself, after {step + 1} steps")
            self._note_holders(state)
        return step + 1

    def _visit_the_rest(self, guide: Guide, states: list[int]) -> None:
        """Try what play has seldom reached, by setting the attribute that holds the state."""

        def attempt(state: int, action: int) -> None:
            self._reset()
            for name in self._holders or ():
                setattr(self._env.unwrapped, name, state + self._first)
            self._step(guide, state, action)

        if not self._holders:
            return
        try:
            for state, action in guide.tried()[:: 1 + len(guide.tried()) // _QUICK_STEPS]:
                attempt(state, action)
        except (Mismatch, Unplayable):  # there is more to its state than that attribute
            return
        pairs = ((state, action) for state in states for action in range(len(self._actions)))
        wanted = (pair for pair in pairs for _ in range(guide.missing(*pair)))
        for state, action in itertools.islice(wanted, _MOST_STEPS):
            attempt(state, action)

    def _note_holders(self, state: int) -> None:
        held = vars(self._env.unwrapped)
        self._holders = [
            name
            for name in (held if self._holders is None else self._holders)
            if isinstance(held.get(name), int | np.integer) and held[name] == state + self._first
        ]

    def _reset(self) -> int:
        seed = {"seed": self._random.getrandbits(31)} if self._seeded else {}
        result = self._env.reset(**seed)
        if result is None:  # Gymnasium's own, which does nothing
            raise NotImplementedError
        return self._state(result[0] if isinstance(result, tuple) else result, "reset")

    def _step(self, guide: Guide, state: int, action: int) -> tuple[int, bool]:
        """Take a step that the table must list: the next state or −1, and `truncated`."""
        call = f"in state {state + self._first}, step({self._actions[action]})"
        try:
            result = self._env.step(np.int64(self._actions[action]))
        except NotImplementedError:
            raise
        except Exception as error:
            raise Unplayable(f"{call} raised {type(error).__name__}: {first_line(error)}") from None
        if not isinstance(result, tuple | list) or len(result) not in (4, 5):
            raise Mismatch("step does not return what Gymnasium asks for")
        following = -1 if flag(result[2], "terminated") else self._state(result[0], "step")
        reward = one_number(result[1], "reward")
        if not guide.count(state, action, following, reward):
            led = "ended the episode" if following < 0 else f"led to {following + self._first}"
            raise Mismatch(f"{call} paid {reward:g} and {led}, which P does not list")
        return following, len(result) == 5 and flag(result[3], "truncated")

    def _state(self, observation: Any, method: str) -> int:
        if not isinstance(observation, int | np.integer):
            try:
                observation = nesting.flatten({"shape": []}, observation).item()
            except InputError:
                raise Mismatch(f"{method} does not return the number of a state") from None
        if observation % 1 or not 0 <= observation - self._first < self._count:
            raise Mismatch(f"{method} gave {observation}, which is not in observation_space")
        return int(observation) - self._first


def reachable(table: Outcomes, initial: np.ndarray, horizon: int) -> list[int]:
    """The states in which an action can be taken within the horizon."""
    newest = set(np.flatnonzero(initial).tolist())
    found = set(newest)
    for _ in range(horizon - 1):
        newest = {s for state in newest for row in table[state] for _, s, _ in row} - found - {-1}
        found |= newest
    return sorted(found)


def _rejected(tests: Iterable[Test]) -> bool:
    """Whether any test, a set of (chances, counts), speaks against its chances."""
    tests = list(tests)
    threshold = math.log(len(tests) * len(_STRENGTHS) / _FALSE_ALARM)
    return any(
        sum(_evidence(*part, strength) for part in test) > threshold
        for test in tests
        for strength in _STRENGTHS
    )


def _evidence(chances: Sequence[float], counts: Sequence[float], strength: float) -> float:
    """The log likelihood of the counts under Dirichlet(strength·chances), less that under chances.

    If the chances are right, it ever exceeds log(1/α) with a chance of at most α (Ville).
    """
    total = math.lgamma(strength) - math.lgamma(strength + sum(counts))
    for chance, count in zip(chances, counts, strict=True):
        if count:
            prior = strength * chance
            total += math.lgamma(prior + count) - math.lgamma(prior) - count * math.log(chance)
    return total
