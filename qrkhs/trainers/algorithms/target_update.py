"""Moving DCQRAC's target critic Q̂⁻ and target policy μ⁻ towards the present critic and policy.

Line 15 of the paper's Algorithm 3 bootstraps from these targets.
"""

import torch
from torch import Tensor, nn

from qrkhs.modules import CompatibleCritic, Critic, KernelRidgeCritic
from qrkhs.modules.centres.basis import Basis
from qrkhs.modules.policies.kernel_policy import KernelPolicy
from qrkhs.modules.resizing import load_state

_RANK_TOLERANCE = 1e-12  # Gram eigenvalues below this fraction of the largest count as zero


@torch.no_grad()
def update_target(target: Critic, critic: Critic, rate: float) -> None:
    """Take θ⁻ ← (1 − rate) θ⁻ + rate θ, for the `target` critic and for the policy inside it.

    Weights that belong to different centres cannot be averaged. So if the centres have changed,
    the target's function is first interpolated on the present ones.
    """
    old_critic = {name: p.detach().clone() for name, p in target.named_parameters()}
    old_policy = {name: p.detach().clone() for name, p in target.policy.named_parameters()}
    if rate < 1:
        _move_to_present_centres(target, critic, old_critic, old_policy)
    _load_average(target, critic, old_critic, rate)
    _load_average(target.policy, critic.policy, old_policy, rate)
    trained = {name: p.requires_grad for name, p in critic.policy.named_parameters()}
    for name, parameter in target.policy.named_parameters():
        parameter.requires_grad_(trained[name])  # w has entries for the trainable ones only


def _move_to_present_centres(
    target: Critic, critic: Critic, old_critic: dict[str, Tensor], old_policy: dict[str, Tensor]
) -> None:
    """Replace the weights in `old_critic` and `old_policy` by those for the centres of `critic`."""
    if isinstance(target, KernelRidgeCritic) and len(target.weights) and len(critic.weights):
        assert isinstance(critic, KernelRidgeCritic)
        values = target.basis(critic.basis.centres) @ (target.whitening @ target.weights)
        old_critic["weights"] = critic.whitening.T @ values
    old, new = target.policy, critic.policy
    if isinstance(old, KernelPolicy) and not torch.equal(old.centres, new.centres):
        old_policy["weights"] = _interpolate(old.weights, old.basis, new.basis)
        if isinstance(target, CompatibleCritic) and len(target.weights):
            size = old.weights.numel()  # any further entries belong to the kernel's parameters
            moved = _interpolate(target.weights[:size].view_as(old.weights), old.basis, new.basis)
            old_critic["weights"] = torch.cat([moved.flatten(), target.weights[size:]])


def _interpolate(weights: Tensor, old: Basis, new: Basis) -> Tensor:
    """Return the weights on the `new` basis that match the `old` expansion at the new centres."""
    inverse = torch.linalg.pinv(new(new.centres), rtol=_RANK_TOLERANCE, hermitian=True)
    return inverse @ old.expand(weights, new.centres)


def _load_average(target: nn.Module, new: nn.Module, old: dict[str, Tensor], rate: float) -> None:
    """Load the state of `new`, then average each parameter with an `old` one of the same shape."""
    load_state(target, new.state_dict())
    for name, parameter in target.named_parameters():
        before = old.get(name, parameter)
        if not before.numel():  # a critic that has not been fitted predicts 0
            before = torch.zeros_like(parameter)
        if rate < 1 and before.shape == parameter.shape:
            parameter.data.lerp_(before, 1 - rate)
