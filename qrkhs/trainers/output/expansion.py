"""Measuring what a checkpoint would expand to, before PyTorch loads any of it.

A small file can describe a huge object: by compression, by a tensor whose strides reuse its
entries, or by lists that hold the same list many times. Sizes are counted in tensor entries.
"""

import math
import pickle
import pickletools
import zipfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

_ALLOWANCE, _PER_BYTE = 2**22, 8  # a file of n bytes may expand to 2²² + 8n entries
_VALUE = 4  # the entries that one Python value counts as
_MAX_AXES = 64
_CONSTANTS = {"NONE": None, "NEWTRUE": True, "NEWFALSE": False}
_LITERALS = {"BININT", "BININT1", "BININT2", "LONG1", "BINFLOAT", "BINUNICODE", "GLOBAL"}
_TUPLES = {"EMPTY_TUPLE": 0, "TUPLE1": 1, "TUPLE2": 2, "TUPLE3": 3, "TUPLE": None}
_ADDITIONS = {"APPEND": 1, "SETITEM": 2, "BUILD": 1, "APPENDS": None, "SETITEMS": None}
# The functions that make a tensor of any shape, and the position of that shape in their arguments.
_SHAPED = {
    "_rebuild_tensor_v2": 2,
    "_rebuild_tensor_v3": 2,
    "_rebuild_qtensor": 2,
    "_rebuild_meta_tensor_no_storage": 1,
}
_COLLECTIONS = {"OrderedDict", "Counter", "set", "bytearray"}
# The other functions whose result is no larger than their arguments.
_HARMLESS = {
    "complex",
    "device",
    "_get_layout",
    "_rebuild_parameter",
    "_rebuild_parameter_with_state",
    "_rebuild_sparse_tensor",
}


class TooLarge(Exception):
    """A checkpoint would take far more memory or time than its size suggests."""


@dataclass(frozen=True)
class _Entries:
    """A stand-in for this many entries of a tensor or of its storage."""

    count: int


def check_records(archive: zipfile.ZipFile, path: Path) -> None:
    """Refuse an archive unless it is as `torch.save` writes it, with plain and distinct records."""
    members = archive.infolist()
    with path.open("rb") as file:
        is_zip = file.read(4) == b"PK\x03\x04"  # otherwise PyTorch would read another format
    is_plain = all(member.compress_type == zipfile.ZIP_STORED for member in members)
    is_distinct = len({member.filename.lower() for member in members}) == len(members)
    size = sum(max(member.file_size, member.compress_size) for member in members)
    if not (is_zip and is_plain and is_distinct) or size > path.stat().st_size:
        raise pickle.UnpicklingError


def check_pickle(archive: zipfile.ZipFile, path: Path) -> None:
    """Raise `TooLarge` if the objects in the archive are out of proportion to the file's size."""
    folder = archive.namelist()[0].partition("/")[0]
    outline = _outline(archive.read(f"{folder}/data.pkl"))
    if _size(outline, {}) > _ALLOWANCE + _PER_BYTE * path.stat().st_size:
        raise TooLarge


def _outline(data: bytes) -> list[Any]:
    """Follow a pickle's instructions, but build only lists and tuples that refer to each other."""
    stack: list[Any] = []
    marks: list[int] = []
    memo: dict[Any, Any] = {}
    storages: dict[str, _Entries] = {}

    def pop(count: int | None) -> tuple[Any, ...]:
        """Remove this many items, or with None all those since the last mark."""
        start = marks.pop() if count is None else len(stack) - count
        items, stack[start:] = tuple(stack[start:]), []
        return items

    for opcode, argument, _ in pickletools.genops(data):
        name = opcode.name
        if name in _LITERALS or name in _CONSTANTS:
            stack.append(_CONSTANTS.get(name, argument))
        elif name in ("BINPUT", "LONG_BINPUT"):
            memo[argument] = stack[-1]
        elif name in ("BINGET", "LONG_BINGET"):
            stack.append(memo[argument])
        elif name == "MARK":
            marks.append(len(stack))
        elif name in ("EMPTY_LIST", "EMPTY_DICT"):
            stack.append([])
        elif name in _TUPLES:
            stack.append(pop(_TUPLES[name]))
        elif name in _ADDITIONS:
            items = pop(_ADDITIONS[name])
            _require(name != "BUILD" or isinstance(items[0], list))
            stack[-1].extend(items)  # this fails for a tensor, whose shape must not change
        elif name == "REDUCE":
            stack.append(_call(*pop(2)))
        elif name == "BINPERSID":
            _, _, key, _, count = stack.pop()
            _require(isinstance(key, str) and isinstance(count, int))
            stack.append(storages.setdefault(key, _Entries(abs(count))))
        else:
            _require(name in ("PROTO", "STOP"))
    return [stack, list(storages.values())]


def _call(function: str, arguments: Any) -> Any:
    """Return a stand-in for the result of a call, or refuse a call whose cost is not known."""
    _require(isinstance(arguments, tuple))
    name = function.rpartition(" ")[2]
    if name == "_rebuild_from_type_v2":  # a tensor with attributes, from 0.1.0
        return _call(arguments[0], arguments[2]), arguments[3:]
    if name in _SHAPED:
        others = [each for each in arguments if not isinstance(each, _Entries)]
        return _entries_of(arguments[_SHAPED[name]]), others
    if name in _COLLECTIONS:
        _require(all(isinstance(each, list) for each in arguments))
        return [arguments]
    if name == "encode":  # the way in which bytes are pickled
        _require(arguments[1:] == ("latin1",))
        return [arguments]
    if name == "Size":
        _entries_of(*arguments)
    else:
        _require(name in _HARMLESS)
    return (arguments,)


def _entries_of(shape: Any) -> _Entries:
    """Return the entries of a shape. An empty axis counts as 1, since the others still cost."""
    _require(isinstance(shape, tuple) and len(shape) <= _MAX_AXES)
    _require(all(isinstance(length, int) for length in shape))
    return _Entries(math.prod(max(1, length) for length in shape))


def _require(condition: bool) -> None:
    if not condition:
        raise pickle.UnpicklingError


def _size(value: Any, known: dict[int, int]) -> int:
    """Return the entries in `value`, counting a shared part each time that it occurs."""
    if isinstance(value, _Entries):
        return value.count
    if not isinstance(value, list | tuple):
        return _VALUE + (len(value) // 8 if isinstance(value, str) else 0)
    if id(value) not in known:
        total = _VALUE
        for item in value:
            total += _size(item, known)
        known[id(value)] = total
    return known[id(value)]
