"""The interface between a mean estimator and its oracle: the experiments that it may run."""

import functools
from abc import ABC, abstractmethod
from dataclasses import dataclass

import torch
from torch import Generator, Tensor

from qrkhs._core.errors import InputError, warn
from qrkhs._core.sampling import binomial
from qrkhs.estimators.devices import costs
from qrkhs.estimators.devices.ledger import Ledger
from qrkhs.oracles import sampling
from qrkhs.oracles.base import Bounds, FiniteOracle, Oracle
from qrkhs.oracles.events import Event, SureEvent, event_of

_ROUNDING = 1e-6  # the relative error allowed in a user's oracle, which may be single precision


@dataclass(frozen=True)
class Shell:
    """A spherical shell of outcomes: those with inner < ‖X − centre‖₂ ≤ outer.

    QEstimator splits X into such shells (the paper's Section 6.1). Each trial has its own centre
    and n shells around it.

    Attributes:
        centre: the centre of each trial's shells, [trials, d].
        inner, outer: the radii, [trials, n] each.
    """

    centre: Tensor
    inner: Tensor
    outer: Tensor


@dataclass(frozen=True)
class PhaseState:
    """The state from which QBounded reads a mean: a grid whose phase is linear in E[X].

    With Y = X − centre, and m points along each axis of (−½, ½)^d, the state is

        Σ_x w(x) exp(i t E[α⟨x, Y⟩]) |x⟩.

    Outcomes with |α⟨x, Y⟩| > 1 are truncated: they count as 0 in the mean. If there is a shell, Y
    is 0 outside it, and the shell's probability is first amplified by Grover rounds.

    Attributes:
        strength: the size t of the phase, [trials]. A trial with t = 0 is skipped.
        scale: α, [trials]. It corresponds to the paper's ζ.
        points: m, a power of two, [trials].
        centre: the vector that is subtracted from X, [trials, d].
        tolerance: η, the allowed error of the polynomial that implements the phase.
        window: the amplitudes w: "sine", or the shape β of a Kaiser window, where 0 is uniform.
        shell: a `Shell` with one shell for each trial, or None to use all outcomes.
        rounds: the number of Grover rounds; a number, or [trials].

    References:
        Bossens, Bharti and Thompson, arXiv:2411.06650, Section 6.1, steps 1 to 2b of QBounded.
    """

    strength: Tensor
    scale: Tensor
    points: Tensor
    centre: Tensor
    tolerance: float
    window: float | str = 0.0
    shell: Shell | None = None
    rounds: Tensor | int = 0


