"""The device that runs each experiment as a circuit on TorchQuantum. For small oracles only."""

import math

import torch
from torch import Tensor

from qrkhs._core import limits
from qrkhs._core.sampling import binomial, categorical, multinomial
from qrkhs.circuits import (
    Circuit,
    amplified,
    phase_estimation,
    prepare_amplitudes,
    prepare_distribution,
    probabilities,
)
from qrkhs.circuits.preparation import chance_angle, padded
from qrkhs.circuits.simulator import check_width
from qrkhs.estimators import costs, laws
from qrkhs.estimators.device import Device, PhaseState, Shell

_MOST_CALLS = 2**13
_MEND = "lower the budget or use the emulator backend"


class StatevectorDevice(Device):
    """State preparation, reflections, Grover powers and Fourier transforms, gate by gate.

    The phase oracle alone is one diagonal gate, with truncation, in place of its polynomial.
    """

    def _prepare(self) -> Circuit:
        return prepare_distribution(self._outcomes().probs, "outcome")

    def _flagged(self, shell: Shell | None, trial: int, flag: int) -> Circuit:
        """The oracle, followed by the rotation of one flag."""
        if shell is None:
            chances = self._places(self._outcomes().values)[:, flag]
        else:
            chances = self._inside(shell, flag)[trial].double()
        circuit = self._prepare().then(Circuit(flag=1))
        return circuit.ry(("flag", 0), chance_angle(padded(chances)), circuit["outcome"])

    def _grover_circuit(self, rounds: int, shell: Shell | None, trial: int, flag: int) -> Circuit:
        _check_calls(costs.grover_queries(rounds))
        return amplified(self._flagged(shell, trial, flag), rounds)

    def _phase_estimation_circuit(
        self, points: int, offsets: Tensor, shell: Shell | None, trial: int, flag: int
    ) -> Circuit:
        _check_calls(costs.phase_estimation_queries(points))
        return phase_estimation(self._flagged(shell, trial, flag), points.bit_length() - 1, offsets)

    def _phase_circuit(self, state: PhaseState, offsets: Tensor, trial: int) -> Circuit:
        """The grid's registers "x0", "x1", … before measurement, batched over offsets [runs, d]."""
        points = int(state.points[trial])
        check_width(self.dim * (points.bit_length() - 1))
        weights, values = self._outcomes().probs, self._outcomes().values - state.centre[trial]
        limits.check_size("grid points × outcomes", points**self.dim * len(weights), 2**31, _MEND)
        if state.shell is not None:
            boosted = self._grover_circuit(
                int(self._per_trial(state.rounds)[trial]), state.shell, trial, 0
            )
            weights = probabilities(boosted, "outcome", "flag")[: len(weights), 1]
        cells = torch.arange(points, dtype=torch.float64, device=values.device)
        grid = torch.cartesian_prod(*[(cells + 0.5) / points - 0.5] * self.dim).view(-1, self.dim)
        terms = (state.scale[trial] * x @ values.T for x in grid.split(1 + 2**22 // len(weights)))
        phases = state.strength[trial] * torch.cat([(z * (z.abs() <= 1)) @ weights for z in terms])
        names = [f"x{i}" for i in range(self.dim)]
        window = laws.kaiser(points, state.window).to(cells)
        circuit = Circuit().then(*(prepare_amplitudes(window, name) for name in names))
        circuit = circuit.phase(phases, circuit.wires)
        for name, offset in zip(names, offsets.unbind(-1), strict=True):
            circuit = circuit.phase(2 * math.pi * offset[:, None] * cells / points, circuit[name])
            circuit = circuit.inverse_qft(name)
        return circuit

    def _sample_means(self, samples: int, count: int) -> Tensor:
        values = self._outcomes().values
        probs = probabilities(self._prepare())[: len(values)]
        return multinomial(samples, probs.expand(count, -1), self._generator) @ values / samples

    def _amplify(self, rounds: Tensor, shots: Tensor, shell: Shell | None) -> Tensor:
        chances = torch.zeros_like(shots, dtype=torch.float64)
        for trial, flag in shots.nonzero().tolist():
            circuit = self._grover_circuit(int(rounds[trial, flag]), shell, trial, flag)
            chances[trial, flag] = probabilities(circuit, "flag")[1]
        return binomial(shots, chances, self._generator)

    def _search(self, rounds: Tensor, shots: Tensor, shell: Shell) -> Tensor:
        found, norms = torch.full_like(shell.inner, -torch.inf), self._norms(shell.centre)
        for trial, flag in shots.nonzero().tolist():
            circuit = self._grover_circuit(int(rounds[trial, flag]), shell, trial, flag)
            probs = probabilities(circuit, "outcome")[: norms.shape[1]]
            found[trial, flag] = norms[trial, categorical(probs, self._generator)]
        return found.masked_fill(found <= shell.inner, -torch.inf)

    def _estimate_phase(self, points: Tensor, offsets: Tensor, shell: Shell | None) -> Tensor:
        outcomes = torch.zeros_like(offsets, dtype=torch.long)
        for trial, flag in (points > 1).nonzero().tolist():
            circuit = self._phase_estimation_circuit(
                int(points[trial, flag]), offsets[trial, flag], shell, trial, flag
            )
            outcomes[trial, flag] = categorical(probabilities(circuit, "phase"), self._generator)
        return outcomes

    def _read_phases(self, state: PhaseState, offsets: Tensor) -> Tensor:
        outcomes = torch.zeros_like(offsets, dtype=torch.long)
        for (trial,) in state.strength.nonzero().tolist():
            probs = probabilities(self._phase_circuit(state, offsets[trial], trial))
            drawn = categorical(probs.flatten(1), self._generator)
            outcomes[trial] = torch.stack(torch.unravel_index(drawn, probs.shape[1:]), -1)
        return outcomes

    def _distance(self, state: PhaseState) -> Tensor:
        return torch.zeros_like(state.strength)


def _check_calls(calls: int) -> None:
    limits.check_size("oracle calls in one simulated circuit", calls, _MOST_CALLS, _MEND)
