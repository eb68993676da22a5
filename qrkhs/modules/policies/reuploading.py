"""The data re-uploading policy: the baseline that the paper sets its kernel policies against."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from qrkhs._core import autodiff, limits
from qrkhs._core.errors import InputError, choice, whole, within
from qrkhs._core.rows import OuterRows
from qrkhs._core.sampling import seeded, uniform
from qrkhs.circuits import Circuit, probabilities
from qrkhs.circuits.circuit import qubits_for
from qrkhs.circuits.reuploading import reuploading_circuit
from qrkhs.envs import Environment
from qrkhs.modules.kernels.quantum import spread
from qrkhs.modules.policies.base import Policy
from qrkhs.modules.policies.batches import as_states
from qrkhs.modules.policies.gradients import Batch, Shortcut
from qrkhs.modules.policies.reuploading_closed_form import FusedCircuit
from qrkhs.modules.policies.seeding import RUN_SEED

_MOST_QUBITS = 10  # a fused layer has 4ⁿ entries
_AMPLITUDES_AT_ONCE = 2**15  # in one slice of a batch of scores, which then stays in the cache
_DEVIATIONS = 3  # so many standard deviations of a coordinate are one radian, at a scale of 1


class ReuploadingPolicy(Policy):
    """The data re-uploading circuit of Jerbi et al. (arXiv:2103.05577).

    A layer turns each qubit about X, Y and Z by trained angles, applies a ring of CZ gates, and
    turns qubit i by R_X(λ_li x_i), where x is the standardised state. Rotations end the circuit.
    In the softmax form π(a|s) ∝ exp(𝒯 Σ_j w_aj ⟨O_j⟩). The raw form measures the last ⌈log₂ A⌉
    qubits, and bit string b stands for action b mod A.

    Args:
        env: an environment whose actions can be listed.
        layers: L, how often the state is encoded.
        form: "softmax" or "raw".
        qubits: n, at most 10; by default one for each of the state's D coordinates, or as many as
            the raw form measures. Qubit i encodes coordinate i mod D.
        observables: the softmax form's O_j, as strings of n letters I and Z, such as ["ZZII",
            "IIIZ"]. By default the product of all Z. With one observable only two actions can ever
            be the likeliest, so where there are more, each qubit's own Z is added.
        temperature: 𝒯 of the softmax form, which is Jerbi et al.'s β. Larger is greedier.
        seed: fixes the first angles, which are uniform in [0, π). By default it is the seed of
            the run that builds the policy, or else 0.
        simulator: "closed-form" (float64) or "circuit" (TorchQuantum, good to about 1e-6).

    Attributes:
        angles: [L + 1, n, 3].
        scales: λ, [L, n], at first 1.
        weights: w, [A, J]; None in the raw form.
    """

    _broadcasts = True
    _bending = 2.0  # every parameter acts on every state, so a joint move bends V this much faster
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
        self.register_buffer("unit", _DEVIATIONS * spread(typical.std(0, correction=0)))
        self.weights: nn.Parameter | None = None
        if self.form == "softmax":
            values = _eigenvalues(observables, self.fused.signs, self.n_actions)
            self.register_buffer("eigenvalues", values, persistent=False)
            self.weights = nn.Parameter(_first_weights(self.n_actions, values.shape[1]).to(values))

    def forward(self, states: Tensor) -> Tensor:
        """Probabilities [B, A] for `states` [B, D]."""
        return self._decided(self.bit_probabilities(states))

    def bit_probabilities(self, states: Tensor) -> Tensor:
        """The distribution of measuring all qubits for `states` [B, D], as [B, 2ⁿ]."""
        if self.simulator == "circuit":
            return probabilities(self._gates(states, self.scales.shape[-1]), "action")
        return self.fused(self.angles, self._encodings(states))

    def circuit(self, states: Any = None) -> Circuit:
        """The re-uploading circuit for some states, or without any the policy oracle Π.

        Π needs a finite MDP. In the raw form it is the circuit with its encoding controlled on
        the register "state". A softmax is computed classically, so its Π prepares the table.

        Args:
            states: vectors [..., D] or numbers [...], which give the circuit's batch axes. Its
                registers are "work" and, for the qubits that the raw form measures, "action".
        """
        measured = min(qubits_for(self.n_actions), self.scales.shape[-1])
        if states is not None:
            vectors = self.spaces.state_vectors(as_states(self.spaces, states))
            encodings = self.scales * self._inputs(vectors)[..., None, :]
            return reuploading_circuit(self.angles, encodings, measured)
        if self.spaces.states is None:
            raise InputError("this task's states cannot be listed; call circuit(states) for some")
        table = self._all_states()
        if self.form == "softmax" or self._departs_from(lambda: self._unchanged(table)):
            return super().circuit()
        return self._coherent(self._gates(table, measured))

    def _checked_qubits(self, qubits: int | None) -> int:
        least = max(self.spaces.state_dim, qubits_for(self.n_actions) * (self.form == "raw"))
        if least > _MOST_QUBITS:
            raise InputError(
                f"the reuploading policy would need {least} qubits here, and has at most "
                f"{_MOST_QUBITS}; use a kernel policy, or observations with fewer coordinates"
            )
        return whole("qubits", least if qubits is None else qubits, least, _MOST_QUBITS)

    def _inputs(self, states: Tensor) -> Tensor:
        """x, with a coordinate for each qubit; [..., n]."""
        inputs, count = (states.to(self.unit.dtype) - self.shift) / self.unit, self.scales.shape[-1]
        return inputs if count == len(self.unit) else inputs.tile(count)[..., :count]

    def _encodings(self, states: Tensor) -> Tensor:
        return self.scales[..., None, :, :] * self._inputs(states)[:, None]

    def _gates(self, states: Tensor, measured: int) -> Circuit:
        return reuploading_circuit(
            self.angles[..., None, :, :, :], self._encodings(states), measured
        )

    def _unchanged(self, states: Tensor) -> Tensor:
        """What the circuit gives, whatever a subclass makes of it."""
        return self._decided(self.fused(self.angles, self._encodings(states)))

    def _decided(self, chances: Tensor) -> Tensor:
        """π from the chances of the bit strings."""
        if self.weights is None:
            return chances @ self._outcomes(chances).to(chances.dtype)
        observed = chances @ self.eigenvalues.to(chances.dtype)
        return (self.temperature * observed @ self.weights.mT.to(chances.dtype)).softmax(-1)

    def _outcomes(self, chances: Tensor) -> Tensor:
        """Whether each bit string stands for each action, [2ⁿ, A]."""
        strings = torch.arange(chances.shape[-1], device=chances.device)
        actions = strings % 2 ** qubits_for(self.n_actions) % self.n_actions
        return actions[:, None] == torch.arange(self.n_actions, device=chances.device)

    def _score_shortcuts(self, batch: Batch) -> list[Shortcut]:
        def closed() -> OuterRows | None:
            own = [id(parameter) for parameter in (self.angles, self.scales, self.weights)]
            if any(id(parameter) not in own for parameter in batch.parameters):
                return None  # one is pruned or parametrised, or a subclass has more
            count, dim = len(batch.states), sum(p.numel() for p in batch.parameters)
            autodiff.check_jacobian_size(count, dim)
            rows, step = (
                self.angles.new_empty(count, dim),
                _AMPLITUDES_AT_ONCE >> self.scales.shape[1],
            )
            for start in range(0, count, step):
                part = slice(start, start + step)
                slopes = self._slopes(batch.vectors(batch.states[part]), batch.partners[part])
                wanted = [slopes[own.index(id(p))].flatten(1) for p in batch.parameters]
                rows[part] = torch.cat(wanted, 1)
            return OuterRows.of(rows)

        return [closed]

    def _slopes(self, states: Tensor, actions: Tensor) -> list[Tensor]:
        """∇log π(a|s) in the angles, the scales and any weights, each with the batch first."""
        encodings = self._encodings(states)
        chances = self.fused(self.angles, encodings)
        probs, rest = self._decided(chances), []
        if self.weights is None:
            chosen = probs.gather(1, actions[:, None])
            pulls = torch.where(chosen > 0, self._outcomes(chances).T[actions] / chosen, 0)
        else:
            gaps = self.temperature * (nn.functional.one_hot(actions, self.n_actions) - probs)
            pulls = gaps @ self.weights @ self.eigenvalues.T
            rest = [gaps[:, :, None] * (chances @ self.eigenvalues)[:, None]]
        by_angle, by_encoding = self.fused.slopes(self.angles, encodings, pulls)
        return [by_angle, by_encoding * self._inputs(states)[:, None], *rest]

    def _step_scale(self) -> float:
        return 1 / self.angles.numel() ** 0.5  # all the angles act together


def _eigenvalues(observables: Sequence[str] | None, signs: Tensor, actions: int) -> Tensor:
    """The value of each observable in each basis state, [2ⁿ, J]."""
    count = len(signs)
    singles = ["I" * i + "Z" + "I" * (count - 1 - i) for i in range(count)]
    usual = ["Z" * count, *(singles if actions > 2 and count > 1 else ())]
    given: Any = usual if observables is None else observables
    given = [given] if isinstance(given, str) else given
    words = [str(word).upper() for word in given] if isinstance(given, list | tuple) else []
    if not words or any(len(word) != count or set(word) - {"I", "Z"} for word in words):
        raise InputError(
            f"observables must list strings of {count} letters I and Z, such as "
            f"{'Z' * count!r}, not {observables!r}; the last rotations reach any other axis"
        )
    return torch.stack([signs[[letter == "Z" for letter in word]].prod(0) for word in words], 1)


def _first_weights(actions: int, observables: int) -> Tensor:
    """They must tell the actions apart, or no angle has a gradient: ±1 for two actions."""
    turns = torch.linspace(0, math.pi, actions, dtype=torch.float64)[:, None]
    return (turns * (1 + torch.arange(observables) % max(1, actions - 1))).cos() / observables**0.5
