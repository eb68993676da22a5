"""The experiments that an estimator may run on an oracle, and nothing else about it."""

import functools
from abc import ABC, abstractmethod
from dataclasses import dataclass

import torch
from torch import Generator, Tensor

from qrkhs._core.errors import InputError, warn
from qrkhs._core.sampling import binomial
from qrkhs.estimators.devices import costs
from qrkhs.estimators.devices.ledger import Ledger
from qrkhs.oracles import sampling as draws
from qrkhs.oracles.base import Bounds, FiniteOracle, Oracle
from qrkhs.oracles.events import Event, SureEvent, event_of

_ROUNDING = 1e-6  # of a user's oracle in single precision, relative to its bounds


@dataclass(frozen=True)
class Shell:
    """The outcomes with inner < ‖X − centre‖₂ ≤ outer: n shells about each trial's centre.

    Attributes:
        centre: [trials, d].
        inner, outer: the radii, [trials, n] each.
    """

    centre: Tensor
    inner: Tensor
    outer: Tensor


@dataclass(frozen=True)
class PhaseState:
    """A grid over (−½, ½)^d whose point x has the phase t·E[α⟨x, Y⟩], for Y = X − centre.

    Terms with |α⟨x, Y⟩| > 1 count as 0. With a shell, Y is 0 outside it, and the oracle is
    first boosted towards it by `rounds` Grover rounds. A trial whose t is 0 sits out.

    Attributes:
        strength: t, [trials].
        scale: α, [trials].
        points: m for each coordinate, a power of two, [trials].
        centre: [trials, d].
        tolerance: η, the error of the polynomial that makes the phase.
        window: the grid's amplitudes: a Kaiser shape β, of which 0 is uniform, or "sine".
        shell: one `Shell` for each trial, or None for all outcomes.
        rounds: a number, or [trials].
    """

    strength: Tensor
    scale: Tensor
    points: Tensor
    centre: Tensor
    tolerance: float
    window: float | str = 0.0
    shell: Shell | None = None
    rounds: Tensor | int = 0


def norm_bounds(bounds: Bounds, centre: Tensor, shell: Shell | None) -> tuple[Tensor, ...]:
    """Bounds on the ℓ1, ℓ2 and ℓ∞ norms of Y, [trials] each."""
    norms = bounds.about(centre)
    if shell is None:
        return norms
    factors = centre.shape[1] ** 0.5, 1, 1
    return tuple(n.minimum(f * shell.outer[:, 0]) for n, f in zip(norms, factors, strict=True))


def first_places(values: Tensor) -> Tensor:
    """Which of `values` [..., n] differ from all those before them."""
    return ~(values[..., :, None] == values[..., None, :]).tril(-1).any(-1)


