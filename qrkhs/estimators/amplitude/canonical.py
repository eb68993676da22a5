"""The base class of the amplitude estimators, and canonical amplitude estimation."""

import math

import torch
from torch import Tensor

from qrkhs._core import limits
from qrkhs.estimators.base import Estimator, Target
from qrkhs.estimators.depth_limited import canonical as depth_limited
from qrkhs.estimators.devices import costs
from qrkhs.estimators.devices.base import Device, Shell
from qrkhs.estimators.devices.hardware import Hardware, hardware_of, limits_negligible, refuse
from qrkhs.estimators.phase_readout import signed


class ByCoordinate(Estimator):
    """The base of the estimators that run amplitude estimation on each coordinate separately.

    For coordinate i, a *flag* qubit is rotated so that it reads 1 with probability

        a_i = sin²θ_i = (E[X_i] − low_i) / (high_i − low_i),

    and a subclass estimates a_i. The coordinates that can vary share the budget and δ equally, so
    the cost grows at least linearly with d.
    """

    def least_queries(self, dim: int, delta: float = 0.05) -> int:
        """Return the cost of the fewest, shallowest circuits that `dim` and `delta` allow."""
        return dim * self._least(delta / dim)

    def run(self, device: Device, target: Target) -> Tensor:
        """Estimate the mean [trials, d] on `device` coordinate by coordinate, to meet `target`."""
        low, width = device.bounds.low, device.bounds.high - device.bounds.low
        count = int(width.count_nonzero())
        if not count:
            return low.expand(device.trials, -1)
        active = (width > 0).expand(device.trials, -1)
        if target.epsilon is None:
            assert target.queries is not None
            budget, error = target.queries // count, None
        else:
            budget, error = None, (target.epsilon / width).clamp(1e-17, 1).expand_as(active)
        return low + width * self._chances(device, active, budget, error, target.delta / count)

    def _least(self, delta: float) -> int:
        """Return the smallest budget for one flag that may fail with probability `delta`."""
        raise NotImplementedError

    def _chances(
        self, device: Device, active: Tensor, budget: int | None, error: Tensor | None, delta: float
    ) -> Tensor:
        """Estimate the probability [trials, d] that each `active` flag reads 1.

        Each flag either spends its own `budget`, or is estimated to within its `error`.
        """
        raise NotImplementedError


class CanonicalAE(ByCoordinate):
    """Canonical amplitude estimation: phase estimation of the Grover operator.

    For a flag that reads 1 with probability sin²θ, the Grover operator has the eigenphases ±2θ.
    Phase estimation on M points costs 2M − 1 queries, and its outcome y gives

        â = sin²(πy/M),

    which is within π/M of sin²θ with probability at least 8/π². We take the median of enough runs
    to fail with probability δ. Unlike the source, we shift each run by a random offset, so that a
    θ on a grid point does not come out exact.

    On limited hardware, M is the largest that fits `max_depth` and leaves two runs in three free of
    noise. The rest of the budget buys more runs, and θ is fitted to them by maximum likelihood. For
    an ε, the Fisher information sets the number of runs. That is not a proven guarantee; the tests
    measure how often it fails.

    Args:
        backend: "emulator", or "statevector" to simulate the circuits of a small oracle.
        max_depth: the largest number of oracle calls in one circuit; see `Hardware`.
        noise: the probability that one oracle call depolarises the state.

    References:
        Brassard, Høyer, Mosca and Tapp, arXiv:quant-ph/0005055.
    """

    def _least(self, delta: float) -> int:
        if not _can_estimate_phase(self._hardware):
            refuse(f"{type(self).__name__} cannot run", self._hardware, _can_estimate_phase)
        runs = depth_limited.locating_runs(self._hardware, depth_limited.MIN_POINTS, delta)
        return max(runs, costs.median_runs(delta)) * costs.phase_estimation_queries(4)

    def _chances(
        self, device: Device, active: Tensor, budget: int | None, error: Tensor | None, delta: float
    ) -> Tensor:
        """Run the textbook circuits if the hardware allows, and otherwise many shorter ones.

        M is a power of two, so it may leave part of a budget unspent. That part buys more runs.
        """
        runs = costs.median_runs(delta)
        if error is not None:
            points = points_for_error(error)
        else:
            assert budget is not None
            points = points_for_budget(device.queries.new_tensor(budget), runs)
            runs = (budget // costs.phase_estimation_queries(int(points)) - 1) | 1  # an odd number
        points, hardware = torch.where(active, points, 1), hardware_of(device)
        depth, flags = costs.phase_estimation_queries(float(points.max())), int(active[0].sum())

        def can_ignore_limits(hardware: Hardware) -> bool:
            return limits_negligible(hardware, depth, depth * runs, delta)

        if can_ignore_limits(hardware):
            return estimate_angles(device, points, runs).sin().square()

        def plan_on(hardware: Hardware) -> tuple[int, int, int] | None:
            if not _can_estimate_phase(hardware):
                return None
            if error is None:
                return depth_limited.plan_for_budget(hardware, budget or 0, delta)
            plan = depth_limited.plan_for_error(hardware, float(error[active].min()), delta)
            return plan if depth_limited.cost(plan) * flags <= limits.QUERIES else None

        plan = plan_on(hardware)
        if plan is None:
            limits.check_queries(depth * runs * flags)
            what = f"{type(self).__name__} cannot {'run' if error is None else 'reach epsilon'}"
            refuse(what, hardware, lambda other: can_ignore_limits(other) or bool(plan_on(other)))
        size, median_runs, fitted_runs = plan
        angles = estimate_angles(device, torch.where(active, size, 1).double(), median_runs)
        if fitted_runs:
            angles = depth_limited.refine_angles(device, angles, active, size, fitted_runs)
        return angles.sin().square()


def estimate_angles(
    device: Device, points: Tensor, runs: int, shell: Shell | None = None
) -> Tensor:
    """Estimate each flag's θ in [0, π/2] as the median of `runs` phase estimations.

    `points` [trials, flags] holds each flag's M. The flags are those of `shell`, or else those of
    the coordinates.
    """
    offsets, size = device.random(points.shape[1], runs), points.long()[..., None]
    outcomes = device.estimate_phase(points, offsets, shell)
    turns = (signed(outcomes, size) - offsets) / size  # about ±θ/π
    return math.pi * (turns - turns.round()).abs().median(-1).values


def points_for_error(error: Tensor) -> Tensor:
    """Return the smallest power of two M whose resolution π/M is at most `error`."""
    return (math.pi / error).log2().ceil().exp2()


def points_for_budget(budget: Tensor, runs: int) -> Tensor:
    """Return the largest power of two M with runs · (2M − 1) ≤ `budget`, or 1 if there is none."""
    affordable = ((budget / runs).floor() + 1) / 2
    _, exponent = torch.frexp(affordable.clamp_min(1))
    return (exponent - 1).double().exp2()


def _can_estimate_phase(hardware: Hardware) -> bool:
    """Return True if `hardware` can run phase estimation on the smallest useful register."""
    return depth_limited.max_points(hardware) >= depth_limited.MIN_POINTS
