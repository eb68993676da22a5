"""Saving and loading the checkpoint file, which holds only tensors and plain data."""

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
_REQUIRED = ("config", "spaces", "trainer")


def packed(contents: dict[str, Any]) -> dict[str, Any]:
    """Return `contents` in storable form, or raise an error that names the unstorable entry."""
    return storable.pack({"qrkhs_format": FORMAT, **contents}, "the checkpoint")


def save(path: Path, contents: dict[str, Any]) -> None:
    """Write a checkpoint. It replaces the previous one only after it has been read back."""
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
                raise pickle.UnpicklingError  # we never compress, so this may be a zip bomb
            if archive.testzip() is not None:
                raise zipfile.BadZipFile
        contents = storable.unpack(_read(path))
    except pickle.UnpicklingError:
        contents = None
    except Exception:  # a damaged file can make zipfile or PyTorch raise almost anything
        raise InputError(
            f"{path} is cut short, damaged or not a checkpoint; restore it from a copy"
        ) from None
    version = contents.get("qrkhs_format") if isinstance(contents, dict) else None
    if isinstance(version, int) and version > FORMAT:
        raise InputError(f"{path} has the newer checkpoint format {version}; upgrade qrkhs")
    known_format = version in range(1, FORMAT + 1)
    if not (known_format and all(isinstance(contents.get(key), dict) for key in _REQUIRED)):
        raise InputError(f"{path} is not a qrkhs checkpoint; give the folder of a run")
    if version == 1:  # it stored one optimiser and no schedulers, so any others start afresh
        contents["trainer"].setdefault("qrkhs.optimisers", {})
    return contents | {"qrkhs_format": FORMAT}


def _read(path: str | Path) -> Any:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return torch.load(path, map_location="cpu", weights_only=True)
