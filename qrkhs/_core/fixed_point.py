"""Fixed-point registers of k bits."""

from dataclasses import dataclass

import torch
from torch import Tensor

from qrkhs._core.errors import whole

_MOST_BITS = 52  # float64 holds no more


def checked_bits(name: str, bits: int | None) -> int | None:
    """A register's size, or None for exact values. One bit would hold only the sign."""
    return None if bits is None else whole(name, bits, 2, _MOST_BITS)


@dataclass(frozen=True)
class FixedPoint:
    """Registers whose code c stands for (c − zero)·step. So 0 is always exact.

    Attributes:
        step: the gap between two values, one for each register, [...].
        zero: the code of 0, [...].
    """

    step: Tensor
    zero: Tensor

    @classmethod
    def spanning(cls, low: Tensor, high: Tensor, bits: int) -> "FixedPoint":
        """The finest registers of that many `bits` that hold 0 and all from `low` to `high` [...].

        Where values have both signs, one bit is the sign, and the range is symmetric.
        """
        signed = (low < 0) & (high > 0)
        levels = torch.where(signed, 2 ** (bits - 1) - 1, 2**bits - 1)
        reach = torch.maximum(-low, high)
        return cls(torch.where(reach > 0, reach / levels, 1), levels * (low < 0))

    def codes(self, values: Tensor) -> Tensor:
        """The code of the nearest value that the register holds, for `values` [K, ...]."""
        return (values / self.step).round().long() + self.zero

    def values(self, codes: Tensor) -> Tensor:
        """What `codes` [K, ...] stand for."""
        return (codes - self.zero) * self.step

    def rounded(self, values: Tensor) -> Tensor:
        """The nearest value that the register holds, for each of `values` [K, ...]."""
        return self.values(self.codes(values))
