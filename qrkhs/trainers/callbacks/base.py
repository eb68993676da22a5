"""The interface of a trainer's side jobs."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from qrkhs._core.registry import Configurable

if TYPE_CHECKING:
    from qrkhs.trainers.base import Trainer


class Callback(Configurable):
    """Hooks that a trainer calls after its own. What `state_dict` gives goes into checkpoints."""

    _check_trainer_: Callable[["Trainer"], None]  # see `_core/compat/members.py`

    def check_trainer(self, trainer: "Trainer") -> None:
        """Raise `InputError` for a `trainer` that this cannot serve, while that is being built."""

    def on_fit_start(self, trainer: "Trainer") -> None:
        """A hook before the first iteration of each `fit` of the `trainer`, a resumed one too."""

    def on_iteration_end(self, trainer: "Trainer") -> None:
        """A hook after each step of the `trainer`. Its `metrics` hold what was logged."""

    def on_fit_end(self, trainer: "Trainer") -> None:
        """A hook after the last iteration of the `trainer`, before its last checkpoint."""

    def state_dict(self) -> dict[str, Any]:
        """The callback's state for a checkpoint, as tensors and plain data."""
        return {}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Restore the `state` that `state_dict` gave."""
