"""Quantum policy gradient in reproducing kernel Hilbert space.

Importing this package is cheap: PyTorch is loaded by the subpackages that need it.
"""

from typing import TYPE_CHECKING, Any

from qrkhs._core.errors import InputError, TrainingError

if TYPE_CHECKING:
    from qrkhs.experiments.loading import load_policy

__version__ = "0.3.0"
__all__ = ["InputError", "TrainingError", "load_policy"]


def __getattr__(name: str) -> Any:
    if name == "load_policy":
        from qrkhs.experiments.loading import load_policy

        return load_policy
    raise AttributeError(f"module 'qrkhs' has no attribute {name!r}")
