"""Saved tensors for a module whose sizes have since changed, and parameters with fixed entries."""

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


def assign(tensor: Tensor, value: Tensor) -> None:
    """Give a parameter or buffer another value, of any shape. Optimisers go on holding it."""
    if tensor.shape != value.shape:
        # Autograd remembers a parameter's shape while any old graph lives, unless its type changes.
        tensor.grad, tensor.data = None, tensor.new_empty(0, dtype=torch.bfloat16)
    tensor.data = value.detach()


def match_shape(tensor: Any, saved: Any) -> None:
    """Make room in `tensor` for `saved`, which is about to be loaded into it."""
    if isinstance(saved, Tensor) and isinstance(tensor, Tensor) and saved.shape != tensor.shape:
        assign(tensor, tensor.new_zeros(saved.shape))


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
