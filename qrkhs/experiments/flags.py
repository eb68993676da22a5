"""The flags that `sweep` and `compare` share. This module loads no PyTorch."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from qrkhs._core.errors import InputError, normal_name
from qrkhs.experiments import cli, yaml_files
from qrkhs.experiments.config import Config


def add_workers(parser: cli.Parser) -> None:
    """Add the flags that say where the runs go."""
    parser.add_argument(
        "--workers", type=int, metavar="N", help="runs at a time; by default cores / threads"
    )
    parser.add_argument("--threads", type=int, default=1, metavar="N", help="for each run (1)")
    parser.add_argument(
        "--backend", default="joblib", metavar="NAME", help="joblib (default) or ray"
    )
    parser.add_argument("--address", metavar="HOST:PORT", help="a running Ray cluster, or auto")


def read_config(
    file: str | Path | None, given: Mapping[str, Any], own_keys: Sequence[str]
) -> tuple[Config, dict[str, Any]]:
    """The settings in `file` under those `given` as flags, and what it holds of `own_keys`."""
    base, own = Config(), {}
    if file is not None:
        path = Path(file).expanduser()
        settings, spelled = yaml_files.read(path), {normal_name(key): key for key in own_keys}
        for key in list(settings):
            if normal_name(key) in spelled:
                own[spelled[normal_name(key)]] = settings.pop(key)
        base = base.updated(settings, path.parent)
    return base.updated(given), own


def read_grid(in_file: Any, entries: list[str] | None, given: Mapping[str, Any]) -> dict[str, Any]:
    """The grid `in_file`, less the settings `given` as flags, under the `entries` of --grid."""
    if not isinstance(in_file or {}, dict):
        raise InputError("grid must map each setting to a list of values")
    grid = {
        key: values
        for key, values in (in_file or {}).items()
        if normal_name(key).replace("-", "_") not in given
    }
    for entry in entries or []:
        key, equals, values = entry.partition("=")
        if not equals:
            raise InputError(f"--grid takes KEY=VALUE,VALUE,..., not {entry!r}")
        grid[key.strip()] = cli.listed(values, "--grid")
    return grid
