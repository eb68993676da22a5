"""The fidelity kernel and its powers, which come from the amplitude encoding."""

from typing import Any

import torch
from torch import Tensor

from qrkhs._core.errors import whole, within
from qrkhs.circuits import Circuit, prepare_amplitudes
from qrkhs.circuits.preparation import check_nonzero
from qrkhs.modules.kernels.quantum import QuantumKernel, safe_divisor

_NORM_TOLERANCE = 1e-5  # a quantum state's norm is this close to 1, even in single precision


class FidelityKernel(QuantumKernel):
    """The fidelity kernel of the amplitude encoding, for real or complex inputs.

        κ(x, x′) = |⟨x|x′⟩|² / (‖x‖² ‖x′‖²)

    The paper takes unit vectors. The normalisation and the offset are our additions.

    Args:
        offset: if it is not 0, this value is appended to x as one more amplitude. The zero vector
            can then be encoded, and x is distinguished from its multiples. `calibrate` changes an
            offset of 0 to 1.
        options: passed on to `QuantumKernel`.

    Examples:
        >>> x = torch.tensor([[1.0, 0.0], [1.0, 1.0]])
        >>> round(float(FidelityKernel()(x).to_dense()[0, 1]), 6)
        0.5

    References:
        Bossens, Bharti and Thompson, arXiv:2411.06650, Table 2, row 2.
    """

    offset: Tensor
    power = 1

    def __init__(self, offset: float = 0.0, **options: Any) -> None:
        super().__init__(**options)
        offset = within("offset", offset, "[0, inf)")
        self.register_buffer("offset", torch.tensor(offset, dtype=torch.float64))

    def calibrate(self, points: Tensor) -> None:
        """Standardise inputs like `points` [n, D], unless those are complex unit vectors.

        Complex unit vectors are quantum states already, and are encoded unchanged.
        """
        amplitudes = points.is_complex() and points.shape[1] > 1
        if amplitudes and (points.norm(dim=1) - 1).abs().max() < _NORM_TOLERANCE:
            return
        self.shift = points.mean(0)
        self.scale = safe_divisor(points.std(0, correction=0)) * points.shape[1] ** 0.5
        self.offset.fill_(float(self.offset) or 1.0)

    def encode(self, x: Tensor) -> Circuit:
        copy = prepare_amplitudes(self._amplitudes(x), "feature")
        return copy.then(*(copy.renamed(feature=f"copy{i}") for i in range(1, self.power)))

    def closed_form(self, x1: Tensor, x2: Tensor) -> Tensor:
        overlaps = self._amplitudes(x1) @ self._amplitudes(x2).mH
        if overlaps.is_complex():
            return (overlaps.real**2 + overlaps.imag**2) ** self.power
        return overlaps ** (2 * self.power)

    def _amplitudes(self, x: Tensor) -> Tensor:
        """Append the offset and normalise. Dividing by the largest entry first avoids overflow."""
        if self.offset:
            x = torch.cat([x, self.offset.to(x.dtype).expand(*x.shape[:-1], 1)], -1)
        check_nonzero(x)
        x = x / x.detach().abs().amax(-1, keepdim=True)
        return x / x.norm(dim=-1, keepdim=True)


class PowerFidelityKernel(FidelityKernel):
    """The fidelity kernel to the power r, which comes from r copies of the amplitude encoding.

        κ(x, x′) = (|⟨x|x′⟩|² / (‖x‖² ‖x′‖²))^r

    Args:
        power: r, a positive integer.
        options: passed on to `FidelityKernel`.

    References:
        Bossens, Bharti and Thompson, arXiv:2411.06650, Table 2, row 3.
    """

    def __init__(self, power: int = 2, **options: Any) -> None:
        super().__init__(**options)
        self.power = whole("power", power)
