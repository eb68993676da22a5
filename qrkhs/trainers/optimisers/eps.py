"""Keeping an adaptive optimiser's eps below the gradient.

A reward that is reached with probability p gives a gradient of size about p. For a rare reward the
usual eps of 1e-8 would dominate the optimiser's denominator, and the policy would hardly move.
"""

from typing import Any

from torch.optim import Adagrad, Adam, Adamax, AdamW, Muon, NAdam, Optimizer, RAdam, RMSprop

from qrkhs._core.constructor_args import option_parameters
from qrkhs._core.errors import warn

# These use eps only to avoid a division by zero. In Adadelta it also sets the first step's size.
_LOWERED = AdamW, Adam, NAdam, RAdam, Adamax, RMSprop, Adagrad, Muon
_EPS_FRACTION = 1e-4  # a lowered eps is this fraction of the first nonzero gradient
_HARMLESS = 1e-2  # `fit_eps` leaves alone an eps below this fraction of that gradient
_MIN_EPS = 1e-14  # a smaller eps would amplify the rounding error of a zero gradient


def fit_eps(optimizer: Optimizer, size: float, chosen: bool) -> None:
    """Lower a default eps that would shorten the steps. Warn of any other that dominates them.

    Args:
        optimizer: any optimiser.
        size: the largest entry of the first nonzero gradient.
        chosen: whether the user gave eps as an option.
    """
    kind = next((each for each in _LOWERED if isinstance(optimizer, each)), None)
    default = option_parameters(kind)["eps"].default if kind and not chosen else None
    for group in optimizer.param_groups:
        eps = group.get("eps")
        if not isinstance(eps, float) or eps <= _HARMLESS * size:
            continue
        if eps == default:
            _lower(group, size)
            for parameter in group["params"] if kind is Adamax else ():
                if state := optimizer.state.get(parameter):  # its running maximum includes eps
                    state["exp_inf"].sub_(eps - group["eps"]).clamp_(min=group["eps"])
        elif eps > size > _MIN_EPS:
            warn(
                f"the gradient ({size:.0e}) is below {type(optimizer).__name__}'s eps ({eps:g}), "
                "so the policy will hardly move; use adam with its default eps, which adapts"
            )


def lower_adams_eps(optimizer: Optimizer, *arguments: Any) -> None:
    """Lower eps at the first nonzero gradient. This hook also acts if the user steps our Adam."""
    if any(state["exp_avg_sq"].any() for state in optimizer.state.values() if state):
        return
    for group in optimizer.param_groups:
        gradients = [p.grad for p in group["params"] if p.grad is not None and p.numel()]
        sizes = [float(gradient.abs().max()) for gradient in gradients]
        if any(sizes):
            _lower(group, max(sizes))


def _lower(group: dict[str, Any], size: float) -> None:
    group["eps"] = min(group["eps"], max(_MIN_EPS, _EPS_FRACTION * size))
