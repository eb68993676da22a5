"""The flags that `sweep` and `compare` share. This module does not import PyTorch."""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from qrkhs._core.errors import InputError, normal_name
from qrkhs.experiments import cli, yaml_files
from qrkhs.experiments.config import Config
from qrkhs.experiments.yaml_files import setting_name


def add_workers(parser: cli.Parser) -> None:
    """Add the flags that say where runs are executed, and how many at a time."""
    parser.add_argument("--workers", type=int, metavar="N", help="parallel runs (cores / threads)")
    parser.add_argument("--threads", type=int, default=1, metavar="N", help="threads per run (1)")
    parser.add_argument("--backend", default="joblib", metavar="X", help="joblib (default) or ray")
    parser.add_argument("--address", metavar="HOST:PORT", help="a running Ray cluster, or auto")


def read_config(
    file: str | Path | None, given: Mapping[str, Any], extra_keys: Sequence[str]
) -> tuple[Config, dict[str, Any]]:
    """Read a configuration `file` that may also hold `extra_keys`, such as a sweep's grid.

    Returns:
        The settings of a run, with the flags `given` taking precedence, and the extra entries.
    """
    base, extra = Config(), {}
    if file is not None:
        path = Path(file).expanduser()
        settings, spelled = yaml_files.read(path), {normal_name(key): key for key in extra_keys}
        for key in list(settings):
            if normal_name(key) in spelled:
                extra[spelled[normal_name(key)]] = settings.pop(key)
        base = base.updated(settings, path.parent)
    return base.updated(given), extra


def read_grid(in_file: Any, entries: list[str] | None, given: Mapping[str, Any]) -> dict[str, Any]:
    """Merge the file's grid with the `entries` of --grid, which take precedence.

    A setting or an option that is `given` as a plain flag is removed from the file's grid.
    """
    if not isinstance(in_file or {}, dict):
        raise InputError("grid must map each setting to a list of values")
    fixed = set(given)
    for name, options in given.items():
        if isinstance(options, dict):
            fixed |= {setting_name(f"{name}.{option}") for option in options}
    grid: dict[str, Any] = {}
    spelled: dict[str, str] = {}
    for key, values in (in_file or {}).items():
        if spelled.setdefault(setting_name(key), key) != key:
            raise InputError(f"grid: {key} is given twice; keep one")
        if setting_name(key) not in fixed:
            grid[key] = values
    for key, text in key_value_pairs(entries, "--grid takes KEY=VALUE,VALUE,..."):
        grid[spelled.setdefault(setting_name(key), key)] = cli.listed(text, "--grid")
    return grid


def key_value_pairs(entries: list[str] | None, usage: str) -> Iterator[tuple[str, str]]:
    """Split each KEY=VALUE of a repeatable flag. `usage` begins the error for a malformed one."""
    for entry in entries or []:
        key, equals, value = entry.partition("=")
        if not equals:
            raise InputError(f"{usage}, not {entry!r}")
        yield key.strip(), value
