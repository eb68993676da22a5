"""The `train` command: starting a run, resuming it, and printing its settings."""

import inspect
import math
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from qrkhs._core import console, files
from qrkhs._core.compat.stored_settings import stored_settings
from qrkhs._core.errors import InputError, Interrupted, whole
from qrkhs.experiments import cli, yaml_files
from qrkhs.experiments.build import build_trainer
from qrkhs.experiments.config import Config
from qrkhs.experiments.loading import open_run
from qrkhs.trainers import Trainer
from qrkhs.trainers.base import default_iterations
from qrkhs.trainers.loop import settings_of
from qrkhs.trainers.output.folder import killed_before_checkpoint


def start(config: Config, earlier: Sequence[Config] = ()) -> None:
    """Train `config` in a new folder.

    To repeat a run whose settings changed when it was resumed, its `earlier` stages run first.
    """
    names = Path(config.env or "state-control").stem, config.algo or "cqrac", config.estimator
    folder = cli.output_folder(config.out, "-".join(filter(None, names)))
    files.check_unused(folder, ", or continue that run with --resume")
    end = math.inf if config.iterations is None else config.iterations
    for number, stage in enumerate([*earlier, config]):
        if number:
            trainer = build_trainer(stage, progress=True).resume(folder)
        else:
            trainer = build_trainer(stage, folder, progress=True)
        if stage is config or (stage.iterations or 0) > end:
            _fit(trainer, replace(stage, iterations=config.iterations), folder)
            return
        _fit(trainer, stage, folder, report=False)


def resume(folder: Path, flags: dict[str, Any]) -> None:
    """Continue the run in `folder`. The `flags` may change only its length and its device."""
    if killed_before_checkpoint(folder):
        saved = Config().updated(yaml_files.read(folder / "config.yaml"), folder)
    else:
        saved, _ = open_run(folder)
    folder = folder if folder.is_dir() else folder.parent
    config = saved.updated(flags)
    for key in flags.keys() - {"iterations", "total_steps", "device"}:
        if key == "out":
            same = Path(config.out or "").resolve() == folder.resolve()
        else:
            same = getattr(config, key) == getattr(saved, key)
        if not same:
            raise InputError(
                f"--resume keeps the run's {key}; only --iterations, --total-steps and --device "
                "may change"
            )
    config = replace(
        saved, iterations=config.iterations, total_steps=config.total_steps, device=config.device
    )
    with stored_settings():
        trainer = build_trainer(config, progress=True).resume(folder)
    if trainer.iteration and "iterations" in flags and "total_steps" not in flags:
        config = replace(config, total_steps=None)  # the trainer decides if the saved total applies
    _fit(trainer, config, folder)


def print_config(config: Config) -> None:
    """Print every setting of the run that `config` describes."""
    trainer = build_trainer(config)
    complete = settings_of(trainer, _total_iterations(config, trainer))
    complete |= {"total_steps": _total_steps_option(config, trainer).get("total_steps")}
    complete |= {"env": config.env} if trainer.env._recipe is None else {}
    print(yaml_files.dump(complete), end="")


def _total_iterations(config: Config, trainer: Trainer) -> int | None:
    """Return the iteration at which the run ends, or None if only a total of steps ends it."""
    if config.iterations is None:
        in_steps = config.total_steps or trainer._run_length_.total_steps
        return None if in_steps else default_iterations(trainer)
    if whole("iterations", config.iterations, 0) < trainer.iteration:
        done = trainer.iteration
        raise InputError(f"the run has done {done} iterations; --iterations is the new total")
    return config.iterations


def _total_steps_option(config: Config, trainer: Trainer) -> dict[str, int]:
    """Return the keyword argument `total_steps` for `trainer.fit`, or {} if it is not configured.

    It is passed only when needed, because a subclass's own `fit` may not accept it.
    """
    if config.total_steps is None:
        return {}
    option = {"total_steps": whole("total_steps", config.total_steps)}
    try:
        inspect.signature(trainer.fit).bind_partial(**option)
    except TypeError:
        raise InputError(
            f"{type(trainer).__name__}.fit takes no total_steps; let it pass that on to "
            "Trainer.fit, or give --iterations"
        ) from None
    return option


def _fit(trainer: Trainer, config: Config, folder: Path, report: bool = True) -> None:
    """Train up to the length in `config`, and print the result if `report` is True."""
    total = _total_iterations(config, trainer)
    more = None if total is None else total - trainer.iteration
    quoted = console.quoted(folder)
    try:
        result = trainer.fit(more, **_total_steps_option(config, trainer))
    except Interrupted as stop:
        message = f"{stop}; continue with: python -m qrkhs.train --resume {quoted}"
        raise Interrupted(message, stop.signal) from None
    if not report:
        return
    table = {
        "value": result.value,
        "optimal value": result.optimal_value,
        "real value": result.real_value,
        "iterations": result.iterations,
        "queries charged": result.queries,
        "environment steps sampled": result.env_steps,
        "seconds of training": round(result.seconds, 1),
    }
    cli.print_pairs({name: value for name, value in table.items() if value is not None})
    if result.floor is not None:
        print(
            "The oracle was a pool of real rollouts. No estimator gets nearer to the true mean "
            f"than that pool's standard error, a floor of {result.floor:.2g} in the last iteration."
        )
    print(f"Watch it with: tensorboard --logdir {quoted}")
