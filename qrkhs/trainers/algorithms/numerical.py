"""The numerical policy gradient."""

from typing import Any

from torch import nn

from qrkhs._core.errors import InputError
from qrkhs.estimators import Estimator, ParameterShift
from qrkhs.oracles import GradientOracle, ValueOracle
from qrkhs.oracles.value import SHIFT_AND_WHOLE_CIRCUIT, check_whole_circuit
from qrkhs.trainers.base import Trainer
from qrkhs.trainers.defaults import Pace, Parts
from qrkhs.trainers.tasks.base import Task

_LR_DECAY = 0.998  # as in the paper's experiment


class NumericalGradient(Trainer):
    """Climbs a gradient found from returns alone, by differences or by shifted gates.

    It needs no score, so kernel parameters (`learn_kernel`) train like any others.

    Args:
        env: a finite MDP, or whatever `make_env` makes one of.
        policy: a policy, its name, or a bare network; by default "kronecker".
        estimator: "qgradient" (the default), "central-difference", "parameter-shift", "exact", or
            such an estimator.
        lr_decay: the learning rate is multiplied by this after each step.
        whole_circuit: draw classical returns from the full trajectory circuit on TorchQuantum.
        return_range: the (low, high) of the return that estimators are told. By default they get
            the table's own extremes, for free.
        options: those of `Trainer`.
    """

    default_parts = Parts(policy="kronecker", estimator="qgradient", oracle=ValueOracle)

    def __init__(
        self,
        env: Any,
        policy: str | nn.Module | None = None,
        estimator: str | Estimator | None = None,
        *,
        lr_decay: float = _LR_DECAY,
        whole_circuit: bool = False,
        return_range: tuple[float, float] | None = None,
        **options: Any,
    ) -> None:
        super().__init__(env, policy, estimator, lr_decay=lr_decay, **options)
        task = self._task_
        task.require_table("the numerical algorithm")
        task.declare_range(return_range)
        self.whole_circuit = whole_circuit
        if whole_circuit and isinstance(self.estimator, ParameterShift):
            raise InputError(SHIFT_AND_WHOLE_CIRCUIT)
        if whole_circuit:
            check_whole_circuit(self.env, self.policy)

    def gradient_oracle(self) -> GradientOracle:
        task = self._task_
        return ValueOracle(
            task.queried, self.policy, self.whole_circuit, return_range=task.return_range
        )

    def default_pace(self, task: Task) -> Pace:
        """A hundred iterations, whatever the `task`."""
        return Pace(lr_decay=_LR_DECAY, iterations=100)
