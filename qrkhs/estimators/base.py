"""The base class of all estimators, the target that they are given and the estimate they return."""

import copy
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Generator, Tensor

from qrkhs._core import limits
from qrkhs._core.constructor_args import Configurable
from qrkhs._core.errors import InputError, choice, whole, within
from qrkhs._core.imports import is_import_path
from qrkhs._core.sampling import unseeded
from qrkhs.estimators.devices.base import Device
from qrkhs.estimators.devices.chip.backend import Chip
from qrkhs.estimators.devices.chip.estimation import Needs, estimate_on_chip, least_with_calibration
from qrkhs.estimators.devices.emulator import Emulator
from qrkhs.estimators.devices.hardware import IDEAL, LIMITS, Hardware, best_search
from qrkhs.estimators.devices.ledger import Ledger
from qrkhs.estimators.devices.statevector import StatevectorDevice
from qrkhs.oracles import sampling
from qrkhs.oracles.base import FiniteOracle, GradientOracle, Oracle
from qrkhs.oracles.events import event_of

_BACKENDS: dict[str, type[Device]] = {"emulator": Emulator, "statevector": StatevectorDevice}
_BATCH_NUMBERS = 2**22  # trials run in batches of about this many numbers, to bound the memory


@dataclass(frozen=True)
class Estimate:
    """An estimated mean, and what it cost.

    If `trials` was given, every field but `floor` is a tensor whose first axis is the trial.

    Attributes:
        value: the estimate, [d].
        queries: the number of oracle calls spent.
        depth: the largest number of oracle calls in one circuit.
        emulation_error: an upper bound on the total variation distance between the distribution of
            `value` and the one that real circuits would give. A bound of 1 guarantees nothing.
        qubits: the number of qubits that the estimator adds to the oracle's own.
        floor: the standard error of the pool of rollouts that replaced the oracle, if one did. On a
            noisy Qiskit backend, the allowance for the bias that its noise leaves in a coordinate.
            No budget makes the estimate more accurate than this.
    """

    value: Tensor
    queries: Any
    depth: Any = 0
    emulation_error: Any = 0.0
    qubits: Any = 0
    floor: float | None = None


@dataclass(frozen=True)
class Target:
    """What an estimator is asked for: to stay within a budget, or to reach an accuracy.

    Attributes:
        queries: the largest number of oracle calls to spend, or None if `epsilon` is given.
        epsilon: the largest error allowed in any coordinate, or None if `queries` is given.
        delta: the probability with which the estimator's error bound may fail.
    """

    queries: int | None
    epsilon: float | None
    delta: float


