"""Running a schedule of shallow circuits, to read a mean or a gradient from its phase.

The module `schedules` explains the stages and chooses them. `run_schedule` runs them on any
`PhaseCircuits`, and `DepthLimitedMean` provides those for a mean.
"""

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
from qrkhs.estimators.depth_limited.schedules import COUNTING_POINTS, Planner, Schedule, Stage
from qrkhs.estimators.devices import costs
from qrkhs.estimators.devices.base import Device, PhaseState, Shell, norm_bounds
from qrkhs.estimators.devices.hardware import IDEAL, Hardware, HardwareTest, hardware_of, refuse
from qrkhs.estimators.phase_readout import Readout, decode, grid_points, phase_scale

_PRIORS = np.linspace(-0.5, 0.5, 2**14 + 1)  # the errors a at which b(a) is tabulated to invert it


class PhaseCircuits(Protocol):
    """Runs each stage's circuit, which encodes every coordinate of a vector on a grid.

    Attributes:
        bound: a bound on the absolute value of every coordinate.
    """

    bound: float

    def cell(self, stage: Stage) -> float:
        """Return the width of one of this stage's cells, in units of the vector."""

    def read(self, stage: Stage, points: int) -> tuple[Tensor, Tensor]:
        """Run a median stage on `points` points; return outcomes and offsets, [trials, runs, d]."""

    def count(self, stage: Stage, offsets: Tensor) -> Tensor:
        """Run a counting stage at `offsets` [trials, d]; count the 0s and 1s, [trials, d, 2]."""


def run_schedule(schedule: Schedule, circuits: PhaseCircuits, hardware: Hardware) -> Tensor:
    """Estimate the vector [trials, d] that `circuits` encode, by the stages of `schedule`.

    The first stage takes a median. Each later stage shifts the estimate to the position ½, counts
    the outcomes 0 and 1, and corrects the estimate by the a that solves

        (ones − zeros) / (runs · survival) = b(a).
    """
    median, *counts = schedule
    cell = circuits.cell(median)
    twice_the_range = 2 * (circuits.bound / cell + median.half_width) + 2
    points = int(grid_points(torch.tensor(twice_the_range, dtype=torch.float64)))
    outcomes, offsets = circuits.read(median, points)
    estimate = cell * decode(outcomes, offsets, outcomes.new_tensor(points))
    for stage in counts:
        cell = circuits.cell(stage)
        offsets = (0.5 - estimate / cell) % COUNTING_POINTS
        zeros, ones = circuits.count(stage, offsets).unbind(-1)
        mean_vote = (ones - zeros) / (stage.runs * hardware.survival(stage.depth))
        correction = np.interp(mean_vote.cpu().numpy(), schedules.vote_moment(_PRIORS, 1), _PRIORS)
        estimate = estimate + cell * torch.from_numpy(correction).to(estimate)
    return estimate


def plan_or_refuse(
    plan: Callable[[Hardware], Schedule | None],
    hardware: Hardware,
    target: Target,
    name: str,
    fits: HardwareTest,
) -> Schedule:
    """Return the schedule for `hardware`, or raise an error that suggests hardware that would work.

    Args:
        plan: returns the schedule that meets `target` on some hardware, or None.
        hardware: the hardware to run on.
        target: the budget or the error, for the message.
        name: the estimator's name, for the message.
        fits: tells if the estimator's ideal circuits can run on some hardware, with no schedule.
    """
    schedule = plan(hardware)
    if schedule is None:
        if plan(IDEAL) is None:
            limits.check_queries(math.inf)
        goal = f"reach epsilon = {target.epsilon:g}" if target.epsilon else "run on this budget"
        refuse(f"{name} cannot {goal}", hardware, lambda other: fits(other) or bool(plan(other)))
    return schedule


