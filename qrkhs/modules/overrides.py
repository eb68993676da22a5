"""Telling whether a module is still as qrkhs wrote it, so that its shortcuts need no check."""

import inspect
from collections.abc import Iterator
from typing import Any

from gpytorch.kernels import Kernel
from torch import nn
from torch.nn.modules import module as torch_module
from torch.nn.utils import parametrize

from qrkhs._core.registry import own_class

_HOOKS = ("_forward_hooks", "_forward_pre_hooks", "_backward_hooks", "_backward_pre_hooks")
_CONTAINERS = (nn.ModuleDict, parametrize.ParametrizationList)
# The methods that define what a policy or its basis computes.
_DEFINING = ("forward", "mean", "probabilities", "bit_probabilities", "expand", "pullback")


def is_unmodified(module: nn.Module) -> bool:
    """Whether a module and its children are of our own classes, with no hook and no patch.

    Kernels may be anybody's: shortcuts treat them as black boxes.
    """
    if any(parameter._backward_hooks for parameter in module.parameters()):
        return False
    return all(
        type(part) in _CONTAINERS
        or (own_class(part).__module__.startswith("qrkhs.") and not is_overridden(part, *_DEFINING))
        for part in _outside_kernels(module)
    )


def is_overridden(module: object, *methods: str) -> bool:
    """Whether one of these methods is overridden or patched, or `forward` among them is hooked."""
    hooked = "forward" in methods and any(
        getattr(module, hooks) or getattr(torch_module, f"_global{hooks}") for hooks in _HOOKS
    )
    found = (vars(module).get(name) or getattr(type(module), name, None) for name in methods)
    return hooked or any(method is not None and not _is_ours(method) for method in found)


def _is_ours(method: Any) -> bool:
    # A wrapper may copy `__module__`; the globals tell where a function was really written.
    while inspect.isfunction(method):
        home = method.__globals__.get("__name__", "")
        if not home.startswith("torch.") or not hasattr(method, "__wrapped__"):
            return home.startswith(("qrkhs.", "torch."))
        method = method.__wrapped__  # under `torch.no_grad`
    return False


def _outside_kernels(module: nn.Module) -> Iterator[nn.Module]:
    if not isinstance(module, Kernel):
        yield module
        for child in module.children():
            yield from _outside_kernels(child)
