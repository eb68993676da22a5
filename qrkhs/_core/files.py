"""Writing files so that a crash leaves the old content or the new, never a part."""

import contextlib
import csv
import io
import os
import shutil
import time
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, BinaryIO

from filelock import FileLock, Timeout

from qrkhs._core.errors import InputError, TrainingError, first_line

_LOCK, _PARTIAL = ".lock", ".partial"
# Seconds to wait before each new try at replacing a file that a reader holds; 2.55 in all.
_PAUSES = tuple(0.01 * 2**k for k in range(8))


@contextlib.contextmanager
def atomic(path: Path) -> Iterator[BinaryIO]:
    """A file that takes the place of `path` only once it is whole and on disk."""
    partial = path.with_name(path.name + _PARTIAL)
    try:
        with partial.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        _replace(partial, path)
    except (OSError, RuntimeError) as error:  # torch.save reports a full disk as RuntimeError
        raise cannot_write(path, error) from None
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()


def cannot_write(path: Path, error: Exception) -> TrainingError:
    """The error for a failed write."""
    held = isinstance(error, PermissionError)
    mend = "close any program that holds it, or allow writing," if held else "free some space"
    return TrainingError(f"cannot write {path} ({first_line(error)}); {mend} and resume")


def _replace(source: Path, target: Path) -> None:
    """Rename a file over another. Windows refuses while a viewer or a virus scanner reads one."""
    for pause in _PAUSES:
        try:
            source.replace(target)
            return
        except PermissionError:
            time.sleep(pause)
    source.replace(target)


def write_text(path: Path, text: str) -> None:
    """Write UTF-8 text atomically."""
    with atomic(path) as file:
        file.write(text.encode())


def columns_of(rows: Sequence[Mapping[str, Any]]) -> list[str]:
    """All keys, in the order in which they first appear."""
    return list(dict.fromkeys(key for row in rows for key in row))


def csv_text(rows: Sequence[Mapping[str, Any]], columns: Sequence[str], header: bool = True) -> str:
    """Rows as CSV; floats keep every bit."""
    text = io.StringIO()
    writer = csv.DictWriter(text, columns, lineterminator="\n")
    if header:
        writer.writeheader()
    writer.writerows(rows)
    return text.getvalue()


def write_csv(path: Path, rows: Sequence[Mapping[str, Any]]) -> None:
    """Write a table atomically."""
    write_text(path, csv_text(rows, columns_of(rows)))


def is_unused(folder: Path) -> bool:
    """Whether a folder is missing, or holds only what a crash before any real write leaves."""
    if not folder.is_dir():
        return not folder.exists()
    return all(path.name == _LOCK or path.suffix == _PARTIAL for path in folder.iterdir())


def check_unused(folder: Path, mend: str = "") -> None:
    """Refuse to write over anything."""
    if not is_unused(folder):
        raise InputError(f"{folder} already exists and is not empty; choose another folder{mend}")


@contextlib.contextmanager
def locked(folder: Path, wait: bool = False, tidy: bool = False) -> Iterator[None]:
    """Hold a folder, making it if need be. The system frees the lock if the process dies.

    With `tidy`, a folder that is still unused at the end is removed.
    """
    lock = FileLock(folder / _LOCK, timeout=-1 if wait else 0)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock.acquire()
    except Timeout:
        raise InputError(f"another process is writing {folder}; wait for it or stop it") from None
    except OSError as error:
        raise InputError(f"cannot use {folder} ({error.strerror}); choose another folder") from None
    try:
        yield
    finally:
        lock.release()
        if tidy and is_unused(folder):
            shutil.rmtree(folder, ignore_errors=True)
