"""QEstimator, the paper's estimator whose cost follows the spread of X instead of its bound."""

import math
from typing import Any

import torch
from torch import Tensor

from qrkhs._core import limits
from qrkhs.estimators.amplitude import canonical
from qrkhs.estimators.base import Estimator, Target
from qrkhs.estimators.devices import costs
from qrkhs.estimators.devices.base import Device, Shell
from qrkhs.estimators.devices.hardware import Hardware, hardware_of, limits_negligible
from qrkhs.estimators.mean import shell_amplification
from qrkhs.estimators.mean.qbounded import min_budget, qbounded
from qrkhs.estimators.mean.qestimator_depth_limited import depth_limited_shells
from qrkhs.estimators.mean.shell_amplification import ANGLE_SHARE, MAX_EDGES, shrinkage
from qrkhs.estimators.phase_readout import Readout

_SEARCH_SHARE = 0.05  # of a budget, to find the quantiles; as much again measures their orders
_GROWTH = 1.3  # of the limit on a search's Grover rounds after a miss; slow, so as not to overshoot


def qestimator(device: Device, target: Target) -> Tensor:
    """Estimate E[X] [trials, d] by the steps of the paper's Section 6.1.

    The paper's Y_j is (X − X′)/q_j where q_{j−1} < ‖X − X′‖₂ ≤ q_j, and 0 elsewhere. We call that
    set of outcomes a *shell*, with the `inner` radius q_{j−1} and the `outer` radius q_j, and write
    its probability as sin²θ. We estimate q_j·Y_j directly, and take the outermost shell first. The
    *order* of a quantile is the probability of exceeding it.

    δ is split into four equal parts: for the tail beyond the last quantile, for the quantiles'
    orders, for the shells' probabilities, and for the shells' means.
    """
    delta = target.delta / 4

    # Step 1: a rough classical estimate X′ of the mean.
    centre = _classical_estimate(device, target.queries)

    # Step 2(a): quantiles q_j of ‖X − X′‖₂, and an angle that bounds the order of each.
    searches = _search_count(target.delta)
    search_queries = _queries_per_search(device, centre, target, searches)
    quantiles = _halving_quantiles(_search_norms(device, centre, search_queries, searches))
    tail_angles = _tail_angles(device, centre, quantiles, search_queries * searches, delta)

    # Not in the paper: merge neighbouring shells where that is cheaper, and share out the target.
    shells = shell_amplification.merge(quantiles, tail_angles)
    shares = shell_amplification.shares(shells)
    remaining = (target.queries or 0) - device.queries[:, None]
    per_shell = Target(target.queries, target.epsilon, delta / len(shells))

    # Step 2(b): QBounded on each shell gives q_j·Ȳ_j.
    total = torch.zeros_like(centre)
    for (inner, outer, max_angle), share in zip(shells, shares, strict=True):
        shell = Shell(centre, inner, outer)
        total += _shell_mean(device, shell, max_angle, share, remaining, per_shell)

    # Step 3: X̄ = X′ + Σ_j q_j·Ȳ_j.
    return centre + total


