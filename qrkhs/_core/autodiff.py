"""Gradients, Jacobians and flat parameter vectors.

PyTorch's `parameters_to_vector` has no inverse for a batch of vectors, and `torch.func.jacrev`
does not work through GPyTorch's kernels or TorchQuantum. These helpers replace both.

A layer with a custom backward pass, such as a quantum simulator's, promises only that one plain
`backward()` works. Second derivatives, batched passes and a second pass over the same graph may
raise, or give wrong numbers. For such a graph, the faster methods here are checked against one
plain pass, and give way to plain passes if they differ.
"""

import contextlib
import itertools
import operator
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.autograd import forward_ad
from torch.autograd.function import BackwardCFunction
from torch.func import debug_unwrap, functional_call

from qrkhs._core import limits
from qrkhs._core.sampling import normal, seeded

_PASSES_AT_ONCE = 32  # backward passes in one batch; more would need more memory
_TOLERANCE = 1e-4  # the allowed relative difference from a plain pass, which may be in float32

# A function that computes a slice of some flat outputs again, with a new graph.
Recompute = Callable[[slice], Tensor]


def flatten(tensors: Sequence[Tensor]) -> Tensor:
    """Concatenate all entries of `tensors` into one vector."""
    return torch.cat([tensor.reshape(-1) for tensor in tensors])


def unflatten(vector: Tensor, like: Sequence[Tensor]) -> list[Tensor]:
    """Split `vector` [..., d] into tensors of the shapes [..., *like[i].shape]."""
    parts = vector.split_with_sizes([tensor.numel() for tensor in like], -1)
    return [p.reshape(vector.shape[:-1] + t.shape) for p, t in zip(parts, like, strict=True)]


def is_transformed(tensor: Tensor) -> bool:
    """Return True if `tensor` is inside a `torch.func` transform or forward-mode autodiff."""
    return debug_unwrap(tensor) is not tensor or forward_ad.unpack_dual(tensor).tangent is not None


def is_tracked(tensor: Tensor) -> bool:
    """Return True if autograd or a transform tracks `tensor`, so a cached result will not do."""
    return (tensor.requires_grad and torch.is_grad_enabled()) or is_transformed(tensor)


def has_custom_backward(outputs: Tensor) -> bool:
    """Return True if the graph of `outputs` has a backward pass that is written in Python."""
    return any(isinstance(node, BackwardCFunction) for node in _nodes(outputs))


def leaves(outputs: Tensor) -> list[Tensor]:
    """Return the tensors, such as parameters, in which the graph of `outputs` starts."""
    return [node.variable for node in _nodes(outputs) if hasattr(node, "variable")]


def partials(output: Tensor, inputs: Sequence[Tensor], keep: bool = False) -> list[Tensor | None]:
    """Return what `output.backward()` gives each of the leaves `inputs`, but change no `.grad`.

    An input that the backward pass does not reach gets None. If `keep`, the graph is retained.
    """
    if not output.requires_grad:
        return [None] * len(inputs)
    if not has_custom_backward(output):
        return list(torch.autograd.grad(output, inputs, retain_graph=keep, allow_unused=True))
    # `autograd.grad` misses layers that fill in `.grad` themselves, as checkpointed ones do.
    saved = [(leaf, leaf.grad) for leaf in (*inputs, *leaves(output))]
    try:
        for leaf, _ in saved:
            leaf.grad = None
        output.backward(retain_graph=keep)
        return [leaf.grad for leaf in inputs]
    finally:
        for leaf, grad in saved:
            leaf.grad = grad


def gradient(output: Tensor, inputs: Sequence[Tensor], keep: bool = False) -> Tensor:
    """Return the gradient of a scalar as one float64 vector, with zeros for unused inputs."""
    parts = zip(partials(output, inputs, keep), inputs, strict=True)
    return flatten([torch.zeros_like(x) if g is None else g.to_dense() for g, x in parts]).double()


def slope_along(
    outputs: Tensor, inputs: Sequence[Tensor], direction: Tensor, recompute: Recompute | None = None
) -> Tensor:
    """Return the derivative of `outputs` along a flat `direction` of `inputs`; keep the graph.

    See `jacobian` for `recompute`.
    """
    if not outputs.requires_grad:
        return torch.zeros_like(outputs)
    passes = _PlainPasses(outputs, inputs, recompute)
    with passes.attempt():
        dummy, product = _transposed_product(passes.graph(), inputs)
        slopes = torch.autograd.grad(product.double() @ direction, dummy, retain_graph=True)[0]
        if not passes.needed or passes.confirm_slopes(slopes, direction):
            return slopes.view_as(outputs)
    return torch.stack([row @ direction for row in passes.rows()]).to(outputs).view_as(outputs)


def jacobian(
    outputs: Tensor, inputs: Sequence[Tensor], recompute: Recompute | None = None
) -> Tensor:
    """Return the Jacobian ∂outputs/∂inputs, [K, d], using min(K, d) backward passes if possible.

    Pass `recompute` if the outputs may come from a user's module, whose graph may allow only one
    backward pass.
    """
    dim = sum(tensor.numel() for tensor in inputs)
    check_jacobian_size(outputs.numel(), dim)
    if not outputs.requires_grad:
        return outputs.new_zeros(outputs.numel(), dim)
    passes = _PlainPasses(outputs, inputs, recompute)
    with passes.attempt():
        matrix = _batched_jacobian(passes.graph(), inputs)
        if not passes.needed or passes.confirm_jacobian(matrix):
            return matrix
    return torch.stack(list(passes.rows())).to(outputs)


