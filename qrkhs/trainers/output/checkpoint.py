"""The checkpoint file: tensors and plain data only, under a format version."""

import pickle
import warnings
import zipfile
from pathlib import Path
from typing import Any

import torch

from qrkhs._core import files
from qrkhs._core.errors import InputError

NAME = "checkpoint.pt"
FORMAT = 2
_PARTS = ("config", "spaces", "trainer")


def save(path: Path, contents: dict[str, Any]) -> None:
    """Write a checkpoint atomically, unless it could not be read back safely."""
    _check_plain(contents, "the checkpoint")
    with files.atomic(path) as file:
        torch.save({"qrkhs_format": FORMAT, **contents}, file)


def load(path: Path) -> dict[str, Any]:
    """Read a checkpoint, or the one in a run folder, without running any code from it."""
    path = path / NAME if path.is_dir() else path
    if not path.is_file():
        raise InputError(f"there is no checkpoint at {path}; give the folder of a run")
    try:
        with zipfile.ZipFile(path) as archive:
            if sum(member.file_size for member in archive.infolist()) > path.stat().st_size:
                raise pickle.UnpicklingError  # ours are not compressed; this one could be a bomb
            if archive.testzip() is not None:
                raise zipfile.BadZipFile
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            contents = torch.load(path, map_location="cpu", weights_only=True)
    except pickle.UnpicklingError:
        contents = None
    except Exception:  # damage can surface as almost any error of the two readers
        raise InputError(
            f"{path} is cut short, damaged or not a checkpoint; restore it from a copy"
        ) from None
    version = contents.get("qrkhs_format") if isinstance(contents, dict) else None
    if isinstance(version, int) and version > FORMAT:
        raise InputError(
            f"{path} has checkpoint format {version}, newer than our {FORMAT}; upgrade qrkhs"
        )
    if version not in range(1, FORMAT + 1) or not all(
        isinstance(contents.get(part), dict) for part in _PARTS
    ):
        raise InputError(f"{path} is not a qrkhs checkpoint; give the folder of a run")
    return contents if version == FORMAT else _from_format_1(contents)


def _from_format_1(contents: dict[str, Any]) -> dict[str, Any]:
    """Format 1 knew one optimiser and no scheduler. Whatever else is configured starts afresh."""
    trainer = {"qrkhs.optimisers": {}} | contents["trainer"]
    return contents | {"qrkhs_format": FORMAT, "trainer": trainer}


def _check_plain(value: Any, where: str) -> None:
    if isinstance(value, dict):
        for key, item in value.items():
            _check_plain(item, f"{where}[{key!r}]")
    elif type(value) in (list, tuple, set):
        for item in value:
            _check_plain(item, where)
    elif type(value) not in (type(None), bool, int, float, str, bytes) and not torch.is_tensor(
        value
    ):
        raise InputError(
            f"{where} holds a {type(value).__name__}; a state_dict may hold only tensors, "
            "Python numbers, strings, lists and dicts"
        )