class Device(Ledger, ABC):
    """Runs experiments on a binary oracle for a batch of independent trials, and counts queries.

    An estimator may use `dim`, the declared `bounds`, the `hardware`, the counters such as
    `queries`, and the outcomes of these experiments. It never sees the oracle's probabilities.

    - Classical sampling: `sample_means` and `sample_moments`.
    - Amplitude amplification of a flag: `amplify`.
    - Amplitude estimation of a flag: `estimate_phase` and `count_phase_estimates`.
    - Grover search: `search`, and `amplify_event` with `read_hits` or `read_hit_moments`.
    - Measuring a `PhaseState`: `read_phases` and `count_phases`.

    A *flag* is a qubit whose probability of reading 1 is written sin²θ. By default there is one
    for each coordinate, and flag i reads 1 with probability (E[X_i] − low_i) / (high_i − low_i).
    Given a `Shell`, there is one for each shell instead, which reads 1 if X lies in that shell.
    Arguments and results have the shape [trials, flags] unless stated otherwise.

    A circuit deeper than the hardware's `max_depth` raises an error. A circuit of m oracle calls
    gives its ideal outcome with probability (1 − noise)^m, and a uniformly random one otherwise.
    Neither limit applies to classical samples.

    Args:
        oracle: the random vector X (a binary oracle, the paper's Definition 3.6).
        trials: the number of independent estimates that run side by side.
        generator: the source of all randomness.
        budget: the largest number of queries that a trial may spend, or None for no limit.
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
        self._used_pool = False  # True once a pool of samples has replaced the oracle's outcomes

    def sample_means(self, samples: int | Tensor, groups: int = 1) -> Tensor:
        """Return `groups` means of `samples` classical samples each, [trials, groups, d].

        `samples` is a number or [trials]. A trial with 0 samples gets zeros.
        """
        self._charge(1, samples * groups)
        if isinstance(samples, Tensor):
            counts = self._per_trial(samples).expand(-1, groups).flatten()
            means = sampling.means(self._oracle, counts, self._generator)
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
        """Return the mean and the variance of `samples` classical samples, [trials, d] each.

        The variance divides by n, not n − 1. `samples` is a number or [trials], and a trial with
        0 samples gets zeros.
        """
        self._charge(1, samples)
        return sampling.moments(self._oracle, self._per_trial(samples)[:, 0], self._generator)

    def amplify_event(self, rounds: Tensor, shots: Tensor) -> Tensor:
        """Amplify the oracle's event, measure all registers, and count the shots in the event.

        The event is the set of outcomes outside which X is zero, and a shot in it is a *hit*. The
        value of X at each hit is stored for `read_hits`. A depolarised shot never counts as a hit,
        because its value register does not match its trajectory.

        Args:
            rounds: the Grover rounds of each of n circuits, [trials, n]. With 0 rounds, a shot is a
                classical sample.
            shots: the number of runs of each circuit, [trials, n].

        Returns:
            The number of hits of each circuit, [trials, n].
        """
        calls = costs.grover_queries(rounds)
        self._charge(calls, shots, rounds.clamp(max=1))
        if self._hardware.noise:
            shots = self._count_noise_free(calls * (rounds > 0), shots)
        hits = self._amplify_event(rounds, shots)
        self._unread_hits = self._unread_hits + hits.sum(1)
        return hits

    def read_hits(self, counts: Tensor) -> Tensor:
        """Return the means of X over the next `counts` [trials, n] unread hits, as [trials, n, d].

        `amplify_event` has already measured them, so this costs nothing. A count of 0 gives zeros.
        """
        counts = self._take_hits(counts)
        means, some = counts.new_zeros(*counts.shape, self.dim), counts > 0
        if some.any():
            means[some] = self._read_hits(counts)
            self._check_within(means[some])
        return means

    def read_hit_moments(self, counts: Tensor) -> tuple[Tensor, Tensor]:
        """Return the mean and variance of X over the next `counts` [trials] unread hits.

        Both are [trials, d], and the variance divides by n. Like `read_hits`, this costs nothing,
        and a count of 0 gives zeros.
        """
        counts = self._take_hits(counts)[:, 0]
        means, variances = counts.new_zeros(2, self.trials, self.dim)
        some = counts > 0
        if some.any():
            means[some], variances[some] = self._read_hit_moments(counts)
        return means, variances

    def amplify(self, rounds: Tensor, shots: Tensor, shell: Shell | None = None) -> Tensor:
        """Apply k Grover rounds to each flag, and return how many of its shots read 1.

        Without noise, a shot reads 1 with probability sin²((2k + 1)θ).

        Args:
            rounds: k for each flag.
            shots: the number of runs for each flag.
            shell: the shells that the flags mark, or None for one flag for each coordinate.
        """
        calls = costs.grover_queries(rounds)
        self._charge(calls, shots, 1)
        noise_free = self._count_noise_free(calls, shots)
        hits = self._amplify(rounds, noise_free, shell)
        if self._hardware.noise:
            hits = hits + binomial(shots - noise_free, torch.full_like(hits, 0.5), self._generator)
        self._report_pool(shots)
        return hits

    def search(self, rounds: Tensor, shots: Tensor, centre: Tensor, above: Tensor) -> Tensor:
        """Run a Grover search for an outcome with ‖X − centre‖₂ > `above`, and return that norm.

        The result is −∞ where the search fails or is depolarised.

        Args:
            rounds: the Grover rounds of each of n searches, [trials, n].
            shots: 1 to run a search, or 0 to skip it, [trials, n].
            centre: the point from which norms are measured, [trials, d].
            above: the threshold of each search, [trials, n].
        """
        self._charge(costs.grover_queries(rounds), shots, 1)
        norms = self._search(rounds, shots, Shell(centre, above, torch.full_like(above, torch.inf)))
        self._report_pool(shots)
        noise_free = self._count_noise_free(costs.grover_queries(rounds) * (rounds > 0), shots)
        return norms.masked_fill(noise_free == 0, -torch.inf)

    def estimate_phase(self, points: Tensor, offsets: Tensor, shell: Shell | None = None) -> Tensor:
        """Run phase estimation of each flag's Grover operator, once for each offset.

        Args:
            points: the number M of points of each flag's register. A flag with M = 1 is skipped.
            offsets: a shift that is added to the reading of each run, [trials, flags, runs].
            shell: the shells that the flags mark, or None for one flag for each coordinate.

        Returns:
            The outcomes, [trials, flags, runs]. They lie near ±Mθ/π + offset, modulo M.
        """
        runs = offsets.shape[-1] * (points > 1)
        calls = costs.phase_estimation_queries(points)
        self._charge(calls, runs, points.log2() + 1)
        outcomes = self._estimate_phase(points.long(), offsets, shell)
        self._report_pool(runs)
        calls, points = calls[..., None, None], points[..., None, None]
        return self._depolarise(outcomes[..., None], calls, points)[..., 0]

    def count_phase_estimates(
        self,
        points: Tensor,
        offsets: Tensor,
        shots: Tensor,
        watched: Tensor,
        shell: Shell | None = None,
    ) -> Tensor:
        """Repeat one circuit of `estimate_phase` many times, and count some of its outcomes.

        Args:
            points: the number M of points of each flag's register.
            offsets: the offset of each flag, which all its runs share.
            shots: the number of runs for each flag.
            watched: the outcomes to count, [trials, flags, n]. An outcome that is listed twice is
                counted at its first occurrence only.
            shell: the shells that the flags mark, or None for one flag for each coordinate.

        Returns:
            How often each watched outcome occurred, [trials, flags, n].
        """
        calls, shots = costs.phase_estimation_queries(points), shots * (points > 1)
        self._charge(calls, shots, points.log2() + 1)
        first, noise_free = first_occurrences(watched), self._count_noise_free(calls, shots)
        probs = self._outcome_probabilities(points.long(), offsets, watched, shell)
        self._report_pool(shots)
        depolarised = self._draw_counts(shots - noise_free, first / points[..., None].double())
        return self._draw_counts(noise_free, probs * first) + depolarised

    def read_phases(self, state: PhaseState, offsets: Tensor) -> Tensor:
        """Prepare `state`, apply the inverse Fourier transform to each axis, and measure.

        There is one run for each of `offsets` [trials, runs, d], which shift the readings. The
        outcomes have the same shape, and lie near tα·E[Y]/2π + offset, modulo m.
        """
        runs = offsets.shape[1] * (state.strength > 0)
        calls = self._charge_phases(state, runs)
        outcomes = self._read_phases(state, offsets)
        self._report_pool(runs)
        return self._depolarise(outcomes, calls[:, None, None], state.points[:, None, None])

    def count_phases(self, state: PhaseState, offsets: Tensor, shots: int) -> Tensor:
        """Repeat one circuit of `read_phases` `shots` times, and count the outcomes 0 and 1.

        `state` must have the uniform window, and `offsets` is [trials, d]. Each coordinate's
        register is counted separately, so the result is [trials, d, 2].
        """
        if state.window:
            raise InputError("count_phases needs the uniform grid; give the state window=0")
        runs = shots * (state.strength > 0).double()
        noise_free = self._count_noise_free(self._charge_phases(state, runs), runs)
        counts = self._count_phases(state, offsets, noise_free)
        self._report_pool(runs)
        uniform = (1 / state.points.double())[:, None, None].expand_as(counts)
        return counts + self._draw_counts((runs - noise_free)[:, None], uniform)

    def _charge_phases(self, state: PhaseState, runs: Tensor) -> Tensor:
        """Charge for `runs` [trials] preparations of `state`, and return the calls of one run."""
        calls = costs.for_each(costs.phase_queries, state.strength, state.tolerance)
        calls = calls * costs.grover_queries(state.rounds)
        self._charge(calls, runs, self.dim * state.points.double().log2())
        error = runs * (state.tolerance + self._distance(state))
        self.emulation_error = (self.emulation_error + error).clamp(max=1)
        return calls

    @abstractmethod
    def _sample_means(self, samples: int, count: int) -> Tensor:
        """Return `count` means of `samples` draws each, [count, d].

        This method and the next ones give a backend's outcomes on an ideal computer. The public
        methods of the same names charge the queries and add the noise.
        """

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
        """Bound the total variation distance of one run from the state as defined, [trials]."""

    def _count_phases(self, state: PhaseState, offsets: Tensor, shots: Tensor) -> Tensor:
        raise NotImplementedError(f"{type(self).__name__} cannot count phases")

    def _outcome_probabilities(
        self, points: Tensor, offsets: Tensor, watched: Tensor, shell: Shell | None
    ) -> Tensor:
        """Return the probability of each `watched` outcome of an ideal `estimate_phase`."""
        raise NotImplementedError(f"{type(self).__name__} cannot count phases")

    def _amplify_event(self, rounds: Tensor, shots: Tensor) -> Tensor:
        raise NotImplementedError(f"{type(self).__name__} cannot amplify an event")

    def _read_hits(self, counts: Tensor) -> Tensor:
        """Return one mean for each non-zero count, in row-major order."""
        raise NotImplementedError(f"{type(self).__name__} cannot amplify an event")

    def _read_hit_moments(self, counts: Tensor) -> tuple[Tensor, Tensor]:
        """Return one mean and one variance for each non-zero count."""
        raise NotImplementedError(f"{type(self).__name__} cannot amplify an event")

    def _take_hits(self, counts: Tensor) -> Tensor:
        """Mark `counts` hits as read, and return the counts as [trials, n]."""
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
        """Warn if any of `means` [..., d] lies outside the range that the oracle declared."""
        low, high = self.bounds.low, self.bounds.high
        if torch.equal(means.clamp(low, high), means):
            return
        slack = _ROUNDING * torch.maximum(-low, high).max()
        if ((means < low - slack) | (means > high + slack)).any():
            warn(
                f"a mean of {type(self._oracle).__name__} lies outside its own bounds(), to which "
                "estimates are clipped; widen them to contain every outcome"
            )

    def _lacks_event(self) -> bool:
        """Return True if the oracle's event is unknown, so that every outcome counts as a hit."""
        return isinstance(self._oracle_event, SureEvent) and self._oracle_event.by_default

    def _outcomes(self) -> FiniteOracle:
        """Return the list of X's outcomes, or a pool of samples if they cannot be listed."""
        if self._listing is None:
            self._listing = sampling.exact_listing(self._oracle, self._generator)
        if self._listing is None:
            self._listing, self._used_pool = (
                sampling.outcome_pool(self._oracle, self._generator),
                True,
            )
        return self._listing

    def _report_pool(self, shots: Tensor) -> None:
        """Warn, and set `emulation_error` to 1, for the trials that have just run on a pool.

        A pool of K samples gets each angle θ wrong by about 1/√K, and every oracle call adds that
        much to the distance from the real circuit. The pool may also lack the rare outcomes
        altogether, so no bound below 1 holds.
        """
        if self._used_pool:
            ran = self._per_trial(shots).sum(1) > 0
            self.emulation_error = torch.where(ran, 1, self.emulation_error)
            warn(
                f"the outcomes of {type(self._oracle).__name__} cannot be listed, so the circuits "
                "ran on a pool of samples and emulation_error is 1; the estimate is no better than "
                "its floor, the pool's standard error (on the emulator, qbounded, qwindowed and "
                "qadaptive need no pool)"
            )

    def _norms(self, centre: Tensor) -> Tensor:
        """Return ‖X − centre‖₂ for each of the K outcomes, [trials, K], with a cache."""
        if self._distances is None or self._distances[0] is not centre:
            exact = "donot_use_mm_for_euclid_dist"
            blocks = self._outcomes()._rows.blocks()
            parts = [torch.cdist(centre, block, compute_mode=exact) for block in blocks]
            self._distances = centre, torch.cat(parts, 1)
        return self._distances[1]

    def _inside(self, shell: Shell, flag: int) -> Tensor:
        """Return a mask [trials, K] of the outcomes in each trial's shell number `flag`."""
        norms = self._norms(shell.centre)
        return (norms > shell.inner[:, flag, None]) & (norms <= shell.outer[:, flag, None])

    def _normalised(self, values: Tensor) -> Tensor:
        """Map `values` [..., d] from each coordinate's declared range onto [0, 1]."""
        low, high = self.bounds.low, self.bounds.high
        return torch.where(high > low, (values - low) / (high - low), 0).clamp(0, 1)


def norm_bounds(bounds: Bounds, centre: Tensor, shell: Shell | None) -> tuple[Tensor, ...]:
    """Return bounds on the ℓ1, ℓ2 and ℓ∞ norms of X − centre within `shell`, [trials] each."""
    norms = bounds.about(centre)
    if shell is None:
        return norms
    factors = centre.shape[1] ** 0.5, 1, 1
    return tuple(n.minimum(f * shell.outer[:, 0]) for n, f in zip(norms, factors, strict=True))


def first_occurrences(values: Tensor) -> Tensor:
    """Return a mask of the entries of `values` [..., n] that do not repeat an earlier entry."""
    return ~(values[..., :, None] == values[..., None, :]).tril(-1).any(-1)
