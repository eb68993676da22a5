"""Saved tensors for a module whose sizes have since changed, and parameters with fixed entries."""

import inspect
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.utils import parametrize

from qrkhs._core.errors import InputError

_MASK = ".0.free"  # ends the key of a pruned parameter's mask


def load_state(module: nn.Module, state: dict[str, Any]) -> None:
    """Like `load_state_dict`, but every tensor takes on its saved shape."""
    match_pruning(module, state, "")
    _make_late_buffers(module, state)
    for key, tensor in module.state_dict(keep_vars=True).items():
        match_shape(tensor, state.get(key))
    try:
        module.load_state_dict(state)
    except RuntimeError as error:
        detail = str(error).strip().splitlines()[-1].strip()
        raise InputError(
            f"the checkpoint does not fit this {type(module).__name__} ({detail}); "
            "build it with the run's own settings"
        ) from None


def _make_late_buffers(module: nn.Module, state: Mapping[str, Any]) -> None:
    """Make the saved tensors that a new module would make only when it is first used."""
    device = next((tensor.device for tensor in module.parameters()), None)
    for path, owner in module.named_modules():
        start = f"{path}." if path else ""
        for key, saved in state.items():
            name = key.removeprefix(start)
            if not key.startswith(start) or "." in name or not isinstance(saved, Tensor):
                continue
            held = getattr(owner, name, None)
            if isinstance(held, nn.UninitializedParameter | nn.UninitializedBuffer):
                held.materialize(saved.shape)
            elif held is None and name != "_extra_state" and _makes_buffer(owner, name):
                vars(owner).pop(name, None)
                owner.register_buffer(name, saved.to(device, copy=True))


def _makes_buffer(module: nn.Module, name: str) -> bool:
    """Whether a module has kept a place for this buffer, or its code would register it."""
    methods = (method for base in type(module).__mro__ for method in vars(base).values())
    codes = [getattr(inspect.unwrap(m), "__code__", None) for m in methods if inspect.isfunction(m)]
    return name in module._buffers or any(
        code
        and code.co_name != "__init__"
        and "register_buffer" in code.co_names
        and name in code.co_consts
        for code in codes
    )


def assign(tensor: Tensor, value: Tensor) -> None:
    """Give a parameter or buffer another value, of any shape. Optimisers go on holding it."""
    if tensor.shape != value.shape:
        # Autograd remembers a parameter's shape while any old graph lives, unless its type changes.
        tensor.grad, tensor.data = None, tensor.new_empty(0, dtype=torch.bfloat16)
    tensor.data = value.detach()


def match_shape(tensor: Any, saved: Any) -> None:
    """Make room in `tensor` for `saved`, which is about to be loaded into it.

    It takes on the order in memory too, since a product's rounding depends on that.
    """
    if isinstance(saved, Tensor) and isinstance(tensor, Tensor):
        room = torch.empty_like(saved, dtype=tensor.dtype, device=tensor.device)
        if room.shape != tensor.shape:
            assign(tensor, room.zero_())
        elif room.stride() != tensor.stride():
            assign(tensor, room.copy_(tensor.detach()))


def match_pruning(module: nn.Module, state: Mapping[str, Any], prefix: str) -> None:
    """Fix and free entries of parameters as they are in a state that is about to be loaded."""
    for path, owner in list(module.named_modules(prefix=prefix.removesuffix("."))):
        start = f"{path}." if path else ""
        for name, steps in list(getattr(owner, "parametrizations", {}).items()):
            mask = state.get(f"{start}parametrizations.{name}{_MASK}")
            if not is_pruned(owner, name):
                continue
            if start + name in state or (mask is not None and mask.sum() != steps[0].free.sum()):
                parametrize.remove_parametrizations(owner, name)
                for key in state:  # it has come back last, but flat vectors need the saved order
                    if (own := key.removeprefix(start)) in owner._parameters:
                        owner._parameters[own] = owner._parameters.pop(own)
        for name, _ in list(owner.named_parameters(recurse=False)):
            mask = state.get(f"{start}parametrizations.{name}{_MASK}")
            if mask is not None and mask.shape == getattr(owner, name).shape:
                fix_entries(owner, name, mask)


def is_pruned(module: Any, name: str) -> bool:
    """Whether `fix_entries`, and nothing else, has parametrised this parameter."""
    steps = module.parametrizations[name] if parametrize.is_parametrized(module, name) else ()
    return [type(step) for step in steps] == [_Fixed]


def fix_entries(module: nn.Module, name: str, free: Tensor) -> None:
    """Make the entries of a parameter outside the mask `free` constants."""
    path, _, attribute = name.rpartition(".")
    owner = module.get_submodule(path)
    values = getattr(owner, attribute).detach().clone()
    parametrize.register_parametrization(owner, attribute, _Fixed(values, free.to(values.device)))


class _Fixed(nn.Module):
    values: Tensor
    free: Tensor

    def __init__(self, values: Tensor, free: Tensor) -> None:
        super().__init__()
        self.register_buffer("values", values)
        self.register_buffer("free", free.clone())

    def forward(self, entries: Tensor) -> Tensor:
        full = self.values.flatten().expand(*entries.shape[:-1], -1)
        filled = full.index_copy(-1, self.free.flatten().nonzero()[:, 0], entries)
        return filled.reshape(entries.shape[:-1] + self.values.shape)

    def right_inverse(self, full: Tensor) -> Tensor:
        return full[self.free]
