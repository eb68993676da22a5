"""What all estimators share."""

import copy
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Generator, Tensor

from qrkhs._core import limits
from qrkhs._core.errors import InputError, choice, whole, within
from qrkhs._core.registry import Configurable
from qrkhs._core.sampling import unseeded
from qrkhs.estimators.devices.base import Device
from qrkhs.estimators.devices.emulator import Emulator
from qrkhs.estimators.devices.hardware import IDEAL, Hardware, best_search
from qrkhs.estimators.devices.statevector import StatevectorDevice
from qrkhs.oracles import sampling as draws
from qrkhs.oracles.base import FiniteOracle, GradientOracle, Oracle
from qrkhs.oracles.events import event_of

_BACKENDS: dict[str, type[Device]] = {"emulator": Emulator, "statevector": StatevectorDevice}
_NUMBERS_AT_ONCE = 2**22


@dataclass(frozen=True)
class Estimate:
    """A mean and what it cost. With `trials`, all but `floor` are tensors with that first axis.

    Attributes:
        value: [d].
        queries: oracle calls spent.
        depth: the most oracle calls in one circuit.
        emulation_error: a bound on the total variation between the distribution of `value` and
            what the real circuits would give. At 1 nothing is claimed.
        qubits: the estimator's own qubits, beyond the oracle's.
        floor: if a pool of rollouts stood in for the oracle, that pool's standard error.
    """

    value: Tensor
    queries: Any
    depth: Any = 0
    emulation_error: Any = 0.0
    qubits: Any = 0
    floor: float | None = None


@dataclass(frozen=True)
class Target:
    """A budget of `queries`, or else an ℓ∞ error `epsilon`; either may fail with chance `delta`."""

    queries: int | None
    epsilon: float | None
    delta: float


