"""Logging the cost and the errors of the estimates made in an iteration."""

import operator
from collections.abc import Callable

from torch import Tensor

from qrkhs.estimators import Estimate
from qrkhs.oracles import GradientOracle, Oracle

Log = Callable[[str, float], None]


class EstimateLog:
    """Logs estimates, and combines those that are made in the same iteration.

    Queries and emulation errors are added up. For every other metric the largest value is kept.

    Attributes:
        first_oracle: the oracle of this iteration's first gradient estimate.
        totals: this iteration's combined metrics. It is None outside an iteration, where each
            estimate is logged by itself.
    """

    def __init__(self) -> None:
        self.first_oracle: Oracle | GradientOracle | None = None
        self.totals: dict[str, float] | None = None

    def log_cost(self, log: Log, estimate: Estimate) -> None:
        self._log(log, "estimator/queries", estimate.queries, operator.add)
        self._log(log, "estimator/depth", estimate.depth, max)
        self._log(log, "estimator/emulation_error", estimate.emulation_error, operator.add)

    def log_gradient(self, log: Log, oracle: Oracle | GradientOracle, estimate: Estimate) -> None:
        if self.first_oracle is None:
            self.first_oracle = oracle
        self._log(log, "gradient/norm", float(estimate.value.norm()), max)
        if estimate.floor is not None:
            self._log(log, "gradient/floor", estimate.floor, max)

    def log_errors(self, log: Log, estimate: Estimate, mean: Tensor, truth: Tensor | None) -> None:
        """Log the estimate's ℓ∞ distance from the oracle's `mean` and from the true gradient."""
        for name, target in (("gradient/error", mean), ("gradient/true_error", truth)):
            if target is not None and target.shape == estimate.value.shape:
                self._log(log, name, float((estimate.value - target.detach()).abs().max()), max)

    def _log(self, log: Log, name: str, value: float, merge: Callable[..., float]) -> None:
        if self.totals is not None:
            value = merge(self.totals[name], value) if name in self.totals else value
            self.totals[name] = value
        log(name, value)
