"""The base class of all devices, which counts queries and applies the hardware's limits."""

import torch
from torch import Generator, Tensor

from qrkhs._core import limits
from qrkhs._core.compat.members import Released
from qrkhs._core.errors import InputError
from qrkhs._core.sampling import binomial, uniform
from qrkhs.estimators.devices.hardware import IDEAL, Hardware


class Ledger(Released):
    """Counts what a batch of trials has spent, and enforces the budget, depth limit and noise.

    A trial is one independent estimate. Each attribute has one entry for each trial.

    Attributes:
        queries: the number of oracle calls so far.
        depth: the largest number of oracle calls in one circuit.
        qubits: the widest register that the estimator has added to the oracle's own.
        emulation_error: a bound on the total variation distance between the outcomes of the real
            circuits and the distribution that the device drew them from.
    """

    _hardware = IDEAL

    def __init__(
        self, trials: int, generator: Generator, budget: int | None, where: torch.device
    ) -> None:
        self.trials, self._generator, self._budget = trials, generator, budget
        zeros = torch.zeros(4, trials, dtype=torch.float64, device=where)
        self.queries, self.depth, self.qubits, self.emulation_error = zeros

    @property
    def hardware(self) -> Hardware:
        """The `max_depth` that the device enforces, and the `noise` that it applies to outcomes."""
        return self._hardware

    def random(self, *shape: int) -> Tensor:
        """Draw uniform numbers of `shape` for each trial, [trials, *shape], free of charge."""
        return uniform((self.trials, *shape), self._generator, self.queries.device)

    def _per_trial(self, value: float | Tensor) -> Tensor:
        """Broadcast a number, or a tensor [trials] or [trials, n], to [trials, n]."""
        if isinstance(value, int | float):
            return self.queries.new_full((self.trials, 1), float(value))
        value = torch.as_tensor(value, dtype=torch.float64, device=self.queries.device)
        if value.dim() == 2:
            return value if len(value) == self.trials else value.expand(self.trials, -1)
        return value.expand(self.trials)[:, None]

    def _charge(
        self, calls: float | Tensor, shots: float | Tensor, qubits: float | Tensor = 0
    ) -> None:
        """Record `shots` runs of circuits that make `calls` oracle calls and add `qubits` qubits.

        If this would exceed the budget or `max_depth`, raise an error and record nothing.
        """
        calls, shots = self._per_trial(calls), self._per_trial(shots)
        total = self.queries + (calls * shots).sum(1)
        spent = float(total.max())
        if not (total >= self.queries).all():
            raise InputError("an experiment's rounds and shots must be numbers of at least 0")
        if self._budget is not None and spent > self._budget:
            raise InputError(f"the estimator asked for {spent:,.0f} queries of {self._budget:,}")
        limits.check_queries(spent)
        ran = shots > 0
        depth = torch.maximum(self.depth, (calls * ran).amax(1))
        if self._hardware.max_depth is not None and depth.max() > self._hardware.max_depth:
            raise InputError(
                f"the estimator asked for a circuit of {float(depth.max()):,.0f} oracle calls, and "
                f"max_depth is {self._hardware.max_depth:,}; raise that, or let the estimator keep "
                "within device.hardware.max_depth"
            )
        self.queries, self.depth = total, depth
        self.qubits = torch.maximum(self.qubits, (self._per_trial(qubits) * ran).amax(1))

    def _count_noise_free(self, calls: float | Tensor, shots: Tensor) -> Tensor:
        """Draw how many of `shots` runs, of `calls` oracle calls each, are unaffected by noise.

        The other runs are fully depolarised. Later gates leave that state unchanged, so their
        outcomes are uniformly random.
        """
        if not self._hardware.noise:
            return shots
        calls = torch.as_tensor(calls, dtype=torch.float64, device=self.queries.device)
        return binomial(shots, self._hardware.survival(calls), self._generator)

    def _depolarise(
        self, outcomes: Tensor, calls: float | Tensor, points: float | Tensor
    ) -> Tensor:
        """Apply noise to the `outcomes` [..., registers] of runs of `calls` oracle calls each.

        In a depolarised run, all registers are replaced by uniform draws from `points` values.
        """
        if not self._hardware.noise:
            return outcomes
        noise_free = self._count_noise_free(calls, torch.ones_like(outcomes[..., :1]))
        random = (self.random(*outcomes.shape[1:]) * points).long()
        return torch.where(noise_free > 0, outcomes, random)

    def _draw_counts(self, shots: Tensor, probs: Tensor) -> Tensor:
        """Draw multinomial counts [..., n] for `shots` [...] runs, one outcome at a time.

        `probs` [..., n] may sum to less than 1. The remaining outcomes are not counted.
        """
        counts, rest = [], torch.ones_like(probs[..., 0])
        for prob in probs.unbind(-1):
            counts.append(binomial(shots, prob / rest.clamp_min(1e-300), self._generator))
            shots, rest = shots - counts[-1], rest - prob
        return torch.stack(counts, -1)
