"""Estimators that need no quantum computer."""

import math
from typing import Any

import torch
from torch import Generator, Tensor

from qrkhs._core import limits
from qrkhs._core.errors import choice
from qrkhs.estimators import bernstein
from qrkhs.estimators.base import Estimate, Estimator, Target, settled
from qrkhs.estimators.devices import costs
from qrkhs.estimators.devices.base import Device
from qrkhs.estimators.devices.ledger import Ledger
from qrkhs.oracles.base import GradientOracle, Oracle

_GROUP_FAILURE = 0.125


class Exact(Estimator):
    """The oracle's own mean, for nothing. A reference, not an algorithm: it uses no device.

    Args:
        backend: accepted as a quantum estimator's are, and without effect.
        max_depth: likewise.
        noise: likewise.
    """

    _oracles = (Oracle, GradientOracle)

    def least_queries(self, dim: int, delta: float = 0.05) -> int:
        """0, whatever `dim` and `delta` are."""
        return 0

    def _target(
        self, dim: int, queries: float | None, epsilon: float | None, delta: float
    ) -> Target:
        return super()._target(dim, 0 if queries is epsilon is None else queries, epsilon, delta)

    def _batch(self, oracle: Any, target: Target, trials: int, generator: Generator) -> Estimate:
        mean = oracle.mean()
        ledger = Ledger(trials, generator, 0, mean.device)
        return settled(mean.expand(trials, -1), ledger, oracle.floor)


class _Sampler(Estimator):
    """What the two classical mean estimators share: the choice of a bound."""

    classical = True
    _adapts = True

    def __init__(self, backend: str = "emulator", bound: str = "bernstein") -> None:
        super().__init__(backend)
        self._adapts = choice("bound", bound, ("bernstein", "hoeffding")) == "bernstein"


class MonteCarlo(_Sampler):
    """The sample mean.

    Args:
        backend: "emulator", or "statevector" for real circuits on a small oracle.
        bound: what sets the number of samples for a given ε. "bernstein" adapts it to the
            variance that the samples show; "hoeffding" takes the worst that the range allows.
            Both miss ε with chance at most δ.
    """

    def run(self, device: Device, target: Target) -> Tensor:
        """Means [trials, d] of as many samples from `device` as `target` pays or calls for."""
        if target.epsilon is not None and self._adapts:
            return bernstein.bernstein_mean(device, target.epsilon, target.delta)
        samples = target.queries or samples_for(
            widest_range(device), target, math.log(2 * device.dim / target.delta) / 2
        )
        return device.sample_means(samples)[:, 0]


class MedianOfMeans(_Sampler):
    """The coordinate-wise median of group means, which heavy tails cannot pull far.

    For a given ε, Chebyshev's bound lets each group miss with chance 1/8.

    Args:
        backend: "emulator", or "statevector" for real circuits on a small oracle.
        bound: where that takes its variance from: "bernstein", a charged pilot's upper bound; or
            "hoeffding", the worst that the range allows.
    """

    def least_queries(self, dim: int, delta: float = 0.05) -> int:
        """The number of groups, whose median misses in `dim` dimensions with chance `delta`."""
        return costs.median_runs(delta / dim, 1 - _GROUP_FAILURE)

    def run(self, device: Device, target: Target) -> Tensor:
        """Medians [trials, d] of groups of samples from `device`, as large as `target` asks."""
        groups = self.least_queries(device.dim, target.delta)
        if target.epsilon is not None and self._adapts:
            return self._after_a_pilot(device, target.epsilon, target.delta)
        if target.queries is None:
            samples = samples_for(widest_range(device), target, 1 / (4 * _GROUP_FAILURE))
        else:
            samples = target.queries // groups
        return device.sample_means(samples, groups).median(1).values

    def _after_a_pilot(self, device: Device, epsilon: float, delta: float) -> Tensor:
        groups = self.least_queries(device.dim, (1 - bernstein.PILOT_SHARE) * delta)

        def needed(variance: Tensor) -> Tensor:
            each = variance.amax(1) / _GROUP_FAILURE / epsilon / epsilon
            return groups * each.ceil().clamp_min(1)

        limits.check_queries(widest_range(device) / epsilon)  # which the pilot alone would take
        everyone = torch.ones_like(device.queries, dtype=torch.bool)
        _, _, bound = bernstein.pilot(device, needed, bernstein.PILOT_SHARE * delta, everyone)
        limits.check_queries(float(needed(bound).max()))
        return device.sample_means(needed(bound) / groups, groups).median(1).values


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
