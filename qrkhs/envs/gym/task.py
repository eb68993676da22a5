"""Gymnasium environments that can only be played."""

from collections.abc import Callable
from typing import Any

import gymnasium
from torch import Generator, Tensor

from qrkhs._core import limits
from qrkhs._core.errors import warn, whole
from qrkhs._core.sampling import seeded
from qrkhs.envs.base import Actor, Environment
from qrkhs.envs.gym import normalisation as normalising
from qrkhs.envs.gym.checks.cloning import Copies
from qrkhs.envs.gym.checks.determinism import RandomPlay
from qrkhs.envs.gym.vector_env import Stream
from qrkhs.envs.rollouts import Rollouts
from qrkhs.envs.spaces import Spaces, read_spaces

_SURVEY_STEPS, _SURVEY_ENVS = 2000, 10
_MOST_COPIES = 4096
_EPISODES_AT_ONCE = 128


class GymTask(Environment):
    """A Gymnasium environment without a table, played in copies side by side.

    Where no copy would be faithful and independent, the one instance is played in turn, and a
    warning says why. Running statistics of normalising wrappers are measured and then fixed.

    Args:
        env: an environment, or a function without arguments that makes one. An environment is
            itself stepped only if it is played in turn, or to check a copy that it made by its
            own pickling.
        gamma: the discount γ, in (0, 1].
        horizon: episodes are truncated here, or sooner if the environment's own limit is lower.
    """

    def __init__(
        self,
        env: gymnasium.Env | Callable[[], gymnasium.Env] | Copies,
        gamma: float = 0.99,
        horizon: int = 1000,
    ) -> None:
        super().__init__(gamma, horizon)
        self._copies = env if isinstance(env, Copies) else Copies(env)
        self._survey: Tensor | None = None
        self.spaces = read_spaces(self._copies.example)
        self._copies.examine(self.spaces, self.horizon)

    def typical_states(self) -> Tensor:
        """The states [2000, D] of a random policy. They are played once, with a fixed seed."""
        if self._survey is None:
            with self._stream(_SURVEY_ENVS) as stream:
                played = stream.advance(
                    RandomPlay(self.spaces), _SURVEY_STEPS // _SURVEY_ENVS, seeded("survey")
                )
            self._survey = played.states.flatten(0, 1)
        return self._survey

    def rollout(
        self,
        policy: Actor,
        episodes: int,
        generator: Generator,
        horizon: int | None = None,
        greedy: bool = False,
    ) -> Rollouts:
        """Play whole episodes, and record them as [T, episodes, …].

        Args:
            policy: what chooses the actions. Normalising wrappers get the statistics that it was
                trained with.
            episodes: how many; each is one column.
            generator: the source of all randomness.
            horizon: the most steps in each; by default the environment's.
            greedy: take the likeliest actions.
        """
        episodes, horizon = whole("episodes", episodes), horizon or self.horizon
        size = episodes * horizon * self.spaces.state_dim
        limits.check_size("numbers in the episodes", size, limits.ENTRIES, "play fewer")
        spaces, batches = self._spaces_for(policy), []
        at_once = _EPISODES_AT_ONCE if self._copies.single is None else 1
        for start in range(0, episodes, at_once):
            count = min(at_once, episodes - start)
            with Stream(self._copies, count, spaces, self.device, horizon) as stream:
                batches.append(stream.advance(policy, horizon, generator, greedy, once=True))
        return Rollouts._beside(batches)

    def _stream(self, envs: int, horizon: int | None = None, stagger: bool = False) -> Stream:
        """Copies of the environment that go on from one batch of steps to the next."""
        count, horizon = whole("envs", envs, 1, _MOST_COPIES), horizon or self.horizon
        cuts = self.horizon * stagger
        return Stream(self._copies, count, self.spaces, self.device, horizon, cuts)

    def _adopt(self, statistics: normalising.Statistics) -> None:
        """Take a saved run's normalising statistics in place of our own."""
        normalising.fix(self._copies.example, statistics)
        if statistics != self.spaces.statistics:
            self.spaces.statistics, self._survey = statistics, None

    def _spaces_for(self, policy: Actor) -> Spaces:
        """Our spaces, with the statistics that `policy` was trained with and its grid's actions."""
        theirs: Any = getattr(policy, "spaces", None)
        theirs = theirs if isinstance(theirs, Spaces) else self.spaces
        changes: dict[str, Any] = {}
        if theirs.gridded:
            changes |= {"actions": theirs.actions, "action_format": theirs.action_format}
        if theirs.statistics not in (None, self.spaces.statistics):
            if normalising.fits(self._copies.example, theirs.statistics):
                changes["statistics"] = theirs.statistics
            else:
                warn("the policy was trained with normalising wrappers that this environment lacks")
        return Spaces(**self.spaces.arguments() | changes) if changes else self.spaces
