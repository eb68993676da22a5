"""Linear maps of an oracle's vector, such as the whitening of a natural gradient."""

from collections.abc import Callable

from qrkhs._core.rows import OuterRows
from qrkhs.oracles import sampling as draws
from qrkhs.oracles.base import Oracle, speaks_for


def mapped(oracle: Oracle, transform: Callable[[OuterRows], OuterRows]) -> Oracle | None:
    """The oracle of M·X, where `transform` multiplies rows by a square matrix M.

    It has the law, the event and the pool of `oracle`, and bounds of its own. The answer is None
    where the rows behind X are not known, as for a subclass that changes what X is.
    """
    if not speaks_for(oracle, "_with_rows", "mean", "bounds", "sample_means", "listed"):
        return None
    return draws.unchecked(oracle)._with_rows(transform)
