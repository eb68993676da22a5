"""Recognising a file that holds a finite MDP by its name, and choosing its reader."""

from pathlib import Path
from typing import Any

from qrkhs._core.errors import InputError, normal_name, unknown
from qrkhs.envs.tabular.mdp import TabularMDP
from qrkhs.envs.tabular.npz import read_npz
from qrkhs.envs.tabular.transition_list import read_csv

_LISTS = (".csv", ".tsv")
# What to do with the formats that we do not read.
_CONVERSIONS = {
    ".mat": "convert it with numpy.savez('task.npz', **scipy.io.loadmat(path)), or pass the "
    "arrays from loadmat to TabularMDP",
    **dict.fromkeys((".xlsx", ".xls", ".ods"), "save the sheet of transitions as a .csv file"),
}


def is_table_file(name: str) -> bool:
    """Return True if the name of an environment is a file's path, judging by its suffix."""
    return name.strip().lower().endswith((".npz", *_LISTS, *_CONVERSIONS))


def read_table_file(name: str, settings: dict[str, Any], options: dict[str, Any]) -> TabularMDP:
    """Read the file `name`. `settings` may give `gamma` and `horizon`, and `options` the start."""
    path, suffix = Path(name).expanduser(), "." + name.lower().rpartition(".")[2]
    if suffix in _CONVERSIONS:
        raise InputError(f"cannot read {path}, since it is no .npz or .csv; {_CONVERSIONS[suffix]}")
    valid = ["initial"] if suffix in _LISTS else []
    options = {normal_name(key): value for key, value in options.items()}
    for key in options:
        if key not in valid:
            raise unknown(f"option of a {suffix} file:", key, valid)
    return read_csv(path, **options, **settings) if suffix in _LISTS else read_npz(path, **settings)
