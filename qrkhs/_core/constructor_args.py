"""The record of the arguments that a part was built with.

It is how a run that was made in Python gets a configuration that builds it again. The rule: keep
what the caller gave, and the defaults of the rest, but nothing that a subclass passes to its base
by itself. The subclass will pass that again.
"""

import functools
import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, Self

from qrkhs._core.compat.members import Released


def option_parameters(factory: Callable[..., Any]) -> dict[str, inspect.Parameter]:
    """The named parameters of a function or class, following `**options` up the bases."""
    return {name: parameter for name, (_, parameter) in _declarations(factory).items()}


def declared_by(kind: type, name: str) -> type | None:
    """The first class on the way up from `kind` whose `__init__` takes this option, if any."""
    return _declarations(kind).get(name, (None,))[0]


def positional_names(parameters: Mapping[str, inspect.Parameter]) -> list[str]:
    """The names that positional arguments go to, in order."""
    return [name for name, p in parameters.items() if p.kind == p.POSITIONAL_OR_KEYWORD]


@functools.lru_cache(maxsize=1024)
def _declarations(factory: Callable[..., Any]) -> dict[str, tuple[Any, inspect.Parameter]]:
    """Each option, with the first class on the way up whose `__init__` names it."""
    functions = {factory: factory}
    if isinstance(factory, type):
        functions = {c: vars(c)["__init__"] for c in factory.__mro__[:-1] if "__init__" in vars(c)}
    found: dict[str, tuple[Any, inspect.Parameter]] = {}
    for owner, function in functions.items():
        parameters = inspect.signature(function).parameters.values()
        for parameter in parameters:
            named = parameter.kind in (parameter.POSITIONAL_OR_KEYWORD, parameter.KEYWORD_ONLY)
            if named and parameter.name != "self":
                found.setdefault(parameter.name, (owner, parameter))
        if not any(parameter.kind == parameter.VAR_KEYWORD for parameter in parameters):
            break
    return found


@dataclass
class Record:
    """How one object was built.

    Attributes:
        options: the arguments that build it again.
        given: the names among them that the caller gave.
        passed: for each name, the value that the last `__init__` to take it was called with.
        shadowed: names that a subclass keeps for itself, although a base has such an option too.
        first_numbers: the object's numbers as the first `__init__` to set each left them.
        numbers: the same when it had been built,
        lists: and its lists then.
    """

    options: dict[str, Any]
    given: set[str]
    passed: dict[str, Any] = field(default_factory=dict)
    shadowed: set[str] = field(default_factory=set)
    first_numbers: dict[str, float] = field(default_factory=dict)
    numbers: dict[str, float] = field(default_factory=dict)
    lists: dict[str, list[Any]] = field(default_factory=dict)

    def note_call(self, kind: type, owner: type, names: list[str], passed: dict[str, Any]) -> None:
        """`owner.__init__`, which takes `names`, is called with `passed` to build a `kind`."""
        for name in names:
            first_owner = declared_by(kind, name)
            if name in passed:
                self.passed[name] = passed[name]
                if first_owner is owner and name not in self.given:
                    self.options.pop(name, None)
            elif first_owner is not owner:
                self.shadowed.add(name)

    def note_return(self, attributes: Mapping[str, Any]) -> None:
        """An `__init__` returns, and leaves the object with these attributes."""
        self.numbers = {n: v for n, v in attributes.items() if isinstance(v, int | float)}
        self.lists = {n: list(v) for n, v in attributes.items() if type(v) is list}
        self.first_numbers = self.numbers | self.first_numbers

    def is_altered(self, name: str, attribute: str) -> bool:
        """Whether a subclass came between an option and the numeric attribute that it sets."""
        option = self.options.get(name)
        return (
            name in self.shadowed
            or self.passed.get(name, option) != option
            or self.first_numbers.get(attribute) != self.numbers.get(attribute)
        )


class Configurable(Released):
    """A part that remembers the arguments that it was built with, so that it can be built again."""

    _construction: Record

    def __new__(cls, *args: Any, **kwargs: Any) -> Self:
        self = super().__new__(cls)
        parameters = option_parameters(cls)
        defaults = {n: p.default for n, p in parameters.items() if p.default is not p.empty}
        given = dict(zip(positional_names(parameters), args, strict=False)) | kwargs
        given.pop("env", None)
        vars(self)["_construction"] = Record(defaults | given, set(given))
        return self

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if "__init__" in vars(cls):
            cls.__init__ = _recorded(cls, vars(cls)["__init__"])  # type: ignore[method-assign]

    def _settle(self, name: str, value: Any, default: Any) -> Any:
        """`value`, or else `default`, which is then what the run's configuration shows."""
        if value is not None:
            return value
        record = self._construction
        if name not in record.shadowed and record.options.get(name, True) is None:
            record.options[name] = default
        return default


def _recorded(owner: type, init: Callable[..., None]) -> Callable[..., None]:
    """`owner.__init__`, made to tell the object's `Record` what it is called with."""
    _, *parameters = inspect.signature(init).parameters.values()
    positional = positional_names({p.name: p for p in parameters})
    names = [p.name for p in parameters if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)]
    names = [name for name in names if name != "env"]

    @functools.wraps(init)
    def __init__(self: Configurable, /, *args: Any, **kwargs: Any) -> None:
        record = self._construction
        record.note_call(
            type(self), owner, names, dict(zip(positional, args, strict=False)) | kwargs
        )
        init(self, *args, **kwargs)
        record.note_return(vars(self))

    return __init__
