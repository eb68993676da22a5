"""Public members that version 0.2.0 added to the classes of 0.1.0.

A subclass that was written for 0.1.0 may use one of these names for something of its own, such as
`self.task = "walk"`, and must keep working. So each member in `ADDED_MEMBERS` has a second,
reserved name with an underscore at each end, as the members of `enum.Enum` do. qrkhs calls
`trainer._spend_(oracle)` where a user calls `trainer.spend(oracle)`. The two are the same, also
when `spend` is overridden, unless the subclass has given the name another meaning.

A class declares the reserved names that qrkhs uses in bare annotations, such as `_task_: Task`, for
the type checker. `Released` creates the properties behind them.

The table is closed. New features go into functions or objects of their own, so that released
classes gain no more public members.
"""

import functools
import inspect
from collections.abc import Callable
from typing import Any

from qrkhs._core.errors import warn

# Each key names the class that introduced the members. qrkhs's own subclasses may override them.
ADDED_MEMBERS = {
    "Trainer": (
        "configure_optimizers",
        "default_pace",
        "occupancy_oracle",
        "run_length",
        "spend",
        "task",
        "true_gradient",
    ),
    "ActorCritic": ("critic_targets", "fit_critic", "latest_rollouts"),
    "Callback": ("check_trainer",),
    "Policy": ("distribution", "divergence", "entropy", "log_prob"),
    "Gaussian": ("covariances",),
    "Critic": ("adapt", "follow_centres", "regression"),
    "Estimator": ("hardware",),
    "Ledger": ("hardware",),
}

# An `nn.Module` keeps attributes in these dicts, where a class member of the same name hides them.
_MODULE_STORES = ("_parameters", "_buffers", "_modules")


class Released:
    """The base of the classes in `ADDED_MEMBERS`. It sets up both names of each added member."""

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if not cls.__module__.startswith("qrkhs."):
            return
        for base in cls.__mro__:
            for name in ADDED_MEMBERS.get(base.__name__, ()):
                if name in vars(cls):
                    setattr(cls, name, AddedMember(name, vars(cls)[name]))
        for name in ADDED_MEMBERS.get(cls.__name__, ()):
            setattr(cls, f"_{name}_", _reserved_name(name))


class AddedMember:
    """A method or read-only property that an instance attribute of the same name can replace."""

    def __init__(self, name: str, member: Any) -> None:
        self.name, self.member = name, member
        functools.update_wrapper(self, getattr(member, "fget", member))  # type: ignore[arg-type]

    def __get__(self, part: Any, owner: type | None = None) -> Any:
        if hasattr(part, "register_buffer"):  # an `nn.Module`, without importing PyTorch
            for store in _MODULE_STORES:
                if self.name in vars(part).get(store, ()):
                    return vars(part)[store][self.name]
        return self.member.__get__(part, owner)


def _reserved_name(name: str) -> property:
    """Return the property `_name_`, which finds the member `name` by way of `definition`."""
    return property(lambda part: definition(type(part), name).__get__(part, type(part)))


def definition(kind: type, name: str) -> Any:
    """Return the class's override of an added member, or else qrkhs's own definition of it.

    A method counts as an override if its parameters have the same names as the original's, or if it
    calls the original. Anything else of that name is taken to be unrelated to qrkhs's member.
    """
    found = [vars(c)[name] for c in kind.__mro__ if name in vars(c)]  # most derived first
    position = next(i for i, member in enumerate(found) if isinstance(member, AddedMember))
    original = found[position].member
    methods = (m for m in found[:position] if inspect.isfunction(m) or isinstance(m, staticmethod))
    return next((method for method in methods if _overrides(method, original)), original)


def mentions(function: Callable[..., Any], name: str) -> bool:
    """Return True if the code of `function` itself refers to an attribute called `name`."""
    code = getattr(inspect.unwrap(function), "__code__", None)
    return code is not None and name in code.co_names


@functools.cache
def _overrides(candidate: Any, original: Any) -> bool:
    """Return True if `candidate` is meant to override `original`; see `definition`.

    Warn if it accepts the same arguments but under other names, because its intent is then unclear.
    """
    if not inspect.isfunction(original):
        return False
    wanted = list(inspect.signature(original).parameters.values())
    if isinstance(candidate, staticmethod):
        wanted = wanted[1:]
    signature = inspect.signature(candidate)
    try:
        signature.bind(*(p.name for p in wanted if p.kind is not p.KEYWORD_ONLY))
    except TypeError:
        return False
    names = [p.name for p in wanted if p.name != "self" and p.kind is not p.KEYWORD_ONLY]
    their_parameters = list(signature.parameters.values())
    catch_all = not names and any(p.kind is p.VAR_POSITIONAL for p in their_parameters)
    same = (
        names == [p.name for p in their_parameters if p.name != "self"][: len(names)]
        and not catch_all
    )
    if same or mentions(candidate, original.__name__):
        return True
    warn(
        f"{candidate.__qualname__} is taken to be your own method, which qrkhs will not call; to "
        f"override {original.__qualname__}, name the parameters ({', '.join(['self', *names])})"
    )
    return False
