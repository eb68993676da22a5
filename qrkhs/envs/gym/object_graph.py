"""Walking, comparing and deep-copying the graph of Python objects that an environment holds."""

import collections
import contextlib
import copy
import dis
import functools
import hashlib
import itertools
import sys
from collections.abc import Callable, Container, Iterable, Iterator
from types import BuiltinMethodType, CellType, CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np
import torch

_SCALARS = (int, float, complex, str, bytes, type(None), np.generic)
_SEQUENCES = (list, tuple, set, frozenset, collections.deque)
# Libraries that hold no state of an environment, so their code and objects are not searched...
_LIBRARIES = sys.stdlib_module_names | {
    *("gymnasium", "matplotlib", "numpy", "pandas", "pygame", "qrkhs", "scipy", "torch")
}
# ...except for the objects of these modules, which can hold a user's data or random generators.
_OPEN = ("gymnasium.", "scipy.stats.", "torch.nn.", "torch.distributions.", "types.", "argparse.")
# Attributes that Gymnasium sets by itself, and that do not affect an environment's dynamics.
_IGNORED = {"spec", "_cached_spec", "_saved_kwargs", "_np_random", "_np_random_seed", "render_mode"}
_CHUNK_BYTES = 2**20  # arrays are read in pieces of this size, so that none is copied whole
# Of a read-only array with more bytes than this, such as a mapped file, only a sample is hashed.
_HASHED_BYTES, _SAMPLED_ENTRIES = 2**28, 1024


def walk(root: Any, code: bool = False, skip: Iterable[Any] = ()) -> Iterator[Any]:
    """Yield `root` and every object that it holds, in a fixed order.

    Args:
        code: also follow class attributes, and whatever functions and methods refer to.
        skip: objects that are neither yielded nor entered.
    """
    seen, stack = {id(node): node for node in skip}, [root]
    while stack:
        node = stack.pop()
        if isinstance(node, _SCALARS):
            yield node
        elif id(node) not in seen:
            if not isinstance(node, tuple):  # Python may or may not share equal tuples
                seen[id(node)] = node
            yield node
            stack += _data_in(node)
            stack += _code_references(node) if code else ()


def fingerprint(root: Any, code: bool = False, skip: Iterable[Any] = ()) -> bytes:
    """Return a hash of the numbers and strings that `walk` finds, ignoring random generators."""
    digest = hashlib.sha256()
    for node in walk(root, code, skip):
        if isinstance(node, torch.Tensor | np.ndarray) and node.dtype != object:
            for chunk in itertools.chain(*map(byte_chunks, _arrays_to_hash(node))):
                digest.update(chunk)
        elif isinstance(node, bytes):
            digest.update(node)
        else:
            digest.update(repr(node).encode() if isinstance(node, _SCALARS) else b"[")
    return digest.digest()