def misses_an_input(found: Tensor, expected: Tensor, inputs: Sequence[Tensor]) -> bool:
    """Return True if the gradient `found` is zero for an input where `expected` is not.

    A tolerance that is relative to the largest entry would overlook an input with small gradients.
    """
    pairs = zip(unflatten(found, inputs), unflatten(expected, inputs), strict=True)
    return any(not part.any() and (true_part.abs() > 1e-12).any() for part, true_part in pairs)


def check_jacobian_size(rows: int, dim: int) -> None:
    """Raise an `InputError` if a dense Jacobian [rows, dim] would need too much memory."""
    advice = "use fewer parameters or samples, or a gaussian or softmax policy with a fixed kernel"
    limits.check_size("entries of the policy's Jacobian", rows * dim, limits.ENTRIES, advice)


def call_with(module: nn.Module, tensors: Mapping[str, Tensor], function: Callable[[], Any]) -> Any:
    """Call `function()` with the module's parameters temporarily replaced by `tensors`, by name."""
    replacements = {f"module.{name}": tensor for name, tensor in tensors.items()}
    # `functional_call` misses a layer that keeps its own references to its parameters, as
    # PennyLane's does. Such a layer gets the values, though no gradient flows back to `tensors`.
    pairs = ((operator.attrgetter(name)(module), tensor) for name, tensor in tensors.items())
    fitting = [
        (old, new)
        for old, new in pairs
        if (old.shape, old.dtype) == (new.shape, new.dtype) and not is_transformed(new)
    ]
    with _holding(fitting):
        return functional_call(_Caller(module), replacements, (function,))


def moved_to(parameters: Sequence[Tensor], point: Tensor) -> contextlib.AbstractContextManager:
    """Return a context in which the `parameters` themselves hold the flat vector `point`."""
    values = zip(parameters, unflatten(point, parameters), strict=True)
    return _holding((parameter, value.to(parameter)) for parameter, value in values)


@contextlib.contextmanager
def _holding(pairs: Iterable[tuple[Tensor, Tensor]]) -> Iterator[None]:
    """Give the first tensor of each pair the value of the second, inside the block."""
    changes = [(tensor, tensor.data, value.detach()) for tensor, value in pairs]
    try:
        for tensor, _, new in changes:
            tensor.data = new
        yield
    finally:
        for tensor, old, _ in changes:
            tensor.data = old


class _Caller(nn.Module):
    """A wrapper that lets `functional_call` run any code that uses a module, not just `forward`."""

    def __init__(self, module: nn.Module) -> None:
        super().__init__()
        self.module = module

    def forward(self, function: Callable[[], Any]) -> Any:
        return function()


class _PlainPasses:
    """Derivatives of flat outputs by plain backward passes, each on a new graph if possible.

    Attributes:
        needed: True if the graph runs a user's backward code, so that other methods need a check.
    """

    def __init__(
        self, outputs: Tensor, inputs: Sequence[Tensor], recompute: Recompute | None
    ) -> None:
        self.needed = has_custom_backward(outputs) or any(x._backward_hooks for x in inputs)
        self._outputs, self._inputs = outputs.reshape(-1), inputs
        self._recompute = recompute if self.needed else None

    @contextlib.contextmanager
    def attempt(self) -> Iterator[None]:
        """Let a faster method fail in silence. A real fault is raised again by the plain passes."""
        quiet = (
            warnings.catch_warnings(action="ignore") if self.needed else contextlib.nullcontext()
        )
        with quiet, contextlib.suppress(Exception):
            yield

    def graph(self, part: slice = slice(None)) -> Tensor:
        """Return a `part` of the outputs, ready for a backward pass."""
        return self._recompute(part) if self._recompute else self._outputs[part]

    def rows(self) -> Iterator[Tensor]:
        """Yield the gradient [d] of each output."""
        for index in range(len(self._outputs)):
            yield self._gradient(self.graph(slice(index, index + 1)).sum())

    def confirm_jacobian(self, matrix: Tensor) -> bool:
        """Return True if a random combination of the rows of `matrix` [K, d] is right."""
        mixture, expected = self._random_combination()
        found = mixture @ matrix.double()
        close = (found - expected).abs().max() <= _TOLERANCE * expected.abs().max()
        return bool(close) and not misses_an_input(found, expected, self._inputs)

    def confirm_slopes(self, slopes: Tensor, direction: Tensor) -> bool:
        """Return True if a random combination of the `slopes` [K] along `direction` is right."""
        mixture, expected = self._random_combination()
        difference = mixture @ slopes.double() - expected @ direction
        return bool(difference.abs() <= _TOLERANCE * slopes.norm())

    def _random_combination(self) -> tuple[Tensor, Tensor]:
        """Return random coefficients u [K], and the gradient of ⟨u, outputs⟩."""
        mixture = normal(self._outputs.shape, seeded("check"), self._outputs.device)
        return mixture, self._gradient(self.graph().double() @ mixture)

    def _gradient(self, output: Tensor) -> Tensor:
        return gradient(output, self._inputs, keep=self._recompute is None)


def _nodes(outputs: Tensor) -> Iterator[Any]:
    """Yield each node of the graph of `outputs` once."""
    seen: set[Any] = {None}
    waiting: list[Any] = [outputs.grad_fn]
    while waiting:
        node = waiting.pop()
        if node not in seen:
            seen.add(node)
            yield node
            waiting += [parent for parent, _ in node.next_functions]


def _batched_jacobian(outputs: Tensor, inputs: Sequence[Tensor]) -> Tensor:
    """Return ∂outputs/∂inputs by rows or by columns, whichever are fewer."""
    if len(outputs) <= sum(tensor.numel() for tensor in inputs):
        return _jacobian_rows(outputs, inputs)
    dummy, product = _transposed_product(outputs, inputs)
    return _jacobian_rows(product, [dummy]).T.contiguous()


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
