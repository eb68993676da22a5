"""Settings that an earlier release accepted and this one refuses, except in a saved run.

Code that opens a saved run builds its parts inside `with stored_settings():`.
"""

import functools

from qrkhs._core.context import ScopedValue
from qrkhs._core.errors import InputError, warn

_OPENING_SAVED_RUN = ScopedValue(False)
stored_settings = functools.partial(_OPENING_SAVED_RUN.set_to, True)


def refuse_unless_stored(message: str) -> None:
    """Raise an `InputError` with `message`, or only warn if a saved run is being opened."""
    if not _OPENING_SAVED_RUN.get():
        raise InputError(message)
    warn(message)
