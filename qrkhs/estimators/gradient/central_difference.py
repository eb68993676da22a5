"""The classical numerical gradient: central differences of sampled returns."""

import math

from torch import Tensor

from qrkhs._core import limits
from qrkhs._core.errors import InputError, whole
from qrkhs.estimators.base import Target
from qrkhs.estimators.bernstein import PILOT_SHARE
from qrkhs.estimators.devices.gradient import (
    GradientDevice,
    coefficients,
    remainder,
    stencil_weights,
)
from qrkhs.estimators.gradient import base

_MAX_STEP = 1.0  # the longest default step h
_PILOT_FRACTION = 0.01  # the pilot's size, relative to the samples that the worst case would need


class CentralDifference(base.GradientEstimator):
    """Classical central differences, the baseline of the paper's numerical policy gradient.

    Each partial derivative is estimated from 2m values of V, each a mean of sampled returns:

        ∂V/∂θ_i ≈ Σ_l c_l V(θ + l·h·e_i) / h,    l = ±1, …, ±m,

        c_l = (−1)^(l+1) (m!)² / (l (m + l)! (m − l)!).

    A longer step h lowers the sampling error and raises the bias. If V's k-th derivatives are at
    most (M/2) ω^k, where M is the width of the return's range, the bias is at most

        (M/2) ω (ωh)^(2m) (m!)² / (2m + 1)!.

    Given a budget, h balances that bound against the sampling error. Given an error ε, h keeps the
    bias within a share of ε, and a pilot run sets the number of samples for the rest. These rules
    are not from the paper, which gives the number of samples only asymptotically.

    Args:
        order: m.
        step: h. By default it is chosen as above, and is at most 1.
        shots: the number of returns sampled at each point. By default the budget or ε sets it.
        smoothness: ω. By default it is the oracle's bound on the slope divided by M/2, and at
            least 2. If V turns out to be less smooth than ε requires, there is a warning.

    Examples:
        >>> import torch
        >>> from qrkhs import envs, modules, oracles
        >>> env = envs.make_env("state-control")
        >>> oracle = oracles.ValueOracle(env, modules.make_policy("kronecker", env))
        >>> generator = torch.Generator().manual_seed(0)
        >>> found = CentralDifference().estimate(oracle, epsilon=0.05, generator=generator)
        >>> bool((found.value - oracle.mean()).abs().max() <= 0.05)
        True

    References:
        Bossens, Bharti and Thompson, arXiv:2411.06650, Section 5 for the scheme, Lemma 3.2 for
        its query complexity, and Section 4.4 for the experiment that uses it.

        Gilyén, Arunachalam and Wiebe, "Optimizing quantum optimization algorithms via faster
        quantum gradient computation", SODA 2019.
    """

    classical = True

    def __init__(
        self,
        order: int = 3,
        step: float | None = None,
        shots: int | None = None,
        smoothness: float | None = None,
    ) -> None:
        self.order = whole("order", order, 1, base.MAX_ORDER)
        self.step = base.positive_or_none("step", step)
        self.shots = None if shots is None else whole("shots", shots)
        self._smoothness = base.positive_or_none("smoothness", smoothness)

    def least_queries(self, dim: int, delta: float = 0.05) -> int:
        """Return the cost of one shot, or of `shots`, at each of the 2m·`dim` points.

        `delta` has no effect.
        """
        return 2 * self.order * dim * (self.shots or 1)

    def run(self, device: GradientDevice, target: Target) -> Tensor:
        """Estimate the gradients [trials, d] by sampling returns on `device`, to meet `target`."""
        omega = self._smoothness or base.default_smoothness(device.slope_bound, device.half_range)
        power = 2 * self.order
        bias_scale = device.half_range * omega * remainder(self.order)  # times (ωh)^power
        if target.epsilon is None:
            assert target.queries is not None
            shots = self.shots or target.queries // (power * device.dim)
            # The standard error is at most spread / h. Minimise its square plus the bias squared.
            norm = math.hypot(*coefficients(self.order))
            spread = device.half_range * norm * (2 / shots) ** 0.5
            balanced = (spread * omega / (bias_scale * power**0.5)) ** (1 / (power + 1)) / omega
            return device.differences(self.order, self.step or min(balanced, _MAX_STEP), shots)
        if self.shots is not None:
            raise InputError("epsilon sets the number of shots; leave out one of the two")
        # The samples are fewest when the bias takes 1/(2m + 1) of ε. A user's step may take half.
        bias = target.epsilon / (2 if self.step else power + 1)
        step = self.step or min((bias / bias_scale) ** (1 / power) / omega, _MAX_STEP)
        gradient = _sample_to_error(device, self.order, step, target.epsilon - bias, target.delta)
        device.assume_bias(self.order, step, bias)
        return gradient


def _sample_to_error(
    device: GradientDevice, order: int, step: float, error: float, delta: float
) -> Tensor:
    """Sample central differences that are within `error` of their mean with probability 1 − δ.

    A return whose mean lies a fraction p of the way through its range M has a variance of at most
    p(1 − p)M². A pilot run bounds p at each point, which bounds the variance σ² of a difference.
    With the weights w_l = c_l / h, Bernstein's inequality then asks for

        n = ln(2d/δ) (2σ² + (2/3) M max|w_l| · error) / error²

    samples at each point. Where rewards are rare, that is far fewer than Hoeffding's inequality
    asks for. n is rounded up by at most 5%, so that trials with the same n are sampled together.
    """
    weights, width = stencil_weights(order, device.queries) / step, 2 * device.half_range
    log_term = math.log(2 * device.dim / ((1 - PILOT_SHARE) * delta))
    ratio = width * float(weights.norm()) / error
    hoeffding = log_term * ratio * ratio / 2
    limits.check_queries(hoeffding)
    pilot = math.ceil(_PILOT_FRACTION * hoeffding)
    fractions = (device.stencil_means(order, step, pilot) - device.low) / width
    slack = math.sqrt(math.log(4 * order * device.dim / (PILOT_SHARE * delta)) / (2 * pilot))
    off_centre = ((fractions - 0.5).abs() - slack).clamp(0, 0.5)
    variance = (width**2 * (0.25 - off_centre.square()) @ weights.square()).amax(1)
    spread = 2 * variance + 2 * width * float(weights.abs().max()) * error / 3
    shots = (log_term * spread / error / error).clamp(1, max(1, hoeffding))
    shots = ((16 * shots.log2()).ceil() / 16).exp2().ceil()
    return device.stencil_means(order, step, shots) @ weights
