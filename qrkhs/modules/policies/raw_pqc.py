"""Policies whose action is the measured bit string of a Representer PQC."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from qrkhs._core.errors import InputError, choice, within
from qrkhs._core.rows import OuterRows
from qrkhs.circuits import Circuit, probabilities
from qrkhs.circuits.circuit import qubits_for
from qrkhs.circuits.policies import gip_circuit, kronecker_circuit, rotations
from qrkhs.circuits.preparation import chance_angle
from qrkhs.circuits.simulator import density_matrix
from qrkhs.envs import Environment
from qrkhs.modules.kernels.registry import KERNELS, Kernel
from qrkhs.modules.policies.base import Policy
from qrkhs.modules.policies.gradients import Batch, Shortcut, by_common_shift
from qrkhs.modules.policies.kernel_policy import need_quantum_kernel, state_basis
from qrkhs.modules.resizing import is_pruned

_ANGLES = ("weights", "parametrizations.weights.original")  # as they are, and when pruned


class RawPQC(Policy):
    """Measures ⌈log₂ A⌉ qubits. Bit string b stands for action b mod A."""

    def bit_probabilities(self, states: Tensor) -> Tensor:
        """The distribution of the action register for `states` [B, D], as [B, 2^qubits]."""
        raise NotImplementedError

    def forward(self, states: Tensor) -> Tensor:
        """Probabilities [B, A] for `states` [B, D]."""
        return self._folded(self.bit_probabilities(states))

    def _expectations(self, states: Tensor, matrices: Tensor) -> Tensor:
        """⟨H⟩ on the action register, [B, K], for Hermitian `matrices` [K, 2^qubits, 2^qubits]."""
        raise NotImplementedError

    def _folded(self, probs: Tensor) -> Tensor:
        spare = -probs.shape[-1] % self.n_actions
        return nn.functional.pad(probs, (0, spare)).unflatten(-1, (-1, self.n_actions)).sum(-2)

    def _mean_action(self, angles: Tensor) -> Tensor:
        """Σ_a ψ(a)² a for quantum policy weights with these angles."""
        assert self.spaces.actions is not None
        return self._folded(bit_strings(angles)) @ self.spaces.actions


def bit_strings(angles: Tensor) -> Tensor:
    """The distribution [..., 2^k] of k qubits, each turned by R_Y(angles[..., j])."""
    probs = torch.ones_like(angles[..., :1])
    for half in (angles / 2).unbind(-1):
        qubit = torch.stack([half.cos(), half.sin()], -1).square()
        probs = (probs[..., :, None] * qubit[..., None, :]).flatten(-2)
    return probs


def _turned_expectations(angles: Tensor, matrices: Tensor) -> Tensor:
    """⟨H⟩ [..., K] on qubits turned by R_Y(angles[..., j]). Their amplitudes are real."""
    state = torch.ones_like(angles[..., :1])
    for half in (angles / 2).unbind(-1):
        qubit = torch.stack([half.cos(), half.sin()], -1)
        state = (state[..., :, None] * qubit[..., None, :]).flatten(-2)
    return torch.einsum("...i,kij,...j->...k", state, matrices.real, state)


def _simulated_expectations(circuit: Circuit, matrices: Tensor) -> Tensor:
    return torch.einsum("...ij,kji->...k", density_matrix(circuit, "action"), matrices).real


class KroneckerPolicy(RawPQC):
    """The Kronecker Representer PQC: in state s, action qubit j is turned by R_Y(θ[s, j]).

    Args:
        env: a finite MDP.
        kernel: "delta" or None; it has no other.
        parametrisation: "angle" trains θ, from π/2. "probability" trains p = sin²(θ/2), from
            1/2; a p outside [0, 1] acts like the nearer end.
        margin: training keeps each θ this far from the multiples of π. The score of the rarer
            outcome is 2 / that distance, and a bounded estimator's error grows with it.
        simulator: "circuit" (TorchQuantum, good to about 1e-6) or "closed-form" (float64).

    Attributes:
        weights: θ or p, [S, action qubits].
    """

    _broadcasts = True

    def __init__(
        self,
        env: Environment,
        kernel: str | Kernel | None = None,
        *,
        parametrisation: str = "angle",
        margin: float = 0.05,
        simulator: str = "circuit",
    ) -> None:
        super().__init__(env, simulator)
        if self.spaces.states is None:
            raise InputError("the kronecker policy needs a finite MDP; use softmax or gip here")
        if not is_delta(kernel):
            raise InputError("the kronecker policy has the delta kernel only; gip takes others")
        self.parametrisation = choice("parametrisation", parametrisation, ("angle", "probability"))
        self.margin = within("margin", margin, "[0, 1]")
        shape = len(self.spaces.states), qubits_for(self.n_actions)
        start = math.pi / 2 if self.parametrisation == "angle" else 0.5
        self.weights = nn.Parameter(self.spaces.states.new_full(shape, start))

    def bit_probabilities(self, states: Tensor) -> Tensor:
        return self._measured(self._weights_in(states))

    def circuit(self) -> Circuit:
        """Π as one rotation of each action qubit, controlled on the state."""
        angles = self._angles(self.weights)
        if self._departs_from(lambda: self._folded(bit_strings(angles))):
            return super().circuit()
        return kronecker_circuit(angles)

    def classical_weights(self) -> Tensor:
        """β, [S, m]: the mean action is Σ_i β_i δ(s, c_i)."""
        return self._mean_action(self._angles(self.weights))

    @torch.no_grad()
    def constrain(self) -> None:
        """Keep each angle `margin` away from the multiples of π."""
        if not isinstance(self.weights, nn.Parameter) and not is_pruned(self, "weights"):
            return  # a user's parametrisation keeps the angles where it wants them
        own = (p for n, p in self.named_parameters() if n in _ANGLES and p.requires_grad)
        for parameter in own:
            if self.parametrisation == "probability":
                parameter.clamp_(math.sin(self.margin / 2) ** 2, math.cos(self.margin / 2) ** 2)
            else:
                pole = (parameter / math.pi).floor() * math.pi
                parameter.clamp_(pole + self.margin, pole + math.pi - self.margin)

    def _score_shortcuts(self, batch: Batch) -> list[Shortcut]:
        """A state's actions depend on its own angles alone."""
        table, states = self._all_states(), batch.states
        numbers = _nearest(states, table) if states.is_floating_point() else states
        one_hot = OuterRows(len(table), numbers, table.new_ones(len(numbers), 1))
        return [lambda: by_common_shift(batch, self.weights, one_hot)]

    def _step_scale(self) -> float:
        return 0.5

    def _weights_in(self, states: Tensor) -> Tensor:
        table = self._all_states()
        return self.weights if states is table else self.weights[..., _nearest(states, table), :]

    def _expectations(self, states: Tensor, matrices: Tensor) -> Tensor:
        angles = self._angles(self._weights_in(states))
        if self.simulator == "circuit":
            return _simulated_expectations(rotations(angles), matrices)
        return _turned_expectations(angles, matrices)

    def _angles(self, weights: Tensor) -> Tensor:
        if self.parametrisation == "angle":
            return weights
        # dθ/dp is infinite at 0 and 1. Just inside, the chain rule gives the right finite slope.
        inside = torch.where((weights >= 0) & (weights <= 1), weights, weights.detach().clamp(0, 1))
        return chance_angle(inside + (inside.clamp(1e-14, 1 - 1e-14) - inside).detach())

    def _measured(self, weights: Tensor) -> Tensor:
        angles = self._angles(weights)
        if self.simulator == "circuit":
            return probabilities(rotations(angles), "action")
        return bit_strings(angles)


