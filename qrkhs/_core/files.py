"""Atomic file writes, CSV tables, and locks on output folders.

After a crash, a file that is written here has either its old content or its new content.
"""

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
_RETRY_DELAYS = tuple(0.01 * 2**k for k in range(8))  # seconds, 2.55 in total; see `_replace`


@contextlib.contextmanager
def atomic(path: Path) -> Iterator[BinaryIO]:
    """Open a temporary file that replaces `path` once it has been completely written to disk."""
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
    """Return the error for a failed write to `path`, with advice that fits its cause."""
    denied = isinstance(error, PermissionError)
    advice = "close any program that holds it, or allow writing," if denied else "free some space"
    return TrainingError(f"cannot write {path} ({first_line(error)}); {advice} and resume")


def _replace(source: Path, target: Path) -> None:
    """Rename `source` to `target`, retrying while that is denied.

    Windows denies it for as long as another program, such as a virus scanner, has the file open.
    """
    for delay in _RETRY_DELAYS:
        with contextlib.suppress(PermissionError):
            source.replace(target)
            return
        time.sleep(delay)
    source.replace(target)


def write_text(path: Path, text: str) -> None:
    """Write UTF-8 text atomically."""
    with atomic(path) as file:
        file.write(text.encode())


def columns_of(rows: Sequence[Mapping[str, Any]]) -> list[str]:
    """Return the keys of all `rows`, in order of first appearance."""
    return list(dict.fromkeys(key for row in rows for key in row))


def csv_text(rows: Sequence[Mapping[str, Any]], columns: Sequence[str], header: bool = True) -> str:
    """Format `rows` as CSV, with floats at full precision."""
    text = io.StringIO()
    writer = csv.DictWriter(text, columns, lineterminator="\n")
    if header:
        writer.writeheader()
    writer.writerows(rows)
    return text.getvalue()


def write_csv(path: Path, rows: Sequence[Mapping[str, Any]]) -> None:
    """Write `rows` to a CSV file atomically."""
    write_text(path, csv_text(rows, columns_of(rows)))


def is_unused(folder: Path) -> bool:
    """Return True if `folder` is missing, or contains only a lock and partly written files."""
    if not folder.is_dir():
        return not folder.exists()
    return all(path.name == _LOCK or path.suffix == _PARTIAL for path in folder.iterdir())


def check_unused(folder: Path, advice: str = "") -> None:
    """Raise an `InputError` if `folder` has contents. `advice` is appended to the message."""
    if not is_unused(folder):
        raise InputError(f"{folder} already exists and is not empty; choose another folder{advice}")


@contextlib.contextmanager
def locked(folder: Path, wait: bool = False, tidy: bool = False) -> Iterator[None]:
    """Create `folder` if needed, and lock it against other processes inside the block.

    The operating system releases the lock if the process dies.

    Args:
        folder: the folder to lock.
        wait: if True, wait for another process's lock instead of raising an `InputError`.
        tidy: if True, remove the folder afterwards if nothing was written to it.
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
