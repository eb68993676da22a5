"""The base class of callbacks."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from qrkhs._core.constructor_args import Configurable

if TYPE_CHECKING:
    from qrkhs.trainers.base import Trainer


class Callback(Configurable):
    """Hooks that a trainer calls after its own hooks of the same name.

    The result of `state_dict` is saved in the trainer's checkpoints.

    Examples:
        >>> from qrkhs.trainers import Reinforce
        >>> class StopEarly(Callback):
        ...     def on_iteration_end(self, trainer):
        ...         trainer.should_stop = trainer.iteration == 2
        >>> Reinforce("state-control", callbacks=[StopEarly()]).fit(100).iterations
        2
    """

    _check_trainer_: Callable[["Trainer"], None]  # see `_core/compat/members.py`

    def check_trainer(self, trainer: "Trainer") -> None:
        """Raise `InputError` if the `trainer` is unsuitable. It is called by `Trainer.__init__`."""

    def on_fit_start(self, trainer: "Trainer") -> None:
        """Run before the first iteration of each call of `trainer.fit`, also after resuming."""

    def on_iteration_end(self, trainer: "Trainer") -> None:
        """Run after each training step. The logged values are in `trainer.metrics`."""

    def on_fit_end(self, trainer: "Trainer") -> None:
        """Run after the last iteration of the `trainer`, before the last checkpoint is written."""

    def state_dict(self) -> dict[str, Any]:
        """Return the callback's state for a checkpoint, as tensors and plain data."""
        return {}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Restore a `state` from `state_dict`."""
