"""Estimators that need no quantum computer."""

import math
from typing import Any

from torch import Generator, Tensor

from qrkhs._core import limits
from qrkhs.estimators import costs
from qrkhs.estimators.base import Estimate, Estimator, Target, settled
from qrkhs.estimators.device import Device
from qrkhs.estimators.ledger import Ledger
from qrkhs.oracles.base import GradientOracle, Oracle

_GROUP_FAILURE = 0.125


class Exact(Estimator):
    """The oracle's own mean, for nothing. A reference, not an algorithm: it uses no device."""

    _oracles = (Oracle, GradientOracle)

    def least_queries(self, dim: int, delta: float = 0.05) -> int:
        return 0

    def _target(
        self, dim: int, queries: float | None, epsilon: float | None, delta: float
    ) -> Target:
        return super()._target(dim, 0 if queries is epsilon is None else queries, epsilon, delta)

    def _batch(self, oracle: Any, target: Target, trials: int, generator: Generator) -> Estimate:
        mean = oracle.mean()
        ledger = Ledger(trials, generator, 0, mean.device)
        return settled(mean.expand(trials, -1), ledger, oracle.floor)


class MonteCarlo(Estimator):
    """The sample mean. For a given ε it takes as many samples as Hoeffding's bound asks."""

    classical = True

    def run(self, device: Device, target: Target) -> Tensor:
        samples = target.queries or samples_for(
            widest_range(device), target, math.log(2 * device.dim / target.delta) / 2
        )
        return device.sample_means(samples)[:, 0]


class MedianOfMeans(Estimator):
    """The coordinate-wise median of group means, which heavy tails cannot pull far.

    For a given ε, Chebyshev's bound lets each group miss with chance 1/8.
    """

    classical = True

    def least_queries(self, dim: int, delta: float = 0.05) -> int:
        return costs.median_runs(delta / dim, 1 - _GROUP_FAILURE)

    def run(self, device: Device, target: Target) -> Tensor:
        groups = self.least_queries(device.dim, target.delta)
        if target.queries is None:
            samples = samples_for(widest_range(device), target, 1 / (4 * _GROUP_FAILURE))
        else:
            samples = target.queries // groups
        return device.sample_means(samples, groups).median(1).values


def widest_range(device: Device) -> float:
    """The width of the widest coordinate's range."""
    return float((device.bounds.high - device.bounds.low).max())


def samples_for(width: float, target: Target, factor: float) -> int:
    """factor·(width/ε)², rounded up."""
    assert target.epsilon is not None
    ratio = width / target.epsilon
    samples = factor * ratio * ratio
    limits.check_queries(samples)
    return max(1, math.ceil(samples))
