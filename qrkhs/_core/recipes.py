"""Parts by name, and the record of how a part was built.

A *recipe* is a part's name and its constructor's options as plain data. Configuration files
and checkpoints store recipes, so neither needs pickled objects.
"""

import contextlib
import contextvars
import functools
import inspect
import numbers
import os
import pkgutil
import sys
import types
import typing
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any, Generic, Self, TypeVar

from qrkhs._core.errors import InputError, first_line, normal_name, unknown

CONFIG_FORMAT = 1
# Stands in a recipe for an object that only the program that made it can make again.
PYTHON_OBJECT = "<python object>"

Part = TypeVar("Part")
_IMPORTS_ALLOWED = contextvars.ContextVar("imports_allowed", default=True)


def option_parameters(factory: Callable[..., Any]) -> dict[str, inspect.Parameter]:
    """The named parameters of a function or class, following `**options` up the bases."""
    functions = [factory]
    if isinstance(factory, type):
        functions = [vars(c)["__init__"] for c in factory.__mro__[:-1] if "__init__" in vars(c)]
    found: dict[str, inspect.Parameter] = {}
    for function in functions:
        parameters = inspect.signature(function).parameters.values()
        for parameter in parameters:
            named = parameter.kind in (parameter.POSITIONAL_OR_KEYWORD, parameter.KEYWORD_ONLY)
            if named and parameter.name != "self":
                found.setdefault(parameter.name, parameter)
        if not any(parameter.kind == parameter.VAR_KEYWORD for parameter in parameters):
            break
    return found


_cached_parameters: Callable[[type], dict[str, inspect.Parameter]] = functools.cache(
    option_parameters
)


def _positional(parameters: Mapping[str, inspect.Parameter]) -> list[str]:
    return [name for name, p in parameters.items() if p.kind == p.POSITIONAL_OR_KEYWORD]


class Configurable:
    """Remembers the arguments that it was built with, defaults included."""

    _arguments: dict[str, Any]

    def __new__(cls, *args: Any, **kwargs: Any) -> Self:
        self = super().__new__(cls)
        parameters = _cached_parameters(cls)
        defaults = {n: p.default for n, p in parameters.items() if p.default is not p.empty}
        given = dict(zip(_positional(parameters), args, strict=False)) | kwargs
        given.pop("env", None)
        vars(self)["_arguments"] = defaults | given
        return self

    def _settle(self, name: str, value: Any, default: Any) -> Any:
        """`value`, or else `default`, which is then what the run's configuration shows."""
        self._arguments[name] = default if value is None else value
        return self._arguments[name]


def own_class(part: object) -> type:
    """The class that `part` was built from. Pruning swaps it for a subclass of PyTorch's making."""
    return type(part).__bases__[0] if hasattr(part, "parametrizations") else type(part)


def plain(value: Any) -> Any:
    """`value` as numbers, strings, lists and dicts."""
    if value is None or isinstance(value, bool | str):
        return value
    if isinstance(value, numbers.Real):
        return int(value) if isinstance(value, numbers.Integral) else float(value)
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return value.tolist() if hasattr(value, "tolist") else PYTHON_OBJECT


def options_of(part: Configurable, *leave_out: str) -> dict[str, Any]:
    """The options that `part` was built with, as plain data."""
    return plain({key: value for key, value in part._arguments.items() if key not in leave_out})


def _coerce(value: Any, annotation: Any) -> Any:
    """`value` as the annotated simple type, where that loses nothing. Raises ValueError."""
    union = isinstance(annotation, types.UnionType) or typing.get_origin(annotation) is typing.Union
    kinds = set(typing.get_args(annotation)) if union else {annotation}
    if not kinds <= {int, float, bool, str, type(None)} or type(value) in kinds:
        return value
    if isinstance(value, numbers.Real | str) and not isinstance(value, bool):
        if float in kinds:
            return float(value)
        if int in kinds and float(value).is_integer():
            return int(value) if isinstance(value, numbers.Integral) else int(float(value))
    raise ValueError


