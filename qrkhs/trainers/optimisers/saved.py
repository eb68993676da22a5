"""Loading saved state into optimisers and schedulers, after checking that it fits them.

PyTorch loads the state of any class into any other, and lets saved settings replace new ones in
silence. Here a state of another form is refused, and every other difference is named. Older
checkpoints do not record the classes, so the form is judged by the state's own keys.
"""

import inspect
import math
from collections.abc import Collection, Mapping
from typing import Any

from torch import Tensor
from torch.optim import Optimizer

from qrkhs._core.constructor_args import option_parameters
from qrkhs._core.errors import InputError, first_line, warn
from qrkhs.trainers.optimisers import eager
from qrkhs.trainers.optimisers.schedule import Schedule, nested

_MEND = "resume with the run's own, or start a new run from load_policy"
# The hyperparameters by which PyTorch's optimisers can be told apart.
_DISTINCTIVE = {"amsgrad", "betas", "nesterov", "centered", "rho", "momentum_decay", "etas"}
_DISTINCTIVE |= {"lambd", "initial_accumulator_value", "beta2_decay", "ns_steps"}
# The keys that only choose an implementation, or that some versions of PyTorch lack.
_INCIDENTAL = {"foreach", "fused", "capturable", "differentiable", "verbose", "default_min_lr"}
_RATES = {"initial_lr", "max_lr", "min_lr", "max_lrs"}
# A scheduler keeps its settings under the names of its arguments, or under these.
_DERIVED = {"_milestones", "_schedule_phases", "_anneal_func_type", "total_size", "step_ratio"}
_DERIVED |= {"max_lrs", "min_lrs", "lr_lambdas"}


def load_optimizer(
    optimizer: Optimizer, saved: Mapping[str, Any], saved_kind: str | None, ignored: Collection[str]
) -> None:
    """Restore an optimiser from the `saved` state of one whose class was named `saved_kind`.

    A change of a hyperparameter is named, unless it is among those `ignored`.
    """
    kind, defaults = type(optimizer).__name__, getattr(optimizer, "defaults", {})
    fresh_groups = [dict(group) for group in optimizer.param_groups]
    saved_groups = saved.get("param_groups", [])
    if kind != saved_kind and not all(_has_form(group, defaults) for group in saved_groups):
        raise InputError(
            f"the checkpoint holds the state of another optimizer than {kind}; {_MEND}"
        )
    try:
        eager.method(optimizer, "load_state_dict")(dict(saved))
    except ValueError as error:
        raise InputError(
            f"the checkpoint does not fit this optimizer ({first_line(error)}); "
            "configure the run's own"
        ) from None
    settings = defaults.keys()
    if not type(optimizer).__module__.startswith("torch."):  # it may keep counters among them
        settings &= option_parameters(type(optimizer)).keys()
    changes = []
    for fresh, group in zip(fresh_groups, optimizer.param_groups, strict=False):
        cycled = "max_momentum" in group  # by OneCycleLR or CyclicLR
        varying = {"lr", "eps"} | ({"momentum", "betas"} if cycled else set())
        keys = (settings | _RATES) - _INCIDENTAL - varying - set(ignored)
        changes += _changes(group, fresh, keys)
        group.update(fresh | group)  # a scheduler that the run did not have needs its keys
    report(f"optimizer {kind}", changes, saved_kind if saved_kind != kind else None)


def check_schedule(schedule: Schedule, saved: dict[str, Any], saved_kind: str | None) -> None:
    """Refuse the state of another class for one of PyTorch's schedulers.

    A user's own scheduler may gain attributes as it runs, so its keys prove nothing.
    """
    kind, is_torchs = schedule.kind(), type(schedule.scheduler).__module__.startswith("torch.")
    if is_torchs and kind != saved_kind and not _has_keys(schedule.scheduler, saved):
        raise InputError(
            f"the checkpoint holds the state of another scheduler than {kind}; {_MEND}"
        )


def load_schedule(
    schedule: Schedule,
    saved: dict[str, Any],
    saved_kind: str | None,
    first: dict[str, Any],
    ignored: Collection[str],
) -> None:
    """Restore a scheduler, whose state was `first` at the start of the saved run.

    A value that has changed only since then is no changed setting. The other arguments are as in
    `load_optimizer`.
    """
    scheduler, kind, changes = schedule.scheduler, schedule.kind(), []
    parts = zip(nested(scheduler), _nested_states(saved), _nested_states(first), strict=False)
    for part, state, first_state in parts:
        fresh = scheduler_state(part)
        settings = inspect.signature(type(part)).parameters.keys() | _DERIVED
        keys = settings - {"last_epoch", *ignored} - _INCIDENTAL
        keys = {key for key in keys if not same(first_state.get(key), fresh.get(key))}
        changes += _changes(state, fresh, keys)
    if saved_kind is None and not _has_keys(scheduler, saved):
        saved_kind = "scheduler, which had other attributes"
    scheduler.load_state_dict(_with_functions(scheduler.state_dict(), saved))
    report(f"scheduler {kind}", changes, saved_kind if saved_kind != kind else None)


