"""The numerical policy gradient: the paper's Section 5."""

from typing import Any

from torch import nn

from qrkhs._core.errors import InputError
from qrkhs.estimators import Estimator, ParameterShift
from qrkhs.oracles import GradientOracle, ValueOracle
from qrkhs.oracles.value import SHIFT_AND_WHOLE_CIRCUIT, check_whole_circuit
from qrkhs.trainers.base import Trainer
from qrkhs.trainers.defaults import Pace, Parts
from qrkhs.trainers.tasks.base import Task

_LR_DECAY = 0.998  # α in the paper's experiment, Section 4.4


class NumericalGradient(Trainer):
    """The numerical policy gradient, which differentiates the value V(θ) from returns alone.

    The oracle gives the return of the policy at any parameters θ. The estimator evaluates it around
    the present θ, with the central-difference formula of order m and spacing h,

        ∂_i V(θ) ≈ Σ_{l=−m..m} c_l V(θ + l h e_i) / h

    `CentralDifference` does so classically, one coordinate at a time. `QGradient` applies quantum
    gradient estimation to the same formula, for all coordinates at once. `ParameterShift` shifts
    the angles of the circuit's gates instead. Each iteration then takes one optimiser step along
    the estimate, in `Trainer.training_step`. The paper's η is `lr`, and its α is `lr_decay`.

    No score ∇log π is needed, so the kernel's parameters (`learn_kernel`) train like any others.

    Args:
        env: a finite MDP, or anything that `make_env` turns into one.
        policy: a policy, its name, or a plain network. The default is "kronecker".
        estimator: "qgradient" (the default), "central-difference", "parameter-shift", "exact", or
            an instance of one of these.
        lr_decay: the learning rate is multiplied by this after each step.
        whole_circuit: sample classical returns from the full trajectory circuit, on TorchQuantum.
        return_range: the bounds (low, high) on the return that estimators are given. By default
            they get the MDP's true extremes, at no charge.
        options: the options of `Trainer`.

    Examples:
        >>> trainer = NumericalGradient("state-control", estimator="central-difference")
        >>> trainer.fit(10).value > 1.2  # the optimum is 1.376
        True

    References:
        Bossens, Bharti and Thompson, arXiv:2411.06650, Section 5 and Theorem 5.1. The oracle is
        Definition 3.4, and the experiment is in Section 4.4.
        Cornelissen (2019), "Quantum gradient estimation of Gevrey functions", arXiv:1909.13528.
    """

    default_parts = Parts(policy="kronecker", estimator="qgradient", oracle=ValueOracle)

    def gradient_oracle(self) -> GradientOracle:
        """Return the `ValueOracle`, which gives the policy's return at any parameters θ."""
        task = self._task_
        return ValueOracle(
            task.queried, self.policy, self.whole_circuit, return_range=task.return_range
        )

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

    def default_pace(self, task: Task) -> Pace:
        """Return the default schedule, which is 100 iterations on every `task`."""
        return Pace(lr_decay=_LR_DECAY, iterations=100)
