"""Recording the arguments that an object was constructed with.

A run that was set up in Python still saves a configuration from which it can be rebuilt. For that,
each trainer, policy, critic, estimator and callback derives from `Configurable`, which keeps a
`ConstructorRecord` of its constructor call.
"""

import functools
import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, Self

from qrkhs._core.compat.members import Released

_NAMED = inspect.Parameter.POSITIONAL_OR_KEYWORD, inspect.Parameter.KEYWORD_ONLY
_NUMBER = int, float


def option_parameters(factory: Callable[..., Any]) -> dict[str, inspect.Parameter]:
    """Return the named parameters of a function or class, with those that `**options` passes on."""
    return {name: parameter for name, (_, parameter) in _declarations(factory).items()}


def declared_by(kind: type, name: str) -> type | None:
    """Return the most derived class of `kind` whose `__init__` takes `name`, or None."""
    return _declarations(kind).get(name, (None,))[0]


def positional_names(parameters: Mapping[str, inspect.Parameter]) -> list[str]:
    """Return the names of the `parameters` that can be given by position, in order."""
    return [name for name, p in parameters.items() if p.kind == p.POSITIONAL_OR_KEYWORD]


@functools.lru_cache(maxsize=1024)
def _declarations(factory: Callable[..., Any]) -> dict[str, tuple[Any, inspect.Parameter]]:
    """Map each option of `factory` to the most derived class that declares it, and its parameter.

    The search through the base classes stops at the first `__init__` that has no `**options`.
    """
    functions = {factory: factory}
    if isinstance(factory, type):
        functions = {c: vars(c)["__init__"] for c in factory.__mro__[:-1] if "__init__" in vars(c)}
    found: dict[str, tuple[Any, inspect.Parameter]] = {}
    for owner, function in functions.items():
        parameters = inspect.signature(function).parameters.values()
        for parameter in parameters:
            if parameter.kind in _NAMED and parameter.name != "self":
                found.setdefault(parameter.name, (owner, parameter))
        if not any(parameter.kind == parameter.VAR_KEYWORD for parameter in parameters):
            break
    return found


@functools.lru_cache(maxsize=1024)
def _positions_and_defaults(kind: type) -> tuple[list[str], dict[str, Any]]:
    parameters = option_parameters(kind)
    defaults = {n: p.default for n, p in parameters.items() if p.default is not p.empty}
    return positional_names(parameters), defaults


@dataclass
class ConstructorRecord:
    """The arguments of one constructor call, and what each `__init__` in the chain did with them.

    Its purpose is `options`: the arguments that build the same object again. Those are what the
    caller gave, plus the defaults of the rest. They exclude whatever a subclass passes to its base
    by itself, because it will pass that again. For example, with

        class Mine(Reinforce):
            def __init__(self, env, bonus=0.5, **options):
                super().__init__(env, lr=0.1, **options)

    `Mine(env, seed=3)` has `given == {"seed"}`. Its `options` hold `seed`, `bonus` and the other
    defaults, but not `lr`, which appears only in `passed`.

    Attributes:
        options: the arguments that build the object again.
        given: the names of the arguments that the caller gave explicitly.
        passed: for each option, the value that the most basic `__init__` to receive it was given.
        shadowed: options that a subclass declares and does not pass on, although a base class has
            an option of the same name. The two may mean different things.
        first_numbers: each numeric attribute, as the first `__init__` to set it left it.
        numbers: the numeric attributes when construction finished. Comparing with these shows
            what the user changed afterwards.
        lists: copies of the list attributes when construction finished.
    """

    options: dict[str, Any]
    given: set[str]
    passed: dict[str, Any] = field(default_factory=dict)
    shadowed: set[str] = field(default_factory=set)
    first_numbers: dict[str, float] = field(default_factory=dict)
    numbers: dict[str, float] = field(default_factory=dict)
    lists: dict[str, list[Any]] = field(default_factory=dict)

    def note_call(self, kind: type, owner: type, names: list[str], passed: dict[str, Any]) -> None:
        """Note that `owner.__init__` is called while an instance of `kind` is being built.

        `names` are the parameters of that `__init__`, and `passed` are the arguments that it got.
        """
        declarations = _declarations(kind)
        for name in names:
            first_owner = declarations.get(name, (None,))[0]
            if name in passed:
                self.passed[name] = passed[name]
                if first_owner is owner and name not in self.given:
                    self.options.pop(name, None)
            elif first_owner is not owner:
                self.shadowed.add(name)

    def note_return(self, attributes: Mapping[str, Any]) -> None:
        """Note the object's `attributes` at the end of an `__init__`."""
        self.numbers = {n: v for n, v in attributes.items() if isinstance(v, _NUMBER)}
        self.lists = {n: list(v) for n, v in attributes.items() if type(v) is list}
        self.first_numbers = self.numbers | self.first_numbers

    def is_altered(self, name: str, attribute: str) -> bool:
        """Return True if a subclass kept or changed option `name`, or its numeric `attribute`."""
        option = self.options.get(name)
        return (
            name in self.shadowed
            or self.passed.get(name, option) != option
            or self.first_numbers.get(attribute) != self.numbers.get(attribute)
        )


class Configurable(Released):
    """A base class that records its constructor's arguments, so that it can be built again.

    Subclasses need not do anything: `__new__` notes the caller's arguments, and every `__init__` is
    wrapped to note its own. The environment is left out, because it is stored separately.
    """

    _construction: ConstructorRecord

    def __new__(cls, *args: Any, **kwargs: Any) -> Self:
        self = super().__new__(cls)
        positional, defaults = _positions_and_defaults(cls)  # type: ignore[arg-type]
        given = dict(zip(positional, args, strict=False)) | kwargs
        given.pop("env", None)
        vars(self)["_construction"] = ConstructorRecord(defaults | given, set(given))
        return self

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if "__init__" in vars(cls):
            cls.__init__ = _recorded(cls, vars(cls)["__init__"])  # type: ignore[method-assign]

    def _settle(self, name: str, value: Any, default: Any) -> Any:
        """Return `value`, or `default` if it is None. Record that default for the option `name`.

        This is for defaults that depend on the task, so that the saved configuration shows the
        value that was used.
        """
        if value is not None:
            return value
        record = self._construction
        if name not in record.shadowed and record.options.get(name, True) is None:
            record.options[name] = default
        return default


def _recorded(owner: type, init: Callable[..., None]) -> Callable[..., None]:
    """Wrap `owner.__init__` so that it reports its arguments and its results to the record."""
    _, *parameters = inspect.signature(init).parameters.values()
    positional = positional_names({p.name: p for p in parameters})
    names = [p.name for p in parameters if p.kind in _NAMED and p.name != "env"]

    @functools.wraps(init)
    def __init__(self: Configurable, /, *args: Any, **kwargs: Any) -> None:
        record = self._construction
        passed = dict(zip(positional, args, strict=False)) | kwargs
        record.note_call(type(self), owner, names, passed)
        init(self, *args, **kwargs)
        record.note_return(vars(self))

    return __init__