def ignored_settings(same_lr: bool) -> set[str]:
    """Return the settings that follow from the trainer's `lr`, unless that is known to be the same.

    A change of `lr` is dealt with in output/changes.py.
    """
    return set() if same_lr else set(_RATES)


def report(what: str, changes: list[str], saved_kind: str | None = None) -> None:
    """Warn that `what` continues with the state of another class, or with earlier settings."""
    if saved_kind or changes:
        source = f"the saved state of the run's {saved_kind}" if saved_kind else "its saved state"
        listed = f", which has {', '.join(dict.fromkeys(changes))}" if changes else ""
        warn(f"the {what} goes on from {source}{listed}; to change it, start from load_policy")


def scheduler_state(scheduler: Any) -> dict[str, Any]:
    """Return a scheduler's state as plain data."""
    return _without_functions(scheduler.state_dict())


def _has_form(group: Mapping[str, Any], defaults: Mapping[str, Any]) -> bool:
    """Return True if a saved parameter group has the hyperparameters of an optimiser."""
    missing = defaults.keys() - group.keys() - _INCIDENTAL
    surplus = (group.keys() - defaults.keys()) & _DISTINCTIVE
    if "betas" in defaults and "amsgrad" not in defaults:  # only this tells RAdam from Adamax
        surplus |= (group.keys() - defaults.keys()) & {"decoupled_weight_decay"}
    if "amsgrad" in defaults:  # older versions of Adam lack it
        missing -= {"decoupled_weight_decay"}
    return not (missing or surplus)


def _has_keys(scheduler: Any, saved: dict[str, Any]) -> bool:
    """Return True if a scheduler, and each one within it, has the public keys of a saved state."""

    def public_keys(state: dict[str, Any]) -> list[set[str]]:
        keys = (each.keys() - _INCIDENTAL for each in _nested_states(state))
        return [{key for key in each if not str(key).startswith("_")} for each in keys]

    return public_keys(scheduler.state_dict()) == public_keys(saved)


def _nested_states(saved: dict[str, Any]) -> list[dict[str, Any]]:
    """Return a scheduler's state and the states within it, in the order of `nested`."""
    inner = saved.get("_schedulers", ())
    return [saved, *(state for each in inner for state in _nested_states(each))]


def _changes(saved: Mapping[str, Any], fresh: Mapping[str, Any], keys: set[str]) -> list[str]:
    """Describe each of these settings whose saved value is not the fresh one."""
    changes = []
    for key in sorted(keys & saved.keys() & fresh.keys()):
        if not same(saved[key], fresh[key]):
            values = f"{key}={saved[key]} in place of {fresh[key]}"
            changes.append(values if len(values) < 70 else f"another {key.lstrip('_')}")
    return changes


def same(first: Any, second: Any) -> bool:
    """Return True if two settings agree, up to the rounding of a computed learning rate."""
    first, second = (x.tolist() if hasattr(x, "tolist") else x for x in (first, second))
    if isinstance(first, Mapping) and isinstance(second, Mapping):
        return first.keys() == second.keys() and all(same(first[k], second[k]) for k in first)
    if isinstance(first, list | tuple) and isinstance(second, list | tuple):
        return len(first) == len(second) and all(map(same, first, second))
    if isinstance(first, float) and isinstance(second, float):
        return math.isclose(first, second, rel_tol=1e-6)
    return first == second


def _without_functions(value: Any) -> Any:
    """Return a scheduler's state as plain data, with None in place of each function."""
    if isinstance(value, Mapping):
        return {key: _without_functions(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_without_functions(item) for item in value]
    if callable(value):
        return None
    return value.item() if hasattr(value, "item") and not isinstance(value, Tensor) else value


def _with_functions(fresh: Any, saved: Any) -> Any:
    """Return a `saved` state with the functions and dict types of a `fresh` scheduler's state."""
    if isinstance(saved, dict) and isinstance(fresh, dict):
        restored = fresh.copy()
        restored.clear()
        for key, item in saved.items():
            restored[key] = _with_functions(fresh.get(key), item)
        return restored
    if isinstance(saved, list) and isinstance(fresh, list) and len(saved) == len(fresh):
        return [_with_functions(*pair) for pair in zip(fresh, saved, strict=True)]
    return fresh if saved is None and callable(fresh) else saved
