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
from dataclasses import dataclass, field
from typing import Any

from qrkhs._core.errors import first_line
from qrkhs._core.once import WarnOnce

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
_ORIGINALS: dict[str, Any] = {}  # each added member, as the class that introduced it defines it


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
            _ORIGINALS[name] = vars(cls)[name].member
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
    return property(lambda part: definition(part, name)[0])


def definition(part: Any, name: str) -> tuple[Any, int]:
    """Return the user's override of an added member, or else qrkhs's own, bound to `part`.

    An override may be of any kind, and may be on the instance or in any of its classes. That of a
    method is a callable whose parameters have the same names as the original's, or that calls the
    original. That of a property gives a value of the original's type. Anything else of that name is
    taken to be unrelated to qrkhs's member.

    The second result tells where it was found: 0 is the instance, 1 its class, and so on.
    """
    kind = type(part)
    for depth, owner in enumerate((part, *kind.__mro__)):
        found = vars(owner).get(name)
        if isinstance(found, AddedMember):
            return found.member.__get__(part, kind), depth
        if found is None and owner is part:
            found = vars(part).get("_modules", {}).get(name)
        if found is not None:
            value = found if owner is part else _bound(found, part, owner, name)
            if _overrides(value, part, name):
                return value, depth
    return _ORIGINALS[name].__get__(part, kind), depth  # the user has patched qrkhs's own class


def mentions(function: Callable[..., Any], name: str) -> bool:
    """Return True if the code of `function` itself refers to an attribute called `name`."""
    if isinstance(function, functools.partial):
        function = function.func
    code = getattr(inspect.unwrap(function), "__code__", None)
    return code is not None and name in code.co_names


def accepts(function: Callable[..., Any], *arguments: Any, **options: Any) -> bool:
    """Return True if the signature of `function` allows a call with these arguments."""
    try:
        inspect.signature(function).bind(*arguments, **options)
    except (TypeError, ValueError):
        return False
    return True


@dataclass
class _Findings:
    """What is known about an object whose user has given an added member's name to something.

    Attributes:
        unrelated: the properties that are not overrides, each as its class's name and its own.
    """

    unrelated: set[tuple[str, str]] = field(default_factory=set)
    warn: WarnOnce = field(default_factory=WarnOnce)


def _findings(part: Any) -> _Findings:
    return vars(part).setdefault("_findings_", _Findings())


def _bound(member: Any, part: Any, owner: type, name: str) -> Any:
    """Return what the attribute `name` of the class `owner` gives when it is read from `part`.

    A property has to be run for that. If it turns out to be unrelated, it is not run again, and the
    result is None.
    """
    is_property = hasattr(member, "__set__") or isinstance(member, functools.cached_property)
    if not is_property:
        return member.__get__(part, type(part)) if hasattr(member, "__get__") else member
    findings, key = _findings(part), (owner.__qualname__, name)
    if key in findings.unrelated:
        return None
    findings.unrelated.add(key)  # already now, since the property may call qrkhs in turn
    value, was_cached = None, name in vars(part)
    try:
        value = member.__get__(part, type(part))
    except AttributeError:
        pass  # the subclass's `__init__` has not finished yet
    except Exception as error:
        findings.warn(f"{'.'.join(key)} failed ({first_line(error)}), so qrkhs uses its own {name}")
    related = _overrides(value, part, name)
    if related or value is None:
        findings.unrelated.remove(key)
    if not (related or was_cached):
        vars(part).pop(name, None)  # a cached property must not keep a value from so early
    return value


def _overrides(candidate: Any, part: Any, name: str) -> bool:
    """Return True if `candidate`, bound to `part`, is meant to override; see `definition`.

    Warn if its intent is unclear: it accepts the same arguments under other names, or it has one
    parameter too many or too few.
    """
    original = _ORIGINALS[name]
    if isinstance(original, property):
        return isinstance(candidate, original.fget.__annotations__["return"])
    if hasattr(candidate, "register_buffer"):  # an `nn.Module`
        candidate = candidate.forward
    try:
        theirs = _positional(candidate)
    except (TypeError, ValueError):  # it is not callable, or it is written in C
        return False
    wanted = _positional(original)[1:]
    callable_so = accepts(candidate, *wanted)
    catch_all = not wanted and theirs[-1:] == ["*"]
    same = theirs[: len(wanted)] == wanted and not catch_all
    calls_original = mentions(candidate, name)
    if callable_so and (same or calls_original):
        return True
    if callable_so or calls_original or "self" in theirs or len({*theirs} ^ {*wanted}) <= 1:
        _findings(part).warn(
            f"{type(part).__name__}.{name} is taken to be your own, which qrkhs will not call; to "
            f"override {original.__qualname__}, name the parameters "
            f"({', '.join(['self', *wanted])}), without self if it is not a method"
        )
    return False


def _positional(function: Callable[..., Any]) -> list[str]:
    """Return the names of the parameters that can be given by position, with "*" for `*args`."""
    return [
        "*" if parameter.kind is parameter.VAR_POSITIONAL else parameter.name
        for parameter in inspect.signature(function).parameters.values()
        if parameter.kind not in (parameter.KEYWORD_ONLY, parameter.VAR_KEYWORD)
    ]
