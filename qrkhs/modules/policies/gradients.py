"""Per-sample gradients of a policy, computed by the fastest method that agrees with autograd.

Scores and pullbacks both have rows of the form ∇_θ f(states[b], operands[b]). From fastest to
slowest, the methods are the policy's own shortcuts, `vmap(grad)`, and plain backward passes.

A subclass or a hook can make a shortcut wrong. So each result of the first two methods is checked
against autograd, on the same batch and parameters, before it is used. The only exception is the
closed form of an unmodified built-in policy.
"""

import contextlib
import functools
import warnings
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import gpytorch
import torch
from torch import Tensor, nn
from torch.func import grad, vmap
from torch.overrides import TorchFunctionMode

from qrkhs._core import autodiff
from qrkhs._core.rows import OuterRows
from qrkhs._core.sampling import normal, seeded
from qrkhs.modules.overrides import is_unmodified, simulated_parts
from qrkhs.modules.policies.trials import differ, largest_difference

# The allowed difference from autograd's gradient, as a fraction of its largest entry.
_SAME_FORMULA = 1e-9  # for a closed form in float64
_OTHER_BATCHING = 1e-6  # for `vmap`: kernels round differently on one state than on a batch
_SINGLE_PRECISION = 1e-4  # for simulated circuits and float32 networks
_ROUNDING = 1e-12  # an absolute allowance for the rounding of 1 − π in a saturated policy

_NUMBERS_AT_ONCE = 2**22  # limits one `vmap` chunk to 32 MB of gradients
_STATES_PER_PASS = 32  # a chunk's backward passes take time quadratic in its size

Shortcut = Callable[[], OuterRows | None]


@dataclass(frozen=True)
class Batch:
    """A batch of differentiable scalars f(s_b, x_b) that depend on a policy's parameters.

    Attributes:
        policy: the module that owns the parameters.
        parameters: θ, the parameters to differentiate by.
        function: f, which maps states and operands to values [B].
        states: vectors [B, D], or indices [B].
        operands: x, [B, ...]. They are the actions for scores, and the directions for pullbacks.
        vectors: a function that converts states to vectors.
    """

    policy: nn.Module
    parameters: list[nn.Parameter]
    function: Callable[[Tensor, Tensor], Tensor]
    states: Tensor
    operands: Tensor
    vectors: Callable[[Tensor], Tensor]

    def __call__(self) -> Tensor:
        return self.function(self.states, self.operands)


def gradients(batch: Batch, shortcuts: Iterable[Shortcut]) -> OuterRows:
    """Return the gradient of each entry of the batch, as rows [B, d].

    The `shortcuts` are tried in order, and the first is the policy's closed form. A shortcut
    returns None if it does not apply.
    """
    unmodified = is_unmodified(batch.policy)
    for index, shortcut in enumerate(shortcuts):
        trusted = unmodified and index == 0
        with torch.no_grad():
            rows = shortcut() if trusted else _attempt(shortcut)
        if rows is not None and (trusted or matches_autograd(batch, rows)):
            return rows.detached()
    autodiff.check_jacobian_size(len(batch.states), sum(p.numel() for p in batch.parameters))
    rows = _attempt(lambda: _vectorised(batch))
    if rows is not None and matches_autograd(batch, rows, _OTHER_BATCHING):
        return rows
    return _by_backward_passes(batch)


def matches_autograd(batch: Batch, rows: OuterRows, tolerance: float = _SAME_FORMULA) -> bool:
    """Return True if `rows` are the gradients of the batch.

    A single backward pass gives a random linear combination of the true rows. Wrong rows give the
    same combination with probability zero.
    """
    mixture = normal((len(batch.states),), seeded("check"), batch.states.device)
    with torch.enable_grad():
        expected = autodiff.gradient(batch().double() @ mixture, batch.parameters)
    if rows.shape != (len(mixture), len(expected)):
        return False
    float32 = any(parameter.dtype != torch.float64 for parameter in batch.policy.parameters())
    if float32 or simulated_parts(batch.policy):
        tolerance = _SINGLE_PRECISION
    found = rows.detached().combine(mixture)
    close = (found - expected).abs().max() <= tolerance * expected.abs().max() + _ROUNDING
    return bool(close) and not autodiff.misses_an_input(found, expected, batch.parameters)


def by_common_shift(batch: Batch, weights: Tensor, features: OuterRows) -> OuterRows | None:
    """Return the gradients of any f that uses `weights` [N, m] only through Σ_i φ_i(s) weights[i].

    Row b then has the form φ(s_b) ⊗ v_b, with v_b of length m. Adding the same shift to every
    weight and differentiating by it gives (Σ_i φ_i(s_b)) v_b, and so all the v_b at once.
    `features` holds the φ(s_b), with factors of 1. Returns None if other parameters train too.
    """
    if not trains_only(batch.parameters, weights):
        return None
    name = next(name for name, p in batch.policy.named_parameters() if p is weights)
    shift = torch.zeros_like(weights[0], requires_grad=True)
    with torch.enable_grad():
        shifted = autodiff.call_with(batch.policy, {name: weights.detach() + shift}, batch)
        jacobian = autodiff.jacobian(shifted, [shift])
    totals = features.dot(weights.new_ones(len(weights)))[:, None]
    return features.with_factors(torch.where(totals != 0, jacobian / totals, 0))


