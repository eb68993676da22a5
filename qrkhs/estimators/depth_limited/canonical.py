"""Canonical amplitude estimation with a short register, run many times.

A few runs locate θ. The rest are counted at two offsets, half a cell apart, since one circuit
alone is blind where θ falls on an outcome. The estimate is the θ that makes those counts likeliest.
"""

import functools
import math

import torch
from scipy import special
from torch import Tensor

from qrkhs._core import limits
from qrkhs.estimators.devices import costs
from qrkhs.estimators.devices import outcomes as laws
from qrkhs.estimators.devices.base import Device, first_places
from qrkhs.estimators.devices.hardware import Hardware, hardware_of

LEAST_POINTS = 4
# A run with a random offset lands within a cell with this chance, if it escapes the noise.
_WITHIN_A_CELL = 0.9
_LEAST_SURVIVAL = 2 / 3  # so that a clear majority of the runs does
_OFFSETS = (0.25, 0.75)
_NEAR = (-2, -1, 0, 1, 2, 3)  # the outcomes that are counted, about each of the two peaks
_LEAST_COUNTED, _MOST_LOCATING = 20, 101  # runs
_SAFETY = 1.3  # on the standard error that Fisher's information predicts
_GRID = 33


def most_points(hardware: Hardware) -> int:
    """The longest register worth running; below `LEAST_POINTS` if there is none."""
    points = 1
    while points < limits.QUERIES:
        calls = costs.phase_estimation_queries(2 * points)
        if calls > (hardware.max_depth or math.inf) or hardware.survival(calls) < _LEAST_SURVIVAL:
            break
        points *= 2
    return points


def locating_runs(hardware: Hardware, points: int, delta: float) -> int:
    """The runs whose median is within a cell, but for a chance `delta`."""
    survival = hardware.survival(costs.phase_estimation_queries(points))
    return costs.median_runs(delta, _WITHIN_A_CELL * survival)


def plan_for_budget(hardware: Hardware, budget: int, delta: float) -> tuple[int, int, int]:
    """M, the runs that locate θ, and those that are counted."""
    points = most_points(hardware)
    while True:
        runs = budget // costs.phase_estimation_queries(points)
        least = locating_runs(hardware, points, delta)
        if runs >= least or points == LEAST_POINTS:
            break
        points //= 2
    locating = max(least, min(runs // 10 | 1, _MOST_LOCATING))
    if runs < locating + _LEAST_COUNTED:
        return points, (runs - 1) | 1, 0
    return points, locating, runs - locating


def plan_for_error(hardware: Hardware, error: float, delta: float) -> tuple[int, int, int]:
    """The same, for chances within `error` but for a risk `delta`."""
    enough = max(LEAST_POINTS, 2 ** math.ceil(math.log2(math.pi / error)))
    if enough <= most_points(hardware):
        return enough, locating_runs(hardware, enough, delta), 0
    points = most_points(hardware)
    deviation = error / (_SAFETY * -special.ndtri(delta / 4))
    counted = 1 / (_least_information(hardware, points) * deviation**2)
    locating = locating_runs(hardware, points, delta / 2)
    return points, locating, math.ceil(max(2 * _LEAST_COUNTED, counted))


def cost(plan: tuple[int, int, int]) -> int:
    """The queries of one flag under `plan`."""
    return costs.phase_estimation_queries(plan[0]) * (plan[1] + plan[2])


def refined(device: Device, located: Tensor, active: Tensor, points: int, runs: int) -> Tensor:
    """θ [trials, flags] from `runs` counted runs, given that it is within a cell of `located`."""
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
    reach, steps = 1.5, torch.linspace(-1, 1, _GRID).to(position)
    while reach * runs**0.5 > 0.1:
        best, highest = position, torch.full_like(position, -torch.inf)
        for step in steps:
            tried = (position + reach * step).clamp(0, points / 2)
            height = torch.zeros_like(position)
            for offset, watched, counts in circuits:
                height += torch.xlogy(counts, _law(tried, offset, watched, points, survival)).sum(
                    -1
                )
            best, highest = torch.where(height > highest, tried, best), highest.maximum(height)
        position, reach = best, reach / 8
    return position * math.pi / points


def _watched(position: Tensor, offset: float, points: int) -> Tensor:
    """The outcomes near ±`position` + `offset`, [..., n]."""
    peaks = (torch.stack([position, -position], -1) + offset).floor().long()
    return (peaks[..., None] + peaks.new_tensor(_NEAR)).flatten(-2) % points


def _law(position: Tensor, offset: float, watched: Tensor, points: int, survival: float) -> Tensor:
    """The chance of each of `watched` [..., n], and last of any other outcome."""
    ideal = laws.mirrored(position[..., None], watched.double() - offset, points)
    chances = (survival * ideal + (1 - survival) / points) * first_places(watched)
    return torch.cat([chances, 1 - chances.sum(-1, keepdim=True)], -1).clamp_min(1e-300)


@functools.lru_cache(maxsize=256)
def _least_information(hardware: Hardware, points: int) -> float:
    """Fisher's information in one run about the flag's chance, where that is least."""
    survival, step = hardware.survival(costs.phase_estimation_queries(points)), 1e-3
    # The chance changes fastest with θ in the middle of its range.
    position = points / 4 + torch.linspace(-0.9, 0.9, 37, dtype=torch.float64)
    information = torch.zeros_like(position)
    for offset in _OFFSETS:
        watched = _watched(position, offset, points)
        low, high = (_law(position + s, offset, watched, points, survival) for s in (-step, step))
        slopes = (high - low) / (2 * step)
        information += (slopes**2 / ((low + high) / 2 + 1e-9)).sum(-1) / len(_OFFSETS)
    slope = math.pi / points * (2 * math.pi * position / points).sin()
    return float((information / slope**2).min())
