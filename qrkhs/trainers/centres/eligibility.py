"""Deciding which parts of CQRNAC's option `follow` are safe with the user's choices and code.

Moving a centre changes the meaning of its weight. So by default centres move only if nothing that
the user supplied could depend on that meaning. An argument named `learner` is the object that
runs the training. It is only inspected for overridden methods.
"""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import torch
from torch import Tensor, nn

from qrkhs._core.errors import InputError, warn
from qrkhs.modules import DeltaKernel
from qrkhs.modules.critics.baseline import StateValue
from qrkhs.modules.overrides import is_overridden, is_unmodified
from qrkhs.modules.policies.kernel_policy import KernelPolicy
from qrkhs.trainers.callbacks.centres import _CentreCallback
from qrkhs.trainers.callbacks.kernel import LearnKernel


def reason_centres_stay_fixed(
    policy: Any, callbacks: list[Any], optimizer: Callable[[], Any], learner: object, forced: bool
) -> str | None:
    """Return why the policy's centres stay fixed, or None if they may move.

    Args:
        policy: any policy.
        callbacks: the run's callbacks.
        optimizer: returns the optimiser. That builds it, so it is called only if necessary.
        learner: the object that runs the training.
        forced: whether the user passed `follow=True`. The centres then move whenever they can,
            and it is an error if they cannot.
    """
    obstacle = _reason_centres_cannot_move(policy, callbacks)
    if forced and obstacle:
        raise InputError(f"the centres cannot follow the policy {obstacle}; leave follow out")
    if forced or obstacle:
        return obstacle
    if type(optimizer()) is not torch.optim.SGD or not all(
        group["lr"] > 0 and not group["momentum"] and not group["weight_decay"]
        for group in optimizer().param_groups
    ):
        return "the optimiser is not plain SGD with a positive learning rate"
    if is_overridden(learner, "training_step", "step", "gradient_oracle"):
        return "a subclass overrides the update"
    if not (is_unmodified(policy) and policy.basis.is_as_chosen()):
        return "the user supplied or changed the policy, its centres or its length scales"
    return None


def _reason_centres_cannot_move(policy: nn.Module, callbacks: list[Any]) -> str | None:
    """Return the end of the sentence "the centres cannot follow the policy ...", or None."""
    if not isinstance(policy, KernelPolicy):
        return "unless it is gaussian or softmax"
    if isinstance(policy.kernel, DeltaKernel) or not policy.kernel.is_stationary:
        return "with this kernel, which is not like matern or rbf"
    if not (isinstance(policy.weights, nn.Parameter) and policy._only_weights_train()):
        return "while the weights are pruned or parametrised, or other parameters train"
    if any(isinstance(each, _CentreCallback | LearnKernel) for each in callbacks):
        return "beside a callback that changes the centres or the kernel"
    return None


def baseline_may_move(value: StateValue) -> bool:
    """Return True if the baseline is an unmodified state `value` with default centres."""
    return type(value) is StateValue and is_unmodified(value) and value.basis.is_as_chosen()


def can_revise(baseline: StateValue) -> bool:
    """Return True if `baseline.bootstrap` is not overridden, and so certainly accepts `revise`."""
    return not is_overridden(baseline, "bootstrap")


def allows_rkhs_penalty(policy: nn.Module, critic: nn.Module, learner: object) -> bool:
    """Return True if no user code can have changed the form of the scores.

    The RKHS penalty needs each score to be the kernel features κ(s, ·) times a vector, as an outer
    product.
    """
    unmodified = is_unmodified(policy) and is_unmodified(critic)
    return unmodified and not is_overridden(learner, "gradient_oracle")


def warn_of_copy(holders: Iterable[object], policy: KernelPolicy, critic: nn.Module) -> bool:
    """Warn and return True if a user's object among `holders` keeps a copy of the policy's weights.

    Such a copy, for example a running average, would lose its meaning if the centres moved.
    """
    for holder in (each for each in holders if not type(each).__module__.startswith("qrkhs.")):
        for name, value in vars(holder).items():
            if value is not policy and value is not critic and _has_weights(value, policy):
                warn(
                    f"{type(holder).__name__}.{name} looks like a copy of the policy's weights, so "
                    "the centres stay where they are; pass follow=True if they may move"
                )
                return True
    return False


def _has_weights(value: Any, policy: KernelPolicy, depth: int = 2) -> bool:
    """Return True if `value` is or contains an array with the shape of the policy's weights.

    To keep this quick, containers are searched only to this `depth`, and only their last 8 items.
    The weights themselves and the centres do not count. Nor does a state dict, which has the
    matching centres in it.
    """
    if isinstance(value, nn.Module):
        return any(_has_weights(parameter, policy) for parameter in value.parameters())
    if isinstance(value, Mapping):
        value = () if "basis.centres" in value else list(value.values())
    if isinstance(value, list | tuple):
        return depth > 0 and any(_has_weights(item, policy, depth - 1) for item in value[-8:])
    shapes, centres = (policy.weights.shape, (policy.weights.numel(),)), policy.centres
    if value is policy.weights or getattr(value, "shape", None) not in shapes:
        return False
    return not (isinstance(value, Tensor) and torch.equal(value.to(centres), centres))
