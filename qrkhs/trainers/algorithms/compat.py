"""What the algorithms need to know about how a user built or subclassed them and their parts.

That is the arguments that were passed, the settings that a run stores, and overridden methods.
None of it bears on the mathematics.
"""

from collections.abc import Mapping
from typing import Any

from qrkhs._core.constructor_args import Configurable
from qrkhs._core.errors import InputError, warn
from qrkhs.modules import CompatibleCritic, Critic
from qrkhs.modules.overrides import is_overridden
from qrkhs.trainers.callbacks import Callback, GrowCentres, LearnKernel, ThinCentres

ADAPTATION_KEY = "qrkhs.following"  # a checkpoint's entry for `CentreAdaptation`; format 1 has none


class StoredSettings:
    """The record of an object's constructor arguments, from which config.yaml is written."""

    def __init__(self, part: Configurable) -> None:
        self._record = part._construction

    def settle_precondition(self, possible: bool) -> bool:
        """Return True if the user passed `precondition=True`.

        If preconditioning is not `possible`, the stored default is also changed to False, so that
        config.yaml shows what really ran.
        """
        if not possible and "precondition" in self._record.options.keys() - self._record.given:
            self._record.options["precondition"] = False
        return bool(self._record.passed.get("precondition"))

    def unset(self, options: Mapping[str, float | None]) -> list[str]:
        """Return the names of those `options` that are None, or that nobody has passed."""
        passed = self._record.passed.keys() - self._record.shadowed
        return [name for name, value in options.items() if value is None or name not in passed]

    def is_given(self, name: str) -> bool:
        """Return True if the caller gave this option, and no subclass has kept it for itself."""
        return name in self._record.given - self._record.shadowed

    def omit(self, name: str) -> None:
        """Leave an option that has no effect out of config.yaml, unless the caller gave it."""
        if name not in self._record.given | self._record.shadowed:
            self._record.options.pop(name, None)

    def record(self, values: Mapping[str, object]) -> None:
        """Store these `values`, except under names that a subclass uses for options of its own."""
        names = self._record.options.keys() - self._record.shadowed
        self._record.options |= {name: value for name, value in values.items() if name in names}


def is_zero(rollouts: Any) -> bool:
    """Return True if the option `rollouts`, a number or a text, is 0."""
    try:
        return float(rollouts) == 0
    except (TypeError, ValueError):
        return False


def check_no_data(callbacks: list[Callback], precondition: bool, exact: bool, targets: str) -> None:
    """Raise if a callback or an option needs the classical episodes that `rollouts=0` omits."""
    learners = GrowCentres, ThinCentres, LearnKernel
    needs = [type(each).__name__ for each in callbacks if isinstance(each, learners)]
    needs += ["precondition"] * precondition + ["exact_critic"] * exact
    needs += ["the target bootstrap"] * (targets == "bootstrap")
    if needs:
        raise InputError(
            f"{needs[0]} needs classical data, and rollouts=0 has none; leave out one of the two"
        )


def check_compatible(critic: Critic) -> None:
    """Raise unless the critic's features are the scores, which makes w the natural gradient."""
    if type(critic).features is not CompatibleCritic.features:
        raise InputError("cqrnac steps along the critic's weights; use the compatible critic")


def warn_of_critic_overrides(critic: Critic) -> None:
    """Warn of the overrides in a compatible critic that CQRNAC cannot honour."""
    name = type(critic).__name__
    if is_overridden(critic, "features"):
        warn(f"cqrnac steps along the critic's weights, so {name}.features must be the scores")
    if is_overridden(critic, "fit"):
        warn(f"cqrnac moves the critic's weights itself, and never calls {name}.fit; use cqrac")


def check_action_gradient(critic: Any) -> None:
    """Raise unless the critic defines ∇_a Q̂."""
    if _is_inherited(critic, Critic, "action_gradient"):
        critic.action_gradient(None)  # raises an error that names the suitable critics


def has_gradient_oracle(trainer: object, base: type) -> bool:
    """Return False if the trainer only inherits the placeholder of its `base` class."""
    return not _is_inherited(trainer, base, "gradient_oracle")


def _is_inherited(part: object, base: type, method: str) -> bool:
    return getattr(getattr(part, method), "__func__", None) is getattr(base, method)
