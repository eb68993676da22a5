"""The parameters of QBounded: its runs and window, the phase's t and α, the grid and the centre.

QBounded, its depth-limited form and QGradient all put a vector into the phases of a grid and
measure it with an inverse Fourier transform, so they share these. A *cell* is the distance between
two neighbouring outcomes of that measurement.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from qrkhs._core import limits
from qrkhs.estimators.devices import costs
from qrkhs.estimators.devices.hardware import Hardware, limits_negligible
from qrkhs.estimators.devices.outcomes import SINE, Window, best_window, sine_half_width
from qrkhs.oracles.base import Bounds

_MAX_SINE_TOLERANCE = 2**-5  # caps the sine window's η ≈ 1/queries at the smallest budgets
_WINDOW_SHARE = 0.9  # of δ, for a window's tails; the rest covers η, truncation and noise


@dataclass(frozen=True)
class Readout:
    """How a phase state is measured, so that all d coordinates succeed with probability 1 − δ.

    Attributes:
        runs: the number of runs whose median is taken; N_x in the paper.
        tolerance: η, the error allowed to the polynomial that turns the oracle into a phase.
        window: the amplitudes on the grid: `SINE`, or a Kaiser shape β, of which 0 is uniform.
        half_width: the half-width of the median's confidence interval, in cells.
    """

    runs: int
    tolerance: float
    window: Window = 0.0
    half_width: float = 1.0

    @classmethod
    def uniform(cls, dim: int, delta: float) -> "Readout":
        """Return the paper's readout: a uniform superposition, and the median of several runs."""
        runs = costs.median_runs(delta * (1 - 2 * costs.TOLERANCE_SHARE) / dim)
        return cls(runs, delta * costs.TOLERANCE_SHARE / runs)

    @classmethod
    def kaiser(cls, dim: int, delta: float) -> "Readout":
        """Return a single run with the Kaiser window whose confidence interval is narrowest."""
        return cls(1, delta * costs.TOLERANCE_SHARE, *best_window(_WINDOW_SHARE * delta / dim))

    @classmethod
    def sine(cls, dim: int, delta: float, queries: int | None = None) -> "Readout":
        """Return a single run with the sine window.

        Because the polynomial is inexact, an outcome can land anywhere in the range with a
        probability of about η². A budget of n `queries` takes η ≈ 1/n, so that those outcomes do
        not dominate a mean-square error of order 1/n².
        """
        half_width = sine_half_width(_WINDOW_SHARE * delta / dim)
        readout = cls(1, delta * costs.TOLERANCE_SHARE, SINE, half_width)
        if queries is None:
            return readout
        return replace(readout, tolerance=min(_MAX_SINE_TOLERANCE, 2.0 ** -queries.bit_length()))

    def choose_phase(
        self,
        l1: Tensor,
        l2: Tensor,
        dim: int,
        queries: Tensor | int | None,
        epsilon: Tensor | float | None,
        rounds: Tensor | int,
    ) -> tuple[Tensor, Tensor]:
        """Return the strength t and the scale α, [trials] each, given bounds on the norms of Y.

        With a budget, t is the largest that each run can pay for when every call of the oracle
        includes `rounds` Grover rounds. With an `epsilon`, t is the smallest for which
        half_width · 2π/(tα) ≤ ε. Where Y is constant there is nothing to measure, and t is 0.
        """
        varies = l2 > 0
        l1, l2 = l1.where(varies, 1), l2.where(varies, 1)
        if epsilon is None:
            assert queries is not None
            per_run = torch.ones_like(l1) * queries / (self.runs * costs.grover_queries(rounds))
            strength = costs.for_each(costs.strongest_phase, per_run.floor(), self.tolerance)
            return strength * varies, phase_scale(strength, l1, l2, dim, self.tolerance)
        strength = math.pi * self.half_width * l1 / epsilon  # for α = 2/l1; a larger α needs less
        limits.check_queries(float((strength * varies).max()))
        scale = phase_scale(strength, l1, l2, dim, self.tolerance)
        return strength * 2 / (l1 * scale) * varies, scale

    def grid_size(self, extent: Tensor, strength: Tensor) -> Tensor:
        """Return m [trials], the grid points per dimension, for a mean within ±`extent` cells.

        An outcome that wraps round the grid is wrong by the whole range. That would dominate the
        sine window's mean-square error when the mean is near an end of its range, so this window
        gets a grid twice as large. Trials whose `strength` is 0 copy the size of an active one.
        """
        margin = 2 if self.window == SINE else 1
        points = grid_points(margin * (extent + self.half_width))
        return points.where(strength > 0, points[strength.argmax()])

    def least_queries(self) -> int:
        """Return the cost of all the runs at strength t = 1."""
        return self.runs * costs.phase_queries(1.0, self.tolerance)

    def queries_for_error(self, bounds: Bounds, centre: Tensor, epsilon: float) -> float:
        """Return QBounded's cost for `epsilon` about `centre` [d], or ∞ if it is out of reach."""
        l1, l2, _ = bounds.about(centre)
        strength = math.pi * self.half_width * l1 / epsilon
        if not l2 > 0 or strength > float(limits.QUERIES) ** 2:
            return math.inf if l2 > 0 else 0
        scale = phase_scale(strength, l1, l2, len(centre), self.tolerance)
        return self.runs * costs.phase_queries(float(strength * 2 / (l1 * scale)), self.tolerance)

    def can_ignore_limits(self, hardware: Hardware, queries: float, delta: float) -> bool:
        """Return True if a budget of `queries` can be spent as though `hardware` were ideal.

        The sine window is stricter about noise. A depolarised run is wrong by the whole range, so
        it must be rarer than 1/queries² to leave the mean-square error as it is.
        """
        if self.window == SINE:
            delta = min(delta, 1 / max(1, queries) ** 2)
        depth = 2 * (queries // (2 * self.runs))
        return limits_negligible(hardware, depth, queries, delta)


def best_centre(bounds: Bounds) -> Tensor:
    """Return the middle [d] of the declared ranges if that lowers the ℓ1 bound, and otherwise 0."""
    middle = (bounds.low + bounds.high) / 2
    if not middle.any():
        return middle
    centres = torch.stack([torch.zeros_like(middle), middle])
    return centres[bounds.about(centres)[0].argmin()]


def phase_scale(strength: Tensor, l1: Tensor, l2: Tensor, dim: int, tolerance: float) -> Tensor:
    """Return the scale α = max(2/l1, ζ/l2), where `l1` and `l2` bound the norms of Y.

    The phase leaves out (truncates) the terms with |α⟨x, Y⟩| > 1. With 2/l1 there are none. With
    the paper's ζ/l2, which is larger in many dimensions, they are rare. We take the paper's
    ζ = 1/√log(400π·t·√d), and lower it where truncation would otherwise exceed the `tolerance`.
    """
    strength = strength.clamp_min(1)
    log_in_paper = (400 * math.pi * strength * dim**0.5).log()
    log_for_tolerance = (3**0.5 * strength / tolerance).log()
    zeta = torch.maximum(log_in_paper, log_for_tolerance).rsqrt()
    return torch.maximum(2 / l1, zeta / l2)


def grid_points(reach: Tensor) -> Tensor:
    """Return the smallest power of two that covers ±`reach` cells and a random offset."""
    return (2 * reach + 3).log2().ceil().exp2().long()


def signed(outcomes: Tensor, points: Tensor) -> Tensor:
    """Map `outcomes` from [0, m) to [−m/2, m/2), where m = `points`."""
    return (outcomes + points // 2) % points - points // 2


def decode(outcomes: Tensor, offsets: Tensor, points: Tensor) -> Tensor:
    """Return the median [trials, d] of `outcomes` [trials, runs, d] less `offsets`, in cells."""
    return (signed(outcomes, points) - offsets).median(1).values
