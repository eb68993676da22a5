"""Quantum policy gradient in reproducing kernel Hilbert space.

This package implements the algorithms of Bossens, Bharti and Thompson, arXiv:2411.06650. Start with
`qrkhs.trainers`. Importing `qrkhs` itself is fast, because only its subpackages load PyTorch.
"""

from typing import TYPE_CHECKING, Any

from qrkhs._core.errors import InputError, TrainingError

if TYPE_CHECKING:
    from qrkhs.experiments.loading import load_policy

__version__ = "0.3.0"
__all__ = ["InputError", "TrainingError", "load_policy"]


def __getattr__(name: str) -> Any:
    """Import `load_policy` on first use, because it needs PyTorch."""
    if name == "load_policy":
        from qrkhs.experiments.loading import load_policy

        return load_policy
    raise AttributeError(f"module 'qrkhs' has no attribute {name!r}")