def trains_only(parameters: list[nn.Parameter], weights: Tensor) -> bool:
    """Return True if `weights` is the only one of the trainable `parameters`."""
    return len(parameters) == 1 and parameters[0] is weights


def _attempt(shortcut: Shortcut) -> OuterRows | None:
    """Run a shortcut, and return None if it raises.

    A user's `forward` can fail in any way under a shortcut. A real bug is raised again by the plain
    backward passes.
    """
    with contextlib.suppress(Exception):
        return shortcut()
    return None


def _vectorised(batch: Batch) -> OuterRows:
    """Compute the gradients with `vmap(grad)`."""
    names = {id(p): name for name, p in batch.policy.named_parameters()}
    point = {names[id(p)]: p.detach() for p in batch.parameters}

    def one(tensors: dict[str, Tensor], state: Tensor, operand: Tensor) -> Tensor:
        return autodiff.call_with(
            batch.policy, tensors, lambda: batch.function(state[None], operand[None])[0]
        )

    step = max(1, _NUMBERS_AT_ONCE // sum(p.numel() for p in batch.parameters))
    with _vectorisable_kernels(), torch.no_grad(), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "There is a performance drop")
        states = batch.vectors(batch.states)
        jacobian = vmap(grad(one), (None, 0, 0), chunk_size=step)(point, states, batch.operands)
    columns = [part.reshape(len(batch.states), -1).double() for part in jacobian.values()]
    return OuterRows.of(torch.cat(columns, 1))


@contextlib.contextmanager
def _vectorisable_kernels() -> Iterator[None]:
    """Stop GPyTorch from using the two operations that `vmap` does not support.

    These are its custom backward passes, and `torch.equal` on the two inputs of a kernel.
    """
    with gpytorch.settings.trace_mode(True), _UnequalByShape():
        yield


class _UnequalByShape(TorchFunctionMode):
    """Makes `torch.equal` return False for tensors of different shapes without reading them."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func is torch.equal and args[0].shape != args[1].shape:
            return False
        return func(*args, **kwargs or {})


@torch.enable_grad()
def _by_backward_passes(batch: Batch) -> OuterRows:
    """Compute the gradients with plain backward passes, which work for every policy.

    States given as indices share one forward pass over the table. Vectors are processed in small
    chunks, which keeps the cost linear in the batch size.
    """
    step = _STATES_PER_PASS if batch.states.is_floating_point() else len(batch.states)
    parts = zip(batch.states.split(step), batch.operands.split(step), strict=True)
    jacobian = [_jacobian(replace(batch, states=s, operands=x)) for s, x in parts]
    return OuterRows.of(torch.cat(jacobian).double())


def _jacobian(batch: Batch) -> Tensor:
    """Return the gradients [B, d]. Rows that need a pass of their own compute one state each."""
    values, copies = batch(), None
    if not batch.states.is_floating_point() and autodiff.has_custom_backward(values):
        batch, copies = _without_repeats(batch)
        values = batch()
    single_states = functools.cache(lambda: _as_vectors_if_equal(batch, values))

    def recompute(rows: slice) -> Tensor:
        states = batch.states if rows == slice(None) else single_states()
        return batch.function(states[rows], batch.operands[rows])

    jacobian = autodiff.jacobian(values, batch.parameters, recompute)
    return jacobian if copies is None else jacobian[copies]


def _without_repeats(batch: Batch) -> tuple[Batch, Tensor]:
    """Return the distinct rows of a batch of indices, and the number among them of each row [B]."""
    count = len(batch.states)
    keys = torch.cat([batch.states[:, None], batch.operands.reshape(count, -1).double()], 1)
    distinct, copies = keys.unique(dim=0, return_inverse=True)
    rows = torch.arange(count, device=copies.device)
    chosen = rows.new_zeros(len(distinct)).scatter(0, copies, rows)
    return replace(batch, states=batch.states[chosen], operands=batch.operands[chosen]), copies


@torch.no_grad()
def _as_vectors_if_equal(batch: Batch, values: Tensor) -> Tensor:
    """Return the states as vectors if that gives the same `values`, and otherwise as they are.

    A state that is given as an index costs a forward pass over the whole table.
    """
    if not batch.states.is_floating_point():
        with contextlib.suppress(Exception):
            vectors, noise = batch.vectors(batch.states), largest_difference(batch(), values)
            if not differ(batch.function(vectors, batch.operands), values, noise):
                return vectors
    return batch.states
