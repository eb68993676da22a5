"""QAmplified: amplify the event outside which X is zero, and sample within it."""

import itertools
import math
from typing import Any

import numpy as np
from torch import Generator, Tensor

from qrkhs._core.errors import warn
from qrkhs.estimators.amplitude.iterative import angle_interval
from qrkhs.estimators.base import Estimator, Target
from qrkhs.estimators.devices import costs
from qrkhs.estimators.devices.base import Device
from qrkhs.estimators.devices.hardware import best_search, hardware_of
from qrkhs.estimators.mean.event_likelihood import Tally
from qrkhs.oracles.base import Bounds

# A deeper circuit starts its counts afresh, so it must be at least this many times as deep.
_LEAST_DEEPENING = 2
# Its calls times the bound on θ stay below this, where hits are cheapest. Below π/2, the chance
# of a hit still rises with θ.
_MOST_TURN = 1.3
_MORE_SHOTS = 0.5  # at each look, as a share of those so far at that depth
_MOST_FOR_A_VARIANCE = 2**18  # hits; an emulator may have to draw those one by one
# A model of the cost, which only guides a choice: queries in units of 1/√p, to find the event and
# for each hit; and the look at which it usually stops.
_TO_FIND, _PER_HIT, _USUAL_LOOK = 100, 2.5, 25


class QAmplified(Estimator):
    """The mean of a rare event's values, times its chance p: the estimator for rare rewards.

    Grover rounds raise the chance of the oracle's event, and leave the law within it as it was.
    The first hit takes about 1/√p queries, where sampling takes 1/p. From there on the error falls
    as 1/√queries, with about 0.6/√p times as many hits as sampling has.

    With a budget, the rounds are random below a ceiling that grows after a miss and falls after a
    hit, and p is the maximum-likelihood estimate from those same shots. Without a hit the estimate
    is zero. With an ε, the rounds follow a confidence interval for p, and the number of hits
    adapts to their variance.

    On a limited computer the rounds stop at `max_depth`, or at 1/`noise` calls, and the likelihood
    allows for the hits that noise takes away. Where no round pays, it is Monte Carlo.

    Args:
        backend: "emulator", or "statevector" for real circuits on a small oracle.
        max_depth: the most oracle calls in one circuit; see `Hardware`.
        noise: the chance that one oracle call depolarises the state.

    >>> import torch
    >>> from qrkhs.oracles import FiniteOracle
    >>> rare = FiniteOracle([1 - 1e-8, 1e-8], [0.0, 1.0])
    >>> found = QAmplified().estimate(rare, 1e7, generator=torch.Generator().manual_seed(0))
    >>> bool(0.8e-8 < found.value < 1.2e-8)
    True
    """

    _amplifies = True

    def run(self, device: Device, target: Target) -> Tensor:
        """Means [trials, d] from amplified shots on `device`, as many as `target` asks."""
        if target.epsilon is not None:
            unlimited = np.full(device.trials, math.inf)
            return amplify_until(device, target.epsilon, target.delta, unlimited)[0]
        tally = Tally(device)
        tally.amplify(np.full(device.trials, target.queries))
        return tally.mean()

    def _device_for(self, oracle: Any, target: Target, trials: int, generator: Generator) -> Device:
        device = super()._device_for(oracle, target, trials, generator)
        if device._lacks_event():
            warn(
                f"{type(oracle).__name__} neither lists its outcomes nor declares an event, so "
                "qamplified can only sample it; give it `listable` and `listed`, or derive it from "
                "EventfulOracle"
            )
        return device


class _Hits:
    """What the hits so far show of X within the event: its mean μ̂, and how far off that may be.

    Attributes:
        mean, deviation: of each coordinate, [trials, d].
    """

    def __init__(self, device: Device) -> None:
        self._device, self._width = device, device.bounds.high - device.bounds.low
        self._count, self._early = self._width.new_zeros(2, device.trials, 1)
        zeros = self._width.new_zeros(4, device.trials, device.dim)
        self.mean, self.deviation, self._early_mean, self._variance = zeros

    def read(self, hits: Tensor) -> None:
        """Take in that many new `hits` [trials, 1]. Only the early ones count for the variance."""
        early = hits.minimum(_MOST_FOR_A_VARIANCE - self._early)
        mean, variance = self._device.read_hit_moments(early[:, 0])
        self._early = self._early + early
        share, gap = early / self._early.clamp_min(1), mean - self._early_mean
        self._variance = self._variance.lerp(variance, share) + share * (1 - share) * gap.square()
        self._early_mean, self.deviation = self._early_mean.lerp(mean, share), self._variance.sqrt()
        for count, part in (
            (early, mean),
            (hits - early, self._device.read_hits(hits - early)[:, 0]),
        ):
            self._count = self._count + count
            self.mean = self.mean.lerp(part, count / self._count.clamp_min(1))

    def radius(self, risk: float) -> Tensor:
        """Bounds [trials, d] on |μ̂ − μ|, which all hold but for a chance `risk`.

        Half of it goes to Maurer and Pontil's bound on σ, and half to Bernstein's on the mean.
        """
        logarithm = math.log(4 * self._device.dim / risk)
        count, freedom = self._count.clamp_min(1), (self._early - 1).clamp_min(1e-9)
        slack = self._width * (2 * logarithm / freedom).sqrt()
        sigma = (self.deviation * (self._early / freedom).sqrt() + slack).minimum(self._width / 2)
        return sigma * (2 * logarithm / count).sqrt() + 2 * self._width * logarithm / (3 * count)


