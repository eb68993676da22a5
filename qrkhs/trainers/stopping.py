"""The length of a run, in iterations or in environment steps, and when it has been reached."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from qrkhs._core.errors import InputError, warn, whole

_IDLE_ITERATIONS = 100  # a run limited by steps alone is refused after this many without a step


@dataclass(frozen=True)
class Length:
    """The limits of the current call of `fit`, which ends at whichever it reaches first.

    Attributes:
        iterations: the limit on the run's total number of iterations, or None.
        total_steps: the limit on the run's total number of environment steps, or None.
        planned_steps: the latest `total_steps` that was given, kept even after it has been reached.
            Schedules are stretched over this many steps.
    """

    iterations: int | None = None
    total_steps: int | None = None
    planned_steps: int | None = None


@dataclass(frozen=True)
class StepCount:
    """The environment steps that a run has taken.

    Attributes:
        steps: the total so far.
        warm_up_steps: the steps taken before the first iteration.
        history: the metrics of each iteration.
    """

    steps: int
    warm_up_steps: int
    history: Sequence[Mapping[str, Any]]

    def in_last(self, iterations: int) -> int:
        """Return the number of steps taken in the last `iterations` iterations."""
        if len(self.history) > iterations:
            return self.steps - self.history[-1 - iterations]["train/env_steps"]
        return self.steps - self.warm_up_steps if self.history else 0

    def reaches(self, total: int | None) -> bool:
        """Return True if another iteration as long as the last would exceed `total` steps.

        The first iteration always runs.
        """
        if total is None or not self.history:
            return False
        return self.steps + max(1, self.in_last(1)) > total

    def check(self, length: Length) -> None:
        """Refuse a run that would never end, and warn if the first iteration exceeded the limit."""
        if length.total_steps is None:
            return
        waited = not self.steps or len(self.history) >= _IDLE_ITERATIONS
        if length.iterations is None and waited and not self.in_last(_IDLE_ITERATIONS):
            raise InputError(
                "this run plays no environment steps, so it would never reach total_steps; "
                "give its length as iterations"
            )
        if len(self.history) == 1 and self.steps > length.total_steps:
            warn(
                f"total_steps is {length.total_steps:,}, but the run had played {self.steps:,} "
                "by the end of its first iteration"
            )


def next_length(
    last: Length, count: StepCount, iterations: int | None, total_steps: float | None
) -> Length:
    """Return the limits for a new call of `fit`.

    An earlier limit on the steps still applies, unless the run has reached it and the user now
    asks for more iterations.

    Args:
        last: the limits of the previous call.
        count: the steps that the run has taken.
        iterations: the requested total of iterations, or None.
        total_steps: the requested total of environment steps, or None.
    """
    if total_steps is None:
        reached = iterations is not None and count.reaches(last.total_steps)
        return Length(iterations, None if reached else last.total_steps, last.planned_steps)
    total = whole("total_steps", total_steps)
    if count.history and total < count.steps and total != last.total_steps:
        raise InputError(f"the run has played {count.steps:,} steps; total_steps is the new total")
    return Length(iterations, total, total)
