"""Gradients from values alone."""

import bisect
import functools
import math
from typing import Any

import torch
from torch import Generator, Tensor

from qrkhs._core import limits
from qrkhs._core.errors import InputError, whole, within
from qrkhs.estimators.base import Estimate, Estimator, Target, settled
from qrkhs.estimators.bernstein import PILOT_SHARE
from qrkhs.estimators.bounded import Readout, decode, grid_points
from qrkhs.estimators.gradient_device import (
    GradientDevice,
    coefficients,
    remainder,
    scheme_queries,
    stencil_weights,
)
from qrkhs.oracles.base import GradientOracle

_MOST_ORDER = 16
_LONGEST_STEP, _LONGEST_EDGE = 1.0, 4.0
_ORDERS = range(1, 13)  # those that qgradient chooses from
# A pilot of central differences takes this share of the draws of the worst case.
_PILOT_DRAWS = 0.01


class _GradientEstimator(Estimator):
    """Both estimators go by an assumed smoothness of V, and see no exact value of it."""

    _oracles = (GradientOracle,)
    _smoothness: float | None = None

    def _batch(self, oracle: Any, target: Target, trials: int, generator: Generator) -> Estimate:
        device = GradientDevice(oracle, trials, generator, target.queries)
        if device.half_range == 0:
            return settled(oracle.point.new_zeros(trials, oracle.dim), device)
        return settled(self.run(device, target), device)


class CentralDifference(_GradientEstimator):
    """Classical central differences on 2m points a coordinate, each a mean of sampled returns.

    For a given ε, a charged pilot bounds each point's variance by its mean's place in the range,
    and Bernstein's inequality sets the draws.

    Args:
        order: m.
        step: h. By default the one, at most 1, that balances the worst bias against the noise.
        shots: draws for each point. By default all that the budget or ε calls for.
        smoothness: ω, such that V's k-th derivatives are at most half its range times ω^k. By
            default the oracle's bound on the slope over half the range, and at least 2.
    """

    classical = True

    def __init__(
        self,
        order: int = 3,
        step: float | None = None,
        shots: int | None = None,
        smoothness: float | None = None,
    ) -> None:
        self.order = whole("order", order, 1, _MOST_ORDER)
        self.step = _positive("step", step)
        self.shots = None if shots is None else whole("shots", shots)
        self._smoothness = _positive("smoothness", smoothness)

    def least_queries(self, dim: int, delta: float = 0.05) -> int:
        """The draws of one shot, or of `shots`, in `dim` dimensions; `delta` has no effect."""
        return 2 * self.order * dim * (self.shots or 1)

    def run(self, device: GradientDevice, target: Target) -> Tensor:
        """Gradients [trials, d] from as many draws on `device` as `target` pays or calls for."""
        power, frequency = 2 * self.order, self._smoothness or _frequency(device)
        # The bias is at most scale·(ωh)^power.
        scale = device.half_range * frequency * remainder(self.order)
        if target.epsilon is None:
            assert target.queries is not None
            shots = self.shots or target.queries // (power * device.dim)
            noise = device.half_range * math.hypot(*coefficients(self.order)) * (2 / shots) ** 0.5
            balanced = (noise * frequency / (scale * power**0.5)) ** (1 / (power + 1)) / frequency
            return device.differences(self.order, self.step or min(balanced, _LONGEST_STEP), shots)
        if self.shots is not None:
            raise InputError("epsilon sets the number of shots; leave out one of the two")
        # The draws are fewest when the bias takes 1/(2m + 1) of ε. A given step may take half.
        bias = target.epsilon / (2 if self.step else power + 1)
        step = self.step or min((bias / scale) ** (1 / power) / frequency, _LONGEST_STEP)
        found = _within(device, self.order, step, target.epsilon - bias, target.delta)
        device.assume_bias(self.order, step, bias)
        return found


def _within(device: GradientDevice, order: int, step: float, error: float, delta: float) -> Tensor:
    """Central differences that are within `error` of their own mean, but for a chance `delta`."""
    weights, width = stencil_weights(order, device.queries) / step, 2 * device.half_range
    log_term = math.log(2 * device.dim / ((1 - PILOT_SHARE) * delta))
    ratio = width * float(weights.norm()) / error
    worst = log_term * ratio * ratio / 2  # Hoeffding's count
    limits.check_queries(worst)
    first = math.ceil(_PILOT_DRAWS * worst)
    places = (device.stencil_means(order, step, first) - device.low) / width
    # A draw whose mean has the place p in its range has a variance of at most p(1 − p)·width².
    slack = math.sqrt(math.log(4 * order * device.dim / (PILOT_SHARE * delta)) / (2 * first))
    off_centre = ((places - 0.5).abs() - slack).clamp(0, 0.5)
    variance = (width**2 * (0.25 - off_centre.square()) @ weights.square()).amax(1)
    spread = 2 * variance + 2 * width * float(weights.abs().max()) * error / 3
    shots = (log_term * spread / error / error).clamp(1, max(1, worst))
    # Counts are rounded up by at most a few percent, so that trials share them.
    shots = ((16 * shots.log2()).ceil() / 16).exp2().ceil()
    return device.stencil_means(order, step, shots) @ weights


