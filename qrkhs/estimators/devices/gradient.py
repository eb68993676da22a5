"""The experiments that a numerical gradient estimator may run."""

import functools
import math

import torch
from torch import Generator, Tensor

from qrkhs._core import limits
from qrkhs._core.errors import warn
from qrkhs._core.sampling import categorical, uniform
from qrkhs.estimators.devices import costs
from qrkhs.estimators.devices import outcomes as laws
from qrkhs.estimators.devices.ledger import Ledger
from qrkhs.oracles.base import GradientOracle

_MOST_FFT_POINTS = 2**12
_PROBES = 128
# An emulation that may be further than this from the real circuit, in total variation, warns.
_MOST_DISTANCE = 0.1


@functools.cache
def coefficients(order: int) -> tuple[float, ...]:
    """c_1 … c_m of the central difference V′ ≈ Σ_l c_l (V(θ + lh) − V(θ − lh)) / h."""
    middle = math.comb(2 * order, order)
    return tuple(
        (-1) ** (k + 1) * math.comb(2 * order, order + k) / (k * middle)
        for k in range(1, order + 1)
    )


def stencil_weights(order: int, like: Tensor) -> Tensor:
    """c_l for l = 1 … m, −1 … −m, with the type and device of `like`."""
    weights = like.new_tensor(coefficients(order))
    return torch.cat([weights, -weights])


def remainder(order: int) -> float:
    """The most that Σ_l c_l f(l) differs from f′(0), if |f^(2m+1)| ≤ 1: m!² / (2m + 1)!."""
    return 1 / ((2 * order + 1) * math.comb(2 * order, order))


def scheme_queries(order: int, strength: float, tolerance: float) -> int:
    """One run's 2m phases, of sizes t|c_l|, which share the tolerance."""
    each = tolerance / (2 * order)
    return sum(2 * costs.phase_queries(strength * abs(c), each) for c in coefficients(order))


