"""Amplitude estimation, one coordinate at a time: what all kinds share, and the canonical one."""

import math

import torch
from torch import Tensor

from qrkhs._core import limits
from qrkhs.estimators.base import Estimator, Target
from qrkhs.estimators.depth_limited import canonical as shallow
from qrkhs.estimators.devices import costs
from qrkhs.estimators.devices.base import Device, Shell
from qrkhs.estimators.devices.hardware import Hardware, hardware_of, refuse, spares


class ByCoordinate(Estimator):
    """Maps each coordinate's range onto a flag's chance sin²θ, and estimates θ.

    The coordinates that can vary share the budget and δ equally.
    """

    def least_queries(self, dim: int, delta: float = 0.05) -> int:
        """The cost of the fewest runs of the shallowest circuits, for `dim` and `delta`."""
        return dim * self._least(delta / dim)

    def run(self, device: Device, target: Target) -> Tensor:
        """Means [trials, d] from one flag of `device` for each coordinate, to meet `target`."""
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
        raise NotImplementedError

    def _chances(
        self, device: Device, active: Tensor, budget: int | None, error: Tensor | None, delta: float
    ) -> Tensor:
        """Each flag's chance, [trials, d], for a budget each or to within `error`."""
        raise NotImplementedError


class CanonicalAE(ByCoordinate):
    """Phase estimation of the Grover operator (Brassard, Høyer, Mosca and Tapp), with a median.

    On a limited computer the register is as long as `max_depth` allows, and as leaves two runs in
    three unspoilt. The rest of the budget buys more runs, of which the likeliest θ is taken. For an
    ε, Fisher's information sets their number. That is no proof; the tests measure the misses.

    Args:
        backend: "emulator", or "statevector" for real circuits on a small oracle.
        max_depth: the most oracle calls in one circuit; see `Hardware`.
        noise: the chance that one oracle call depolarises the state.
    """

    def _least(self, delta: float) -> int:
        if not _has_a_register(self._hardware):
            refuse(f"{type(self).__name__} cannot run", self._hardware, _has_a_register)
        runs = shallow.locating_runs(self._hardware, shallow.LEAST_POINTS, delta)
        return max(runs, costs.median_runs(delta)) * costs.phase_estimation_queries(4)

    def _chances(
        self, device: Device, active: Tensor, budget: int | None, error: Tensor | None, delta: float
    ) -> Tensor:
        runs = costs.median_runs(delta)
        if error is not None:
            points = points_for_error(error)
        else:
            assert budget is not None
            points = points_for_budget(device.queries.new_tensor(budget), runs)
            # M is a power of two; what that leaves of the budget buys more runs.
            runs = (budget // costs.phase_estimation_queries(int(points)) - 1) | 1
        points, hardware = torch.where(active, points, 1), hardware_of(device)
        depth = costs.phase_estimation_queries(float(points.max()))

        def is_spared(hardware: Hardware) -> bool:
            return spares(hardware, depth, depth * runs, delta)

        if is_spared(hardware):
            return estimate_angles(device, points, runs).sin().square()

        def plan(hardware: Hardware) -> tuple[int, int, int] | None:
            if not _has_a_register(hardware):
                return None
            if error is None:
                return shallow.plan_for_budget(hardware, budget or 0, delta)
            found = shallow.plan_for_error(hardware, float(error[active].min()), delta)
            return found if shallow.cost(found) * int(active[0].sum()) <= limits.QUERIES else None

        found = plan(hardware)
        if found is None:
            limits.check_queries(depth * runs * int(active[0].sum()))
            what = f"{type(self).__name__} cannot {'run' if error is None else 'reach epsilon'}"
            refuse(what, hardware, lambda other: is_spared(other) or bool(plan(other)))
        size, locating, counted = found
        angles = estimate_angles(device, torch.where(active, size, 1).double(), locating)
        if counted:
            angles = shallow.refined(device, angles, active, size, counted)
        return angles.sin().square()


def _has_a_register(hardware: Hardware) -> bool:
    return shallow.most_points(hardware) >= shallow.LEAST_POINTS


def points_for_error(error: Tensor) -> Tensor:
    """The M whose cells, π/M, are no wider than `error`."""
    return (math.pi / error).log2().ceil().exp2()


def points_for_budget(budget: Tensor, runs: int) -> Tensor:
    """The largest M that the budget pays for `runs` times, or 1."""
    _, exponent = torch.frexp((((budget / runs).floor() + 1) / 2).clamp_min(1))
    return (exponent - 1).double().exp2()


def estimate_angles(
    device: Device, points: Tensor, runs: int, shell: Shell | None = None
) -> Tensor:
    """Each flag's θ in [0, π/2]: the median of `runs` phase estimations with random offsets."""
    offsets, size = device.random(points.shape[1], runs), points.long()[..., None]
    signed = (device.estimate_phase(points, offsets, shell) + size // 2) % size - size // 2
    turns = (signed - offsets) / size
    return math.pi * (turns - turns.round()).abs().median(-1).values
