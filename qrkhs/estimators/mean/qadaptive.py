"""QAdaptive, which chooses among sampling, QWindowed and QAmplified from a pilot sample."""

import functools
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Generator, Tensor

from qrkhs._core import limits
from qrkhs.estimators.amplitude.maximum_likelihood import MaximumLikelihoodAE
from qrkhs.estimators.base import Estimate, Estimator, Target, estimate_from_ledger
from qrkhs.estimators.bernstein import bernstein_mean, bernstein_samples
from qrkhs.estimators.depth_limited import schedules
from qrkhs.estimators.depth_limited.phase_readout import DepthLimitedMean
from qrkhs.estimators.devices import costs
from qrkhs.estimators.devices.base import Device
from qrkhs.estimators.devices.chip.device import EventDevice, FlagDevice
from qrkhs.estimators.devices.chip.estimation import Needs
from qrkhs.estimators.devices.chip.noise import (
    BIAS_SHARE,
    ChipHardware,
    amplified_errors,
    is_noisy_chip,
)
from qrkhs.estimators.devices.hardware import Hardware, best_search, hardware_of, limits_negligible
from qrkhs.estimators.devices.outcomes import SINE_RMS
from qrkhs.estimators.mean.event_likelihood import EventShots
from qrkhs.estimators.mean.qamplified import amplify_to_error, extent, predict_queries
from qrkhs.estimators.mean.qbounded import qbounded
from qrkhs.estimators.phase_readout import Readout, best_centre, phase_scale
from qrkhs.oracles.base import Bounds
from qrkhs.oracles.overrides import shortcut_applies
from qrkhs.oracles.parts import parts_of

_GROUPS = 12  # new hits are read as this many group means, from which the variance is estimated
_MIN_HITS = 2  # fewer hits than this say nothing about the variance
_COMMON = 0.25  # for an event more probable than this, Grover rounds gain too little to be used
_HIT_YIELD = 0.55  # `EventShots.amplify` settles at about this × √p hits per query
_P_VARIANCE = 0.73  # and H of its hits estimate p with a relative variance of about this / H
_AMPLIFICATION_SHARE = 0.2  # of δ, for an attempt at amplification that may be abandoned
_RARE = 1e-3  # an event this rare is amplified as it is, however small its rewards
_SMALL_SHARES = np.geomspace(1 / 2, 1 / 256, 15)  # of a budget; the small part of X gets one
_SMALL_RISK = 0.1  # the share of δ for the small part
_MAX_BOUND_RATIO = 1 / 32  # of the small part to X, to split for an ε; two windows then cost 1.4×

# Given the pilot's shots, says which trials [trials] stop there, to estimate X in parts instead.
Stop = Callable[[EventShots], np.ndarray]


