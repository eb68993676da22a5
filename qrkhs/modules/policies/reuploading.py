"""The data re-uploading policy, which is the baseline for the paper's kernel policies."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import one_hot

from qrkhs._core import autodiff, limits
from qrkhs._core.errors import InputError, choice, whole, within
from qrkhs._core.rows import OuterRows
from qrkhs._core.sampling import seeded, uniform
from qrkhs.circuits import Circuit, probabilities
from qrkhs.circuits.circuit import qubits_for
from qrkhs.circuits.reuploading import reuploading_circuit
from qrkhs.envs import Environment
from qrkhs.modules.kernels.quantum import safe_divisor
from qrkhs.modules.overrides import differs_from_builtin
from qrkhs.modules.policies.base import Policy
from qrkhs.modules.policies.batches import as_states
from qrkhs.modules.policies.gradients import Batch, Shortcut
from qrkhs.modules.policies.reuploading_closed_form import FusedCircuit
from qrkhs.modules.policies.seeding import RUN_SEED

_MAX_QUBITS = 10  # the closed form stores each layer as a matrix with 4ⁿ entries
_AMPLITUDES_AT_ONCE = 2**15  # scores are computed in slices of this size, which fit in the cache
_DEVIATIONS = 3  # with λ = 1, this many standard deviations of a coordinate are one radian


class ReuploadingPolicy(Policy):
    """The data re-uploading policy of Jerbi et al., as a Softmax-PQC or a Raw-PQC.

    Each layer l rotates every qubit about X, Y and Z by trainable angles, applies a ring of CZ
    gates, and applies R_X(λ_li x_i) to qubit i, where x is the standardised state. A last set of
    trainable rotations ends the circuit. The softmax form has

        π(a|s) ∝ exp(𝒯 z_a),   z_a = Σ_j w_aj ⟨O_j⟩,   ∇log π(a|s) = 𝒯 (∇z_a − E[∇z_a′ | s]).

    The raw form measures the last ⌈log₂ A⌉ qubits, and bit string b selects action b mod A:

        π(a|s) = ⟨P_a⟩,   ∇log π(a|s) = ∇⟨P_a⟩ / ⟨P_a⟩.

    Args:
        env: an environment with discrete actions.
        layers: L, the number of times that the state is encoded.
        form: "softmax" or "raw".
        qubits: n, at most 10. The default is one for each of the state's D coordinates, or the
            number that the raw form measures if that is larger. Qubit i encodes coordinate i mod D.
        observables: the O_j of the softmax form, as strings of n letters I and Z, such as
            ["ZZII", "IIIZ"]. The default is the product of all Z. With a single observable only two
            actions can ever be the most probable, so with more than two actions the default also
            includes the Z of each qubit.
        temperature: 𝒯 of the softmax form, which Jerbi et al. call β. A larger value is greedier.
        seed: the seed of the initial angles, which are uniform in [0, π). The default is the seed
            of the run that builds the policy, or 0 outside a run.
        simulator: "closed-form" (float64) or "circuit" (TorchQuantum, accurate to about 1e-6).

    Attributes:
        angles: the rotation angles, [L + 1, n, 3].
        scales: λ, [L, n], initially 1.
        weights: w, [A, J], or None in the raw form.

    References:
        Bossens, Bharti and Thompson, arXiv:2411.06650, Definitions 3.1 and 3.2, and rows 1 to 3 of
        Table 1. The circuit is from Jerbi et al., "Parametrized Quantum Policies for Reinforcement
        Learning", arXiv:2103.05577.
    """

    _broadcasts = True
    # Every parameter affects every state, which raises the curvature of V by about this factor.
    _curvature_scale_ = 2.0
    shift: Tensor
    unit: Tensor
    eigenvalues: Tensor

    def __init__(
        self,
        env: Environment,
        layers: int = 5,
        form: str = "softmax",
        *,
        qubits: int | None = None,
        observables: Sequence[str] | None = None,
        temperature: float = 1.0,
        seed: int | None = None,
        simulator: str = "closed-form",
    ) -> None:
        super().__init__(env, simulator)
        self.form = choice("form", form, ("softmax", "raw"))
        self.temperature = within("temperature", temperature, "(0, inf)")
        if self.form == "raw" and (observables is not None or temperature != 1):
            raise InputError(
                "the raw form measures its qubits; leave out observables and temperature"
            )
        layers, count = whole("layers", layers), self._checked_qubits(qubits)
        limits.check_size("entries of the layers", layers * 4**count, limits.ENTRIES, "use fewer")
        seed = RUN_SEED.get() if seed is None else seed
        generator = seeded("reuploading", whole("seed", self._settle("seed", seed, 0), 0))
        self.fused = FusedCircuit(count).to(env.device)
        self.angles = nn.Parameter(math.pi * uniform((layers + 1, count, 3), generator, env.device))
        self.scales = nn.Parameter(self.angles.new_ones(layers, count))
        typical = env.typical_states()
        self.register_buffer("shift", typical.mean(0))
        self.register_buffer("unit", _DEVIATIONS * safe_divisor(typical.std(0, correction=0)))
        self.weights: nn.Parameter | None = None
        if self.form == "softmax":
            values = _eigenvalues(observables, self.fused.signs, self.n_actions)
            self.register_buffer("eigenvalues", values, persistent=False)
            weights = _initial_weights(self.n_actions, values.shape[1])
            self.weights = nn.Parameter(weights.to(values))

    def forward(self, states: Tensor) -> Tensor:
        """Return the probabilities [B, A] for `states` [B, D]."""
        return self.__action_probs(self.bit_probabilities(states))

    def bit_probabilities(self, states: Tensor) -> Tensor:
        """Return the distribution [B, 2ⁿ] of measuring all qubits, for `states` [B, D]."""
        if self.simulator == "circuit":
            return probabilities(self._gates(states, self.scales.shape[-1]), "action")
        return self.fused(self.angles, self._encodings(states))

    def circuit(self, states: Any = None) -> Circuit:
        """Return the re-uploading circuit for `states`, or the policy oracle Π if none are given.

        Π needs a finite MDP. In the raw form, it is the circuit with its encoding controlled on the
        register "state". A softmax is computed classically, so in that form Π is a state
        preparation of the table π(a|s).

        Args:
            states: vectors [..., D] or indices [...], whose batch axes become the circuit's. The
                qubits that the raw form measures are in the register "action", and the others in
                "work".
        """
        measured = min(qubits_for(self.n_actions), self.scales.shape[-1])
        if states is not None:
            vectors = self.spaces.state_vectors(as_states(self.spaces, states))
            encodings = self.scales * self._inputs(vectors)[..., None, :]
            return reuploading_circuit(self.angles, encodings, measured)
        if self.spaces.states is None:
            raise InputError("this task's states cannot be listed; call circuit(states) for some")
        table = self._all_states()
        if self.form == "softmax" or differs_from_builtin(self, lambda: self.__builtin(table)):
            return super().circuit()
        return self._coherent(self._gates(table, measured))

    def _checked_qubits(self, qubits: int | None) -> int:
        """Return the number of qubits: `qubits` if it is valid, or by default the fewest needed."""
        measured = qubits_for(self.n_actions) if self.form == "raw" else 0
        least = max(self.spaces.state_dim, measured)
        if least > _MAX_QUBITS:
            raise InputError(
                f"the reuploading policy would need {least} qubits here, and has at most "
                f"{_MAX_QUBITS}; use a kernel policy, or observations with fewer coordinates"
            )
        return whole("qubits", least if qubits is None else qubits, least, _MAX_QUBITS)

    def _inputs(self, states: Tensor) -> Tensor:
        """Return the standardised state x, repeated to give each qubit a coordinate; [..., n]."""
        inputs, count = (states.to(self.unit.dtype) - self.shift) / self.unit, self.scales.shape[-1]
        return inputs if count == len(self.unit) else inputs.tile(count)[..., :count]

    def _encodings(self, states: Tensor) -> Tensor:
        """Return the encoding angles λ_li x_i, [..., B, L, n]."""
        return self.scales[..., None, :, :] * self._inputs(states)[:, None]

    def _gates(self, states: Tensor, measured: int) -> Circuit:
        return reuploading_circuit(
            self.angles[..., None, :, :, :], self._encodings(states), measured
        )

    def __builtin(self, states: Tensor) -> Tensor:
        """Return π(a|s) of the built-in circuit, ignoring any overrides."""
        return self.__action_probs(self.fused(self.angles, self._encodings(states)))

    def __action_probs(self, bit_probs: Tensor) -> Tensor:
        """Return π(a|s), [B, A], from the probabilities [B, 2ⁿ] of the bit strings."""
        if self.weights is None:
            return bit_probs @ self.__action_mask(bit_probs).to(bit_probs.dtype)
        observed = bit_probs @ self.eigenvalues.to(bit_probs.dtype)
        return (self.temperature * observed @ self.weights.mT.to(bit_probs.dtype)).softmax(-1)

    def __action_mask(self, bit_probs: Tensor) -> Tensor:
        """Return a mask [2ⁿ, A] of the action that each bit string selects in the raw form."""
        strings = torch.arange(bit_probs.shape[-1], device=bit_probs.device)
        actions = strings % 2 ** qubits_for(self.n_actions) % self.n_actions
        return actions[:, None] == torch.arange(self.n_actions, device=bit_probs.device)

    def _score_shortcuts(self, batch: Batch) -> list[Shortcut]:
        """Return the closed form of the scores, which uses the adjoint method."""

        def formula() -> OuterRows | None:
            own = [id(parameter) for parameter in (self.angles, self.scales, self.weights)]
            if any(id(parameter) not in own for parameter in batch.parameters):
                return None  # a parameter is pruned or parametrised, or a subclass has added one
            count, dim = len(batch.states), sum(p.numel() for p in batch.parameters)
            autodiff.check_jacobian_size(count, dim)
            rows = self.angles.new_empty(count, dim)
            step = _AMPLITUDES_AT_ONCE >> self.scales.shape[1]
            for start in range(0, count, step):
                part = slice(start, start + step)
                scores = self.__scores(batch.vectors(batch.states[part]), batch.operands[part])
                wanted = [scores[own.index(id(p))].flatten(1) for p in batch.parameters]
                rows[part] = torch.cat(wanted, 1)
            return OuterRows.of(rows)

        return [formula]

    def __scores(self, states: Tensor, actions: Tensor) -> list[Tensor]:
        """Return ∇log π(a|s) for the angles, the scales and the weights (if any), batch axis first.

        Each local variable `by_x` is the derivative of log π(a|s) with respect to x.
        """
        encodings = self._encodings(states)
        bit_probs = self.fused(self.angles, encodings)
        probs, by_weight = self.__action_probs(bit_probs), []
        if self.weights is None:
            chosen = probs.gather(1, actions[:, None])
            by_bits = torch.where(chosen > 0, self.__action_mask(bit_probs).T[actions] / chosen, 0)
        else:
            by_z = self.temperature * (one_hot(actions, self.n_actions) - probs)
            by_bits = by_z @ self.weights @ self.eigenvalues.T
            by_weight = [by_z[:, :, None] * (bit_probs @ self.eigenvalues)[:, None]]
        by_angle, by_encoding = self.fused.slopes(self.angles, encodings, by_bits)
        return [by_angle, by_encoding * self._inputs(states)[:, None], *by_weight]

    def _step_scale(self) -> float:
        return 1 / self.angles.numel() ** 0.5  # the changes of all angles add up


def _eigenvalues(observables: Sequence[str] | None, signs: Tensor, actions: int) -> Tensor:
    """Return the eigenvalue of each observable in each basis state, [2ⁿ, J]."""
    count = len(signs)
    singles = ["I" * i + "Z" + "I" * (count - 1 - i) for i in range(count)]
    default = ["Z" * count, *(singles if actions > 2 and count > 1 else ())]
    given: Any = default if observables is None else observables
    given = [given] if isinstance(given, str) else given
    words = [str(word).upper() for word in given] if isinstance(given, list | tuple) else []
    if not words or any(len(word) != count or set(word) - {"I", "Z"} for word in words):
        raise InputError(
            f"observables must list strings of {count} letters I and Z, such as "
            f"{'Z' * count!r}, not {observables!r}; the last rotations reach any other axis"
        )
    return torch.stack([signs[[letter == "Z" for letter in word]].prod(0) for word in words], 1)


def _initial_weights(actions: int, observables: int) -> Tensor:
    """Return weights [A, J] that differ between actions; otherwise no angle would have a gradient.

    For two actions and one observable they are +1 and −1.
    """
    phases = torch.linspace(0, math.pi, actions, dtype=torch.float64)[:, None]
    return (phases * (1 + torch.arange(observables) % max(1, actions - 1))).cos() / observables**0.5
