"""A trainer's optimisers and schedulers: reading every form they come in, and stepping them."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim import Optimizer
from torch.optim.lr_scheduler import ReduceLROnPlateau

from qrkhs._core import autodiff
from qrkhs._core.errors import InputError, choice, first_line, unknown, whole
from qrkhs._core.registry import Registry, checked_options

OPTIMIZERS: Registry[Optimizer] = Registry(
    "optimizer", Optimizer, {"adam": torch.optim.Adam, "sgd": torch.optim.SGD}
)

_FORMS = (
    "an optimizer, (optimizer, scheduler), ([optimizers], [schedulers]), or a dict with the keys "
    "optimizer and lr_scheduler"
)
_SCHEDULE_KEYS = ("scheduler", "interval", "frequency", "monitor", "strict", "name")
# Adam's eps stays this far below the first gradient, but above the rounding of a zero gradient.
_EPS_SHARE, _LEAST_EPS = 1e-4, 1e-14


@dataclass
class Choice:
    """The optimiser that the options `optimizer` and `optimizer_options` name."""

    name: str | type
    options: Mapping[str, Any]
    made: bool = False

    def __post_init__(self) -> None:
        self.kind = OPTIMIZERS.find(self.name)
        if "lr" in self.options:
            raise InputError("lr is a setting of its own, not one of optimizer_options")
        self.options = checked_options("optimizer", self.kind, self.options, "params")

    def make(self, parameters: list[nn.Parameter], lr: float) -> Optimizer:
        self.made = True
        try:
            optimizer = self.kind(parameters, **{"lr": lr, **self.options})
        except (TypeError, ValueError) as error:
            raise InputError(f"cannot build {self.kind.__name__}: {first_line(error)}") from None
        if self.kind is torch.optim.Adam and "eps" not in self.options:
            optimizer.register_step_pre_hook(_keep_eps_below_the_gradient)
        return optimizer


def _keep_eps_below_the_gradient(optimizer: Optimizer, *arguments: Any) -> None:
    """A reward of chance p gives a gradient of size p, which an eps of 1e-8 would swamp."""
    if any(state["exp_avg_sq"].any() for state in optimizer.state.values() if state):
        return
    for group in optimizer.param_groups:
        sizes = [
            float(p.grad.abs().max()) for p in group["params"] if p.grad is not None and p.numel()
        ]
        if any(sizes):
            group["eps"] = min(group["eps"], max(_LEAST_EPS, _EPS_SHARE * max(sizes)))


@dataclass(frozen=True)
class Schedule:
    """A scheduler that steps every `frequency` iterations, on the metric `monitor` if any."""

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
    """All that `configure_optimizers` gave.

    Attributes:
        main: the first optimiser that holds a parameter of the policy.
        others: the rest. Those that hold none of its parameters are their author's to step.
    """

    main: Optimizer
    others: list[Optimizer] = field(default_factory=list)
    schedules: list[Schedule] = field(default_factory=list)

    @classmethod
    def read(cls, configured: Any, parameters: Sequence[Tensor]) -> "Optimisers":
        """From any of Lightning's forms, for a policy with these `parameters`."""
        optimizers, schedules = _read(configured, None)
        if not optimizers:
            raise InputError(f"no optimizer was configured; return {_FORMS}")
        if any(
            isinstance(optimizer, torch.optim.LBFGS)
            for optimizer in optimizers
            if holds(optimizer, parameters)
        ):
            raise InputError("LBFGS needs exact losses, which no estimator gives; use adam or sgd")
        for schedule in schedules:
            driven = getattr(schedule.scheduler, "optimizer", optimizers[0])
            if not any(driven is optimizer for optimizer in optimizers):
                raise InputError("a scheduler's optimizer must be returned along with it")
        main = next((each for each in optimizers if holds(each, parameters)), optimizers[0])
        return cls(main, [each for each in optimizers if each is not main], schedules)

    def climb(
        self, gradient: Tensor, parameters: Sequence[Tensor], decay: float, usual: float
    ) -> None:
        """Step up a flat gradient, and multiply the learning rates by `decay`.

        A scheduler takes the place of the algorithm's `usual` decay, but not of another.
        """
        for parameter, part in zip(
            parameters, autodiff.unflatten(-gradient, parameters), strict=True
        ):
            parameter.grad = part.detach().to(parameter).clone()
        scheduled = [getattr(each.scheduler, "optimizer", None) for each in self.schedules]
        for optimizer in (self.main, *(each for each in self.others if holds(each, parameters))):
            optimizer.step()
            if decay != usual or not any(optimizer is each for each in scheduled):
                for group in optimizer.param_groups:
                    group["lr"] *= decay

    def follow(self, weights: Tensor, sources: Tensor) -> None:
        """Let running averages follow their rows of `weights`; a new row gets the mean square."""
        for optimizer in (self.main, *self.others):
            state = optimizer.state.get(weights, {})
            for name, value in state.items():
                if isinstance(value, Tensor) and value.shape == weights.shape:
                    fresh = value.mean(0) * (value.min() >= 0)
                    state[name] = torch.where(sources[:, None] >= 0, value[sources], fresh)

    def state_dict(self) -> dict[str, Any]:
        return {
            "optimizer": self.main.state_dict(),
            "other_optimizers": [optimizer.state_dict() for optimizer in self.others],
            "schedulers": [_plain_state(each.scheduler.state_dict()) for each in self.schedules],
        }

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        """A state of format 1 has the main optimiser alone; the rest then start afresh."""
        groups: dict[str, list[Any]] = {
            "other_optimizers": self.others,
            "schedulers": [each.scheduler for each in self.schedules],
        }
        for key, parts in groups.items():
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
        for key, parts in groups.items():
            for part, saved in zip(parts, state.get(key) or [], strict=False):
                part.load_state_dict(
                    _completed(part.state_dict(), saved) if key == "schedulers" else saved
                )


