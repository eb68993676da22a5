"""Keeping optimisers in step with a policy whose parameters are frozen, thawed or resized."""

from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

from qrkhs._core.errors import InputError, warn
from qrkhs.modules import Policy
from qrkhs.trainers.optimisers.groups import held_by, holds, outside

Names = list[list[str | None]]  # the names in each parameter group; None if not the policy's
# The entries of PyTorch's optimiser states that may be negative.
_SIGNED = "exp_avg", "momentum_buffer", "grad_avg", "prev", "ax"
_COLUMNS = "col_var"  # Adafactor's average over the rows, which holds for any number of them


class Trainable:
    """Watches which of a policy's parameters are trainable.

    Args:
        optimizers: all optimisers, with the main one first.
        parameters: those that were trainable when the optimisers were configured.
    """

    def __init__(self, optimizers: list[Optimizer], parameters: Sequence[Tensor]) -> None:
        self._optimizers = optimizers
        self._left_out = outside(parameters, held_by(*optimizers))  # on purpose, we assume
        first, *more = optimizers[0].param_groups
        # A thawed parameter can join only a group that was meant for the whole policy.
        self._is_whole = not (
            more or "param_names" in first or outside(parameters, first["params"])
        )
        self._latest: list[tuple[Tensor, torch.Size]] = []
        self._saved_names: list[str] | None = None

    def update(self, policy: Policy, parameters: Sequence[Tensor]) -> None:
        """Prepare the optimisers for a step of these `parameters`, if they have changed."""
        if [(id(p), shape) for p, shape in self._latest] == [(id(p), p.shape) for p in parameters]:
            return
        removed = outside([p for p, _ in self._latest], [*policy.parameters(), *parameters])
        for frozen in outside([*policy.parameters(), *removed], parameters):
            frozen.grad = None  # or else the optimiser would apply its last gradient for ever
        self._latest = [(parameter, parameter.shape) for parameter in parameters]
        thawed = outside(parameters, [*held_by(*self._optimizers), *self._left_out])
        if self._is_whole:
            group = self._optimizers[0].param_groups[0]
            group["params"] = [*outside(group["params"], removed), *thawed]
            for parameter in removed:  # a layer was replaced
                getattr(self._optimizers[0], "state", {}).pop(parameter, None)
        elif thawed:
            warn(
                f"no optimizer holds {_listed(names_of(policy, thawed))}, which became trainable "
                "during the run; give frozen parameters to an optimizer from the start"
            )
        elif not any(holds(optimizer, parameters) for optimizer in self._optimizers):
            warn(
                "no optimizer holds a trainable parameter of the policy, so it will not learn; "
                "build one from self.policy.trainable()"
            )
        self._forget_resized(parameters)
        if self._saved_names is not None:
            _compare_with_saved(self._saved_names, names_of(policy, parameters))
            self._saved_names = None

    def state_dict(self, policy: Policy) -> dict[str, Any]:
        return {
            "parameters": [_names_in(policy, each) for each in self._optimizers],
            "trainable": self._saved_names or names_of(policy, policy.trainable()),
        }

    def load_state_dict(self, state: Any, policy: Policy) -> None:
        """Give the optimisers the parameters that their saved states belong to, or refuse."""
        self._saved_names, known = state.get("trainable"), dict(policy.named_parameters())
        for optimizer, saved in zip(self._optimizers, state.get("parameters", ()), strict=False):
            present = _names_in(policy, optimizer)
            if present == saved:
                continue
            whole = self._is_whole and optimizer is self._optimizers[0] and len(saved) == 1
            others = outside(held_by(optimizer), [*known.values()])  # the user's own parameters
            if not (
                whole and {*saved[0]} <= {*known, None} and saved[0].count(None) == len(others)
            ):
                raise InputError(
                    "the checkpoint does not fit this optimizer, which holds other parameters or "
                    "has them in another order; configure the run's own"
                )
            optimizer.param_groups[0]["params"] = [
                others.pop(0) if name is None else known[name] for name in saved[0]
            ]

    def _forget_resized(self, parameters: Sequence[Tensor]) -> None:
        """Drop the state of a parameter that was resized other than by `Trainer.resize`."""
        for optimizer in self._optimizers:
            if not type(optimizer).__module__.startswith("torch."):
                continue  # its state may have any shape
            for parameter in parameters:
                arrays = _arrays(optimizer.state.get(parameter, {}))
                if not all(_broadcasts(array, parameter) for array in arrays):
                    _restart(optimizer, parameter)


def _compare_with_saved(saved: list[str], names: list[str | None]) -> None:
    if changed := {*saved} ^ {*names}:
        warn(
            f"{_listed(sorted(map(str, changed)))} was frozen or thawed when the run was saved, "
            "and is not now; set requires_grad again if the run should go on as it was"
        )


def remap_state(optimizer: Optimizer, weights: Tensor, sources: Tensor) -> None:
    """Rearrange an optimiser's running averages when the rows of `weights` [N, m] are replaced.

    Row i takes the averages of the old row `sources[i]`. A new row, marked −1, starts at zero in
    signed averages such as momentum, and at the mean over all rows in non-negative ones such as
    Adam's second moment. A state of any other form starts afresh.
    """
    state, by_row = getattr(optimizer, "state", {}).get(weights, {}), {}
    for name, value in state.items():
        shape = value.shape if isinstance(value, Tensor) and name != _COLUMNS else None
        if shape in (weights.shape, (len(weights), 1)):
            new_row = value.mean(0) * (name not in _SIGNED and value.min() >= 0)
            by_row[name] = torch.where(sources[:, None] >= 0, value[sources], new_row)
    others = {name: value for name, value in state.items() if name not in (*by_row, _COLUMNS)}
    state.update(by_row)
    if any({len(weights), weights.numel()} & {*array.shape} for array in _arrays(others)):
        _restart(optimizer, weights)


def names_of(policy: Policy, parameters: Sequence[Tensor]) -> list[str | None]:
    """Return the name of each parameter in the policy, or None if it is not the policy's."""
    names = {id(parameter): name for name, parameter in policy.named_parameters()}
    return [names.get(id(parameter)) for parameter in parameters]


def _names_in(policy: Policy, optimizer: Optimizer) -> Names:
    return [names_of(policy, group["params"]) for group in optimizer.param_groups]


def _listed(names: Sequence[str | None]) -> str:
    return f"{names[0]} (and {len(names) - 1} more)" if len(names) > 1 else str(names[0])


def _arrays(value: Any) -> Iterator[Tensor]:
    """Yield the tensors within a state, except for single numbers."""
    if isinstance(value, dict | list | tuple):
        for item in value.values() if isinstance(value, dict) else value:
            yield from _arrays(item)
    elif isinstance(value, Tensor) and value.dim():
        yield value


def _broadcasts(array: Tensor, parameter: Tensor) -> bool:
    sizes = zip(array.shape, parameter.shape, strict=False)
    return array.dim() == parameter.dim() and all(ours in (1, size) for ours, size in sizes)


def _restart(optimizer: Optimizer, parameter: Tensor) -> None:
    del optimizer.state[parameter]
    warn(
        f"a parameter of the policy was resized, and {type(optimizer).__name__}'s state for it "
        "cannot be carried over, so that starts afresh"
    )
