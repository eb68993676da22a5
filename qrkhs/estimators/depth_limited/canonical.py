"""Canonical amplitude estimation with a short register that is run many times.

A register of M points reads near ±u + offset, where u = Mθ/π. First, the median of a few runs
locates u to within a cell. The remaining runs count the outcomes near both peaks. With s the
probability of surviving the noise and F the Fejér kernel, the outcome k has the probability

    P(k | u) = s·½ [F(k − offset − u) + F(k − offset + u)] + (1 − s)/M,

and the estimate is the u that maximises the likelihood of the counts. Two offsets half a cell apart
are used, because one circuit carries no information about u where its peak falls on an outcome.

A *plan* is the triple of M, the number of locating runs, and the number of counting runs.
"""

import functools
import math

import torch
from scipy import special
from torch import Tensor

from qrkhs._core import limits
from qrkhs.estimators.devices import costs
from qrkhs.estimators.devices.base import Device, first_occurrences
from qrkhs.estimators.devices.hardware import Hardware, hardware_of
from qrkhs.estimators.devices.outcomes import mirrored_fejer

MIN_POINTS = 4  # the shortest register that is useful
_WITHIN_A_CELL = 0.9  # the probability that a noise-free run with a random offset is within a cell
_MIN_SURVIVAL = 2 / 3  # so that a clear majority of the runs is within a cell
_OFFSETS = (0.25, 0.75)  # the offsets of the two counting circuits, in cells
_NEAR = (-2, -1, 0, 1, 2, 3)  # the outcomes that are counted, relative to each of the two peaks
_MIN_COUNTING_RUNS = 20  # with fewer runs than this left over, all go into the median
_MAX_LOCATING_RUNS = 101  # the median takes a tenth of a large budget's runs, up to this many
_SAFETY = 1.3  # a margin on the standard error that the Fisher information predicts
_SEARCH_POINTS = 33  # the candidates in each pass of the likelihood search


def max_points(hardware: Hardware) -> int:
    """Return the largest M that fits in `max_depth` and survives the noise in two runs of three.

    A result below `MIN_POINTS` means that the hardware cannot run any useful register.
    """
    points = 1
    while points < limits.QUERIES:
        calls = costs.phase_estimation_queries(2 * points)
        if calls > (hardware.max_depth or math.inf) or hardware.survival(calls) < _MIN_SURVIVAL:
            break
        points *= 2
    return points


def locating_runs(hardware: Hardware, points: int, delta: float) -> int:
    """Return the number of runs whose median is within a cell with probability 1 − `delta`."""
    survival = hardware.survival(costs.phase_estimation_queries(points))
    return costs.median_runs(delta, _WITHIN_A_CELL * survival)