def holds(optimizer: Optimizer, parameters: Sequence[Tensor]) -> bool:
    """Whether an optimiser trains any of these parameters."""
    held = {id(parameter) for group in optimizer.param_groups for parameter in group["params"]}
    return any(id(parameter) in held for parameter in parameters)


def optimizers_in(configured: Any) -> list[Optimizer]:
    """The optimisers anywhere in a value, whatever its form."""
    if isinstance(configured, Mapping | list | tuple):
        items = configured.values() if isinstance(configured, Mapping) else configured
        return [optimizer for item in items for optimizer in optimizers_in(item)]
    return [configured] if _is_optimizer(configured) else []


def _is_optimizer(value: Any) -> bool:
    return hasattr(value, "param_groups") and hasattr(value, "step")


def _read(value: Any, monitor: str | None) -> tuple[list[Optimizer], list[Schedule]]:
    if value is None:
        return [], []
    if _is_optimizer(value):
        return [value], []
    if isinstance(value, Mapping) and "optimizer" in value:
        for key in value.keys() - {"optimizer", "lr_scheduler", "monitor"}:
            raise unknown("key beside optimizer", key, ("lr_scheduler", "monitor"))
        return _read([value["optimizer"], value.get("lr_scheduler")], value.get("monitor"))
    if isinstance(value, list | tuple):
        parts = [_read(item, monitor) for item in value]
        return [o for found, _ in parts for o in found], [s for _, found in parts for s in found]
    return [], [_schedule(value if isinstance(value, Mapping) else {"scheduler": value}, monitor)]


def _schedule(entry: Mapping[str, Any], monitor: str | None) -> Schedule:
    scheduler = entry.get("scheduler")
    if not (hasattr(scheduler, "step") and hasattr(scheduler, "state_dict")):
        found = type(entry if scheduler is None else scheduler).__name__
        raise InputError(f"a {found} is neither an optimizer nor a scheduler; return {_FORMS}")
    for key in entry.keys() - {*_SCHEDULE_KEYS, "reduce_on_plateau"}:
        raise unknown("key of a scheduler", key, _SCHEDULE_KEYS)
    choice("interval", entry.get("interval", "epoch"), ("step", "epoch"))  # both are an iteration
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


def _plain_state(value: Any) -> Any:
    """A scheduler's state without its functions, which are configured again at a resume."""
    if isinstance(value, Mapping):
        return {key: _plain_state(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain_state(item) for item in value]
    if isinstance(value, Callable):  # type: ignore[arg-type]
        return None
    return value.item() if hasattr(value, "item") and not isinstance(value, Tensor) else value


def _completed(fresh: Any, saved: Any) -> Any:
    """A saved state with the functions, and the kinds of mapping, of a fresh one."""
    if isinstance(saved, dict) and isinstance(fresh, dict):
        completed = fresh.copy()
        completed.clear()
        for key, item in saved.items():
            completed[key] = _completed(fresh.get(key), item)
        return completed
    if isinstance(saved, list) and isinstance(fresh, list) and len(saved) == len(fresh):
        return [_completed(*pair) for pair in zip(fresh, saved, strict=True)]
    return fresh if saved is None and callable(fresh) else saved
