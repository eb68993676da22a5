"""The experiments that an estimator may run on an oracle, and nothing else about it."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import torch
from torch import Generator, Tensor

from qrkhs.estimators import costs
from qrkhs.estimators.ledger import Ledger
from qrkhs.oracles.base import Bounds, FiniteOracle, Oracle


@dataclass(frozen=True)
class Shell:
    """The outcomes with inner < ‖X − centre‖₂ ≤ outer: n shells about each trial's centre."""

    centre: Tensor  # [trials, d]
    inner: Tensor  # [trials, n]
    outer: Tensor  # [trials, n]


@dataclass(frozen=True)
class PhaseState:
    """A grid over (−½, ½)^d whose point x has the phase t·E[α⟨x, Y⟩], for Y = X − centre.

    Terms with |α⟨x, Y⟩| > 1 count as 0. With a shell, Y is 0 outside it, and the oracle is
    first boosted towards it by `rounds` Grover rounds. A trial whose t is 0 sits out.
    """

    strength: Tensor  # t, [trials]
    scale: Tensor  # α, [trials]
    points: Tensor  # m for each coordinate, a power of two, [trials]
    centre: Tensor  # [trials, d]
    tolerance: float  # η, for the polynomial that makes the phase
    window: float = 0.0  # the Kaiser shape of the grid's amplitudes
    shell: Shell | None = None
    rounds: Tensor | int = 0


def norm_bounds(bounds: Bounds, centre: Tensor, shell: Shell | None) -> tuple[Tensor, ...]:
    """Bounds on the ℓ1, ℓ2 and ℓ∞ norms of Y, [trials] each."""
    norms = bounds.about(centre)
    if shell is None:
        return norms
    factors = centre.shape[1] ** 0.5, 1, 1
    return tuple(n.minimum(f * shell.outer[:, 0]) for n, f in zip(norms, factors, strict=True))


class Device(Ledger, ABC):
    """Runs experiments for a batch of independent trials, and charges them.

    An algorithm sees `dim`, `bounds`, the ledger, and the outcomes of what it runs. A *flag* is
    a qubit that marks a `Shell`. Without a shell there are d flags, and flag i reads 1 with a
    chance of X_i's place in its range. Arguments and results are [trials, flags].
    """

    def __init__(
        self, oracle: Oracle, trials: int, generator: Generator, budget: int | None = None
    ) -> None:
        self.dim, self.bounds = oracle.dim, oracle.bounds()
        super().__init__(trials, generator, budget, self.bounds.low.device)
        self._oracle = oracle
        self._listing: FiniteOracle | None = None
        self._distances: tuple[Tensor, Tensor] | None = None

    def sample_means(self, samples: int, groups: int = 1) -> Tensor:
        """Means of `samples` classical draws each, [trials, groups, d]."""
        self._charge(1, samples * groups)
        return self._sample_means(samples, self.trials * groups).view(self.trials, groups, -1)

    def amplify(self, rounds: Tensor, shots: Tensor, shell: Shell | None = None) -> Tensor:
        """How many of `shots` read 1 after that many Grover rounds."""
        self._charge(costs.grover_queries(rounds), shots, 1)
        return self._amplify(rounds, shots, shell)

    def search(self, rounds: Tensor, shots: Tensor, centre: Tensor, above: Tensor) -> Tensor:
        """Amplify ‖X − centre‖₂ > `above`, measure, and give that norm, or −∞ on a miss.

        `shots` is 1, or 0 to sit out.
        """
        self._charge(costs.grover_queries(rounds), shots, 1)
        norms = self._search(rounds, shots, Shell(centre, above, torch.full_like(above, torch.inf)))
        return norms.masked_fill(shots == 0, -torch.inf)

    def estimate_phase(self, points: Tensor, offsets: Tensor, shell: Shell | None = None) -> Tensor:
        """Phase estimation of each flag on M = `points`, once for each offset.

        Offsets are [trials, flags, runs]. Outcomes lie near ±Mθ/π + offset modulo M, where sin²θ is
        the flag's chance. A flag with M = 1 sits out.
        """
        runs = offsets.shape[-1] * (points > 1)
        self._charge(costs.phase_estimation_queries(points), runs, points.log2() + 1)
        return self._estimate_phase(points.long(), offsets, shell)

    def read_phases(self, state: PhaseState, offsets: Tensor) -> Tensor:
        """Prepare the state, transform it and measure, once for each offset [trials, runs, d].

        Outcomes lie near tα·E[Y]/2π + offset, modulo m.
        """
        runs = offsets.shape[1] * (state.strength > 0)
        calls = costs.for_each(costs.phase_queries, state.strength, state.tolerance)
        qubits = self.dim * state.points.double().log2()
        self._charge(calls * costs.grover_queries(state.rounds), runs, qubits)
        self.emulation_error = self.emulation_error + runs * (
            state.tolerance + self._distance(state)
        )
        return self._read_phases(state, offsets)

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

    def _outcomes(self) -> FiniteOracle:
        if self._listing is None:
            self._listing = self._oracle.listed(self._generator)
        return self._listing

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
