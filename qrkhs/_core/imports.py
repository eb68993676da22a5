"""Importing a user's class by its path, such as `my_module.MyTrainer`.

An import runs code, so a path that comes from a saved run is imported only if the user trusts that
run. Code that opens a run does so inside `with imports_allowed(trust):`.
"""

import pkgutil
import sys
from pathlib import Path
from typing import Any

from qrkhs._core.compat.class_paths import public_path
from qrkhs._core.context import ScopedValue
from qrkhs._core.errors import InputError, first_line

_IMPORTS_ALLOWED = ScopedValue(True)
imports_allowed = _IMPORTS_ALLOWED.set_to


def import_object(path: str) -> Any:
    """Import and return the object at `path`. This runs the code of its module.

    The working directory is searched too, so that `qrkhs train` finds the same modules as
    `python -m qrkhs.train`.
    """
    check_import(path)
    here = str(Path.cwd())
    sys.path.append(here)
    try:
        return pkgutil.resolve_name(public_path(path))
    except (ImportError, AttributeError, SyntaxError) as error:
        raise InputError(
            f"cannot import {path!r} ({first_line(error)}); "
            "give module.Class, with the module in this folder or installed"
        ) from None
    finally:
        del sys.path[len(sys.path) - 1 - sys.path[::-1].index(here)]  # the last occurrence


def is_import_path(name: str) -> bool:
    """Return True if `name` looks like `package.module.Class` or `package.module:Class`."""
    parts = name.replace(":", ".").split(".")
    return len(parts) > 1 and all(part.isidentifier() for part in parts)


def check_import(path: str) -> None:
    """Raise an `InputError` if `path` comes from a saved run that the user has not trusted."""
    if not _IMPORTS_ALLOWED.get():
        raise InputError(
            f"the saved run needs the import of {path!r}, which runs code; "
            "if you trust it, pass --trust (trust=True in Python)"
        )
