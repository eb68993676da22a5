"""Telling centres and scales that qrkhs chose from those that a user gave or has since changed."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from qrkhs.modules.kernels.registry import Kernel


class Origin:
    """What a basis was given, and how it stood when qrkhs last chose for it.

    Args:
        name: the kernel's name.
        options: the options that it was made with.
        open_count: whether the number of centres was left to qrkhs too.

    Attributes:
        width: that of a Matérn or RBF kernel whose length scales came from data, or else None.
    """

    def __init__(self, name: str, options: Mapping[str, Any], open_count: bool) -> None:
        self.open_count = open_count
        from_data = options.get("calibrate") and options.get("lengthscale") is None
        self.width = options.get("width") if from_data and name in ("matern", "rbf") else None
        self._chosen: list[Tensor] | None = None

    def note(self, kernel: Kernel, centres: Tensor, chosen: bool = True) -> None:
        """Record whether this `kernel` and these `centres` [N, D] were `chosen` by qrkhs."""
        tensors = (centres, *kernel.parameters())
        self._chosen = [tensor.detach().cpu().clone() for tensor in tensors] if chosen else None

    def holds(self, kernel: Kernel, centres: Tensor) -> bool:
        """Whether `kernel` and `centres` [N, D] are still, to the bit, what qrkhs chose."""
        tensors = [centres, *kernel.parameters()]
        if self.width is None or self._chosen is None or len(tensors) != len(self._chosen):
            return False
        pairs = zip(tensors, self._chosen, strict=True)
        return all(torch.equal(now.detach().to(then), then) for now, then in pairs)