class GradientDevice(Ledger):
    """Runs experiments on a `GradientOracle` for a batch of trials, and charges them.

    An algorithm sees `dim`, the range `low` to `high` with its `half_range`, `slope_bound`, the
    `hardware`, the ledger, and the outcomes. The device also knows V, and warns where an algorithm
    has assumed more smoothness than V has. That tells the algorithm nothing.
    """

    def __init__(
        self, oracle: GradientOracle, trials: int, generator: Generator, budget: int | None = None
    ) -> None:
        super().__init__(trials, generator, budget, oracle.point.device)
        self._oracle, self.dim = oracle, oracle.dim
        self.low, self.high = oracle.low, oracle.high
        self.half_range, self.slope_bound = (oracle.high - oracle.low) / 2, oracle.slope_bound()
        # How much faster than usual the policy's kind bends V when all parameters move at once.
        self.bending: float = getattr(oracle, "_bending", 1)

    def differences(self, order: int, step: float, shots: int) -> Tensor:
        """Central differences [trials, d] of that `order` and `step`, of means of `shots` draws."""
        return self.stencil_means(order, step, shots) @ stencil_weights(order, self.queries) / step

    def stencil_means(self, order: int, step: float, shots: int | Tensor) -> Tensor:
        """Means of `shots` draws (a number or [trials]) at θ + l·`step`·e_i, [trials, d, 2m].

        l runs through 1 … m and then −1 … −m, for m = `order`.
        """
        counts = self._per_trial(shots)[:, 0]
        self._charge(1, 2 * order * self.dim * counts)
        points = self._stencil(order, self._axes(step))
        means = points.new_zeros(self.trials, len(points))
        for count in counts.unique().tolist():
            same = counts == count
            means[same] = self._oracle.sample_values(
                points, int(count), int(same.sum()), self._generator
            ).to(means)
        return means.view(self.trials, self.dim, -1)

    def assume_bias(self, order: int, step: float, most: float) -> None:
        """Warn if the differences of that `order` and `step` are biased by more than `most`."""
        bias = float(self._residuals(order, self._axes(step)).abs().max()) / step
        if bias > most + self._rounding / step:
            warn(
                "V is less smooth than the central differences assume, so they may miss epsilon; "
                "raise smoothness, or lower step"
            )

    def read_phases(
        self,
        order: int,
        edge: float,
        strength: float,
        points: int,
        tolerance: float,
        offsets: Tensor,
        residual: float = 0.0,
    ) -> Tensor:
        """Give a grid the phase t Σ_l c_l Ṽ(θ + l·x), transform it and measure, for each offset.

        Ṽ is V scaled to [−1, 1]. Outcomes [trials, runs, d] lie near t·edge·∇Ṽ/2π + offset,
        modulo `points`. A small grid is transformed exactly. On a larger one the outcomes are
        those of the phase's linear part, and `emulation_error` grows by what the rest can change.

        Args:
            order: m.
            edge: the length of the grid along each axis.
            strength: t.
            points: along each axis.
            tolerance: η, for the polynomials that make the phases.
            offsets: [trials, runs, d].
            residual: the largest nonlinear part of the phase that the algorithm has allowed for.
        """
        runs = offsets.shape[1]
        calls = self._charge_phases(order, strength, points, tolerance, runs)
        gain = strength / self.half_range
        if self.dim * math.log2(points) <= math.log2(_MOST_FFT_POINTS):
            parts = offsets.flatten(0, 1).split(256)
            probs = (self._exact_law(order, edge, gain, points, part) for part in parts)
            drawn = torch.cat([categorical(p.flatten(1), self._generator) for p in probs])
            outcomes = torch.stack(torch.unravel_index(drawn, (points,) * self.dim), -1)
            return self._spoil(outcomes.view_as(offsets), calls, points)
        position = self._linear_part(order, edge, gain, runs, residual) + offsets
        outcomes = laws.draw_outcomes(
            position, offsets.new_tensor(points).long(), 0.0, self._generator
        )
        return self._spoil(outcomes, calls, points)

    def count_phases(
        self,
        order: int,
        edge: float,
        strength: float,
        points: int,
        tolerance: float,
        offsets: Tensor,
        shots: int,
        residual: float = 0.0,
    ) -> Tensor:
        """Run one circuit of `read_phases` `shots` times, and count each register's 0s and 1s.

        `offsets` is [trials, d], and the counts are [trials, d, 2]. `order`, `edge`, `strength`,
        `points`, `tolerance` and `residual` are as there. Outcomes are those of the linear part.
        """
        calls = self._charge_phases(order, strength, points, tolerance, shots)
        position = self._linear_part(order, edge, strength / self.half_range, shots, residual)
        chances = laws.fejer((position + offsets)[..., None] - offsets.new_tensor([0, 1]), points)
        sound = self._sound(calls, self._per_trial(shots))
        spoilt = self._split(shots - sound, torch.full_like(chances, 1 / points))
        return self._split(sound, chances) + spoilt

    def _charge_phases(
        self, order: int, strength: float, points: int, tolerance: float, runs: int
    ) -> int:
        """Pay for `runs`, and give the oracle calls of one."""
        calls = scheme_queries(order, strength, tolerance)
        self._charge(calls, runs, self.dim * math.log2(points))
        self.emulation_error = self.emulation_error + runs * tolerance
        return calls

    def _linear_part(
        self, order: int, edge: float, gain: float, runs: int, residual: float
    ) -> Tensor:
        """The position [d] of the phase's linear part. The rest goes into `emulation_error`."""
        largest = max(
            residual, gain * float(self._residuals(order, edge * self._probes()).abs().max())
        )
        # Phases that differ by at most ρ leave two states a fidelity of at least cos ρ.
        distance = math.sqrt(1 - math.cos(min(largest, math.pi / 2)) ** (2 * runs))
        if largest < 1e-6 and runs > 10**4:  # the cosine has lost the digits that they add up
            distance = min(1, math.sqrt(runs) * largest)
        self.emulation_error = (self.emulation_error + distance).clamp(max=1)
        if distance > _MOST_DISTANCE:
            warn(
                "qgradient's phase is too far from linear to be emulated, so its estimate looks "
                "better than the real circuit's; lower edge, or raise smoothness or order"
            )
        return gain * edge * self._gradient / (2 * math.pi)

    @property
    def _rounding(self) -> float:
        """How far a computed V may be from the true one."""
        return 1e-15 * max(abs(self.low), abs(self.high))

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

    def _probes(self) -> Tensor:
        """Points of (−½, ½)^d: corners, where a smooth residual peaks, and a Latin hypercube."""
        shape, where = (_PROBES, self.dim), self.queries.device
        order, jitter, sides = uniform((3, *shape), self._generator, where)
        if 2 ** (self.dim - 1) <= _PROBES:  # the residual is odd, so these are all its corners
            numbers = torch.arange(2 ** (self.dim - 1), device=where)
            sides = numbers[:, None] >> torch.arange(self.dim, device=where) & 1
        inside = (order.argsort(0) + jitter) / _PROBES
        return torch.cat([sides.double().round(), inside]) - 0.5

    def _stencil(self, order: int, shifts: Tensor) -> Tensor:
        """The points θ + l·x for each shift x, [B·2m, d]."""
        steps = torch.arange(1, order + 1).to(shifts)
        points = self._oracle.point + torch.cat([steps, -steps])[:, None] * shifts[:, None]
        return points.flatten(0, 1)

    def _scheme(self, order: int, shifts: Tensor) -> Tensor:
        values = self._oracle.values(self._stencil(order, shifts))
        return values.view(len(shifts), -1) @ stencil_weights(order, values)

    def _residuals(self, order: int, shifts: Tensor) -> Tensor:
        return self._scheme(order, shifts) - shifts @ self._gradient
