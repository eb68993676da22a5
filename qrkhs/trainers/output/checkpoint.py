"""The checkpoint file: tensors and plain data only, under a format version."""

import pickle
import warnings
import zipfile
from pathlib import Path
from typing import Any

import torch

from qrkhs._core import files
from qrkhs._core.errors import InputError
from qrkhs.trainers.output import storable

NAME = "checkpoint.pt"
FORMAT = 2
_PARTS = ("config", "spaces", "trainer")


def packed(contents: dict[str, Any]) -> dict[str, Any]:
    """`contents` as they are stored. State that has no such form is refused by its name."""
    return storable.pack({"qrkhs_format": FORMAT, **contents}, "the checkpoint")


def save(path: Path, contents: dict[str, Any]) -> None:
    """Write a checkpoint. It takes the place of the last one only once it has been read back."""
    stored = packed(contents)
    with files.atomic(path) as file:
        try:
            torch.save(stored, file)
            file.flush()
            _read(file.name)
        except (pickle.PickleError, TypeError, AttributeError, ValueError):
            raise storable.unloadable(stored, "the checkpoint") from None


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
        contents = storable.unpack(_read(path))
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


def _read(path: str | Path) -> Any:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return torch.load(path, map_location="cpu", weights_only=True)
