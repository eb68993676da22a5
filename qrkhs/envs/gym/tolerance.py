"""Deciding whether two results of an environment agree, whatever their units and their origin."""

import math
import statistics
from collections.abc import Iterable

import numpy as np

_OF_RANGE, _OF_STEP = 1e-5, 1e-3  # a negligible difference is below both of these fractions
_OF_REWARD_SPREAD = 0.01  # the same, for the differences between the rewards of a table
_FLOAT32, _FLOAT64 = 2e-7, 1e-14  # the relative rounding errors of a short calculation


def negligible(rows: np.ndarray) -> np.ndarray:
    """Return the largest negligible difference [D] in each column of a rollout's `rows` [T, D].

    It is small beside the column's range, and also beside its median change in one step. The range
    alone would let one large reward, or widely scattered starts, hide all smaller differences.
    """
    bounds = np.zeros(rows.shape[1])
    for index, column in enumerate(rows.T):
        values = column[np.isfinite(column)]
        changes = np.abs(np.diff(values))
        if changes.any():
            typical_change = np.median(changes[changes > 0])
            bounds[index] = min(_OF_RANGE * np.ptp(values), _OF_STEP * typical_change)
    return bounds


def agree(
    first: np.ndarray, second: np.ndarray, bounds: np.ndarray, rounding: float = _FLOAT64
) -> bool:
    """Return True if two arrays [..., D] differ by at most `bounds` [D] and relative `rounding`."""
    if first.shape != second.shape:
        return False
    return bool(np.isclose(first, second, rounding, bounds, equal_nan=True).all())


def same_rows(first: np.ndarray, second: np.ndarray) -> bool:
    """Return True if the rows [T, D] of two rollouts differ negligibly.

    Rounding to float32 is allowed for only in columns that hold nothing but float32 numbers.
    """
    if first.shape != second.shape:
        return False
    bounds, single = negligible(second), _is_float32(first) | _is_float32(second)
    return all(
        agree(first[:, columns], second[:, columns], bounds[columns], rounding)
        for columns, rounding in ((single, _FLOAT32), (~single, _FLOAT64))
    )


class RewardTolerance:
    """Compares rewards with those that a table lists, given all of the table's `rewards`."""

    def __init__(self, rewards: Iterable[float]) -> None:
        distinct = set(filter(math.isfinite, rewards)) or {0.0}
        sizes = [abs(reward) for reward in distinct if reward] or [0.0]
        # What may be left of a sum that should be 0, such as 0.1 + 0.2 − 0.3, in the table's units.
        self._residue = _FLOAT64 * min(max(1.0, min(sizes)), max(sizes))
        middle = statistics.median_low(distinct)
        spread = statistics.median_high(abs(reward - middle) for reward in distinct)
        self._most = _OF_REWARD_SPREAD * spread if spread > _FLOAT64 * abs(middle) else math.inf

    def same(self, listed: float, paid: float) -> bool:
        """Return True if they differ by rounding only, and far less than the table's rewards do."""
        if math.isclose(listed, paid, rel_tol=_FLOAT64, abs_tol=self._residue):
            return True
        return math.isclose(listed, paid, rel_tol=_FLOAT32) and abs(listed - paid) <= self._most


def _is_float32(rows: np.ndarray) -> np.ndarray:
    """Return whether each column of `rows` [T, D] is unchanged by rounding to float32."""
    with np.errstate(over="ignore"):
        return ((rows.astype(np.float32) == rows) | np.isnan(rows)).all(0)
