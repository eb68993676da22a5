"""Making sure that a comparison's folder holds this comparison, and no other."""

import math
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import yaml

from qrkhs._core import files
from qrkhs._core.compat.class_paths import public_path
from qrkhs._core.errors import InputError
from qrkhs._core.registry import options_of, plain
from qrkhs.estimators import Estimator
from qrkhs.experiments import yaml_files
from qrkhs.experiments.comparison.plan import Plan
from qrkhs.experiments.comparison.run_cache import Journal
from qrkhs.experiments.comparison.runner import make_run
from qrkhs.experiments.comparison.runs import Stop

SETTINGS = "compare.yaml"
# These change which runs are made, and none of the runs themselves.
_MAY_CHANGE = ("seeds", "tuning_seeds", "device", "device_map")
_REPLAYED_ITERATIONS = 2


def described(value: Any) -> Any:
    """Settings as plain data, with a class as its import path."""
    if isinstance(value, type):
        return public_path(f"{value.__module__}.{value.__qualname__}")
    if isinstance(value, str):
        return public_path(value)
    if isinstance(value, Estimator):
        return {"class": described(type(value)), **options_of(value)}
    if isinstance(value, Mapping):
        return {str(key): described(item) for key, item in value.items()}
    return [described(item) for item in value] if isinstance(value, list | tuple) else plain(value)


def check_usable(folder: Path) -> None:
    """Refuse a `folder` that holds anything but a comparison."""
    if not (folder / SETTINGS).exists():
        files.check_unused(folder)


def as_yaml(settings: dict[str, Any]) -> str:
    """`settings` as compare.yaml holds them."""
    given = {key: value for key, value in settings.items() if value is not None}
    return yaml.safe_dump(described(given), sort_keys=False, allow_unicode=True)


def check_settings(folder: Path, settings: dict[str, Any]) -> None:
    """Refuse a `folder` that was begun with other `settings`."""
    check_usable(folder)
    if (folder / SETTINGS).exists():
        old = described(yaml_files.read(folder / SETTINGS))
        new = yaml_files.parse(as_yaml(settings), "the settings")
        # Estimators may come and go, but a label keeps its meaning.
        new["estimators"] = {n: new["estimators"].get(n, e) for n, e in old["estimators"].items()}
        for key in sorted((old.keys() | new.keys()) - set(_MAY_CHANGE)):
            if old.get(key) != new.get(key):
                raise InputError(
                    f"{folder} was run with other settings ({key}); choose another --out"
                )


def write_settings(folder: Path, settings: dict[str, Any]) -> None:
    """Begin the comparison of `settings` in `folder`. Until it ends there is no summary."""
    files.write_text(folder / SETTINGS, as_yaml(settings))
    (folder / "summary.json").unlink(missing_ok=True)


def check_replay(folder: Path, plan: Plan, journal: Journal, threads: int) -> None:
    """Make the start of one recorded run of each estimator again.

    Equal settings may hide an edited class, a changed table or another version of qrkhs.
    """
    runs = {run[0].name: run for run in reversed(journal.traces) if run[0].name in plan.entrants}
    short = replace(plan, iterations=min(plan.iterations, _REPLAYED_ITERATIONS))
    for setting, seed in runs.values():
        old = journal.traces[setting, seed]
        if setting.variant < len(plan.entrants[setting.name].variants):
            new = make_run(short, threads, setting, seed, Stop(old.queries[-1]))
            numbers = (
                [t.goal, *(x for pair in zip(t.queries, t.values, strict=True) for x in pair)]
                for t in (old, new)
            )
            if all(_same(a, b) for a, b in zip(*numbers, strict=False)):
                continue
        raise InputError(
            f"the runs of {setting.name} in {folder} do not repeat, so the task or the code has "
            "changed; choose another --out"
        )


def _same(first: float, second: float) -> bool:
    return math.isclose(first, second, rel_tol=1e-6) or (math.isnan(first) and math.isnan(second))