def byte_chunks(array: np.ndarray) -> Iterator[bytes]:
    """Yield the bytes of `array` in C order, in pieces of a fixed size."""
    if array.nbytes <= _CHUNK_BYTES:
        yield array.tobytes()
        return
    entries = array.reshape(-1) if array.flags.c_contiguous else array.flat
    step = max(1, _CHUNK_BYTES // array.itemsize)
    for start in range(0, array.size, step):
        yield entries[start : start + step].tobytes()


def setters_of(root: Any, ids: Container[int]) -> dict[int, list[Callable[[Any], None]]]:
    """For objects in `root` with these `ids`, return a setter for each place that holds them.

    The places are attributes, and the items of dicts and lists.
    """
    found: dict[int, list[Callable[[Any], None]]] = collections.defaultdict(list)
    for node in walk(root):
        places: Iterable[tuple[Any, Any]]
        setter: Any
        if isinstance(node, dict):
            places, setter = node.items(), dict.__setitem__
        elif isinstance(node, list):
            places, setter = enumerate(node), list.__setitem__
        else:
            places, setter = _attributes(node).items(), object.__setattr__
        for key, value in places:
            if id(value) in ids:
                found[id(value)].append(functools.partial(setter, node, key))
    return found


def differences(first: list[Any], second: list[Any]) -> list[str]:
    """Return the attributes, as "Class.name", in which two environments differ.

    Each environment is given as the list of its layers, from `adapter.layers`.
    """
    if list(map(type, first)) != list(map(type, second)):
        return ["the class"]
    found = []
    for one, other in zip(first, second, strict=True):
        left, right = _attributes(one), _attributes(other)
        for name in left | right:
            ours, theirs = left.get(name, ...), right.get(name, ...)
            same_array = ours is theirs and isinstance(ours, np.ndarray)
            if not same_array and _summary(ours, first) != _summary(theirs, second):
                found.append(f"{type(one).__name__}.{name}")
    return found


def holds_opaque(root: Any) -> bool:
    """Return True if `root` holds an object that cannot be inspected, such as a physics engine."""
    readable = (*_SCALARS, *_SEQUENCES, dict, np.ndarray, np.dtype, torch.Tensor)
    return any(
        not (isinstance(node, readable) or callable(node) or _attributes(node))
        and "random" not in _module_prefix(type(node))
        for node in walk(root)
    )


class DeepCopier:
    """Makes deep copies of an object, and rebinds the functions in it so that they use the copy.

    `copy.deepcopy` does not copy functions. A wrapper's `lambda reward: reward * env.speed`, or a
    patched `step` that calls the old one, would therefore still use the original environment.
    """

    def __init__(self, root: Any) -> None:
        nodes = [node for node in walk(root) if not isinstance(node, (*_SCALARS, tuple))]
        self._root, functions = root, [node for node in nodes if isinstance(node, FunctionType)]
        self._owned = {id(n) for n in nodes if not isinstance(n, FunctionType | ModuleType | type)}
        for function in functions:  # the list grows as we find the functions that these call
            inner = (f for f in _code_references(function) if isinstance(f, FunctionType))
            functions += [f for f in inner if f not in functions]
        self._rebind: list[FunctionType] = []
        while more := [f for f in functions if f not in self._rebind and self._uses_original(f)]:
            self._rebind += more

    def __call__(self, substitutes: dict[int, Any]) -> Any:
        """Return a new copy, which holds the `substitutes` in place of the parts with those ids."""
        memo = substitutes | {id(f): self._empty_copy(f) for f in self._rebind}
        root = copy.deepcopy(self._root, memo)

        def copied(value: Any) -> Any:
            return copy.deepcopy(value, memo) if self._needs_copy(value) else value

        for function in self._rebind:
            rebound = memo[id(function)]
            for old, new in zip(function.__closure__ or (), rebound.__closure__ or (), strict=True):
                if new is not old:
                    new.cell_contents = copied(old.cell_contents)
            rebound.__defaults__ = tuple(map(copied, function.__defaults__ or ()))
            keywords = function.__kwdefaults__ or {}
            rebound.__kwdefaults__ = {name: copied(value) for name, value in keywords.items()}
            rebound.__globals__.update({k: copied(v) for k, v in _globals(function).items()})
        return root

    def _uses_original(self, function: FunctionType) -> bool:
        return any(map(self._needs_copy, _code_references(function)))

    def _needs_copy(self, value: Any) -> bool:
        """Return True for a part of the original, a method of one, or a function that uses one."""
        if isinstance(value, FunctionType):
            return value in self._rebind
        return id(value.__self__ if isinstance(value, MethodType) else value) in self._owned

    def _empty_copy(self, function: FunctionType) -> FunctionType:
        """Copy a function, with new closure cells and globals wherever it uses the original."""
        cells = tuple(
            CellType() if any(map(self._needs_copy, _cell_values([cell]))) else cell
            for cell in function.__closure__ or ()
        )
        names = function.__globals__
        names = dict(names) if any(map(self._needs_copy, _globals(function).values())) else names
        return FunctionType(function.__code__, names, function.__name__, None, cells)


def _arrays_to_hash(node: np.ndarray | torch.Tensor) -> list[np.ndarray]:
    """Return arrays that stand for the contents of `node`, without expanding or widening it."""
    if isinstance(node, np.ndarray):
        huge = node.nbytes > _HASHED_BYTES and not node.flags.writeable
        return [node.flat[:: 1 + node.size // _SAMPLED_ENTRIES] if huge else node]
    if node.layout != torch.strided:
        entries = node.detach().to_sparse_coo().coalesce()
        return _arrays_to_hash(entries.indices()) + _arrays_to_hash(entries.values())
    try:
        return [node.numpy(force=True)]
    except TypeError:  # NumPy lacks some dtypes, such as bfloat16
        return [node.to(torch.complex64).numpy(force=True)]


def _summary(value: Any, stack: list[Any]) -> tuple[Any, bytes]:
    """Return a comparable summary of one attribute, without entering the layers in `stack`."""
    return getattr(value, "__code__", None), fingerprint(value, skip=stack)


def _is_library(thing: Any) -> bool:
    return _module_prefix(thing).partition(".")[0] in _LIBRARIES


def _module_prefix(thing: Any) -> str:
    """Return the module of a class or function, followed by a dot. Compiled ones may lack one."""
    return f"{getattr(thing, '__module__', 'builtins')}."


def _attributes(node: Any) -> dict[str, Any]:
    """Return an object's instance attributes and slots, unless it is not to be searched."""
    kind = type(node)
    if isinstance(node, type | ModuleType | FunctionType):
        return {}
    if _is_library(kind) and not _module_prefix(kind).startswith(_OPEN):
        return {}
    found = dict(getattr(node, "__dict__", {}))
    for name in (name for base in kind.__mro__ for name in vars(base).get("__slots__", ())):
        found[name] = getattr(node, name, None)
    return {name: value for name, value in found.items() if name not in _IGNORED}


def _data_in(node: Any) -> list[Any]:
    """Return the items or attribute values that an object holds directly."""
    if isinstance(node, dict):
        return [*node, *node.values()]
    if isinstance(node, _SEQUENCES):
        return sorted(node, key=repr) if isinstance(node, set | frozenset) else list(node)
    if isinstance(node, np.ndarray):
        return list(node.flat) if node.dtype == object else []
    if isinstance(node, functools.partial):
        return [node.func, node.args, node.keywords]
    if isinstance(node, MethodType):
        return [node.__self__, node.__func__]
    return [value for _, value in sorted(_attributes(node).items())]


def _code_references(node: Any) -> list[Any]:
    """Return what an object's code can reach directly. An ordinary deep copy shares all this."""
    if isinstance(node, FunctionType):
        defaults = *(node.__defaults__ or ()), *(node.__kwdefaults__ or {}).values()
        return [*_cell_values(node.__closure__ or ()), *defaults, *_globals(node).values()]
    if isinstance(node, BuiltinMethodType):
        return [node.__self__]
    if isinstance(node, staticmethod | classmethod | property):
        return [node.fget if isinstance(node, property) else node.__func__]
    if isinstance(node, type):
        own = (base for base in node.__mro__ if not _is_library(base))
        return [v for base in own for name, v in vars(base).items() if not name.startswith("__")]
    return [] if _is_library(type(node)) else [type(node)]


def _cell_values(cells: Iterable[CellType]) -> Iterator[Any]:
    for cell in cells:
        with contextlib.suppress(ValueError):  # the variable has no value yet
            yield cell.cell_contents


def _globals(function: FunctionType) -> dict[str, Any]:
    """Return the global variables that a user's function reads."""
    names = () if _is_library(function) else _global_names(function.__code__)
    return {name: function.__globals__[name] for name in names if name in function.__globals__}


@functools.lru_cache(maxsize=4096)
def _global_names(code: CodeType) -> tuple[str, ...]:
    names = [step.argval for step in dis.get_instructions(code) if step.opname == "LOAD_GLOBAL"]
    inner = (constant for constant in code.co_consts if isinstance(constant, CodeType))
    return (*names, *(name for part in inner for name in _global_names(part)))