class QAdaptive(Estimator):
    """Monte Carlo, `QWindowed` or `QAmplified`: whichever a pilot sample predicts to be best.

    Given a budget n, it first draws min(n/6, 4√n) classical samples. They estimate the probability
    p of the oracle's event, and the mean μ and the total variance σ² of X given the event. The
    predicted mean-square errors, summed over the coordinates, are

        Monte Carlo:    p · (σ² + (1 − p)‖μ‖²) / n,
        amplification:  p^1.5 · (σ² + 0.73‖μ‖²) / (0.55 n),
        sine window:    about d · (π·max‖X‖₁ / n)².

    It amplifies if p ≤ ¼ and samples otherwise, unless the window is predicted to do better. A
    pilot with fewer than two samples in the event says nothing about the variance, so then it
    amplifies. Until it chooses the window, it decides again after twice the pilot, after n/16 and
    after n/3 queries, in case the pilot missed a rare outlier. Every sample is charged, and every
    sample goes into the estimate.

    Given an ε, the pilot predicts the queries that each method would need. The cheapest then runs
    on fresh samples, so that its own guarantee holds.

    Tiny rewards on most episodes would hide a rare large one from amplification. So an oracle may
    declare X = X_large + X_small, by the size of the rewards. If the pilot predicts a gain, each
    part is estimated as above, from new queries, and the two estimates are added.

    The predictions allow for `max_depth` and `noise`. It therefore runs on any hardware, and falls
    back on Monte Carlo where the circuits are too shallow or too noisy to help. On a Qiskit backend
    it has no window and does not split X, and its predictions include the bias that noise leaves.
    There, with a budget and a common event, it runs `MaximumLikelihoodAE` if that beats sampling.

    This estimator is ours, not the paper's.

    Args:
        backend: "emulator", "statevector" or a Qiskit backend; see `Estimator`.
        max_depth: the largest number of oracle calls in one circuit; see `Hardware`.
        noise: the probability that one oracle call depolarises the state.

    References:
        Bossens, Bharti and Thompson, arXiv:2411.06650, Section 6.1, for QBounded.

        Brassard, Høyer, Mosca and Tapp, arXiv:quant-ph/0005055, for amplitude amplification.
    """

    _amplifies = True
    _needs_ = Needs(flags=False, may_sample=True)

    def run(self, device: Device, target: Target) -> Tensor:
        """Estimate the mean [trials, d] on `device`; each trial picks its method for `target`."""
        if isinstance(device, FlagDevice):
            return MaximumLikelihoodAE().run(device, target)
        return _estimate(device, target, lambda pilot: np.zeros_like(pilot.hits, dtype=bool))

    def _numbers_per_trial(self, oracle: Any) -> int:
        return max(8 * _GROUPS * oracle.dim, super()._numbers_per_trial(oracle))

    def _batch(self, oracle: Any, target: Target, trials: int, generator: Generator) -> Estimate:
        """Run one batch. Trials that split X go on from their pilot to a device for each part."""
        parts = parts_of(oracle) if shortcut_applies(self, "_batch", "run") else None
        if parts is None:
            return super()._batch(oracle, target, trials, generator)
        device = self._device_for(oracle, target, trials, generator)
        device._hardware = self._hardware
        split = _Split(device, target, parts.small.bounds())
        total = estimate_from_ledger(_estimate(device, target, split.decide), device)
        floors = [(device._outcomes() if device._used_pool else oracle).floor or 0.0]
        for share in np.unique(split.shares[split.stopped]).tolist():
            group = total.queries.new_tensor(
                np.flatnonzero(split.stopped & (split.shares == share))
            )
            main, rest = split.targets(share)
            if share:  # the large part may split again, at a wider gap
                found = [
                    self._batch(parts.large, main, len(group), generator),
                    super()._batch(parts.small, rest, len(group), generator),
                ]
            else:
                found = [super()._batch(oracle, main, len(group), generator)]
            _record(total, group, found)
            floors.append(math.hypot(*(part.floor or 0.0 for part in found)))
        oracle.env_steps += parts.large.env_steps + parts.small.env_steps
        value = total.value.clamp(device.bounds.low, device.bounds.high)
        return replace(total, value=value, floor=max(floors) or None)


def _record(total: Estimate, group: Tensor, found: list[Estimate]) -> None:
    """Set the values of `total` in the trials `group` to the sum of `found`, and add its costs."""
    total.value[group] = 0
    for part in found:
        total.value[group] += part.value
        total.queries[group] += part.queries
        total.emulation_error[group] += part.emulation_error
        total.depth[group] = total.depth[group].maximum(part.depth)
        total.qubits[group] = total.qubits[group].maximum(part.qubits)


def _estimate(device: Device, target: Target, stop: Stop) -> Tensor:
    """Estimate the mean [trials, d]. The rows of the trials that `stop` mean nothing."""
    if target.queries is not None:
        return _estimate_for_budget(device, target.queries, target.delta, stop)
    assert target.epsilon is not None
    return _estimate_for_error(device, target.epsilon, target.delta, stop)


def _estimate_for_budget(device: Device, budget: int, delta: float, stop: Stop) -> Tensor:
    """Sample or amplify until the window is predicted to do better, then give it what is left.

    The hits are read only when the window could beat the worst variance that the bounds allow.
    If both parts ran, each is weighted by the inverse of its predicted mean-square error.
    """
    shots, window = EventShots(device), _SineWindow(device, budget, delta)
    shots.sample(np.full(device.trials, float(_pilot_size(budget))))
    active = ~stop(shots)
    if not active.any():
        return shots.mean()
    sampling = active.copy()  # the trials that have not chosen the window
    variance, gain = np.zeros(device.trials), best_search(hardware_of(device))[1]
    max_square = device.bounds.l2**2
    for until in _decision_points(budget):
        p, window_mse = shots.probability(), window.mse(budget - shots.spent.max())
        worst_mse = _variance_per_query(p, max_square, 0, gain) / budget
        if (sampling & (shots.hits >= _MIN_HITS) & (worst_mse > window_mse)).any():
            shots.read(_GROUPS)
            hit_variance = shots.hit_variance().sum(1).cpu().numpy()
            squared_mean = shots.hit_mean().square().sum(1).cpu().numpy()
            predicted = _variance_per_query(p, hit_variance, squared_mean, gain)
            variance = np.where(sampling, predicted, variance)
            sampling &= (shots.hits < _MIN_HITS) | (predicted / budget <= window_mse)
        if window.mse(budget - until) >= max_square / budget:
            until = budget  # no later decision could choose the window
        queries = (until - shots.spent) * sampling
        amplifying = (p <= _COMMON) & _pays_on_chip(hardware_of(device), shots, budget)
        shots.sample(queries * ~amplifying)
        shots.amplify(queries * amplifying)
        if until == budget or not sampling.any():
            break
    windowed = active & ~sampling
    if not windowed.any():
        return shots.mean()
    left = (budget - shots.spent) * windowed
    mse = np.array([window.mse(queries) for queries in left.tolist()])
    weight = np.divide(variance, variance + mse * shots.spent, where=windowed, out=0 * left)
    return shots.mean().lerp(window.estimate(shots.tensor(left)), shots.tensor(weight)[:, None])


