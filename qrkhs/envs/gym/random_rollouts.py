"""The uniformly random policy, and a repeatable rollout of it for comparing environments."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Generator, Tensor

from qrkhs._core.errors import InputError
from qrkhs._core.sampling import seeded, uniform
from qrkhs.envs.gym.adapter import EnvAdapter
from qrkhs.envs.gym.tolerance import same_rows
from qrkhs.envs.spaces import Spaces


@dataclass
class RandomPolicy:
    """The policy that is uniform over a finite set of actions, or over [−1, 1]^m."""

    spaces: Spaces

    def probabilities(self) -> Tensor:
        """Raise an error, because only a finite MDP has a table of probabilities."""
        raise InputError("a task without a table has no table of probabilities")

    def sample(self, states: Tensor, generator: Generator, greedy: bool = False) -> Tensor:
        """Draw one action for each of `states`."""
        draws = uniform((len(states), self.spaces.action_dim), generator, states.device)
        if self.spaces.actions is None:
            return 2 * draws - 1
        return (draws[:, 0] * len(self.spaces.actions)).to(torch.long)


class FixedRollout:
    """A rollout with fixed seeds and a fixed sequence of random actions.

    Environments that behave alike give the same results, so it can be used to compare them. The
    defaults are short, to keep `make_env` quick, and cover at least two episodes.

    Args:
        steps: the total number of steps.
        horizon: the maximum number of steps in one episode.
    """

    def __init__(self, spaces: Spaces, steps: int = 64, horizon: int = 32) -> None:
        actions = RandomPolicy(spaces).sample(torch.empty(steps), seeded("trial"))
        self._actions, self._horizon = spaces.decode(actions), horizon

    def run(self, env: EnvAdapter, variant: bool = False) -> Iterator[np.ndarray]:
        """Yield the observation, reward and two flags of each step, and of each reset with NaNs.

        A `variant` has other seeds and actions.
        """
        steps_left, seed = 0, 1000 * variant
        for action in (self._actions[::-1] if variant else self._actions).copy():
            if not steps_left:
                steps_left, seed = self._horizon, seed + 1
                yield np.append(env.reset(seed), [np.nan] * 3)
            observation, reward, terminated, truncated = env.step(action)
            steps_left = 0 if terminated or truncated else steps_left - 1
            yield np.append(observation, (reward, terminated, truncated))

    def trace(self, env: EnvAdapter) -> np.ndarray:
        """Run the rollout, and return all its results as rows [T, D + 3]."""
        return np.stack(list(self.run(env)))


def same_trace(first: np.ndarray, second: np.ndarray) -> bool:
    """Return True if two traces agree, up to the rounding errors of a physics engine."""
    if np.array_equal(first, second, equal_nan=True):
        return True
    return same_rows(first, second) and np.allclose(first, second, 1e-6, 0, equal_nan=True)
