"""Warnings about a user's overrides that training passes over.

The checks run when `fit` is called, and cost next to nothing for built-in parts.
"""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor

from qrkhs._core.compat.members import accepts
from qrkhs._core.errors import warn
from qrkhs._core.sampling import seeded
from qrkhs.modules import Policy
from qrkhs.modules.overrides import is_overridden
from qrkhs.modules.policies.gaussian import Gaussian
from qrkhs.trainers.defaults import Pace, Parts, parts_of

_STATES = 16  # the number of states on which a policy's override is tried


def warn_of_passed_over(trainer: Any, first_pace: Pace) -> None:
    """Warn of each override that has no effect. The trainer was built with `first_pace`."""
    policy, estimator, critic = trainer.policy, trainer.estimator, vars(trainer).get("critic")
    for part in (trainer, policy, estimator, critic, *trainer.callbacks):
        if not type(part).__module__.startswith("qrkhs."):
            _check_mixins(type(part))
    for module in (policy, critic):
        _check_children(module)
    _check_defaults(trainer, first_pace)
    if any(is_overridden(policy, name) for name in ("log_prob", "distribution", "covariances")):
        _check_distribution(policy, trainer.env.typical_states()[:_STATES])
    if estimator._hardware_ != estimator._hardware:
        warn(
            f"{type(estimator).__name__}.hardware is overridden, but the device does not read it; "
            "pass max_depth and noise to the constructor"
        )


def warn_of_late_hooks(used: Mapping[str, Any], present: Mapping[str, Any]) -> None:
    """Warn if an optimiser hook on the instance is not the one that was `used`."""
    for name, hook in present.items():
        if hook is not used[name]:
            warn(f"{name} was set after the optimizer was built, and is not called; set it sooner")


def _check_mixins(kind: type) -> None:
    """Warn of a method that is hidden because its class is listed after one of qrkhs's."""
    bases = kind.__mro__
    for position, base in enumerate(bases):
        if base.__module__.partition(".")[0] in ("qrkhs", "torch", "builtins"):
            continue
        for name, method in vars(base).items():
            earlier = [each for each in bases[:position] if name in vars(each)]
            hidden = earlier and all(each.__module__.startswith("qrkhs.") for each in earlier)
            abstract = getattr(method, "__isabstractmethod__", False)
            if hidden and not (name.startswith("_") or abstract) and inspect.isroutine(method):
                warn(
                    f"{base.__name__}.{name} is hidden by {earlier[0].__name__}'s; list "
                    f"{base.__name__} first among the bases of {kind.__name__}"
                )


def _check_children(module: Any) -> None:
    """Warn of a child module that was assigned to a method's name, which PyTorch lets hide it."""
    for name in getattr(module, "_modules", ()):
        if inspect.isfunction(getattr(type(module), name, None)):
            warn(
                f"the module assigned to {type(module).__name__}.{name} is hidden by the method of "
                "that name; give it another name, and call it from an override"
            )


def _check_defaults(trainer: Any, first_pace: Pace) -> None:
    """Warn if `default_pace` or `default_parts` has a form, or came at a time, that is no use."""
    name = type(trainer).__name__
    pace = _read(trainer, "default_pace")
    if isinstance(pace, Pace):
        warn(f"{name}.default_pace is ignored; make it a method (self, task) that returns the Pace")
    elif "default_pace" in vars(trainer):
        pace = trainer._default_pace_(trainer._task_)
        if (pace.stride, pace.lr_decay) != (first_pace.stride, first_pace.lr_decay):
            warn(f"default_pace was set too late to change {name}'s rate; pass lr and lr_decay")
    parts = _read(trainer, "default_parts")
    looks_meant = isinstance(parts, Parts | Mapping) or accepts(parts)
    if looks_meant and parts != parts_of(type(trainer)):
        warn(f"{name}.default_parts is ignored; set it to a Parts in the body of the class")


@torch.no_grad()
def _check_distribution(policy: Any, states: Tensor) -> None:
    """Warn of an override that describes another distribution than `forward`, which is trained."""
    base: Any = Gaussian if isinstance(policy, Gaussian) else Policy
    actions = base.sample(policy, states, seeded("overrides"))
    log_prob = base.log_prob(policy, states, actions)
    trials: dict[str, tuple[Callable[[], Any], Tensor]] = {
        "log_prob": (lambda: policy.log_prob(states, actions), log_prob),
        "distribution": (lambda: policy.distribution(states).log_prob(actions), log_prob),
    }
    if base is Gaussian:
        trials["covariances"] = lambda: policy.covariances(states), base.covariances(policy, states)
    for name, (call, expected) in trials.items():
        found = _attempt(call) if is_overridden(policy, name) else None
        if not (isinstance(found, Tensor) and found.shape == expected.shape):
            continue
        offset = (found - expected).mean() if name == "log_prob" else 0  # it changes no gradient
        if not torch.allclose(found.to(expected) - offset, expected, 1e-4, 1e-5):
            warn(
                f"{type(policy).__name__}.{name} differs from the policy that is trained, and "
                "training does not call it; override forward, or give a Gaussian its covariance"
            )


def _read(trainer: object, name: str) -> Any:
    return _attempt(lambda: getattr(trainer, name))


def _attempt(call: Callable[[], Any]) -> Any:
    """Return the result, or None if it fails: an older subclass may have its own meaning."""
    try:
        return call()
    except Exception:
        return None
