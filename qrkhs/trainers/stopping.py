"""How long a run is, in iterations or in environment steps."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from qrkhs._core.errors import InputError, warn, whole

_IDLE_ITERATIONS = 100  # a run that is measured in steps may play none for this long

History = Sequence[Mapping[str, Any]]


@dataclass(frozen=True)
class Length:
    """Where the present call of `fit` ends: at whichever of two totals comes first.

    Attributes:
        iterations: the total of iterations, or None.
        total_steps: the total of environment steps, or None.
        planned_steps: the last `total_steps` that the run had, which schedules span.
    """

    iterations: int | None = None
    total_steps: int | None = None
    planned_steps: int | None = None


@dataclass(frozen=True)
class Mileage:
    """What a run has played.

    Attributes:
        steps: all its environment steps.
        survey_steps: those from before the first iteration.
        history: the metrics of each iteration.
    """

    steps: int
    survey_steps: int
    history: History

    def in_last(self, iterations: int) -> int:
        """The steps of the last so many `iterations`."""
        if len(self.history) > iterations:
            return self.steps - self.history[-1 - iterations]["train/env_steps"]
        return self.steps - self.survey_steps if self.history else 0

    def reaches(self, total: int | None) -> bool:
        """Whether another iteration like the last would pass `total`. The first always runs."""
        if total is None or not self.history:
            return False
        return self.steps + max(1, self.in_last(1)) > total

    def check(self, length: Length) -> None:
        """After an iteration, refuse a run that would never end, and own up to one too long."""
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
    last: Length, mileage: Mileage, iterations: int | None, total_steps: float | None
) -> Length:
    """The length of a call of `fit`, after one of the `last` length.

    A total of steps holds for later calls too, until more iterations are asked of a run that has
    reached it.

    Args:
        last: the length of the call before.
        mileage: what the run has played.
        iterations: the total of iterations that is asked for, or None.
        total_steps: the total of steps that is asked for, or None.
    """
    if total_steps is None:
        spent = iterations is not None and mileage.reaches(last.total_steps)
        return Length(iterations, None if spent else last.total_steps, last.planned_steps)
    total = whole("total_steps", total_steps)
    if mileage.history and total < mileage.steps and total != last.total_steps:
        raise InputError(
            f"the run has played {mileage.steps:,} steps; total_steps is the new total"
        )
    return Length(iterations, total, total)
