"""QAmplified: amplify the event outside which X is zero, and sample within it."""

import math
import warnings
from typing import Any

import numpy as np
from torch import Generator, Tensor

from qrkhs.estimators import costs
from qrkhs.estimators.base import Estimator, Target
from qrkhs.estimators.device import Device
from qrkhs.estimators.iterative import angle_interval
from qrkhs.estimators.tally import Tally
from qrkhs.oracles.base import Bounds

# A deeper circuit starts its counts afresh, so it must be at least this many times as deep.
_LEAST_DEEPENING = 2
# Its calls times the bound on θ stay below this, where hits are cheapest. Below π/2, the chance
# of a hit still rises with θ.
_MOST_TURN = 1.3
_MORE_SHOTS = 0.5  # at each look, as a share of those so far at that depth
# A model of the cost, which only guides a choice: queries in units of 1/√p, and the half-width of
# the interval for p in standard deviations.
_TO_FIND, _PER_HIT, _DEVIATIONS = 100, 2.5, 4


class QAmplified(Estimator):
    """The mean of a rare event's values, times its chance p: the estimator for rare rewards.

    Grover rounds raise the chance of the oracle's event, and leave the law within it as it was.
    The first hit takes about 1/√p queries, where sampling takes 1/p. From there on the error falls
    as 1/√queries, with about 0.6/√p times as many hits as sampling has.

    With a budget, the rounds are random below a ceiling that grows after a miss and falls after a
    hit, and p is the maximum-likelihood estimate from those same shots. Without a hit the estimate
    is zero. With an ε, the rounds follow a confidence interval for p.

    Args:
        backend: "emulator", or "statevector" for real circuits on a small oracle.

    >>> import torch
    >>> from qrkhs.oracles import FiniteOracle
    >>> rare = FiniteOracle([1 - 1e-8, 1e-8], [0.0, 1.0])
    >>> found = QAmplified().estimate(rare, 1e7, generator=torch.Generator().manual_seed(0))
    >>> bool(0.8e-8 < found.value < 1.2e-8)
    True
    """

    _amplifies = True

    def run(self, device: Device, target: Target) -> Tensor:
        if target.epsilon is not None:
            unlimited = np.full(device.trials, math.inf)
            return amplify_until(device, target.epsilon, target.delta, unlimited)[0]
        tally = Tally(device)
        tally.amplify(np.full(device.trials, target.queries))
        return tally.mean()

    def _device_for(self, oracle: Any, target: Target, trials: int, generator: Generator) -> Device:
        device = super()._device_for(oracle, target, trials, generator)
        if device._lacks_event():
            warnings.warn(
                f"{type(oracle).__name__} neither lists its outcomes nor declares an event, so "
                "qamplified can only sample it; give it `listable` and `listed`, or derive it from "
                "EventfulOracle",
                stacklevel=1,
            )
        return device


def amplify_until(
    device: Device, epsilon: float, delta: float, most: np.ndarray
) -> tuple[Tensor, np.ndarray]:
    """Estimates [trials, d] within `epsilon` but for a chance `delta`, and which trials got there.

    A trial gives up rather than spend more than `most` [trials] queries.

    The error of p̂·μ̂ is at most |p̂ − p|·|μ̂| + p·|μ̂ − μ|. Half of δ goes to Clopper-Pearson
    intervals for p, of which look j takes 1/j(j + 1). The other half goes to Hoeffding's bound on
    μ̂, once: when to stop depends on the number of hits, and not on their values.
    """
    tally, reach, spread = Tally(device), extent(device.bounds)[0], _spread(device, delta)
    zeros, sure = np.zeros(device.trials), _never_zero(device.bounds)
    low, high, calls = zeros + sure * math.pi / 2, zeros + math.pi / 2, zeros + 1
    hits, seen, going, look = zeros, zeros, most > 0, 0
    while True:
        least, greatest = np.sin(low) ** 2, np.sin(high) ** 2
        error = np.where(
            tally.hits > 0,
            (greatest - least) / 2 * reach + greatest * spread / np.sqrt(tally.hits.clip(1)),
            greatest * reach,
        )
        look += 1
        risk = delta / (2 * look * (look + 1))
        deepest = costs.grover_queries(np.floor((_MOST_TURN / high - 1) / 2).clip(0))
        stays = deepest < _LEAST_DEEPENING * calls
        calls, hits, seen = np.where(stays, calls, deepest), hits * stays, seen * stays
        shots = np.ceil(np.maximum(2 * math.log(2 / risk), _MORE_SHOTS * seen))
        going = going & (error > epsilon) & (tally.spent + shots * calls <= most)
        going &= np.isinf(most) | (queries_to_amplify(device, least, epsilon, delta) <= most)
        if not going.any():
            chance = tally.tensor((least + greatest) / 2)
            return chance[:, None] * tally.hit_mean(), error <= epsilon
        hits = hits + tally.run(calls[:, None] // 2, (shots * going)[:, None])[:, 0]
        seen = seen + shots * going
        if not sure:
            ends = angle_interval(hits[going], seen[going], risk, calls[going], 0)
            low[going], high[going] = np.clip(ends, low[going], high[going])


def queries_to_amplify(
    device: Device, chance: np.ndarray, epsilon: float, delta: float
) -> np.ndarray:
    """About what `amplify_until` spends on an event of this `chance`: to find it, then on hits."""
    reach = extent(device.bounds)[0]
    with np.errstate(over="ignore", invalid="ignore"):
        hits = (chance * (_spread(device, delta) + _DEVIATIONS * reach) / epsilon) ** 2
        root = np.sqrt(np.maximum(chance, epsilon / max(reach, epsilon)))
        return (_TO_FIND + _PER_HIT * hits) / root


def _spread(device: Device, delta: float) -> float:
    """Hoeffding's bound on the error of the mean of H hits, times √H, for a chance δ/2."""
    return extent(device.bounds)[1] * math.sqrt(math.log(4 * device.dim / delta) / 2)


def extent(bounds: Bounds) -> tuple[float, float]:
    """The largest size and the widest range of the coordinates that can vary."""
    width = bounds.high - bounds.low
    reach = bounds.high.maximum(-bounds.low) * (width > 0)
    return float(reach.max()), float(width.max())


def _never_zero(bounds: Bounds) -> bool:
    """Whether the bounds alone show that the event is sure."""
    return bool(((bounds.low > 0) | (bounds.high < 0)).any())