@dataclass(frozen=True)
class _MeanResolution:
    """The `Resolution` of a `PhaseState`: t/2π cells for each unit of αY.

    Attributes:
        delta: the failure probability, which sets the tolerance η of the phase.
        calls: the oracle calls in one call of the amplified oracle, 2k + 1 for k Grover rounds.
    """

    delta: float
    calls: int

    def __call__(self, depth: int, runs: int) -> float:
        tolerance = schedules.tolerance(self.delta, runs)
        return costs.strongest_phase(depth // self.calls, tolerance) / (2 * math.pi)


def planner(
    hardware: Hardware, readout: Readout, dim: int, delta: float, rounds: int = 0
) -> Planner:
    """Return the planner of the schedules that replace `readout` on `hardware`.

    `rounds` is the number of Grover rounds with which the oracle is amplified.
    """
    calls, risk = costs.grover_queries(rounds), schedules.risk_per_coordinate(delta, dim)
    depth = calls * readout.least_queries() // readout.runs
    resolution = _MeanResolution(delta, calls)
    return Planner(hardware, resolution, risk, depth, readout.window, readout.runs)


class DepthLimitedMean:
    """Estimates the mean E[Y] of a `PhaseState` with a schedule of shallow circuits.

    Internally, each trial's Y is divided by the bound on its ℓ1 norm. In these units the scale
    α = 2 never truncates, and one schedule serves all trials. The object is also the
    `PhaseCircuits` on which its schedules run.

    Args:
        device: the device that runs the circuits.
        readout: the readout on an ideal computer. A median of a few runs keeps its window.
        delta: the probability that any coordinate exceeds its error bound.
        centre: the vector that is subtracted from X to give Y, [trials, d].
        active: a mask [trials] of the trials to run; by default all. The others get zeros.
        shell: the shell outside which Y is 0, or None.
        rounds: the number of Grover rounds that amplify the shell, the same for all trials.

    Attributes:
        varies: True if Y can be non-zero in any active trial.
    """

    def __init__(
        self,
        device: Device,
        readout: Readout,
        delta: float,
        centre: Tensor,
        active: Tensor | None = None,
        shell: Shell | None = None,
        rounds: int = 0,
    ) -> None:
        self._device, self._hardware, self._readout = device, hardware_of(device), readout
        self._delta, self._centre, self._shell, self._rounds = delta, centre, shell, rounds
        l1, l2, largest = norm_bounds(device.bounds, centre, shell)
        self._active = (l2 > 0) if active is None else (l2 > 0) & active
        self.varies = bool(self._active.any())
        self._unit = torch.where(self._active, l1, 1)
        self._l2 = float((l2 * self._active / self._unit).max())
        self.bound = float((largest * self._active / self._unit).max())
        self._scale = 2.0

    def for_budget(self, budget: int) -> Schedule | None:
        """Return the schedule with the smallest error for `budget` queries, or None."""
        return self._planner(self._hardware).for_budget(budget)

    def for_error(
        self, epsilon: float | Tensor, hardware: Hardware | None = None
    ) -> Schedule | None:
        """Return the cheapest schedule for the error `epsilon`, or None if there is none.

        `hardware` defaults to the device's. The error is rounded down to a power of 2^(1/20), so
        that similar requests share a cached plan.

        The scale α depends on the schedule, and the schedule on α. So we first plan for α = 2,
        which is always safe. If that schedule allows a larger α, we plan again for 97% of it, and
        keep the cheaper result provided that it allows that much too.
        """
        plan = self._planner(hardware or self._hardware).for_error
        error = float((epsilon / self._unit)[self._active].min())
        error = 2 ** (math.floor(20 * math.log2(max(error, 1e-300))) / 20)
        safe = plan(2 * error)
        scale = 2 if safe is None else self._scale_of(safe)
        if scale == 2:
            return safe
        cheaper = plan(0.97 * scale * error)
        return cheaper if cheaper and self._scale_of(cheaper) >= 0.97 * scale else safe

    def deviation(self, schedule: Schedule) -> float:
        """Approximate the RMS error of one coordinate under `schedule`."""
        unit = float(self._unit[self._active].max())
        return self._planner(self._hardware).deviation(schedule) * unit / self._scale_of(schedule)

    def run(self, schedule: Schedule) -> Tensor:
        """Run `schedule`, and return the estimates [trials, d]."""
        self._scale = self._scale_of(schedule)
        return run_schedule(schedule, self, self._hardware) * (self._unit * self._active)[:, None]

    def meet(self, target: Target, name: str, fits: HardwareTest) -> Tensor:
        """Plan and run a schedule for `target`, and return the estimates [trials, d].

        `name` and `fits` are used for the error message if there is none; see `plan_or_refuse`.
        """
        if not self.varies:
            return torch.zeros_like(self._centre)

        def plan(hardware: Hardware) -> Schedule | None:
            if target.epsilon is None:
                return self._planner(hardware).for_budget(target.queries or 0)
            return self.for_error(target.epsilon, hardware)

        return self.run(plan_or_refuse(plan, self._hardware, target, name, fits))

    def cell(self, stage: Stage) -> float:
        return 2 * math.pi / (self._strength(stage) * self._scale)

    def read(self, stage: Stage, points: int) -> tuple[Tensor, Tensor]:
        offsets = self._device.random(stage.runs, self._device.dim)
        return self._device.read_phases(self._state(stage, points), offsets), offsets

    def count(self, stage: Stage, offsets: Tensor) -> Tensor:
        return self._device.count_phases(self._state(stage, COUNTING_POINTS), offsets, stage.runs)

    def _planner(self, hardware: Hardware) -> Planner:
        return planner(hardware, self._readout, self._device.dim, self._delta, self._rounds)

    def _strength(self, stage: Stage) -> float:
        return 2 * math.pi * self._planner(self._hardware).resolution(stage.depth, stage.runs)

    def _scale_of(self, schedule: Schedule) -> float:
        """Return the largest α that keeps every stage's truncation error within its tolerance η."""
        one = torch.ones((), dtype=torch.float64)
        tolerance = min(schedules.tolerance(self._delta, stage.runs) for stage in schedule)
        strength = max(map(self._strength, schedule)) * one
        return float(phase_scale(strength, one, self._l2 * one, self._device.dim, tolerance))

    def _state(self, stage: Stage, points: int) -> PhaseState:
        return PhaseState(
            self._strength(stage) * self._active.double(),
            self._scale / self._unit,
            torch.full_like(self._unit, points, dtype=torch.long),
            self._centre,
            schedules.tolerance(self._delta, stage.runs),
            stage.window or 0.0,
            self._shell,
            self._rounds,
        )
