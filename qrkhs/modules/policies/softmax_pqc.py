"""Softmax policies whose logits are observables of a Representer PQC on the state."""

from typing import Any

import torch
from torch import Tensor, nn

from qrkhs._core.errors import within
from qrkhs._core.rows import OuterRows
from qrkhs.circuits.circuit import qubits_for
from qrkhs.envs import Environment
from qrkhs.modules.kernels.factory import Kernel
from qrkhs.modules.policies.base import Policy
from qrkhs.modules.policies.gradients import Batch, Shortcut, trains_only
from qrkhs.modules.policies.kernel_policy import need_quantum_kernel, state_basis
from qrkhs.modules.policies.raw_pqc import GIPPolicy, KroneckerPolicy, RawPQC, is_delta


class SoftmaxPQCPolicy(Policy):
    """π(a|s) ∝ exp(𝒯 Σ_i w[i, a] ⟨P_i⟩), with P_i the projector on bit string i.

    Both w and the circuit's angles train. The circuit is the Kronecker PQC for the delta kernel,
    which is the default on a finite MDP, and otherwise the GIP PQC with `centres`.

    Args:
        env: an environment whose actions can be listed.
        kernel: a quantum kernel or its name.
        centres: for the GIP circuit, how many to choose, or an array [N, D].
        temperature: 𝒯; by default 1 for the Kronecker circuit and N for the GIP circuit.
        learn_kernel: train the kernel's parameters too.
        kernel_options: the options of a named kernel; see `make_kernel`.
        simulator: "closed-form" (float64) or "circuit" (TorchQuantum, good to about 1e-6).
    """

    _broadcasts = True
    representer: RawPQC

    def __init__(
        self,
        env: Environment,
        kernel: str | Kernel | None = None,
        centres: Any = 16,
        *,
        temperature: float | None = None,
        learn_kernel: bool = False,
        kernel_options: dict[str, Any] | None = None,
        simulator: str = "closed-form",
    ) -> None:
        super().__init__(env, simulator)
        if is_delta(kernel) and self.spaces.states is not None and not learn_kernel:
            self.representer, scale = KroneckerPolicy(env, simulator=simulator), 1
        else:
            self.representer = GIPPolicy(
                env,
                kernel,
                centres,
                learn_kernel=learn_kernel,
                kernel_options=kernel_options,
                simulator=simulator,
            )
            scale = len(self.representer.basis)
        temperature = self._settle("temperature", temperature, scale)
        self.temperature = within("temperature", temperature, "(0, inf)")
        strings = torch.arange(2 ** qubits_for(self.n_actions), device=env.device)
        self.weights = nn.Parameter((strings[:, None] == strings[: self.n_actions]).double())

    def forward(self, states: Tensor) -> Tensor:
        """Probabilities [B, A] for `states` [B, D]."""
        if states is self.spaces.states:
            states = self.representer._all_states()
        observed = self.representer.bit_probabilities(states)
        return (self.temperature * observed @ self.weights).softmax(-1)


class Softmax1PQCPolicy(Policy):
    """A Softmax-PQC without angles, whose projectors sum to the identity. Its B₁ is at most 2𝒯.

    The circuit is the GIP PQC without rotations. P_i, for index i with its overlap at zero, has
    ⟨P_i⟩ = κ(s, c_i) / N, and one more projector takes the rest. The branches do not interfere,
    so the circuit simulator runs each centre's overlap apart.

    Args:
        env: an environment whose actions can be listed.
        kernel: a quantum kernel or its name; by default "delta" on discrete states and
            "squared-cosine" on vectors.
        centres: how many to choose (by default up to 32), or an array [N, D].
        temperature: 𝒯; by default N.
        learn_kernel: train the kernel's parameters too.
        kernel_options: the options of a named kernel; see `make_kernel`.
        simulator: "closed-form" (float64) or "circuit" (TorchQuantum, good to about 1e-6).
    """

    _broadcasts = True

    def __init__(
        self,
        env: Environment,
        kernel: str | Kernel | None = None,
        centres: Any = None,
        *,
        temperature: float | None = None,
        learn_kernel: bool = False,
        kernel_options: dict[str, Any] | None = None,
        simulator: str = "closed-form",
    ) -> None:
        super().__init__(env, simulator)
        self.basis = state_basis(
            self, env, kernel, centres, kernel_options, learn_kernel, "squared-cosine", most=32
        )
        need_quantum_kernel(self.basis, "a Representer PQC")
        temperature = self._settle("temperature", temperature, len(self.basis))
        self.temperature = within("temperature", temperature, "(0, inf)")
        self.weights = nn.Parameter(
            self.basis.centres.new_zeros(len(self.basis) + 1, self.n_actions)
        )

    def forward(self, states: Tensor) -> Tensor:
        """Probabilities [B, A] for `states` [B, D]."""
        return (self.temperature * self._projections(states) @ self.weights).softmax(-1)

    def _score_shortcuts(self, batch: Batch) -> list[Shortcut]:
        def closed() -> OuterRows | None:
            """𝒯 ⟨P⟩ ⊗ (e_a − π(·|s))."""
            if not trains_only(batch.parameters, self.weights):
                return None
            states = batch.states
            gaps = nn.functional.one_hot(batch.partners, self.n_actions) - self._outputs(states)
            vectors, groups = self.spaces.states, states
            if vectors is None or states.is_floating_point():
                vectors, groups = states, torch.arange(len(states), device=states.device)
            return OuterRows(self._projections(vectors), groups, self.temperature * gaps)

        return [closed]

    def _projections(self, states: Tensor) -> Tensor:
        shares = self.basis(states) / len(self.basis)
        return torch.cat([shares, 1 - shares.sum(-1, keepdim=True)], -1)

    def _step_scale(self) -> float:
        return 2 / self.temperature