class QEstimator(Estimator):
    """The near-optimal quantum mean estimator, whose cost follows the spread of X.

    It splits X − X′, for a rough classical estimate X′, into shells by its norm:

        E[X] ≈ X′ + Σ_j E[(X − X′) · 1{q_{j−1} < ‖X − X′‖₂ ≤ q_j}],

    where the q_j are quantiles of that norm, and runs `QBounded` on each shell. Inner shells hold
    small values, and outer ones are rare and can be amplified, so each is cheap. An error ε takes
    Õ(√Tr(Σ)/ε) queries, where Σ is the covariance of X. What lies beyond the last quantile is
    dropped. The function `qestimator` in this file follows the paper step by step.

    Where we depart from the paper:

    - X′ is a coordinate-wise median of means, in place of a sub-Gaussian estimator such as
      Hopkins's.
    - The paper estimates the quantile of each order 2^−j separately. We take quantiles from a few
      searches for ever larger norms, and then measure their orders.
    - Neighbouring shells are merged wherever that lowers the predicted error.
    - A shell truncates the vector X − X′ by its norm. The paper's formula truncates the norm.
    - A rare shell is amplified by Grover rounds before QBounded runs on it, and the result is
      scaled back by an estimate of the shell's probability.
    - If `max_depth` or `noise` rules out these deep circuits, the q_j are fixed fractions of the
      declared bound, and most of the depth is left to QBounded. Where there is no room for even one
      Grover round, this estimator is `QBounded`.

    The emulator needs the list of the oracle's outcomes. If there is none it runs on a pool of
    samples, warns, and reports an `emulation_error` of 1.

    Args:
        backend: "emulator", or "statevector" to simulate the circuits of a small oracle.
        max_depth: the largest number of oracle calls in one circuit; see `Hardware`.
        noise: the probability that one oracle call depolarises the state.

    Examples:
        >>> import torch
        >>> from qrkhs.oracles import FiniteOracle
        >>> outlier = FiniteOracle([0.5, 0.4999, 0.0001], [0.0, 1.0, 1000.0])
        >>> generator = torch.Generator().manual_seed(0)
        >>> round(QEstimator().estimate(outlier, 1e8, generator=generator).value.item(), 2)
        0.6

    References:
        Bossens, Bharti and Thompson, arXiv:2411.06650, Section 6.1.

        Cornelissen, Hamoudi and Jerbi, arXiv:2111.09787, Theorem 3.4.

        Hamoudi, "Quantum Sub-Gaussian Mean Estimator", ESA 2021, for the quantiles.
    """

    def least_queries(self, dim: int, delta: float = 0.05) -> int:
        """Return the cost of the shortest searches and the weakest phase, for `dim` and `delta`."""
        for_searches = math.ceil(10 * _search_count(delta) / _SEARCH_SHARE)
        ideal = for_searches + Readout.uniform(dim, delta / 4).least_queries()
        readout = Readout.uniform(dim, delta)
        return max(ideal, min_budget(self._hardware, readout, dim, delta, type(self).__name__))

    def run(self, device: Device, target: Target) -> Tensor:
        """Estimate the mean [trials, d] on `device` so as to meet `target`."""

        def can_ignore_limits(hardware: Hardware) -> bool:
            return limits_negligible(
                hardware, *_max_depth_and_queries(device, target), target.delta
            )

        if can_ignore_limits(hardware_of(device)):
            return qestimator(device, target)
        return depth_limited_shells(device, target, type(self).__name__, can_ignore_limits)

    def _numbers_per_trial(self, oracle: Any) -> int:
        return 4 * super()._numbers_per_trial(oracle)


