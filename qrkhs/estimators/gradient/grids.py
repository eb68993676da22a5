"""Step 1 of quantum gradient estimation: choosing the grid and the strength of its phase.

The grid has the edge R, and carries the phase t Σ_l c_l Ṽ(θ + l·x), where Ṽ is V scaled to
[−1, 1]. One run reads ∇Ṽ in cells of width 2π/(tR), so the product tR should be large. The
strength t costs queries. The edge R is free, but makes the phase less linear. If V obeys the
Gevrey condition with σ = 1, the nonlinear part of the phase is at most

    ρ = t (m!)² (ωR/2)^(2m+1).

Over r runs, this changes the outcomes by at most √r·ρ in total variation. So we allow a fixed ρ,
take the longest edge that it permits, and pick the order m that then does best.

References:
    Bossens, Bharti and Thompson, arXiv:2411.06650, Section 5.1, step 1. The paper leaves the
    constants open, so these rules are not from it.
"""

import bisect
import functools
import math
from dataclasses import dataclass

from qrkhs._core import limits
from qrkhs.estimators.depth_limited import schedules
from qrkhs.estimators.devices.gradient import remainder, scheme_queries

Grid = tuple[int, float, float]  # the order m, the edge R and the strength t

_MAX_EDGE = 4.0  # the longest default edge R
_ORDERS = range(1, 13)  # the orders m that are tried by default


@dataclass(frozen=True)
class GridChooser:
    """Chooses a `Grid` for a budget, for an error, or for a stage of a depth-limited schedule.

    Attributes:
        order, edge: the user's m and R, or None to choose them.
        smoothness: ω.
        delta: the failure probability of the whole estimate.
    """

    order: int | None
    edge: float | None
    smoothness: float
    delta: float

    def allowed_residual(self, runs: int, stages: int = 1) -> float:
        """Return the largest ρ for a schedule of that many `stages`, of `runs` runs each.

        All runs together may use 90% of min(δ/2, 0.025) in total variation.
        """
        return 0.9 * min(self.delta / 2, 0.025) / (stages * runs**0.5)

    def for_budget(self, queries: int, runs: int, tolerance: float) -> Grid:
        """Return the grid with the largest tR that `queries` can pay for `runs` times."""
        candidates = []
        for order in [self.order] if self.order else _ORDERS:
            strength = _max_strength(order, queries // runs, tolerance)
            longest = self._longest_edge(order, strength, self.allowed_residual(runs))
            candidates.append((strength * longest, (order, self.edge or longest, strength)))
        return max(candidates)[1]

    def for_product(self, product: float, runs: int, tolerance: float) -> Grid:
        """Return the cheapest grid with tR = `product`, which fixes the width of a cell.

        With t = product/R, the bound on ρ gives R from an equation of degree 2m.
        """
        limits.check_queries(product)
        half, candidates = self.smoothness / 2, []
        for order in [self.order] if self.order else _ORDERS:
            room = self.allowed_residual(runs) / _factorial_squared(order)
            longest = min((room / (product * half)) ** (1 / (2 * order)) / half, _MAX_EDGE)
            edge, cost = self.edge or longest, scheme_queries(order, product / longest, tolerance)
            candidates.append((-cost, (order, edge, product / edge)))
        return max(candidates)[1]

    def for_stage(self, depth: int, runs: int) -> Grid:
        """Return the grid with the largest tR for `runs` circuits of at most `depth` calls.

        The order rises until it stops helping. If not even the first fits, t is almost zero.
        """
        best, best_product = (1, 1.0, 1e-100), 0.0
        tolerance = schedules.tolerance(self.delta / 2, runs)
        for order in [self.order] if self.order else _ORDERS:
            strength = _max_strength(order, depth, tolerance)
            longest = self._longest_edge(order, strength, self.stage_residual(runs))
            too_deep = scheme_queries(order, strength, tolerance) > depth
            if too_deep or strength * longest <= best_product:
                break
            best, best_product = (order, self.edge or longest, strength), strength * longest
        return best

    def stage_residual(self, runs: int) -> float:
        """Return the largest ρ for one stage of `runs` runs in a depth-limited schedule."""
        return self.allowed_residual(schedules.round_up_runs(runs), schedules.MAX_STAGES)

    def __call__(self, depth: int, runs: int) -> float:
        """Return tR/2π, a stage's cells for each unit of ∇Ṽ. This is a `schedules.Resolution`."""
        _, edge, strength = self.for_stage(depth, runs)
        return strength * edge / (2 * math.pi)

    def _longest_edge(self, order: int, strength: float, residual: float) -> float:
        """Solve ρ = `residual` for the edge R."""
        room = residual / _factorial_squared(order)
        return min((room / strength) ** (1 / (2 * order + 1)) / (self.smoothness / 2), _MAX_EDGE)


def _factorial_squared(order: int) -> float:
    """Return (m!)²: the scheme's remainder times the factor (2m + 1)! of the Gevrey condition."""
    return remainder(order) * math.factorial(2 * order + 1)


@functools.lru_cache(maxsize=1024)
def _max_strength(order: int, budget: int, tolerance: float) -> float:
    """Return the largest t, to within 0.1%, for which one run costs at most `budget` queries."""

    def strength(index: int) -> float:
        return 1e-3 * 1.001**index

    affordable = bisect.bisect(
        range(42_000), budget, key=lambda index: scheme_queries(order, strength(index), tolerance)
    )
    return strength(affordable - 1)
