"""A trainer's optimisers and learning-rate schedulers: building, stepping and saving them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim import LBFGS, SGD, Adam, Optimizer
from torch.optim.lr_scheduler import ReduceLROnPlateau

from qrkhs._core import autodiff
from qrkhs._core.errors import InputError, choice, first_line, unknown, whole
from qrkhs._core.options import checked_options
from qrkhs._core.registry import Registry

OPTIMIZERS: Registry[Optimizer] = Registry("optimizer", Optimizer, {"adam": Adam, "sgd": SGD})

_FORMS = (
    "an optimizer, (optimizer, scheduler), ([optimizers], [schedulers]), or a dict with the keys "
    "optimizer and lr_scheduler"
)
_SCHEDULE_KEYS = ("scheduler", "interval", "frequency", "monitor", "strict", "name")
_EPS_FRACTION = 1e-4  # Adam's eps is at most this fraction of the first nonzero gradient
_MIN_EPS = 1e-14  # a smaller eps would let Adam amplify the rounding error of a zero gradient


@dataclass(frozen=True)
class Schedule:
    """A learning-rate scheduler, and when to step it.

    Attributes:
        frequency: the number of iterations between two steps.
        monitor: the name of the metric to pass to the scheduler, if it needs one.
        strict: whether it is an error if that metric was not logged.
    """

    scheduler: Any
    frequency: int = 1
    monitor: str | None = None
    strict: bool = True

    def step(self, iteration: int, metrics: Mapping[str, Any]) -> None:
        if iteration % self.frequency:
            return
        if self.monitor is None:
            self.scheduler.step()
        elif self.monitor in metrics:
            self.scheduler.step(metrics[self.monitor])
        elif self.strict:
            raise unknown("metric to monitor", self.monitor, metrics)


@dataclass
class Optimisers:
    """The optimisers and schedulers that `configure_optimizers` returned.

    Attributes:
        main: the first optimiser that holds a parameter of the policy.
        others: the remaining optimisers. The user must step those that hold no such parameter.
        schedules: the schedulers.
    """

    main: Optimizer
    others: list[Optimizer] = field(default_factory=list)
    schedules: list[Schedule] = field(default_factory=list)

    @classmethod
    def read(cls, configured: Any, parameters: Sequence[Tensor]) -> "Optimisers":
        """Parse and check a value in any of Lightning's forms, given the policy's `parameters`."""
        optimizers, schedules = _parse(configured, None)
        if not optimizers:
            raise InputError(f"no optimizer was configured; return {_FORMS}")
        of_policy = [each for each in optimizers if holds(each, parameters)]
        if any(isinstance(each, LBFGS) for each in of_policy):
            raise InputError("LBFGS needs exact losses, which no estimator gives; use adam or sgd")
        for schedule in schedules:
            driven = getattr(schedule.scheduler, "optimizer", optimizers[0])
            if not any(driven is optimizer for optimizer in optimizers):
                raise InputError("a scheduler's optimizer must be returned along with it")
        main = of_policy[0] if of_policy else optimizers[0]
        return cls(main, [each for each in optimizers if each is not main], schedules)

    def ascend(
        self, gradient: Tensor, parameters: Sequence[Tensor], decay: float, default_decay: float
    ) -> None:
        """Take one ascent step along a flat gradient, and multiply the learning rates by `decay`.

        If an optimiser has a scheduler, the scheduler replaces the algorithm's `default_decay`.
        Any other `decay` is applied on top of the scheduler.
        """
        loss_gradients = autodiff.unflatten(-gradient, parameters)
        for parameter, part in zip(parameters, loss_gradients, strict=True):
            parameter.grad = part.detach().to(parameter).clone()
        scheduled = [getattr(each.scheduler, "optimizer", None) for each in self.schedules]
        for optimizer in (self.main, *(each for each in self.others if holds(each, parameters))):
            optimizer.step()
            if decay != default_decay or not any(optimizer is each for each in scheduled):
                for group in optimizer.param_groups:
                    group["lr"] *= decay

    def remap_state(self, weights: Tensor, sources: Tensor) -> None:
        """Rearrange the optimisers' running averages when the rows of `weights` are replaced.

        Row i takes the averages of the old row `sources[i]`. A new row, marked −1, starts at zero
        in signed averages such as momentum, and at the mean over all rows in non-negative ones
        such as Adam's second moment.
        """
        for optimizer in (self.main, *self.others):
            state = optimizer.state.get(weights, {})
            for name, value in state.items():
                if isinstance(value, Tensor) and value.shape == weights.shape:
                    new_row = value.mean(0) * (value.min() >= 0)
                    state[name] = torch.where(sources[:, None] >= 0, value[sources], new_row)

    def state_dict(self) -> dict[str, Any]:
        return {
            "optimizer": self.main.state_dict(),
            "other_optimizers": [optimizer.state_dict() for optimizer in self.others],
            "schedulers": [_without_functions(s.scheduler.state_dict()) for s in self.schedules],
        }

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        """Restore the `state`. Checkpoints of format 1 hold only the main optimiser's."""
        schedulers = [each.scheduler for each in self.schedules]
        for key, parts in (("other_optimizers", self.others), ("schedulers", schedulers)):
            if state.get(key) is not None and len(state[key]) != len(parts):
                what = key.replace("_", " ")
                raise InputError(f"the run had {len(state[key])} {what}; configure the same ones")
        try:
            self.main.load_state_dict(state["optimizer"])
        except ValueError as error:
            raise InputError(
                f"the checkpoint does not fit this optimizer ({first_line(error)}); "
                "configure the run's own"
            ) from None
        for other, saved in zip(self.others, state.get("other_optimizers") or [], strict=False):
            other.load_state_dict(saved)
        for scheduler, saved in zip(schedulers, state.get("schedulers") or [], strict=False):
            scheduler.load_state_dict(_with_functions(scheduler.state_dict(), saved))