class QGradient(_GradientEstimator):
    """Quantum gradient estimation (Jordan; Gilyén, Arunachalam and Wiebe; Cornelissen).

    A grid around θ takes a central difference of V as its phase, which is nearly linear, and an
    inverse Fourier transform reads the slope. The estimate is the median of a few runs. Half of
    δ, and at most 0.025, is set aside for the part that is not linear. Where that part is too
    large to emulate, it warns, and `emulation_error` says so.

    Args:
        order: m. By default the one with the least error for its queries.
        edge: the grid's edge. By default the longest, up to 4, that keeps within that allowance.
        smoothness: ω, such that V's k-th derivatives along any x in [−1, 1]^d are at most half
            its range times k!·ω^k: the paper's Gevrey condition with σ = 1, since a softmax has
            poles. By default as for `CentralDifference`, and √(d/16) times that beyond d = 16.
    """

    def __init__(
        self, order: int | None = None, edge: float | None = None, smoothness: float | None = None
    ) -> None:
        self.order = None if order is None else whole("order", order, 1, _MOST_ORDER)
        self.edge = _positive("edge", edge)
        self._smoothness = _positive("smoothness", smoothness)

    def least_queries(self, dim: int, delta: float = 0.05) -> int:
        """The cost of all the runs that `dim` and `delta` call for, at t = 2."""
        readout = Readout.uniform(dim, delta / 2)
        return readout.runs * scheme_queries(self.order or 1, 2.0, readout.tolerance)

    def run(self, device: GradientDevice, target: Target) -> Tensor:
        """Gradients [trials, d] from the strongest phase on `device` that `target` asks for."""
        readout = Readout.uniform(device.dim, target.delta / 2)
        allowed = 0.9 * min(target.delta / 2, 0.025) / readout.runs**0.5
        order, edge, strength = self._grid(device, target, readout, allowed)
        cell = 2 * math.pi * device.half_range / (strength * edge)
        points = grid_points(device.queries.new_tensor(device.slope_bound / cell + 1))
        offsets = device.random(readout.runs, device.dim)
        residual = 0.0 if self.edge else allowed
        outcomes = device.read_phases(
            order, edge, strength, int(points), readout.tolerance, offsets, residual
        )
        return torch.clamp(
            cell * decode(outcomes, offsets, points), -device.slope_bound, device.slope_bound
        )

    def _grid(
        self, device: GradientDevice, target: Target, readout: Readout, allowed: float
    ) -> tuple[int, float, float]:
        """The order, the edge and t, such that t·m!²·(ω·edge/2)^(2m+1) ≤ `allowed`."""
        half = (self._smoothness or _frequency(device) * max(1, device.dim**0.5 / 4)) / 2
        grids = []
        for order in [self.order] if self.order else _ORDERS:
            room = allowed / (remainder(order) * math.factorial(2 * order + 1))
            if target.epsilon is None:
                assert target.queries is not None
                strength = _strongest(order, target.queries // readout.runs, readout.tolerance)
                longest = (room / strength) ** (1 / (2 * order + 1)) / half
                edge = self.edge or min(longest, _LONGEST_EDGE)
                worth = strength * min(longest, _LONGEST_EDGE)
            else:
                product = 2 * math.pi * device.half_range / target.epsilon  # t × edge
                limits.check_queries(product)
                longest = (room / (product * half)) ** (1 / (2 * order)) / half
                edge = self.edge or min(longest, _LONGEST_EDGE)
                strength = product / edge
                worth = -scheme_queries(
                    order, product / min(longest, _LONGEST_EDGE), readout.tolerance
                )
            grids.append((worth, order, edge, strength))
        return max(grids)[1:]


def _frequency(device: GradientDevice) -> float:
    """ω as the declared bound on the slope gives it for k = 1: T·D for a policy.

    It has a floor, since a saturated policy has a small slope and bends no more slowly for that.
    """
    return max(2.0, device.slope_bound / device.half_range)


def _positive(name: str, value: float | None) -> float | None:
    return None if value is None else within(name, value, "(0, inf)")


@functools.lru_cache(maxsize=1024)
def _strongest(order: int, budget: int, tolerance: float) -> float:
    """The largest t, to a part in a thousand, whose run the budget pays for."""

    def strength(rung: int) -> float:
        return 1e-3 * 1.001**rung

    affordable = bisect.bisect(
        range(42_000), budget, key=lambda r: scheme_queries(order, strength(r), tolerance)
    )
    return strength(affordable - 1)
