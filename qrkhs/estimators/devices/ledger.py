"""The account of what a batch of trials has spent, and the limits that all its circuits obey."""

import torch
from torch import Generator, Tensor

from qrkhs._core import limits
from qrkhs._core.compat.members import Released
from qrkhs._core.errors import InputError
from qrkhs._core.sampling import binomial, uniform
from qrkhs.estimators.devices.hardware import IDEAL, Hardware


class Ledger(Released):
    """The part of every device that counts. Each tensor has one entry for each trial.

    Attributes:
        queries: oracle calls so far.
        depth: the most oracle calls in one circuit.
        qubits: the widest register that the estimator has added to the oracle's own.
        emulation_error: a bound on the total variation between what the real circuits would
            show and the ideal distribution that outcomes were drawn from.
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
        """The `max_depth` that the device enforces, and the `noise` that its outcomes suffer."""
        return self._hardware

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

    def _sound(self, calls: float | Tensor, shots: Tensor) -> Tensor:
        """How many of `shots` runs of circuits with `calls` oracle calls escape the noise.

        Gates leave a depolarised state as it is, so each of the others reads uniformly at random.
        """
        if not self._hardware.noise:
            return shots
        calls = torch.as_tensor(calls, dtype=torch.float64, device=self.queries.device)
        return binomial(shots, self._hardware.survival(calls), self._generator)

    def _spoil(self, outcomes: Tensor, calls: float | Tensor, points: float | Tensor) -> Tensor:
        """Single runs' `outcomes` [..., registers] as noise leaves them: all random, or none."""
        if not self._hardware.noise:
            return outcomes
        sound = self._sound(calls, torch.ones_like(outcomes[..., :1]))
        random = (self.random(*outcomes.shape[1:]) * points).long()
        return torch.where(sound > 0, outcomes, random)

    def _split(self, shots: Tensor, chances: Tensor) -> Tensor:
        """How many of `shots` [...] give each of a few outcomes with `chances` [..., n]."""
        counts, rest = [], torch.ones_like(chances[..., 0])
        for chance in chances.unbind(-1):
            counts.append(binomial(shots, chance / rest.clamp_min(1e-300), self._generator))
            shots, rest = shots - counts[-1], rest - chance
        return torch.stack(counts, -1)