def checked_options(
    owner: str, factory: Callable[..., Any], options: Mapping[str, Any], *leave_out: str
) -> dict[str, Any]:
    """`options` with keys and simple types checked against the signature of `factory`."""
    parameters = {k: p for k, p in option_parameters(factory).items() if k not in leave_out}
    spelled = {normal_name(name): name for name in parameters}
    checked = {}
    for key, value in options.items():
        name = spelled.get(normal_name(key))
        if name is None:
            raise unknown(f"{owner} option", key, parameters)
        if isinstance(value, str) and value == PYTHON_OBJECT and owner != "run":
            raise InputError(
                f"{owner} option {name!r} was a Python object, which a file cannot hold; "
                "build this part in Python"
            )
        annotation = parameters[name].annotation
        try:
            checked[name] = _coerce(value, annotation)
        except (ValueError, OverflowError):
            wanted = getattr(annotation, "__name__", annotation)
            raise InputError(f"{owner} option {name!r} must be {wanted}, not {value!r}") from None
    return checked


def construct(kind: type[Part], /, *args: Any, **options: Any) -> Part:
    """`kind(*args, **options)`, with a plain message if its signature does not fit."""
    try:
        inspect.signature(kind.__init__).bind(None, *args, **options)
    except TypeError as error:
        raise InputError(
            f"cannot build {kind.__name__}: {error}; give that option, or let the class pass "
            "**options on to its base"
        ) from None
    return kind(*args, **options)


def is_import_path(name: str) -> bool:
    """Whether `name` looks like `package.module.Class` or `package.module:Class`."""
    parts = name.replace(":", ".").split(".")
    return len(parts) > 1 and all(part.isidentifier() for part in parts)


@contextlib.contextmanager
def imports_allowed(allowed: bool) -> Iterator[None]:
    """Say whether names met inside the block, which may come from a saved run, can be imported."""
    token = _IMPORTS_ALLOWED.set(allowed)
    try:
        yield
    finally:
        _IMPORTS_ALLOWED.reset(token)


def check_import(path: str) -> None:
    """Refuse an import that the user has not asked for."""
    if not _IMPORTS_ALLOWED.get():
        raise InputError(
            f"the saved run needs the import of {path!r}, which runs code; "
            "if you trust it, pass --trust (trust=True in Python)"
        )


def import_object(path: str) -> Any:
    """The object at an import path. This runs the module's code."""
    check_import(path)
    # `python -m qrkhs.train` finds modules in the working directory; `qrkhs train` should too.
    here = str(Path.cwd())
    sys.path.append(here)
    try:
        return pkgutil.resolve_name(path)
    except (ImportError, AttributeError, SyntaxError) as error:
        raise InputError(
            f"cannot import {path!r} ({first_line(error)}); "
            "give module.Class, with the module in this folder or installed"
        ) from None
    finally:
        del sys.path[len(sys.path) - 1 - sys.path[::-1].index(here)]


class Registry(Generic[Part]):
    """The names of one kind of part."""

    def __init__(self, kind: str, base: type, classes: Mapping[str, type[Part]]) -> None:
        self.kind, self.base, self.classes = kind, base, dict(classes)

    def find(self, name: str) -> type[Part]:
        """The class with this name or import path."""
        if not isinstance(name, str):
            raise InputError(
                f"the {self.kind} must be a name or a {self.base.__name__}, "
                f"not a {type(name).__name__}"
            )
        if normal_name(name) in self.classes:
            return self.classes[normal_name(name)]
        if name == PYTHON_OBJECT:
            raise InputError(f"the {self.kind} was built in Python; build it there again")
        if not is_import_path(name):
            raise unknown(self.kind, name, self.classes, ", or give a class as module.Class")
        found = import_object(name)
        if not (isinstance(found, type) and issubclass(found, self.base)):
            raise InputError(f"the {self.kind} {name!r} must subclass {self.base.__name__}")
        return typing.cast(type[Part], found)

    def build(self, part: Any, /, *args: Any, **options: Any) -> Part:
        """An instance as it is, or a new one of the named class."""
        if isinstance(part, self.base):
            if options:
                raise InputError(f"options go with a name; the {self.kind} is already built")
            return typing.cast(Part, part)
        found = self.find(part)
        positional = _positional(option_parameters(found))[: len(args)]
        return construct(found, *args, **checked_options(part, found, options, *positional))

    def name(self, part: object) -> str:
        """The name of an instance's class, or else its import path."""
        kind = own_class(part)
        for name, known in self.classes.items():
            if kind is known:
                return name
        return f"{kind.__module__}.{kind.__qualname__}"
