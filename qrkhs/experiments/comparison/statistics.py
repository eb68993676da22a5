"""The figure: the least total of queries at which 90% of the seeds stand at the goal."""

import math
import warnings
from collections.abc import Sequence

import numpy as np
from scipy import stats

from qrkhs.experiments.comparison.runs import Trace

SHARE = 0.9
_RESAMPLES = 2000


def needed(seeds: int) -> int:
    """How many of that many `seeds` must stand at the goal."""
    return math.ceil(SHARE * seeds - 1e-9)


def known_total(traces: Sequence[Trace]) -> float:
    """The total up to which every run's value is known. A finished run keeps its last."""
    return min((trace.queries[-1] for trace in traces if not trace.finished), default=math.inf)


class Standings:
    """Which seeds stand at the goal, at each total up to `most` where that changes.

    A seed that passed the goal and fell back does not count. Beyond its trace's end a seed is
    taken to stay as it is, so an exact figure needs `most` ≤ `known_total(traces)`.
    """

    def __init__(self, traces: Sequence[Trace], most: float = math.inf) -> None:
        flags = [np.array(trace.values) >= trace.goal for trace in traces]
        changes = [
            np.array(trace.queries)[1:][there[1:] != there[:-1]]
            for trace, there in zip(traces, flags, strict=True)
        ]
        totals = np.unique(np.concatenate([[0], *changes]))
        self._totals = totals[totals <= most]
        self._there = np.array(
            [
                there[np.searchsorted(trace.queries, self._totals, "right") - 1]
                for trace, there in zip(traces, flags, strict=True)
            ]
        )

    def least_total(self, count: int | None = None) -> float:
        """The least total at which `count` seeds, by default 90%, stand there at once; or ∞."""
        count = needed(len(self._there)) if count is None else count
        return float(self._first(self._there.sum(0) >= count))

    def share(self, total: float) -> float:
        """The share of the seeds at the goal at `total`; for ∞, the greatest at any total."""
        shares = self._there.mean(0)
        return float(shares.max() if total == math.inf else shares[self._totals <= total][-1])

    def resampled(self, random: np.random.Generator) -> np.ndarray:
        """The figure in bootstrap resamples of the seeds, [resamples]; ∞ where it has none."""
        seeds = len(self._there)

        def figure(drawn: np.ndarray, axis: int) -> np.ndarray:
            copies = (drawn[..., None] == np.arange(seeds)).sum(-2, dtype=float)
            return self._first(copies @ self._there >= needed(seeds))

        with np.errstate(invalid="ignore"), warnings.catch_warnings():
            # SciPy's own interval is undefined where resamples are infinite; see `interval`.
            warnings.simplefilter("ignore", stats.DegenerateDataWarning)
            return stats.bootstrap(
                (np.arange(seeds),),
                figure,
                n_resamples=_RESAMPLES,
                batch=100,
                method="percentile",
                rng=random,
            ).bootstrap_distribution

    def _first(self, enough: np.ndarray) -> np.ndarray:
        return np.where(enough.any(-1), self._totals[enough.argmax(-1)], np.inf)


def interval(resampled: np.ndarray) -> tuple[float, float]:
    """The central 95% of `resampled` values, which may be infinite."""
    low, high = np.quantile(resampled, [0.025, 0.975], method="inverted_cdf")
    return float(low), float(high)
