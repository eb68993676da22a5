"""Monte Carlo to a given error ε, with a number of samples that adapts to their variance.

A pilot sample doubles in size until it gives a tight upper bound on each coordinate's variance σ².
For a coordinate whose range is w wide, Bernstein's inequality then requires

    n = (2σ² + 2wε/3) · log(2d/δ) / ε²

samples. Sample means form a reverse martingale, so the inequality holds for all larger n at once.
The final n may therefore depend on the samples, and the pilot can be included in the mean.

References:
    Maurer and Pontil, arXiv:0907.3740, Theorem 10, for the bound on σ.
"""

import itertools
import math
from collections.abc import Callable

import torch
from torch import Tensor

from qrkhs._core import limits
from qrkhs.estimators.devices.base import Device

PILOT_SHARE = 0.1  # of δ, for the bound on the variance; the rest is for the mean
_FIRST_PILOT = 256  # samples; fewer would say little about the variance
# The pilot ends once its bound on σ² asks for at most this many times the samples that σ̂² does.
_MAX_OVERHEAD = 1.5


def bernstein_mean(
    device: Device, epsilon: float, delta: float, active: Tensor | bool = True
) -> Tensor:
    """Return sample means [trials, d] that are within `epsilon` with probability 1 − `delta`.

    Trials that are not `active` [trials] draw no samples, and get zeros.
    """
    width, log_term = device.bounds.high - device.bounds.low, _log_term(device.dim, delta)

    def needed(variance: Tensor) -> Tensor:
        return samples_needed(variance, width, epsilon, log_term).amax(1)

    count, mean, bound = pilot(device, needed, PILOT_SHARE * delta, active)
    more = (needed(bound) * active - count).clamp_min(0)
    limits.check_queries(float(more.max()))
    share = more / (count + more).clamp_min(1)
    return mean.lerp(device.sample_means(more)[:, 0], share[:, None])


def samples_needed(
    variance: Tensor, width: Tensor | float, epsilon: float, log_term: float
) -> Tensor:
    """Return the samples that reach `epsilon` with probability 1 − 2 exp(−`log_term`).

    For each entry, this is the smaller of Bernstein's count for that `variance` and of Hoeffding's
    count, which uses only the `width` of the range.
    """
    factor = (2 * variance + 2 * width * epsilon / 3).clamp(max=width**2 / 2)
    return (log_term * factor / epsilon / epsilon).ceil().clamp_min(1)


def pilot(
    device: Device, needed: Callable[[Tensor], Tensor], delta: float, active: Tensor | bool = True
) -> tuple[Tensor, Tensor, Tensor]:
    """Double the sample until a tighter bound on the variance would save few samples.

    Stage j may fail with probability δ/(j(j + 1)), and these sum to δ.

    Args:
        device: the device to sample from.
        needed: maps variances [trials, d] to the number of samples [trials] that they require.
        delta: the probability that any bound is too low.
        active: which trials take part, [trials]; by default all.

    Returns:
        The number of samples drawn [trials], their mean [trials, d], and upper bounds on the
        variances [trials, d].
    """
    width = (device.bounds.high - device.bounds.low).expand(device.trials, -1)
    mean, variance = torch.zeros_like(width), torch.zeros_like(width)
    count, bound, size = torch.zeros_like(device.queries), width.square() / 4, _FIRST_PILOT
    limits.check_queries(float(needed(variance).max()))
    active = (needed(bound) > 2 * size) & active
    for stage in itertools.count(1):
        if not active.any():
            break
        more = (size - count) * active
        new_mean, new_variance = device.sample_moments(more)
        mean, variance = pool_moments(mean, variance, new_mean, new_variance, more[:, None] / size)
        slack = math.sqrt(2 * math.log(device.dim * stage * (stage + 1) / delta) / (size - 1))
        new_bound = ((variance * size / (size - 1)).sqrt() + slack * width).square()
        bound = torch.where(active[:, None], bound.minimum(new_bound), bound)
        count, size = count + more, 2 * size
        active = active & (needed(bound) > (_MAX_OVERHEAD * needed(variance)).clamp_min(size))
    return count, mean, bound


def pool_moments(
    mean: Tensor, variance: Tensor, new_mean: Tensor, new_variance: Tensor, share: Tensor
) -> tuple[Tensor, Tensor]:
    """Return the mean and variance of two samples together; the new one is `share` of the whole."""
    between = share * (1 - share) * (new_mean - mean).square()
    return mean.lerp(new_mean, share), variance.lerp(new_variance, share) + between


def bernstein_samples(
    variance: Tensor, width: float, dim: int, epsilon: float, delta: float
) -> Tensor:
    """Predict the samples that `bernstein_mean` draws for `epsilon` and `delta`.

    `variance` and `width` are those of the worst of the `dim` coordinates. Even a variance of zero
    costs `minimum` samples, because the pilot has to show that it is small.
    """
    log_term = _log_term(dim, delta)
    minimum = math.sqrt(8 * log_term * math.log(100 * dim / delta)) * width / epsilon
    typical = 1.3 * samples_needed(variance, width, epsilon, log_term) + minimum
    return typical.minimum(samples_needed(variance + width**2, width, epsilon, log_term))


def _log_term(dim: int, delta: float) -> float:
    """Return log(2d/δ′), where δ′ is the part of `delta` that the pilot leaves for the mean."""
    return math.log(2 * dim / ((1 - PILOT_SHARE) * delta))