class OptimizerChoice:
    """The optimiser selected by the options `optimizer` and `optimizer_options`.

    Attributes:
        unused: True if the user gave either option, and `make` has not been called yet.
    """

    def __init__(self, name: str | type | None, options: Mapping[str, Any], default: str) -> None:
        self.kind = OPTIMIZERS.find(name or default)
        if "lr" in options:
            raise InputError("lr is a setting of its own, not one of optimizer_options")
        self.options = checked_options("optimizer", self.kind, options, "params")
        self.unused = name is not None or bool(options)

    def make(self, parameters: list[nn.Parameter], lr: float) -> Optimizer:
        self.unused = False
        try:
            optimizer = self.kind(parameters, **{"lr": lr, **self.options})
        except (TypeError, ValueError) as error:
            raise InputError(f"cannot build {self.kind.__name__}: {first_line(error)}") from None
        if self.kind is Adam and "eps" not in self.options:
            optimizer.register_step_pre_hook(_keep_eps_below_the_gradient)
        return optimizer


def _keep_eps_below_the_gradient(optimizer: Optimizer, *arguments: Any) -> None:
    """Lower Adam's eps if the first nonzero gradient is tiny.

    A reward that is reached with probability p gives a gradient of size about p. For a rare reward
    the default eps of 1e-8 would dominate Adam's denominator, and the policy would hardly move.
    """
    if any(state["exp_avg_sq"].any() for state in optimizer.state.values() if state):
        return
    for group in optimizer.param_groups:
        gradients = [p.grad for p in group["params"] if p.grad is not None and p.numel()]
        sizes = [float(gradient.abs().max()) for gradient in gradients]
        if any(sizes):
            group["eps"] = min(group["eps"], max(_MIN_EPS, _EPS_FRACTION * max(sizes)))


