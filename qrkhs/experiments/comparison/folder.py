"""A comparison's folder: its compare.yaml, and the checks that make it safe to resume from."""

import math
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import yaml

from qrkhs._core import files
from qrkhs._core.compat.class_paths import public_path
from qrkhs._core.errors import InputError
from qrkhs._core.options import options_of
from qrkhs._core.plain_data import plain
from qrkhs.estimators import Estimator
from qrkhs.experiments import yaml_files
from qrkhs.experiments.comparison.plan import Plan
from qrkhs.experiments.comparison.run_cache import RunCache
from qrkhs.experiments.comparison.runner import make_run
from qrkhs.experiments.comparison.runs import StopRule

SETTINGS = "compare.yaml"
# A resumed comparison may change these, because the cached runs stay valid.
_MAY_CHANGE = ("seeds", "tuning_seeds", "device", "device_map")
_REPLAYED_ITERATIONS = 2  # few, so that resuming stays quick


def as_plain_data(value: Any) -> Any:
    """Convert a setting's `value` to data that YAML can hold. A class becomes its import path."""
    if isinstance(value, type):
        return public_path(f"{value.__module__}.{value.__qualname__}")
    if isinstance(value, str):
        return public_path(value)
    if isinstance(value, Estimator):
        return {"class": as_plain_data(type(value)), **options_of(value)}
    if isinstance(value, Mapping):
        return {str(key): as_plain_data(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [as_plain_data(item) for item in value]
    return plain(value)


def check_usable(folder: Path) -> None:
    """Raise an InputError if `folder` holds anything other than a comparison."""
    if not (folder / SETTINGS).exists():
        files.check_unused(folder)


def _as_yaml(settings: dict[str, Any]) -> str:
    """Return the text of compare.yaml for `settings`."""
    given = {key: value for key, value in settings.items() if value is not None}
    return yaml.safe_dump(as_plain_data(given), sort_keys=False, allow_unicode=True)


def check_settings(folder: Path, settings: dict[str, Any]) -> None:
    """Raise an InputError if the comparison in `folder` was started with other `settings`."""
    check_usable(folder)
    if (folder / SETTINGS).exists():
        old = as_plain_data(yaml_files.read(folder / SETTINGS))
        new = yaml_files.parse(_as_yaml(settings), "the settings")
        # Estimators may be added or removed, but a label must still name the same estimator.
        new["estimators"] = {n: new["estimators"].get(n, e) for n, e in old["estimators"].items()}
        for key in sorted((old.keys() | new.keys()) - set(_MAY_CHANGE)):
            if old.get(key) != new.get(key):
                raise InputError(
                    f"{folder} was run with other settings ({key}); choose another --out"
                )


def write_settings(folder: Path, settings: dict[str, Any]) -> None:
    """Write `settings` to `folder`, and remove summary.json, which marks a finished comparison."""
    files.write_text(folder / SETTINGS, _as_yaml(settings))
    (folder / "summary.json").unlink(missing_ok=True)


def check_replay(folder: Path, plan: Plan, cache: RunCache, threads: int) -> None:
    """Repeat the start of each estimator's first cached run, and raise an InputError if it differs.

    Equal settings do not rule out an edited class, a changed MDP or another version of qrkhs.
    """
    first_runs = {setting.name: (setting, seed) for setting, seed in reversed(cache.traces)}
    short = replace(plan, iterations=min(plan.iterations, _REPLAYED_ITERATIONS))
    for name, (setting, seed) in first_runs.items():
        if name not in plan.estimators:
            continue
        old = cache.traces[setting, seed]
        if setting.variant < len(plan.estimators[name].variants):
            new = make_run(short, threads, setting, seed, StopRule(old.queries[-1]))
            columns = ([old.goal], [new.goal]), (old.queries, new.queries), (old.values, new.values)
            if all(all(map(_agree, before, now)) for before, now in columns):
                continue
        raise InputError(
            f"the runs of {name} in {folder} do not repeat, so the task or the code has "
            "changed; choose another --out"
        )


def _agree(first: float, second: float) -> bool:
    return math.isclose(first, second, rel_tol=1e-6) or (math.isnan(first) and math.isnan(second))
