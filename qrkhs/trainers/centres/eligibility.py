"""Deciding which parts of CQRNAC's option `follow` are safe with the user's choices and code.

Moving a centre changes the meaning of its weight. So by default centres move only if nothing that
the user supplied could depend on that meaning. An argument named `learner` is the object that
runs the training. It is only inspected for overridden methods.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import torch
from torch import Tensor, nn

from qrkhs._core.compat.members import accepts
from qrkhs._core.errors import InputError, warn
from qrkhs.modules import DeltaKernel
from qrkhs.modules.critics.baseline import StateValue
from qrkhs.modules.overrides import is_overridden, is_unmodified
from qrkhs.modules.policies.kernel_policy import KernelPolicy
from qrkhs.trainers.callbacks.centres import _CentreCallback
from qrkhs.trainers.callbacks.kernel import LearnKernel
from qrkhs.trainers.compat import users_attributes
from qrkhs.trainers.optimisers import is_plain_sgd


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
    if not policy.basis.is_as_chosen():
        return "the user supplied or changed the centres or the length scales"
    if not all(group["lr"] > 0 for group in optimizer().param_groups):
        return "a learning rate is 0"
    return _code_that_may_rely_on_weights(policy, optimizer(), learner)


def defaults_turned_off(
    policy: Any,
    critic: Any,
    callbacks: list[Any],
    optimizer: Callable[[], Any],
    learner: object,
    forced: bool,
) -> Iterator[str]:
    """Yield a warning for each part of `follow` that the user's code turns off as a side effect.

    Choosing the centres or the kernel is no side effect, so it gets no warning. The arguments are
    those of `reason_centres_stay_fixed`, and the run's `critic`.
    """
    fixed = reason_centres_stay_fixed(policy, callbacks, optimizer, learner, forced)
    if not fixed and not allows_rkhs_penalty(policy, critic, learner):
        yield (
            "cqrnac penalises the weights in place of the RKHS norm, which may learn more slowly, "
            "because the policy, the critic or gradient_oracle is overridden or hooked"
        )
    if fixed and isinstance(policy, KernelPolicy) and policy.basis.is_as_chosen():
        obstacle = _reason_centres_cannot_move(policy, callbacks)
        code = _code_that_may_rely_on_weights(policy, optimizer(), learner)
        if code and not obstacle:
            yield (
                f"the policy's centres stay where they are, without the RKHS penalty, as {code}; "
                "pass follow=True if your code does not rely on what each weight stands for"
            )
        elif not (is_unmodified(policy) or policy._only_weights_train()):
            yield f"the centres cannot follow the policy {obstacle}, so they stay where they are"
    baseline = critic.baseline
    by_default = isinstance(baseline, StateValue) and baseline.basis.is_as_chosen()
    if by_default and not baseline_may_move(baseline):
        yield "the baseline's centres stay where they are, as it is subclassed or hooked"
    if not can_revise(baseline):
        yield "each fit of the baseline starts afresh, as its bootstrap has no argument revise"


def _code_that_may_rely_on_weights(policy: Any, optimizer: Any, learner: object) -> str | None:
    """Describe the user's code, if any, that may depend on what each weight stands for."""
    if not is_plain_sgd(optimizer):
        return "the optimizer is not plain SGD"
    for name in ("training_step", "step", "gradient_oracle"):
        if is_overridden(learner, name):
            return f"{type(learner).__name__} overrides {name}"
    return None if is_unmodified(policy) else "the policy is subclassed or hooked"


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
    """Return True if `baseline.bootstrap` accepts `revise`, which an override may not."""
    if not is_overridden(baseline, "bootstrap"):
        return True
    return accepts(baseline.bootstrap, "played", "weights", "gamma", "trace", revise=True)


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
    for holder in holders:
        for name, value in users_attributes(holder).items():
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
