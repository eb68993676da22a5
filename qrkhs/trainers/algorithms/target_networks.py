"""DCQRAC's slowly moving target critic and target policy."""

import torch
from torch import Tensor, nn

from qrkhs.modules import CompatibleCritic, Critic, KernelRidgeCritic
from qrkhs.modules.centres.basis import Basis
from qrkhs.modules.policies.kernel_policy import KernelPolicy
from qrkhs.modules.resizing import load_state

_RANK = 1e-12  # an eigenvalue of the centres' Gram matrix below this share of the largest is 0


@torch.no_grad()
def move_target(target: Critic, critic: Critic, rate: float) -> None:
    """θ⁻ ← (1 − rate) θ⁻ + rate θ, for the `target` of a `critic` and for that of its policy.

    Weights on other centres cannot be averaged. The target's function is first written on the
    present centres, by its values there.
    """
    pairs = (target, critic), (target.policy, critic.policy)
    olds = [{n: p.detach().clone() for n, p in old.named_parameters()} for old, _ in pairs]
    if rate < 1:
        _rewrite(target, critic, *olds)
    for (slow, present), old in zip(pairs, olds, strict=True):
        load_state(slow, present.state_dict())
        if rate < 1:
            _blend(slow, old, rate)


def _rewrite(
    target: Critic, critic: Critic, own: dict[str, Tensor], policys: dict[str, Tensor]
) -> None:
    """Replace the weights in `own` and `policys` by those for the present centres."""
    if isinstance(target, KernelRidgeCritic) and len(target.weights) and len(critic.weights):
        assert isinstance(critic, KernelRidgeCritic)
        values = target.basis(critic.basis.centres) @ (target.whitening @ target.weights)
        own["weights"] = critic.whitening.T @ values
    old, new = target.policy, critic.policy
    if isinstance(old, KernelPolicy) and not torch.equal(old.centres, new.centres):
        policys["weights"] = _on_centres(old.weights, old.basis, new.basis)
        if isinstance(target, CompatibleCritic) and len(target.weights):
            size = old.weights.numel()  # a kernel's parameters may follow
            moved = _on_centres(target.weights[:size].view_as(old.weights), old.basis, new.basis)
            own["weights"] = torch.cat([moved.flatten(), target.weights[size:]])


def _on_centres(weights: Tensor, old: Basis, new: Basis) -> Tensor:
    inverse = torch.linalg.pinv(new(new.centres), rtol=_RANK, hermitian=True)
    return inverse @ old.expand(weights, new.centres)


def _blend(module: nn.Module, old: dict[str, Tensor], rate: float) -> None:
    for name, parameter in module.named_parameters():
        before = old.get(name, parameter)
        if not before.numel():  # a critic that has not been fitted predicts 0
            before = torch.zeros_like(parameter)
        if before.shape == parameter.shape:
            parameter.data.lerp_(before, 1 - rate)
