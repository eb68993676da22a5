"""Gradients from values alone."""

import bisect
import math
from typing import Any

import torch
from torch import Generator, Tensor

from qrkhs._core import limits
from qrkhs._core.errors import InputError, whole, within
from qrkhs.estimators.base import Estimate, Estimator, Target, settled
from qrkhs.estimators.bounded import Readout, decode, grid_points
from qrkhs.estimators.classical import samples_for
from qrkhs.estimators.gradient_device import GradientDevice, coefficients, scheme_queries
from qrkhs.oracles.base import GradientOracle

_MOST_ORDER = 16
_STEPS = [2.0**-k for k in range(16)]


class _GradientEstimator(Estimator):
    _oracles = (GradientOracle,)

    def _batch(self, oracle: Any, target: Target, trials: int, generator: Generator) -> Estimate:
        device = GradientDevice(oracle, trials, generator, target.queries)
        if device.half_range == 0:
            return settled(oracle.point.new_zeros(trials, oracle.dim), device)
        return settled(self.run(device, target), device)


class CentralDifference(_GradientEstimator):
    """Classical central differences on 2m points a coordinate, each a mean of sampled returns.

    Args:
        order: m.
        step: h. By default the power of two, at most 1, that balances bias against noise.
        shots: draws for each point. By default all that the budget or ε calls for.
    """

    classical = True

    def __init__(self, order: int = 3, step: float | None = None, shots: int | None = None) -> None:
        self.order = whole("order", order, 1, _MOST_ORDER)
        self.step = None if step is None else within("step", step, "(0, inf)")
        self.shots = None if shots is None else whole("shots", shots)

    def least_queries(self, dim: int, delta: float = 0.05) -> int:
        return 2 * self.order * dim * (self.shots or 1)

    def run(self, device: GradientDevice, target: Target) -> Tensor:
        steps = _STEPS if self.step is None else [self.step]
        spread = device.half_range * math.hypot(*coefficients(self.order)) * 2**0.5
        if target.epsilon is None:
            assert target.queries is not None
            shots = self.shots or target.queries // (2 * self.order * device.dim)
            step = self.step or _balanced_step(device, self.order, spread / shots**0.5)
            return device.differences(self.order, step, shots)
        if self.shots is not None:
            raise InputError("epsilon sets the number of shots; leave out one of the two")
        for step in steps:
            if device.bias(self.order, step) <= target.epsilon / 2:
                hoeffding = 2 * math.log(2 * device.dim / target.delta)
                return device.differences(
                    self.order, step, samples_for(2 * spread / step, target, hoeffding)
                )
        raise InputError("the differences' bias exceeds epsilon / 2; raise order or epsilon")


def _balanced_step(device: GradientDevice, order: int, noise: float) -> float:
    best, least = _STEPS[0], math.inf
    for step in _STEPS:
        if noise / step >= least:
            break
        error = math.hypot(device.bias(order, step), noise / step)
        if error < least:
            best, least = step, error
    return best


class QGradient(_GradientEstimator):
    """Quantum gradient estimation (Jordan; Gilyén, Arunachalam and Wiebe; Cornelissen).

    A grid around θ takes a central difference of V as its phase, which is nearly linear, and an
    inverse Fourier transform reads the slope. The estimate is the median of a few runs. Half of
    δ, and at most 0.025, is set aside for the part that is not linear.

    Args:
        order: m. By default it grows with the logarithm of the precision.
        edge: the grid's edge. By default the longest, up to 4, that keeps within that allowance.
    """

    def __init__(self, order: int | None = None, edge: float | None = None) -> None:
        self.order = None if order is None else whole("order", order, 1, _MOST_ORDER)
        self.edge = None if edge is None else within("edge", edge, "(0, inf)")

    def least_queries(self, dim: int, delta: float = 0.05) -> int:
        readout = Readout.uniform(dim, delta / 2)
        return readout.runs * scheme_queries(self.order or 1, 2.0, readout.tolerance)

    def run(self, device: GradientDevice, target: Target) -> Tensor:
        readout = Readout.uniform(device.dim, target.delta / 2)
        allowed = 0.4 * min(target.delta / 2, 0.025) / readout.runs**0.5
        if target.epsilon is None:
            assert target.queries is not None
            budget = target.queries // readout.runs
            order = self.order or _order(budget / 10)
            affordable = _strongest(order, budget, readout.tolerance)
        else:
            product = 2 * math.pi * device.half_range / target.epsilon  # t × edge
            limits.check_queries(product)
            order = self.order or _order(product)
        edge = self.edge or 4.0
        for _ in range(40):
            strength = affordable if target.epsilon is None else product / edge
            excess = 0.0 if self.edge else strength * device.curvature(order, edge) / allowed
            if excess <= 1:
                break
            edge *= min(max(excess ** (-1 / (2 * order)), 0.25), 0.95)
        cell = 2 * math.pi * device.half_range / (strength * edge)
        points = grid_points(device.queries.new_tensor(device.slope_bound / cell + 1))
        offsets = device.random(readout.runs, device.dim)
        outcomes = device.read_phases(
            order, edge, strength, int(points), readout.tolerance, offsets
        )
        return torch.clamp(
            cell * decode(outcomes, offsets, points), -device.slope_bound, device.slope_bound
        )


def _order(strength: float) -> int:
    return min(max(1, round(1.5 * math.log10(max(strength, 1)))), 12)


def _strongest(order: int, budget: int, tolerance: float) -> float:
    """The largest t, to a part in a thousand, whose run the budget pays for."""

    def strength(rung: int) -> float:
        return 1e-3 * 1.001**rung

    affordable = bisect.bisect(
        range(42_000), budget, key=lambda r: scheme_queries(order, strength(r), tolerance)
    )
    return strength(affordable - 1)
