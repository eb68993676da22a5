"""Recording a function that was passed as an option, so that a saved run can import it again."""

import sys
from typing import Any

from qrkhs._core.constructor_args import Configurable


def record_import_path(part: Configurable, option: str, function: Any) -> None:
    """Store a function or class in the part's recorded options as its import path.

    Nothing changes if another process could not import it, or if it is not what the caller
    passed as `option`, because a subclass has supplied its own.
    """
    module, name = getattr(function, "__module__", ""), getattr(function, "__qualname__", "")
    importable = module != "__main__" and getattr(sys.modules.get(module), name, None) is function
    if importable and part._construction.options.get(option) is function:
        part._construction.options[option] = f"{module}.{name}"
