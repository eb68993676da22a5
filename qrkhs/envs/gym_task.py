"""Gymnasium environments that can only be played."""

import copy
from collections.abc import Callable
from dataclasses import dataclass

import gymnasium
import torch
from torch import Generator, Tensor

from qrkhs._core import limits
from qrkhs._core.errors import InputError, first_line, whole
from qrkhs._core.sampling import seeded, uniform
from qrkhs.envs.base import Actor, Environment
from qrkhs.envs.rollouts import Rollouts
from qrkhs.envs.spaces import Spaces, read_spaces
from qrkhs.envs.stream import Stream

_SURVEY_STEPS, _SURVEY_ENVS = 2000, 10


class GymTask(Environment):
    """A Gymnasium environment without a table, played in vector environments.

    Args:
        env: an environment, which is copied and never stepped itself, or a function that
            makes one.
        horizon: episodes are truncated here, or sooner if the environment's own limit is lower.
    """

    def __init__(
        self,
        env: gymnasium.Env | Callable[[], gymnasium.Env],
        gamma: float = 0.99,
        horizon: int = 1000,
    ) -> None:
        super().__init__(gamma, horizon)
        self._source = env
        self._survey: Tensor | None = None
        example = self._make(self.horizon)
        self.spaces = read_spaces(example)
        example.close()

    def typical_states(self) -> Tensor:
        """The states of a random policy. They are played once, with a fixed seed."""
        if self._survey is None:
            with self._stream(_SURVEY_ENVS) as stream:
                played = stream.advance(
                    _Random(self.spaces), _SURVEY_STEPS // _SURVEY_ENVS, seeded("survey")
                )
            self._survey = played.states.flatten(0, 1)
        return self._survey

    def _stream(self, envs: int, horizon: int | None = None, stagger: bool = False) -> Stream:
        """Copies of the environment that go on from one batch of steps to the next."""
        makers = [lambda: self._make(horizon or self.horizon)] * whole("envs", envs, 1, 4096)
        return Stream(makers, self.spaces, self.device, self.horizon * stagger)

    def rollout(
        self,
        policy: Actor,
        episodes: int,
        generator: Generator,
        horizon: int | None = None,
        greedy: bool = False,
    ) -> Rollouts:
        episodes, horizon = whole("episodes", episodes), horizon or self.horizon
        size = episodes * horizon * self.spaces.state_dim
        limits.check_size("numbers in the episodes", size, limits.ENTRIES, "play fewer")
        batches = []
        for start in range(0, episodes, 128):
            with self._stream(min(128, episodes - start), horizon) as stream:
                batches.append(stream.advance(policy, horizon, generator, greedy, once=True))
        return Rollouts._beside(batches)

    def _make(self, horizon: int) -> gymnasium.Env:
        if not isinstance(self._source, gymnasium.Env):
            return gymnasium.wrappers.TimeLimit(self._source(), horizon)
        try:
            return gymnasium.wrappers.TimeLimit(copy.deepcopy(self._source), horizon)
        except TypeError as error:
            raise InputError(
                f"the environment cannot be copied ({first_line(error)}); "
                "pass GymTask a function that makes one"
            ) from None


@dataclass
class _Random:
    spaces: Spaces

    def probabilities(self) -> Tensor:
        raise InputError("a task without a table has no table of probabilities")

    def sample(self, states: Tensor, generator: Generator, greedy: bool = False) -> Tensor:
        draws = uniform((len(states), self.spaces.action_dim), generator, states.device)
        if self.spaces.actions is None:
            return 2 * draws - 1
        return (draws[:, 0] * len(self.spaces.actions)).to(torch.long)
