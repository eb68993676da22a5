"""The device of the numerical policy gradient, and the central differencing scheme that it uses.

The scheme of order m combines values of V around the parameters θ so that, for a small shift x,

    V_(2m)(θ, x) = Σ_l c_l V(θ + l·x) ≈ ⟨∇V(θ), x⟩,    l = ±1, …, ±m.

The paper calls this the smoothed function value. Classical central differences sample it along
each axis, and quantum gradient estimation applies it as a phase to a whole grid of shifts.

References:
    Bossens, Bharti and Thompson, arXiv:2411.06650, Section 5.
"""

import functools
import math

import torch
from torch import Generator, Tensor

from qrkhs._core import limits
from qrkhs._core.errors import warn
from qrkhs._core.sampling import categorical, uniform
from qrkhs.estimators.devices import costs
from qrkhs.estimators.devices.ledger import Ledger
from qrkhs.estimators.devices.outcomes import draw_outcomes, fejer
from qrkhs.oracles.base import GradientOracle

_MAX_FFT_POINTS = 2**12  # a grid with at most this many points in all is transformed exactly
_PROBES = 128  # the corners, and again the interior points, at which a larger grid is checked
_MAX_DISTANCE = 0.1  # warn if the emulation may be further from the circuit, in total variation


class GradientDevice(Ledger):
    """Runs experiments on a `GradientOracle` for a batch of trials, and counts their queries.

    An estimator may use the attributes below, the `hardware`, the counters such as `queries`, and
    the outcomes of experiments. The device also knows the exact V, and uses it to warn the user if
    V is less smooth than the estimator assumed. The estimator learns nothing from that.

    Attributes:
        dim: the number d of parameters.
        low, high: the declared range of the return.
        half_range: half the width of that range. Ṽ is V divided by this, up to a constant.
        slope_bound: the declared bound on each partial derivative of V.
        bending: a factor on the default smoothness bound, for kinds of policy whose V curves
            faster than usual when all parameters move at once.
    """

    def __init__(
        self, oracle: GradientOracle, trials: int, generator: Generator, budget: int | None = None
    ) -> None:
        super().__init__(trials, generator, budget, oracle.point.device)
        self._oracle, self.dim = oracle, oracle.dim
        self.low, self.high = oracle.low, oracle.high
        self.half_range, self.slope_bound = (oracle.high - oracle.low) / 2, oracle.slope_bound()
        self.bending: float = getattr(oracle, "_curvature_scale_", 1)

    def differences(self, order: int, step: float, shots: int) -> Tensor:
        """Estimate the gradient [trials, d] as Σ_l c_l V(θ + l·h·e_i) / h, for h = `step`.

        Each value of V is the mean of `shots` sampled returns, and m is the `order`.
        """
        return self.stencil_means(order, step, shots) @ stencil_weights(order, self.queries) / step

    def stencil_means(self, order: int, step: float, shots: int | Tensor) -> Tensor:
        """Return the mean of `shots` sampled returns at each θ + l·`step`·e_i, [trials, d, 2m].

        l runs through 1 … m and then −1 … −m, for m = `order`. `shots` is a number or [trials].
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
        """Warn if the true bias of the differences with this `order` and `step` exceeds `most`."""
        bias = float(self._residuals(order, self._axes(step)).abs().max()) / step
        rounding = 1e-15 * max(abs(self.low), abs(self.high))  # the error of a computed V
        if bias > most + rounding / step:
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
        """Run the circuit of quantum gradient estimation, once for each offset.

        These are steps 2a to 2d of the paper's Section 5.1: prepare a uniform superposition over
        a grid of shifts x, apply the phase t Σ_l c_l Ṽ(θ + l·x), apply the inverse Fourier
        transform to each axis, and measure.

        A small grid is transformed exactly. On a larger one, the outcomes are drawn as if the
        phase were linear, and `emulation_error` grows by a bound on the effect of the rest.

        Args:
            order: the order m of the central differences.
            edge: the length of the grid along each axis; the paper's R.
            strength: the size t of the phase; the paper's N_V.
            points: the number of grid points along each axis; the paper's 2^k.
            tolerance: η, the allowed error of the polynomials that implement the phase.
            offsets: a shift that is added to the reading of each run, [trials, runs, d].
            residual: the largest nonlinear part of the phase that the estimator has allowed for.

        Returns:
            The outcomes, [trials, runs, d]. They lie near t·R·∇Ṽ/2π + offset, modulo `points`.
        """
        runs = offsets.shape[1]
        calls = self._charge_phases(order, strength, points, tolerance, runs)
        gain = strength / self.half_range
        if self.dim * math.log2(points) <= math.log2(_MAX_FFT_POINTS):
            parts = offsets.flatten(0, 1).split(256)
            probs = (self._exact_distribution(order, edge, gain, points, part) for part in parts)
            drawn = torch.cat([categorical(p.flatten(1), self._generator) for p in probs])
            outcomes = torch.stack(torch.unravel_index(drawn, (points,) * self.dim), -1)
            return self._depolarise(outcomes.view_as(offsets), calls, points)
        position = self._linear_position(order, edge, gain, runs, residual) + offsets
        outcomes = draw_outcomes(position, offsets.new_tensor(points).long(), 0.0, self._generator)
        return self._depolarise(outcomes, calls, points)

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
        """Repeat one circuit of `read_phases` `shots` times, and count the outcomes 0 and 1.

        `offsets` is [trials, d] and the counts are [trials, d, 2]. The other arguments are those
        of `read_phases`. The outcomes are always drawn as if the phase were linear.
        """
        calls = self._charge_phases(order, strength, points, tolerance, shots)
        position = self._linear_position(order, edge, strength / self.half_range, shots, residual)
        probs = fejer((position + offsets)[..., None] - offsets.new_tensor([0, 1]), points)
        noise_free = self._count_noise_free(calls, self._per_trial(shots))
        depolarised = self._draw_counts(shots - noise_free, torch.full_like(probs, 1 / points))
        return self._draw_counts(noise_free, probs) + depolarised

    def _charge_phases(
        self, order: int, strength: float, points: int, tolerance: float, runs: int
    ) -> int:
        """Charge for `runs` circuits, and return the number of oracle calls in one."""
        calls = scheme_queries(order, strength, tolerance)
        self._charge(calls, runs, self.dim * math.log2(points))
        self.emulation_error = (self.emulation_error + runs * tolerance).clamp(max=1)
        return calls

    def _linear_position(
        self, order: int, edge: float, gain: float, runs: int, residual: float
    ) -> Tensor:
        """Return t·R·∇Ṽ/2π, the position [d] at which the outcomes peak if the phase is linear.

        `gain` is t / half_range, the phase for each unit of V. If the nonlinear part of the phase
        is at most ρ, the true and the linear state have an overlap of at least cos ρ. So r runs
        differ by at most √(1 − cos^(2r) ρ) in total variation, which is added to
        `emulation_error`. For ρ we take the larger of `residual` and the worst value at `_probes`.
        """
        measured = gain * float(self._residuals(order, edge * self._probes()).abs().max())
        largest = max(residual, measured)
        distance = math.sqrt(1 - math.cos(min(largest, math.pi / 2)) ** (2 * runs))
        if largest < 1e-6 and runs > 10**4:  # cos ρ loses ρ to rounding, but many runs add it up
            distance = min(1, math.sqrt(runs) * largest)
        self.emulation_error = (self.emulation_error + distance).clamp(max=1)
        if distance > _MAX_DISTANCE:
            warn(
                "qgradient's phase is too far from linear to be emulated, so its estimate looks "
                "better than the real circuit's; lower edge, or raise smoothness or order"
            )
        return gain * edge * self._gradient / (2 * math.pi)

    @functools.cached_property
    def _gradient(self) -> Tensor:
        return self._oracle.mean()

    def _exact_distribution(
        self, order: int, edge: float, gain: float, points: int, offsets: Tensor
    ) -> Tensor:
        """Return the joint distribution [B, points, …, points] for `offsets` [B, d], by an FFT."""
        cells = (torch.arange(points).to(offsets) + 0.5) / points - 0.5
        grid = torch.cartesian_prod(*[cells] * self.dim).view(-1, self.dim)
        phases = gain * self._smoothed_values(order, edge * grid) + 2 * math.pi * offsets @ grid.T
        state = torch.exp(1j * phases).view(-1, *[points] * self.dim)
        return (torch.fft.fftn(state, dim=list(range(1, self.dim + 1))) / len(grid)).abs().square()

    def _axes(self, step: float) -> Tensor:
        """Return the shifts `step`·e_i along each axis, [d, d]."""
        limits.check_size("parameters", self.dim, 2048, "use an analytical algorithm such as cqrac")
        return step * torch.eye(self.dim).to(self._oracle.point)

    def _probes(self) -> Tensor:
        """Choose the points of [−½, ½]^d at which to measure how nonlinear the phase is.

        They are corners, where a smooth residual is largest, and a Latin hypercube sample.
        """
        shape, where = (_PROBES, self.dim), self.queries.device
        ranks, jitter, sides = uniform((3, *shape), self._generator, where)
        if 2 ** (self.dim - 1) <= _PROBES:  # the residual is odd, so half of the corners cover all
            numbers = torch.arange(2 ** (self.dim - 1), device=where)
            sides = numbers[:, None] >> torch.arange(self.dim, device=where) & 1
        inside = (ranks.argsort(0) + jitter) / _PROBES
        return torch.cat([sides.double().round(), inside]) - 0.5

    def _stencil(self, order: int, shifts: Tensor) -> Tensor:
        """Return the points θ + l·x for each of B shifts x, [B·2m, d]."""
        steps = torch.arange(1, order + 1).to(shifts)
        points = self._oracle.point + torch.cat([steps, -steps])[:, None] * shifts[:, None]
        return points.flatten(0, 1)

    def _smoothed_values(self, order: int, shifts: Tensor) -> Tensor:
        """Return the exact V_(2m)(θ, x) for each shift x, [B]."""
        values = self._oracle.values(self._stencil(order, shifts))
        return values.view(len(shifts), -1) @ stencil_weights(order, values)

    def _residuals(self, order: int, shifts: Tensor) -> Tensor:
        """Return V_(2m)(θ, x) − ⟨∇V, x⟩, the nonlinear part of the scheme, for each shift x."""
        return self._smoothed_values(order, shifts) - shifts @ self._gradient


@functools.cache
def coefficients(order: int) -> tuple[float, ...]:
    """Return c_1 … c_m of the central differencing scheme of order m.

        c_l = (−1)^(l+1) (m!)² / (l (m + l)! (m − l)!),    and c_(−l) = −c_l.

    The paper's Section 5 also lists the coefficient 1 "for l = 1". That one belongs to l = 0,
    where it only adds a global phase, so we leave it out.
    """
    middle = math.comb(2 * order, order)
    return tuple(
        (-1) ** (k + 1) * math.comb(2 * order, order + k) / (k * middle)
        for k in range(1, order + 1)
    )


def stencil_weights(order: int, like: Tensor) -> Tensor:
    """Return c_l for l = 1 … m, −1 … −m, with the dtype and device of `like`."""
    weights = like.new_tensor(coefficients(order))
    return torch.cat([weights, -weights])


def remainder(order: int) -> float:
    """Return (m!)² / (2m + 1)!, the constant in the bound on the scheme's error.

    If |f^(2m+1)| ≤ 1, then Σ_l c_l f(l) differs from f′(0) by at most this much.
    """
    return 1 / ((2 * order + 1) * math.comb(2 * order, order))


def scheme_queries(order: int, strength: float, tolerance: float) -> int:
    """Return the cost of applying the phase exp(i t Σ_l c_l Ṽ(θ + l·x)) once.

    It is a product of 2m phases of strengths t|c_l|, which share the `tolerance` equally.
    """
    each = tolerance / (2 * order)
    return sum(2 * costs.phase_queries(strength * abs(c), each) for c in coefficients(order))
