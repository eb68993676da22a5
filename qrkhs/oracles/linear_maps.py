"""Applying a linear map to an oracle's X, as the natural gradient does to whiten it."""

from qrkhs.oracles.base import Oracle, RowMap
from qrkhs.oracles.overrides import shortcut_applies


def mapped(oracle: Oracle, transform: RowMap) -> Oracle | None:
    """Return the oracle of M X, where `transform` multiplies each row by a square matrix M.

    The new oracle has the same outcomes, probabilities and event as `oracle`, and its own bounds.
    Return None if the rows that make up X are unknown, as for a subclass that redefines X.
    """
    if not shortcut_applies(oracle, "_with_rows", "mean", "bounds", "sample_means", "listed"):
        return None
    return oracle._with_rows(transform)
