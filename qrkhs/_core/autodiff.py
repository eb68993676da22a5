"""Gradients, Jacobians and flat parameter vectors.

PyTorch's `parameters_to_vector` has no inverse for a batch of vectors, and `torch.func.jacrev`
does not work through GPyTorch's kernels or TorchQuantum. These helpers replace both.
"""

import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.autograd import forward_ad
from torch.func import debug_unwrap, functional_call

from qrkhs._core import limits

_PASSES_AT_ONCE = 32  # backward passes in one batch; more would need more memory


def flatten(tensors: Sequence[Tensor]) -> Tensor:
    """Concatenate all entries of `tensors` into one vector."""
    return torch.cat([tensor.reshape(-1) for tensor in tensors])


def unflatten(vector: Tensor, like: Sequence[Tensor]) -> list[Tensor]:
    """Split `vector` [..., d] into tensors of the shapes [..., *like[i].shape]."""
    parts = vector.split([tensor.numel() for tensor in like], -1)
    return [p.reshape(vector.shape[:-1] + t.shape) for p, t in zip(parts, like, strict=True)]


def is_transformed(tensor: Tensor) -> bool:
    """Return True if `tensor` is inside a `torch.func` transform or forward-mode autodiff."""
    return debug_unwrap(tensor) is not tensor or forward_ad.unpack_dual(tensor).tangent is not None


def is_tracked(tensor: Tensor) -> bool:
    """Return True if autograd or a transform tracks `tensor`, so a cached result will not do."""
    return (tensor.requires_grad and torch.is_grad_enabled()) or is_transformed(tensor)


def gradient(output: Tensor, inputs: Sequence[Tensor]) -> Tensor:
    """Return the gradient of a scalar as one float64 vector, with zeros for unused inputs."""
    if not output.requires_grad:
        return torch.zeros_like(flatten(inputs), dtype=torch.float64)
    return flatten(torch.autograd.grad(output, inputs, materialize_grads=True)).double()


def slope_along(outputs: Tensor, inputs: Sequence[Tensor], direction: Tensor) -> Tensor:
    """Return the derivative of `outputs` along a flat `direction` of `inputs`; keep the graph."""
    dummy, product = _transposed_product(outputs, inputs)
    return torch.autograd.grad(product.double() @ direction, dummy, retain_graph=True)[0]


def jacobian(outputs: Tensor, inputs: Sequence[Tensor]) -> Tensor:
    """Return the Jacobian ∂outputs/∂inputs, [K, d], using min(K, d) backward passes."""
    outputs = outputs.reshape(-1)
    dim = sum(tensor.numel() for tensor in inputs)
    check_jacobian_size(len(outputs), dim)
    if not outputs.requires_grad:
        return outputs.new_zeros(len(outputs), dim)
    if len(outputs) <= dim:
        return _jacobian_rows(outputs, inputs)
    dummy, product = _transposed_product(outputs, inputs)
    return _jacobian_rows(product, [dummy]).T.contiguous()


def check_jacobian_size(rows: int, dim: int) -> None:
    """Raise an `InputError` if a dense Jacobian [rows, dim] would need too much memory."""
    advice = "use fewer parameters or samples, or a gaussian or softmax policy with a fixed kernel"
    limits.check_size("entries of the policy's Jacobian", rows * dim, limits.ENTRIES, advice)


def call_with(module: nn.Module, tensors: Mapping[str, Tensor], function: Callable[[], Any]) -> Any:
    """Call `function()` with the module's parameters temporarily replaced by `tensors`, by name."""
    replacements = {f"module.{name}": tensor for name, tensor in tensors.items()}
    return functional_call(_Caller(module), replacements, (function,))


class _Caller(nn.Module):
    """A wrapper that lets `functional_call` run any code that uses a module, not just `forward`."""

    def __init__(self, module: nn.Module) -> None:
        super().__init__()
        self.module = module

    def forward(self, function: Callable[[], Any]) -> Any:
        return function()


def _transposed_product(outputs: Tensor, inputs: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
    """Return a dummy vector u and the product Jᵀu, where J = ∂outputs/∂inputs.

    The product is linear in u, so differentiating it with respect to u gives the columns of J by
    backward passes alone.
    """
    dummy = torch.zeros_like(outputs, requires_grad=True)
    parts = torch.autograd.grad(outputs, inputs, dummy, create_graph=True, materialize_grads=True)
    return dummy, flatten(parts)


def _jacobian_rows(outputs: Tensor, inputs: Sequence[Tensor]) -> Tensor:
    """Return ∂outputs/∂inputs, with one backward pass for each output."""
    result = outputs.new_zeros(len(outputs), sum(tensor.numel() for tensor in inputs))
    offsets = list(itertools.accumulate((tensor.numel() for tensor in inputs), initial=0))
    for index in torch.arange(len(outputs), device=outputs.device).split(_PASSES_AT_ONCE):
        basis = torch.nn.functional.one_hot(index, len(outputs)).to(outputs.dtype)
        parts = torch.autograd.grad(
            outputs, inputs, basis, retain_graph=True, is_grads_batched=True, allow_unused=True
        )
        for part, (start, stop) in zip(parts, itertools.pairwise(offsets), strict=True):
            if part is not None:
                result[index, start:stop] = part.reshape(len(index), -1).to(result.dtype)
    return result