def _classical_estimate(device: Device, budget: int | None) -> Tensor:
    """Return X′ [trials, d]: the median of five sample means.

    Together they take 1% of the `budget`, but between 20 and 10,000 samples. For an ε they take 80.
    """
    samples = 16 if budget is None else min(max(4, budget // 500), 2000)
    centre = device.sample_means(samples, 5).median(1).values
    return centre.clamp(device.bounds.low, device.bounds.high)


def _search_count(delta: float) -> int:
    """Return the number of independent searches for quantiles.

    Each finds a high enough quantile at least half of the time, so the probability that all of
    them fail is at most δ/4.
    """
    return math.ceil(math.log2(4 / delta))


def _queries_per_search(device: Device, centre: Tensor, target: Target, searches: int) -> Tensor:
    """Return the queries [trials] that each search for quantiles may spend.

    For an ε, a search must reach the quantile of order p = ε/(4·max‖X − X′‖∞), since what lies
    beyond it moves the mean by at most ε/4. That takes a multiple of 1/√p queries.
    """
    if target.epsilon is None:
        assert target.queries is not None
        return torch.full_like(device.queries, _SEARCH_SHARE * target.queries / searches)
    queries = 20 * (4 * device.bounds.about(centre)[2] / target.epsilon).sqrt() + 20
    limits.check_queries(float(queries.max()))
    return queries


def _search_norms(device: Device, centre: Tensor, queries: Tensor, searches: int) -> Tensor:
    """Return the norms [trials, n] found by sequential amplitude amplification; −∞ marks a miss.

    Each search repeatedly amplifies the outcomes whose norm exceeds the largest that it has seen,
    and measures one, until it has spent its `queries` [trials]. Each norm found is a quantile whose
    order is typically e times smaller than the one before. The probability to amplify is unknown,
    so the number of Grover rounds is random, below a limit that grows with every miss.
    """
    left = queries.floor()[:, None].repeat(1, searches)
    largest, limit, norms = torch.full_like(left, -1), torch.ones_like(left), []
    while left.any():
        rounds = torch.minimum(device.random(searches) * limit, (left - 1) / 2).floor().clamp_min(0)
        shots = (left > 0).double()
        norms.append(device.search(rounds, shots, centre, largest))
        left = left - shots * costs.grover_queries(rounds)
        limit = torch.where(norms[-1] > largest, limit, limit * _GROWTH)
        largest = torch.maximum(largest, norms[-1])
    return torch.cat(norms, 1)


def _halving_quantiles(norms: Tensor) -> Tensor:
    """Return the largest of `norms`, then the largest that is at most half of it, and so on.

    The result is [trials, `MAX_EDGES`], padded with zeros.
    """
    quantiles = [norms.amax(1).clamp_min(0)]
    while len(quantiles) < MAX_EDGES:
        smaller = norms.where(norms <= quantiles[-1][:, None] / 2, 0)
        quantiles.append(smaller.amax(1).clamp_min(0))
    return torch.stack(quantiles, 1)


def _tail_angles(
    device: Device, centre: Tensor, quantiles: Tensor, queries: Tensor, delta: float
) -> Tensor:
    """Return an upper bound on θ, where sin²θ = P(‖X − X′‖₂ > q), for each q but the largest.

    The quantiles q share `queries` [trials] equally, for canonical amplitude estimation.
    """
    radii, runs = quantiles[:, 1:], costs.median_runs(delta / MAX_EDGES)
    queries_each = queries[:, None] / (radii > 0).sum(1, keepdim=True).clamp_min(1)
    points = torch.where(radii > 0, canonical.points_for_budget(queries_each, runs), 1)
    tails = Shell(centre, radii, torch.full_like(radii, torch.inf))
    angles = canonical.estimate_angles(device, points, runs, tails)
    return (angles + math.pi / points).clamp(max=math.pi / 2)


def _shell_mean(
    device: Device, shell: Shell, max_angle: Tensor, share: Tensor, left: Tensor, target: Target
) -> Tensor:
    """Return what `shell` adds to the mean, [trials, d], given that its θ is at most `max_angle`.

    Grover rounds with n oracle calls raise the shell's probability from sin²θ to sin²(nθ). QBounded
    estimates the mean of the amplified shell, and the `shrinkage` sin²θ/sin²(nθ) undoes the
    amplification. That needs θ, so phase estimation on M `points` measures it first.

    The shell gets its `share` [trials, 1] of the queries `left`, or else of ¾ of the target's ε
    (the other quarter is for the dropped tail). If it is amplified, `ANGLE_SHARE` of that goes to
    θ. An error in θ changes the logarithm of the shrinkage by at most 0.87n times as much.
    """
    rounds, runs = shell_amplification.shell_rounds(max_angle), costs.median_runs(target.delta)
    calls, amplified = costs.grover_queries(rounds), (rounds > 0) & (shell.outer > 0)
    queries = error = None
    if target.epsilon is None:
        queries = (share * left * (1 - 1e-14)).floor()  # so that rounding never overspends
        points = canonical.points_for_budget(ANGLE_SHARE * queries, runs).where(amplified, 1)
        queries = (queries - runs * (points > 1) * costs.phase_estimation_queries(points))[:, 0]
    else:
        error = 0.75 * target.epsilon * share.clamp_min(1e-100) / shrinkage(max_angle, calls)
        angle_error = (ANGLE_SHARE * error / (0.87 * calls * shell.outer)).clamp(max=math.pi)
        points = canonical.points_for_error(angle_error).where(amplified, 1)
        error = (error * (1 - ANGLE_SHARE * amplified))[:, 0]

    angle = canonical.estimate_angles(device, points, runs, shell).minimum(max_angle)
    readout = Readout.uniform(device.dim, target.delta)
    amplified_mean = qbounded(device, readout, shell.centre, queries, error, shell, rounds[:, 0])
    # However poor the estimate, a shell cannot add more than its radius times its probability.
    largest = shell.outer * torch.minimum(angle + math.pi / points, max_angle).sin().square()
    return (shrinkage(angle, calls) * amplified_mean).clamp(-largest, largest)


def _max_depth_and_queries(device: Device, target: Target) -> tuple[float, float]:
    """Return upper bounds on the circuit depth and on the queries of `qestimator`.

    For an ε, they are those of a single shell that holds everything, which no split exceeds. The
    factor 64 leaves room for measuring the θ of an amplified shell.
    """
    if target.epsilon is None:
        assert target.queries is not None
        return target.queries / costs.median_runs(target.delta / 4), target.queries
    runs = Readout.uniform(device.dim, target.delta / (4 * MAX_EDGES)).runs
    diameter = min(float((device.bounds.high - device.bounds.low).norm()), 2 * device.bounds.l2)
    depth = 64 * device.dim**0.5 * diameter / target.epsilon + 256
    return depth, depth * runs * 2
