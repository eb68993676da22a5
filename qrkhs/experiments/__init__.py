"""Comparisons, error curves, resource reports and sweeps: the code behind the commands.

The exported names are imported on first use, so that `--help` does not wait for PyTorch.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from qrkhs.experiments.comparison.api import compare
    from qrkhs.experiments.curves import save_curves
    from qrkhs.experiments.resources import resource_report

__all__ = ["compare", "resource_report", "save_curves"]
_MODULES = {"compare": "comparison.api", "resource_report": "resources", "save_curves": "curves"}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_MODULES[name]}"), name)
