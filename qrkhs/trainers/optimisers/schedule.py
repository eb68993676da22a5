"""Stepping a learning-rate scheduler, with the trainer's `lr_decay` on top of it."""

import contextlib
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

from torch.optim import Optimizer
from torch.optim import lr_scheduler as schedulers

from qrkhs._core.errors import unknown
from qrkhs._core.once import WarnOnce

DECAY_KEY = "qrkhs.decay"  # in a scheduled parameter group: the product of all `lr_decay` so far
# These multiply whatever rate they find, so they keep its decay without help.
_MULTIPLYING = (
    schedulers.StepLR,
    schedulers.MultiStepLR,
    schedulers.ExponentialLR,
    schedulers.MultiplicativeLR,
    schedulers.ConstantLR,
    schedulers.LinearLR,
    schedulers.PolynomialLR,
    schedulers.ReduceLROnPlateau,
)
_BETTER = {  # the mode in which a plateau scheduler sees progress in each metric
    "train/value": "max",
    "train/gap": "min",
    "gradient/error": "min",
    "gradient/true_error": "min",
    "critic/residual": "min",
}


@dataclass
class Schedule:
    """A learning-rate scheduler, and when to step it.

    Attributes:
        frequency: the number of iterations between two steps.
        monitor: the name of the metric to pass to the scheduler, if it needs one.
        strict: whether it is an error if that metric was not logged.
    """

    scheduler: Any
    frequency: int = 1
    monitor: str | None = None
    strict: bool = True
    _warn: WarnOnce = field(default_factory=WarnOnce)
    _has_had_rate: bool = False

    def step(self, iteration: int, metrics: Mapping[str, Any]) -> None:
        if iteration % self.frequency:
            return
        had_rate = self._has_rate()
        with self._without_decay():
            if self.monitor is None:
                self._step_by_count()
            elif self.monitor in metrics:
                self._step_by_metric(metrics[self.monitor])
            elif self.strict:
                raise unknown("metric to monitor", self.monitor, metrics)
        self._has_had_rate |= had_rate  # a warm-up may begin at 0
        if self._has_had_rate and not (had_rate or self._has_rate()):
            self._warn(
                f"the scheduler {self.kind()} keeps the learning rate at 0, so nothing is learned; "
                "give it the length of the run"
            )

    def drives(self, optimizer: Optimizer) -> bool:
        """Return True if the scheduler sets the rates of this optimiser, or of one inside it."""
        return self._groups() is optimizer.param_groups

    def kind(self) -> str:
        """Return the classes of the scheduler and of those within it, and the monitored metric."""
        names = " + ".join(type(each).__name__ for each in nested(self.scheduler))
        return names if self.monitor is None else f"{names} on {self.monitor}"

    def check_mode(self) -> None:
        """Warn if a plateau scheduler would take progress for a plateau."""
        better, mode = _BETTER.get(self.monitor or ""), getattr(self.scheduler, "mode", None)
        if better and mode in ("min", "max") and mode != better:
            self._warn(
                f"{self.kind()} has mode={mode!r}, so it lowers the rate while the metric "
                f"improves; give it mode={better!r}"
            )

    def check_length(self, planned: int | None, new: int | None) -> None:
        """Warn if the schedule ends after the `planned` iterations, but the run is now longer."""
        for key, kind in ("T_max", "CosineAnnealingLR"), ("total_iters", "PolynomialLR"):
            if not isinstance(self.scheduler, getattr(schedulers, kind)):
                continue
            end = getattr(self.scheduler, key) * self.frequency
            if end == planned and (new or math.inf) > end:
                self._warn(
                    f"the run is now longer than its scheduler {kind}, whose {key} ends at "
                    f"iteration {end}; for a longer schedule, start a new run from load_policy"
                )

    def _step_by_count(self) -> None:
        try:
            self.scheduler.step()
        except ValueError:
            cycles = [s for s in nested(self.scheduler) if isinstance(s, schedulers.OneCycleLR)]
            if not any(cycle.last_epoch > cycle.total_steps for cycle in cycles):
                raise
            self._warn(
                "the run is longer than its scheduler OneCycleLR, so the rate stays at its last "
                "value; give total_steps the length of the run"
            )

    def _step_by_metric(self, value: float) -> None:
        """Step a plateau scheduler. Its relative threshold has the wrong sign below zero."""
        scheduler = self.scheduler
        if not isinstance(scheduler, schedulers.ReduceLROnPlateau):
            scheduler.step(value)
            return
        best = scheduler.best
        scheduler.step(value)
        no_better = value <= best if scheduler.mode == "max" else value >= best
        relative = scheduler.threshold_mode == "rel" and scheduler.threshold > 0
        if relative and no_better and scheduler.best == value < 0:
            self._warn(
                f"{self.kind()} takes a plateau for progress, as the metric is negative; "
                "give it threshold_mode='abs'"
            )

    @contextlib.contextmanager
    def _without_decay(self) -> Iterator[None]:
        """Show the scheduler the rates that it set, then apply the decay so far to its new ones.

        Otherwise one that computes each rate afresh, such as LambdaLR, would undo the decay.
        """
        groups = [] if type(self.scheduler) in _MULTIPLYING else self._groups()
        decayed = [group for group in groups if DECAY_KEY in group]
        for group in decayed:
            group["lr"] /= group[DECAY_KEY] or 1  # the product may have underflowed
        try:
            yield
        finally:
            for group in decayed:
                group["lr"] *= group[DECAY_KEY]

    def _has_rate(self) -> bool:
        return any(group.get("lr") for group in self._groups())

    def _groups(self) -> list[dict[str, Any]]:
        return getattr(getattr(self.scheduler, "optimizer", None), "param_groups", [])


def nested(scheduler: Any) -> Iterator[Any]:
    """Yield a scheduler, and those that it combines if it is a SequentialLR or the like."""
    yield scheduler
    if isinstance(scheduler, schedulers.SequentialLR | schedulers.ChainedScheduler):
        for inner in scheduler._schedulers:
            yield from nested(inner)
