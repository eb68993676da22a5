"""The exact gradients that the algorithms estimate, for logging their errors on a finite MDP.

All are computed by autograd through the exact value. They do not use the policy's `scores`, so
they are an independent check on them. Below, ν(s) is the discounted state occupancy.
"""

import torch
from torch import Tensor

from qrkhs._core import autodiff
from qrkhs.envs import TabularMDP
from qrkhs.modules import Policy
from qrkhs.modules.overrides import closed_form
from qrkhs.modules.policies.gaussian import Gaussian, mean_actions

_MIN_VARIANCE = 1e-12  # in a direction where the action varies less, the slope is taken as zero


@torch.enable_grad()
def value_gradient(mdp: TabularMDP, policy: Policy) -> Tensor:
    """Return the policy gradient ∇V, [d]."""
    with closed_form(policy):
        return autodiff.gradient(mdp.value(policy.probabilities()), policy.trainable())


@torch.enable_grad()
def residual_gradient(mdp: TabularMDP, policy: Policy, weights: Tensor) -> Tensor:
    """Return ∇V − F w, [d], for the critic's `weights` w.

    F = Σ_s ν(s) Σ_a ∇π ∇πᵀ / π is the Fisher matrix. The result is minus the gradient of the
    compatible critic's loss, and is zero when w is the natural gradient.
    """

    def new_table() -> Tensor:
        with closed_form(policy):
            return policy.probabilities()

    parameters, table = policy.trainable(), new_table()
    value = mdp.value(table)
    if not weights.any():
        return autodiff.gradient(value, parameters)
    probs, direction = table.detach(), weights.detach().double()
    slopes = autodiff.slope_along(  # ∇π · w
        table, parameters, direction, lambda part: new_table().flatten()[part]
    )
    visits = mdp.occupancy(probs).sum(1, keepdim=True)
    predicted = torch.where(probs > 0, visits * slopes / probs, 0)
    return autodiff.gradient(value - (predicted * table).sum(), parameters)


@torch.enable_grad()
def action_slope_gradient(mdp: TabularMDP, policy: Gaussian) -> Tensor:
    """Return the deterministic policy gradient Σ_s ν(s) ∇μ(s)ᵀ g(s), [d].

    The actions are discrete, so ∇_a Q is replaced by g(s), the slope of the least-squares linear
    fit of the true Q(s, ·) under π(·|s).
    """
    with torch.no_grad(), closed_form(policy):
        table, actions = policy.probabilities(), policy.spaces.actions
    assert actions is not None
    leaf = table.clone().requires_grad_()
    weights = table * torch.autograd.grad(mdp.value(leaf), leaf)[0]  # ν(s) π(a|s) Q(s, a)
    deviations = actions - (table @ actions)[:, None]
    covariance = deviations.mT @ (table[..., None] * deviations)
    inverse = torch.linalg.pinv(covariance, atol=_MIN_VARIANCE, hermitian=True)
    slopes = (inverse @ (deviations.mT @ weights[..., None]))[..., 0]
    with closed_form(policy):
        means = mean_actions(policy, torch.arange(len(table), device=table.device))
    return autodiff.gradient((means * slopes).sum(), policy.trainable())