def amplify_until(
    device: Device, epsilon: float, delta: float, most: np.ndarray
) -> tuple[Tensor, np.ndarray]:
    """Estimates [trials, d] within `epsilon` but for a chance `delta`, and which trials got there.

    A trial gives up rather than spend more than `most` [trials] queries.

    The error of p̂·μ̂ is at most |p̂ − p|·|μ̂| + p·|μ̂ − μ|. Look j takes δ/j(j + 1): half for a
    Clopper-Pearson interval of p, and half for the bound on μ̂. How many hits a look has depends
    on hits and misses alone, so their values are independent draws from within the event.
    """
    tally, values, reach = Tally(device), _Hits(device), extent(device.bounds)[0]
    zeros, sure = np.zeros(device.trials), _never_zero(device.bounds)
    low, high, calls = zeros + sure * math.pi / 2, zeros + math.pi / 2, zeros + 1
    hits, seen, error = zeros, zeros, zeros + reach
    least, greatest, going = np.sin(low) ** 2, zeros + 1, most > 0
    most_rounds = best_search(hardware_of(device))[0]
    for look in itertools.count(1):
        risk = delta / (2 * look * (look + 1))
        rounds = np.floor((_MOST_TURN / high - 1) / 2).clip(0, most_rounds)
        deepest = costs.grover_queries(rounds)
        last_step = (rounds == most_rounds) & (deepest > calls)
        stays = (deepest < _LEAST_DEEPENING * calls) & ~last_step
        calls, hits, seen = np.where(stays, calls, deepest), hits * stays, seen * stays
        shots = np.ceil(np.maximum(2 * math.log(2 / risk), _MORE_SHOTS * seen))
        needed = queries_to_amplify(device, least, values.mean, values.deviation, epsilon, delta)
        going = (
            going & (error > epsilon) & (np.maximum(needed, tally.spent + shots * calls) <= most)
        )
        if not going.any():
            break
        found = tally.run(calls[:, None] // 2, (shots * going)[:, None])
        hits, seen = hits + found[:, 0], seen + shots * going
        values.read(tally.tensor(found))
        if not sure:
            lost = 1 - tally.survival(calls[going])
            ends = angle_interval(hits[going], seen[going], risk, calls[going], 0, (0, lost))
            low[going], high[going] = np.clip(ends, low[going], high[going])
        least, greatest = np.sin(low) ** 2, np.sin(high) ** 2
        gap, top = (tally.tensor(x)[:, None] for x in ((greatest - least) / 2, greatest))
        bound = (gap * values.mean.abs() + top * values.radius(risk)).amax(1).cpu().numpy()
        error = np.where(going, np.where(tally.hits > 0, bound, greatest * reach), error)
    return tally.tensor((least + greatest) / 2)[:, None] * values.mean, error <= epsilon


def queries_to_amplify(
    device: Device,
    chance: np.ndarray,
    mean: Tensor,
    deviation: Tensor,
    epsilon: float,
    delta: float,
) -> np.ndarray:
    """About what `amplify_until` spends: to find an event of this `chance`, and then on hits.

    `mean` and `deviation` [trials, d] are those of X within the event.
    """
    reach, width = extent(device.bounds)
    logarithm = math.log(8 * device.dim * _USUAL_LOOK**2 / delta)
    spread = (mean.abs() + deviation).amax(1).cpu().numpy()
    with np.errstate(over="ignore"):
        hits = logarithm * (2 * (chance * spread / epsilon) ** 2 + 5 * chance * width / epsilon)
        root = np.sqrt(np.maximum(chance, epsilon / max(reach, epsilon)))
        # A limited device has at most `gain` times the hits of sampling.
        gain = best_search(hardware_of(device))[1]
        return (_TO_FIND + _PER_HIT * hits) / np.minimum(root, _PER_HIT * gain * root**2)


def extent(bounds: Bounds) -> tuple[float, float]:
    """The largest size and the widest range of the coordinates that can vary."""
    width = bounds.high - bounds.low
    reach = bounds.high.maximum(-bounds.low) * (width > 0)
    return float(reach.max()), float(width.max())


def _never_zero(bounds: Bounds) -> bool:
    """Whether the bounds alone show that the event is sure."""
    return bool(((bounds.low > 0) | (bounds.high < 0)).any())
