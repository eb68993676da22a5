"""Checks for whether a user has modified a policy or a critic, and a switch for the simulator.

The built-in policies and critics have closed forms for their gradients and circuits. A user's
subclass, hook or patch can make these wrong, so the code asks here before it relies on one. The
checks go by method names, and by the module in which each function was written.
"""

import contextlib
import functools
import inspect
from collections.abc import Callable, Iterator
from types import FunctionType
from typing import Any

from gpytorch.kernels import Kernel
from torch import Tensor, nn
from torch.nn.modules import module as torch_module
from torch.nn.utils import parametrize

from qrkhs._core.registry import own_class

_CONTAINERS = (nn.ModuleDict, parametrize.ParametrizationList)
# The methods that define what a policy or its basis computes.
_DEFINING = ("forward", "mean", "probabilities", "bit_probabilities", "expand", "pullback")


def is_unmodified(module: nn.Module, allowed_hook: object = None) -> bool:
    """Return True if a module and its children are built-in classes with no hooks or patches.

    Of a kernel only the parameters are examined, because the closed forms hold for any kernel. An
    `allowed_hook` does not count.
    """
    if isinstance(module, Kernel):
        return not any(parameter._backward_hooks for parameter in module.parameters())
    if type(module) not in _CONTAINERS and (
        not own_class(module).__module__.startswith("qrkhs.")
        or _is_hooked(module, allowed_hook)
        or _is_replaced(module, _DEFINING)
    ):
        return False
    for parameter in module._parameters.values():
        if parameter is not None and parameter._backward_hooks:
            return False
    children = module._modules.values()
    return all(child is None or is_unmodified(child, allowed_hook) for child in children)


def is_overridden(module: object, *methods: str) -> bool:
    """Return True if a user has overridden or patched any of the named `methods`.

    If "forward" is among them, a forward or backward hook on the module counts too.
    """
    return ("forward" in methods and _is_hooked(module)) or _is_replaced(module, methods)


def has_users_method(part: object) -> bool:
    """Return True if any method of `part` is a user's, from a subclass or from a patch."""
    names = (
        name
        for name, member in inspect.getmembers(type(part), callable)
        if inspect.isfunction(member) or not (name.startswith("__") or inspect.ismethod(member))
    )
    return _is_replaced(part, tuple(names))


def differs_from_builtin(policy: nn.Module, builtin_table: Callable[[], Tensor]) -> bool:
    """Return True if a modified policy no longer has the probabilities of its built-in circuit.

    `builtin_table` computes that circuit's table π(a|s), [S, A]. The tolerance, 1e-6, is the
    precision of the circuit simulator.
    """
    actual_table: Any = policy.probabilities
    return not (is_unmodified(policy) or actual_table().allclose(builtin_table(), 0, 1e-6))


def is_critic_redefined(critic: nn.Module) -> bool:
    """Return True if a user has changed Q̂, so that a built-in formula for ∇_a Q̂ may be wrong."""
    return is_overridden(critic, "forward", "advantage", "features")


def is_q_defined_by_forward(critic: nn.Module) -> bool:
    """Return True if a user has redefined Q̂ through `forward` but left `advantage` as it was."""
    if not is_overridden(critic, "forward") or is_overridden(critic, "advantage"):
        return False
    try:
        inspect.signature(critic.forward).bind("states", "actions")
    except TypeError:  # the subclass uses `forward` for something other than Q̂
        return False
    return True


@contextlib.contextmanager
def closed_form(policy: nn.Module) -> Iterator[None]:
    """Evaluate the policy by its float64 formulas inside the block, without simulating circuits."""
    parts: list[Any] = simulated_parts(policy)
    for part in parts:
        part.simulator = "closed-form"
    try:
        yield
    finally:
        for part in parts:
            part.simulator = "circuit"


def simulated_parts(policy: nn.Module) -> list[nn.Module]:
    """Return the submodules of a policy, itself included, that run on the circuit simulator."""
    return [part for part in policy.modules() if vars(part).get("simulator") == "circuit"]


def _is_hooked(module: Any, allowed: object = None) -> bool:
    """Return True if a module, or every module, has a hook other than an `allowed` forward hook."""
    return bool(
        (module._forward_hooks and list(module._forward_hooks.values()) != [allowed])
        or module._forward_pre_hooks
        or module._backward_hooks
        or module._backward_pre_hooks
        or torch_module._global_forward_hooks
        or torch_module._global_forward_pre_hooks
        or torch_module._global_backward_hooks
        or torch_module._global_backward_pre_hooks
    )


def _is_replaced(module: object, methods: tuple[str, ...]) -> bool:
    """Return True if any of the `methods` is a user's, on the instance or on its class."""
    kind, attributes = type(module), vars(module)
    for name in methods:
        if name in attributes and callable(attributes[name]):
            return True
        method = getattr(kind, name, None)
        if method is not None and not (type(method) is FunctionType and _is_builtin(method)):
            return True
    return False


@functools.lru_cache(maxsize=256)
def _is_builtin(method: Any) -> bool:
    """Return True if a function was written in qrkhs or in PyTorch.

    A user's wrapper may copy `__module__`, so the function's globals are consulted instead.
    """
    while inspect.isfunction(method):
        defined_in = method.__globals__.get("__name__", "")
        if not defined_in.startswith("torch.") or not hasattr(method, "__wrapped__"):
            return defined_in.startswith(("qrkhs.", "torch."))
        method = method.__wrapped__  # look through decorators such as `torch.no_grad`
    return False
