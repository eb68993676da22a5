"""The gradient of each entry of a batch, by the fastest way that gives autograd's answer.

Scores and pullbacks are both of this kind: row b is ∇_θ f(states[b], partners[b]). The ways, from
fast to slow, are a policy's own shortcuts, `vmap(grad)`, and plain backward passes. Each but the
last is compared with autograd on the very batch and parameters that it was asked for. Only the
closed form of a policy that nobody has changed goes unchecked.
"""

import contextlib
import warnings
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import gpytorch
import torch
from torch import Tensor, nn
from torch.func import grad, vmap
from torch.overrides import TorchFunctionMode

from qrkhs._core import autodiff
from qrkhs._core.rows import OuterRows
from qrkhs._core.sampling import normal, seeded
from qrkhs.modules.overrides import is_unmodified

# How far a way's gradient may be from autograd's, as a share of its largest entry.
_SAME_FORMULA = 1e-9  # a closed form, in float64
_OTHER_BATCHING = 1e-6  # kernels round their distances differently for one state and for many
_SINGLE_PRECISION = 1e-4  # circuits, and networks in float32
_ROUNDING = 1e-12  # absolute: what is left of 1 − π when a policy has saturated

_NUMBERS_AT_ONCE = 2**22
_STATES_A_PASS = 32

Shortcut = Callable[[], OuterRows | None]


@dataclass(frozen=True)
class Batch:
    """A differentiable number f(s_b, x_b) for each b, computed with a policy.

    Attributes:
        policy: the module whose `parameters` are meant.
        parameters: θ.
        function: f, from states and partners to [B]. States are vectors, or numbers.
        states: [B, D] or [B].
        partners: [B, ...]: the actions of a score, or the directions of a pullback.
        vectors: turns states into vectors.
    """

    policy: nn.Module
    parameters: list[nn.Parameter]
    function: Callable[[Tensor, Tensor], Tensor]
    states: Tensor
    partners: Tensor
    vectors: Callable[[Tensor], Tensor]

    def __call__(self) -> Tensor:
        return self.function(self.states, self.partners)


def gradients(batch: Batch, shortcuts: Iterable[Shortcut]) -> OuterRows:
    """Rows [B, d]. A shortcut gives None where it does not apply; the first is a closed form."""
    stock = is_unmodified(batch.policy)
    for place, shortcut in enumerate(shortcuts):
        with torch.no_grad():
            rows = shortcut() if stock and place == 0 else _attempt(shortcut)
        if rows is not None and ((stock and place == 0) or agrees(batch, rows)):
            return rows.detached()
    autodiff.check_jacobian_size(len(batch.states), sum(p.numel() for p in batch.parameters))
    rows = _attempt(lambda: _vectorised(batch))
    if rows is not None and agrees(batch, rows, _OTHER_BATCHING):
        return rows
    return _by_backward_passes(batch)


def agrees(batch: Batch, rows: OuterRows, tolerance: float = _SAME_FORMULA) -> bool:
    """Whether `rows` are the batch's gradients.

    One backward pass gives a random combination of the true rows. Wrong rows give the same
    combination with chance zero.
    """
    mixture = normal((len(batch.states),), seeded("check"), batch.states.device)
    with torch.enable_grad():
        expected = autodiff.gradient(batch().double() @ mixture, batch.parameters)
    if rows.shape != (len(mixture), len(expected)):
        return False
    if _is_single_precision(batch.policy):
        tolerance = _SINGLE_PRECISION
    gap = (rows.detached().combine(mixture) - expected).abs().max()
    return bool(gap <= tolerance * expected.abs().max() + _ROUNDING)


def by_common_shift(batch: Batch, weights: Tensor, features: OuterRows) -> OuterRows | None:
    """The shortcut for any f that sees `weights` [N, m] only through Σ_i φ_i(s) weights[i].

    Row b is then φ(s_b) times a short factor. Adding one shift [m] to all the weights finds the
    factors of the whole batch at once. `features` holds the φ(s_b), with factors of 1.
    """
    if not trains_only(batch.parameters, weights):
        return None
    name = next(name for name, p in batch.policy.named_parameters() if p is weights)
    shift = torch.zeros_like(weights[0], requires_grad=True)
    with torch.enable_grad():
        shifted = autodiff.call_with(batch.policy, {name: weights.detach() + shift}, batch)
        slopes = autodiff.jacobian(shifted, [shift])
    totals = features.dot(weights.new_ones(len(weights)))[:, None]
    return features.with_factors(torch.where(totals != 0, slopes / totals, 0))


def trains_only(parameters: list[nn.Parameter], weights: Tensor) -> bool:
    """Whether `weights` is the one trainable parameter."""
    return len(parameters) == 1 and parameters[0] is weights


def _is_single_precision(policy: nn.Module) -> bool:
    return any(p.dtype != torch.float64 for p in policy.parameters()) or any(
        vars(part).get("simulator") == "circuit" for part in policy.modules()
    )


def _attempt(way: Shortcut) -> OuterRows | None:
    """A user's `forward` may fail in any manner under a shortcut; a true fault will show again."""
    with contextlib.suppress(Exception):
        return way()
    return None


def _vectorised(batch: Batch) -> OuterRows:
    names = {id(p): name for name, p in batch.policy.named_parameters()}
    point = {names[id(p)]: p.detach() for p in batch.parameters}

    def one(tensors: dict[str, Tensor], state: Tensor, partner: Tensor) -> Tensor:
        return autodiff.call_with(
            batch.policy, tensors, lambda: batch.function(state[None], partner[None])[0]
        )

    step = max(1, _NUMBERS_AT_ONCE // sum(p.numel() for p in batch.parameters))
    with _vectorisable_kernels(), torch.no_grad(), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "There is a performance drop")
        states = batch.vectors(batch.states)
        slopes = vmap(grad(one), (None, 0, 0), chunk_size=step)(point, states, batch.partners)
    return OuterRows.of(
        torch.cat([slope.reshape(len(batch.states), -1).double() for slope in slopes.values()], 1)
    )


@contextlib.contextmanager
def _vectorisable_kernels() -> Iterator[None]:
    """Keep GPyTorch off the two things that `vmap` cannot follow.

    They are its hand-written backward passes, and `torch.equal` on a kernel's two inputs.
    """
    with gpytorch.settings.trace_mode(True), _UnequalByShape():
        yield


class _UnequalByShape(TorchFunctionMode):
    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func is torch.equal and args[0].shape != args[1].shape:
            return False
        return func(*args, **kwargs or {})


@torch.enable_grad()
def _by_backward_passes(batch: Batch) -> OuterRows:
    """Numbered states share one table. Vectors go a few at a time, which keeps the work linear."""
    step = _STATES_A_PASS if batch.states.is_floating_point() else len(batch.states)
    parts = zip(batch.states.split(step), batch.partners.split(step), strict=True)
    slopes = [autodiff.jacobian(batch.function(*part), batch.parameters) for part in parts]
    return OuterRows.of(torch.cat(slopes).double())
