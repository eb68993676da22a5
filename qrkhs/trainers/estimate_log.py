"""What is logged of an iteration's estimates, however many there are."""

import operator
from collections.abc import Callable

from torch import Tensor

from qrkhs.estimators import Estimate
from qrkhs.oracles import GradientOracle, Oracle

Log = Callable[[str, float], None]


class Journal:
    """Within an iteration costs add up and errors keep their largest. Outside, each stands alone.

    Attributes:
        first_oracle: the oracle of this iteration's first gradient.
    """

    def __init__(self) -> None:
        self.first_oracle: Oracle | GradientOracle | None = None
        self._totals: dict[str, float] | None = None

    def open(self) -> None:
        self._totals = {}

    def close(self) -> None:
        self._totals = None

    def note_cost(self, log: Log, estimate: Estimate) -> None:
        self._note(log, "estimator/queries", estimate.queries, operator.add)
        self._note(log, "estimator/depth", estimate.depth, max)
        self._note(log, "estimator/emulation_error", estimate.emulation_error, operator.add)

    def note_gradient(self, log: Log, oracle: Oracle | GradientOracle, estimate: Estimate) -> None:
        if self.first_oracle is None:
            self.first_oracle = oracle
        self._note(log, "gradient/norm", float(estimate.value.norm()), max)
        if estimate.floor is not None:
            self._note(log, "gradient/floor", estimate.floor, max)

    def note_errors(self, log: Log, estimate: Estimate, mean: Tensor, truth: Tensor | None) -> None:
        for name, target in (("gradient/error", mean), ("gradient/true_error", truth)):
            if target is not None and target.shape == estimate.value.shape:
                self._note(log, name, float((estimate.value - target.detach()).abs().max()), max)

    def _note(self, log: Log, name: str, value: float, merge: Callable[..., float]) -> None:
        if self._totals is not None:
            value = merge(self._totals[name], value) if name in self._totals else value
            self._totals[name] = value
        log(name, value)
