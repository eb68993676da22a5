"""Atomic file writes, CSV tables, and locks on output folders.

After a crash, a file that is written here has either its old content or its new content.
Nothing is written through a symbolic or a hard link.
"""

import contextlib
import csv
import io
import os
import re
import time
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, BinaryIO

from filelock import FileLock, Timeout

from qrkhs._core.errors import InputError, TrainingError, first_line

_LOCK, _PARTIAL = ".lock", ".partial"
_RETRY_DELAYS = tuple(0.01 * 2**k for k in range(8))  # seconds, 2.55 in total; see `_replace`
_FORMULA = re.compile(r"'*(\s*[=+@-]|[\t\r])")  # the start of a spreadsheet formula, even if quoted


@contextlib.contextmanager
def atomic(path: Path) -> Iterator[BinaryIO]:
    """Open a temporary file that replaces `path` once it has been completely written to disk.

    If `path` is a link, the link is replaced, and the file that it leads to stays as it is.
    """
    partial = path.with_name(f"{path.name}.qrkhs{_PARTIAL}")
    try:
        partial.unlink(missing_ok=True)  # a killed process may have left it
        with partial.open("xb") as file:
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


def append_text(path: Path, text: str) -> None:
    """Append UTF-8 text to a file, which is created if needed. A link is refused."""
    if is_link(path):
        raise InputError(f"{path} is a link, so another file would change; replace it with a copy")
    try:
        with path.open("ab") as file:
            file.write(text.encode())
    except OSError as error:
        raise cannot_write(path, error) from None


def is_link(path: Path) -> bool:
    """Return True if `path` is a symbolic link, or one of several hard links to a file."""
    return path.is_symlink() or (path.is_file() and path.stat().st_nlink > 1)


def columns_of(rows: Sequence[Mapping[str, Any]]) -> list[str]:
    """Return the keys of all `rows`, in order of first appearance."""
    return list(dict.fromkeys(key for row in rows for key in row))


def csv_text(rows: Sequence[Mapping[str, Any]], columns: Sequence[str], header: bool = True) -> str:
    """Format `rows` as CSV, with floats at full precision.

    Text that a spreadsheet would run as a formula gets a leading apostrophe. `read_csv` removes it.
    """
    lines: list[list[Any]] = [list(columns)] if header else []
    lines += [[row.get(column) for column in columns] for row in rows]
    return "".join(map(_csv_line, lines))


def _csv_line(cells: Sequence[Any]) -> str:
    text = io.StringIO()
    csv.writer(text).writerow(map(_as_text, cells))  # its line end makes it quote both \r and \n
    return text.getvalue().removesuffix("\r\n") + "\n"


def _as_text(cell: Any) -> Any:
    return f"'{cell}" if isinstance(cell, str | Path) and _FORMULA.match(str(cell)) else cell


def write_csv(path: Path, rows: Sequence[Mapping[str, Any]]) -> None:
    """Write `rows` to a CSV file atomically."""
    write_text(path, csv_text(rows, columns_of(rows)))


def read_csv(path: Path) -> list[dict[str, str]]:
    """Read the rows of a file from `write_csv`, with each text as it was given."""
    with path.open(encoding="utf-8", newline="") as file:
        columns, *rows = [list(map(_as_given, line)) for line in csv.reader(file)] or [[]]
    return [dict(zip(columns, row, strict=False)) for row in rows if row]


def _as_given(cell: str) -> str:
    return cell.removeprefix("'") if _FORMULA.match(cell) else cell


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
        _check_lock_file(folder / _LOCK)
        lock.acquire()
    except Timeout:
        raise InputError(f"another process is writing {folder}; wait for it or stop it") from None
    except OSError as error:
        raise InputError(f"cannot use {folder} ({error.strerror}); choose another folder") from None
    try:
        yield
    finally:
        lock.release()
        with contextlib.suppress(OSError):
            if tidy and all(path.name == _LOCK for path in folder.iterdir()):
                (folder / _LOCK).unlink(missing_ok=True)
                folder.rmdir()


def _check_lock_file(path: Path) -> None:
    """Refuse a lock file that is not ours, because some versions of filelock would empty it.

    Ours is empty, or starts with a process id on a file system that has no locks.
    """
    has_contents = path.is_file() and path.stat().st_size > 0
    if path.is_symlink() or (has_contents and not re.match(rb"\d+\n", path.read_bytes())):
        raise InputError(f"{path} is not qrkhs's lock file; move it, or choose another folder")
