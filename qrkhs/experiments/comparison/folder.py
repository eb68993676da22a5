"""A comparison's folder: its settings, its copy of the task, and the checks on resuming."""

import json
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from qrkhs._core import files
from qrkhs._core.compat.class_paths import public_path
from qrkhs._core.errors import InputError
from qrkhs._core.options import options_of
from qrkhs._core.plain_data import plain
from qrkhs._core.table_files import is_table_file
from qrkhs.envs import TabularMDP
from qrkhs.envs.tabular.npz import write_npz
from qrkhs.estimators import Estimator
from qrkhs.experiments import yaml_files
from qrkhs.experiments.comparison.legacy import FORMAT_KEY, SETTINGS, is_legacy, stored_settings
from qrkhs.experiments.comparison.plan import Plan
from qrkhs.experiments.comparison.run_cache import RunCache
from qrkhs.experiments.comparison.runs import StopRule, same_start
from qrkhs.experiments.comparison.workers import Request, make_run

FORMAT = 2  # of compare.yaml; see legacy.py for format 1
# A resumed comparison may change these, because the cached runs stay valid.
_MAY_CHANGE = ("seeds", "tuning_seeds", "device", "device_map", "machine_options")
_SUMMARY = "summary.json"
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
        return {
            key if isinstance(key, int) else str(key): as_plain_data(item)
            for key, item in value.items()
        }
    if isinstance(value, list | tuple):
        return [as_plain_data(item) for item in value]
    return plain(value)


def check_usable(folder: Path) -> None:
    """Raise an InputError if `folder` holds anything other than a comparison."""
    if not (folder / SETTINGS).exists():
        files.check_unused(folder)
    elif not is_legacy(folder) and FORMAT_KEY not in yaml_files.read(folder / SETTINGS):
        raise InputError(
            f"qrkhs did not write {folder / SETTINGS}; pass it as --config, with another --out"
        )
    elif (folder / _SUMMARY).exists() and not _is_summary(folder / _SUMMARY):
        raise InputError(f"{folder / _SUMMARY} is not a comparison's summary; move it away")


def _is_summary(path: Path) -> bool:
    try:
        summary = json.loads(path.read_bytes())
    except (OSError, ValueError):
        return False
    return isinstance(summary, dict) and summary.keys() >= {"estimators", "details", "verdict"}


def open_folder(folder: Path, settings: dict[str, Any], plan: Plan, threads: int) -> None:
    """Begin the comparison with these `settings` in `folder`, or check that it may go on there.

    A task that is a file or an array is copied into the folder, which can then resume by itself.
    """
    task: Any = settings.get("env")
    copy = None if plan.legacy else _copy_of(task, folder)
    if copy:
        settings = settings | {"env": copy.name}
    if not plan.legacy:
        settings = settings | {FORMAT_KEY: FORMAT}
    check_usable(folder)
    if (folder / SETTINGS).exists():
        _check_settings(folder, settings, plan.legacy)
        if copy and copy.exists() and is_table_file(task) and _read(task) != copy.read_bytes():
            raise InputError(f"{task} has changed since {folder} was begun; choose another --out")
        _check_replay(folder, plan, threads)
    files.write_text(folder / SETTINGS, _as_yaml(settings))
    if copy and not copy.exists():
        _copy_task(task, copy)
    if not plan.legacy:  # a legacy folder's summary is the only record of its tuned settings
        (folder / _SUMMARY).unlink(missing_ok=True)


def open_subfolder(folder: Path, plan: Plan, threads: int) -> None:
    """Create the `folder` for one value of a varied setting, or check the runs that it holds."""
    if folder.is_symlink():
        raise InputError(f"{folder} is a link, and qrkhs writes through none; remove it")
    folder.mkdir(exist_ok=True)
    _check_replay(folder, plan, threads)


def _copy_of(task: Any, folder: Path) -> Path | None:
    """Return where `folder` keeps its copy of the `task`, or None if a name describes the task."""
    if is_table_file(task):
        return folder / f"env{Path(task.strip()).suffix.lower()}"
    return folder / "env.npz" if isinstance(task, TabularMDP) and not task.spaces.gridded else None


def _copy_task(task: Any, copy: Path) -> None:
    with files.atomic(copy) as file:
        if isinstance(task, TabularMDP):
            write_npz(task, file)
        else:
            file.write(_read(task))


def _read(table_file: str) -> bytes:
    return Path(table_file.strip()).expanduser().read_bytes()


def _as_yaml(settings: dict[str, Any]) -> str:
    """Return the text of compare.yaml for `settings`."""
    return yaml_files.dump(as_plain_data({k: v for k, v in settings.items() if v is not None}))


def _check_settings(folder: Path, settings: dict[str, Any], legacy: bool) -> None:
    """Raise an InputError if the comparison in `folder` was started with other `settings`."""
    old = as_plain_data(stored_settings(folder) if legacy else yaml_files.read(folder / SETTINGS))
    new = yaml_files.parse(_as_yaml(settings), "the settings")
    if old.get(FORMAT_KEY, FORMAT) != FORMAT:
        raise InputError(f"{folder} has a newer format than this version reads; upgrade qrkhs")
    ignored = set(_MAY_CHANGE)
    if legacy and is_table_file(new.get("env")):  # its path was relative to some working directory
        ignored.add("env")
    # Entrants may be added or removed. But under `versus` the estimators must all stay, because
    # the names of the rows depend on them.
    estimators_may_differ = isinstance(old.get("estimators", {}), dict) and "versus" not in old
    for key in ("rivals", "estimators") if estimators_may_differ else ("rivals",):
        if _labels_agree(old.get(key), new.get(key)):
            ignored.add(key)
    keys = sorted((old.keys() | new.keys()) - ignored, key=str)
    changed = [key for key in keys if old.get(key) != new.get(key)]
    if changed:
        raise InputError(
            f"{folder} was run with other settings ({changed[0]}); choose another --out"
        )


def _labels_agree(before: Any, now: Any) -> bool:
    """Return True if each label that two settings have in common names the same entrant."""
    before, now = (each if isinstance(each, dict) else {} for each in (before, now))
    return all(before[label] == now[label] for label in before.keys() & now.keys())


def _check_replay(folder: Path, plan: Plan, threads: int) -> None:
    """Repeat the start of one cached run of each estimator, and raise an InputError if it differs.

    Equal settings do not rule out an edited class, a changed MDP or another version of qrkhs. The
    first run that made progress early is chosen, since one that met no reward shows little.
    """
    short = replace(plan, iterations=min(plan.iterations, _REPLAYED_ITERATIONS))
    traces = RunCache(folder).traces
    for name, estimator in plan.estimators.items():
        runs = [run for run in traces if run[0].name == name]
        if not runs:
            continue
        setting, seed = max(runs, key=lambda run: traces[run].progress(_REPLAYED_ITERATIONS) > 0)
        old = traces[setting, seed]
        request = Request(setting, seed, StopRule(old.queries[-1]))
        if setting.variant >= len(estimator.variants) or not same_start(
            old, make_run(short, threads, request)
        ):
            raise InputError(
                f"the runs of {name} in {folder} do not repeat, so the task or the code has "
                "changed; choose another --out"
            )
