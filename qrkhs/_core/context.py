"""Settings that hold for the duration of a `with` block."""

import contextlib
import contextvars
from collections.abc import Iterator
from typing import Generic, TypeVar

Value = TypeVar("Value")


class ScopedValue(Generic[Value]):
    """A value that a `with` block can change for the code inside it, in the current thread.

    Examples:
        >>> verbose = ScopedValue(False)
        >>> with verbose.set_to(True):
        ...     verbose.get()
        True
        >>> verbose.get()
        False
    """

    def __init__(self, default: Value) -> None:
        self._variable = contextvars.ContextVar("scoped_value", default=default)
        self.get = self._variable.get

    @contextlib.contextmanager
    def set_to(self, value: Value) -> Iterator[None]:
        """Make `get()` return `value` inside the block."""
        token = self._variable.set(value)
        try:
            yield
        finally:
            self._variable.reset(token)
