"""Loading saved tensors into a module whose shapes differ, and freezing entries of parameters.

Training can add centres, remove them and prune parameters, so a checkpoint need not have the shapes
of a newly built module.
"""

import inspect
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.utils import parametrize

from qrkhs._core.errors import InputError

_MASK = ".0.free"  # the suffix of a pruned parameter's mask in a state dict


def load_state(module: nn.Module, state: dict[str, Any]) -> None:
    """Load `state` as `load_state_dict` does, but resize each tensor to its saved shape first."""
    match_pruning(module, state, "")
    _create_lazy_buffers(module, state)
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


def _create_lazy_buffers(module: nn.Module, state: Mapping[str, Any]) -> None:
    """Create the saved tensors that a new module would only create on its first call."""
    device = next((tensor.device for tensor in module.parameters()), None)
    for path, owner in module.named_modules():
        start = f"{path}." if path else ""
        for key, saved in state.items():
            name = key.removeprefix(start)
            if not key.startswith(start) or "." in name or not isinstance(saved, Tensor):
                continue
            current = getattr(owner, name, None)
            if isinstance(current, nn.UninitializedParameter | nn.UninitializedBuffer):
                current.materialize(saved.shape)
            elif current is None and name != "_extra_state" and _is_lazy_buffer(owner, name):
                vars(owner).pop(name, None)
                owner.register_buffer(name, saved.to(device, copy=True))


def _is_lazy_buffer(module: nn.Module, name: str) -> bool:
    """Return True if the module has a slot for this buffer, or registers it outside `__init__`."""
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
    """Set a parameter or buffer to a value of any shape, keeping the object for its optimiser."""
    if tensor.shape != value.shape:
        # Autograd caches the shape while an old graph is alive. A change of dtype clears the cache.
        tensor.grad, tensor.data = None, tensor.new_empty(0, dtype=torch.bfloat16)
    tensor.data = value.detach()


def match_shape(tensor: Any, saved: Any) -> None:
    """Give `tensor` the shape of `saved`, which is about to be loaded into it.

    The memory layout is matched too, because the rounding of a matrix product depends on it.
    """
    if isinstance(saved, Tensor) and isinstance(tensor, Tensor):
        storage = torch.empty_like(saved, dtype=tensor.dtype, device=tensor.device)
        if storage.shape != tensor.shape:
            assign(tensor, storage.zero_())
        elif storage.stride() != tensor.stride():
            assign(tensor, storage.copy_(tensor.detach()))


def match_pruning(module: nn.Module, state: Mapping[str, Any], prefix: str) -> None:
    """Prune or unprune the module's parameters to match a `state` that is about to be loaded."""
    for path, owner in list(module.named_modules(prefix=prefix.removesuffix("."))):
        start = f"{path}." if path else ""
        for name, steps in list(getattr(owner, "parametrizations", {}).items()):
            mask = state.get(f"{start}parametrizations.{name}{_MASK}")
            if not is_pruned(owner, name):
                continue
            if start + name in state or (mask is not None and mask.sum() != steps[0].free.sum()):
                parametrize.remove_parametrizations(owner, name)
                for key in state:  # restore the saved order, on which flat vectors depend
                    if (own := key.removeprefix(start)) in owner._parameters:
                        owner._parameters[own] = owner._parameters.pop(own)
        for name, _ in list(owner.named_parameters(recurse=False)):
            mask = state.get(f"{start}parametrizations.{name}{_MASK}")
            if mask is not None and mask.shape == getattr(owner, name).shape:
                fix_entries(owner, name, mask)


def is_pruned(module: Any, name: str) -> bool:
    """Return True if `fix_entries` is the only parametrisation of this parameter."""
    steps = module.parametrizations[name] if parametrize.is_parametrized(module, name) else ()
    return [type(step) for step in steps] == [_Frozen]


def fix_entries(module: nn.Module, name: str, free: Tensor) -> None:
    """Freeze the entries of the parameter `name` where the mask `free` is False."""
    path, _, attribute = name.rpartition(".")
    owner = module.get_submodule(path)
    values = getattr(owner, attribute).detach().clone()
    parametrize.register_parametrization(owner, attribute, _Frozen(values, free.to(values.device)))


class _Frozen(nn.Module):
    """A parametrisation that writes the trainable entries into a tensor of frozen values."""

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
