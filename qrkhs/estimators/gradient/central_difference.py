"""Gradients from values alone."""

import math
from typing import Any

from torch import Generator, Tensor

from qrkhs._core import limits
from qrkhs._core.errors import InputError, whole, within
from qrkhs.estimators.base import Estimate, Estimator, Target, settled
from qrkhs.estimators.bernstein import PILOT_SHARE
from qrkhs.estimators.devices.gradient import (
    GradientDevice,
    coefficients,
    remainder,
    stencil_weights,
)
from qrkhs.oracles.base import GradientOracle

MOST_ORDER = 16
_LONGEST_STEP = 1.0
# A pilot of central differences takes this share of the draws of the worst case.
_PILOT_DRAWS = 0.01


class GradientEstimator(Estimator):
    """Both estimators go by an assumed smoothness of V, and see no exact value of it."""

    _oracles = (GradientOracle,)
    _smoothness: float | None = None

    def _batch(self, oracle: Any, target: Target, trials: int, generator: Generator) -> Estimate:
        device = GradientDevice(oracle, trials, generator, target.queries)
        device._hardware = self._hardware
        if device.half_range == 0:
            return settled(oracle.point.new_zeros(trials, oracle.dim), device)
        return settled(self.run(device, target), device)


class CentralDifference(GradientEstimator):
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
        self.order = whole("order", order, 1, MOST_ORDER)
        self.step = positive("step", step)
        self.shots = None if shots is None else whole("shots", shots)
        self._smoothness = positive("smoothness", smoothness)

    def least_queries(self, dim: int, delta: float = 0.05) -> int:
        """The draws of one shot, or of `shots`, in `dim` dimensions; `delta` has no effect."""
        return 2 * self.order * dim * (self.shots or 1)

    def run(self, device: GradientDevice, target: Target) -> Tensor:
        """Gradients [trials, d] from as many draws on `device` as `target` pays or calls for."""
        power, frequency = 2 * self.order, self._smoothness or frequency_of(device)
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


def frequency_of(device: GradientDevice) -> float:
    """ω as the declared bound on the slope gives it for k = 1: T·D for a policy.

    It has a floor, since a saturated policy has a small slope and bends no more slowly for that.
    """
    return max(2.0, device.slope_bound / device.half_range)


def positive(name: str, value: float | None) -> float | None:
    """The option `name` with its `value`, which must be above 0 if it is given."""
    return None if value is None else within(name, value, "(0, inf)")
