"""Parts by name.

A *recipe* is a part's name and its constructor's options as plain data. Configuration files
and checkpoints store recipes, so neither needs pickled objects.
"""

import contextlib
import contextvars
import inspect
import numbers
import os
import pkgutil
import re
import sys
import types
import typing
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any, Generic, TypeVar

from qrkhs._core.compat.class_paths import public_path
from qrkhs._core.constructor_args import Configurable as Configurable
from qrkhs._core.constructor_args import option_parameters as option_parameters
from qrkhs._core.constructor_args import positional_names
from qrkhs._core.errors import InputError, first_line, normal_name, unknown, warn

CONFIG_FORMAT = 2
# Stands in a recipe for an object that only the program that made it can make again.
PYTHON_OBJECT = "<python object>"

Part = TypeVar("Part")
_IMPORTS_ALLOWED = contextvars.ContextVar("imports_allowed", default=True)
_STORED = contextvars.ContextVar("stored", default=False)


def own_class(part: object) -> type:
    """The class that `part` was built from. Pruning swaps it for a subclass of PyTorch's making."""
    swapped = type(part).__module__ == "torch.nn.utils.parametrize"
    return type(part).__bases__[0] if swapped and hasattr(part, "parametrizations") else type(part)


def plain(value: Any) -> Any:
    """`value` as real numbers, strings, lists and dicts. A complex number is spelled "1-2j"."""
    if value is None or isinstance(value, bool | str):
        return value
    if isinstance(value, numbers.Real):
        return int(value) if isinstance(value, numbers.Integral) else float(value)
    if isinstance(value, numbers.Complex):
        return str(complex(value)).strip("()")
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if "complex" in str(getattr(value, "dtype", "")):
        return plain(value.tolist())
    return value.tolist() if hasattr(value, "tolist") else PYTHON_OBJECT


def options_of(part: Configurable, *leave_out: str) -> dict[str, Any]:
    """The options that `part` was built with, as plain data."""
    return plain(
        {key: value for key, value in part._construction.options.items() if key not in leave_out}
    )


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
    """`kind(*args, **options)`, with a plain message if its signature does not fit.

    An option that `kind` itself passes to its base is left out, provided that it asks for nothing
    else: it is the option's default, the value that the class fixes, or an object.
    """
    try:
        inspect.signature(kind.__init__).bind(None, *args, **options)
    except TypeError as error:
        raise InputError(
            f"cannot build {kind.__name__}: {error}; give that option, or let the class pass "
            "**options on to its base"
        ) from None
    try:
        return kind(*args, **options)
    except TypeError as error:
        twice = re.search(r"__init__\(\) got multiple values for .*argument '(\w+)'", str(error))
        if twice is None or twice[1] not in options or not issubclass(kind, Configurable):
            raise
    name = twice[1]
    asked, part = plain(options.pop(name)), construct(kind, *args, **options)
    fixed = plain(typing.cast(Configurable, part)._construction.passed.get(name))
    declared = option_parameters(kind).get(name)
    if asked not in (fixed, declared and plain(declared.default)) and PYTHON_OBJECT not in str(
        asked
    ):
        raise fixed_option(kind, name, fixed)
    return part


def fixed_option(kind: type, name: str, value: Any) -> InputError:
    """The error for setting what a subclass has fixed."""
    return InputError(f"{kind.__name__} fixes {name} at {value!r}; leave that option out")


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


@contextlib.contextmanager
def stored_settings() -> Iterator[None]:
    """Say that the parts built inside the block are those of a saved run."""
    token = _STORED.set(True)
    try:
        yield
    finally:
        _STORED.reset(token)


def refuse_unless_stored(message: str) -> None:
    """Refuse a setting that an earlier release took. A saved run that has it still opens."""
    if not _STORED.get():
        raise InputError(message)
    warn(message)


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
        return pkgutil.resolve_name(public_path(path))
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

    def find(self, name: str | type) -> type[Part]:
        """The class with this name or import path, or a class as it is."""
        if isinstance(name, type) and issubclass(name, self.base):
            return typing.cast(type[Part], name)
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
        positional = positional_names(option_parameters(found))[: len(args)]
        owner = part if isinstance(part, str) else found.__name__
        return construct(found, *args, **checked_options(owner, found, options, *positional))

    def name(self, part: object) -> str:
        """The name of a class or of an instance's class, or else its import path."""
        kind = part if isinstance(part, type) else own_class(part)
        for name, known in self.classes.items():
            if kind is known:
                return name
        return f"{kind.__module__}.{kind.__qualname__}"
