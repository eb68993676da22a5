"""The device that simulates each experiment's circuit on TorchQuantum, for small oracles."""

import functools
import math

import torch
from torch import Tensor

from qrkhs._core import limits
from qrkhs._core.errors import InputError
from qrkhs._core.sampling import binomial, categorical, multinomial, pick
from qrkhs.circuits import Circuit, amplified, phase_estimation, prepare_amplitudes, probabilities
from qrkhs.circuits.preparation import padded, prepare_distribution, ry_angle
from qrkhs.circuits.simulator import check_width
from qrkhs.estimators.devices import costs
from qrkhs.estimators.devices.base import Device, PhaseState, Shell
from qrkhs.estimators.devices.outcomes import window_amplitudes
from qrkhs.oracles import sampling
from qrkhs.oracles.events import ListedEvent, SureEvent

_MAX_CALLS = 2**13  # oracle calls in one circuit, to bound the time of its simulation
_MAX_SHOTS = 2**24  # shots of one circuit whose outcomes are stored, to bound the memory
_ADVICE = "lower the budget or use the emulator backend"


class StatevectorDevice(Device):
    """Runs state preparation, Grover rounds and Fourier transforms gate by gate.

    The one exception is the phase oracle. It is applied as a single diagonal gate, truncation
    included, instead of as the polynomial of oracle calls that is charged for it.
    """

    def _flagged(self, shell: Shell | None, trial: int, flag: int) -> Circuit:
        """Build the oracle followed by the rotation of one flag, for one trial."""
        if shell is None:
            flag_probs = self._normalised(self._outcomes().values)[:, flag]
        else:
            flag_probs = self._inside(shell, flag)[trial].double()
        return _probability_oracle(self._outcomes().probs, flag_probs)

    def _grover_circuit(self, rounds: int, shell: Shell | None, trial: int, flag: int) -> Circuit:
        _check_calls(costs.grover_queries(rounds))
        return amplified(self._flagged(shell, trial, flag), rounds)

    @functools.cached_property
    def _listed_event(self) -> ListedEvent:
        """The oracle's event as a list of outcomes, from which its circuit can be built."""
        event = self._oracle_event
        if isinstance(event, SureEvent):
            listing = sampling.sample_distribution(self._oracle, self._generator)
            if listing is not None:
                event = ListedEvent(listing, torch.ones_like(listing.probs, dtype=torch.bool))
        if not isinstance(event, ListedEvent):
            raise InputError(
                "the statevector needs a list of the event's outcomes, and this oracle has too "
                "many; use the emulator backend"
            )
        return event

    @functools.cached_property
    def _measured(self) -> list[Tensor]:
        """For each trial, the indices of the outcomes of its unread hits."""
        return [self.queries.new_zeros(0, dtype=torch.long)] * self.trials

    def _event_circuit(self, rounds: int) -> Circuit:
        """Build the oracle with a flag on its event, followed by `rounds` Grover rounds."""
        _check_calls(costs.grover_queries(rounds))
        event = self._listed_event
        return amplified(_probability_oracle(event.listing.probs, event.marked.double()), rounds)

    def _phase_estimation_circuit(
        self, points: int, offsets: Tensor, shell: Shell | None, trial: int, flag: int
    ) -> Circuit:
        _check_calls(costs.phase_estimation_queries(points))
        return phase_estimation(self._flagged(shell, trial, flag), points.bit_length() - 1, offsets)

    def _phase_circuit(self, state: PhaseState, offsets: Tensor, trial: int) -> Circuit:
        """Build one trial's circuit of `read_phases`, as a batch over `offsets` [runs, d].

        It follows steps 2a to 2c of QBounded in the paper's Section 6.1: prepare the grid on the
        registers "x0", "x1", …, apply the truncated phase, and invert the Fourier transform.
        """
        points = int(state.points[trial])
        check_width(self.dim * (points.bit_length() - 1))
        weights, values = self._outcomes().probs, self._outcomes().values - state.centre[trial]
        limits.check_size("grid points × outcomes", points**self.dim * len(weights), 2**31, _ADVICE)
        if state.shell is not None:
            rounds = int(self._per_trial(state.rounds)[trial])
            grover = self._grover_circuit(rounds, state.shell, trial, 0)
            weights = probabilities(grover, "outcome", "flag")[: len(weights), 1]
        cells = torch.arange(points, dtype=torch.float64, device=values.device)
        grid = torch.cartesian_prod(*[(cells + 0.5) / points - 0.5] * self.dim).view(-1, self.dim)
        terms = (state.scale[trial] * x @ values.T for x in grid.split(1 + 2**22 // len(weights)))
        phases = state.strength[trial] * torch.cat([(z * (z.abs() <= 1)) @ weights for z in terms])
        names = [f"x{i}" for i in range(self.dim)]
        window = window_amplitudes(points, state.window).to(cells)
        circuit = Circuit().then(*(prepare_amplitudes(window, name) for name in names))
        circuit = circuit.phase(phases, circuit.wires)
        for name, offset in zip(names, offsets.unbind(-1), strict=True):
            circuit = circuit.phase(2 * math.pi * offset[:, None] * cells / points, circuit[name])
            circuit = circuit.inverse_qft(name)
        return circuit

    def _sample_means(self, samples: int, count: int) -> Tensor:
        listing = sampling.sample_distribution(self._oracle, self._generator)
        if listing is None:  # a classical sample needs no circuit, and so no pool
            return self._oracle.sample_means(samples, count, self._generator)
        values = listing.values
        probs = probabilities(prepare_distribution(listing.probs, "outcome"))[: len(values)]
        return multinomial(samples, probs.expand(count, -1), self._generator) @ values / samples

    def _amplify(self, rounds: Tensor, shots: Tensor, shell: Shell | None) -> Tensor:
        probs = torch.zeros_like(shots, dtype=torch.float64)
        for trial, flag in shots.nonzero().tolist():
            circuit = self._grover_circuit(int(rounds[trial, flag]), shell, trial, flag)
            probs[trial, flag] = probabilities(circuit, "flag")[1]
        return binomial(shots, probs, self._generator)

    def _amplify_event(self, rounds: Tensor, shots: Tensor) -> Tensor:
        marked, hits = self._listed_event.marked, torch.zeros_like(shots, dtype=torch.float64)
        limits.check_size("shots of one simulated circuit", float(shots.max()), _MAX_SHOTS, _ADVICE)
        for depth in rounds[shots > 0].unique().tolist():
            probs = probabilities(self._event_circuit(int(depth)), "outcome")[: len(marked)]
            for trial, column in ((rounds == depth) & (shots > 0)).nonzero().tolist():
                outcomes = pick(probs.cumsum(0), int(shots[trial, column]), self._generator)
                outcomes = outcomes[marked[outcomes]]
                hits[trial, column] = len(outcomes)
                self._measured[trial] = torch.cat([self._measured[trial], outcomes])
        return hits

    def _read_hits(self, counts: Tensor) -> Tensor:
        parts = [self._pop_hits(trial, counts[trial, n]) for trial, n in counts.nonzero().tolist()]
        return torch.stack([part.mean(0) for part in parts])

    def _read_hit_moments(self, counts: Tensor) -> tuple[Tensor, Tensor]:
        parts = [self._pop_hits(trial, counts[trial]) for (trial,) in counts.nonzero().tolist()]
        means = torch.stack([part.mean(0) for part in parts])
        return means, torch.stack([part.var(0, correction=0) for part in parts])

    def _pop_hits(self, trial: int, count: Tensor) -> Tensor:
        """Remove a trial's next `count` hits, and return their values of X, [count, d]."""
        outcomes, self._measured[trial] = self._measured[trial].tensor_split([int(count)])
        return self._listed_event.listing.values[outcomes]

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
            size, offset = int(points[trial, flag]), offsets[trial, flag]
            circuit = self._phase_estimation_circuit(size, offset, shell, trial, flag)
            outcomes[trial, flag] = categorical(probabilities(circuit, "phase"), self._generator)
        return outcomes

    def _read_phases(self, state: PhaseState, offsets: Tensor) -> Tensor:
        outcomes = torch.zeros_like(offsets, dtype=torch.long)
        for (trial,) in state.strength.nonzero().tolist():
            probs = probabilities(self._phase_circuit(state, offsets[trial], trial))
            drawn = categorical(probs.flatten(1), self._generator)
            outcomes[trial] = torch.stack(torch.unravel_index(drawn, probs.shape[1:]), -1)
        return outcomes

    def _count_phases(self, state: PhaseState, offsets: Tensor, shots: Tensor) -> Tensor:
        counts = offsets.new_zeros(*offsets.shape, 2)
        for (trial,) in shots.nonzero().tolist():
            probs = probabilities(self._phase_circuit(state, offsets[trial, None], trial))[0]
            drawn = multinomial(int(shots[trial]), probs.flatten(), self._generator).view_as(probs)
            for axis in range(self.dim):
                counts[trial, axis] = drawn.movedim(axis, 0)[:2].reshape(2, -1).sum(1)
        return counts

    def _outcome_probabilities(
        self, points: Tensor, offsets: Tensor, watched: Tensor, shell: Shell | None
    ) -> Tensor:
        probs = torch.zeros_like(watched, dtype=torch.float64)
        for trial, flag in (points > 1).nonzero().tolist():
            size, offset = int(points[trial, flag]), offsets[trial, flag]
            circuit = self._phase_estimation_circuit(size, offset, shell, trial, flag)
            probs[trial, flag] = probabilities(circuit, "phase")[watched[trial, flag]]
        return probs

    def _distance(self, state: PhaseState) -> Tensor:
        return torch.zeros_like(state.strength)


def _probability_oracle(probs: Tensor, flag_probs: Tensor) -> Circuit:
    """Prepare Σ_k √probs[k] |k⟩, and a flag that reads 1 with probability flag_probs[k]."""
    circuit = prepare_distribution(probs, "outcome").then(Circuit(flag=1))
    return circuit.ry(("flag", 0), ry_angle(padded(flag_probs)), circuit["outcome"])


def _check_calls(calls: int) -> None:
    limits.check_size("oracle calls in one simulated circuit", calls, _MAX_CALLS, _ADVICE)
