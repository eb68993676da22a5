"""Softmax policies whose logits are observables of a Representer PQC on the state."""

import copy
import math
from typing import Any

import torch
from torch import Tensor, nn

from qrkhs._core import autodiff
from qrkhs._core.errors import within
from qrkhs._core.rows import OuterRows
from qrkhs._core.sampling import normal, seeded
from qrkhs.circuits.circuit import qubits_for
from qrkhs.envs import Environment
from qrkhs.envs.spaces import Spaces
from qrkhs.modules.kernels.registry import Kernel
from qrkhs.modules.policies.base import Policy, closed_form
from qrkhs.modules.policies.gradients import Batch, Shortcut, trains_only
from qrkhs.modules.policies.kernel_policy import need_quantum_kernel, state_basis
from qrkhs.modules.policies.observables import read_observables
from qrkhs.modules.policies.raw_pqc import GIPPolicy, KroneckerPolicy, RawPQC, is_delta

_TILT = math.pi / 6  # by which the angles leave a start at which they have no gradient
_FLAT = 1e-12


class SoftmaxPQCPolicy(Policy):
    """π(a|s) ∝ exp(𝒯 Σ_i w_{a,i} ⟨H_{a,i}⟩). By default H_{a,i} projects on bit string i.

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
        observables: K Hermitian H_{a,i} for each action: matrices [A, K, 2ⁿ, 2ⁿ], or lists of
            Pauli strings such as [["ZI", "XX"], ["IZ", "ZZ"]], whose first letter is the most
            significant qubit. One flat list serves all actions. The circuit then turns n qubits.

    Attributes:
        weights: w, as [A, K] with `observables`, and as [bit strings, A] without.
        representer: the Kronecker or GIP policy that holds the angles.
    """

    _broadcasts = True
    _hermitian_parts: Tensor | None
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
        observables: Any = None,
    ) -> None:
        super().__init__(env, simulator)
        strings = torch.arange(2 ** qubits_for(self.n_actions), device=env.device)
        start, parts = (strings[:, None] == strings[: self.n_actions]).double(), None
        if observables is not None:
            matrices, start = read_observables(observables, self.n_actions, env.device)
            env, parts = _with_actions(env, matrices.shape[-1]), torch.view_as_real(matrices)
        self.register_buffer("_hermitian_parts", parts)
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
        self.weights = nn.Parameter(start)
        if observables is not None:
            self._leave_saddle(env.typical_states())

    def forward(self, states: Tensor) -> Tensor:
        """Probabilities [B, A] for `states` [B, D]."""
        if states is self.spaces.states:
            states = self.representer._all_states()
        if self._hermitian_parts is not None:
            return (self.temperature * self._observed(states)).softmax(-1)
        observed = self.representer.bit_probabilities(states)
        return (self.temperature * observed @ self.weights).softmax(-1)

    def _observed(self, states: Tensor) -> Tensor:
        """⟨O_a⟩ = Σ_i w_{a,i} ⟨H_{a,i}⟩, [B, A]."""
        assert self._hermitian_parts is not None
        matrices = torch.view_as_complex(self._hermitian_parts)
        found = self.representer._expectations(states, matrices.flatten(0, 1))
        return (found.unflatten(-1, matrices.shape[:2]) * self.weights[..., None, :, :]).sum(-1)

    def _leave_saddle(self, states: Tensor) -> None:
        """At π/2 a product such as ZZ and all its slopes are zero, and nothing would ever train."""
        representer: Any = self.representer
        angles: Any = (
            representer.bias if isinstance(representer, GIPPolicy) else representer.weights
        )
        with closed_form(self), torch.enable_grad():
            gaps = self._observed(states).diff()
            mixed = (gaps * normal(gaps.shape, seeded("check"), gaps.device)).sum()
            slopes = autodiff.gradient(mixed, [angles]).view(-1, angles.shape[-1])
        if (slopes.abs().amax(0) < _FLAT).any():
            angles.data -= _TILT


def _with_actions(env: Environment, count: int) -> Environment:
    """The environment as a circuit sees it whose register has `count` bit strings."""
    seen = copy.copy(env)
    strings = torch.arange(count, dtype=torch.float64, device=env.device)[:, None]
    seen.spaces = Spaces(**env.spaces.arguments())
    seen.spaces.actions = strings
    seen.typical_states = env.typical_states  # type: ignore[method-assign]
    return seen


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
