"""Using PyTorch's Adam and SGD without importing its compiler.

PyTorch wraps an optimiser's methods in decorators that only matter under `torch.compile`. Their
first call imports `torch._dynamo`, which takes longer than most short runs. The functions here call
the methods beneath those decorators. The optimiser stays a plain `Adam` or `SGD`, and any method
that is not wrapped exactly as expected is called in the usual way.
"""

import functools
from collections.abc import Callable
from typing import Any

import torch
from torch.optim import SGD, Adam, Optimizer

# Each wrapper is known by its module and its name. They are listed from the outside in.
_DISABLES_COMPILER = (("torch._compile", "inner"),)
_AROUND_STEP = ("torch.optim.optimizer", "wrapper"), ("torch.optim.optimizer", "_use_grad")


def build(kind: type[Optimizer], parameters: list[Any], /, **options: Any) -> Optimizer:
    """Return `kind(parameters, **options)`."""
    if kind not in (Adam, SGD):
        return kind(parameters, **options)
    optimizer: Any = object.__new__(kind)
    optimizer.add_param_group = method(optimizer, "add_param_group")  # for `__init__` to call
    optimizer.__init__(parameters, **options)
    del optimizer.add_param_group
    return optimizer


def method(optimizer: Optimizer, name: str) -> Callable[..., Any]:
    """Return the optimiser's `add_param_group`, `state_dict` or `load_state_dict`."""
    inner = _beneath(optimizer, name, _DISABLES_COMPILER)
    return getattr(optimizer, name) if inner is None else functools.partial(inner, optimizer)


def step(optimizer: Optimizer) -> None:
    """Do what `optimizer.step()` does, including its hooks."""
    inner = _beneath(optimizer, "step", _AROUND_STEP)
    if inner is None or optimizer.defaults.get("differentiable"):
        optimizer.step()
    else:
        _with_hooks(inner)(optimizer)


@functools.cache
def _with_hooks(inner_step: Callable[..., Any]) -> Callable[..., Any]:
    return Optimizer.profile_hook_step(torch.no_grad()(inner_step))


def _beneath(
    optimizer: Optimizer, name: str, wrappers: tuple[tuple[str, str], ...]
) -> Callable[..., Any] | None:
    """Return the function beneath a method's `wrappers`, or None if they cannot be skipped.

    A scheduler, for example, replaces `step` on the instance.
    """
    kind = type(optimizer)
    if kind not in (Adam, SGD) or name in vars(optimizer) or torch.compiler.is_compiling():
        return None
    function = getattr(kind, name)
    for wrapper in wrappers:
        try:
            if (function.__globals__["__name__"], function.__code__.co_name) != wrapper:
                return None
            function = function.__wrapped__
        except (AttributeError, KeyError):
            return None
    return function
