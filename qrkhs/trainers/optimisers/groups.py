"""Questions about an optimiser's parameter groups."""

from collections.abc import Sequence
from typing import Any

from torch import Tensor
from torch.optim import SGD, Optimizer


def held_by(*optimizers: Optimizer) -> list[Tensor]:
    """Return the parameters of these optimisers."""
    return [p for each in optimizers for group in each.param_groups for p in group["params"]]


def outside(parameters: Sequence[Tensor], others: Sequence[Tensor]) -> list[Tensor]:
    """Return those `parameters` that are not among the `others`."""
    known = set(map(id, others))
    return [parameter for parameter in parameters if id(parameter) not in known]


def holds(optimizer: Optimizer, parameters: Sequence[Tensor]) -> bool:
    """Return True if the optimiser trains any of these parameters."""
    return len(outside(parameters, held_by(optimizer))) < len(parameters)


def is_plain_sgd(optimizer: Optimizer) -> bool:
    """Return True if the optimiser is SGD without momentum or weight decay."""
    groups = optimizer.param_groups
    return type(optimizer) is SGD and not any(g["momentum"] or g["weight_decay"] for g in groups)


def steps_by_rate(optimizer: Optimizer, parameters: Sequence[Tensor]) -> bool:
    """Return True if the optimiser moves all `parameters` by one rate times their gradient."""
    return is_plain_sgd(optimizer) and not outside(parameters, optimizer.param_groups[0]["params"])


def largest_rate(optimizer: Optimizer, parameters: Sequence[Tensor]) -> float:
    """Return the largest learning rate that the optimiser has for any of these parameters."""
    groups: list[dict[str, Any]] = optimizer.param_groups
    training = [g for g in groups if len(outside(parameters, g["params"])) < len(parameters)]
    return max(0.0, *(float(group["lr"]) for group in training or groups))
