"""Policies driven by a representer formula with classical weights."""

from typing import Any

import torch
from torch import Tensor, nn

from qrkhs._core import limits
from qrkhs._core.complex_vectors import paired
from qrkhs._core.errors import InputError
from qrkhs._core.registry import refuse_unless_stored
from qrkhs._core.rows import OuterRows
from qrkhs._core.tensors import square_matrix
from qrkhs.envs import Environment
from qrkhs.modules.centres.basis import Basis
from qrkhs.modules.kernels.quantum import QuantumKernel
from qrkhs.modules.kernels.registry import Kernel
from qrkhs.modules.policies.base import Policy
from qrkhs.modules.policies.gradients import Batch, by_common_shift, trains_only
from qrkhs.modules.resizing import assign, is_pruned, match_shape
from qrkhs.modules.vectors import real_states


class KernelPolicy(Policy):
    """A policy built on f(s) = Σ_i κ(s, c_i) β_i, whose centres can be added and removed.

    Attributes:
        weights: β, [N, m].
    """

    basis: Basis
    weights: nn.Parameter

    @property
    def centres(self) -> Tensor:
        """The centres c_i, [N, D]."""
        return self.basis.centres

    @property
    def kernel(self) -> Kernel:
        """The kernel κ: a copy of the one that was given."""
        return self.basis.kernel

    def set_centres(self, centres: Tensor, weights: Tensor) -> None:
        """Take other `centres` [N, D] with their `weights` [N, m].

        The parameter stays the same object. During training use `Trainer.resize`, which also
        carries the optimiser's averages and the critic along.
        """
        if not isinstance(self.weights, nn.Parameter):
            raise InputError("centres cannot change while the weights are pruned or parametrised")
        centres, weights = real_states(self.spaces, centres, "centres"), paired(weights)
        limits.check_size(
            "centres", len(centres), max(limits.CENTRES, len(self.basis)), "use fewer"
        )
        if len(centres) != len(weights) or weights.shape[1:] != self.weights.shape[1:]:
            raise InputError(f"weights must be [{len(centres)}, {self.weights.shape[1]}]")
        self.basis.centres = centres.detach().clone()
        assign(self.weights, weights.detach().clone())
        self.weights.grad = None

    def _factors(self, states: Tensor, actions: Tensor) -> Tensor:
        """∂log π(a|s) / ∂f(s), [B, m]: the score is κ(s, ·) times this."""
        raise NotImplementedError

    def _only_weights_train(self) -> bool:
        """Whether a gradient is the real κ(s, ·) times a short factor."""
        return trains_only(self.trainable(), self.weights) and not self.basis.is_complex()

    def _through_expansion(self, batch: Batch) -> OuterRows | None:
        """Gradients that keep the form κ(s, ·) ⊗ factor, whatever a subclass does with f(s)."""
        if not self._only_weights_train():
            return None
        ones = self.weights.new_ones(len(batch.states), 1)
        return by_common_shift(batch, self.weights, self.basis.rows(batch.states, ones))

    def _load_from_state_dict(
        self, state_dict: dict[str, Any], prefix: str, *args: Any, **kwargs: Any
    ) -> None:
        """Take on the saved number of centres. Other sizes must fit, as in any module."""
        pruned = "parametrizations.weights.0.free"
        keys = ("basis.centres", "weights" if prefix + "weights" in state_dict else pruned)
        centres, weights = (state_dict.get(prefix + key) for key in keys)
        if centres is not None and weights is not None and len(centres) != len(self.centres):
            shapes = centres.shape[1:], weights.shape
            if shapes == (self.centres.shape[1:], (len(centres), *self.weights.shape[1:])):
                if is_pruned(self, "weights"):
                    nn.utils.parametrize.remove_parametrizations(self, "weights")
                match_shape(self.basis.centres, centres)
                match_shape(self.weights, weights)
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)


def score_factors(policy: KernelPolicy, states: Tensor, actions: Tensor) -> Tensor:
    """∂log π(a|s) / ∂f(s), [B, m], from the scores themselves wherever they have that form."""
    if policy._only_weights_train():
        rows = policy.scores(states, actions)
        if rows.feature_shape[1] == len(policy.centres):
            return rows.factors
    return policy._factors(states, actions)


def kernel_matrix(name: str, data: Any, size: int, device: torch.device) -> Tensor:
    """A kernel's matrix [size, size] over actions or their coordinates; None is the identity."""
    matrix = square_matrix(name, data, size, device)
    if data is not None:
        values = torch.linalg.eigvalsh(matrix + matrix.T) / 2
        if values[0] < -1e-6 * values.abs().max():  # float32 input may round below zero
            refuse_unless_stored(
                f"{name} has the eigenvalue {values[0]:.3g}, so it is no kernel; "
                "give a positive semidefinite matrix"
            )
    return matrix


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
