"""Running a schedule of shallow phase circuits, for a mean or for a gradient."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from qrkhs._core import limits
from qrkhs.estimators.base import Target
from qrkhs.estimators.depth_limited import schedules
from qrkhs.estimators.depth_limited.schedules import COUNTED_POINTS, Planner, Schedule, Stage
from qrkhs.estimators.devices import costs
from qrkhs.estimators.devices.base import Device, PhaseState, Shell, norm_bounds
from qrkhs.estimators.devices.hardware import IDEAL, Hardware, hardware_of, refuse
from qrkhs.estimators.mean.phase_readout import Readout, decode, grid_points, phase_scale

_AIMS = np.linspace(-0.5, 0.5, 2**14 + 1)  # on which the balance of two outcomes is inverted


class Phases(Protocol):
    """The circuits of each `Stage`, which put every coordinate of a vector on a grid.

    Attributes:
        reach: the most that any coordinate can be in size.
    """

    reach: float

    def cell(self, stage: Stage) -> float:
        """The width of a cell, in units of the vector."""

    def read(self, stage: Stage, points: int) -> tuple[Tensor, Tensor]:
        """The outcomes on a grid of `points`, and their random offsets; [trials, runs, d]."""

    def count(self, stage: Stage, offsets: Tensor) -> Tensor:
        """How often the outcomes 0 and 1 came up with `offsets` [trials, d], as [trials, d, 2]."""


def follow(schedule: Schedule, phases: Phases, hardware: Hardware) -> Tensor:
    """The vector that `phases` hold, [trials, d], read by the stages of `schedule`."""
    first, *counts = schedule
    cell = phases.cell(first)
    reach = torch.tensor(2 * (phases.reach / cell + first.half_width) + 2, dtype=torch.float64)
    points = int(grid_points(reach))
    outcomes, offsets = phases.read(first, points)
    found = cell * decode(outcomes, offsets, outcomes.new_tensor(points))
    for stage in counts:
        cell = phases.cell(stage)
        lower, upper = phases.count(stage, (0.5 - found / cell) % COUNTED_POINTS).unbind(-1)
        balance = (upper - lower) / (stage.runs * hardware.survival(stage.depth))
        aim = np.interp(balance.cpu().numpy(), schedules.balance(_AIMS), _AIMS)
        found = found + cell * torch.from_numpy(aim).to(found)
    return found


def found_or_refused(
    schedule: Callable[[Hardware], Schedule | None],
    hardware: Hardware,
    target: Target,
    name: str,
    is_spared: Callable[[Hardware], bool],
) -> Schedule:
    """The `schedule` on `hardware`, or else the refusal of `target` with the least that works."""
    found = schedule(hardware)
    if found is None:
        if schedule(IDEAL) is None:
            limits.check_queries(math.inf)
        goal = f"reach epsilon = {target.epsilon:g}" if target.epsilon else "run on this budget"
        refuse(f"{name} cannot {goal}", hardware, lambda h: is_spared(h) or bool(schedule(h)))
    return found


@dataclass(frozen=True)
class _Strength:
    """The `Resolution` of a `PhaseState`: t/2π cells for each unit of αY.

    Every call of its phase is `calls` calls of the oracle.
    """

    delta: float
    calls: int

    def __call__(self, depth: int, runs: int) -> float:
        tolerance = schedules.tolerance(self.delta, runs)
        return costs.strongest_phase(depth // self.calls, tolerance) / (2 * math.pi)


def planner(
    hardware: Hardware, readout: Readout, dim: int, delta: float, rounds: int = 0
) -> Planner:
    """What stands in for `readout` on `hardware`, for an oracle boosted by Grover `rounds`."""
    calls, risk = costs.grover_queries(rounds), schedules.risk_of_each(delta, dim)
    least = calls * readout.least_queries() // readout.runs
    return Planner(hardware, _Strength(delta, calls), risk, least, readout.window, readout.runs)


class ShallowMean:
    """E[Y] of a `PhaseState` on a device whose limits rule out the single deep circuit.

    Args:
        device: what runs the circuits.
        readout: the one for a perfect computer, whose window is kept for a few runs.
        delta: the chance that any coordinate may miss.
        centre: [trials, d].
        going: which trials take part, [trials]; by default all. The others get zeros.
        shell, rounds: as for `PhaseState`. The trials that take part share the rounds.
    """

    def __init__(
        self,
        device: Device,
        readout: Readout,
        delta: float,
        centre: Tensor,
        going: Tensor | None = None,
        shell: Shell | None = None,
        rounds: int = 0,
    ) -> None:
        self._device, self._hardware, self._readout = device, hardware_of(device), readout
        self._delta, self._centre, self._shell, self._rounds = delta, centre, shell, rounds
        norms = norm_bounds(device.bounds, centre, shell)
        self._going = (norms[1] > 0) if going is None else (norms[1] > 0) & going
        # Each trial's Y is measured in units of its own ℓ1 bound.
        self._unit = torch.where(self._going, norms[0], 1)
        self._l2, self.reach = (float((n * self._going / self._unit).max()) for n in norms[1:])
        self._scale = 2.0

    def for_budget(self, budget: int) -> Schedule | None:
        """The best schedule for `budget` queries, if there is one."""
        return self._planner(self._hardware).for_budget(budget)

    def for_error(
        self, epsilon: float | Tensor, hardware: Hardware | None = None
    ) -> Schedule | None:
        """The cheapest schedule for `epsilon` on `hardware`, by default the device's; or None."""
        plans = self._planner(hardware or self._hardware)
        error = float((epsilon / self._unit)[self._going].min())
        # Rounded down to a twentieth of an octave, so that like requests share their plan.
        error = 2 ** (math.floor(20 * math.log2(max(error, 1e-300))) / 20)
        safe = plans.for_error(2 * error)
        if safe is None or (scale := self._scale_of(safe)) == 2:
            return safe
        cheaper = plans.for_error(0.97 * scale * error)
        return cheaper if cheaper and self._scale_of(cheaper) >= 0.97 * scale else safe

    def deviation(self, schedule: Schedule) -> float:
        """About the RMS error of a coordinate under `schedule`."""
        unit = float(self._unit[self._going].max())
        return self._planner(self._hardware).deviation(schedule) * unit / self._scale_of(schedule)

    @property
    def varies(self) -> bool:
        """Whether any trial has something to measure."""
        return bool(self._going.any())

    def run(self, schedule: Schedule) -> Tensor:
        """The estimates [trials, d] of `schedule`."""
        self._scale = self._scale_of(schedule)
        return follow(schedule, self, self._hardware) * (self._unit * self._going)[:, None]

    def meet(self, target: Target, name: str, is_spared: Callable[[Hardware], bool]) -> Tensor:
        """The estimates [trials, d] for `target`, or a refusal in the estimator's `name`.

        `is_spared` tells on which hardware the estimator would not need a schedule.
        """
        if not self.varies:
            return torch.zeros_like(self._centre)

        def schedule(hardware: Hardware) -> Schedule | None:
            if target.epsilon is None:
                return self._planner(hardware).for_budget(target.queries or 0)
            return self.for_error(target.epsilon, hardware)

        return self.run(found_or_refused(schedule, self._hardware, target, name, is_spared))

    def cell(self, stage: Stage) -> float:
        return 2 * math.pi / (self._strength(stage) * self._scale)

    def read(self, stage: Stage, points: int) -> tuple[Tensor, Tensor]:
        offsets = self._device.random(stage.runs, self._device.dim)
        return self._device.read_phases(self._state(stage, points), offsets), offsets

    def count(self, stage: Stage, offsets: Tensor) -> Tensor:
        return self._device.count_phases(self._state(stage, COUNTED_POINTS), offsets, stage.runs)

    def _planner(self, hardware: Hardware) -> Planner:
        return planner(hardware, self._readout, self._device.dim, self._delta, self._rounds)

    def _strength(self, stage: Stage) -> float:
        return 2 * math.pi * self._planner(self._hardware).resolution(stage.depth, stage.runs)

    def _scale_of(self, schedule: Schedule) -> float:
        """One α for all stages: the largest that keeps the truncation of each within its η."""
        one = torch.ones((), dtype=torch.float64)
        tolerance = min(schedules.tolerance(self._delta, stage.runs) for stage in schedule)
        strength = max(map(self._strength, schedule)) * one
        return float(phase_scale(strength, one, self._l2 * one, self._device.dim, tolerance))

    def _state(self, stage: Stage, points: int) -> PhaseState:
        return PhaseState(
            self._strength(stage) * self._going.double(),
            self._scale / self._unit,
            torch.full_like(self._unit, points, dtype=torch.long),
            self._centre,
            schedules.tolerance(self._delta, stage.runs),
            stage.window or 0.0,
            self._shell,
            self._rounds,
        )
