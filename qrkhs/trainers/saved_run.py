"""Restoring a trainer from its run's folder, and describing the trainer to that folder."""

import contextlib
from collections.abc import Iterator
from functools import partial
from typing import TYPE_CHECKING, Any

from qrkhs._core.errors import InputError
from qrkhs._core.signals import deferred_signals
from qrkhs.envs import GymTask
from qrkhs.trainers.output import checkpoint, saved_spaces
from qrkhs.trainers.output.changes import Resumption
from qrkhs.trainers.output.folder import RunFolder
from qrkhs.trainers.output.settings import NUMERIC_OPTIONS, Setup, run_config

if TYPE_CHECKING:
    from qrkhs.trainers.base import Trainer


def restore(trainer: "Trainer", folder: RunFolder) -> None:
    """Load the folder's checkpoint into the trainer, and warn about settings that have changed."""
    saved, folder.saved = folder.saved, None
    if saved is None:
        return
    with checkpoint.using(
        f"the checkpoint in {folder.path} is not this kind of trainer's",
        "build it with the run's own settings",
    ):
        saved_spaces.check_fit(saved, trainer.policy.spaces, trainer.env)
        adopt_statistics(trainer, saved)
        trainer.load_state_dict(saved["trainer"])
        resumed = Resumption(trainer.optimizer, lr_given="lr" in trainer._construction.given)
        describe(trainer, folder, saved["config"].get("iterations"), resumed)


def adopt_statistics(trainer: "Trainer", saved: dict[str, Any]) -> None:
    """Give the trainer's normalising wrappers the statistics in the checkpoint `saved`."""
    if isinstance(trainer.env, GymTask) and saved["spaces"].get("statistics"):
        trainer.env._adopt(saved["spaces"]["statistics"])
        trainer.policy.spaces.statistics = trainer.env.spaces.statistics


def settings_of(trainer: "Trainer", iterations: int | None) -> dict[str, Any]:
    """Return the configuration that rebuilds the trainer, for a run of `iterations` in total."""
    setup = Setup(
        algorithm=type(trainer),
        record=trainer._construction,
        env=trainer.env,
        policy=trainer.policy,
        estimator=trainer.estimator,
        critic=getattr(trainer, "critic", None),
        callbacks=trainer.callbacks,
        numbers={name: getattr(trainer, name) for name in NUMERIC_OPTIONS.values()},
    )
    return run_config(setup, iterations, trainer._run_length_.total_steps)


@contextlib.contextmanager
def writing(trainer: "Trainer", folder: RunFolder) -> Iterator[list[int]]:
    """Open the folder for one call of `fit`, and yield a list that collects stop signals."""
    with deferred_signals() as signals, folder.locked() as is_new:
        try:
            describe(trainer, folder, trainer._run_length_.iterations, None)
            folder.begin(
                partial(state_of, trainer), trainer.env, trainer.iteration, trainer.history
            )
            yield signals
        except InputError:
            if is_new and trainer.iteration == 0:  # let the user retry with the same folder
                folder.clear()
            raise


def describe(
    trainer: "Trainer", folder: RunFolder, iterations: int | None, resumed: Resumption | None
) -> None:
    """Update the folder's description of the run with the trainer's current settings."""
    config = settings_of(trainer, iterations)
    kept = folder.description.update(config, trainer.env, trainer.iteration, resumed)
    if kept.get("seed") is not None:
        trainer.seed = kept["seed"]  # the final evaluation must use the original seed too


def state_of(trainer: "Trainer") -> dict[str, Any]:
    """Return the entries of a checkpoint that come from the trainer."""
    spaces = saved_spaces.entries(trainer.policy.spaces, trainer.env)
    return {**spaces, "trainer": trainer.state_dict()}
