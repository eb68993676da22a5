"""Saving and loading the checkpoint file, which holds only tensors and plain data."""

import contextlib
import pickle
import sys
import warnings
import zipfile
from collections import deque
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch

from qrkhs._core import files
from qrkhs._core.errors import InputError, TrainingError, first_line
from qrkhs.trainers.output import expansion, storable

NAME = "checkpoint.pt"
FORMAT = 2
_REQUIRED = ("config", "spaces", "trainer")


def packed(contents: dict[str, Any]) -> dict[str, Any]:
    """Return `contents` in storable form, or raise an error that names the unstorable entry."""
    return storable.pack({"qrkhs_format": FORMAT, **contents}, "the checkpoint")


def save(path: Path, contents: dict[str, Any]) -> None:
    """Write a checkpoint. It replaces the previous one only after it has been read back."""
    stored = packed(contents)
    try:
        _write(path, stored)
    except expansion.TooLarge:  # `load` would refuse it, so store every repeat in full
        try:
            _write(path, storable.unshared(stored))
        except expansion.TooLarge:
            raise InputError(
                "the checkpoint would expand to far more than its size; let no state_dict repeat a "
                "long text many times, or hold a huge tensor without entries"
            ) from None


def _write(path: Path, stored: dict[str, Any]) -> None:
    with files.atomic(path) as file:
        try:
            torch.save(stored, file)
            file.flush()
            _read(Path(file.name))
        except (pickle.PickleError, TypeError, AttributeError, ValueError):
            raise storable.unloadable(stored, "the checkpoint") from None


def find(path: Path) -> Path:
    """Return the checkpoint file at `path`, or the one in the run folder `path`."""
    path = path / NAME if path.is_dir() else path
    if not path.is_file():
        raise InputError(f"there is no checkpoint at {path}; give the folder of a run")
    return path


def load(path: Path) -> dict[str, Any]:
    """Read a checkpoint, or the one in a run folder, without running any code from it."""
    path = find(path)
    contents: Any
    try:
        contents = storable.unpack(_read(path, verify=True))
        bounded = not isinstance(contents, dict) or _is_bounded(contents | {"trainer": None})
    except expansion.TooLarge:
        raise InputError(
            f"{path} expands to far more than its size, which is above the limit for a checkpoint; "
            "restore it from a copy"
        ) from None
    except pickle.UnpicklingError:
        contents, bounded = None, True
    except Exception:  # a damaged file can make zipfile or PyTorch raise almost anything
        raise InputError(
            f"{path} is cut short, damaged or not a checkpoint; restore it from a copy"
        ) from None
    if not bounded:
        raise InputError(
            f"{path} has a huge number or range, or a sparse tensor, in its settings; "
            "restore it from a copy"
        )
    version = contents.get("qrkhs_format") if isinstance(contents, dict) else None
    if isinstance(version, int) and version > FORMAT:
        raise InputError(f"{path} has the newer checkpoint format {version}; upgrade qrkhs")
    known_format = isinstance(version, int) and version in range(1, FORMAT + 1)
    if not (known_format and all(isinstance(contents.get(key), dict) for key in _REQUIRED)):
        raise InputError(f"{path} is not a qrkhs checkpoint; give the folder of a run")
    if version == 1:  # it stored one optimiser and no schedulers, so any others start afresh
        contents["trainer"].setdefault("qrkhs.optimisers", {})
    return contents | {"qrkhs_format": FORMAT}


@contextlib.contextmanager
def using(
    problem: str = "this is not a whole qrkhs checkpoint", mend: str = "restore it from a copy"
) -> Iterator[None]:
    """Inside the block, report a loaded entry of the wrong type or shape as an `InputError`."""
    try:
        yield
    except (InputError, TrainingError):
        raise
    except (LookupError, TypeError, ValueError, AttributeError, RuntimeError) as error:
        raise InputError(f"{problem} ({first_line(error)}); {mend}") from error


def _is_bounded(value: Any) -> bool:
    """Return False if `value` holds a range, an empty array, a sparse tensor or a huge integer.

    Each of these is small in a file, but can stand for any amount of work.
    """
    if isinstance(value, dict):
        return _is_bounded(list(value.items()))
    if isinstance(value, list | tuple | set | frozenset | deque):
        return all(map(_is_bounded, value))
    if isinstance(value, torch.Tensor):
        return value.layout == torch.strided
    if isinstance(value, int):
        return abs(value) <= sys.float_info.max
    return value.size > 0 if isinstance(value, np.ndarray) else not isinstance(value, range)


def _read(path: Path, verify: bool = False) -> Any:
    """Load the file if it is no larger than it looks. With `verify`, test its checksums first."""
    with zipfile.ZipFile(path) as archive:
        expansion.check_records(archive, path)
        if verify and archive.testzip() is not None:
            raise zipfile.BadZipFile
        expansion.check_pickle(archive, path)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return torch.load(path, map_location="cpu", weights_only=True)
