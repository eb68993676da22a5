"""Fixed-point numbers, as the k-bit reward and gradient registers of a circuit store them."""

from dataclasses import dataclass

import torch
from torch import Tensor

from qrkhs._core.errors import whole

_MAX_BITS = 52  # the mantissa of a float64


def checked_bits(name: str, bits: int | None) -> int | None:
    """Check a register size. None means no rounding; one bit could hold only the sign."""
    return None if bits is None else whole(name, bits, 2, _MAX_BITS)


@dataclass(frozen=True)
class FixedPoint:
    """Registers in which the integer code c represents (c − zero)·step, so 0 is always exact.

    Attributes:
        step: the spacing of the values of each register, [...].
        zero: the code that represents 0 in each register, [...].
    """

    step: Tensor
    zero: Tensor

    @classmethod
    def spanning(cls, low: Tensor, high: Tensor, bits: int) -> "FixedPoint":
        """Return the finest registers of that many `bits` that cover 0 and [`low`, `high`].

        If a register must hold both signs, its range is symmetric about 0.
        """
        signed = (low < 0) & (high > 0)
        levels = torch.where(signed, 2 ** (bits - 1) - 1, 2**bits - 1)
        magnitude = torch.maximum(-low, high)
        return cls(torch.where(magnitude > 0, magnitude / levels, 1), levels * (low < 0))

    def codes(self, values: Tensor) -> Tensor:
        """Return the code of the nearest representable number to each of `values` [K, ...]."""
        return (values / self.step).round().long() + self.zero

    def values(self, codes: Tensor) -> Tensor:
        """Return the numbers that `codes` [K, ...] represent."""
        return (codes - self.zero) * self.step

    def rounded(self, values: Tensor) -> Tensor:
        """Round each of `values` [K, ...] to the nearest representable number."""
        return self.values(self.codes(values))
