"""A record of whether centres and length scales were chosen automatically or by the user.

Training may move automatic centres, but leaves alone those that a user gave or has changed.
"""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from qrkhs.modules.kernels.registry import Kernel


class Provenance:
    """A snapshot of the centres and length scales that were last chosen automatically.

    Args:
        name: the kernel's name.
        options: the options that the kernel was built with.
        open_count: True if the number of centres was also chosen automatically.

    Attributes:
        width: the `width` option of a Matérn or RBF kernel whose length scales came from data. For
            any other kernel it is None.
    """

    def __init__(self, name: str, options: Mapping[str, Any], open_count: bool) -> None:
        self.open_count = open_count
        from_data = options.get("calibrate") and options.get("lengthscale") is None
        self.width = options.get("width") if from_data and name in ("matern", "rbf") else None
        self._chosen: list[Tensor] | None = None

    def note(self, kernel: Kernel, centres: Tensor, chosen: bool = True) -> None:
        """Take a snapshot of `kernel` and `centres` if `chosen` is True, and otherwise drop it."""
        tensors = (centres, *kernel.parameters())
        self._chosen = [tensor.detach().cpu().clone() for tensor in tensors] if chosen else None

    def holds(self, kernel: Kernel, centres: Tensor) -> bool:
        """Return True if `kernel` and `centres` [N, D] are exactly equal to the snapshot.

        The answer is always False unless the length scales came from data; see `width`.
        """
        tensors = [centres, *kernel.parameters()]
        if self.width is None or self._chosen is None or len(tensors) != len(self._chosen):
            return False
        pairs = zip(tensors, self._chosen, strict=True)
        return all(torch.equal(current.detach().to(saved), saved) for current, saved in pairs)
