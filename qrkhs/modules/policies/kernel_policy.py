"""Policies driven by a representer formula with classical weights."""

from typing import Any

from torch import Tensor, nn

from qrkhs._core import limits
from qrkhs._core.errors import InputError
from qrkhs.envs import Environment
from qrkhs.modules.basis import Basis
from qrkhs.modules.kernels.factory import Kernel
from qrkhs.modules.kernels.quantum import QuantumKernel
from qrkhs.modules.policies.base import Policy


class KernelPolicy(Policy):
    """A policy built on f(s) = Σ_i κ(s, c_i) β_i, whose centres can be added and removed.

    Attributes:
        weights: β, [N, m].
    """

    basis: Basis
    weights: nn.Parameter

    @property
    def centres(self) -> Tensor:
        """[N, D]."""
        return self.basis.centres

    @property
    def kernel(self) -> Kernel:
        """κ."""
        return self.basis.kernel

    def set_centres(self, centres: Tensor, weights: Tensor) -> None:
        """Replace both. `weights` stays the same object; in training use `Trainer.resize`."""
        limits.check_size(
            "centres", len(centres), max(limits.CENTRES, len(self.basis)), "use fewer"
        )
        if len(centres) != len(weights) or weights.shape[1:] != self.weights.shape[1:]:
            raise InputError(f"weights must be [{len(centres)}, {self.weights.shape[1]}]")
        self.basis.centres = centres.detach().clone()
        self.weights.data, self.weights.grad = weights.detach().clone(), None

    def _factors(self, states: Tensor, actions: Tensor) -> Tensor:
        """∂log π(a|s) / ∂f(s), [B, m]: the score is κ(s, ·) times this."""
        raise NotImplementedError

    def _only_weights_train(self) -> bool:
        trainable = self.trainable()
        return len(trainable) == 1 and trainable[0] is self.weights


def state_basis(
    policy: Policy,
    env: Environment,
    kernel: str | Kernel | None,
    centres: Any,
    kernel_options: dict[str, Any] | None,
    learn_kernel: bool,
    smooth: str = "matern",
    most: int = 128,
) -> Basis:
    """A policy's basis. The default kernel is delta on discrete states and `smooth` on vectors."""
    if kernel is None:
        kernel = "delta" if env.spaces.discrete_states else smooth
    basis = Basis(policy.spaces, env.typical_states(), kernel, centres, kernel_options, most)
    return prepared_basis(policy, basis, learn_kernel)


def prepared_basis(policy: Policy, basis: Basis, learn_kernel: bool) -> Basis:
    """The basis, with its kernel set to train and to simulate as the policy does."""
    if learn_kernel and not list(basis.kernel.parameters()):
        raise InputError("this kernel has nothing to learn; use matern, rbf or squared-cosine")
    basis.kernel.requires_grad_(learn_kernel)
    if policy.simulator == "circuit" and isinstance(basis.kernel, QuantumKernel):
        basis.kernel.simulator = "circuit"
    return basis


def need_quantum_kernel(basis: Basis, user: str) -> None:
    """Refuse a kernel that has no circuit."""
    if not isinstance(basis.kernel, QuantumKernel):
        raise InputError(
            f"{user} needs a quantum kernel: delta, rotation, squared-cosine, fidelity or "
            "power-fidelity"
        )