def _nearest(states: Tensor, table: Tensor) -> Tensor:
    return torch.cdist(states.to(table.dtype), table, p=1).argmin(1)


def is_delta(kernel: str | Kernel | None) -> bool:
    """Whether a `kernel` argument is the delta kernel or left open."""
    found = KERNELS.find(kernel) if isinstance(kernel, str) else type(kernel)
    return kernel is None or found is KERNELS.classes["delta"]


class GIPPolicy(RawPQC):
    """The general inner product Representer PQC.

    It picks one of N centres uniformly, and with chance κ(s, c_j) turns the action qubits by that
    centre's angles. So no centre decides more than 1/N of what happens in a state.

    Args:
        env: an environment whose actions can be listed.
        kernel: a quantum kernel or its name; by default "squared-cosine".
        centres: how many to choose (by default up to 4), or an array [N, D].
        bias: first turn the action qubits by learnable angles of their own.
        learn_kernel: train the kernel's parameters along with the angles.
        kernel_options: the options of a named kernel; see `make_kernel`.
        simulator: "closed-form" (float64) or "circuit" (TorchQuantum, good to about 1e-6).

    Attributes:
        weights: the centres' angles, [N, action qubits].
    """

    _broadcasts = True

    def __init__(
        self,
        env: Environment,
        kernel: str | Kernel | None = None,
        centres: Any = 4,
        *,
        bias: bool = True,
        learn_kernel: bool = False,
        kernel_options: dict[str, Any] | None = None,
        simulator: str = "closed-form",
    ) -> None:
        super().__init__(env, simulator)
        kernel = "squared-cosine" if kernel is None else kernel
        self.basis = state_basis(self, env, kernel, centres, kernel_options, learn_kernel)
        need_quantum_kernel(self.basis, "a Representer PQC")
        qubits, centres = qubits_for(self.n_actions), self.basis.centres
        start = 0.0 if bias else math.pi / 2  # either way, a chosen centre acts uniformly
        self.weights = nn.Parameter(centres.new_full((len(centres), qubits), start))
        self.bias = nn.Parameter(centres.new_full((qubits,), math.pi / 2)) if bias else None

    def bit_probabilities(self, states: Tensor) -> Tensor:
        if self.simulator == "circuit":
            return probabilities(self._circuit(states, compact=True), "action")
        return self._over_branches(bit_strings, states)

    def circuit(self, compact: bool = False) -> Circuit:
        """Π with a feature register for each centre, as in the paper; if `compact`, one for all."""
        if self._departs_from(
            lambda: self._folded(GIPPolicy.bit_probabilities(self, self._all_states()))
        ):
            return super().circuit()
        return self._coherent(self._circuit(self._all_states(), compact))

    def classical_weights(self) -> Tensor:
        """β, [N, m]: the mean action is `default_action()` + Σ_j β_j κ(s, c_j)."""
        return (self._mean_action(self.weights + self._bias()) - self.default_action()) / len(
            self.basis
        )

    def default_action(self) -> Tensor:
        """The mean action where no centre acts, [m]. On a grid and without bias it is 0."""
        return self._mean_action(self._bias())[0]

    def _expectations(self, states: Tensor, matrices: Tensor) -> Tensor:
        if self.simulator == "circuit":
            return _simulated_expectations(self._circuit(states, compact=True), matrices)
        return self._over_branches(lambda angles: _turned_expectations(angles, matrices), states)

    def _over_branches(self, measure: Callable[[Tensor], Tensor], states: Tensor) -> Tensor:
        """The mean of what is measured after given angles. The branches do not interfere."""
        bias = self._bias()
        idle = measure(bias)
        gains = self.basis.expand(measure(self.weights + bias) - idle, states)
        return idle + gains / len(self.basis)

    def _bias(self) -> Tensor:
        return (
            torch.zeros_like(self.weights[..., :1, :])
            if self.bias is None
            else self.bias[..., None, :]
        )

    def _circuit(self, states: Tensor, compact: bool) -> Circuit:
        overlap, centres = self.basis.kernel.overlap_circuit, self.basis.centres
        overlaps = (
            overlap(states[:, None], centres) if compact else [overlap(states, c) for c in centres]
        )
        bias = None if self.bias is None else self._bias()
        return gip_circuit(overlaps, self.weights[..., None, :, :], bias)
