"""The basis encoding."""

from typing import Any

import torch
from torch import Tensor

from qrkhs._core.complex_vectors import paired
from qrkhs._core.errors import InputError, whole
from qrkhs.circuits import Circuit
from qrkhs.circuits.preparation import write_integers
from qrkhs.modules.kernels.quantum import QuantumKernel


class DeltaKernel(QuantumKernel):
    """κ = 1 where x and x′ round to the same whole numbers, else 0. A complex one counts as two.

    Args:
        bits: qubits for each coordinate in the circuit. `calibrate` sets them, and makes the
            smallest gap between the points the unit of rounding.
        options: those of `QuantumKernel`.
    """

    _real_encoding = True
    bits: Tensor

    def __init__(self, bits: int = 4, **options: Any) -> None:
        super().__init__(**options)
        self.register_buffer("bits", torch.tensor(whole("bits", bits, 1, 62)))

    def calibrate(self, points: Tensor) -> None:
        points = paired(points)
        gaps = points.sort(0).values.diff(dim=0, append=points.amax(0, keepdim=True))
        rounding = 1e-9 * points.abs().amax(0)
        self.shift = points.amin(0)
        self.scale = gaps.masked_fill(gaps <= rounding, torch.inf).amin(0).nan_to_num(posinf=1.0)
        self.bits.fill_(max(1, int(self.codes(points).max()).bit_length()))

    def codes(self, points: Tensor) -> Tensor:
        """The whole numbers [..., D] that raw `points` [..., D] round to."""
        return _rounded(self._scaled(points))

    def encode(self, x: Tensor) -> Circuit:
        bits, codes = int(self.bits), _rounded(x).long()
        if codes.min() < 0 or codes.max() >= 2**bits:
            raise InputError(
                f"the basis encoding holds 0 to {2**bits - 1}; raise bits or call calibrate(points)"
            )
        parts = [
            write_integers(Circuit(**{f"feature{i}": bits}), f"feature{i}", code)
            for i, code in enumerate(codes.unbind(-1))
        ]
        return Circuit().then(*parts)

    def closed_form(self, x1: Tensor, x2: Tensor) -> Tensor:
        return (torch.cdist(_rounded(x1), _rounded(x2), p=1) == 0).double()


def _rounded(x: Tensor) -> Tensor:
    return (x.detach() + 0.5).floor()
