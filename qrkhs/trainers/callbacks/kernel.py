"""A callback that learns the parameters of the policy's kernel."""

from typing import TYPE_CHECKING

from torch import nn

from qrkhs._core import autodiff
from qrkhs._core.errors import InputError, whole, within
from qrkhs.modules import Policy
from qrkhs.modules.centres.basis import Basis
from qrkhs.oracles import FiniteOracle, GradientOracle, Oracle
from qrkhs.trainers.callbacks.base import Callback
from qrkhs.trainers.defaults import parts_of

if TYPE_CHECKING:
    from qrkhs.trainers.base import Trainer


class LearnKernel(Callback):
    """Periodically take a gradient step on the kernel's parameters φ, with the weights held fixed.

    The step has a fixed length: φ ← φ + lr · ∇_φ V / ‖∇_φ V‖. The gradient comes from the
    trainer's estimator, and its queries are charged to the run.

    Args:
        every: the number of iterations between two steps.
        lr: the length of a step. The built-in kernels store their scales as logarithms.

    References:
        Bossens, Bharti and Thompson, arXiv:2411.06650, Section 7.2, suggests alternating between
        the weights and the kernel. The normalised step is not in the paper.
    """

    def __init__(self, every: int = 10, lr: float = 0.05) -> None:
        self.every, self.lr = whole("every", every), within("lr", lr, "(0, inf)")

    def check_trainer(self, trainer: "Trainer") -> None:
        """Refuse a `trainer` whose policy has no kernel with parameters."""
        if not _kernel_parameters(trainer.policy):
            raise InputError("this kernel has nothing to learn; use matern, rbf or squared-cosine")

    def on_iteration_end(self, trainer: "Trainer") -> None:
        if trainer.iteration % self.every:
            return
        kernel, trainable = _kernel_parameters(trainer.policy), trainer.policy.trainable()
        try:
            _train_only(trainer.policy, kernel)
            gradient = trainer._spend_(_value_gradient_oracle(trainer)).value
        finally:
            _train_only(trainer.policy, trainable)
        step = self.lr * gradient / gradient.norm().clamp_min(1e-300)
        for parameter, change in zip(kernel, autodiff.unflatten(step, kernel), strict=True):
            parameter.data += change
        trainer.log("policy/kernel_gradient_norm", gradient.norm())


def _value_gradient_oracle(trainer: "Trainer") -> Oracle | GradientOracle:
    """Return an oracle for ∇V with respect to the parameters that are currently trainable.

    It does not use the critic's predictions, which are fitted to the scores of the weights.
    """
    if issubclass(parts_of(type(trainer)).oracle or Oracle, GradientOracle):
        return trainer.gradient_oracle()
    samples = trainer.samples()
    scales = len(samples.weights) * samples.weights * samples.advantages
    return FiniteOracle.pool(trainer.policy.scores(samples.states, samples.actions).scaled(scales))


def _kernel_parameters(policy: Policy) -> list[nn.Parameter]:
    bases = (part for part in policy.modules() if isinstance(part, Basis))
    return [parameter for basis in bases for parameter in basis.kernel.parameters()]


def _train_only(policy: Policy, parameters: list[nn.Parameter]) -> None:
    policy.requires_grad_(False)
    for parameter in parameters:
        parameter.requires_grad_(True)