class Device(Ledger, ABC):
    """Runs experiments for a batch of independent trials, and charges them.

    An algorithm sees `dim`, `bounds`, the ledger, and the outcomes of what it runs. A *flag* is
    a qubit that marks a `Shell`. Without a shell there are d flags, and flag i reads 1 with a
    chance of X_i's place in its range. Arguments and results are [trials, flags].

    It is also told the `hardware`. A circuit deeper than its `max_depth` is refused. Under its
    `noise`, a circuit of m calls gives its ideal outcome with chance (1 − noise)^m, and otherwise a
    uniformly random one. Classical samples suffer neither.

    Args:
        oracle: the random vector X.
        trials: how many independent estimates run side by side.
        generator: the source of all outcomes.
        budget: the most queries that a trial may spend, or None.
    """

    def __init__(
        self, oracle: Oracle, trials: int, generator: Generator, budget: int | None = None
    ) -> None:
        self.dim, self.bounds = oracle.dim, oracle.bounds()
        super().__init__(trials, generator, budget, self.bounds.low.device)
        self._oracle = oracle
        self._listing: FiniteOracle | None = None
        self._distances: tuple[Tensor, Tensor] | None = None
        self._unread_hits = torch.zeros_like(self.queries)
        self._stood_in = False  # whether a circuit has run on a pool in place of the oracle

    def sample_means(self, samples: int | Tensor, groups: int = 1) -> Tensor:
        """`groups` means of `samples` classical draws each, [trials, groups, d].

        `samples` is a number or [trials]. A trial with 0 sits out, and gets zeros.
        """
        self._charge(1, samples * groups)
        if isinstance(samples, Tensor):
            counts = self._per_trial(samples).expand(-1, groups).flatten()
            means = draws.means(self._oracle, counts, self._generator)
        else:
            means = self._sample_means(samples, self.trials * groups)
        if means.numel() != self.trials * groups * self.dim:
            raise InputError(
                f"{type(self._oracle).__name__}.sample_means gave the shape {list(means.shape)}; "
                f"it must be [count, d] = [{self.trials * groups}, {self.dim}]"
            )
        means = means.view(self.trials, groups, -1)
        self._check_within(means[samples > 0] if isinstance(samples, Tensor) else means)
        return means

    def sample_moments(self, samples: int | Tensor) -> tuple[Tensor, Tensor]:
        """The mean and the plain (1/n) variance of `samples` classical draws, [trials, d] each.

        `samples` is a number or [trials]. A trial with 0 sits out, and gets zeros.
        """
        self._charge(1, samples)
        return draws.moments(self._oracle, self._per_trial(samples)[:, 0], self._generator)

    def amplify_event(self, rounds: Tensor, shots: Tensor) -> Tensor:
        """Run Grover `rounds` towards the oracle's event, measure everything, and count the hits.

        Each of the n columns of `rounds` and `shots` [trials, n] is one circuit, and the result
        says how many of its shots fell in the event. With 0 rounds a shot is a classical sample.
        The values of X that the hits showed are kept for `read_hits`. A shot that noise has spoilt
        is a miss: its value register does not match its trajectory, so it is discarded.
        """
        self._charge(costs.grover_queries(rounds), shots, rounds.clamp(max=1))
        sound = self._sound(costs.grover_queries(rounds) * (rounds > 0), shots)
        hits = self._amplify_event(rounds, sound)
        self._unread_hits = self._unread_hits + hits.sum(1)
        return hits

    def read_hits(self, counts: Tensor) -> Tensor:
        """Means of X over the next `counts` [trials, n] hits that are still unread, [trials, n, d].

        They were measured already, so this is free. A count of 0 gives zeros.
        """
        counts = self._take_hits(counts)
        means, some = counts.new_zeros(*counts.shape, self.dim), counts > 0
        if some.any():
            means[some] = found = self._read_hits(counts)
            self._check_within(found)
        return means

    def read_hit_moments(self, counts: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and plain variance of the next `counts` [trials] unread hits, [trials, d] each.

        It is free, as `read_hits` is. A count of 0 gives zeros.
        """
        counts = self._take_hits(counts)[:, 0]
        means, variances = counts.new_zeros(2, self.trials, self.dim)
        if (some := counts > 0).any():
            means[some], variances[some] = self._read_hit_moments(counts)
        return means, variances

    def amplify(self, rounds: Tensor, shots: Tensor, shell: Shell | None = None) -> Tensor:
        """How many of `shots` read 1 after `rounds` Grover rounds, for the flags of `shell`."""
        calls = costs.grover_queries(rounds)
        self._charge(calls, shots, 1)
        sound = self._sound(calls, shots)
        hits = self._amplify(rounds, sound, shell)
        if self._hardware.noise:
            hits = hits + binomial(shots - sound, torch.full_like(hits, 0.5), self._generator)
        self._admit_pool(shots)
        return hits

    def search(self, rounds: Tensor, shots: Tensor, centre: Tensor, above: Tensor) -> Tensor:
        """Amplify ‖X − centre‖₂ > `above`, measure, and give that norm, or −∞ on a miss.

        `rounds`, `shots` and `above` are [trials, n], and `centre` is [trials, d]. `shots` is 1,
        or 0 to sit out. A shot that noise has spoilt is a miss, as in `amplify_event`.
        """
        self._charge(costs.grover_queries(rounds), shots, 1)
        norms = self._search(rounds, shots, Shell(centre, above, torch.full_like(above, torch.inf)))
        self._admit_pool(shots)
        sound = self._sound(costs.grover_queries(rounds) * (rounds > 0), shots)
        return norms.masked_fill(sound == 0, -torch.inf)

    def estimate_phase(self, points: Tensor, offsets: Tensor, shell: Shell | None = None) -> Tensor:
        """Phase estimation of each flag of `shell` on M = `points`, once for each offset.

        `offsets` and the outcomes are [trials, flags, runs]. Outcomes lie near ±Mθ/π + offset
        modulo M, where sin²θ is the flag's chance. A flag with M = 1 sits out.
        """
        runs = offsets.shape[-1] * (points > 1)
        calls = costs.phase_estimation_queries(points)
        self._charge(calls, runs, points.log2() + 1)
        outcomes = self._estimate_phase(points.long(), offsets, shell)
        self._admit_pool(runs)
        each = (..., None, None)
        return self._spoil(outcomes[..., None], calls[each], points[each])[..., 0]

    def count_phase_estimates(
        self,
        points: Tensor,
        offsets: Tensor,
        shots: Tensor,
        watched: Tensor,
        shell: Shell | None = None,
    ) -> Tensor:
        """Run one circuit of `estimate_phase` many times, and count some of its outcomes.

        Args:
            points: M for each flag, [trials, flags].
            offsets: the offset of each, likewise.
            shots: the runs of each, likewise.
            watched: the outcomes to count, [trials, flags, n]. A repeated one counts at its first
                place only.
            shell: whose flags these are.

        Returns:
            How often each came up, [trials, flags, n].
        """
        calls, shots = costs.phase_estimation_queries(points), shots * (points > 1)
        self._charge(calls, shots, points.log2() + 1)
        first, sound = first_places(watched), self._sound(calls, shots)
        chances = self._phase_estimate_chances(points.long(), offsets, watched, shell)
        self._admit_pool(shots)
        spoilt = self._split(shots - sound, first / points[..., None].double())
        return self._split(sound, chances * first) + spoilt

    def read_phases(self, state: PhaseState, offsets: Tensor) -> Tensor:
        """Prepare `state`, transform it and measure, once for each of `offsets` [trials, runs, d].

        Outcomes have that shape, and lie near tα·E[Y]/2π + offset, modulo m.
        """
        runs = offsets.shape[1] * (state.strength > 0)
        calls = self._charge_phases(state, runs)
        outcomes = self._read_phases(state, offsets)
        self._admit_pool(runs)
        return self._spoil(outcomes, calls[:, None, None], state.points[:, None, None])

    def count_phases(self, state: PhaseState, offsets: Tensor, shots: int) -> Tensor:
        """Run one circuit of `read_phases` `shots` times, and count each register's 0s and 1s.

        `state` has the uniform window, `offsets` is [trials, d], and the counts are [trials, d, 2].
        """
        if state.window:
            raise InputError("count_phases needs the uniform grid; give the state window=0")
        runs = shots * (state.strength > 0).double()
        sound = self._sound(self._charge_phases(state, runs), runs)
        counts = self._count_phases(state, offsets, sound)
        self._admit_pool(runs)
        even = (1 / state.points.double())[:, None, None].expand_as(counts)
        return counts + self._split((runs - sound)[:, None], even)

    def _charge_phases(self, state: PhaseState, runs: Tensor) -> Tensor:
        """Pay for `runs` [trials] of `state`, and give the oracle calls of one."""
        calls = costs.for_each(costs.phase_queries, state.strength, state.tolerance)
        calls = calls * costs.grover_queries(state.rounds)
        self._charge(calls, runs, self.dim * state.points.double().log2())
        error = runs * (state.tolerance + self._distance(state))
        self.emulation_error = (self.emulation_error + error).clamp(max=1)
        return calls

    @abstractmethod
    def _sample_means(self, samples: int, count: int) -> Tensor: ...

    @abstractmethod
    def _amplify(self, rounds: Tensor, shots: Tensor, shell: Shell | None) -> Tensor: ...

    @abstractmethod
    def _search(self, rounds: Tensor, shots: Tensor, shell: Shell) -> Tensor: ...

    @abstractmethod
    def _estimate_phase(self, points: Tensor, offsets: Tensor, shell: Shell | None) -> Tensor: ...

    @abstractmethod
    def _read_phases(self, state: PhaseState, offsets: Tensor) -> Tensor: ...

    @abstractmethod
    def _distance(self, state: PhaseState) -> Tensor:
        """How far one run's outcome is from that of the state as defined, [trials]."""

    def _count_phases(self, state: PhaseState, offsets: Tensor, shots: Tensor) -> Tensor:
        raise NotImplementedError(f"{type(self).__name__} cannot count phases")

    def _phase_estimate_chances(
        self, points: Tensor, offsets: Tensor, watched: Tensor, shell: Shell | None
    ) -> Tensor:
        raise NotImplementedError(f"{type(self).__name__} cannot count phases")

    def _amplify_event(self, rounds: Tensor, shots: Tensor) -> Tensor:
        raise NotImplementedError(f"{type(self).__name__} cannot amplify an event")

    def _read_hits(self, counts: Tensor) -> Tensor:
        """One mean for each count that is not 0, row by row."""
        raise NotImplementedError(f"{type(self).__name__} cannot amplify an event")

    def _read_hit_moments(self, counts: Tensor) -> tuple[Tensor, Tensor]:
        """One mean and one variance for each count that is not 0."""
        raise NotImplementedError(f"{type(self).__name__} cannot amplify an event")

    def _take_hits(self, counts: Tensor) -> Tensor:
        """`counts` as [trials, n], after marking that many hits as read."""
        counts = self._per_trial(counts)
        left = self._unread_hits - counts.sum(1)
        if not min(float(left.min()), float(counts.min())) >= 0:
            raise InputError("the estimator read hits that it does not have; each is read once")
        self._unread_hits = left
        return counts

    @functools.cached_property
    def _oracle_event(self) -> Event:
        return event_of(self._oracle, self._generator)

    def _check_within(self, means: Tensor) -> None:
        """Warn if `means` [..., d] of X prove the declared ranges wrong."""
        low, high = self.bounds.low, self.bounds.high
        slack = _ROUNDING * torch.maximum(-low, high).max()
        if ((means < low - slack) | (means > high + slack)).any():
            warn(
                f"a mean of {type(self._oracle).__name__} lies outside its own bounds(), to which "
                "estimates are clipped; widen them to hold every outcome"
            )

    def _lacks_event(self) -> bool:
        """Whether the sure event stands in for one that cannot be emulated."""
        return isinstance(self._oracle_event, SureEvent) and self._oracle_event.by_default

    def _outcomes(self) -> FiniteOracle:
        """The list of X's outcomes, or a pool in its place."""
        if self._listing is None:
            self._listing = draws.exact_listing(self._oracle, self._generator)
        if self._listing is None:
            self._listing, self._stood_in = draws.stand_in(self._oracle, self._generator), True
        return self._listing

    def _admit_pool(self, shots: Tensor) -> None:
        """Give up the claim to the real circuits' law, for the trials that just ran on a pool.

        A pool of K samples has each angle wrong by about 1/√K, and every oracle call adds that much
        to the distance. It may also lack the rare outcomes altogether. No bound below 1 holds.
        """
        if self._stood_in:
            ran = self._per_trial(shots).sum(1) > 0
            self.emulation_error = torch.where(ran, 1, self.emulation_error)
            warn(
                f"the outcomes of {type(self._oracle).__name__} cannot be listed, so the circuits "
                "ran on a pool of samples and emulation_error is 1; the estimate is no better than "
                "its floor (qbounded, qwindowed and qadaptive need no pool on the emulator)"
            )

    def _norms(self, centre: Tensor) -> Tensor:
        """‖X − centre‖₂ for every outcome, [trials, K]."""
        if self._distances is None or self._distances[0] is not centre:
            exact = "donot_use_mm_for_euclid_dist"
            blocks = self._outcomes()._rows.blocks()
            parts = [torch.cdist(centre, block, compute_mode=exact) for block in blocks]
            self._distances = centre, torch.cat(parts, 1)
        return self._distances[1]

    def _inside(self, shell: Shell, flag: int) -> Tensor:
        """Which outcomes lie in one shell of each trial, [trials, K]."""
        norms = self._norms(shell.centre)
        return (norms > shell.inner[:, flag, None]) & (norms <= shell.outer[:, flag, None])

    def _places(self, values: Tensor) -> Tensor:
        """Values [..., d] as shares of each coordinate's range."""
        low, high = self.bounds.low, self.bounds.high
        return torch.where(high > low, (values - low) / (high - low), 0).clamp(0, 1)
