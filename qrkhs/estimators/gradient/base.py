"""What classical central differences and quantum gradient estimation share.

Both must choose how far from θ to evaluate V, without knowing V. So they assume that its
derivatives obey the Gevrey condition (the paper's Definition 3.5),

    |∂^k V| ≤ (M/2) ω^k (k!)^σ,

where M is the width of the return's range. ω is the paper's c, and the option `smoothness` here.
"""

from typing import Any

from torch import Generator

from qrkhs._core.errors import within
from qrkhs.estimators.base import Estimate, Estimator, Target, estimate_from_ledger
from qrkhs.estimators.devices.gradient import GradientDevice
from qrkhs.oracles.base import GradientOracle

MAX_ORDER = 16  # the highest order m of central differences that a user may ask for


class GradientEstimator(Estimator):
    """An estimator that takes a `GradientOracle`, and whose `run` gets a `GradientDevice`."""

    _oracles = (GradientOracle,)
    _smoothness: float | None = None

    def _batch(self, oracle: Any, target: Target, trials: int, generator: Generator) -> Estimate:
        device = GradientDevice(oracle, trials, generator, target.queries)
        device._hardware = self._hardware
        if device.half_range == 0:
            return estimate_from_ledger(oracle.point.new_zeros(trials, oracle.dim), device)
        return estimate_from_ledger(self.run(device, target), device)


def default_smoothness(slope_bound: float, half_range: float) -> float:
    """Return the ω for which the Gevrey condition at k = 1 is the declared bound on the slope.

    For a policy this is T·D, with D measured at the current parameters. The paper's Lemma 3.1
    proves the larger D·T² for all k. The result is at least 2, because a saturated policy has a
    small slope although its higher derivatives are not small.
    """
    return max(2.0, slope_bound / half_range)


def positive_or_none(name: str, value: float | None) -> float | None:
    """Return `value`, after checking that the option `name` is positive if it is given."""
    return None if value is None else within(name, value, "(0, inf)")
