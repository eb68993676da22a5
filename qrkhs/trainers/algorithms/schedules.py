"""CQRNAC's batches and schedules, stretched over a run of any length."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

from qrkhs._core.constructor_args import Record
from qrkhs.trainers.tasks.base import Task

if TYPE_CHECKING:
    from qrkhs.trainers.algorithms.cqrnac import CQRNAC

USUAL_STEPS = 100_000  # the length of a run on a task without a table, which has these settings:
USUAL = {"steps": 100, "kl_decay": 0.97, "shrink": 0.97}
_USUAL_BATCH = 1600
_MOST_STEPS = 1000  # that each environment takes in an iteration
# The logarithm of σ's fall over a run grows as this power of its length: to 0.4 of what it was in
# the usual run, and to 0.26 in one ten times as long. Noise teaches a margin for error.
_NARROWING = 0.15


def left_open(record: Record, options: Mapping[str, float | None]) -> list[str]:
    """Those of the `options` that are None, or that by this `record` nobody has passed."""
    passed = record.passed.keys() - record.shadowed
    return [name for name, value in options.items() if value is None or name not in passed]


class Span:
    """Sets those of a trainer's `USUAL` attributes that the user has left open.

    A run k times the usual length has √k times the iterations, each with √k times the steps.

    Args:
        record: how the trainer was built. Its configuration will show the open ones as null.
        names: the open ones.
    """

    def __init__(self, record: Record, names: list[str]) -> None:
        self._ours, self._record = {name: USUAL[name] for name in names}, record
        self._show(dict.fromkeys(names))

    def close(self) -> None:
        """Keep the present values for good, as if the user had given them."""
        self._show(self._ours)
        self._ours = {}

    def stretch(self, trainer: "CQRNAC", task: Task, total: int | None) -> None:
        """Suit the `trainer` to a run of `total` steps on a `task`, if there is such a total."""
        self._ours = {n: v for n, v in self._ours.items() if getattr(trainer, n) == v}
        if total is None or not self._ours:
            return
        longer = total / USUAL_STEPS
        steps = round(_USUAL_BATCH * longer**0.5 / trainer.rollouts) if longer > 1 else 0
        self._set(trainer, "steps", min(max(steps, USUAL["steps"]), _MOST_STEPS))
        streamed = trainer.steps if trainer.targets == "bootstrap" else None
        share = min(1, task.batch_steps(trainer.rollouts, streamed) / total)  # of the run
        pace = share * USUAL_STEPS / _USUAL_BATCH  # usual iterations in one of ours
        self._set(trainer, "kl_decay", USUAL["kl_decay"] ** pace)
        self._set(trainer, "shrink", USUAL["shrink"] ** (pace * longer**_NARROWING))

    def _show(self, values: Mapping[str, float | None]) -> None:
        shown = self._record.options.keys() - self._record.shadowed
        self._record.options |= {name: value for name, value in values.items() if name in shown}

    def _set(self, trainer: "CQRNAC", name: str, value: float) -> None:
        if name in self._ours:
            self._ours[name] = value
            setattr(trainer, name, value)
