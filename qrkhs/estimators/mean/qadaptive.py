"""QAdaptive: a pilot picks among sampling, the window and amplification."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from qrkhs._core import limits
from qrkhs.estimators.base import Estimator, Target
from qrkhs.estimators.bernstein import bernstein_mean, bernstein_samples
from qrkhs.estimators.depth_limited import schedules
from qrkhs.estimators.depth_limited.phase_readout import ShallowMean
from qrkhs.estimators.devices import costs
from qrkhs.estimators.devices import outcomes as laws
from qrkhs.estimators.devices.base import Device
from qrkhs.estimators.devices.hardware import best_search, hardware_of, spares
from qrkhs.estimators.mean.event_likelihood import Tally
from qrkhs.estimators.mean.phase_readout import (
    Readout,
    best_centre,
    phase_scale,
    queries_to_read,
    read_mean,
)
from qrkhs.estimators.mean.qamplified import amplify_until, extent, queries_to_amplify

_GROUPS = 12  # of the hits at each look, from whose means a variance is estimated
_ENOUGH_HITS = 2  # with fewer, the pilot has not measured a variance
_COMMON = 0.25  # above this chance, Grover rounds gain too little to pay for estimating it
# Amplification has _HIT_YIELD·√p hits a query, and H hits give p a relative variance of
# _CHANCE_VARIANCE / H. Both follow from the ceiling at which `Tally` settles.
_HIT_YIELD, _CHANCE_VARIANCE = 0.55, 0.73
_RISK_OF_AMPLIFYING = 0.2  # the share of δ, for an attempt that may be given up


class QAdaptive(Estimator):
    """Monte Carlo, the sine window or amplification: whichever its own outcomes say errs least.

    Of a budget n, a pilot of min(n/6, 4√n) classical samples shows how often the oracle's event
    happens and how much X varies. That predicts the mean-square error of sampling and of
    amplification, and the window's is known beforehand. A pilot with few hits says nothing of the
    variance, so it amplifies. Unless it took the window, it looks again after twice the pilot, n/16
    and n/3, in case the pilot missed a rare outlier.
    Every sample is charged, and goes into the estimate.

    With an ε, the pilot predicts the queries that each way would take, and the cheapest runs on
    new samples, so that its own guarantee holds.

    On a limited computer each prediction is of what that computer can do, so it falls back on
    Monte Carlo where the circuits are too shallow or too noisy to pay. It refuses no hardware.

    Args:
        backend: "emulator", or "statevector" for real circuits on a small oracle.
        max_depth: the most oracle calls in one circuit; see `Hardware`.
        noise: the chance that one oracle call depolarises the state.
    """

    _amplifies = True

    def run(self, device: Device, target: Target) -> Tensor:
        """Means [trials, d] from `device`, each by the way that meets `target` best."""
        if target.queries is None:
            return _for_error(device, target)
        return _for_budget(device, target.queries, target.delta)

    def _numbers_per_trial(self, oracle: Any) -> int:
        return max(8 * _GROUPS * oracle.dim, super()._numbers_per_trial(oracle))


def _pilot_size(queries: float) -> int:
    return math.ceil(min(queries / 6, 4 * math.sqrt(queries)))


def _later_looks(pilot: int, budget: int) -> list[int]:
    """The queries spent at which it decides again: each at least twice the one before."""
    looks = [pilot]
    for look in (2 * pilot, budget // 16, budget // 3):
        if 2 * looks[-1] <= look <= budget // 2:
            looks.append(look)
    return looks[1:]


def _for_budget(device: Device, budget: int, delta: float) -> Tensor:
    tally, window, pilot = Tally(device), _Window(device, budget, delta), _pilot_size(budget)
    tally.sample(np.full(device.trials, float(pilot)))
    sampling = np.ones(device.trials, dtype=bool)  # the trials that have not taken the window
    variance, gain = np.zeros(device.trials), best_search(hardware_of(device))[1]
    for stop in [*_later_looks(pilot, budget), budget]:
        chance, rival = tally.chance(), window.error(budget - tally.spent.max())
        # The window wins only if it beats the worst that the bounds allow. Where it cannot, as at
        # small budgets, the hits need not be read yet.
        worst = _sampling_error(chance, window.reach**2, 0, gain) / budget
        if (sampling & (tally.hits >= _ENOUGH_HITS) & (worst > rival)).any():
            tally.read(_GROUPS)
            within, size = _summed(tally.hit_variance()), _summed(tally.hit_mean().square())
            errors = _sampling_error(chance, within, size, gain)
            variance = np.where(sampling, errors, variance)
            sampling &= (tally.hits < _ENOUGH_HITS) | (errors / budget <= rival)
        if window.error(budget - stop) >= window.reach**2 / budget:
            stop = budget  # no later look could choose the window
        queries = (stop - tally.spent) * sampling
        tally.sample(queries * (chance > _COMMON))
        tally.amplify(queries * (chance <= _COMMON))
        if stop == budget or not sampling.any():
            break
    if sampling.all():
        return tally.mean()
    left = (budget - tally.spent) * ~sampling
    # Each part is weighted by the inverse of its error. The window won, so it has the most weight.
    errors = np.array([window.error(queries) for queries in left.tolist()])
    weight = np.divide(variance, variance + errors * tally.spent, where=~sampling, out=0 * left)
    return tally.mean().lerp(window.read(tally.tensor(left)), tally.tensor(weight)[:, None])


def _sampling_error(
    chance: np.ndarray, within: np.ndarray | float, size: np.ndarray | float, gain: float
) -> np.ndarray:
    """Queries × the summed mean-square error, of plain or of amplified sampling as `chance` asks.

    Within the event, X has the summed variance `within` and a mean of squared norm `size`. The
    device can raise the hits by a factor of `gain` at most.
    """
    plain = chance * (within + (1 - chance) * size)
    amplified = chance**1.5 * (within + _CHANCE_VARIANCE * size) / _HIT_YIELD
    amplified = np.maximum(amplified, chance * (within + _CHANCE_VARIANCE * size) / gain)
    return np.where(chance > _COMMON, plain, amplified)


def _summed(values: Tensor) -> np.ndarray:
    return values.sum(1).cpu().numpy()


class _Window:
    """The sine window on one device: its error, which is known beforehand, and its run.

    Attributes:
        reach: the bound on ‖X‖₂.
    """

    def __init__(self, device: Device, budget: int, delta: float) -> None:
        bounds, self._device = device.bounds, device
        self._readout, self.reach = Readout.sine(device.dim, delta, budget), bounds.l2
        self._centre = best_centre(bounds)
        self._l1, self._l2, _ = bounds.about(self._centre)
        self._varying = int((bounds.high > bounds.low).sum())
        self._errors: dict[float, float] = {}
        self._hardware, self._delta = hardware_of(device), delta

    def error(self, queries: float) -> float:
        """The mean-square error that `queries` give, summed over the coordinates."""
        if queries not in self._errors and not self._is_spared(queries):
            schedule = self._shallow().for_budget(int(queries)) if self._varying else None
            deviation = math.inf if schedule is None else self._shallow().deviation(schedule)
            self._errors[queries] = max(1, self._varying) * deviation**2
        if queries not in self._errors:
            tolerance = self._readout.tolerance
            strength = self._l1.new_tensor(costs.strongest_phase(float(queries), tolerance))
            scale = phase_scale(strength, self._l1, self._l2, self._device.dim, tolerance)
            cell = float(2 * math.pi / (strength * scale)) if self._varying else math.inf
            self._errors[queries] = max(1, self._varying) * (laws.SINE_RMS * cell) ** 2
        return self._errors[queries]

    def read(self, queries: Tensor) -> Tensor:
        """Estimates [trials, d] for `queries` [trials]; a trial with 0 sits out."""
        centre = self._centre.expand(self._device.trials, -1)
        found, deep = centre, queries
        for budget in queries.unique().tolist():
            if not self._is_spared(budget):
                mean = self._shallow(queries == budget)
                schedule = mean.for_budget(int(budget))
                assert schedule is not None  # or it would not have been chosen
                found, deep = found + mean.run(schedule), deep * (queries != budget)
        if deep.any():
            found = found + read_mean(self._device, self._readout, centre, deep, None)
        return found

    def _is_spared(self, queries: float) -> bool:
        return self._readout.suits(self._hardware, queries, self._delta)

    def _shallow(self, going: Tensor | None = None) -> ShallowMean:
        device, centre = self._device, self._centre.expand(self._device.trials, -1)
        return ShallowMean(
            device, Readout.sine(device.dim, self._delta), self._delta, centre, going
        )


def _for_error(device: Device, target: Target) -> Tensor:
    assert target.epsilon is not None
    epsilon, (_, width) = target.epsilon, extent(device.bounds)
    centre = best_centre(device.bounds).expand(device.trials, -1)
    if width <= 2 * epsilon:  # the middle of the ranges will do
        return ((device.bounds.low + device.bounds.high) / 2).expand_as(centre)
    risk = _RISK_OF_AMPLIFYING * target.delta
    delta = target.delta - risk
    readouts = Readout.kaiser(device.dim, delta), Readout.sine(device.dim, delta)
    readout = min(readouts, key=lambda readout: readout.half_width)
    windowed, schedule = queries_to_read(device.bounds, readout, centre[0], epsilon), None
    limits.check_queries(windowed**0.5)  # which even the first hit would take
    if not spares(hardware_of(device), windowed, windowed, delta):
        schedule = ShallowMean(device, readout, delta, centre).for_error(epsilon)
        windowed = math.inf if schedule is None else schedules.cost(schedule)

    def queries_to_sample(variance: Tensor) -> np.ndarray:
        return bernstein_samples(variance, width, device.dim, epsilon, delta).cpu().numpy()

    tally = Tally(device)
    most = min(windowed, float(queries_to_sample(centre.new_tensor(width**2 / 4))))
    tally.sample(np.full(device.trials, float(_pilot_size(most))))
    tally.read(_GROUPS)
    chance = tally.tensor(tally.chance())[:, None]
    mean, within = tally.hit_mean(), tally.hit_variance()
    sampled = queries_to_sample((chance * (within + (1 - chance) * mean.square())).amax(1))

    cheapest = np.minimum(sampled, windowed)
    amplified = queries_to_amplify(device, tally.chance(), mean, within.sqrt(), epsilon, risk)
    value, done = amplify_until(device, epsilon, risk, cheapest * (amplified < cheapest))
    if (going := tally.tensor(~done & (sampled <= windowed))).any():
        value[going] = bernstein_mean(device, epsilon, delta, going)[going]
    if (going := tally.tensor(~done & (sampled > windowed))).any():
        if schedule is None:
            errors = torch.where(going, centre.new_tensor(epsilon), math.inf)
            mean = read_mean(device, readout, centre, None, errors)
        else:
            mean = ShallowMean(device, readout, delta, centre, going).run(schedule)
        value[going] = (centre + mean)[going]
    return value
