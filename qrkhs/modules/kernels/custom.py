"""The kernel of a user's own encoding."""

from collections.abc import Callable
from typing import Any

from torch import Tensor

from qrkhs.circuits import Circuit
from qrkhs.modules.kernels.quantum import QuantumKernel


class CircuitKernel(QuantumKernel):
    """The fidelity kernel of `encoding`, which maps inputs [..., D] to a batched `Circuit`.

    If the encoding is an `nn.Module`, its parameters are the kernel's. The `options` are those of
    `QuantumKernel`.
    """

    def __init__(self, encoding: Callable[[Tensor], Circuit], **options: Any) -> None:
        super().__init__(**options)
        self.encoding = encoding

    def encode(self, x: Tensor) -> Circuit:
        return self.encoding(x)
