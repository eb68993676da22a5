"""Building the optimiser that a trainer's options ask for."""

from collections.abc import Mapping
from typing import Any

from torch import nn
from torch.optim import SGD, Adam, Optimizer

from qrkhs._core.errors import InputError, first_line
from qrkhs._core.options import checked_options
from qrkhs._core.registry import Registry
from qrkhs.trainers.optimisers import eager
from qrkhs.trainers.optimisers.eps import lower_adams_eps

OPTIMIZERS: Registry[Optimizer] = Registry("optimizer", Optimizer, {"adam": Adam, "sgd": SGD})


class OptimizerChoice:
    """The optimiser selected by the options `optimizer` and `optimizer_options`.

    Attributes:
        unused: True if the user gave either option, and `make` has not been called yet.
        made: True once `make` has been called.
    """

    def __init__(self, name: str | type | None, options: Mapping[str, Any], default: str) -> None:
        self.kind = OPTIMIZERS.find(name or default)
        if "lr" in options:
            raise InputError("lr is a setting of its own, not one of optimizer_options")
        self.options = checked_options("optimizer", self.kind, options, "params")
        self.unused = name is not None or bool(options)
        self.made = False

    def make(self, parameters: list[nn.Parameter], lr: float) -> Optimizer:
        self.unused, self.made = False, True
        try:
            optimizer = eager.build(self.kind, parameters, lr=lr, **self.options)
        except (TypeError, ValueError) as error:
            raise InputError(f"cannot build {self.kind.__name__}: {first_line(error)}") from None
        if self.kind is Adam and "eps" not in self.options:
            optimizer.register_step_pre_hook(lower_adams_eps)
        return optimizer
