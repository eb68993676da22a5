"""The tabular averaging critic."""

from typing import Any

from torch import Tensor

from qrkhs._core.errors import InputError
from qrkhs._core.rows import OuterRows
from qrkhs.envs import Environment
from qrkhs.modules.critics.base import Critic
from qrkhs.modules.policies.base import Policy


class TabularCritic(Critic):
    """The weighted mean of the returns seen after each pair; V̂(s) for a pair not yet seen.

    Args:
        env: a finite MDP.
        policy: the policy that it judges.
        penalty: a ridge penalty, which pulls rarely seen pairs towards V̂.
        options: the others of `Critic`.
    """

    def __init__(
        self, env: Environment, policy: Policy, penalty: float = 0.0, **options: Any
    ) -> None:
        if env.spaces.states is None:
            raise InputError(
                "the tabular critic needs a finite MDP; use compatible or kernel-ridge"
            )
        super().__init__(env, policy, penalty, **options)
        self._pairs = len(env.spaces.states) * policy.n_actions

    def features(self, states: Tensor, actions: Tensor) -> OuterRows:
        ones = self.weights.new_ones(len(states), 1)
        return OuterRows(self._pairs, states * self.policy.n_actions + actions, ones)
