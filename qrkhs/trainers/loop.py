"""Running a trainer's iterations: hooks, checks, progress, signals and output."""

import contextlib
import sys
import time
from dataclasses import asdict, dataclass
from typing import Any

import torch
from torch import Tensor
from tqdm.auto import tqdm

from qrkhs._core import autodiff
from qrkhs._core.errors import InputError, Interrupted, TrainingError, first_line
from qrkhs._core.sampling import seeded
from qrkhs._core.signals import deferred_signals
from qrkhs.trainers.evaluation import evaluate


@dataclass(frozen=True)
class Result:
    """What `fit` reached and spent, counted from the start of the run. It is summary.json too.

    Attributes:
        value: exact on a finite MDP; elsewhere the mean return of 100 fresh greedy episodes.
        queries: oracle calls charged, the critic's rollouts included.
        env_steps: environment steps that were really played for training.
        floor: the standard error of the last pool of rollouts, if one stood in for the oracle.
    """

    value: float
    optimal_value: float | None
    queries: int
    env_steps: int
    iterations: int
    seconds: float
    floor: float | None = None


def fit(trainer: Any, total: int) -> Result:
    """Iterate until the trainer has done `total` iterations."""
    folder, trainer.should_stop = trainer._folder, False
    with contextlib.ExitStack() as stack:
        signals = stack.enter_context(deferred_signals()) if folder else []
        if folder:
            stack.enter_context(folder.writing(trainer, total))
        _call_outside_iterations(trainer, "on_fit_start")
        pause = 0.1 if sys.stderr.isatty() else 10
        with tqdm(
            total=total,
            initial=trainer.iteration,
            mininterval=pause,
            disable=not trainer.progress,
            leave=False,
        ) as bar:
            while trainer.iteration < total and not trainer.should_stop and not signals:
                _iterate(trainer)
                if folder:
                    folder.record(trainer)
                trainer._first_oracle = None
                bar.set_postfix(value=trainer.metrics.get("train/value"), refresh=False)
                bar.update()
        if signals:
            folder.save(trainer)
            raise Interrupted(f"stopped after iteration {trainer.iteration}", signals[0])
        _call_outside_iterations(trainer, "on_fit_end")
        if folder:
            folder.save(trainer)
        result = _result(trainer)
        if folder:
            folder.finish(trainer, asdict(result))
    return result


def check_finite(tensor: Tensor, what: str) -> None:
    """Stop the run at a NaN."""
    if not tensor.isfinite().all():
        raise TrainingError(f"{what} is NaN or infinite; lower lr, or check the rewards' scale")


def _iterate(trainer: Any) -> None:
    start, number, policy = time.perf_counter(), trainer.iteration + 1, trainer.policy
    trainer.metrics = {"iteration": number}
    try:
        trainer.training_step()
        check_finite(autodiff.flatten(policy.trainable()), "the updated policy")
        trainer.iteration = number
        _log_value(trainer)
        _log_counts(trainer)
        _call(trainer, "on_iteration_end")
        check_finite(autodiff.flatten(list(policy.parameters())), "the policy after the hooks")
    except (InputError, TrainingError, torch.linalg.LinAlgError) as error:
        kind = InputError if isinstance(error, InputError) else TrainingError
        raise kind(f"iteration {number}: {first_line(error)}") from error
    _log_counts(trainer)  # the hooks may have spent more
    trainer.history.append(dict(trainer.metrics))
    trainer._seconds += time.perf_counter() - start


def _call(trainer: Any, hook: str) -> None:
    getattr(trainer, hook)()
    for callback in trainer.callbacks:
        getattr(callback, hook)(trainer)


def _call_outside_iterations(trainer: Any, hook: str) -> None:
    """What these hooks log belongs to no row of metrics.csv, so it goes to TensorBoard alone."""
    before = dict(trainer.metrics)
    _call(trainer, hook)
    if trainer.writer is not None:
        for name, value in trainer.metrics.items() - before.items():
            trainer.writer.add_scalar(name, value, trainer.iteration)


def _log_value(trainer: Any) -> None:
    if trainer.finite:
        value = evaluate(trainer.env, trainer.policy, trainer.generator).value
        check_finite(torch.tensor(value, dtype=torch.float64), "the policy's value")
        trainer.log("train/value", value)
        trainer.log("train/gap", trainer._optimum - value)
    elif trainer._player.mean_return is not None:
        trainer.log("train/value", trainer._player.mean_return)


def _log_counts(trainer: Any) -> None:
    trainer.log("train/queries", trainer.queries)
    trainer.log("train/env_steps", trainer.env_steps)


def _result(trainer: Any) -> Result:
    return Result(
        evaluate(trainer.env, trainer.policy, seeded("evaluation", trainer.seed)).value,
        trainer._optimum,
        trainer.queries,
        trainer.env_steps,
        trainer.iteration,
        trainer._seconds,
        trainer.history[-1].get("gradient/floor") if trainer.history else None,
    )
