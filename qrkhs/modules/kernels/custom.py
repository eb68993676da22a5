"""The quantum kernel of an encoding circuit that the user provides."""

from collections.abc import Callable
from typing import Any

from torch import Tensor

from qrkhs.circuits import Circuit
from qrkhs.modules.kernels.quantum import QuantumKernel


class CircuitKernel(QuantumKernel):
    """The quantum kernel κ(x, x′) = |⟨φ(x)|φ(x′)⟩|² of your own encoding φ.

    Args:
        encoding: maps inputs [..., D] to the batched `Circuit` that prepares |φ(x)⟩. If it is an
            `nn.Module`, its parameters become the kernel's.
        options: passed on to `QuantumKernel`.

    References:
        Bossens, Bharti and Thompson, arXiv:2411.06650, Section 2.2.
    """

    def __init__(self, encoding: Callable[[Tensor], Circuit], **options: Any) -> None:
        super().__init__(**options)
        self.encoding = encoding

    def encode(self, x: Tensor) -> Circuit:
        return self.encoding(x)
