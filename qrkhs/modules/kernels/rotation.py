"""Encodings with one rotated qubit for each coordinate."""

import math
from typing import Any

import torch
from torch import Tensor, nn

from qrkhs._core.complex_vectors import paired
from qrkhs._core.errors import within
from qrkhs.circuits import Circuit
from qrkhs.circuits.policies import rotations
from qrkhs.modules.kernels.quantum import QuantumKernel, spread


class RotationKernel(QuantumKernel):
    """κ = Π_j cos²(x_j − x′_j). Calibrated, the two ends of each coordinate are orthogonal.

    A complex coordinate counts as two. `simulator`, `shots`, `generator` and `active_dims` are as
    in `QuantumKernel`.
    """

    _real_encoding = True
    _span = math.pi / 2

    def calibrate(self, points: Tensor) -> None:
        points = paired(points)
        self.shift = points.amin(0)
        self.scale = spread(points.amax(0) - self.shift) / self._span

    def encode(self, x: Tensor) -> Circuit:
        return rotations(self._angles(x), "feature")

    def closed_form(self, x1: Tensor, x2: Tensor) -> Tensor:
        gaps = self._angles(x1)[..., :, None, :] - self._angles(x2)[..., None, :, :]
        return math.prod((gaps / 2).cos().square().unbind(-1), start=gaps.new_ones(()))

    def _angles(self, x: Tensor) -> Tensor:
        return 2 * x


class SquaredCosineKernel(RotationKernel):
    """κ = Π_j cos²(c (x_j − x′_j) / 2), with a learnable `bandwidth` c.

    Its other `options` are those of `QuantumKernel`.
    """

    _span = math.pi

    def __init__(self, bandwidth: float = 1.0, **options: Any) -> None:
        super().__init__(**options)
        start = math.log(within("bandwidth", bandwidth, "(0, inf)"))
        self.log_bandwidth = nn.Parameter(torch.tensor(start, dtype=torch.float64))

    @property
    def bandwidth(self) -> Tensor:
        """The present bandwidth c, a scalar."""
        return self.log_bandwidth.exp()

    def _angles(self, x: Tensor) -> Tensor:
        return self.bandwidth * x