def _estimate_for_error(device: Device, epsilon: float, delta: float, stop: Stop) -> Tensor:
    """Predict each method's queries for `epsilon` from a pilot, and run the cheapest.

    Amplification is abandoned once it would cost more than the next best method, which then runs.
    """
    width = extent(device.bounds)[1]
    centre = best_centre(device.bounds).expand(device.trials, -1)
    if width <= 2 * epsilon:  # the middle of the ranges is already close enough
        return ((device.bounds.low + device.bounds.high) / 2).expand_as(centre)
    risk = _AMPLIFICATION_SHARE * delta
    delta = delta - risk
    readouts = Readout.kaiser(device.dim, delta), Readout.sine(device.dim, delta)
    readout = min(readouts, key=lambda readout: readout.half_width)
    window_cost, schedule = readout.queries_for_error(device.bounds, centre[0], epsilon), None
    limits.check_queries(window_cost**0.5)  # even amplification needs this many for its first hit
    if isinstance(hardware_of(device), ChipHardware):
        window_cost = math.inf
    elif not limits_negligible(hardware_of(device), window_cost, window_cost, delta):
        schedule = DepthLimitedMean(device, readout, delta, centre).for_error(epsilon)
        window_cost = math.inf if schedule is None else schedules.cost(schedule)

    def queries_to_sample(variance: Tensor) -> np.ndarray:
        return bernstein_samples(variance, width, device.dim, epsilon, delta).cpu().numpy()

    pilot = EventShots(device)
    worst_cost = min(window_cost, float(queries_to_sample(centre.new_tensor(width**2 / 4))))
    pilot.sample(np.full(device.trials, float(_pilot_size(worst_cost))))
    pilot.read(_GROUPS)
    p = pilot.tensor(pilot.probability())[:, None]
    mean, variance = pilot.hit_mean(), pilot.hit_variance()
    sampling_cost = queries_to_sample((p * (variance + (1 - p) * mean.square())).amax(1))
    max_bias = BIAS_SHARE * epsilon * is_noisy_chip(hardware_of(device))
    error = epsilon - max_bias
    cost = predict_queries(device, pilot.probability(), mean, variance.sqrt(), error, risk)
    if max_bias:
        bias_of_p = amplified_errors(hardware_of(device), _hit_rate(pilot), 1)[1]
        cost[bias_of_p * mean.abs().amax(1).cpu().numpy() > max_bias] = math.inf

    next_best, stopped = np.minimum(sampling_cost, window_cost), stop(pilot)
    max_queries = np.where((cost < next_best) & ~stopped, next_best, 0)
    value, done = amplify_to_error(device, error, risk, max_queries)
    if max_bias and isinstance(device, EventDevice):
        done = done & (device.bias(value) <= max_bias).cpu().numpy()
    done = done | stopped
    sampled = pilot.tensor(~done & (sampling_cost <= window_cost))
    windowed = pilot.tensor(~done & (sampling_cost > window_cost))
    if sampled.any():
        value[sampled] = bernstein_mean(device, epsilon, delta, sampled)[sampled]
    if windowed.any():
        if schedule is None:
            errors = torch.where(windowed, centre.new_tensor(epsilon), math.inf)
            mean = qbounded(device, readout, centre, epsilon=errors)
        else:
            mean = DepthLimitedMean(device, readout, delta, centre, windowed).run(schedule)
        value[windowed] = (centre + mean)[windowed]
    return value


