"""Critics whose features come from the policy, so that their best fit gives the exact gradient."""

from typing import Any

import torch
from torch import Tensor

from qrkhs._core.errors import InputError
from qrkhs._core.rows import OuterRows
from qrkhs.envs import Environment
from qrkhs.modules.critics.base import Critic, is_redefined, slope_in_action
from qrkhs.modules.policies.base import Policy
from qrkhs.modules.policies.gaussian import Gaussian


class CompatibleCritic(Critic):
    """φ(s, a) = ∇log π(a|s). The least-squares w is then the natural gradient F⁺∇V.

    Args:
        env: the environment.
        policy: the policy whose scores are the features.
        penalty: see `Critic`, also for `baseline_centres`, `feature_steps`, `feature_lr` and
            `penalty_decay`.
    """

    def features(self, states: Tensor, actions: Tensor) -> OuterRows:
        return self.policy.scores(states, actions)

    def follow_centres(self, sources: Tensor, old_count: int) -> None:
        """Move each weight to its centre's new place in `sources`, of `old_count` before."""
        if len(self.weights):
            size = self.policy.weights.shape[1] * old_count  # a kernel's parameters may follow
            moved = self.weights[:size].view(old_count, -1)[sources] * (sources >= 0)[:, None]
            self.weights = torch.cat([moved.flatten(), self.weights[size:]])


class DeterministicCritic(CompatibleCritic):
    """φ(s, a) = ∇μ(s)ᵀ (a − ā(s)), so that ∇_a Q̂ = ∇μ(s) w.

    ā is the expected action as the environment sees it. That is μ(s) unless μ has left the grid
    or the bounds, where a critic that is linear in the action means nothing.

    Args:
        env: the environment.
        policy: a policy with a mean action.
        options: those of `Critic`.
    """

    def __init__(self, env: Environment, policy: Policy, **options: Any) -> None:
        if not isinstance(policy, Gaussian):
            raise InputError(
                "the deterministic critic needs a mean action; use the gaussian policy"
            )
        super().__init__(env, policy, **options)

    def features(self, states: Tensor, actions: Tensor) -> OuterRows:
        seen = self.policy.spaces.action_vectors
        with torch.no_grad():
            expected = seen(self.policy.expected_action(states))
        gaps = seen(actions) - expected
        if not gaps.requires_grad:
            return self.policy.pullback(states, gaps)
        # A pullback has no graph, but it is linear in the direction.
        axes = self._along_axes(states)
        if len({rows.factors.shape for rows in axes}) > 1:
            axes = [OuterRows.of(rows.dense()) for rows in axes]
        factors = torch.stack([rows.factors for rows in axes], -1) @ gaps[..., None]
        return axes[0].with_factors(factors[..., 0])

    @torch.no_grad()
    def action_gradient(self, states: Tensor) -> Tensor:
        if not len(self.weights):
            return self.weights.new_zeros(len(states), self.policy.spaces.action_dim)
        if is_redefined(self):
            return slope_in_action(self, states)
        weights = self.weights.double()
        return torch.stack([rows.dot(weights) for rows in self._along_axes(states)], 1)

    def _along_axes(self, states: Tensor) -> list[OuterRows]:
        axes = torch.eye(self.policy.spaces.action_dim, dtype=torch.float64, device=states.device)
        return [self.policy.pullback(states, axis.expand(len(states), -1)) for axis in axes]
