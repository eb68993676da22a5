"""The experiments that a numerical gradient estimator may run."""

import functools
import math

import torch
from torch import Generator, Tensor

from qrkhs._core import limits
from qrkhs._core.sampling import categorical, uniform
from qrkhs.estimators import costs, laws
from qrkhs.estimators.ledger import Ledger
from qrkhs.oracles.base import GradientOracle

_MOST_FFT_POINTS = 2**12


@functools.cache
def coefficients(order: int) -> tuple[float, ...]:
    """c_1 … c_m of the central difference V′ ≈ Σ_l c_l (V(θ + lh) − V(θ − lh)) / h."""
    middle = math.comb(2 * order, order)
    return tuple(
        (-1) ** (k + 1) * math.comb(2 * order, order + k) / (k * middle)
        for k in range(1, order + 1)
    )


def scheme_queries(order: int, strength: float, tolerance: float) -> int:
    """One run's 2m phases, of sizes t|c_l|, which share the tolerance."""
    each = tolerance / (2 * order)
    return sum(2 * costs.phase_queries(strength * abs(c), each) for c in coefficients(order))


class GradientDevice(Ledger):
    """Runs experiments on a `GradientOracle` for a batch of trials, and charges them.

    `bias` and `curvature` are calibrations, not experiments. They stand in for a bound on the
    higher derivatives of V, tell nothing of the gradient, and are not charged.
    """

    def __init__(
        self, oracle: GradientOracle, trials: int, generator: Generator, budget: int | None = None
    ) -> None:
        super().__init__(trials, generator, budget, oracle.point.device)
        self._oracle, self.dim = oracle, oracle.dim
        self.half_range, self.slope_bound = (oracle.high - oracle.low) / 2, oracle.slope_bound()

    def differences(self, order: int, step: float, shots: int) -> Tensor:
        """Central differences [trials, d] of means of `shots` draws, all points in one batch."""
        self._charge(1, 2 * order * self.dim * shots)
        points, weights = self._stencil(order, self._axes(step))
        means = self._oracle.sample_values(points, shots, self.trials, self._generator)
        return means.view(self.trials, self.dim, -1) @ weights / step

    def bias(self, order: int, step: float) -> float:
        """The largest error of the central differences without noise."""
        return float(self._residuals(order, self._axes(step)).abs().max()) / step

    def curvature(self, order: int, edge: float) -> float:
        """The root mean square of the scheme's nonlinear part over the grid, for t = 1."""
        residuals = self._residuals(order, edge * self._random_grid_points(64))
        return float(residuals.square().mean().sqrt()) / self.half_range

    def read_phases(
        self,
        order: int,
        edge: float,
        strength: float,
        points: int,
        tolerance: float,
        offsets: Tensor,
    ) -> Tensor:
        """Give a grid the phase t Σ_l c_l Ṽ(θ + l·x), transform it and measure, for each offset.

        Ṽ is V scaled to [−1, 1]. Offsets are [trials, runs, d], and outcomes lie near
        t·edge·∇Ṽ/2π + offset, modulo `points`.
        """
        runs = offsets.shape[1]
        self._charge(scheme_queries(order, strength, tolerance), runs, self.dim * math.log2(points))
        self.emulation_error = self.emulation_error + runs * tolerance
        gain = strength / self.half_range
        if self.dim * math.log2(points) <= math.log2(_MOST_FFT_POINTS):
            parts = offsets.flatten(0, 1).split(256)
            probs = (self._exact_law(order, edge, gain, points, part) for part in parts)
            drawn = torch.cat([categorical(p.flatten(1), self._generator) for p in probs])
            return torch.stack(torch.unravel_index(drawn, (points,) * self.dim), -1).view_as(
                offsets
            )
        # Fresh points, so that the choice of the edge does not flatter the report.
        phases = gain * self._residuals(order, edge * self._random_grid_points(256))
        fidelity = float(torch.exp(1j * phases).mean().abs().clamp(max=1))
        self.emulation_error = self.emulation_error + math.sqrt(1 - fidelity ** (2 * runs))
        position = gain * edge * self._gradient / (2 * math.pi) + offsets
        return laws.draw_outcomes(position, offsets.new_tensor(points).long(), 0.0, self._generator)

    @functools.cached_property
    def _gradient(self) -> Tensor:
        return self._oracle.mean()

    def _exact_law(
        self, order: int, edge: float, gain: float, points: int, offsets: Tensor
    ) -> Tensor:
        """The outcome's distribution [B, m, …, m] for offsets [B, d], by an FFT of the grid."""
        cells = (torch.arange(points).to(offsets) + 0.5) / points - 0.5
        grid = torch.cartesian_prod(*[cells] * self.dim).view(-1, self.dim)
        phases = gain * self._scheme(order, edge * grid) + 2 * math.pi * offsets @ grid.T
        state = torch.exp(1j * phases).view(-1, *[points] * self.dim)
        return (torch.fft.fftn(state, dim=list(range(1, self.dim + 1))) / len(grid)).abs().square()

    def _axes(self, step: float) -> Tensor:
        limits.check_size("parameters", self.dim, 2048, "use an analytical algorithm such as cqrac")
        return step * torch.eye(self.dim).to(self._oracle.point)

    def _random_grid_points(self, count: int) -> Tensor:
        return uniform((count, self.dim), self._generator, self.queries.device) - 0.5

    def _stencil(self, order: int, shifts: Tensor) -> tuple[Tensor, Tensor]:
        """The points θ + l·x for each shift x, [B·2m, d], and the weights c_l."""
        steps, weights = (
            torch.arange(1, order + 1).to(shifts),
            shifts.new_tensor(coefficients(order)),
        )
        points = self._oracle.point + torch.cat([steps, -steps])[:, None] * shifts[:, None]
        return points.flatten(0, 1), torch.cat([weights, -weights])

    def _scheme(self, order: int, shifts: Tensor) -> Tensor:
        points, weights = self._stencil(order, shifts)
        return self._oracle.values(points).view(len(shifts), -1) @ weights

    def _residuals(self, order: int, shifts: Tensor) -> Tensor:
        return self._scheme(order, shifts) - shifts @ self._gradient
