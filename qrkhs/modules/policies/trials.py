"""Trial calls of a user's module, which leave no trace on it."""

import contextlib
import random
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.parameter import is_lazy

from qrkhs.envs import Environment
from qrkhs.envs.spaces import Spaces

_TOLERANCE = 1e-4  # smaller relative differences may be the rounding of float32
_NOISE_MARGIN = 3  # a difference must be this many times that between two calls on the same states


def trial_states(env: Environment, width: int = 0) -> Tensor:
    """Return a few typical states [B, D]. B cannot be mistaken for D, or for an output `width`."""
    typical = env.typical_states()
    sizes = (n for n in (5, 7, 11, 13) if typical.shape[1] % n and width not in (n, 2 * n))
    count = next(sizes, 17)
    stride = max(1, (len(typical) - 1) // (count - 1))
    return typical[torch.arange(count, device=typical.device) * stride % len(typical)]


def largest_difference(first: Tensor, second: Tensor) -> float:
    """Return max |first − second| over the entries that are finite in both."""
    return float((first - second).detach().nan_to_num(0, 0, 0).abs().max())


def differ(first: Tensor, second: Tensor, noise: float = 0.0) -> bool:
    """Return True if two outputs differ by more than rounding and a module's `noise` explain."""
    size = largest_difference(second, torch.zeros_like(second))
    return largest_difference(first, second) > _TOLERANCE * size + _NOISE_MARGIN * noise


@contextlib.contextmanager
def left_unchanged(module: object) -> Iterator[None]:
    """Undo what the block does to a module and to the global random generators; hide its warnings.

    That covers the values, precision, device and gradients of the module's tensors, its mode, and
    its attributes. If `module` is a plain function, only the generators are restored.
    """
    gpus = range(torch.cuda.device_count()) if torch.cuda.is_initialized() else []
    with contextlib.ExitStack() as stack:
        stack.enter_context(torch.random.fork_rng(gpus))
        stack.callback(np.random.set_state, np.random.get_state())
        stack.callback(random.setstate, random.getstate())
        stack.enter_context(warnings.catch_warnings(action="ignore"))
        for part in module.modules() if isinstance(module, nn.Module) else ():
            stack.callback(setattr, part, "training", part.training)
            for table in (part.__dict__, part._parameters, part._buffers):
                stack.callback(_restore, table, dict(table.items()))
            if not isinstance(part, Spaces):  # its tables can be large, and nothing writes to them
                for tensor in (*part.parameters(recurse=False), *part.buffers(recurse=False)):
                    _work_on_copy(tensor, stack)
        yield


def _work_on_copy(tensor: Tensor, stack: contextlib.ExitStack) -> None:
    """Give `tensor` a copy of its data and no gradient, until the `stack` closes."""
    if tensor.is_leaf and not is_lazy(tensor):
        stack.callback(setattr, tensor, "grad", tensor.grad)
        stack.callback(setattr, tensor, "data", tensor.data)
        tensor.grad, tensor.data = None, tensor.data.clone()


def _restore(table: Any, saved: dict[str, Any]) -> None:
    """Give a module's `table` of members the `saved` entries. TorchScript's tables are no dicts."""
    for name in set(table.keys()) - set(saved):
        del table[name]
    for name, value in saved.items():
        table[name] = value
