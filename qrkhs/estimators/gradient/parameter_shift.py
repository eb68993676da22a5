"""The parameter-shift rule with classical Monte Carlo: the first row of the paper's Table 1."""

import math
from typing import Any

import torch
from torch import Generator, Tensor

from qrkhs._core import limits
from qrkhs._core.errors import InputError
from qrkhs.estimators.base import Estimate, Estimator, Target, estimate_from_ledger
from qrkhs.estimators.classical import samples_for
from qrkhs.estimators.devices.ledger import Ledger
from qrkhs.oracles.base import GradientOracle
from qrkhs.oracles.overrides import shortcut_applies

_NUMBERS_AT_ONCE = 2**22  # trials × circuits that are sampled in one batch, to bound the memory


class ParameterShift(Estimator):
    """The classical parameter-shift rule, which has no bias and needs no step size.

    Let φ_j be the rotation angles of the policy's circuit, and V_t(φ_j ± π/2) the value when φ_j is
    shifted at time step t only. Then

        ∂V/∂θ_i = Σ_t Σ_j (∂φ_j/∂θ_i) · ½ [V_t(φ_j + π/2) − V_t(φ_j − π/2)].

    A controlled rotation whose branches interfere needs four shifts instead of two. Each V_t is a
    mean of sampled returns, and all of them get the same number of shots. If the budget is less
    than one shot each, a random subset gets one shot, and is weighted to keep the estimate
    unbiased.

    Examples:
        >>> import torch
        >>> from qrkhs import envs, modules, oracles
        >>> env = envs.make_env("state-control")
        >>> oracle = oracles.ValueOracle(env, modules.make_policy("kronecker", env))
        >>> generator = torch.Generator().manual_seed(0)
        >>> found = ParameterShift().estimate(oracle, epsilon=0.05, generator=generator)
        >>> bool((found.value - oracle.mean()).abs().max() <= 0.05)
        True

    References:
        Bossens, Bharti and Thompson, arXiv:2411.06650, Table 1, row 1.

        Schuld, Bergholm, Gogolin, Izaac and Killoran, "Evaluating analytic gradients on quantum
        hardware", Physical Review A 99, 032331 (2019).
    """

    classical = True
    _oracles = (GradientOracle,)

    def __init__(self) -> None:
        """Take no options, since `backend`, `max_depth` and `noise` do not apply to sampling."""

    def least_queries(self, dim: int, delta: float = 0.05) -> int:
        """Return two queries for each of `dim` parameters. `delta` has no effect."""
        return 2 * dim

    def run(self, device: "ShiftDevice", target: Target) -> Tensor:
        """Estimate the gradients [trials, d] by sampling returns on `device`, to meet `target`.

        The middle of the range is subtracted from all returns. That does not change the mean,
        because the weights of each angle's shifts sum to zero.
        """
        weights, shape = device.weights, (device.trials, len(device.weights), device.steps)
        circuits = len(weights) * device.steps
        if not circuits or device.low == device.high:
            return weights.new_zeros(device.trials, weights.shape[1])
        limits.check_size("trials × circuits", math.prod(shape), limits.ENTRIES, "run fewer trials")
        if target.queries is None:  # Hoeffding's bound for a weighted sum of independent means
            weight_norm = math.sqrt(device.steps * float(weights.square().sum(0).max()))
            factor = math.log(2 * weights.shape[1] / target.delta) / 2
            width = weight_norm * (device.high - device.low)
            per_circuit: float = samples_for(width, target, factor)
        else:  # a whole number of shots, or a fraction if the budget is below one shot each
            per_circuit = target.queries // circuits or target.queries / circuits
        shots = weights.new_full(shape, per_circuit)
        if per_circuit < 1:  # give one shot each to a random subset of the circuits
            ranks = device.random(circuits).argsort(1).view(shape)
            shots = (ranks < round(per_circuit * circuits)).double()
        middle = (device.low + device.high) / 2
        return (device.return_sums(shots) - middle * shots).sum(2) @ weights / per_circuit

    def _batch(self, oracle: Any, target: Target, trials: int, generator: Generator) -> Estimate:
        device = ShiftDevice(oracle, trials, generator, target.queries)
        return estimate_from_ledger(self.run(device, target), device)


class ShiftDevice(Ledger):
    """Samples episodes in which one gate is shifted at one time step, at one query each.

    Attributes:
        weights: the weight of each of K shifted policies in each partial derivative, [K, d]. The
            gradient is Σ_k Σ_t weights[k] × (the mean return with shift k at step t). The weights
            depend on the policy alone, so they cost no queries.
        steps: the number of time steps t.
        low, high: the declared range of the return.
    """

    def __init__(
        self, oracle: Any, trials: int, generator: Generator, budget: int | None = None
    ) -> None:
        if not shortcut_applies(oracle, "_shifted_returns", "mean", "values", "sample_values"):
            raise InputError(
                "parameter-shift needs the gates of a policy, which only a plain ValueOracle "
                "provides; use central-difference on this oracle"
            )
        super().__init__(trials, generator, budget, oracle.point.device)
        self._oracle, self._returns = oracle, oracle._shifted_returns
        self.weights, self.steps = self._returns.weights, self._returns.steps
        self.low, self.high = oracle.low, oracle.high

    def return_sums(self, shots: Tensor) -> Tensor:
        """Sample `shots` [trials, K, steps] episodes of each circuit, and sum their returns."""
        self._charge(1, shots.sum((1, 2)))
        before = self._returns.env_steps
        batches = shots.split(max(1, _NUMBERS_AT_ONCE // shots[0].numel()))
        sums = torch.cat([self._returns.sums(batch, self._generator) for batch in batches])
        self._oracle.env_steps += self._returns.env_steps - before
        return sums
