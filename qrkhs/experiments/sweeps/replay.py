"""Repeating the start of a run, in a temporary folder. `checks.py` compares the results.

As a program, it takes a configuration file, and the JSON file to write the result to.
"""

import contextlib
import json
import sys
import tempfile
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from qrkhs.experiments import yaml_files
from qrkhs.experiments.build import build_trainer
from qrkhs.experiments.config import Config
from qrkhs.trainers import Callback, Trainer
from qrkhs.trainers.output.changes import fingerprint

_ITERATIONS = 2  # the second shows the effect of the first update
_METRICS = "train/value", "gradient/norm"


class _Enough(BaseException):
    """Ends a replay without the evaluation and the figure that end a run."""


class _StopEarly(Callback):
    def on_iteration_end(self, trainer: Trainer) -> None:
        if trainer.iteration >= _ITERATIONS:
            raise _Enough


def first_metrics(history: Sequence[Mapping[str, Any]]) -> list[dict[str, float]]:
    """Return the part of a run's `history` that a replay repeats."""
    return [{k: float(row[k]) for k in _METRICS if k in row} for row in history[:_ITERATIONS]]


def replay(config: Config) -> dict[str, Any]:
    """Start the run of `config`, and return the fingerprint of its `table` and its first `rows`.

    The run is planned at its full length, because schedules may depend on that.
    """
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the run itself gives them
        trainer = build_trainer(config, Path(folder, "run"))
        table = fingerprint(trainer.env)
        trainer.curve_trials = 0
        trainer.callbacks.append(_StopEarly())
        with contextlib.suppress(_Enough):
            trainer.fit(config.iterations, **config.given("total_steps"))
    history = [*trainer.history, trainer.metrics][: trainer.iteration]
    return {"table": table, "rows": first_metrics(history)}


if __name__ == "__main__":
    from qrkhs.experiments.sweeps import replay as module  # so that its classes count as qrkhs's

    found = module.replay(Config().updated(yaml_files.read(Path(sys.argv[1]))))
    Path(sys.argv[2]).write_text(json.dumps(found))
