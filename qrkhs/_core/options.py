"""Checking options against a constructor's signature, building with them, and reading them back."""

import inspect
import math
import numbers
import re
import types
import typing
from collections.abc import Callable, Collection, Mapping
from typing import Any, TypeVar

from qrkhs._core.constructor_args import Configurable, option_parameters
from qrkhs._core.errors import InputError, exact_name, normal_name, unknown
from qrkhs._core.plain_data import PYTHON_OBJECT, plain
from qrkhs._core.yaml_text import number

Part = TypeVar("Part")


def checked_options(
    owner: str, factory: Callable[..., Any], options: Mapping[str, Any], *leave_out: str
) -> dict[str, Any]:
    """Return `options` with their names and simple types checked against `factory`'s signature.

    Args:
        owner: the name that error messages give to whatever the options belong to. The top-level
            options of a configuration have the owner "run", and may be `PYTHON_OBJECT`.
        factory: the class or function that will receive the options.
        options: the values by name. `matching_name` finds the parameter that each one means.
        leave_out: parameters of `factory` that must not be given as options.
    """
    if not options:
        return {}
    parameters = {k: p for k, p in option_parameters(factory).items() if k not in leave_out}
    checked = {}
    for key, value in options.items():
        name = matching_name(key, parameters)
        if name is None:
            raise unknown(f"{owner} option", key, parameters)
        if isinstance(value, str) and value == PYTHON_OBJECT and owner != "run":
            raise InputError(
                f"{owner} option {name!r} was a Python object, which a file cannot hold; "
                "build this part in Python"
            )
        annotation = parameters[name].annotation
        try:
            checked[name] = _coerce(_as_declared(value, parameters[name]), annotation)
        except InputError as error:
            raise InputError(f"{owner} option {name!r}: {error}") from None
        except OverflowError:
            raise InputError(f"{owner} option {name!r} is too large; lower it") from None
        except ValueError:
            wanted = getattr(annotation, "__name__", annotation)
            hint = "; put text in quotes" if str in _allowed_types(annotation) else ""
            raise InputError(
                f"{owner} option {name!r} must be {wanted}, not {value!r}{hint}"
            ) from None
    return checked


def matching_name(key: object, names: Collection[str]) -> str | None:
    """Return the one of `names` that `key` means, or None.

    Hyphens count as underscores. Letter case matters only between names such as `m` and `M`.
    """
    if exact_name(key) in names:
        return exact_name(key)
    alike = [name for name in names if normal_name(name) == normal_name(key)]
    return alike[0] if len(alike) == 1 else None


def _allowed_types(annotation: Any) -> list[Any]:
    union = isinstance(annotation, types.UnionType) or typing.get_origin(annotation) is typing.Union
    return list(typing.get_args(annotation)) if union else [annotation]


def _as_declared(value: Any, parameter: inspect.Parameter) -> Any:
    """Restore what YAML cannot tell apart: a tuple from a list, and the word inf from the number.

    A parameter without an annotation is taken to have the type of its default.
    """
    unannotated = parameter.annotation is parameter.empty
    declared = [type(parameter.default)] if unannotated else _allowed_types(parameter.annotation)
    kinds = [typing.get_origin(kind) or kind for kind in declared if kind is not type(None)]
    if kinds == [tuple] and isinstance(value, list):
        return tuple(value)
    if kinds == [str] and isinstance(value, float) and not math.isfinite(value):
        return str(value)
    return value


def _coerce(value: Any, annotation: Any) -> Any:
    """Convert `value` to the annotated simple type, or raise ValueError if that would change it.

    Only annotations made of int, float, bool, str and None are checked.
    """
    allowed = _allowed_types(annotation)
    simple = all(kind in (int, float, bool, str, type(None)) for kind in allowed)
    if not simple or type(value) in allowed:
        return value
    if isinstance(value, str) and str not in allowed:
        value = number(value)
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        if int in allowed and isinstance(value, numbers.Integral):
            return int(value)
        if float in allowed:
            return float(value)
        if int in allowed and float(value).is_integer():
            return int(float(value))
    if isinstance(value, str):  # a subclass, such as NumPy's
        return plain(value)
    raise ValueError


def construct(kind: type[Part], /, *args: Any, **options: Any) -> Part:
    """Return `kind(*args, **options)`, with a readable error if the arguments do not fit.

    A subclass may fix an option of its base, as in `super().__init__(lr=0.1, **options)`. A saved
    configuration lists that option too, so Python reports it as given twice. The object is then
    built without the option, provided that the requested value was the fixed one, the default, or
    a Python object that the configuration could not store.
    """
    try:
        return kind(*args, **options)
    except TypeError as error:
        _check_signature(kind, args, options)
        twice = re.search(r"__init__\(\) got multiple values for .*argument '(\w+)'", str(error))
        if twice is None or twice[1] not in options or not issubclass(kind, Configurable):
            raise
    name = twice[1]
    requested = plain(options.pop(name))
    part = construct(kind, *args, **options)
    fixed = plain(typing.cast(Configurable, part)._construction.passed.get(name))
    declared = option_parameters(kind).get(name)
    default = plain(declared.default) if declared else None
    if requested not in (fixed, default) and PYTHON_OBJECT not in str(requested):
        raise fixed_option(kind, name, fixed)
    return part


def _check_signature(kind: type[Any], args: tuple[Any, ...], options: dict[str, Any]) -> None:
    """Raise an InputError if the constructor of `kind` does not take these arguments."""
    try:
        inspect.signature(kind.__init__).bind(None, *args, **options)
    except TypeError as error:
        raise InputError(
            f"cannot build {kind.__name__}: {error}; give that option, or let the class pass "
            "**options on to its base"
        ) from None


def fixed_option(kind: type, name: str, value: Any) -> InputError:
    """Return the error for setting the option `name`, which the subclass `kind` has fixed."""
    return InputError(f"{kind.__name__} fixes {name} at {value!r}; leave that option out")


def options_of(part: Configurable, *leave_out: str) -> dict[str, Any]:
    """Return the options that `part` was built with, except `leave_out`, as plain data."""
    options = part._construction.options
    return plain({key: value for key, value in options.items() if key not in leave_out})
