"""A run's folder."""

import contextlib
import json
import time
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import torch
import yaml

from qrkhs._core import files
from qrkhs._core.errors import InputError, first_line
from qrkhs._core.sampling import seeded
from qrkhs.envs import GymTask
from qrkhs.estimators import ErrorCurves, error_curves
from qrkhs.estimators.curves import beside_baseline
from qrkhs.oracles import GradientOracle, Oracle
from qrkhs.trainers.output import checkpoint, figures
from qrkhs.trainers.output.changes import Description
from qrkhs.trainers.output.events import Board
from qrkhs.trainers.output.settings import ENV_FILE

if TYPE_CHECKING:
    from qrkhs.trainers.base import Trainer

_SAVE_SECONDS = 2.0  # the least time between two checkpoints
# Error curves: the default trials of a point, the coordinates that they may add up to, and the most
# episodes that a classical estimate may play.
_CURVE_TRIALS, _CURVE_COORDINATES, _CURVE_EPISODES = (3, 100), 6000, 10**5


class RunFolder:
    """Writes everything that a trainer leaves on disk. Nothing here changes the training.

    Args:
        resume: take over an existing run; `saved` is then its checkpoint, if it got to write one.
    """

    def __init__(self, path: Path, resume: bool = False) -> None:
        self.path, self._ours = path, resume
        self.saved: dict[str, Any] | None = None
        self.board: Board | None = None
        self._curves: ErrorCurves | None = None
        self._times: list[float] = []
        self._description = Description()
        if not resume:
            files.check_unused(path, ", or resume that run")
        elif not only_begun(path):
            if not path.is_dir():
                raise InputError(f"there is no run folder at {path}")
            with files.locked(path):
                self.saved = checkpoint.load(path)
            self._times = self.saved["times"].tolist()
            self._description = Description(self.saved["config"], self.saved.get("landmarks"))
            self._curves = self.saved["curves"] and ErrorCurves._from_state(self.saved["curves"])
        self._stamp = self._checkpoint_stamp()

    def restore(self, trainer: "Trainer") -> None:
        """Bring `trainer` to the checkpoint, and say in what its settings differ from the run's."""
        saved, self.saved = self.saved, None
        if saved is None:
            return
        if isinstance(trainer.env, GymTask) and saved["spaces"].get("statistics"):
            trainer.env._adopt(saved["spaces"]["statistics"])
            trainer.policy.spaces.statistics = trainer.env.spaces.statistics
        try:
            trainer.load_state_dict(saved["trainer"])
        except (KeyError, TypeError) as error:
            raise InputError(
                f"the checkpoint in {self.path} is not this kind of trainer's "
                f"({first_line(error)}); build it with the run's own settings"
            ) from None
        self._description.update(trainer, saved["config"].get("iterations"), resumed=True)

    @contextlib.contextmanager
    def writing(self, trainer: "Trainer", total: int | None) -> Iterator[None]:
        """Hold the folder for one call of `fit` that will end at iteration `total`."""
        with files.locked(self.path, tidy=not self.path.exists()):
            fresh = not self._ours
            if fresh:
                files.check_unused(self.path)
            elif self._stamp != self._checkpoint_stamp():
                raise InputError(f"another process has moved {self.path} on; resume it again")
            self._ours = True
            try:
                self._begin(trainer, total)
                yield
            except InputError:
                if fresh and trainer.iteration == 0:  # nothing was done: leave the name free
                    self._close()
                    self._clear()
                raise
            finally:
                self._close()

    def record(self, trainer: "Trainer", oracle: Oracle | GradientOracle | None = None) -> None:
        """Write the iteration that has just ended, the curves of `oracle`, and a due checkpoint."""
        assert self.board is not None
        row = trainer.history[-1]
        self._times.append(time.time())
        if row.keys() <= set(self._columns):
            try:
                with (self.path / "metrics.csv").open("a", encoding="utf-8", newline="") as file:
                    file.write(files.csv_text([row], self._columns, header=False))
            except OSError as error:
                raise files.cannot_write(self.path / "metrics.csv", error) from None
        else:
            self._rewrite_metrics(trainer)
        self.board.row(row)
        if self._curves is None and oracle is not None and trainer.curve_trials != 0:
            self._curves = _measure_curves(trainer, oracle)
            self.board.curves(self._curves)
        if time.monotonic() >= self._next_save:
            self.save(trainer)

    def save(self, trainer: "Trainer") -> None:
        """Write the checkpoint. However large it is, saving takes at most a tenth of the time."""
        start = time.monotonic()
        checkpoint.save(self.path / checkpoint.NAME, self._contents(trainer))
        self._stamp, end = self._checkpoint_stamp(), time.monotonic()
        self._next_save = end + max(_SAVE_SECONDS, 10 * (end - start))

    def finish(self, trainer: "Trainer", summary: dict[str, Any]) -> None:
        """Write the closing files. summary.json comes last, and marks the run as finished."""
        figure = figures.learning_figure(trainer.history, summary["optimal_value"])
        figures.save(figure, self.path / "learning", ("png",))
        self._close()
        files.write_text(self.path / "summary.json", json.dumps(summary, indent=2) + "\n")

    def _begin(self, trainer: "Trainer", total: int | None) -> None:
        self._description.update(trainer, total)
        checkpoint.packed(self._contents(trainer))  # a refusal then leaves the folder as it was
        (self.path / "summary.json").unlink(missing_ok=True)
        self._description.write_table(trainer, self.path)
        text = yaml.safe_dump(
            self._description.config, sort_keys=False, allow_unicode=True, default_flow_style=None
        )
        files.write_text(self.path / "config.yaml", text)
        self.save(trainer)
        self._next_save = 0.0  # a state is often empty at first, so try it after one iteration too
        self._rewrite_metrics(trainer)
        self.board = Board(self.path)
        self.board.hyperparameters(
            {k: v for k, v in self._description.config.items() if k != "earlier"}
        )
        for row, when in zip(trainer.history, self._times, strict=False):
            self.board.row(row, when)
        if self._curves is not None:
            self.board.curves(self._curves)

    def _contents(self, trainer: "Trainer") -> dict[str, Any]:
        return {
            "config": self._description.config,
            "landmarks": self._description.landmarks,
            "spaces": trainer.policy.spaces.arguments(),
            "trainer": trainer.state_dict(),
            "times": torch.tensor(self._times, dtype=torch.float64),
            "curves": self._curves and self._curves._state(),
        }

    def _rewrite_metrics(self, trainer: "Trainer") -> None:
        self._columns = files.columns_of(trainer.history) or ["iteration"]
        files.write_text(self.path / "metrics.csv", files.csv_text(trainer.history, self._columns))

    def _checkpoint_stamp(self) -> tuple[int, int] | None:
        path = self.path / checkpoint.NAME
        return (path.stat().st_mtime_ns, path.stat().st_size) if path.exists() else None

    def _close(self) -> None:
        if self.board is not None:
            self.board.close()
            self.board = None

    def _clear(self) -> None:
        own = ("config.yaml", "metrics.csv", checkpoint.NAME, ENV_FILE)
        for path in (*(self.path / name for name in own), *self.path.glob("events.out.tfevents.*")):
            path.unlink(missing_ok=True)
        self._ours, self._stamp = False, None


def only_begun(path: Path) -> bool:
    """Whether a run was killed between writing its configuration and its first checkpoint."""
    later = (path / name for name in (checkpoint.NAME, "metrics.csv"))
    return (path / "config.yaml").exists() and not any(file.exists() for file in later)


def _measure_curves(trainer: "Trainer", oracle: Oracle | GradientOracle) -> ErrorCurves:
    least, most = _CURVE_TRIALS
    trials = trainer.curve_trials or min(most, max(least, _CURVE_COORDINATES // oracle.dim))
    return error_curves(
        oracle,
        beside_baseline(trainer.estimator, oracle),
        trials=trials,
        delta=trainer.delta,
        generator=seeded("curves", trainer.seed),
        most_played=_CURVE_EPISODES,
    )
