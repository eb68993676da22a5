"""Choosing the reader for a file that holds a finite MDP."""

from pathlib import Path
from typing import Any

from qrkhs._core.errors import InputError, normal_name, unknown
from qrkhs._core.table_files import LIST_SUFFIXES, WORKBOOK_SUFFIXES
from qrkhs.envs.tabular.mdp import TabularMDP
from qrkhs.envs.tabular.npz import read_npz
from qrkhs.envs.tabular.transition_list import read_csv

# What to do with the formats that we do not read.
_CONVERSIONS = {
    ".mat": "convert it with numpy.savez('task.npz', **scipy.io.loadmat(path)), or pass the "
    "arrays from loadmat to TabularMDP",
    **dict.fromkeys(WORKBOOK_SUFFIXES, "save the sheet of transitions as a .csv file"),
}


def read_table_file(name: str, settings: dict[str, Any], options: dict[str, Any]) -> TabularMDP:
    """Read the file `name`. `settings` may give `gamma` and `horizon`, and `options` the start."""
    path, suffix = Path(name).expanduser(), "." + name.lower().rpartition(".")[2]
    if suffix in _CONVERSIONS:
        raise InputError(f"cannot read {path}, since it is no .npz or .csv; {_CONVERSIONS[suffix]}")
    valid = ["initial"] if suffix in LIST_SUFFIXES else []
    options = {normal_name(key): value for key, value in options.items()}
    for key in options:
        if key not in valid:
            raise unknown(f"option of a {suffix} file:", key, valid)
    if suffix in LIST_SUFFIXES:
        return read_csv(path, **options, **settings)
    return read_npz(path, **settings)