def _pays_on_chip(hardware: Hardware, pilot: EventShots, budget: int) -> np.ndarray | bool:
    """Return False for the trials in which a noisy chip would find p less exactly than sampling."""
    if not is_noisy_chip(hardware):
        return True
    p = _hit_rate(pilot)
    error, bias = amplified_errors(hardware, p, budget)
    return error**2 + bias**2 < p * (1 - p) / budget


def _hit_rate(pilot: EventShots) -> np.ndarray:
    """Return an estimate of p from a classical `pilot` that is never 0 or 1."""
    return (pilot.hits + 1) / (pilot.spent + 2)


def _pilot_size(queries: float) -> int:
    return math.ceil(min(queries / 6, 4 * math.sqrt(queries)))


def _decision_points(budget: int) -> list[int]:
    """Return the query counts at which to decide again, at least doubling, and last `budget`."""
    points = [_pilot_size(budget)]
    for point in (2 * points[0], budget // 16, budget // 3):
        if 2 * points[-1] <= point <= budget // 2:
            points.append(point)
    return [*points[1:], budget]


def _variance_per_query(
    p: np.ndarray, variance: np.ndarray | float, squared_mean: np.ndarray | float, gain: float
) -> np.ndarray:
    """Return queries × mean-square error: that of sampling if `p` is large, else of amplification.

    `variance` and `squared_mean` are σ² and ‖μ‖² of X given the event, summed over the coordinates.
    Limited hardware gets at most `gain` times as many hits as sampling does.
    """
    sampled = p * (variance + (1 - p) * squared_mean)
    per_hit = variance + _P_VARIANCE * squared_mean
    amplified = np.maximum(p**1.5 * per_hit / _HIT_YIELD, p * per_hit / gain)
    return np.where(p > _COMMON, sampled, amplified)


class _Split:
    """Decides from a pilot of X whether to estimate its parts, and how to divide the `target`.

    It sees only the pilot's outcomes and the declared bounds: X's, and those of its `small` part.

    Attributes:
        stopped: the trials that go on with new queries, [trials]. Their pilot stays out of the
            estimate, so what it decided causes no bias.
        shares: the small part's share of the budget or of ε, or 0 to leave X whole, [trials].
    """

    def __init__(self, device: Device, target: Target, small: Bounds) -> None:
        self._device, self._target, self._small = device, target, small
        self.stopped, self.shares = np.zeros(device.trials, dtype=bool), np.zeros(device.trials)

    def decide(self, pilot: EventShots) -> np.ndarray:
        """Set the attributes from the `pilot`, and return `stopped`.

        If X's own event is rare, or the hardware cannot amplify, there is nothing to gain.
        """
        p = pilot.probability()
        candidates = (pilot.hits >= _MIN_HITS) & (p > _RARE)
        if not candidates.any() or not best_search(hardware_of(self._device))[0]:
            return self.stopped
        pilot.read(_GROUPS)
        hit_variance = pilot.hit_variance().sum(1).cpu().numpy()
        squared_mean = pilot.hit_mean().square().sum(1).cpu().numpy()
        variance = p * (hit_variance + (1 - p) * squared_mean)
        if self._target.queries is not None:
            self.stopped, self.shares = candidates, self._budget_shares(variance, pilot.spent)
        elif (ratio := self._small.l2 / self._device.bounds.l2) <= _MAX_BOUND_RATIO:
            # Two windows cost 1/(1 − share) + ratio/share, which is least at this share.
            self.shares += ratio**0.5 / (1 + ratio**0.5)
            self.stopped = candidates & (variance <= self._small.l2**2)
        return self.stopped

    def targets(self, share: float) -> tuple[Target, Target]:
        """Return the targets of the large part (of X if `share` is 0) and of the small part."""
        epsilon, delta = self._target.epsilon, self._target.delta
        if epsilon is not None:
            large = Target(None, (1 - share) * epsilon, (1 - _SMALL_RISK) * delta)
            return large, Target(None, share * epsilon, _SMALL_RISK * delta)
        small = math.ceil(share * self._queries_left)
        return Target(self._queries_left - small, None, delta), Target(small, None, delta)

    @property
    def _queries_left(self) -> int:
        assert self._target.queries is not None
        return self._target.queries - _pilot_size(self._target.queries)

    def _budget_shares(self, variance: np.ndarray, pilot_size: np.ndarray) -> np.ndarray:
        """Return the shares [trials] whose predicted error is never far above the best share's.

        The probability p of a large reward is not known, so two cases are tried. In one, the small
        part has as much of the pilot's `variance` [trials] as its bound allows, and p may be the
        least that the budget could find. In the other, the large part has it all, and p is at
        least what the pilot could just have missed. Each part may also take the window, whose
        error scales as its bound over its queries.
        """
        n, bounds, share = self._queries_left, self._device.bounds, _SMALL_SHARES
        gain = best_search(hardware_of(self._device))[1]
        small_variance = np.minimum(variance, self._small.l2**2)[:, None]
        low_p = np.maximum((variance - small_variance[:, 0]) / bounds.l2**2, 1 / (n * min(n, gain)))
        high_p = np.maximum(variance / bounds.l2**2, 1 / pilot_size)
        p = np.stack([low_p, high_p])[..., None]
        window = _SineWindow(self._device, n, self._target.delta).mse(n)
        whole = np.minimum((small_variance + p * bounds.l2**2) / n, window)
        large_variance = _variance_per_query(p, bounds.l2**2, 0, gain)
        large = np.minimum(large_variance / ((1 - share) * n), window / (1 - share) ** 2)
        small_window = window * (self._small.l1 / bounds.l1 / share) ** 2
        small = np.minimum(small_variance / (share * n), small_window)
        mse = np.concatenate([whole, large + small], 2)  # [cases, trials, choices]
        regret = (mse / mse.min(2, keepdims=True)).max(0)
        return np.append(0, share)[regret.argmin(1)]


class _SineWindow:
    """QWindowed with the sine window on one device. Its error is known before it runs."""

    def __init__(self, device: Device, budget: int, delta: float) -> None:
        self._device, self._hardware, self._delta = device, hardware_of(device), delta
        self._readout = Readout.sine(device.dim, delta, budget)
        self._centre = best_centre(device.bounds)
        self._l1, self._l2, _ = map(float, device.bounds.about(self._centre))
        self._varying = int((device.bounds.high > device.bounds.low).sum())
        self._mse: dict[float, float] = {}

    def mse(self, queries: float) -> float:
        """Return the mean-square error for `queries`, summed over the coordinates that can vary."""
        if queries not in self._mse:
            self._mse[queries] = max(1, self._varying) * self._rms_error(queries) ** 2
        return self._mse[queries]

    def estimate(self, queries: Tensor) -> Tensor:
        """Estimate the mean [trials, d] with `queries` [trials]. A trial with 0 runs nothing."""
        centre = self._centre.expand(self._device.trials, -1)
        mean, deep_queries = centre, queries
        for budget in queries.unique().tolist():
            if not self._readout.can_ignore_limits(self._hardware, budget, self._delta):
                depth_limited = self._depth_limited(queries == budget)
                schedule = depth_limited.for_budget(int(budget))
                assert schedule is not None  # or the window would not have been chosen
                mean = mean + depth_limited.run(schedule)
                deep_queries = deep_queries * (queries != budget)
        if deep_queries.any():
            mean = mean + qbounded(self._device, self._readout, centre, deep_queries)
        return mean

    def _rms_error(self, queries: float) -> float:
        """Return one coordinate's RMS error, or ∞ if the window cannot run or X is constant."""
        if not self._varying or isinstance(self._hardware, ChipHardware):
            return math.inf
        if not self._readout.can_ignore_limits(self._hardware, queries, self._delta):
            schedule = self._depth_limited().for_budget(int(queries))
            return math.inf if schedule is None else self._depth_limited().deviation(schedule)
        tolerance, dim = self._readout.tolerance, self._device.dim
        return SINE_RMS * _cell_size(float(queries), self._l1, self._l2, dim, tolerance)

    def _depth_limited(self, active: Tensor | None = None) -> DepthLimitedMean:
        """Return the many-shallow-circuits form of the window, for the `active` trials."""
        centre = self._centre.expand(self._device.trials, -1)
        readout = Readout.sine(self._device.dim, self._delta)
        return DepthLimitedMean(self._device, readout, self._delta, centre, active)


@functools.lru_cache(maxsize=256)
def _cell_size(queries: float, l1: float, l2: float, dim: int, tolerance: float) -> float:
    """Return 2π/(tα), the spacing of the outcomes of a single run with that many `queries`."""
    numbers = costs.strongest_phase(queries, tolerance), l1, l2
    strength, l1_bound, l2_bound = torch.tensor(numbers, dtype=torch.float64)
    scale = phase_scale(strength, l1_bound, l2_bound, dim, tolerance)
    return float(2 * math.pi / (strength * scale))