def holds(optimizer: Optimizer, parameters: Sequence[Tensor]) -> bool:
    """Return True if the optimiser trains any of these parameters."""
    held = {id(parameter) for group in optimizer.param_groups for parameter in group["params"]}
    return any(id(parameter) in held for parameter in parameters)


def optimizers_in(configured: Any) -> list[Optimizer]:
    """Return all optimisers found in a value of nested lists, tuples and dicts."""
    if isinstance(configured, Mapping | list | tuple):
        items = configured.values() if isinstance(configured, Mapping) else configured
        return [optimizer for item in items for optimizer in optimizers_in(item)]
    return [configured] if _is_optimizer(configured) else []


def _is_optimizer(value: Any) -> bool:
    return hasattr(value, "param_groups") and hasattr(value, "step")


def _parse(value: Any, monitor: str | None) -> tuple[list[Optimizer], list[Schedule]]:
    """Split a value from `configure_optimizers` into its optimisers and its schedules."""
    if value is None:
        return [], []
    if _is_optimizer(value):
        return [value], []
    if isinstance(value, Mapping) and "optimizer" in value:
        for key in value.keys() - {"optimizer", "lr_scheduler", "monitor"}:
            raise unknown("key beside optimizer", key, ("lr_scheduler", "monitor"))
        return _parse([value["optimizer"], value.get("lr_scheduler")], value.get("monitor"))
    if isinstance(value, list | tuple):
        parts = [_parse(item, monitor) for item in value]
        optimizers = [optimizer for found, _ in parts for optimizer in found]
        return optimizers, [schedule for _, found in parts for schedule in found]
    entry = value if isinstance(value, Mapping) else {"scheduler": value}
    return [], [_parse_schedule(entry, monitor)]


def _parse_schedule(entry: Mapping[str, Any], monitor: str | None) -> Schedule:
    """Check one of Lightning's scheduler dicts, and convert it to a `Schedule`."""
    scheduler = entry.get("scheduler")
    if not (hasattr(scheduler, "step") and hasattr(scheduler, "state_dict")):
        found = type(entry if scheduler is None else scheduler).__name__
        raise InputError(f"a {found} is neither an optimizer nor a scheduler; return {_FORMS}")
    for key in entry.keys() - {*_SCHEDULE_KEYS, "reduce_on_plateau"}:
        raise unknown("key of a scheduler", key, _SCHEDULE_KEYS)
    choice("interval", entry.get("interval", "epoch"), ("step", "epoch"))  # both mean an iteration
    monitor = entry.get("monitor") or monitor
    if not entry.get("reduce_on_plateau", isinstance(scheduler, ReduceLROnPlateau)):
        monitor = None
    elif monitor is None:
        raise InputError(
            'ReduceLROnPlateau needs a metric; return {"optimizer": ..., "lr_scheduler": '
            '{"scheduler": ..., "monitor": "train/value"}}'
        )
    frequency = whole("frequency", entry.get("frequency", 1))
    return Schedule(scheduler, frequency, monitor, entry.get("strict", True))


def _without_functions(value: Any) -> Any:
    """Return a scheduler's state as plain data, with None in place of each function."""
    if isinstance(value, Mapping):
        return {key: _without_functions(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_without_functions(item) for item in value]
    if callable(value):
        return None
    return value.item() if hasattr(value, "item") and not isinstance(value, Tensor) else value


def _with_functions(fresh: Any, saved: Any) -> Any:
    """Return a `saved` state with the functions and dict types of a `fresh` scheduler's state."""
    if isinstance(saved, dict) and isinstance(fresh, dict):
        restored = fresh.copy()
        restored.clear()
        for key, item in saved.items():
            restored[key] = _with_functions(fresh.get(key), item)
        return restored
    if isinstance(saved, list) and isinstance(fresh, list) and len(saved) == len(fresh):
        return [_with_functions(*pair) for pair in zip(fresh, saved, strict=True)]
    return fresh if saved is None and callable(fresh) else saved
