"""Compatible critics, whose features come from the policy's own gradient.

With these features, the least-squares critic gives the same policy gradient as the true Q.
"""

from typing import Any

import torch
from torch import Tensor

from qrkhs._core.errors import InputError
from qrkhs._core.rows import OuterRows
from qrkhs.envs import Environment
from qrkhs.modules.critics.base import Critic, autograd_action_gradient
from qrkhs.modules.overrides import is_critic_redefined
from qrkhs.modules.policies.base import Policy
from qrkhs.modules.policies.gaussian import Gaussian


class CompatibleCritic(Critic):
    """The compatible critic, whose features are the scores of the policy.

        Q̂(s, a) = V̂(s) + ⟨w, ∇log π(a|s)⟩

    It is fitted by the ridge regression of `Critic`. Without a penalty, the best w is the natural
    gradient F⁺∇V, where F is the Fisher matrix. The compatible kernel is the inner product of two
    scores; the paper's text writes it with Σ⁻¹ where this gives Σ⁻².

    Args:
        env: the environment.
        policy: the policy whose scores are the features.
        penalty: the ridge penalty. See `Critic` for it, and for `baseline_centres`,
            `feature_steps`, `feature_lr` and `penalty_decay`.

    Examples:
        >>> from qrkhs.envs import make_env
        >>> from qrkhs.modules import make_policy
        >>> env = make_env("state-control")
        >>> critic = CompatibleCritic(env, make_policy("softmax", env), penalty=0)
        >>> states, actions = torch.tensor([0, 0]), torch.tensor([0, 1])
        >>> critic.fit(states, actions, torch.tensor([1.0, -1.0]), weights=torch.ones(2))
        >>> critic.advantage(states, actions).round(decimals=6).tolist()
        [1.0, -1.0]

    References:
        Bossens, Bharti and Thompson, arXiv:2411.06650, Section 3.2 (Equations 28 to 30),
        Section 6.3.2 (Equation 63) and, for the natural gradient, Section 6.5.
    """

    def features(self, states: Tensor, actions: Tensor) -> OuterRows:
        return self.policy.scores(states, actions)

    def follow_centres(self, sources: Tensor, old_count: int) -> None:
        """Reorder w to match the policy's new centres. A new centre gets the weight 0.

        Args:
            sources: the previous index of each centre, or −1 for a new one; [N].
            old_count: the previous number of centres.
        """
        if len(self.weights):
            size = self.policy.weights.shape[1] * old_count  # later entries belong to the kernel
            moved = self.weights[:size].view(old_count, -1)[sources] * (sources >= 0)[:, None]
            self.weights = torch.cat([moved.flatten(), self.weights[size:]])


class DeterministicCritic(CompatibleCritic):
    """The compatible critic of the deterministic policy gradient, which is linear in the action.

        Q̂(s, a) = V̂(s) + ⟨w, ∇μ(s)ᵀ (a − ā(s))⟩,   so   ∇_a Q̂ = ∇μ(s) w

    It is fitted by the ridge regression of `Critic`. The paper has μ(s) in place of ā(s), which is
    the expected action as the environment receives it. The two differ when μ(s) leaves the action
    grid or the action bounds, where a linear model of Q would be meaningless.

    Args:
        env: the environment.
        policy: a Gaussian policy, with mean action μ(s).
        options: passed on to `Critic`.

    References:
        Bossens, Bharti and Thompson, arXiv:2411.06650, Section 6.4, Equation 71, which follows
        Silver et al., "Deterministic Policy Gradient Algorithms" (2014).
    """

    def __init__(self, env: Environment, policy: Policy, **options: Any) -> None:
        if not isinstance(policy, Gaussian):
            raise InputError(
                "the deterministic critic needs a mean action; use the gaussian policy"
            )
        super().__init__(env, policy, **options)

    def features(self, states: Tensor, actions: Tensor) -> OuterRows:
        as_vectors = self.policy.spaces.action_vectors
        with torch.no_grad():
            expected = as_vectors(self.policy.expected_action(states))
        deviations = as_vectors(actions) - expected
        if not deviations.requires_grad:
            return self.policy.pullback(states, deviations)
        # `pullback` is not differentiable, but it is linear, so combine its values on the axes.
        axes = self._along_axes(states)
        if len({rows.factors.shape for rows in axes}) > 1:
            axes = [OuterRows.of(rows.dense()) for rows in axes]
        factors = torch.stack([rows.factors for rows in axes], -1) @ deviations[..., None]
        return axes[0].with_factors(factors[..., 0])

    @torch.no_grad()
    def action_gradient(self, states: Tensor) -> Tensor:
        if not len(self.weights):
            return self.weights.new_zeros(len(states), self.policy.spaces.action_dim)
        if is_critic_redefined(self):
            return autograd_action_gradient(self, states, self.advantage)
        weights = self.weights.double()
        return torch.stack([rows.dot(weights) for rows in self._along_axes(states)], 1)

    def _along_axes(self, states: Tensor) -> list[OuterRows]:
        """Return the gradients ∇μ_j(s), [B, d], for each coordinate j of the action."""
        axes = torch.eye(self.policy.spaces.action_dim, dtype=torch.float64, device=states.device)
        return [self.policy.pullback(states, axis.expand(len(states), -1)) for axis in axes]
