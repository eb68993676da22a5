"""Gradients, Jacobians and flat parameter vectors.

PyTorch's `parameters_to_vector` has no inverse for a batch of vectors, and `torch.func.jacrev`
cannot pass through GPyTorch's kernels or TorchQuantum. These helpers cover both.
"""

import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.autograd import forward_ad
from torch.func import debug_unwrap, functional_call

from qrkhs._core import limits

_PASSES_AT_ONCE = 32


def flatten(tensors: Sequence[Tensor]) -> Tensor:
    """One vector of all entries, in order."""
    return torch.cat([tensor.reshape(-1) for tensor in tensors])


def unflatten(vector: Tensor, like: Sequence[Tensor]) -> list[Tensor]:
    """Split [..., d] into tensors of shape [..., *like[i].shape]."""
    parts = vector.split([tensor.numel() for tensor in like], -1)
    return [p.reshape(vector.shape[:-1] + t.shape) for p, t in zip(parts, like, strict=True)]


def is_transformed(tensor: Tensor) -> bool:
    """Whether a transform of `torch.func`, or forward-mode differentiation, has hold of it."""
    return debug_unwrap(tensor) is not tensor or forward_ad.unpack_dual(tensor).tangent is not None


def is_followed(tensor: Tensor) -> bool:
    """Whether autograd or a transform follows what is done with it, so no cache may stand in."""
    return (tensor.requires_grad and torch.is_grad_enabled()) or is_transformed(tensor)


def gradient(output: Tensor, inputs: Sequence[Tensor]) -> Tensor:
    """The flat gradient of a scalar, in float64; zero for inputs that it does not use."""
    if not output.requires_grad:
        return torch.zeros_like(flatten(inputs), dtype=torch.float64)
    return flatten(torch.autograd.grad(output, inputs, materialize_grads=True)).double()


def slope_along(outputs: Tensor, inputs: Sequence[Tensor], direction: Tensor) -> Tensor:
    """The derivative of `outputs` along a flat `direction` of the inputs. The graph is kept."""
    dual, pulled = _transposed(outputs, inputs)
    return torch.autograd.grad(pulled.double() @ direction, dual, retain_graph=True)[0]


def jacobian(outputs: Tensor, inputs: Sequence[Tensor]) -> Tensor:
    """∂outputs/∂inputs as [K, d], in min(K, d) backward passes."""
    outputs = outputs.reshape(-1)
    dim = sum(tensor.numel() for tensor in inputs)
    check_jacobian_size(len(outputs), dim)
    if not outputs.requires_grad:
        return outputs.new_zeros(len(outputs), dim)
    if len(outputs) <= dim:
        return _rows(outputs, inputs)
    dual, pulled = _transposed(outputs, inputs)
    return _rows(pulled, [dual]).T.contiguous()


def check_jacobian_size(rows: int, dim: int) -> None:
    """Refuse a dense Jacobian that would not fit in memory."""
    limits.check_size(
        "entries of the policy's Jacobian",
        rows * dim,
        limits.ENTRIES,
        "use fewer parameters or samples, or a gaussian or softmax policy with a fixed kernel",
    )


def call_with(module: nn.Module, tensors: Mapping[str, Tensor], function: Callable[[], Any]) -> Any:
    """`function()`, while `tensors` stand in for the module's parameters of those names."""
    stand_ins = {f"module.{name}": tensor for name, tensor in tensors.items()}
    return functional_call(_Caller(module), stand_ins, (function,))


class _Caller(nn.Module):
    """Lets `functional_call` reach any code that uses a module, not only its `forward`."""

    def __init__(self, module: nn.Module) -> None:
        super().__init__()
        self.module = module

    def forward(self, function: Callable[[], Any]) -> Any:
        return function()


def _transposed(outputs: Tensor, inputs: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
    """u and Jᵀu. The second is linear in the first, so its Jacobian there is Jᵀ."""
    dual = torch.zeros_like(outputs, requires_grad=True)
    pulled = torch.autograd.grad(outputs, inputs, dual, create_graph=True, materialize_grads=True)
    return dual, flatten(pulled)


def _rows(outputs: Tensor, inputs: Sequence[Tensor]) -> Tensor:
    result = outputs.new_zeros(len(outputs), sum(tensor.numel() for tensor in inputs))
    edges = list(itertools.accumulate((tensor.numel() for tensor in inputs), initial=0))
    for index in torch.arange(len(outputs), device=outputs.device).split(_PASSES_AT_ONCE):
        seeds = torch.nn.functional.one_hot(index, len(outputs)).to(outputs.dtype)
        parts = torch.autograd.grad(
            outputs, inputs, seeds, retain_graph=True, is_grads_batched=True, allow_unused=True
        )
        for part, (start, stop) in zip(parts, itertools.pairwise(edges), strict=True):
            if part is not None:
                result[index, start:stop] = part.reshape(len(index), -1).to(result.dtype)
    return result
