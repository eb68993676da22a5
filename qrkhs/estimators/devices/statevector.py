"""The device that runs each experiment as a circuit on TorchQuantum. For small oracles only."""

import functools
import math

import torch
from torch import Tensor

from qrkhs._core import limits
from qrkhs._core.errors import InputError
from qrkhs._core.sampling import binomial, categorical, multinomial, pick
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
from qrkhs.estimators.devices import costs
from qrkhs.estimators.devices import outcomes as laws
from qrkhs.estimators.devices.base import Device, PhaseState, Shell
from qrkhs.oracles import sampling as draws
from qrkhs.oracles.events import ListedEvent, SureEvent

_MOST_CALLS = 2**13
_MOST_SHOTS = 2**24  # of one circuit whose outcomes are kept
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

    @functools.cached_property
    def _listed_event(self) -> ListedEvent:
        event = self._oracle_event
        if isinstance(event, SureEvent):
            law = draws.sample_law(self._oracle, self._generator)
            if law is not None:
                event = ListedEvent(law, torch.ones_like(law.probs, dtype=torch.bool))
        if not isinstance(event, ListedEvent):
            raise InputError(
                "the statevector needs a list of the event's outcomes, and this oracle has too "
                "many; use the emulator backend"
            )
        return event

    @functools.cached_property
    def _measured(self) -> list[Tensor]:
        """For each trial, the outcomes of its unread hits."""
        return [self.queries.new_zeros(0, dtype=torch.long)] * self.trials

    def _event_circuit(self, rounds: int) -> Circuit:
        """The oracle with a flag on its event, and that many Grover rounds."""
        _check_calls(costs.grover_queries(rounds))
        event = self._listed_event
        circuit = prepare_distribution(event.listing.probs, "outcome").then(Circuit(flag=1))
        angles = chance_angle(padded(event.marked.double()))
        return amplified(circuit.ry(("flag", 0), angles, circuit["outcome"]), rounds)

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
        window = laws.amplitudes(points, state.window).to(cells)
        circuit = Circuit().then(*(prepare_amplitudes(window, name) for name in names))
        circuit = circuit.phase(phases, circuit.wires)
        for name, offset in zip(names, offsets.unbind(-1), strict=True):
            circuit = circuit.phase(2 * math.pi * offset[:, None] * cells / points, circuit[name])
            circuit = circuit.inverse_qft(name)
        return circuit

    def _sample_means(self, samples: int, count: int) -> Tensor:
        law = draws.sample_law(self._oracle, self._generator)
        if law is None:  # a classical sample needs no circuit, and so no pool
            return self._oracle.sample_means(samples, count, self._generator)
        values = law.values
        probs = probabilities(prepare_distribution(law.probs, "outcome"))[: len(values)]
        return multinomial(samples, probs.expand(count, -1), self._generator) @ values / samples

    def _amplify(self, rounds: Tensor, shots: Tensor, shell: Shell | None) -> Tensor:
        chances = torch.zeros_like(shots, dtype=torch.float64)
        for trial, flag in shots.nonzero().tolist():
            circuit = self._grover_circuit(int(rounds[trial, flag]), shell, trial, flag)
            chances[trial, flag] = probabilities(circuit, "flag")[1]
        return binomial(shots, chances, self._generator)

    def _amplify_event(self, rounds: Tensor, shots: Tensor) -> Tensor:
        marked, hits = self._listed_event.marked, torch.zeros_like(shots, dtype=torch.float64)
        limits.check_size("shots of one simulated circuit", float(shots.max()), _MOST_SHOTS, _MEND)
        for depth in rounds[shots > 0].unique().tolist():
            probs = probabilities(self._event_circuit(int(depth)), "outcome")[: len(marked)]
            for trial, column in ((rounds == depth) & (shots > 0)).nonzero().tolist():
                outcomes = pick(probs.cumsum(0), int(shots[trial, column]), self._generator)
                outcomes = outcomes[marked[outcomes]]
                hits[trial, column] = len(outcomes)
                self._measured[trial] = torch.cat([self._measured[trial], outcomes])
        return hits

    def _read_hits(self, counts: Tensor) -> Tensor:
        places = counts.nonzero().tolist()
        return torch.stack([self._next(trial, counts[trial, n]).mean(0) for trial, n in places])

    def _read_hit_moments(self, counts: Tensor) -> tuple[Tensor, Tensor]:
        parts = [self._next(trial, counts[trial]) for (trial,) in counts.nonzero().tolist()]
        means = torch.stack([part.mean(0) for part in parts])
        return means, torch.stack([part.var(0, correction=0) for part in parts])

    def _next(self, trial: int, count: Tensor) -> Tensor:
        """The values of a trial's next `count` hits, [count, d]."""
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

    def _count_phases(self, state: PhaseState, offsets: Tensor, shots: Tensor) -> Tensor:
        counts = offsets.new_zeros(*offsets.shape, 2)
        for (trial,) in shots.nonzero().tolist():
            probs = probabilities(self._phase_circuit(state, offsets[trial, None], trial))[0]
            drawn = multinomial(int(shots[trial]), probs.flatten(), self._generator).view_as(probs)
            for axis in range(self.dim):
                counts[trial, axis] = drawn.movedim(axis, 0)[:2].reshape(2, -1).sum(1)
        return counts

    def _phase_estimate_chances(
        self, points: Tensor, offsets: Tensor, watched: Tensor, shell: Shell | None
    ) -> Tensor:
        chances = torch.zeros_like(watched, dtype=torch.float64)
        for trial, flag in (points > 1).nonzero().tolist():
            circuit = self._phase_estimation_circuit(
                int(points[trial, flag]), offsets[trial, flag], shell, trial, flag
            )
            chances[trial, flag] = probabilities(circuit, "phase")[watched[trial, flag]]
        return chances

    def _distance(self, state: PhaseState) -> Tensor:
        return torch.zeros_like(state.strength)


def _check_calls(calls: int) -> None:
    limits.check_size("oracle calls in one simulated circuit", calls, _MOST_CALLS, _MEND)
