"""Reading what `configure_optimizers` returns, in any of Lightning's forms."""

from collections.abc import Mapping
from typing import Any

from torch.optim import Optimizer
from torch.optim.lr_scheduler import ReduceLROnPlateau

from qrkhs._core.errors import InputError, choice, unknown, whole
from qrkhs.trainers.optimisers.schedule import Schedule

_FORMS = (
    "an optimizer, (optimizer, scheduler), ([optimizers], [schedulers]), or a dict with the keys "
    "optimizer and lr_scheduler"
)
_SCHEDULE_KEYS = ("scheduler", "interval", "frequency", "monitor", "strict", "name")


def parse(configured: Any) -> tuple[list[Optimizer], list[Schedule]]:
    """Check a value from `configure_optimizers`, and return its optimisers and its schedules."""
    optimizers, schedules = _parse(configured, None)
    if not optimizers:
        raise InputError(f"no optimizer was configured; return {_FORMS}")
    for schedule in schedules:
        driven = getattr(schedule.scheduler, "optimizer", optimizers[0])
        if not any(driven is optimizer for optimizer in optimizers):
            raise InputError("a scheduler's optimizer must be returned along with it")
        schedule.check_mode()
    return optimizers, schedules


def optimizers_in(configured: Any) -> list[Optimizer]:
    """Return all optimisers found in a value of nested lists, tuples and dicts."""
    if isinstance(configured, Mapping | list | tuple):
        items = configured.values() if isinstance(configured, Mapping) else configured
        return [optimizer for item in items for optimizer in optimizers_in(item)]
    return [configured] if _is_optimizer(configured) else []


def _is_optimizer(value: Any) -> bool:
    return hasattr(value, "param_groups") and hasattr(value, "step")


def _parse(value: Any, monitor: str | None) -> tuple[list[Optimizer], list[Schedule]]:
    """Split a value from `configure_optimizers` into its optimisers and its schedules."""
    if value is None:
        return [], []
    if _is_optimizer(value):
        return [value], []
    if isinstance(value, Mapping) and "optimizer" in value:
        for key in value.keys() - {"optimizer", "lr_scheduler", "monitor"}:
            raise unknown("key beside optimizer", key, ("lr_scheduler", "monitor"))
        return _parse([value["optimizer"], value.get("lr_scheduler")], value.get("monitor"))
    if isinstance(value, list | tuple):
        parts = [_parse(item, monitor) for item in value]
        optimizers = [optimizer for found, _ in parts for optimizer in found]
        return optimizers, [schedule for _, found in parts for schedule in found]
    entry = value if isinstance(value, Mapping) else {"scheduler": value}
    return [], [_parse_schedule(entry, monitor)]


def _parse_schedule(entry: Mapping[str, Any], monitor: str | None) -> Schedule:
    """Check one of Lightning's scheduler dicts, and convert it to a `Schedule`."""
    scheduler = entry.get("scheduler")
    if not (hasattr(scheduler, "step") and hasattr(scheduler, "state_dict")):
        found = type(entry if scheduler is None else scheduler).__name__
        raise InputError(f"a {found} is neither an optimizer nor a scheduler; return {_FORMS}")
    for key in entry.keys() - {*_SCHEDULE_KEYS, "reduce_on_plateau"}:
        raise unknown("key of a scheduler", key, _SCHEDULE_KEYS)
    choice("interval", entry.get("interval", "epoch"), ("step", "epoch"))  # both mean an iteration
    monitor = entry.get("monitor") or monitor
    if not entry.get("reduce_on_plateau", isinstance(scheduler, ReduceLROnPlateau)):
        monitor = None
    elif monitor is None:
        raise InputError(
            'ReduceLROnPlateau needs a metric; return {"optimizer": ..., "lr_scheduler": '
            '{"scheduler": ..., "monitor": "train/value"}}'
        )
    frequency = whole("frequency", entry.get("frequency", 1))
    return Schedule(scheduler, frequency, monitor, entry.get("strict", True))
