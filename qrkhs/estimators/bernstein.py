"""How many samples an error ε takes, when the samples themselves bound the variance.

A pilot doubles until it has a good upper bound on each coordinate's standard deviation σ, by
Theorem 10 of Maurer and Pontil (arXiv:0907.3740). Bernstein's inequality then names a count.
It holds for all later counts at once, since sample means form a reverse martingale. So the count
may depend on the samples, and the pilot goes into the mean.
"""

import itertools
import math
from collections.abc import Callable

import torch
from torch import Tensor

from qrkhs._core import limits
from qrkhs.estimators.devices.base import Device

# The share of δ with which the bound on the variance may fail.
PILOT_SHARE = 0.1
_FIRST_PILOT = 256
# The pilot ends once its bound asks for at most this many times what its own variance would.
_CLOSE_ENOUGH = 1.5


def samples_needed(
    variance: Tensor, width: Tensor | float, epsilon: float, log_term: float
) -> Tensor:
    """Samples for an error `epsilon` with chance 1 − 2 exp(−`log_term`), entry by entry.

    It is the lesser of Bernstein's count for `variance` and Hoeffding's, in a range `width` wide.
    """
    spread = (2 * variance + 2 * width * epsilon / 3).clamp(max=width**2 / 2)
    return (log_term * spread / epsilon / epsilon).ceil().clamp_min(1)


def pilot(
    device: Device, needed: Callable[[Tensor], Tensor], delta: float, going: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Sample until more samples would hardly lower what is `needed` for the variance's bound.

    Args:
        device: what to sample from.
        needed: the samples [trials] that variances [trials, d] call for.
        delta: the chance that a bound is too low.
        going: which trials take part, [trials].

    Returns:
        The samples drawn [trials], their mean [trials, d], and the variances' bounds [trials, d].
    """
    width = (device.bounds.high - device.bounds.low).expand(device.trials, -1)
    count, mean, variance = 0 * going.double(), torch.zeros_like(width), torch.zeros_like(width)
    bound, size = width.square() / 4, _FIRST_PILOT
    limits.check_queries(float(needed(variance).max()))
    going = going & (needed(bound) > 2 * size)
    for look in itertools.count(1):
        if not going.any():
            break
        more = (size - count) * going
        new_mean, new_variance = device.sample_moments(more)
        share, gap = (more / size)[:, None], new_mean - mean
        variance = variance.lerp(new_variance, share) + share * (1 - share) * gap.square()
        count, mean = count + more, mean.lerp(new_mean, share)
        # The looks share δ as 1/(1·2) + 1/(2·3) + … = 1.
        slack = math.sqrt(2 * math.log(device.dim * look * (look + 1) / delta) / (size - 1))
        newest = ((variance * size / (size - 1)).sqrt() + slack * width).square()
        bound, size = torch.where(going[:, None], bound.minimum(newest), bound), 2 * size
        going = going & (needed(bound) > (_CLOSE_ENOUGH * needed(variance)).clamp_min(size))
    return count, mean, bound


def bernstein_mean(
    device: Device, epsilon: float, delta: float, going: Tensor | None = None
) -> Tensor:
    """Sample means [trials, d] that miss `epsilon` with chance at most `delta`.

    The trials of `device` that are not `going` [trials] sit out, and get zeros.
    """
    going = torch.ones_like(device.queries, dtype=torch.bool) if going is None else going
    width, log_term = device.bounds.high - device.bounds.low, _log_term(device.dim, delta)

    def needed(variance: Tensor) -> Tensor:
        return samples_needed(variance, width, epsilon, log_term).amax(1)

    count, mean, bound = pilot(device, needed, PILOT_SHARE * delta, going)
    more = (needed(bound) * going - count).clamp_min(0)
    limits.check_queries(float(more.max()))
    share = more / (count + more).clamp_min(1)
    return mean.lerp(device.sample_means(more)[:, 0], share[:, None])


def bernstein_samples(
    variance: Tensor, width: float, dim: int, epsilon: float, delta: float
) -> Tensor:
    """About what `bernstein_mean` spends for `epsilon` and `delta` in `dim` dimensions.

    `variance` [...] and `width` are those of the worst coordinate.
    """
    log_term = _log_term(dim, delta)
    # With no variance at all, it stops where the pilot's slack alone asks for twice the pilot.
    least = math.sqrt(8 * log_term * math.log(100 * dim / delta)) * width / epsilon
    usual = 1.3 * samples_needed(variance, width, epsilon, log_term) + least
    return usual.minimum(samples_needed(variance + width**2, width, epsilon, log_term))


def _log_term(dim: int, delta: float) -> float:
    return math.log(2 * dim / ((1 - PILOT_SHARE) * delta))
