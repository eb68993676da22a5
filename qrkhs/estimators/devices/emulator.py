"""The device that draws outcomes from the closed forms of the ideal circuits."""

import functools
import math

import torch
from torch import Tensor

from qrkhs._core.sampling import binomial
from qrkhs.estimators.devices import costs
from qrkhs.estimators.devices import outcomes as laws
from qrkhs.estimators.devices.base import Device, PhaseState, Shell, norm_bounds


class Emulator(Device):
    """No experiment's time depends on how many queries it is charged."""

    _ranking: tuple[Tensor, Tensor, Tensor] | None = None

    @functools.cached_property
    def _mean(self) -> Tensor:
        mean = self._oracle.mean()
        self._check_within(mean)
        return mean

    @functools.cached_property
    def _coordinate_angles(self) -> Tensor:
        return self._places(self._mean).sqrt().asin().expand(self.trials, -1)

    def _angles(self, shell: Shell | None) -> Tensor:
        """θ for each flag, which reads 1 with chance sin²θ."""
        if shell is None:
            return self._coordinate_angles
        probs = self._outcomes().probs
        chances = [
            self._inside(shell, flag).double() @ probs for flag in range(shell.inner.shape[1])
        ]
        return torch.stack(chances, 1).clamp(max=1).sqrt().asin()

    def _chances(self, rounds: Tensor, shell: Shell | None) -> Tensor:
        return _boosted(self._angles(shell), rounds)

    def _positions(self, state: PhaseState) -> Tensor:
        """tα·E[Y]/2π, [trials, d]."""
        if state.shell is None:
            mean = self._mean - state.centre
        else:
            outcomes = self._outcomes()
            weights = self._inside(state.shell, 0) * outcomes.probs
            chance = weights.sum(1, keepdim=True)
            within = outcomes._rows.combine(weights / chance.clamp_min(1e-300)) - state.centre
            angle = chance.clamp(max=1).sqrt().asin()
            mean = within * _boosted(angle, self._per_trial(state.rounds))
        return (state.strength * state.scale / (2 * math.pi))[:, None] * mean

    def _sample_means(self, samples: int, count: int) -> Tensor:
        return self._oracle.sample_means(samples, count, self._generator)

    def _amplify(self, rounds: Tensor, shots: Tensor, shell: Shell | None) -> Tensor:
        return binomial(shots, self._chances(rounds, shell), self._generator)

    def _event_chances(self, rounds: Tensor) -> Tensor:
        """The chance of a hit after that many rounds."""
        chance = min(1.0, float(self._oracle_event.chance))
        if chance == 1:  # sin² of an odd multiple of π/2, without its rounding
            return torch.ones_like(rounds, dtype=torch.float64)
        return _boosted(math.asin(math.sqrt(chance)), rounds.double())

    def _amplify_event(self, rounds: Tensor, shots: Tensor) -> Tensor:
        return binomial(shots, self._event_chances(rounds), self._generator)

    def _read_hits(self, counts: Tensor) -> Tensor:
        # Amplification leaves the law within the event as it was, so a hit's value does not depend
        # on its circuit, and can be drawn as late as this.
        return self._oracle_event.sample_means(counts[counts > 0], self._generator).to(counts)

    def _read_hit_moments(self, counts: Tensor) -> tuple[Tensor, Tensor]:
        return self._oracle_event._moments(counts[counts > 0], self.bounds, self._generator)

    def _search(self, rounds: Tensor, shots: Tensor, shell: Shell) -> Tensor:
        if self._ranking is None or self._ranking[0] is not shell.centre:
            negated, order = self._norms(shell.centre).neg().sort(1)
            tails = torch.nn.functional.pad(self._outcomes().probs[order].cumsum(1), (1, 0))
            self._ranking = shell.centre, negated, tails
        _, negated, tails = self._ranking
        chance = tails.gather(1, torch.searchsorted(negated, -shell.inner))
        luck, place = self.random(2, rounds.shape[1]).unbind(1)
        hit = luck < _boosted(chance.clamp(max=1).sqrt().asin(), rounds)
        # Amplification leaves the distribution among the marked outcomes as it was.
        found = (torch.searchsorted(tails, (1 - place) * chance) - 1).clamp_min(0)
        return torch.where(hit, -negated.gather(1, found), -torch.inf)

    def _estimate_phase(self, points: Tensor, offsets: Tensor, shell: Shell | None) -> Tensor:
        # The state is an even mix of two eigenvectors of the Grover operator, with phases ±2θ.
        sign = 1 - 2 * (self.random(*offsets.shape[1:]) < 0.5)
        position = sign * (points * self._angles(shell) / math.pi)[..., None] + offsets
        return laws.draw_outcomes(position, points[..., None], 0.0, self._generator)

    def _read_phases(self, state: PhaseState, offsets: Tensor) -> Tensor:
        position = self._positions(state)[:, None] + offsets
        return laws.draw_outcomes(
            position, state.points[:, None, None], state.window, self._generator
        )

    def _count_phases(self, state: PhaseState, offsets: Tensor, shots: Tensor) -> Tensor:
        errors = (self._positions(state) + offsets)[..., None] - offsets.new_tensor([0, 1])
        return self._split(shots[:, None], laws.fejer(errors, state.points[:, None, None]))

    def _phase_estimate_chances(
        self, points: Tensor, offsets: Tensor, watched: Tensor, shell: Shell | None
    ) -> Tensor:
        position = (points * self._angles(shell) / math.pi)[..., None]
        return laws.mirrored(position, watched - offsets[..., None], points[..., None])

    def _distance(self, state: PhaseState) -> Tensor:
        """We draw from the product state, which is the true one unless something is truncated.

        By Hoeffding, z = α⟨x, Y⟩ has E[z²; |z| > 1] ≤ (2 + ζ²) exp(−2/ζ²) with ζ = α‖Y‖₂.
        """
        l1, l2, _ = norm_bounds(self.bounds, state.centre, state.shell)
        zeta = state.scale * l2
        truncation = state.strength * ((2 + zeta**2) * (-2 / zeta**2).exp()).sqrt()
        truncation = torch.where(state.scale * l1 > 2 + 1e-12, truncation, 0)
        return truncation + self.dim * laws.limit_distance(state.points, state.window)


def _boosted(angle: Tensor | float, rounds: Tensor) -> Tensor:
    return (costs.grover_queries(rounds) * angle).sin().square()
