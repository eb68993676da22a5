"""How good a policy is."""

from dataclasses import dataclass

import torch
from scipy import special
from torch import Generator

from qrkhs._core import limits
from qrkhs._core.errors import whole
from qrkhs.envs import Environment, GymTask, TabularMDP
from qrkhs.modules import Policy
from qrkhs.modules.policies.base import closed_form


@dataclass(frozen=True)
class Evaluation:
    """A `value` and its 95% interval, which is a point where the value is exact."""

    value: float
    low: float
    high: float


@torch.no_grad()
def evaluate(
    env: Environment, policy: Policy, generator: Generator, episodes: int = 100
) -> Evaluation:
    """The exact value on a finite MDP; elsewhere the greedy policy's mean undiscounted return."""
    episodes = whole("episodes", episodes, 2)
    with closed_form(policy):
        if isinstance(env, TabularMDP):
            value = float(env.value(policy.probabilities()))
            return Evaluation(value, value, value)
        assert isinstance(env, GymTask)
        step = max(1, limits.RECORDED_STEPS // (env.horizon * env.spaces.state_dim))
        sizes = (min(step, episodes - done) for done in range(0, episodes, step))
        returns = torch.cat(
            [env.rollout(policy, n, generator, greedy=True).totals() for n in sizes]
        )
    mean = float(returns.mean())
    reach = float(special.stdtrit(episodes - 1, 0.975) * returns.std()) / episodes**0.5
    return Evaluation(mean, mean - reach, mean + reach)
