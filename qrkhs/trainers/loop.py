"""Running a trainer's iterations: hooks, checks, progress, signals and output."""

import contextlib
import math
import sys
import time
from collections.abc import Callable
from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING

import torch
from torch import Tensor
from tqdm.auto import tqdm

from qrkhs._core import autodiff
from qrkhs._core.errors import InputError, Interrupted, TrainingError, first_line
from qrkhs._core.sampling import seeded
from qrkhs._core.signals import deferred_signals
from qrkhs.modules.policies.audit import audit
from qrkhs.trainers.centres.growth import cover_new_states
from qrkhs.trainers.estimate_log import Journal
from qrkhs.trainers.optimisers import Schedule
from qrkhs.trainers.output.folder import RunFolder
from qrkhs.trainers.stopping import Length, Mileage

if TYPE_CHECKING:
    from qrkhs.trainers.base import Trainer

_BAR_SECONDS = {True: 0.1, False: 10}  # between two drawings of the bar: on a terminal, in a log


@dataclass(frozen=True)
class Result:
    """What `fit` reached and spent, counted from the start of the run. It is summary.json too.

    Attributes:
        value: exact on a finite MDP; elsewhere the mean return of 100 fresh greedy episodes.
        optimal_value: the best value of any policy, on a finite MDP; elsewhere None.
        queries: oracle calls charged, the critic's rollouts included.
        env_steps: environment steps that were really played for training.
        iterations: steps of the policy.
        seconds: the time that they took.
        floor: the standard error of the last pool of rollouts, if one stood in for the oracle.
        real_value: on a table from `discretise`, the mean return of 100 greedy episodes of the
            real task; elsewhere None.
    """

    value: float
    optimal_value: float | None
    queries: int
    env_steps: int
    iterations: int
    seconds: float
    floor: float | None = None
    real_value: float | None = None


class Loop:
    """Runs iterations through a trainer's public hooks.

    Attributes:
        seconds: the time of all iterations so far.
        journal: where the trainer notes its estimates.
        length: where the present or the last call of `run` ends.
    """

    def __init__(self) -> None:
        self.seconds, self.journal, self.length = 0.0, Journal(), Length()

    def run(
        self,
        trainer: "Trainer",
        length: Length,
        folder: RunFolder | None,
        schedules: Callable[[], list[Schedule]],
    ) -> Result:
        """Iterate until the trainer has reached that `length`."""
        trainer.should_stop, self.length = False, length
        in_steps = length.iterations is None
        with contextlib.ExitStack() as stack:
            signals = stack.enter_context(deferred_signals()) if folder else []
            if folder:
                stack.enter_context(folder.writing(trainer, length.iterations))
            _call_outside_iterations(trainer, "on_fit_start")
            with tqdm(
                total=length.total_steps if in_steps else length.iterations,
                initial=trainer.env_steps if in_steps else trainer.iteration,
                unit="step" if in_steps else "it",
                mininterval=_BAR_SECONDS[sys.stderr.isatty()],
                disable=not trainer.progress,
                leave=False,
            ) as bar:
                while not (self._is_over(trainer) or trainer.should_stop or signals):
                    self._iterate(trainer, schedules)
                    if folder:
                        first = trainer.iteration == 1
                        folder.record(trainer, self.journal.first_oracle if first else None)
                    self.journal.first_oracle = None
                    bar.set_postfix(value=trainer.metrics.get("train/value"), refresh=False)
                    bar.update(trainer.env_steps - bar.n if in_steps else 1)
                    mileage_of(trainer).check(length)
            if signals and folder:
                folder.save(trainer)
                raise Interrupted(f"stopped after iteration {trainer.iteration}", signals[0])
            _call_outside_iterations(trainer, "on_fit_end")
            if folder:
                folder.save(trainer)
            result = self._result(trainer)
            if folder:
                folder.finish(trainer, asdict(result))
        return result

    def _is_over(self, trainer: "Trainer") -> bool:
        if self.length.iterations is not None and trainer.iteration >= self.length.iterations:
            return True
        return mileage_of(trainer).reaches(self.length.total_steps)

    def _iterate(self, trainer: "Trainer", schedules: Callable[[], list[Schedule]]) -> None:
        start, number = time.perf_counter(), trainer.iteration + 1
        trainer.metrics = {"iteration": number}
        self.journal.open()
        try:
            trainer.training_step()
            policy = trainer.policy
            check_finite(autodiff.flatten(policy.trainable()), "the updated policy")
            trainer.iteration = number
            if number.bit_count() == 1:  # many faults vanish at the first, uniform policy
                audit(policy, trainer.env)
            _log_standing(trainer)
            _step_schedules(trainer, schedules(), monitoring=False)
            _call(trainer, "on_iteration_end")
            _step_schedules(trainer, schedules(), monitoring=True)  # hooks may log their metric
            cover_new_states(trainer)
            check_finite(autodiff.flatten(list(policy.parameters())), "the policy after the hooks")
        except (InputError, TrainingError, torch.linalg.LinAlgError) as error:
            kind = InputError if isinstance(error, InputError) else TrainingError
            raise kind(f"iteration {number}: {first_line(error)}") from error
        finally:
            self.journal.close()
        _log_counts(trainer)  # the hooks may have spent more
        trainer.history.append(dict(trainer.metrics))
        self.seconds += time.perf_counter() - start

    def _result(self, trainer: "Trainer") -> Result:
        task, real = trainer._task_, None
        if task.diagnostics:
            real = task.real_worth(trainer.policy, seeded("evaluation", trainer.seed))
        return Result(
            task.worth(trainer.policy, seeded("evaluation", trainer.seed)).value,
            task.optimum,
            trainer.queries,
            trainer.env_steps,
            trainer.iteration,
            self.seconds,
            trainer.history[-1].get("gradient/floor") if trainer.history else None,
            None if real is None else real.value,
        )


def mileage_of(trainer: "Trainer") -> Mileage:
    """What a trainer has played."""
    return Mileage(trainer.env_steps, trainer._task_.survey_steps, trainer.history)


def check_finite(tensor: Tensor, what: str) -> None:
    """Stop the run at a NaN."""
    if not tensor.isfinite().all():
        raise _not_finite(what)


def _not_finite(what: str) -> TrainingError:
    return TrainingError(f"{what} is NaN or infinite; lower lr, or check the rewards' scale")


def _call(trainer: "Trainer", hook: str) -> None:
    getattr(trainer, hook)()
    for callback in trainer.callbacks:
        getattr(callback, hook)(trainer)


def _call_outside_iterations(trainer: "Trainer", hook: str) -> None:
    """What these hooks log belongs to no row of metrics.csv, so it goes to TensorBoard alone."""
    before = dict(trainer.metrics)
    _call(trainer, hook)
    if trainer.writer is not None:
        for name, value in trainer.metrics.items() - before.items():
            trainer.writer.add_scalar(name, value, trainer.iteration)


def _step_schedules(trainer: "Trainer", schedules: list[Schedule], monitoring: bool) -> None:
    for schedule in schedules:
        if (schedule.monitor is not None) == monitoring:
            schedule.step(trainer.iteration, trainer.metrics)


def _log_standing(trainer: "Trainer") -> None:
    for name, value in trainer._task_.standing(trainer.policy).items():
        if not math.isfinite(value):
            raise _not_finite("the policy's value")
        trainer.log(name, value)
    _log_counts(trainer)


def _log_counts(trainer: "Trainer") -> None:
    trainer.log("train/queries", trainer.queries)
    trainer.log("train/env_steps", trainer.env_steps)
