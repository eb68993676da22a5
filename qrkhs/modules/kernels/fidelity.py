"""Amplitude encodings."""

from typing import Any

import torch
from torch import Tensor

from qrkhs._core.errors import whole, within
from qrkhs.circuits import Circuit, prepare_amplitudes
from qrkhs.circuits.preparation import check_nonzero
from qrkhs.modules.kernels.quantum import QuantumKernel, spread

_UNIT = 1e-5  # how near to 1 the norm of a quantum state is, even in single precision


class FidelityKernel(QuantumKernel):
    """κ = |⟨x|x′⟩|² / (‖x‖² ‖x′‖²), for real or complex x.

    Args:
        offset: if not 0, one more amplitude with this value. The zero vector then has an
            encoding, and x differs from its multiples. `calibrate` turns 0 into 1.
        options: those of `QuantumKernel`.
    """

    offset: Tensor
    power = 1

    def __init__(self, offset: float = 0.0, **options: Any) -> None:
        super().__init__(**options)
        offset = within("offset", offset, "[0, inf)")
        self.register_buffer("offset", torch.tensor(offset, dtype=torch.float64))

    def calibrate(self, points: Tensor) -> None:
        """Centre and scale `points` [n, D], unless they are quantum states: complex, of norm 1."""
        amplitudes = points.is_complex() and points.shape[1] > 1
        if amplitudes and (points.norm(dim=1) - 1).abs().max() < _UNIT:
            return
        self.shift = points.mean(0)
        self.scale = spread(points.std(0, correction=0)) * points.shape[1] ** 0.5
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
        if self.offset:
            x = torch.cat([x, self.offset.to(x.dtype).expand(*x.shape[:-1], 1)], -1)
        check_nonzero(x)
        x = x / x.detach().abs().amax(-1, keepdim=True)
        return x / x.norm(dim=-1, keepdim=True)


class PowerFidelityKernel(FidelityKernel):
    """The fidelity kernel to a whole `power`: that many copies of the amplitude encoding.

    Its other `options` are those of `FidelityKernel`.
    """

    def __init__(self, power: int = 2, **options: Any) -> None:
        super().__init__(**options)
        self.power = whole("power", power)
