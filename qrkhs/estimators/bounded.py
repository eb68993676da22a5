"""Mean estimation by reading all coordinates off one phase state."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from qrkhs._core import limits
from qrkhs.estimators import costs, laws
from qrkhs.estimators.base import Estimator, Target
from qrkhs.estimators.device import Device, PhaseState, Shell, norm_bounds


@dataclass(frozen=True)
class Readout:
    """How often to run, and how far in cells the median may then be from the truth."""

    runs: int
    tolerance: float
    window: float = 0.0
    half_width: float = 1.0

    @classmethod
    def uniform(cls, dim: int, delta: float) -> "Readout":
        """The uniform grid, repeated until the median fails with chance δ."""
        runs = costs.median_runs(delta * (1 - 2 * costs.TOLERANCE_SHARE) / dim)
        return cls(runs, delta * costs.TOLERANCE_SHARE / runs)

    def least_queries(self) -> int:
        """The cost of all runs at t = 1."""
        return self.runs * costs.phase_queries(1.0, self.tolerance)


class QBounded(Estimator):
    """The bounded multivariate estimator of Cornelissen, Hamoudi and Jerbi.

    A grid of directions x takes the phase tα⟨x, E[X]⟩, and an inverse Fourier transform reads
    E[X] in cells of width 2π/(tα). The estimate is the coordinate-wise median of a few runs.
    """

    def least_queries(self, dim: int, delta: float = 0.05) -> int:
        return self._readout(dim, delta).least_queries()

    def run(self, device: Device, target: Target) -> Tensor:
        # The middle of the declared ranges is known for free; use it if it lowers the ℓ1 bound.
        middle = (device.bounds.low + device.bounds.high) / 2
        centres = torch.stack([torch.zeros_like(middle), middle])
        centre = centres[device.bounds.about(centres)[0].argmin()].expand(device.trials, -1)
        readout = self._readout(device.dim, target.delta)
        return centre + read_mean(device, readout, centre, target.queries, target.epsilon)

    def _readout(self, dim: int, delta: float) -> Readout:
        return Readout.uniform(dim, delta)


class QWindowed(QBounded):
    """QBounded with a Kaiser window on the grid, whose tails are so light that one run will do.

    It goes beyond the paper. The window's shape follows from d and δ.
    """

    def _readout(self, dim: int, delta: float) -> Readout:
        window, half_width = laws.best_window(0.9 * delta / dim)
        return Readout(1, delta * costs.TOLERANCE_SHARE, window, half_width)


def read_mean(
    device: Device,
    readout: Readout,
    centre: Tensor,
    queries: Tensor | int | None,
    epsilon: Tensor | float | None,
    shell: Shell | None = None,
    rounds: Tensor | int = 0,
) -> Tensor:
    """E[Y] of a `PhaseState`, [trials, d], for a budget or an error that may differ by trial."""
    l1, l2, reach = norm_bounds(device.bounds, centre, shell)
    varies = l2 > 0
    l1, l2 = torch.where(varies, l1, 1), torch.where(varies, l2, 1)
    if epsilon is None:
        assert queries is not None
        share = torch.ones_like(l1) * queries / (readout.runs * costs.grover_queries(rounds))
        strength = costs.for_each(costs.strongest_phase, share.floor(), readout.tolerance)
    else:
        strength = math.pi * readout.half_width * l1 / epsilon
        limits.check_queries(float((strength * varies).max()))
    # 2/‖Y‖₁ never truncates. The paper's ζ/‖Y‖₂ is larger in many dimensions; we lower its ζ
    # where that is needed to keep truncation within the tolerance.
    size = strength.clamp_min(1)
    papers = (400 * math.pi * size * device.dim**0.5).log()
    zeta = torch.maximum(papers, (3**0.5 * size / readout.tolerance).log()).rsqrt()
    scale = torch.maximum(2 / l1, zeta / l2)
    if epsilon is not None:
        strength = strength * 2 / (l1 * scale)
    strength = strength * varies
    cell = 2 * math.pi / (torch.where(strength > 0, strength, 1) * scale)
    points = grid_points(reach / cell + readout.half_width)
    state = PhaseState(
        strength, scale, points, centre, readout.tolerance, readout.window, shell, rounds
    )
    offsets = device.random(readout.runs, device.dim)
    cells = decode(device.read_phases(state, offsets), offsets, points[:, None, None])
    return cells * (cell * (strength > 0))[:, None]


def grid_points(reach: Tensor) -> Tensor:
    """The power of two that tells apart all positions within ±`reach`, plus an offset."""
    return (2 * reach + 3).log2().ceil().exp2().long()


def decode(outcomes: Tensor, offsets: Tensor, points: Tensor) -> Tensor:
    """The median position of outcomes [trials, runs, d]."""
    signed = (outcomes + points // 2) % points - points // 2
    return (signed - offsets).median(1).values
