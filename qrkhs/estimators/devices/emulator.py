"""The default device, which samples outcomes from closed forms instead of simulating gates."""

import functools
import math

import torch
from torch import Tensor

from qrkhs._core.sampling import binomial
from qrkhs.estimators.devices import costs
from qrkhs.estimators.devices.base import Device, PhaseState, Shell, norm_bounds
from qrkhs.estimators.devices.outcomes import draw_outcomes, fejer, limit_distance, mirrored_fejer


class Emulator(Device):
    """Draws each experiment's outcomes from the distribution that its circuit would give.

    The time that an experiment takes does not depend on the number of queries that it is charged.
    The tests compare each distribution with the circuit that `StatevectorDevice` runs.
    """

    _ranking: tuple[Tensor, Tensor, Tensor] | None = None

    @functools.cached_property
    def _mean(self) -> Tensor:
        mean = self._oracle.mean()
        self._check_within(mean)
        return mean

    @functools.cached_property
    def _coordinate_angles(self) -> Tensor:
        return _angle(self._normalised(self._mean)).expand(self.trials, -1)

    def _angles(self, shell: Shell | None) -> Tensor:
        """Return θ for each flag, [trials, flags], where sin²θ is its probability of reading 1."""
        if shell is None:
            return self._coordinate_angles
        probs, flags = self._outcomes().probs, range(shell.inner.shape[1])
        shell_probs = [self._inside(shell, flag).double() @ probs for flag in flags]
        return _angle(torch.stack(shell_probs, 1))

    def _flag_probabilities(self, rounds: Tensor, shell: Shell | None) -> Tensor:
        """Return the probability that each flag reads 1 after `rounds` Grover rounds."""
        return _amplified_probability(self._angles(shell), rounds)

    def _positions(self, state: PhaseState) -> Tensor:
        """Return tα·E[Y]/2π, the position at which each register's outcomes peak, [trials, d].

        With a shell, E[Y] is the mean within the shell times the shell's amplified probability.
        """
        if state.shell is None:
            mean = self._mean - state.centre
        else:
            outcomes = self._outcomes()
            weights = self._inside(state.shell, 0) * outcomes.probs
            prob = weights.sum(1, keepdim=True)
            within = outcomes._rows.combine(weights / prob.clamp_min(1e-300)) - state.centre
            mean = within * _amplified_probability(_angle(prob), self._per_trial(state.rounds))
        return (state.strength * state.scale / (2 * math.pi))[:, None] * mean

    def _sample_means(self, samples: int, count: int) -> Tensor:
        return self._oracle.sample_means(samples, count, self._generator)

    def _amplify(self, rounds: Tensor, shots: Tensor, shell: Shell | None) -> Tensor:
        return binomial(shots, self._flag_probabilities(rounds, shell), self._generator)

    def _event_probabilities(self, rounds: Tensor) -> Tensor:
        """Return the probability of a hit after `rounds` Grover rounds."""
        prob = min(1.0, float(self._oracle_event.chance))
        if prob == 1:  # the formula gives 1 as well, but with rounding errors
            return torch.ones_like(rounds, dtype=torch.float64)
        return _amplified_probability(math.asin(math.sqrt(prob)), rounds.double())

    def _amplify_event(self, rounds: Tensor, shots: Tensor) -> Tensor:
        return binomial(shots, self._event_probabilities(rounds), self._generator)

    def _read_hits(self, counts: Tensor) -> Tensor:
        """Draw the hits' values only now that they are read.

        This is exact because amplification does not change the distribution within the event, so
        a hit's value does not depend on the circuit that found it.
        """
        return self._oracle_event.sample_means(counts[counts > 0], self._generator).to(counts)

    def _read_hit_moments(self, counts: Tensor) -> tuple[Tensor, Tensor]:
        return self._oracle_event._moments(counts[counts > 0], self.bounds, self._generator)

    def _search(self, rounds: Tensor, shots: Tensor, shell: Shell) -> Tensor:
        """Draw whether each search succeeds, and if it does, which outcome it finds.

        The outcomes are sorted by decreasing norm, so the marked ones come first and `tails` holds
        their cumulative probability. Amplification does not change the distribution among them.
        """
        if self._ranking is None or self._ranking[0] is not shell.centre:
            negated, order = self._norms(shell.centre).neg().sort(1)
            tails = torch.nn.functional.pad(self._outcomes().probs[order].cumsum(1), (1, 0))
            self._ranking = shell.centre, negated, tails
        _, negated, tails = self._ranking
        prob = tails.gather(1, torch.searchsorted(negated, -shell.inner))
        hit_draw, outcome_draw = self.random(2, rounds.shape[1]).unbind(1)
        hit = hit_draw < _amplified_probability(_angle(prob), rounds)
        found = (torch.searchsorted(tails, (1 - outcome_draw) * prob) - 1).clamp_min(0)
        return torch.where(hit, -negated.gather(1, found), -torch.inf)

    def _estimate_phase(self, points: Tensor, offsets: Tensor, shell: Shell | None) -> Tensor:
        """Pick one of the Grover operator's two eigenphases ±2θ at random, and measure it."""
        sign = 1 - 2 * (self.random(*offsets.shape[1:]) < 0.5)
        position = sign * (points * self._angles(shell) / math.pi)[..., None] + offsets
        return draw_outcomes(position, points[..., None], 0.0, self._generator)

    def _read_phases(self, state: PhaseState, offsets: Tensor) -> Tensor:
        position = self._positions(state)[:, None] + offsets
        return draw_outcomes(position, state.points[:, None, None], state.window, self._generator)

    def _count_phases(self, state: PhaseState, offsets: Tensor, shots: Tensor) -> Tensor:
        errors = (self._positions(state) + offsets)[..., None] - offsets.new_tensor([0, 1])
        return self._draw_counts(shots[:, None], fejer(errors, state.points[:, None, None]))

    def _outcome_probabilities(
        self, points: Tensor, offsets: Tensor, watched: Tensor, shell: Shell | None
    ) -> Tensor:
        position = (points * self._angles(shell) / math.pi)[..., None]
        return mirrored_fejer(position, watched - offsets[..., None], points[..., None])

    def _distance(self, state: PhaseState) -> Tensor:
        """Bound the error of treating the coordinates as independent, [trials].

        The state is exactly a product state unless some z = α⟨x, Y⟩ is truncated, which needs
        α‖Y‖₁ > 2. Hoeffding's inequality then gives E[z²; |z| > 1] ≤ (2 + ζ²) exp(−2/ζ²), with
        ζ = α‖Y‖₂, and the distance is at most t times the square root of that.
        """
        l1, l2, _ = norm_bounds(self.bounds, state.centre, state.shell)
        zeta = state.scale * l2
        truncation = state.strength * ((2 + zeta**2) * (-2 / zeta**2).exp()).sqrt()
        truncation = torch.where(state.scale * l1 > 2 + 1e-12, truncation, 0)
        return truncation + self.dim * limit_distance(state.points, state.window)


def _angle(probability: Tensor) -> Tensor:
    """Return the θ in [0, π/2] with sin²θ = `probability`."""
    return probability.clamp(max=1).sqrt().asin()


def _amplified_probability(angle: Tensor | float, rounds: Tensor) -> Tensor:
    """Return sin²((2k + 1)θ), a flag's probability after k Grover rounds."""
    return (costs.grover_queries(rounds) * angle).sin().square()
