"""Converting state to tensors and plain data, which can be loaded without running any code.

Common types that PyTorch's safe loader does not accept are stored as `{TAG: kind, "data": ...}`.
"""

import collections
import copy
import io
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from qrkhs._core.errors import InputError

TAG = "qrkhs.type"
_PLAIN = (type(None), bool, int, float, str)
_FACTORIES = {kind.__name__: kind for kind in (int, float, bool, str, list, dict, set)}
# For each tag, the function that rebuilds the value from its stored data.
_MAKERS: dict[str, Callable[..., Any]] = {
    "array": lambda raw, dtype, shape: np.frombuffer(raw.numpy(), dtype).reshape(shape).copy(),
    "number": lambda array: array[()],
    "bytes": lambda raw: raw.numpy().tobytes(),
    "complex": complex,
    "range": range,
    "path": Path,
    "set": lambda items: set(_listed(items)),
    "frozenset": lambda items: frozenset(_listed(items)),
    "deque": lambda items, maxlen: collections.deque(_listed(items), maxlen),
    "dict": lambda pairs: _mapping(pairs),
    "OrderedDict": lambda pairs: collections.OrderedDict(_mapping(pairs)),
    "Counter": lambda pairs: collections.Counter(_mapping(pairs)),
    "defaultdict": lambda pairs, name: collections.defaultdict(
        _FACTORIES.get(name), _mapping(pairs)
    ),
}


def pack(value: Any, where: str) -> Any:
    """Return `value` in storable form.

    If a part cannot be stored, the error gives its location, starting with the text `where`.
    """
    try:
        return _pack(value, where)
    except RecursionError:
        raise InputError(f"{where} holds a list or dict that contains itself; undo that") from None


def unpack(value: Any) -> Any:
    """Rebuild the value that was given to `pack`."""
    if type(value) in (list, tuple):
        return type(value)(map(unpack, value))
    if not isinstance(value, dict):
        return value
    if TAG in value:
        return _MAKERS[value[TAG]](*_listed(unpack(value["data"])))
    for key, item in value.items():  # in place, to keep a module's version numbers
        value[key] = unpack(item)
    return value


def _listed(items: Any) -> Any:
    """Return stored `items`, which must be written out, since a range could be of any length."""
    if not isinstance(items, list | tuple):
        raise TypeError("the items of a container are not listed")
    return items


def _mapping(pairs: Any) -> dict[Any, Any]:
    return dict(map(_listed, _listed(pairs)))


def unshared(packed: Any) -> Any:
    """Return a copy of `packed` in which no list or tensor shares memory with another or itself."""
    if isinstance(packed, Tensor):
        return packed.detach().clone()
    if type(packed) in (list, tuple):
        return type(packed)(map(unshared, packed))
    if isinstance(packed, dict):
        packed = copy.copy(packed)  # this keeps a module's version numbers
        packed.update({key: unshared(item) for key, item in packed.items()})
    return packed


def unloadable(packed: Any, where: str) -> InputError:
    """Return an error that names the innermost part of `packed` that PyTorch cannot load."""
    parts = dict(enumerate(packed)) if isinstance(packed, list | tuple) else packed
    for key, item in parts.items() if isinstance(parts, dict) else ():
        file = io.BytesIO()
        try:
            torch.save(item, file)
            torch.load(io.BytesIO(file.getvalue()), weights_only=True)
        except Exception:  # pickling can fail in any way
            return unloadable(item, f"{where}[{key!r}]")
    return _unstorable_error(packed, where)


def _pack(value: Any, where: str) -> Any:
    kind = type(value)
    if kind in _PLAIN or kind in (torch.Size, torch.dtype, torch.device):
        return value
    if isinstance(value, Tensor):
        if kind in (Tensor, nn.Parameter) and not vars(value):
            return value
        if isinstance(value, nn.UninitializedParameter | nn.UninitializedBuffer):
            raise InputError(f"{where} belongs to a lazy module that has not run; call it once")
        return value.detach().as_subclass(Tensor)
    if kind in (list, tuple):
        if all(type(item) in _PLAIN for item in value):
            return value
        return kind(_pack(item, f"{where}[{i}]") for i, item in enumerate(value))
    if isinstance(value, dict):
        return _pack_dict(value, where)
    if kind is np.ndarray and value.dtype.kind in "biufcSU":
        return _tagged("array", _raw(value.tobytes()), value.dtype.str, value.shape)
    if isinstance(value, np.generic):
        return _tagged("number", _pack(np.asarray(value), where))
    if kind in (set, frozenset):
        return _tagged(kind.__name__, _pack(list(value), where))
    if kind is collections.deque:
        return _tagged("deque", _pack(list(value), where), value.maxlen)
    if kind is bytes:
        return _tagged("bytes", _raw(value))
    if kind is complex:
        return _tagged("complex", value.real, value.imag)
    if kind is range:
        return _tagged("range", value.start, value.stop, value.step)
    if isinstance(value, Path):
        return _tagged("path", value.as_posix())
    raise _unstorable_error(value, where)


def _pack_dict(value: dict[Any, Any], where: str) -> Any:
    """Pack a dict. One with unusual keys or of a special type is stored as a list of pairs."""
    kind = type(value)
    pairs = [
        (_pack(key, f"a key of {where}"), _pack(item, f"{where}[{key!r}]"))
        for key, item in value.items()
    ]
    if kind in (dict, collections.OrderedDict):
        if TAG in value or not all(type(key) in _PLAIN for key in value):
            return _tagged(kind.__name__, pairs)
        packed = kind(pairs)
        if hasattr(value, "_metadata"):
            packed._metadata = value._metadata  # type: ignore[attr-defined]
        return packed
    if kind is collections.Counter:
        return _tagged("Counter", pairs)
    factory = getattr(value, "default_factory", None)
    if kind is collections.defaultdict and factory in (None, *_FACTORIES.values()):
        return _tagged("defaultdict", pairs, factory and factory.__name__)
    raise _unstorable_error(value, where)


def _tagged(kind: str, *data: Any) -> dict[str, Any]:
    return {TAG: kind, "data": data}


def _raw(data: bytes) -> Tensor:
    return torch.tensor(np.frombuffer(data, np.uint8))


def _unstorable_error(value: Any, where: str) -> InputError:
    what = f"holds a {type(value).__name__}"
    if isinstance(value, collections.defaultdict):
        what += " with a function of its own"
    return InputError(
        f"{where} {what}, which could not be loaded again; a state_dict may hold only tensors, "
        "NumPy arrays, numbers, strings, and Python's own containers of them"
    )
