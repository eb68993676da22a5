"""What estimates would be with a perfect critic, on a finite MDP.

All come from autograd through the exact value. None uses the scores, which they are there to check.
"""

import torch
from torch import Tensor

from qrkhs._core import autodiff
from qrkhs.envs import TabularMDP
from qrkhs.modules import Policy
from qrkhs.modules.policies.base import closed_form
from qrkhs.modules.policies.gaussian import Gaussian, mean_actions

_NO_SPREAD = 1e-12  # a variance of the action below this gives no slope


@torch.enable_grad()
def value_gradient(mdp: TabularMDP, policy: Policy) -> Tensor:
    """∇V, [d]."""
    with closed_form(policy):
        return autodiff.gradient(mdp.value(policy.probabilities()), policy.trainable())


@torch.enable_grad()
def residual_gradient(mdp: TabularMDP, policy: Policy, weights: Tensor) -> Tensor:
    """∇V − F w, [d], for the Fisher matrix F = Σ_s ν(s) Σ_a ∇π ∇πᵀ / π."""
    parameters = policy.trainable()
    with closed_form(policy):
        table = policy.probabilities()
    value = mdp.value(table)
    if not weights.any():
        return autodiff.gradient(value, parameters)
    moves, chances = (
        autodiff.slope_along(table, parameters, weights.detach().double()),
        table.detach(),
    )
    visits = mdp.occupancy(chances).sum(1, keepdim=True)
    predicted = torch.where(chances > 0, visits * moves / chances, 0)
    return autodiff.gradient(value - (predicted * table).sum(), parameters)


@torch.enable_grad()
def action_slope_gradient(mdp: TabularMDP, policy: Gaussian) -> Tensor:
    """Σ_s ν(s) ∇μ(s)ᵀ g(s), [d], with g the slope of the true Q's best linear fit in the action."""
    with torch.no_grad(), closed_form(policy):
        table, actions = policy.probabilities(), policy.spaces.actions
    assert actions is not None
    free = table.clone().requires_grad_()
    weights = table * torch.autograd.grad(mdp.value(free), free)[0]
    gaps = actions - (table @ actions)[:, None]
    covariance = gaps.mT @ (table[..., None] * gaps)
    inverse = torch.linalg.pinv(covariance, atol=_NO_SPREAD, hermitian=True)
    slopes = (inverse @ (gaps.mT @ weights[..., None]))[..., 0]
    with closed_form(policy):
        means = mean_actions(policy, torch.arange(len(table), device=table.device))
    return autodiff.gradient((means * slopes).sum(), policy.trainable())
