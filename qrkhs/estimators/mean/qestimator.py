"""QEstimator: a mean whose cost follows the spread of X rather than its bound."""

import math
from typing import Any

import torch
from torch import Tensor

from qrkhs._core import limits
from qrkhs.estimators.amplitude.canonical import (
    estimate_angles,
    points_for_budget,
    points_for_error,
)
from qrkhs.estimators.base import Estimator, Target
from qrkhs.estimators.depth_limited.qestimator import shallow_shells
from qrkhs.estimators.devices import costs
from qrkhs.estimators.devices.base import Device, Shell
from qrkhs.estimators.devices.hardware import Hardware, hardware_of, spares
from qrkhs.estimators.mean.phase_readout import Readout, read_mean
from qrkhs.estimators.mean.qbounded import least_on
from qrkhs.estimators.mean.shell_amplification import (
    ANGLE_SHARE,
    MOST_EDGES,
    boosting_rounds,
    effort,
    merge,
    shrinkage,
)

_SEARCH_SHARE = 0.05  # of a budget, for the quantiles, and again for their chances
_GROWTH = 1.3


class QEstimator(Estimator):
    """The near-optimal multivariate estimator of Cornelissen, Hamoudi and Jerbi.

    1. Centre X on a classical median of means.
    2. Climb through quantiles of the norm by sequential amplitude amplification.
    3. Measure the chance beyond each, and keep as shell edges those that pay for themselves.
    4. Boost each rare shell with Grover rounds, run QBounded on it, and scale back by its θ.

    δ goes in equal parts to the tail beyond the last quantile and to the three measurements.
    It needs the list of outcomes. Where there is none it runs on a pool, warns, and reports an
    `emulation_error` of 1.

    On a limited computer the edges are fixed shares of the declared bound, and the rounds leave
    most of the depth to the phase. Where that allows no round at all, it is `QBounded`.

    Args:
        backend: "emulator", or "statevector" for real circuits on a small oracle.
        max_depth: the most oracle calls in one circuit; see `Hardware`.
        noise: the chance that one oracle call depolarises the state.
    """

    def least_queries(self, dim: int, delta: float = 0.05) -> int:
        """The cost of the shortest search and the weakest phase, for `dim` and `delta`."""
        search = math.ceil(10 * _chains(delta) / _SEARCH_SHARE)
        least = search + Readout.uniform(dim, delta / 4).least_queries()
        whole = Readout.uniform(dim, delta)
        return max(least, least_on(self._hardware, whole, dim, delta, type(self).__name__))

    def run(self, device: Device, target: Target) -> Tensor:
        """Means [trials, d], summed over the shells that `device` shows, to meet `target`."""

        def is_spared(hardware: Hardware) -> bool:
            return spares(hardware, *_most_needed(device, target), target.delta)

        if not is_spared(hardware_of(device)):
            return shallow_shells(device, target, type(self).__name__, is_spared)
        delta, budget = target.delta / 4, target.queries
        samples = 16 if budget is None else min(max(4, budget // 500), 2000)
        centre = device.sample_means(samples, 5).median(1).values
        centre = centre.clamp(device.bounds.low, device.bounds.high)
        chains, runs = _chains(target.delta), costs.median_runs(delta / MOST_EDGES)
        if target.epsilon is None:
            assert budget is not None
            allowance = torch.full_like(device.queries, _SEARCH_SHARE * budget / chains)
        else:
            # What lies beyond the quantile of order ε/(4·bound) moves the mean by at most ε/4.
            allowance = 20 * (4 * device.bounds.about(centre)[2] / target.epsilon).sqrt() + 20
            limits.check_queries(float(allowance.max()))
        edges = _edges(_climb(device, centre, allowance, chains))
        inner = edges[:, 1:]
        points = points_for_budget(
            allowance[:, None] * chains / (inner > 0).sum(1, keepdim=True).clamp_min(1), runs
        )
        points = torch.where(inner > 0, points, 1)
        beyond = Shell(centre, inner, torch.full_like(inner, torch.inf))
        angles = (estimate_angles(device, points, runs, beyond) + math.pi / points).clamp(
            max=math.pi / 2
        )
        shells = merge(edges, angles)
        return centre + _sum_shells(device, centre, shells, target, delta / len(shells))

    def _numbers_per_trial(self, oracle: Any) -> int:
        return 4 * super()._numbers_per_trial(oracle)


def _most_needed(device: Device, target: Target) -> tuple[float, float]:
    """Bounds on the depth and on the queries, on a perfect computer."""
    runs = Readout.uniform(device.dim, target.delta / (4 * MOST_EDGES)).runs
    if target.epsilon is None:
        assert target.queries is not None
        return target.queries / costs.median_runs(target.delta / 4), target.queries
    # No split into shells takes more than a single one would; 64 covers the angle of a boosted one.
    span = min(float((device.bounds.high - device.bounds.low).norm()), 2 * device.bounds.l2)
    depth = 64 * device.dim**0.5 * span / target.epsilon + 256
    return depth, depth * runs * 2


def _chains(delta: float) -> int:
    """Independent climbs, of which each gets far enough at least half the time."""
    return math.ceil(math.log2(4 / delta))


def _climb(device: Device, centre: Tensor, allowance: Tensor, chains: int) -> Tensor:
    """Norms [trials, n] from repeatedly drawing an outcome beyond the last one found.

    Each find is a quantile whose order is, on average, e times smaller than the one before. The
    number of Grover rounds is random below a ceiling that grows with every miss.
    """
    left = allowance.floor()[:, None].repeat(1, chains)
    record, ceiling, found = torch.full_like(left, -1), torch.ones_like(left), []
    while left.any():
        rounds = torch.minimum(device.random(chains) * ceiling, (left - 1) / 2).floor().clamp_min(0)
        shots = (left > 0).double()
        found.append(device.search(rounds, shots, centre, record))
        left = left - shots * costs.grover_queries(rounds)
        ceiling = torch.where(found[-1] > record, ceiling, ceiling * _GROWTH)
        record = torch.maximum(record, found[-1])
    return torch.cat(found, 1)


def _edges(norms: Tensor) -> Tensor:
    """Falling quantiles, each at most half of the one before, then zeros; [trials, edges]."""
    edges = [norms.amax(1).clamp_min(0)]
    while len(edges) < MOST_EDGES:
        edges.append(torch.where(norms <= edges[-1][:, None] / 2, norms, 0).amax(1).clamp_min(0))
    return torch.stack(edges, 1)


def _sum_shells(
    device: Device,
    centre: Tensor,
    shells: list[tuple[Tensor, Tensor, Tensor]],
    target: Target,
    delta: float,
) -> Tensor:
    readout, runs = Readout.uniform(device.dim, delta), costs.median_runs(delta)
    efforts = torch.cat([effort(outer, angle) for _, outer, angle in shells], 1)
    shares = efforts / efforts.sum(1, keepdim=True).clamp_min(1e-300)
    spare = (target.queries or 0) - device.queries[:, None]
    total = torch.zeros_like(centre)
    for (inner, outer, bound), share in zip(shells, shares.split(1, 1), strict=True):
        shell, rounds = Shell(centre, inner, outer), boosting_rounds(bound)
        calls, boosted = costs.grover_queries(rounds), (rounds > 0) & (outer > 0)
        queries = error = None
        if target.epsilon is None:
            queries = (share * spare * (1 - 1e-14)).floor()
            points = torch.where(boosted, points_for_budget(ANGLE_SHARE * queries, runs), 1)
            queries = (queries - runs * (points > 1) * costs.phase_estimation_queries(points))[:, 0]
        else:
            error = 0.75 * target.epsilon * share.clamp_min(1e-100) / shrinkage(bound, calls)
            # The shrinkage's logarithm changes by at most 0.87n for a unit of θ.
            precision = (ANGLE_SHARE * error / (0.87 * calls * outer)).clamp(max=math.pi)
            points = torch.where(boosted, points_for_error(precision), 1)
            error = (error * (1 - ANGLE_SHARE * boosted))[:, 0]
        angle = torch.minimum(estimate_angles(device, points, runs, shell), bound)
        mean = read_mean(device, readout, centre, queries, error, shell, rounds[:, 0])
        # However poor its estimate, a shell cannot add more than its edge times its chance.
        most = outer * torch.minimum(angle + math.pi / points, bound).sin().square()
        total += (shrinkage(angle, calls) * mean).clamp(-most, most)
    return total
