"""Softmax policies in Bagnell and Schneider's form, with a quantum kernel on state-action pairs."""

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
from qrkhs.modules.policies.kernel_policy import prepared_basis, require_quantum_kernel
from qrkhs.modules.vectors import has_complex_pairs, pair_vectors


class Softmax1PQCBSPolicy(Policy):
    """The Representer Softmax-1-PQC B&S, which measures the observable H = Σ_i w_i ρ(c_i).

        π(a|s) ∝ exp(𝒯 f(s, a)),   f(s, a) = Tr(H ρ(s, a)) = Σ_i w_i κ((s, a), c_i)

        ∂log π(a|s) / ∂w_i = 𝒯 (κ((s, a), c_i) − E[κ((s, a′), c_i) | s])

    We normalise over the actions of the given state, where the paper sums over states as well.

    Args:
        env: an environment with discrete actions.
        kernel: a quantum kernel or its name. The default is "delta" on discrete states and
            "squared-cosine" on continuous ones.
        centres: an array [N, D + m] of state-action pairs, or the number of pairs to choose.
        temperature: 𝒯. It multiplies the logits, so a larger value is greedier.
        learn_kernel: train the kernel's parameters too.
        kernel_options: the options of a named kernel; see `make_kernel`.
        simulator: "closed-form" (float64) or "circuit" (TorchQuantum, accurate to about 1e-6).

    References:
        Bossens, Bharti and Thompson, arXiv:2411.06650, Definition 4.4, and Equation 47 just after
        it for the score.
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
        require_quantum_kernel(self.basis, "a Representer PQC")
        self.weights = nn.Parameter(pairs.new_zeros(len(self.basis)))

    def forward(self, states: Tensor) -> Tensor:
        """Return the probabilities [B, A] for `states` [B, D]."""
        pairs = self.basis.spaces.states if states is self.spaces.states else self._pairs(states)
        assert pairs is not None
        logits = self.temperature * self._observable(pairs)
        return logits.unflatten(-1, (-1, self.n_actions)).softmax(-1)

    def _observable(self, pairs: Tensor) -> Tensor:
        """Return f(s, a) for each of the state-action `pairs`."""
        return self.basis.expand(self.weights[..., None], pairs)[..., 0]

    def _pairs(self, states: Tensor) -> Tensor:
        """Return the vectors of each state paired with every action, [B·A, D + m]."""
        actions = self.spaces.action_vectors(torch.arange(self.n_actions, device=states.device))
        repeated = states.repeat_interleave(len(actions), 0)
        return pair_vectors(self.spaces, repeated, actions.repeat(len(states), 1))

    def _step_scale(self) -> float:
        return 2 / (self.temperature * self.basis.overlap())


class SoftmaxPQCBSPolicy(Softmax1PQCBSPolicy):
    """The Representer Softmax-PQC B&S, which trains an angle φ_i for each centre as well.

        π(a|s) ∝ exp(𝒯 f(s, a)),   f(s, a) = Σ_i w_i sin²(φ_i / 2) κ((s, a), c_i)

        ∇log π(a|s) = 𝒯 (∇f(s, a) − E[∇f(s, a′) | s])

    The paper leaves the circuit open. We use the GIP circuit with one output qubit, and take H_i to
    be N times the projector onto index i and output 1. The branches of the index register do not
    interfere, so the simulator runs each of them separately.

    Args:
        env: an environment with discrete actions.
        kernel: a quantum kernel or its name.
        centres: an array [N, D + m] of state-action pairs, or the number of pairs to choose.
        options: passed on to `Softmax1PQCBSPolicy`.

    References:
        Bossens, Bharti and Thompson, arXiv:2411.06650, Definition 4.4.
    """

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
