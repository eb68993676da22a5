"""Bagnell and Schneider's softmax policies, with a quantum kernel on state-action pairs."""

import math
from typing import Any

import torch
from torch import Tensor, nn

from qrkhs._core.errors import within
from qrkhs.circuits import Circuit, probabilities
from qrkhs.envs import Environment
from qrkhs.envs.spaces import Spaces
from qrkhs.modules.centres.basis import Basis
from qrkhs.modules.kernels.registry import Kernel
from qrkhs.modules.policies.base import Policy
from qrkhs.modules.policies.kernel_policy import need_quantum_kernel, prepared_basis
from qrkhs.modules.vectors import has_complex_pairs, side_by_side


class Softmax1PQCBSPolicy(Policy):
    """π(a|s) ∝ exp(𝒯 f(s, a)) with f = Σ_i w_i Tr(ρ(c_i) ρ(s, a)) = Σ_i w_i κ((s, a), c_i).

    Args:
        env: an environment whose actions can be listed.
        kernel: a quantum kernel or its name; by default "delta" on discrete states and
            "squared-cosine" on vectors.
        centres: how many state-action pairs to choose, or an array [N, D + m].
        temperature: 𝒯, which multiplies: larger is greedier.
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
        temperature: float = 1.0,
        learn_kernel: bool = False,
        kernel_options: dict[str, Any] | None = None,
        simulator: str = "closed-form",
    ) -> None:
        super().__init__(env, simulator)
        self.temperature = within("temperature", temperature, "(0, inf)")
        pairs, discrete = self._pairs(env.typical_states()), self.spaces.discrete_states
        table = None if self.spaces.states is None else pairs
        spaces = Spaces(pairs.shape[1], table, self.spaces.actions, discrete_states=discrete)
        spaces.complex_states = has_complex_pairs(self.spaces)
        if kernel is None:
            kernel = "delta" if discrete else "squared-cosine"
        basis = Basis(spaces, pairs, kernel, centres, kernel_options)
        self.basis = prepared_basis(self, basis, learn_kernel)
        need_quantum_kernel(self.basis, "a Representer PQC")
        self.weights = nn.Parameter(pairs.new_zeros(len(self.basis)))

    def forward(self, states: Tensor) -> Tensor:
        """Probabilities [B, A] for `states` [B, D]."""
        pairs = self.basis.spaces.states if states is self.spaces.states else self._pairs(states)
        assert pairs is not None
        logits = self.temperature * self._observable(pairs)
        return logits.unflatten(-1, (-1, self.n_actions)).softmax(-1)

    def _observable(self, pairs: Tensor) -> Tensor:
        return self.basis.expand(self.weights[..., None], pairs)[..., 0]

    def _pairs(self, states: Tensor) -> Tensor:
        actions = self.spaces.action_vectors(torch.arange(self.n_actions, device=states.device))
        return side_by_side(
            self.spaces, states.repeat_interleave(len(actions), 0), actions.repeat(len(states), 1)
        )

    def _step_scale(self) -> float:
        return 2 / (self.temperature * self.basis.overlap())


class SoftmaxPQCBSPolicy(Softmax1PQCBSPolicy):
    """The same with trainable angles: f = Σ_i w_i sin²(φ_i / 2) κ((s, a), c_i).

    The circuit is the GIP PQC with one output qubit, and H_i is N times the projector on index i
    with the output at 1. The branches do not interfere, so the simulator runs each apart.

    Args:
        env: an environment whose actions can be listed.
        kernel: a quantum kernel or its name.
        centres: how many state-action pairs to choose, or an array [N, D + m].
        options: those of `Softmax1PQCBSPolicy`.
    """

    _broadcasts = True

    def __init__(
        self,
        env: Environment,
        kernel: str | Kernel | None = None,
        centres: Any = None,
        **options: Any,
    ) -> None:
        super().__init__(env, kernel, centres, **options)
        self.angles = nn.Parameter(torch.full_like(self.weights, math.pi / 2))

    def _observable(self, pairs: Tensor) -> Tensor:
        if self.simulator != "circuit":
            weights = self.weights * (self.angles / 2).sin().square()
            return self.basis.expand(weights[..., None], pairs)[..., 0]
        overlap = self.basis.kernel.overlap_circuit(pairs[:, None], self.basis.centres)
        branch = overlap.then(Circuit(output=1)).ry(
            ("output", 0), self.angles[..., None, :], when=dict.fromkeys(overlap.wires, 0)
        )
        return (probabilities(branch, "output")[..., 1] * self.weights[..., None, :]).sum(-1)
