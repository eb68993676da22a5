"""The account of what a batch of trials has spent."""

import torch
from torch import Generator, Tensor

from qrkhs._core import limits
from qrkhs._core.errors import InputError
from qrkhs._core.sampling import uniform


class Ledger:
    """The part of every device that counts. Each tensor has one entry for each trial.

    Attributes:
        queries: oracle calls so far.
        depth: the most oracle calls in one circuit.
        qubits: the widest register that the estimator has added to the oracle's own.
        emulation_error: a bound on the total variation between what the real circuits would
            show and the ideal distribution that outcomes were drawn from.
    """

    def __init__(
        self, trials: int, generator: Generator, budget: int | None, where: torch.device
    ) -> None:
        self.trials, self._generator, self._budget = trials, generator, budget
        zeros = torch.zeros(4, trials, dtype=torch.float64, device=where)
        self.queries, self.depth, self.qubits, self.emulation_error = zeros

    def random(self, *shape: int) -> Tensor:
        """Uniform draws of `shape` for each trial, [trials, *shape], for the algorithm's use."""
        return uniform((self.trials, *shape), self._generator, self.queries.device)

    def _per_trial(self, value: float | Tensor) -> Tensor:
        """A number, [trials] or [trials, n] as [trials, n]."""
        value = torch.as_tensor(value, dtype=torch.float64, device=self.queries.device)
        return (
            value.expand(self.trials, -1)
            if value.dim() == 2
            else value.expand(self.trials)[:, None]
        )

    def _charge(
        self, calls: float | Tensor, shots: float | Tensor, qubits: float | Tensor = 0
    ) -> None:
        """Pay for `shots` runs of circuits with `calls` oracle calls each."""
        calls, shots = self._per_trial(calls), self._per_trial(shots)
        total = self.queries + (calls * shots).sum(1)
        most = float(total.max())
        if not (total >= self.queries).all():
            raise InputError("an experiment's rounds and shots must be numbers of at least 0")
        if self._budget is not None and most > self._budget:
            raise InputError(f"the estimator asked for {most:,.0f} queries of {self._budget:,}")
        limits.check_queries(most)
        self.queries, ran = total, shots > 0
        self.depth = torch.maximum(self.depth, (calls * ran).amax(1))
        self.qubits = torch.maximum(self.qubits, (self._per_trial(qubits) * ran).amax(1))
