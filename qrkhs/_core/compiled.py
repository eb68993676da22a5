"""Loops over scalars that Numba compiles, once they have run for long enough to repay it.

Importing Numba and loading a loop from its cache takes about half a second, and the first
compilation a few seconds. So a loop runs as plain Python until it has done a fraction of that much
work. Both forms do the same arithmetic in the same order, so no result depends on which one ran.
"""

from collections.abc import Callable
from typing import Generic, ParamSpec, TypeVar

_INTERPRETED_OPERATIONS = 200_000  # Python takes about 0.1 s for these

P = ParamSpec("P")
T = TypeVar("T")


class CompiledWhenHot(Generic[P, T]):
    """A decorator for a function of numbers and NumPy arrays, which Numba must be able to compile.

    Compiled code does not check its indices, so the caller must ensure that they are in range.
    """

    def __init__(self, loop: Callable[P, T]) -> None:
        self._loop, self._operations = loop, 0
        self._compiled: Callable[P, T] | None = None

    def for_work(self, operations: int) -> Callable[P, T]:
        """Return the form to use for a call that runs its innermost line `operations` times."""
        self._operations += operations
        if self._compiled is None and self._operations > _INTERPRETED_OPERATIONS:
            self._compiled = _compile(self._loop)
        return self._compiled or self._loop


def _compile(loop: Callable[P, T]) -> Callable[P, T]:
    """Compile `loop`, with a cache beside its source or else in the user's cache folder."""
    try:
        import numba
    except ImportError:  # it refuses a NumPy that is newer than itself
        return loop
    try:
        return numba.njit(cache=True)(loop)
    except RuntimeError:  # neither folder can be written to
        return numba.njit(loop)
