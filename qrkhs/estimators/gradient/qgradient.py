"""The gradient of V from a phase state, on a perfect computer or on a limited one."""

import bisect
import functools
import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from qrkhs._core import limits
from qrkhs._core.errors import whole
from qrkhs.estimators.base import Target
from qrkhs.estimators.depth_limited import schedules
from qrkhs.estimators.depth_limited.phase_readout import follow, found_or_refused
from qrkhs.estimators.depth_limited.schedules import COUNTED_POINTS, Planner, Schedule, Stage
from qrkhs.estimators.devices.gradient import GradientDevice, remainder, scheme_queries
from qrkhs.estimators.devices.hardware import Hardware, hardware_of, refuse, spares
from qrkhs.estimators.gradient.central_difference import (
    MOST_ORDER,
    GradientEstimator,
    frequency_of,
    positive,
)
from qrkhs.estimators.mean.phase_readout import Readout, decode, grid_points

_LONGEST_EDGE = 4.0
_ORDERS = range(1, 13)  # those that it chooses from


class QGradient(GradientEstimator):
    """Quantum gradient estimation (Jordan; Gilyén, Arunachalam and Wiebe; Cornelissen).

    A grid around θ takes a central difference of V as its phase, which is nearly linear, and an
    inverse Fourier transform reads the slope. The estimate is the median of a few runs. Half of
    δ, and at most 0.025, is set aside for the part that is not linear. Where that part is too
    large to emulate, it warns, and `emulation_error` says so.

    On a limited computer it runs many shallower circuits, as `QBounded` does.

    Args:
        order: m. By default the one with the least error for its queries.
        edge: the grid's edge. By default the longest, up to 4, that keeps within that allowance.
        smoothness: ω, such that V's k-th derivatives along any x in [−1, 1]^d are at most half
            its range times k!·ω^k: the paper's Gevrey condition with σ = 1, since a softmax has
            poles. By default as for `CentralDifference`, and √(d/16) times that beyond d = 16.
            A re-uploading policy doubles it.
        max_depth: the most oracle calls in one circuit; see `Hardware`.
        noise: the chance that one oracle call depolarises the state.
    """

    def __init__(
        self,
        order: int | None = None,
        edge: float | None = None,
        smoothness: float | None = None,
        *,
        max_depth: int | None = None,
        noise: float | None = 0.0,
    ) -> None:
        super().__init__(max_depth=max_depth, noise=noise)
        self.order = None if order is None else whole("order", order, 1, MOST_ORDER)
        self.edge = positive("edge", edge)
        self._smoothness = positive("smoothness", smoothness)

    def least_queries(self, dim: int, delta: float = 0.05) -> int:
        """The cost of all the runs that `dim` and `delta` call for, at t = 2."""
        readout = Readout.uniform(dim, delta / 2)
        ideal = readout.runs * scheme_queries(self.order or 1, 2.0, readout.tolerance)
        if self._hardware.ideal:
            return ideal

        def least(hardware: Hardware) -> int | None:  # which no smoothness changes
            return self._planner(hardware, _Grids(None, None, 1, delta), dim).least_queries()

        if least(self._hardware) is None:
            refuse(f"{type(self).__name__} cannot run", self._hardware, lambda h: bool(least(h)))
        return max(ideal, least(self._hardware) or 0)

    def run(self, device: GradientDevice, target: Target) -> Tensor:
        """Gradients [trials, d] from the strongest phase on `device` that `target` asks for."""
        readout = Readout.uniform(device.dim, target.delta / 2)
        allowed = _nonlinear_share(target.delta) / readout.runs**0.5
        order, edge, strength = self._grid(device, target, readout, allowed)
        depth = scheme_queries(order, strength, readout.tolerance)

        def is_spared(hardware: Hardware) -> bool:
            return spares(hardware, depth, depth * readout.runs, target.delta / 2)

        if not is_spared(hardware_of(device)):
            return self._shallow(device, target, is_spared)
        cell = 2 * math.pi * device.half_range / (strength * edge)
        points = grid_points(device.queries.new_tensor(device.slope_bound / cell + 1))
        offsets = device.random(readout.runs, device.dim)
        residual = 0.0 if self.edge else allowed
        outcomes = device.read_phases(
            order, edge, strength, int(points), readout.tolerance, offsets, residual
        )
        return torch.clamp(
            cell * decode(outcomes, offsets, points), -device.slope_bound, device.slope_bound
        )

    def _shallow(
        self, device: GradientDevice, target: Target, is_spared: Callable[[Hardware], bool]
    ) -> Tensor:
        grids = _Grids(self.order, self.edge, self._half_smoothness(device), target.delta)

        def schedule(hardware: Hardware) -> Schedule | None:
            planner = self._planner(hardware, grids, device.dim)
            if target.epsilon is None:
                return planner.for_budget(target.queries or 0)
            return planner.for_error(target.epsilon / device.half_range)

        hardware = hardware_of(device)
        found = found_or_refused(schedule, hardware, target, type(self).__name__, is_spared)
        gradient = follow(found, _Slopes(device, grids), hardware)
        return gradient.clamp(-device.slope_bound, device.slope_bound)

    def _planner(self, hardware: Hardware, grids: "_Grids", dim: int) -> Planner:
        readout = Readout.uniform(dim, grids.delta / 2)
        least = scheme_queries(self.order or 1, 2.0, readout.tolerance)
        risk = schedules.risk_of_each(grids.delta / 2, dim)
        return Planner(hardware, grids, risk, least, least_runs=readout.runs)

    def _half_smoothness(self, device: GradientDevice) -> float:
        usual = frequency_of(device) * max(1, device.dim**0.5 / 4) * device.bending
        return (self._smoothness or usual) / 2

    def _grid(
        self, device: GradientDevice, target: Target, readout: Readout, allowed: float
    ) -> tuple[int, float, float]:
        """The order, the edge and t, such that t·m!²·(ω·edge/2)^(2m+1) ≤ `allowed`."""
        half, grids = self._half_smoothness(device), []
        for order in [self.order] if self.order else _ORDERS:
            room = allowed / (remainder(order) * math.factorial(2 * order + 1))
            if target.epsilon is None:
                assert target.queries is not None
                strength = _strongest(order, target.queries // readout.runs, readout.tolerance)
                longest = (room / strength) ** (1 / (2 * order + 1)) / half
                edge = self.edge or min(longest, _LONGEST_EDGE)
                worth = strength * min(longest, _LONGEST_EDGE)
            else:
                product = 2 * math.pi * device.half_range / target.epsilon  # t × edge
                limits.check_queries(product)
                longest = (room / (product * half)) ** (1 / (2 * order)) / half
                edge = self.edge or min(longest, _LONGEST_EDGE)
                strength = product / edge
                worth = -scheme_queries(
                    order, product / min(longest, _LONGEST_EDGE), readout.tolerance
                )
            grids.append((worth, order, edge, strength))
        return max(grids)[1:]


@dataclass(frozen=True)
class _Grids:
    """The `Resolution` of shallow circuits: t·edge/2π cells for each unit of ∇Ṽ.

    The nonlinear parts of R runs add up as √R, so more runs need a shorter edge.
    """

    order: int | None
    edge: float | None
    half: float  # of the smoothness ω
    delta: float

    def __call__(self, depth: int, runs: int) -> float:
        _, edge, strength = self.best(depth, runs)
        return strength * edge / (2 * math.pi)

    def tolerance(self, runs: int) -> float:
        return schedules.tolerance(self.delta / 2, runs)

    def allowed(self, runs: int) -> float:
        return _nonlinear_share(self.delta) / (schedules.MOST_STAGES * schedules.rated(runs) ** 0.5)

    def best(self, depth: int, runs: int) -> tuple[int, float, float]:
        """The order, the edge and t."""
        found, most, tolerance = (1, 1.0, 1e-100), 0.0, self.tolerance(runs)
        for order in [self.order] if self.order else _ORDERS:
            strength = _strongest(order, depth, tolerance)
            room = self.allowed(runs) / (remainder(order) * math.factorial(2 * order + 1))
            longest = min((room / strength) ** (1 / (2 * order + 1)) / self.half, _LONGEST_EDGE)
            if strength * longest <= most or scheme_queries(order, strength, tolerance) > depth:
                break
            found, most = (order, self.edge or longest, strength), strength * longest
        return found


class _Slopes:
    """The `Phases` that hold ∇V on `device`."""

    def __init__(self, device: GradientDevice, grids: _Grids) -> None:
        self._device, self._grids, self.reach = device, grids, device.slope_bound

    def cell(self, stage: Stage) -> float:
        return self._device.half_range / self._grids(stage.depth, stage.runs)

    def read(self, stage: Stage, points: int) -> tuple[Tensor, Tensor]:
        offsets = self._device.random(stage.runs, self._device.dim)
        circuit = self._circuit(stage, points)
        return self._device.read_phases(*circuit, offsets, self._residual(stage)), offsets

    def count(self, stage: Stage, offsets: Tensor) -> Tensor:
        circuit = self._circuit(stage, COUNTED_POINTS)
        return self._device.count_phases(*circuit, offsets, stage.runs, self._residual(stage))

    def _circuit(self, stage: Stage, points: int) -> tuple[int, float, float, int, float]:
        grids = self._grids
        return *grids.best(stage.depth, stage.runs), points, grids.tolerance(stage.runs)

    def _residual(self, stage: Stage) -> float:
        return 0.0 if self._grids.edge else self._grids.allowed(stage.runs)


def _nonlinear_share(delta: float) -> float:
    """The total variation that the phase's nonlinear part may cause."""
    return 0.9 * min(delta / 2, 0.025)


@functools.lru_cache(maxsize=1024)
def _strongest(order: int, budget: int, tolerance: float) -> float:
    """The largest t, to a part in a thousand, whose run the budget pays for."""

    def strength(rung: int) -> float:
        return 1e-3 * 1.001**rung

    affordable = bisect.bisect(
        range(42_000), budget, key=lambda r: scheme_queries(order, strength(r), tolerance)
    )
    return strength(affordable - 1)
