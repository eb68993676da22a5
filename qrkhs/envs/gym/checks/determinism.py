"""Short plays with fixed seeds and actions, which show what an episode depends on."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Generator, Tensor

from qrkhs._core.errors import InputError
from qrkhs._core.sampling import seeded, uniform
from qrkhs.envs.gym import seeding as dice
from qrkhs.envs.gym.adapter import Game
from qrkhs.envs.gym.checks import introspection as contents
from qrkhs.envs.spaces import Spaces

_STEPS, _LONGEST_EPISODE = 64, 32
_LONG_EPISODE = 500  # steps, for a second look at copies that have something in common
_GLANCES = (1, 2, 3, _STEPS)  # the calls after which an idle copy is searched for changes
SHARED = (
    "copies of the environment share state, such as a class attribute, a global variable or a "
    "generator with a fixed seed, and would disturb each other"
)
CARRIED = (
    "the environment carries state from one episode to the next, such as normalising statistics "
    "or a counter, which copies would not share and which no checkpoint holds"
)
UNSEEDED = (
    "the environment does not repeat itself from a seed, so runs will not either, and its copies "
    "cannot be checked; draw its randomness from self.np_random"
)
UNLIKE = "copies of the environment differ from each other, even from the same random seed"


@dataclass
class RandomPlay:
    """The policy that takes every action alike, or every one in [−1, 1]^m."""

    spaces: Spaces

    def probabilities(self) -> Tensor:
        """Refused: only a finite MDP has them."""
        raise InputError("a task without a table has no table of probabilities")

    def sample(self, states: Tensor, generator: Generator, greedy: bool = False) -> Tensor:
        """One action for each of `states`."""
        draws = uniform((len(states), self.spaces.action_dim), generator, states.device)
        if self.spaces.actions is None:
            return 2 * draws - 1
        return (draws[:, 0] * len(self.spaces.actions)).to(torch.long)


class Trial:
    """A fixed play of `steps` random actions, in episodes of at most `longest` steps."""

    def __init__(
        self, spaces: Spaces, steps: int = _STEPS, longest: int = _LONGEST_EPISODE
    ) -> None:
        actions = RandomPlay(spaces).sample(torch.empty(steps), seeded("trial"))
        self._spaces, self._actions, self._longest = spaces, spaces.decode(actions), longest

    def steps(self, game: Game, other: bool = False) -> Iterator[np.ndarray]:
        """The numbers that each reset and step gives. `other` takes other seeds and actions."""
        left, seed = 0, 1000 * other
        for action in (self._actions[::-1] if other else self._actions).copy():
            if not left:
                left, seed = self._longest, seed + 1
                yield game.reset(seed)
            observation, reward, terminated, truncated = game.step(action)
            left = 0 if terminated or truncated else left - 1
            yield np.append(observation, (reward, terminated, truncated))

    def trace(self, game: Game) -> np.ndarray:
        """All numbers of the play, end to end."""
        return np.concatenate(list(self.steps(game)))

    @staticmethod
    def same(first: np.ndarray, second: np.ndarray) -> bool:
        """Whether two traces agree, up to a physics engine's rounding."""
        return first.shape == second.shape and np.allclose(first, second, 1e-6, 0, equal_nan=True)

    def drawn_from(self, game: Game, generators: Sequence[Any]) -> list[Any]:
        """Those of `generators` that a play draws from, unless `reset` pins them to a constant."""
        starts = []
        for seed in (1, 2):
            dice.seed(generators, seed)
            game.reset(seed)
            starts.append(dice.positions(generators))
        dice.seed(generators, 3)
        before = dice.positions(generators)
        self.trace(game)
        found = zip(generators, *starts, before, dice.positions(generators), strict=True)
        return [die for die, one, two, old, new in found if one != two and old != new]

    def entanglement(self, game: Game, twin: Game, horizon: int) -> str | None:
        """What an episode of two new copies depends on besides its seed, if anything."""
        idle, touched, parts = contents.fingerprint(twin.env, code=True), False, []
        for part in self.steps(game):
            parts.append(part)
            if len(parts) in _GLANCES:
                touched |= idle != contents.fingerprint(twin.env, code=True)
        first = np.concatenate(parts)
        if not self.same(first, self.trace(game)):
            if self.same(first, self.trace(twin)):
                return CARRIED
            return SHARED if touched else UNSEEDED
        if self._disturbed(game, twin, first):
            return SHARED
        if not self.same(first, self.trace(twin)):
            return UNLIKE
        if touched:  # it may be a harmless counter, or matter only late in an episode
            whole = Trial(self._spaces, 2 * min(horizon, _LONG_EPISODE), horizon)
            return SHARED if whole._disturbed(game, twin, whole.trace(game)) else None
        return None

    def _disturbed(self, game: Game, twin: Game, alone: np.ndarray) -> bool:
        """Whether the play changes if a twin plays in between, at twice the pace."""
        beside, parts = itertools.chain(self.steps(twin, True), self.steps(twin, True)), []
        for part in self.steps(game):
            parts.append(part)
            list(itertools.islice(beside, 2))
        return not self.same(alone, np.concatenate(parts))