class Estimator(Configurable):
    """Finds an oracle's mean. A subclass gives `run`, and `least_queries` if that exceeds 1.

    Args:
        backend: "emulator", or "statevector" for real circuits on a small oracle.
        max_depth: the most oracle calls in one circuit. The device refuses a deeper one.
        noise: the chance that one oracle call depolarises the state. The device draws its outcomes
            so, and `run` finds both figures in `device.hardware`.

    Attributes:
        classical: whether it only draws samples.
    """

    classical = False
    backend = "emulator"
    _amplifies = False  # whether it samples within the oracle's event
    _oracles: tuple[type, ...] = (Oracle,)
    _hardware = IDEAL
    _imposed: tuple[str, ...] = ()  # the limits that came from `limited`, and are no options

    def __init__(
        self, backend: str = "emulator", *, max_depth: int | None = None, noise: float | None = 0.0
    ) -> None:
        self.backend = choice("backend", backend, _BACKENDS)
        self._hardware = Hardware(max_depth, 0.0 if noise is None else noise)

    @property
    def hardware(self) -> Hardware:
        """The `max_depth` and the `noise` of the computer that it runs on."""
        return self._hardware

    def run(self, device: Any, target: Target) -> Tensor:
        """The algorithm: estimates [trials, d] that meet `target`, from `device` alone."""
        raise NotImplementedError

    def least_queries(self, dim: int, delta: float = 0.05) -> int:
        """The smallest budget that it accepts in `dim` dimensions, for a given `delta`."""
        return 1

    def estimate(
        self,
        oracle: Oracle | GradientOracle,
        queries: float | None = None,
        *,
        epsilon: float | None = None,
        delta: float = 0.05,
        generator: Generator | None = None,
        trials: int | None = None,
    ) -> Estimate:
        """Spend at most `queries`, or what it takes to come within `epsilon` in each coordinate.

        Args:
            oracle: the random vector whose mean [d] is wanted.
            queries: the budget. Give this or `epsilon`.
            epsilon: the largest error of any coordinate.
            delta: the chance with which that error may be exceeded.
            generator: the source of all randomness. Without one the result is not repeatable;
                the global random state is never used.
            trials: run that many independent estimates in one batch.
        """
        self._check_kind(type(oracle))
        target = self._target(oracle.dim, queries, epsilon, delta)
        count = 1 if trials is None else whole("trials", trials)
        limits.check_size("trials × coordinates", count * oracle.dim, limits.ENTRIES, "run fewer")
        generator = generator or unseeded()
        step = max(1, _NUMBERS_AT_ONCE // self._numbers_per_trial(oracle))
        with torch.no_grad():
            parts = [
                self._batch(oracle, target, min(step, count - done), generator)
                for done in range(0, count, step)
            ]
        names = ("value", "queries", "depth", "emulation_error", "qubits")
        found: dict[str, Any] = {n: torch.cat([getattr(part, n) for part in parts]) for n in names}
        if trials is None:
            found = {n: entry[0] if n == "value" else entry.item() for n, entry in found.items()}
        return Estimate(**found, floor=parts[0].floor)

    def _check_kind(self, kind: type) -> None:
        if issubclass(kind, self._oracles):
            return
        name = type(self).__name__
        if issubclass(kind, GradientOracle):
            raise InputError(
                f"{name} estimates means, but the numerical algorithm needs "
                "central-difference, qgradient or exact"
            )
        if issubclass(kind, Oracle):
            raise InputError(
                f"{name} goes with the numerical algorithm only; here use a mean estimator "
                "such as qbounded or mc"
            )
        raise InputError(f"an oracle is needed, not a {kind.__name__}; see FiniteOracle")

    def _target(
        self, dim: int, queries: float | None, epsilon: float | None, delta: float
    ) -> Target:
        delta = limits.checked_delta(delta)
        if (queries is None) == (epsilon is None):
            raise InputError("give either queries or epsilon, and not both")
        if queries is None:
            return Target(None, within("epsilon", epsilon, "(0, inf)"), delta)
        budget, least = whole("queries", queries, 0, limits.QUERIES), self.least_queries(dim, delta)
        if budget < least:
            raise InputError(
                f"{budget} queries are too few for {type(self).__name__} in {dim} dimensions at "
                f"delta = {delta:g}; the least is {least}"
            )
        return Target(budget, None, delta)

    def _numbers_per_trial(self, oracle: Any) -> int:
        return max(32 * oracle.dim, len(oracle.probs) if isinstance(oracle, FiniteOracle) else 4096)

    def _effort(self, oracle: Oracle, budget: float) -> float:
        """At most about how many episodes the emulation of one estimate has to play."""
        if self._amplifies:  # it has up to 1/√p times the hits of sampling
            chance = event_of(oracle, unseeded()).chance
            gain = best_search(self._hardware)[1]
            return draws.effort(oracle, min(budget / chance**0.5, budget * gain)) if chance else 0
        return draws.effort(oracle, budget) if self.classical else 0

    def _device_for(self, oracle: Any, target: Target, trials: int, generator: Generator) -> Device:
        return _BACKENDS[self.backend](oracle, trials, generator, target.queries)

    def _batch(self, oracle: Any, target: Target, trials: int, generator: Generator) -> Estimate:
        device = self._device_for(oracle, target, trials, generator)
        device._hardware = self._hardware
        # The mean lies in the declared range, so clipping to it can only lower the error.
        value = self.run(device, target).clamp(device.bounds.low, device.bounds.high)
        return settled(value, device, (device._outcomes() if device._stood_in else oracle).floor)


def limited(estimator: Estimator, **asked: Any) -> Estimator:
    """A copy of `estimator` under the `max_depth` and `noise` that are `asked`, unless None.

    It binds any subclass, whether or not its constructor has these options.
    """
    asked = {name: value for name, value in asked.items() if value is not None}
    if not asked:
        return estimator
    hardware = replace(estimator._hardware, **asked)
    for name in asked:
        own, new = getattr(estimator._hardware, name), getattr(hardware, name)
        if own and own != new:
            raise InputError(
                f"{name} is {new:g}, but {type(estimator).__name__} has its own {name} of {own:g}; "
                "give it in one place"
            )
    bound = copy.copy(estimator)
    bound._hardware, bound._imposed = hardware, (*estimator._imposed, *asked)
    return bound


def imposed_limits(estimator: Estimator) -> dict[str, Any]:
    """What `limited` has set of `max_depth` and `noise`, and None for the rest."""
    found = vars(estimator._hardware).items()
    return {name: value if name in estimator._imposed else None for name, value in found}


def settled(value: Tensor, ledger: Any, floor: float | None = None) -> Estimate:
    """A batch's values with its ledger."""
    queries, depth, qubits = (
        count.long() for count in (ledger.queries, ledger.depth, ledger.qubits)
    )
    return Estimate(value, queries, depth, ledger.emulation_error, qubits, floor)
