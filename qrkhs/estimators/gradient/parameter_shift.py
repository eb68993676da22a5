"""The parameter-shift rule with classical Monte Carlo: the first row of the paper's Table 1."""

import math
from typing import Any

import torch
from torch import Generator, Tensor

from qrkhs._core import limits
from qrkhs._core.errors import InputError
from qrkhs.estimators.base import Estimate, Estimator, Target, settled
from qrkhs.estimators.classical import samples_for
from qrkhs.estimators.devices.ledger import Ledger
from qrkhs.oracles.base import GradientOracle, speaks_for

_NUMBERS_AT_ONCE = 2**22


class ShiftDevice(Ledger):
    """Plays episodes with one gate of one step shifted, at one query each.

    Attributes:
        weights: [K, d]. The gradient is Σ_k Σ_t weights[k] × (the mean return of circuit (k, t)).
            They come from the policy alone.
        steps: the number of steps t.
        low, high: the declared range of the return.
    """

    def __init__(
        self, oracle: Any, trials: int, generator: Generator, budget: int | None = None
    ) -> None:
        if not speaks_for(oracle, "_shifted_returns", "mean", "values", "sample_values"):
            raise InputError(
                "parameter-shift needs the gates of a policy, which only a plain ValueOracle "
                "shows; use central-difference on this oracle"
            )
        super().__init__(trials, generator, budget, oracle.point.device)
        self._oracle, self._returns = oracle, oracle._shifted_returns
        self.weights, self.steps = self._returns.weights, self._returns.steps
        self.low, self.high = oracle.low, oracle.high

    def return_sums(self, shots: Tensor) -> Tensor:
        """The summed returns of `shots` [trials, K, steps] episodes of each circuit."""
        self._charge(1, shots.sum((1, 2)))
        step, played = max(1, _NUMBERS_AT_ONCE // shots[0].numel()), self._returns.env_steps
        sums = torch.cat([self._returns.sums(part, self._generator) for part in shots.split(step)])
        self._oracle.env_steps += self._returns.env_steps - played
        return sums


class ParameterShift(Estimator):
    """Shifts each angle of the policy's circuit by ±π/2, at each step in turn, and samples returns.

    It has no bias and no step size. A parameter that enters several gates, or acts at several
    steps, is shifted in each of these uses alone, and the results are added. All circuits get the
    same number of shots. A budget of less than one shot each goes to a random choice of them,
    weighted so that the mean stays right.
    """

    classical = True
    _oracles = (GradientOracle,)

    def __init__(self) -> None:
        pass

    def least_queries(self, dim: int, delta: float = 0.05) -> int:
        """Two for each of `dim` parameters, whatever `delta` is."""
        return 2 * dim

    def run(self, device: ShiftDevice, target: Target) -> Tensor:
        """Gradients [trials, d] from the returns that `device` shows, to meet `target`."""
        weights, shape = device.weights, (device.trials, len(device.weights), device.steps)
        circuits = len(weights) * device.steps
        if not circuits or device.low == device.high:
            return weights.new_zeros(device.trials, weights.shape[1])
        limits.check_size("trials × circuits", math.prod(shape), limits.ENTRIES, "run fewer trials")
        if target.queries is None:  # Hoeffding's bound for a weighted sum of independent means
            reach = math.sqrt(device.steps * float(weights.square().sum(0).max()))
            factor = math.log(2 * weights.shape[1] / target.delta) / 2
            each: float = samples_for(reach * (device.high - device.low), target, factor)
        else:
            each = target.queries // circuits or target.queries / circuits
        shots = weights.new_full(shape, each)
        if each < 1:
            ranks = device.random(circuits).argsort(1).view(shape)
            shots = (ranks < round(each * circuits)).double()
        # Each use's weights sum to zero, so a constant can be taken off all returns.
        middle = (device.low + device.high) / 2
        return (device.return_sums(shots) - middle * shots).sum(2) @ weights / each

    def _batch(self, oracle: Any, target: Target, trials: int, generator: Generator) -> Estimate:
        device = ShiftDevice(oracle, trials, generator, target.queries)
        return settled(self.run(device, target), device)
