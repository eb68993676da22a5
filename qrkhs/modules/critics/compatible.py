"""Critics whose features come from the policy, so that their best fit gives the exact gradient."""

from typing import Any

import torch
from torch import Tensor

from qrkhs._core.errors import InputError
from qrkhs._core.rows import OuterRows
from qrkhs.envs import Environment
from qrkhs.modules.critics.base import Critic
from qrkhs.modules.policies.base import Policy
from qrkhs.modules.policies.gaussian import Gaussian


class CompatibleCritic(Critic):
    """φ(s, a) = ∇log π(a|s). The least-squares w is then the natural gradient F⁺∇V."""

    def features(self, states: Tensor, actions: Tensor) -> OuterRows:
        return self.policy.scores(states, actions)

    def _resize(self, sources: Tensor, old_count: int) -> None:
        if len(self.weights):
            size = self.policy.weights.shape[1] * old_count  # a kernel's parameters may follow
            moved = self.weights[:size].view(old_count, -1)[sources] * (sources >= 0)[:, None]
            self.weights = torch.cat([moved.flatten(), self.weights[size:]])


class DeterministicCritic(CompatibleCritic):
    """φ(s, a) = ∇μ(s)ᵀ (a − ā(s)), so that ∇_a Q̂ = ∇μ(s) w.

    ā is the expected action as the environment sees it. That is μ(s) unless μ has left the grid
    or the bounds, where a critic that is linear in the action means nothing.
    """

    def __init__(self, env: Environment, policy: Policy, **options: Any) -> None:
        if not isinstance(policy, Gaussian):
            raise InputError(
                "the deterministic critic needs a mean action; use the gaussian policy"
            )
        super().__init__(env, policy, **options)

    @torch.no_grad()
    def features(self, states: Tensor, actions: Tensor) -> OuterRows:
        seen = self.policy.spaces.action_vectors
        return self.policy.pullback(
            states, seen(actions) - seen(self.policy.expected_action(states))
        )

    @torch.no_grad()
    def action_gradient(self, states: Tensor) -> Tensor:
        axes = torch.eye(self.policy.spaces.action_dim).to(self.weights)
        slopes = [self.policy.pullback(states, axis.expand(len(states), -1)) for axis in axes]
        return torch.stack([rows.dot(self.weights) for rows in slopes], 1)
