"""Reading a mean off a phase state that is as deep as its budget or its error calls for."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from qrkhs._core import limits
from qrkhs.estimators.devices import costs
from qrkhs.estimators.devices import outcomes as laws
from qrkhs.estimators.devices.base import Device, PhaseState, Shell, norm_bounds
from qrkhs.estimators.devices.hardware import Hardware, spares
from qrkhs.oracles.base import Bounds

# The most that the sine window's η may be, at the smallest budgets.
_LOOSEST_TOLERANCE = 2**-5


@dataclass(frozen=True)
class Readout:
    """How often to run, and how far in cells the median may then be from the truth."""

    runs: int
    tolerance: float
    window: laws.Window = 0.0
    half_width: float = 1.0

    @classmethod
    def uniform(cls, dim: int, delta: float) -> "Readout":
        """The uniform grid, repeated until the median fails with chance δ."""
        runs = costs.median_runs(delta * (1 - 2 * costs.TOLERANCE_SHARE) / dim)
        return cls(runs, delta * costs.TOLERANCE_SHARE / runs)

    @classmethod
    def kaiser(cls, dim: int, delta: float) -> "Readout":
        """One run under the Kaiser window with the narrowest interval that fails with chance δ."""
        return cls(1, delta * costs.TOLERANCE_SHARE, *laws.best_window(0.9 * delta / dim))

    @classmethod
    def sine(cls, dim: int, delta: float, queries: int | None = None) -> "Readout":
        """One run under the sine window.

        The polynomial's error leaves about η² of the chance anywhere in the range. For that not to
        outweigh a mean-square error of order 1/n², a budget of n `queries` takes η ≈ 1/n.
        """
        half_width = laws.sine_half_width(0.9 * delta / dim)
        readout = cls(1, delta * costs.TOLERANCE_SHARE, laws.SINE, half_width)
        if queries is None:
            return readout
        return replace(readout, tolerance=min(_LOOSEST_TOLERANCE, 2.0 ** -queries.bit_length()))

    def least_queries(self) -> int:
        """The cost of all runs at t = 1."""
        return self.runs * costs.phase_queries(1.0, self.tolerance)

    def suits(self, hardware: Hardware, queries: float, delta: float) -> bool:
        """Whether `queries` in all may be spent as if `hardware` were perfect."""
        if self.window == laws.SINE:  # a spoilt run errs by the range, and would swamp its RMS
            delta = min(delta, 1 / max(1, queries) ** 2)
        return spares(hardware, 2 * (queries // (2 * self.runs)), queries, delta)


def best_centre(bounds: Bounds) -> Tensor:
    """The middle of the declared ranges if it lowers the ℓ1 bound, and otherwise 0; [d]."""
    middle = (bounds.low + bounds.high) / 2
    centres = torch.stack([torch.zeros_like(middle), middle])
    return centres[bounds.about(centres)[0].argmin()]


def phase_scale(strength: Tensor, l1: Tensor, l2: Tensor, dim: int, tolerance: float) -> Tensor:
    """α for a phase of this strength, given bounds on the norms of Y.

    2/‖Y‖₁ never truncates. The paper's ζ/‖Y‖₂ is larger in many dimensions; we lower its ζ where
    that is needed to keep truncation within the tolerance.
    """
    size = strength.clamp_min(1)
    papers = (400 * math.pi * size * dim**0.5).log()
    zeta = torch.maximum(papers, (3**0.5 * size / tolerance).log()).rsqrt()
    return torch.maximum(2 / l1, zeta / l2)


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
    scale = phase_scale(strength, l1, l2, device.dim, readout.tolerance)
    if epsilon is not None:
        strength = strength * 2 / (l1 * scale)
    strength = strength * varies
    cell = 2 * math.pi / (torch.where(strength > 0, strength, 1) * scale)
    # An outcome that wraps round the grid errs by the whole range. One more qubit keeps that from
    # outweighing the sine window's mean-square error where the mean lies near an end.
    room = 2 if readout.window == laws.SINE else 1
    points = grid_points(room * (reach / cell + readout.half_width))
    points = torch.where(strength > 0, points, points[strength.argmax()])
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


def queries_to_read(bounds: Bounds, readout: Readout, centre: Tensor, epsilon: float) -> float:
    """What `read_mean` takes to reach `epsilon` about `centre` [d]; ∞ if that cannot be counted."""
    l1, l2, _ = bounds.about(centre)
    strength = math.pi * readout.half_width * l1 / epsilon
    if not l2 > 0 or strength > float(limits.QUERIES) ** 2:
        return math.inf if l2 > 0 else 0
    strength = strength * 2 / (l1 * phase_scale(strength, l1, l2, len(centre), readout.tolerance))
    return readout.runs * costs.phase_queries(float(strength), readout.tolerance)