def plan_for_budget(hardware: Hardware, budget: int, delta: float) -> tuple[int, int, int]:
    """Return the plan for `budget` queries, with the largest M whose median the budget covers."""
    points = max_points(hardware)
    while True:
        runs = budget // costs.phase_estimation_queries(points)
        least = locating_runs(hardware, points, delta)
        if runs >= least or points == MIN_POINTS:
            break
        points //= 2
    locating = max(least, min(runs // 10 | 1, _MAX_LOCATING_RUNS))
    if runs < locating + _MIN_COUNTING_RUNS:
        return points, (runs - 1) | 1, 0
    return points, locating, runs - locating


def plan_for_error(hardware: Hardware, error: float, delta: float) -> tuple[int, int, int]:
    """Return the plan that estimates sin²θ to within `error` with probability 1 − `delta`.

    If a cell, π/M, can be as narrow as `error`, the median is enough. Otherwise there are
    1/(I·σ²) counting runs, where I is the Fisher information of one run and σ is the standard error
    that a normal distribution would need. This is not a proof; the tests measure the failure rate.
    """
    enough = max(MIN_POINTS, 2 ** math.ceil(math.log2(math.pi / error)))
    if enough <= max_points(hardware):
        return enough, locating_runs(hardware, enough, delta), 0
    points = max_points(hardware)
    deviation = error / (_SAFETY * -special.ndtri(delta / 4))
    counting = 1 / (_min_information(hardware, points) * deviation**2)
    locating = locating_runs(hardware, points, delta / 2)
    return points, locating, math.ceil(max(2 * _MIN_COUNTING_RUNS, counting))


def cost(plan: tuple[int, int, int]) -> int:
    """Return the queries that `plan` spends on one flag."""
    points, locating, counting = plan
    return costs.phase_estimation_queries(points) * (locating + counting)


def refine_angles(
    device: Device, located: Tensor, active: Tensor, points: int, runs: int
) -> Tensor:
    """Return the maximum-likelihood θ [trials, flags] from `runs` counting runs on M = `points`.

    `located` is the median's θ, and `active` marks the flags to run. The likelihood is maximised
    by a grid search that starts 1.5 cells to either side, and narrows by a factor of 8 in each pass
    until its radius is a tenth of the statistical error.
    """
    survival = hardware_of(device).survival(costs.phase_estimation_queries(points))
    position, sizes = located * points / math.pi, torch.where(active, points, 1).double()
    circuits = []
    for offset in _OFFSETS:
        watched, shots = _watched(position, offset, points), runs // len(_OFFSETS)
        counts = device.count_phase_estimates(
            sizes, torch.full_like(sizes, offset), torch.full_like(sizes, shots), watched
        )
        rest = shots - counts.sum(-1, keepdim=True)
        circuits.append((offset, watched, torch.cat([counts, rest], -1)))
    radius, steps = 1.5, torch.linspace(-1, 1, _SEARCH_POINTS).to(position)
    while radius * runs**0.5 > 0.1:
        best, highest = position, torch.full_like(position, -torch.inf)
        for step in steps:
            tried = (position + radius * step).clamp(0, points / 2)
            log_likelihood = torch.zeros_like(position)
            for offset, watched, counts in circuits:
                probs = _probabilities(tried, offset, watched, points, survival)
                log_likelihood += torch.xlogy(counts, probs).sum(-1)
            best = torch.where(log_likelihood > highest, tried, best)
            highest = highest.maximum(log_likelihood)
        position, radius = best, radius / 8
    return position * math.pi / points


def _watched(position: Tensor, offset: float, points: int) -> Tensor:
    """List the outcomes near the two peaks at ±`position` + `offset`, [..., n]."""
    peaks = (torch.stack([position, -position], -1) + offset).floor().long()
    return (peaks[..., None] + peaks.new_tensor(_NEAR)).flatten(-2) % points


def _probabilities(
    position: Tensor, offset: float, watched: Tensor, points: int, survival: float
) -> Tensor:
    """Return P(k | u) for each k in `watched` [..., n], followed by that of all other outcomes."""
    ideal = mirrored_fejer(position[..., None], watched.double() - offset, points)
    probs = (survival * ideal + (1 - survival) / points) * first_occurrences(watched)
    return torch.cat([probs, 1 - probs.sum(-1, keepdim=True)], -1).clamp_min(1e-300)


@functools.lru_cache(maxsize=256)
def _min_information(hardware: Hardware, points: int) -> float:
    """Return the Fisher information about sin²θ in one counting run, at the worst θ.

    The worst θ is near π/4, where sin²θ changes fastest.
    """
    survival, step = hardware.survival(costs.phase_estimation_queries(points)), 1e-3
    position = points / 4 + torch.linspace(-0.9, 0.9, 37, dtype=torch.float64)
    information = torch.zeros_like(position)
    for offset in _OFFSETS:
        watched = _watched(position, offset, points)
        low = _probabilities(position - step, offset, watched, points, survival)
        high = _probabilities(position + step, offset, watched, points, survival)
        slopes = (high - low) / (2 * step)
        information += (slopes**2 / ((low + high) / 2 + 1e-9)).sum(-1) / len(_OFFSETS)
    slope = math.pi / points * (2 * math.pi * position / points).sin()
    return float((information / slope**2).min())
