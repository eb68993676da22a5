"""How to call a user's network: in which precision, and on a batch or on one state at a time."""

import contextlib
import functools
import itertools
from collections.abc import Callable
from typing import Any, Literal

import torch
from torch import Tensor, nn
from torch.nn.parameter import is_lazy

from qrkhs._core import autodiff
from qrkhs._core.compat.stored_settings import refuse_unless_stored
from qrkhs._core.errors import InputError, first_line
from qrkhs.modules.policies.trials import left_unchanged

# The network takes the whole batch [B, D], each state as [D], or each state as [1, D].
Batching = Literal["batch", "state", "row"]
Calling = tuple[torch.dtype, Batching]

_ON_BATCHES: list[Calling] = [(torch.float64, "batch"), (torch.float32, "batch")]
_ONE_BY_ONE: list[Calling] = [
    (torch.float64, "state"),
    (torch.float64, "row"),
    (torch.float32, "state"),
    (torch.float32, "row"),
]


def call(function: Callable[[Tensor], Any], states: Tensor, batching: Batching) -> Any:
    """Return the outputs [B, ...] of `function` for `states` [B, D]."""
    states = states.clone()  # a layer that works in place must not change the task's states
    if batching == "batch":
        return function(states)
    if batching == "state":
        return torch.stack([function(state) for state in states])
    return torch.stack([function(state[None]).squeeze(0) for state in states])


def find_calling(
    function: Any, states: Tensor, misfit: Callable[[Tensor], str | None], demand: str
) -> Calling:
    """Return the first way to call `function` in which its forward and backward passes both work.

    The backward pass matters: Qiskit's gives float32 only, and PennyLane's parameter shifts cannot
    differentiate a batch of inputs, although their forward passes work.

    Args:
        function: a module, which is left as it was, or a plain function of a batch of states.
        states: a few typical states, [B, D].
        misfit: says what is wrong with the outputs for these states, or returns None.
        demand: what the function must do, for the error message.
    """
    _initialise_lazy_layers(function, states)
    callings = _ON_BATCHES + (_ONE_BY_ONE if isinstance(function, nn.Module) else [])
    failures, forward_only = [], []
    # A saved policy is built on dummy states, which a network such as an embedding may reject.
    for batch, (dtype, batching) in itertools.product((states, torch.zeros_like(states)), callings):
        with left_unchanged(function), torch.no_grad():
            if isinstance(function, nn.Module):
                function.to(states.device, dtype).eval()
            outputs = functools.partial(call, function, batch.to(dtype), batching)
            if failure := _forward_failure(outputs, misfit):
                failures.append(failure)
            elif failure := backward_failure(function, outputs):
                forward_only.append((dtype, batching, failure))
            else:
                return dtype, batching
    if not forward_only:
        raise InputError(f"{demand}, but {failures[0]}")
    dtype, batching, failure = forward_only[0]
    refuse_unless_stored(f"{demand}, but {failure}")
    return dtype, batching


def trainable(function: object) -> list[nn.Parameter]:
    """Return the trainable parameters of a module. There are none to train in inference mode."""
    if not isinstance(function, nn.Module) or torch.is_inference_mode_enabled():
        return []
    return [parameter for parameter in function.parameters() if parameter.requires_grad]


@torch.enable_grad()
def backward_failure(module: object, outputs: Callable[[], Tensor]) -> str | None:
    """Return why `outputs()` cannot be differentiated in the module's parameters, or None."""
    try:
        if parameters := trainable(module):
            autodiff.partials(outputs().real.sum(), parameters)
    except Exception as error:  # each library raises its own kinds
        return f"cannot be differentiated ({first_line(error)}); make a plain backward() work"
    return None


def _forward_failure(
    outputs: Callable[[], Any], misfit: Callable[[Tensor], str | None]
) -> str | None:
    try:
        result = outputs()
    except Exception as error:  # each library raises its own kinds
        return f"fails ({first_line(error)})"
    return misfit(result) if isinstance(result, Tensor) else f"gives a {type(result).__name__}"


def _initialise_lazy_layers(function: object, states: Tensor) -> None:
    """Let layers such as `nn.LazyLinear` create their parameters, which cannot be undone."""
    if isinstance(function, nn.Module) and any(map(is_lazy, function.parameters())):
        with torch.no_grad(), contextlib.suppress(Exception):
            function.to(states.device, torch.float64).eval()(states)
