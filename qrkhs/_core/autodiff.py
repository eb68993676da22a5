"""Jacobians and flat parameter vectors."""

import itertools
from collections.abc import Sequence

import torch
from torch import Tensor

from qrkhs._core import limits

_PASSES_AT_ONCE = 32


def flatten(tensors: Sequence[Tensor]) -> Tensor:
    """One vector of all entries, in order."""
    return torch.cat([tensor.reshape(-1) for tensor in tensors])


def unflatten(vector: Tensor, like: Sequence[Tensor]) -> list[Tensor]:
    """Split [..., d] into tensors of shape [..., *like[i].shape]."""
    parts = vector.split([tensor.numel() for tensor in like], -1)
    return [p.reshape(vector.shape[:-1] + t.shape) for p, t in zip(parts, like, strict=True)]


def gradient(output: Tensor, inputs: Sequence[Tensor]) -> Tensor:
    """The flat gradient of a scalar; zero for inputs that it does not use."""
    return flatten(torch.autograd.grad(output, inputs, materialize_grads=True))


def jacobian(outputs: Tensor, inputs: Sequence[Tensor]) -> Tensor:
    """∂outputs/∂inputs as [K, d], in min(K, d) backward passes."""
    outputs = outputs.reshape(-1)
    dim = sum(tensor.numel() for tensor in inputs)
    limits.check_size(
        "entries of the policy's Jacobian",
        len(outputs) * dim,
        limits.ENTRIES,
        "use fewer centres, or a gaussian or softmax policy with a fixed kernel",
    )
    if len(outputs) <= dim:
        return _rows(outputs, inputs)
    # Jᵀu is linear in u, so its Jacobian in u is Jᵀ, which has only d rows.
    dual = torch.zeros_like(outputs, requires_grad=True)
    pulled = torch.autograd.grad(outputs, inputs, dual, create_graph=True, materialize_grads=True)
    return _rows(flatten(pulled), [dual]).T.contiguous()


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
                result[index, start:stop] = part.reshape(len(index), -1)
    return result
