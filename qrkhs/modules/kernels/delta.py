"""The Kronecker delta kernel, which comes from the basis encoding."""

from typing import Any

import torch
from torch import Tensor

from qrkhs._core.complex_vectors import paired
from qrkhs._core.errors import InputError, whole
from qrkhs.circuits import Circuit
from qrkhs.circuits.preparation import write_integers
from qrkhs.modules.kernels.quantum import QuantumKernel


class DeltaKernel(QuantumKernel):
    """The Kronecker delta kernel, which comes from the basis encoding x ↦ |round(x)⟩.

        κ(x, x′) = 1 if round(x) = round(x′), and 0 otherwise

    A complex coordinate counts as two real ones.

    Args:
        bits: the number of qubits for each coordinate in the circuit. `calibrate` replaces it.
        options: passed on to `QuantumKernel`.

    Examples:
        >>> DeltaKernel()(torch.tensor([[1.0], [1.2], [2.0]])).to_dense()[0].tolist()
        [1.0, 1.0, 0.0]

    References:
        Bossens, Bharti and Thompson, arXiv:2411.06650, Table 2, row 1.
    """

    _real_encoding = True
    bits: Tensor

    def __init__(self, bits: int = 4, **options: Any) -> None:
        super().__init__(**options)
        self.register_buffer("bits", torch.tensor(whole("bits", bits, 1, 62)))

    def calibrate(self, points: Tensor) -> None:
        """Round in units of the smallest gap between `points` [n, D], with enough bits for all."""
        points = paired(points)
        gaps = points.sort(0).values.diff(dim=0, append=points.amax(0, keepdim=True))
        rounding = 1e-9 * points.abs().amax(0)
        self.shift = points.amin(0)
        self.scale = gaps.masked_fill(gaps <= rounding, torch.inf).amin(0).nan_to_num(posinf=1.0)
        self.bits.fill_(max(1, int(self.codes(points).max()).bit_length()))

    def codes(self, points: Tensor) -> Tensor:
        """Return the integers [..., D] that unscaled `points` [..., D] round to."""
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
