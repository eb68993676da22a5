"""The errors that users are meant to read, and the checks that raise them."""

import difflib
import math
import numbers
import sys
import warnings
from collections.abc import Iterable
from typing import Any


class InputError(ValueError):
    """Bad input. The message is one line that names the cause and the mend."""


class InputWarning(UserWarning):
    """Input was taken, but perhaps not as its author expects. The message is one line."""


class TrainingError(RuntimeError):
    """A run cannot go on: a NaN appeared, or its folder cannot be written."""


class Interrupted(KeyboardInterrupt):
    """A run stopped at a signal, after saving its checkpoint."""

    def __init__(self, message: str, signal: int) -> None:
        super().__init__(message)
        self.signal = signal


def warn(message: str) -> None:
    """Give an `InputWarning` at the line of the user's program that called the package."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("qrkhs."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, InputWarning, stacklevel=level)


def unknown(kind: str, name: object, valid: Iterable[str], extra: str = "") -> InputError:
    """The error for a name that is not among `valid`, with the nearest one that is."""
    names = list(valid)
    nearest = difflib.get_close_matches(str(name).lower(), names, n=1, cutoff=0.5)
    hint = f" (did you mean {nearest[0]!r}?)" if nearest else ""
    listed = f"choose from {', '.join(names)}{extra}" if names else "there are none to set"
    return InputError(f"unknown {kind} {name!r}{hint}; {listed}")


def first_line(error: BaseException) -> str:
    """Another library's error, cut to fit into one of our one-line messages."""
    lines = str(error).strip().splitlines()
    return lines[0] if lines else type(error).__name__


def normal_name(name: object) -> str:
    """A name as the tables spell it: lower case, with hyphens."""
    return str(name).strip().lower().replace("_", "-")


def choice(name: str, value: str, valid: Iterable[str]) -> str:
    """The one of `valid` that `value` spells."""
    names = list(valid)
    if normal_name(value) not in names:
        raise unknown(name, value, names)
    return normal_name(value)


def whole(name: str, value: Any, least: int = 1, most: float = math.inf) -> int:
    """`value` as an int in [least, most]. A float such as 1e6 counts if it is whole."""
    real = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not real or not math.isfinite(value) or value != int(value) or not least <= value <= most:
        span = f"of at least {least}" if most == math.inf else f"from {least} to {most:,}"
        raise InputError(f"{name} must be a whole number {span}, not {value!r}")
    return int(value)


def within(name: str, value: Any, interval: str) -> float:
    """`value` as a float inside an interval written like "(0, 1]" or "[0, inf)"."""
    low, high = (float(end) for end in interval[1:-1].split(","))
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        number = float(value)
        above = number >= low if interval[0] == "[" else number > low
        below = number <= high if interval[-1] == "]" else number < high
        if above and below:
            return number
    raise InputError(f"{name} must be a number in {interval}, not {value!r}")