class Estimator(Configurable):
    """The base class of the algorithms that estimate an oracle's mean.

    Users call `estimate`. It checks the request, puts the oracle on a `Device` that counts the
    queries, and calls `run`, which sees only that device's measurement outcomes and the declared
    bounds. A subclass implements `run`, and also `least_queries` if it needs more than one query.

    Args:
        backend: "emulator", or "statevector" to simulate the circuits of a small oracle. `mlae`,
            `iae`, `qamplified` and `qadaptive` also run on a Qiskit `BackendV2`, given as an
            object or as "module.Class", and on a pair (`SamplerV2`, `Target`).
        max_depth: the largest number of oracle calls in one circuit. The device refuses more.
        noise: the probability that one oracle call depolarises the state. The device applies it to
            the outcomes, and `run` can read both limits from `device.hardware`.

    Attributes:
        classical: True if the estimator only draws classical samples.
    """

    classical = False
    backend: Any = "emulator"
    _needs_: Needs | None = None  # what it does on a Qiskit backend, or None if it cannot run there
    _chip_: Chip | None = None
    _amplifies = False  # True if it draws samples from the oracle's amplified event
    _oracles: tuple[type, ...] = (Oracle,)  # the kinds of oracle that it accepts
    _hardware = IDEAL
    _imposed: tuple[str, ...] = ()  # the limits set by `limited` rather than by the constructor

    def __init__(
        self, backend: Any = "emulator", *, max_depth: int | None = None, noise: float | None = 0.0
    ) -> None:
        self.backend = choice("backend", backend, _BACKENDS) if _is_name(backend) else backend
        self._hardware = Hardware(max_depth, 0.0 if noise is None else noise)
        chip_of(self)

    @property
    def hardware(self) -> Hardware:
        """The `max_depth` and the `noise` of the quantum computer that the estimator runs on."""
        return self._hardware

    def run(self, device: Any, target: Target) -> Tensor:
        """Run the algorithm on `device`, and return estimates [trials, d] that meet `target`."""
        raise NotImplementedError

    def least_queries(self, dim: int, delta: float = 0.05) -> int:
        """Return the smallest budget that it accepts for `dim` dimensions and this `delta`."""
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
        """Estimate the oracle's mean, either within a budget or to a given accuracy.

        Args:
            oracle: the random vector whose mean [d] is wanted.
            queries: the largest number of oracle calls to spend. Give either this or `epsilon`.
            epsilon: the largest error allowed in any coordinate.
            delta: the probability with which that error may be exceeded.
            generator: the source of all randomness. Without one the result is not repeatable;
                the global random state is never used.
            trials: the number of independent estimates to compute in one batch.

        Returns:
            The estimate, clipped to the oracle's declared range, and what it cost.
        """
        self._check_kind(type(oracle))
        target = self._target(oracle.dim, queries, epsilon, delta)
        count = 1 if trials is None else whole("trials", trials)
        limits.check_size("trials × coordinates", count * oracle.dim, limits.ENTRIES, "run fewer")
        generator = generator or unseeded()
        batch_size = max(1, _BATCH_NUMBERS // self._numbers_per_trial(oracle))
        sizes = [min(batch_size, count - done) for done in range(0, count, batch_size)]
        run_batch = self._batch if chip_of(self) is None else self.__batch_on_chip
        with torch.no_grad():
            batches = [run_batch(oracle, target, size, generator) for size in sizes]
        fields: dict[str, Any] = {}
        for name in ("value", "queries", "depth", "emulation_error", "qubits"):
            parts = [getattr(batch, name) for batch in batches]
            if trials is None:
                fields[name] = parts[0][0] if name == "value" else parts[0].item()
            else:
                fields[name] = torch.cat(parts)
        floor = batches[0].floor
        if chip_of(self) is not None:
            floor = max(batch.floor or 0 for batch in batches) or None
        return Estimate(**fields, floor=floor)

    def _check_kind(self, kind: type) -> None:
        """Raise an `InputError` unless this estimator accepts oracles of the class `kind`."""
        if issubclass(kind, self._oracles):
            return
        name = type(self).__name__
        if issubclass(kind, GradientOracle):
            raise InputError(
                f"{name} estimates means, but the numerical algorithm needs "
                "central-difference, qgradient, parameter-shift or exact"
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
        """Validate the arguments of `estimate`, and return them as a `Target`."""
        delta = limits.checked_delta(delta)
        if (queries is None) == (epsilon is None):
            raise InputError("give either queries or epsilon, and not both")
        if queries is None:
            return Target(None, within("epsilon", epsilon, "(0, inf)"), delta)
        budget, least = whole("queries", queries, 0, limits.QUERIES), self.least_queries(dim, delta)
        if chip_of(self) is not None and self._needs_ and self._needs_.flags:
            least = least_with_calibration(least)
        if budget < least:
            raise InputError(
                f"{budget} queries are too few for {type(self).__name__} in {dim} dimensions at "
                f"delta = {delta:g}; the least is {least}"
            )
        return Target(budget, None, delta)

    def _numbers_per_trial(self, oracle: Any) -> int:
        """Return roughly how many numbers one trial holds in memory, to size the batches."""
        return max(32 * oracle.dim, len(oracle.probs) if isinstance(oracle, FiniteOracle) else 4096)

    def _effort(self, oracle: Oracle | GradientOracle, budget: float) -> float:
        """Return a rough upper bound on the episodes that emulating one estimate has to roll out.

        Amplifying an event of probability p gives up to 1/√p times as many samples of it.
        """
        if isinstance(oracle, GradientOracle):
            return budget if self.classical and not oracle.listable else 0
        if self._amplifies:
            p = event_of(oracle, unseeded()).chance
            gain = best_search(self._hardware)[1]
            return sampling.effort(oracle, min(budget / p**0.5, budget * gain)) if p else 0
        return sampling.effort(oracle, budget) if self.classical else 0

    def _device_for(self, oracle: Any, target: Target, trials: int, generator: Generator) -> Device:
        """Return the device. Classical samples need no chip, so a Qiskit backend is passed over."""
        kind = _BACKENDS[self.backend] if _is_name(self.backend) else Emulator
        return kind(oracle, trials, generator, target.queries)

    def _batch(self, oracle: Any, target: Target, trials: int, generator: Generator) -> Estimate:
        """Run one batch of `trials` on a new device.

        The true mean lies in the declared range, so clipping to it can only lower the error.
        """
        device = self._device_for(oracle, target, trials, generator)
        device._hardware = self._hardware
        value = self.run(device, target).clamp(device.bounds.low, device.bounds.high)
        source = device._outcomes() if device._used_pool else oracle
        return estimate_from_ledger(value, device, source.floor)

    def __batch_on_chip(
        self, oracle: Any, target: Target, trials: int, generator: Generator
    ) -> Estimate:
        """Run one batch of `trials` on the Qiskit backend. Its `floor` allows for the bias."""
        assert self._chip_ is not None and self._needs_ is not None
        how = self._chip_, self.run, self._needs_, self._hardware.max_depth
        where, bias = oracle.bounds().low.device, 0.0
        total = Ledger(trials, generator, None, where)
        values = total.queries.new_zeros(trials, oracle.dim)
        for group, value, device, allowed in estimate_on_chip(
            *how, oracle, target, trials, generator
        ):
            values[group], bias = value, max(bias, allowed)
            for name in ("queries", "depth", "qubits"):
                getattr(total, name)[group] = getattr(device, name)
        return estimate_from_ledger(values, total, bias or None)


def chip_of(estimator: Estimator) -> Chip | None:
    """Return the Qiskit backend that runs the estimator's circuits, or None if there is none."""
    backend, name = estimator.backend, type(estimator).__name__
    if _is_name(backend):
        return None
    if estimator._needs_ is None and not estimator.classical:
        raise InputError(
            f"{name} cannot run on a Qiskit backend, where we prepare no phase states; use mlae, "
            "iae, qamplified or qadaptive"
        )
    if estimator._hardware.noise:
        raise InputError("a Qiskit backend's noise is learned from its shots; leave noise out")
    if estimator._needs_ and estimator._needs_.flags and estimator._hardware.max_depth in (1, 2):
        raise InputError("learning a Qiskit backend's noise takes a max_depth of at least 3")
    if estimator._chip_ is None or estimator._chip_.given is not backend:
        estimator._chip_ = Chip(backend)
    return None if estimator.classical else estimator._chip_


def _is_name(backend: Any) -> bool:
    return isinstance(backend, str) and not is_import_path(backend)


def limited(estimator: Estimator, **given: Any) -> Estimator:
    """Return a copy of `estimator` with the given `max_depth` and `noise`; None changes nothing.

    This works for any subclass, whether or not its constructor has these options.
    """
    given = {name: value for name, value in given.items() if value is not None}
    if not given:
        return estimator
    hardware = replace(estimator._hardware, **given)
    for name in given:
        own, new = getattr(estimator._hardware, name), getattr(hardware, name)
        if own and own != new:
            raise InputError(
                f"{name} is {new:g}, but {type(estimator).__name__} has its own {name} of {own:g}; "
                "give it in one place"
            )
    result = copy.copy(estimator)
    result._hardware, result._imposed = hardware, (*estimator._imposed, *given)
    chip_of(result)
    return result


def imposed_limits(estimator: Estimator) -> dict[str, Any]:
    """Return the `max_depth` and `noise` that `limited` has set, with None for any it has not."""
    hardware, imposed = estimator._hardware, estimator._imposed
    return {name: getattr(hardware, name) if name in imposed else None for name in LIMITS}


def estimate_from_ledger(value: Tensor, ledger: Any, floor: float | None = None) -> Estimate:
    """Return the `Estimate` for a batch's `value` [trials, d], with the costs from its `ledger`."""
    queries, depth, qubits = ledger.queries.long(), ledger.depth.long(), ledger.qubits.long()
    return Estimate(value, queries, depth, ledger.emulation_error, qubits, floor)
