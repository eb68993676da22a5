"""Converting options to the plain data that configuration files and checkpoints store.

Those files describe each object by a *recipe*: the name of its class and its constructor's options
as plain data. So they never need pickled objects.
"""

import numbers
import os
from collections.abc import Mapping
from typing import Any

CONFIG_FORMAT = 2  # the version of the format of configuration files
PYTHON_OBJECT = "<python object>"  # replaces an option that cannot be written as plain data


def plain(value: Any) -> Any:
    """Convert `value` to real numbers, strings, lists and dicts.

    A complex number becomes a string such as "1-2j". An object that cannot be converted becomes
    `PYTHON_OBJECT`, as does a mapping with such keys or with tuples as keys.
    """
    if value is None or isinstance(value, bool):
        return value
    if isinstance(value, str):
        return str.__str__(value)  # the bare text of a subclass, such as NumPy's or an enumeration
    if isinstance(value, numbers.Real):
        return int(value) if isinstance(value, numbers.Integral) else float(value)
    if isinstance(value, numbers.Complex):
        return str(complex(value)).strip("()")
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, Mapping):
        keys = [plain(key) for key in value]
        if any(isinstance(key, list | dict) or key == PYTHON_OBJECT for key in keys):
            return PYTHON_OBJECT
        return dict(zip(keys, map(plain, value.values()), strict=True))
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if "complex" in str(getattr(value, "dtype", "")):
        return plain(value.tolist())
    return value.tolist() if hasattr(value, "tolist") else PYTHON_OBJECT
