"""Squared cosine kernels, which come from rotating one qubit for each coordinate."""

import math
from typing import Any

import torch
from torch import Tensor, nn

from qrkhs._core.complex_vectors import paired
from qrkhs._core.errors import within
from qrkhs.circuits import Circuit
from qrkhs.circuits.policies import rotations
from qrkhs.modules.kernels.quantum import QuantumKernel, safe_divisor


class RotationKernel(QuantumKernel):
    """The kernel of the rotation encoding, which applies R_Y(2 x_j) to qubit j.

        κ(x, x′) = Π_j cos²(x_j − x′_j)

    After `calibrate`, the two ends of each coordinate's range are encoded as orthogonal states. A
    complex coordinate counts as two real ones. See `QuantumKernel` for the arguments `simulator`,
    `shots`, `generator` and `active_dims`.

    References:
        Bossens, Bharti and Thompson, arXiv:2411.06650, Table 2, row 4.
    """

    _real_encoding = True
    _span = math.pi / 2  # the range that `calibrate` maps each coordinate to

    def calibrate(self, points: Tensor) -> None:
        points = paired(points)
        self.shift = points.amin(0)
        self.scale = safe_divisor(points.amax(0) - self.shift) / self._span

    def encode(self, x: Tensor) -> Circuit:
        return rotations(self._angles(x), "feature")

    def closed_form(self, x1: Tensor, x2: Tensor) -> Tensor:
        deltas = self._angles(x1)[..., :, None, :] - self._angles(x2)[..., None, :, :]
        return math.prod((deltas / 2).cos().square().unbind(-1), start=deltas.new_ones(()))

    def _angles(self, x: Tensor) -> Tensor:
        return 2 * x


class SquaredCosineKernel(RotationKernel):
    """The squared cosine kernel with a learnable bandwidth c, which applies R_Y(c x_j) to qubit j.

        κ(x, x′) = Π_j cos²(c (x_j − x′_j) / 2)

    Args:
        bandwidth: the initial value of c. A smaller value gives a wider kernel.
        options: passed on to `QuantumKernel`.

    References:
        Bossens, Bharti and Thompson, arXiv:2411.06650, Section 1.1 (Equation 1). With c = 2 it is
        row 4 of Table 2.
    """

    _span = math.pi

    def __init__(self, bandwidth: float = 1.0, **options: Any) -> None:
        super().__init__(**options)
        start = math.log(within("bandwidth", bandwidth, "(0, inf)"))
        self.log_bandwidth = nn.Parameter(torch.tensor(start, dtype=torch.float64))

    @property
    def bandwidth(self) -> Tensor:
        """The current bandwidth c, as a scalar tensor."""
        return self.log_bandwidth.exp()

    def _angles(self, x: Tensor) -> Tensor:
        return self.bandwidth * x
