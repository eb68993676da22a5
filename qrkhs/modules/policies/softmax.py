"""The softmax RKHS policy."""

from typing import Any

from torch import Tensor, nn

from qrkhs._core.errors import within
from qrkhs._core.rows import OuterRows
from qrkhs.envs import Environment
from qrkhs.modules.kernels.registry import Kernel
from qrkhs.modules.policies.gradients import Batch, Shortcut
from qrkhs.modules.policies.kernel_policy import (
    KernelPolicy,
    kernel_matrix,
    need_quantum_kernel,
    state_basis,
)


class SoftmaxPolicy(KernelPolicy):
    """π(a|s) ∝ exp(𝒯 f(s, a)) with f(s, a) = Σ_{i,b} β_{ib} κ(s, c_i) k(a, b).

    Each pair of a centre and an action is one of the paper's state-action centres.

    Args:
        env: an environment whose actions can be listed.
        kernel: κ, as a name or a GPyTorch kernel; by default "delta" on discrete states and
            "matern" on vectors.
        centres: how many to choose from the environment's typical states, or an array [N, D].
        temperature: 𝒯. As in the paper it multiplies: larger is greedier.
        action_kernel: the matrix k(a, b), [A, A], positive semidefinite; by default the identity.
        learn_kernel: train the kernel's parameters along with the weights.
        kernel_options: the options of a named kernel; see `make_kernel`.
        simulator: "closed-form", or "circuit" to run a quantum kernel on TorchQuantum.

    Attributes:
        weights: β, [N, A].
    """

    _broadcasts = True
    action_kernel: Tensor

    def __init__(
        self,
        env: Environment,
        kernel: str | Kernel | None = None,
        centres: Any = None,
        *,
        temperature: float = 1.0,
        action_kernel: Any = None,
        learn_kernel: bool = False,
        kernel_options: dict[str, Any] | None = None,
        simulator: str = "closed-form",
    ) -> None:
        super().__init__(env, simulator)
        self.temperature = within("temperature", temperature, "(0, inf)")
        self.basis = state_basis(self, env, kernel, centres, kernel_options, learn_kernel)
        if self.simulator == "circuit":
            need_quantum_kernel(self.basis, "the circuit simulator")
        self.weights = nn.Parameter(self.centres.new_zeros(len(self.basis), self.n_actions))
        self.register_buffer(
            "action_kernel",
            kernel_matrix("action_kernel", action_kernel, self.n_actions, env.device),
        )

    def forward(self, states: Tensor) -> Tensor:
        """Probabilities [B, A] for `states` [B, D]."""
        mixed = self.weights @ self.action_kernel.T
        return (self.temperature * self.basis.expand(mixed, states)).softmax(-1)

    def _score_shortcuts(self, batch: Batch) -> list[Shortcut]:
        def closed() -> OuterRows | None:
            """𝒯 κ(s, ·) ⊗ (k(a, ·) − E[k(a′, ·)|s])."""
            if not self._only_weights_train():
                return None
            return self.basis.rows(batch.states, self._factors(batch.states, batch.partners))

        return [closed, lambda: self._through_expansion(batch)]

    def _factors(self, states: Tensor, actions: Tensor) -> Tensor:
        gaps = self.action_kernel[actions] - self._outputs(states) @ self.action_kernel
        return self.temperature * gaps

    def _step_scale(self) -> float:
        return 2 / (self.temperature * self.basis.overlap())
