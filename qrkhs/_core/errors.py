"""The exceptions that are shown to users, and checks of simple arguments that raise them."""

import difflib
import math
import numbers
import sys
import warnings
from collections.abc import Iterable
from typing import Any


class InputError(ValueError):
    """Invalid input. The message is one line that says what is wrong and how to fix it."""


class InputWarning(UserWarning):
    """The input was accepted, but may not do what the user expects. The message is one line."""


class TrainingError(RuntimeError):
    """A run cannot continue, because a NaN appeared or its folder cannot be written."""


class Interrupted(KeyboardInterrupt):
    """A run was stopped by a signal, after it had saved its checkpoint."""

    def __init__(self, message: str, signal: int) -> None:
        super().__init__(message)
        self.signal = signal


def warn(message: str) -> None:
    """Issue an `InputWarning` that points at the line of the user's code that called qrkhs."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("qrkhs."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, InputWarning, stacklevel=level)


def unknown(kind: str, name: object, valid: Iterable[str], extra: str = "") -> InputError:
    """Return the error for a `name` that is not among `valid`, suggesting the closest match."""
    names = list(valid)
    nearest = difflib.get_close_matches(str(name).lower(), names, n=1, cutoff=0.5)
    hint = f" (did you mean {nearest[0]!r}?)" if nearest else ""
    listed = f"choose from {', '.join(names)}{extra}" if names else "there are none to set"
    return InputError(f"unknown {kind} {name!r}{hint}; {listed}")


def first_line(error: BaseException) -> str:
    """Return the first line of another library's `error`, for use in a one-line message."""
    lines = str(error).strip().splitlines()
    return lines[0] if lines else type(error).__name__


def normal_name(name: object) -> str:
    """Return `name` in the form that registries use: lower case, with hyphens for underscores."""
    return str(name).strip().lower().replace("_", "-")


def exact_name(name: object) -> str:
    """Return `name` as Python spells a parameter: with underscores, and in its own letter case."""
    return str(name).strip().replace("-", "_")


def choice(name: str, value: str, valid: Iterable[str]) -> str:
    """Return the normalised `value` of the option `name`, which must be one of `valid`."""
    names = list(valid)
    if normal_name(value) not in names:
        raise unknown(name, value, names)
    return normal_name(value)


def whole(name: str, value: Any, least: int = 1, most: float = math.inf) -> int:
    """Return `value` as an int, checking that it lies in [least, most]. 1e6 counts as an int."""
    real = _is_real(name, value)
    if not real or not math.isfinite(value) or value != int(value) or not least <= value <= most:
        span = f"of at least {least}" if most == math.inf else f"from {least} to {most:,}"
        raise InputError(f"{name} must be a whole number {span}, not {value!r}")
    return int(value)


def within(name: str, value: Any, interval: str) -> float:
    """Return `value` as a float, checking that it lies in an `interval` such as "(0, 1]"."""
    low, high = (float(end) for end in interval[1:-1].split(","))
    if _is_real(name, value):
        number = float(value)
        above = number >= low if interval[0] == "[" else number > low
        below = number <= high if interval[-1] == "]" else number < high
        if above and below:
            return number
    raise InputError(f"{name} must be a number in {interval}, not {value!r}")


def _is_real(name: str, value: Any) -> bool:
    """Return True if `value` is a real number, and refuse a whole number beyond a float's range."""
    if isinstance(value, int) and abs(value) > sys.float_info.max:
        raise InputError(f"{name} has over 300 digits; give a smaller number")
    return isinstance(value, numbers.Real) and not isinstance(value, bool)
