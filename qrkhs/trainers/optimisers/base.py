"""`Optimisers`, which takes a trainer's ascent steps."""

import contextlib
from collections.abc import Mapping, Sequence
from typing import Any

from torch import Tensor
from torch.optim import LBFGS, Optimizer, Rprop, SparseAdam

from qrkhs._core import autodiff
from qrkhs._core.errors import InputError
from qrkhs._core.once import WarnOnce
from qrkhs.modules import Policy
from qrkhs.trainers.optimisers import eager, saved
from qrkhs.trainers.optimisers.choice import OptimizerChoice
from qrkhs.trainers.optimisers.eps import fit_eps
from qrkhs.trainers.optimisers.forms import parse
from qrkhs.trainers.optimisers.groups import held_by, holds, outside
from qrkhs.trainers.optimisers.schedule import DECAY_KEY, Schedule
from qrkhs.trainers.optimisers.trainable import Trainable, remap_state

_UNUSABLE = {
    LBFGS: "LBFGS needs exact losses, which no estimator gives; use adam or sgd",
    SparseAdam: "SparseAdam needs sparse gradients, which no estimator gives; use adam",
}


class Optimisers:
    """The optimisers and schedulers that `configure_optimizers` returned.

    Args:
        optimizers: the optimisers, with the main one first. The user must step those that hold no
            parameter of the policy.
        schedules: the schedulers.
        policy: the policy.
        choice: the trainer's options for its optimiser.
        lr: the trainer's learning rate.

    Attributes:
        main: the first optimiser that holds a parameter of the policy.
    """

    def __init__(
        self,
        optimizers: list[Optimizer],
        schedules: list[Schedule],
        policy: Policy,
        choice: OptimizerChoice,
        lr: float,
    ) -> None:
        self.main, self._all, self.schedules = optimizers[0], optimizers, schedules
        self._choice, self._lr, self._warn = choice, lr, WarnOnce()
        parameters = policy.trainable()
        self._trainable = Trainable(optimizers, parameters)
        self._had_gradient, self._latest_lr = False, lr
        # How the run began, to tell on resuming whether the user has changed a setting.
        self._first_rates = [float(getattr(o, "defaults", {}).get("lr") or 0) for o in optimizers]
        self._first_states: list[dict[str, Any]] = []
        with contextlib.suppress(Exception):  # a run that is never saved needs no state
            self._first_states = [saved.scheduler_state(each.scheduler) for each in schedules]
        self._replacement: Optimisers | None = None  # see `with_main`
        self._is_replacement = False
        for optimizer in self._of_policy(parameters):
            for kind, reason in _UNUSABLE.items():
                if isinstance(optimizer, kind):
                    raise InputError(reason)

    @classmethod
    def read(
        cls, configured: Any, policy: Policy, choice: OptimizerChoice, lr: float
    ) -> "Optimisers":
        """Parse and check a value in any of Lightning's forms."""
        optimizers, schedules = parse(configured)
        main = next((each for each in optimizers if holds(each, policy.trainable())), optimizers[0])
        others = [each for each in optimizers if each is not main]
        return cls([main, *others], schedules, policy, choice, lr)

    def with_main(self, main: Optimizer, policy: Policy) -> "Optimisers":
        """Return these optimisers with `main`, which a subclass's `optimizer` may have replaced.

        It takes the place of those that share a parameter with it.
        """
        if main is self.main:
            return self
        if self._replacement is None or self._replacement.main is not main:
            kept = [main, *(each for each in self._all if not holds(each, held_by(main)))]
            self._replacement = Optimisers(kept, self.schedules, policy, self._choice, self._lr)
            self._replacement._is_replacement = True
            for schedule in self.schedules:
                if not any(map(schedule.drives, kept)):
                    self._warn(
                        f"the scheduler {schedule.kind()} has no effect, since the property "
                        "optimizer is overridden; return that one from configure_optimizers"
                    )
        return self._replacement

    def ascend(self, gradient: Tensor, policy: Policy, decay: float, default_decay: float) -> None:
        """Take one ascent step along a flat gradient, and multiply the learning rates by `decay`.

        If an optimiser has a scheduler, the scheduler replaces the algorithm's `default_decay`.
        Any other `decay` is applied on top of the scheduler.
        """
        parameters = policy.trainable()
        self._trainable.update(policy, parameters)
        loss_gradients = autodiff.unflatten(-gradient, parameters)
        for parameter, part in zip(parameters, loss_gradients, strict=True):
            parameter.grad = part.detach().to(parameter).clone()
        optimizers = self._of_policy(parameters)
        if not self._had_gradient and (size := float(gradient.detach().abs().max())):
            self._had_gradient = True
            for optimizer in optimizers:
                chosen = self._choice.made and "eps" in self._choice.options
                fit_eps(optimizer, size, chosen)
        for optimizer in optimizers:
            self._step(optimizer, parameters)
            scheduled = any(schedule.drives(optimizer) for schedule in self.schedules)
            if isinstance(optimizer, Rprop) and (scheduled or decay not in (1, default_decay)):
                self._warn("Rprop ignores lr_decay and schedulers; it sets its own step sizes")
            if decay != 1 and not (scheduled and decay == default_decay):
                for group in optimizer.param_groups:
                    group["lr"] *= decay
                    if scheduled:
                        group[DECAY_KEY] = group.get(DECAY_KEY, 1.0) * decay

    def check_rate(self, lr: float) -> None:
        """Warn if the trainer's `lr` has been changed, and the optimiser's has not."""
        changed, self._latest_lr = lr != self._latest_lr, lr
        if changed and not any(group.get("lr") == lr for group in self.main.param_groups):
            self._warn(
                "lr was changed after the optimizer was built, which has no effect on it; use a "
                "scheduler, or set the lr in optimizer.param_groups"
            )

    def check_decay(self, given: float, default: float) -> None:
        """Warn if the user has `given` the default decay, which a scheduler replaces."""
        if given == default != 1 and any(each.drives(self.main) for each in self.schedules):
            self._warn(
                f"lr_decay={given} is the algorithm's default, which the scheduler replaces; "
                "any other value applies on top of it"
            )

    def remap_state(self, weights: Tensor, sources: Tensor) -> None:
        """Rearrange the optimisers' running averages when the rows of `weights` are replaced."""
        for optimizer in self._all:
            remap_state(optimizer, weights, sources)

    def state_dict(self, policy: Policy) -> dict[str, Any]:
        """Return the state. Older checkpoints have only its first one or three keys."""
        return {
            "optimizer": eager.method(self.main, "state_dict")(),
            "other_optimizers": [optimizer.state_dict() for optimizer in self._all[1:]],
            "schedulers": [saved.scheduler_state(each.scheduler) for each in self.schedules],
            "optimizer_kinds": [type(optimizer).__name__ for optimizer in self._all],
            "scheduler_kinds": [schedule.kind() for schedule in self.schedules],
            "lr": float(self._lr),
            "first_rates": self._first_rates,
            "first_schedulers": self._first_states,
            "had_gradient": self._had_gradient,
        } | self._trainable.state_dict(policy)

    def load_state_dict(self, state: Mapping[str, Any], policy: Policy) -> None:
        """Restore a `state` from `state_dict`. What does not fit is refused or named."""
        if self._is_replacement and "optimizer_kinds" not in state:
            state = {"optimizer": state["optimizer"]}  # version 0.2.0 saved no others for it
        for key, parts in (("other_optimizers", self._all[1:]), ("schedulers", self.schedules)):
            if state.get(key) is not None and len(state[key]) != len(parts):
                what = key.replace("_", " ")
                raise InputError(f"the run had {len(state[key])} {what}; configure the same ones")
        kinds = state.get("scheduler_kinds") or [None] * len(self.schedules)
        schedules = list(zip(self.schedules, state.get("schedulers") or [], kinds, strict=False))
        for entry in schedules:
            saved.check_schedule(*entry)
        self._trainable.load_state_dict(state, policy)
        self._had_gradient = state.get("had_gradient", True)
        same_lr = saved.same(state.get("lr"), self._lr)
        self._load_optimizers(state, same_lr)
        first_states = state.get("first_schedulers") or state.get("schedulers") or []
        for entry, first in zip(schedules, first_states, strict=False):
            saved.load_schedule(*entry, first, saved.ignored_settings(same_lr))
        self._first_states = state.get("first_schedulers") or self._first_states
        if self.schedules and state.get("schedulers") is None:
            self._warn("the checkpoint holds no scheduler's state, so the schedule starts afresh")

    def _load_optimizers(self, state: Mapping[str, Any], same_lr: bool) -> None:
        states = [state["optimizer"], *(state.get("other_optimizers") or [])]
        kinds = state.get("optimizer_kinds") or [None] * len(states)
        for optimizer, its_state, kind in zip(self._all, states, kinds, strict=False):
            ignored = saved.ignored_settings(same_lr)
            if optimizer is self.main and self._choice.made:  # output/changes.py names the options
                ignored |= getattr(optimizer, "defaults", {}).keys()
            saved.load_optimizer(optimizer, its_state, kind, ignored)
        first_rates = state.get("first_rates"), self._first_rates
        if same_lr and not self.schedules and not saved.same(*first_rates):
            saved.report("optimizer", ["lr={} in place of {}".format(*first_rates)])

    def _of_policy(self, parameters: Sequence[Tensor]) -> list[Optimizer]:
        return [self.main, *(each for each in self._all[1:] if holds(each, parameters))]

    def _step(self, optimizer: Optimizer, parameters: Sequence[Tensor]) -> None:
        """Step the optimiser, and see that none of its settings turns the step downhill."""
        maximised: list[Tensor] = []
        for group in optimizer.param_groups:
            if group.get("maximize"):
                self._warn("maximize=True is not needed; the trainer ascends with or without it")
                maximised += outside(parameters, outside(parameters, group["params"]))
            if (group.get("lr") or 0) < 0:
                self._warn("the learning rate is below 0, so 0 is used; lengthen the schedule")
                group["lr"] *= 0
        _negate_gradients(maximised)
        eager.step(optimizer)
        _negate_gradients(maximised)


def _negate_gradients(parameters: Sequence[Tensor]) -> None:
    for parameter in parameters:
        if parameter.grad is not None:
            parameter.grad.neg_()
