"""Success rates over seeds, the queries to target, and its bootstrap confidence interval."""

import math
from collections.abc import Sequence

import numpy as np

from qrkhs.experiments.comparison.runs import Trace

TARGET_RATE = 0.9  # the fraction of the seeds that must be at the goal at the same time
RESAMPLES = 2000  # leaves 50 resamples beyond each end of a 95% interval


class SuccessRates:
    """The fraction of the seeds at the goal, as a step function of the total of queries.

    A seed counts only while it is at the goal, and not after it has fallen back. Beyond the end of
    its trace it is assumed to keep its last value.

    Args:
        traces: one run for each seed.
        limit: larger totals are ignored. Results are exact if it is at most `known_up_to(traces)`.
    """

    def __init__(self, traces: Sequence[Trace], limit: float = math.inf) -> None:
        runs = [(np.array(t.queries), np.array(t.values) >= t.goal) for t in traces]
        changes = [queries[1:][at_goal[1:] != at_goal[:-1]] for queries, at_goal in runs]
        totals = np.unique(np.concatenate([[0], *changes]))
        self._totals = totals = totals[totals <= limit]
        rows = [at_goal[np.searchsorted(queries, totals, "right") - 1] for queries, at_goal in runs]
        self._at_goal = np.array(rows)  # [seeds, totals]
        self.seeds = len(traces)

    def queries_to_target(self, count: int | None = None) -> float:
        """Return the smallest total with `count` seeds (by default 90%) at the goal, or ∞."""
        count = required_successes(self.seeds) if count is None else count
        return float(self._first_total(self._at_goal.sum(0) >= count))

    def at(self, total: float) -> float:
        """Return the success rate at `total` queries. For ∞, return the highest at any total."""
        rates = self._at_goal.mean(0)
        return float(rates.max() if total == math.inf else rates[self._totals <= total][-1])

    def bootstrap(self, random: np.random.Generator) -> np.ndarray:
        """Return the queries to target of each bootstrap resample of the seeds; it may be ∞."""
        copies = random.multinomial(self.seeds, np.full(self.seeds, 1 / self.seeds), RESAMPLES)
        successes = copies.astype(np.float32) @ self._at_goal.astype(np.float32)
        return self._first_total(successes >= required_successes(self.seeds))

    def _first_total(self, condition: np.ndarray) -> np.ndarray:
        """Return the first total at which `condition` [..., totals] holds, or ∞."""
        return np.where(condition.any(-1), self._totals[condition.argmax(-1)], np.inf)


def required_successes(seeds: int) -> int:
    """Return ⌈0.9 · `seeds`⌉, the number of seeds that must be at the goal."""
    return math.ceil(TARGET_RATE * seeds - 1e-9)


def known_up_to(traces: Sequence[Trace]) -> float:
    """Return the total up to which every run's value is known. A finished run keeps its last."""
    return min((trace.queries[-1] for trace in traces if not trace.finished), default=math.inf)


def interval(resampled: np.ndarray) -> tuple[float, float]:
    """Return the 95% percentile interval of `resampled` values, some of which may be infinite."""
    low, high = np.quantile(resampled, [0.025, 0.975], method="inverted_cdf")
    return float(low), float(high)
