"""What an environment holds: walking over it, comparing it, and copying it with its functions."""

import collections
import contextlib
import copy
import dis
import functools
import hashlib
import sys
from collections.abc import Iterable, Iterator
from types import BuiltinMethodType, CellType, CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np
import torch

_SCALARS = (int, float, complex, str, bytes, type(None), np.generic)
_SEQUENCES = (list, tuple, set, frozenset, collections.deque)
# Code that holds no state of an environment's. Of its objects, only those of `_OPEN` are entered.
_LIBRARIES = sys.stdlib_module_names | {
    *("gymnasium", "matplotlib", "numpy", "pandas", "pygame", "qrkhs", "scipy", "torch")
}
_OPEN = ("gymnasium.", "scipy.stats.", "torch.nn.", "torch.distributions.", "types.", "argparse.")
# Attributes that Gymnasium fills in by itself, and that say nothing of an environment's rules.
_BOOKKEEPING = frozenset(
    ("spec", "_cached_spec", "_saved_kwargs", "_np_random", "_np_random_seed", "render_mode")
)


def walk(root: Any, code: bool = False, skip: Iterable[Any] = ()) -> Iterator[Any]:
    """`root` and all that it holds, in a fixed order, but nothing behind the objects in `skip`.

    With `code`, also what its classes hold and what its functions and methods refer to.
    """
    seen, stack = {id(node): node for node in skip}, [root]
    while stack:
        node = stack.pop()
        if isinstance(node, _SCALARS):
            yield node
        elif id(node) not in seen:
            if not isinstance(node, tuple):  # whether equal tuples are one object is chance
                seen[id(node)] = node
            yield node
            stack += _held(node)
            stack += _named(node) if code else ()


def fingerprint(root: Any, code: bool = False, skip: Iterable[Any] = ()) -> bytes:
    """A digest of the numbers and texts that `walk` meets. Random generators do not count."""
    digest = hashlib.sha256()
    for node in walk(root, code, skip):
        if isinstance(node, torch.Tensor):
            node = node.detach().cpu().to_dense().to(torch.complex128).numpy()
        if isinstance(node, np.ndarray) and node.dtype != object:
            digest.update(node.tobytes())
        else:
            digest.update(repr(node).encode() if isinstance(node, _SCALARS) else b"[")
    return digest.digest()


def differences(first: list[Any], second: list[Any]) -> list[str]:
    """The attributes, as "Class.name", in which two stacks of layers differ."""
    if list(map(type, first)) != list(map(type, second)):
        return ["the class"]
    found = []
    for one, other in zip(first, second, strict=True):
        ours, theirs = _attributes(one), _attributes(other)
        for name in ours | theirs:
            sides = (ours.get(name, ...), first), (theirs.get(name, ...), second)
            if len({_summary(value, stack) for value, stack in sides}) > 1:
                found.append(f"{type(one).__name__}.{name}")
    return found


def holds_opaque(root: Any) -> bool:
    """Whether `root` holds an object whose contents cannot be read, such as a physics engine."""
    readable = (*_SCALARS, *_SEQUENCES, dict, np.ndarray, np.dtype, torch.Tensor)
    return any(
        not (isinstance(node, readable) or callable(node) or _attributes(node))
        and "random" not in _home(type(node))
        for node in walk(root)
    )


class Cloner:
    """Makes deep copies of an object, whose functions refer to the copy.

    `copy.deepcopy` shares functions. A wrapper's `lambda reward: reward * env.speed`, or a `step`
    that was replaced by one that calls the old, would go on using the original.
    """

    def __init__(self, root: Any) -> None:
        nodes = [node for node in walk(root) if not isinstance(node, (*_SCALARS, tuple))]
        self._root, functions = root, [node for node in nodes if isinstance(node, FunctionType)]
        self._owned = {id(n) for n in nodes if not isinstance(n, FunctionType | ModuleType | type)}
        for function in functions:  # the list grows
            inner = (value for value in _named(function) if isinstance(value, FunctionType))
            functions += [value for value in inner if value not in functions]
        self._tied: list[FunctionType] = []
        while more := [
            function
            for function in functions
            if function not in self._tied and any(map(self._is_tied, _named(function)))
        ]:
            self._tied += more

    def __call__(self) -> Any:
        """One more copy."""
        memo: dict[int, Any] = {id(function): self._blank(function) for function in self._tied}
        made = copy.deepcopy(self._root, memo)

        def moved(value: Any) -> Any:
            return copy.deepcopy(value, memo) if self._is_tied(value) else value

        for function in self._tied:
            twin = memo[id(function)]
            for old, new in zip(function.__closure__ or (), twin.__closure__ or (), strict=True):
                if new is not old:
                    new.cell_contents = moved(old.cell_contents)
            twin.__defaults__ = tuple(map(moved, function.__defaults__ or ()))
            twin.__kwdefaults__ = {k: moved(v) for k, v in (function.__kwdefaults__ or {}).items()}
            twin.__globals__.update({k: moved(v) for k, v in _globals(function).items()})
        return made

    def _is_tied(self, value: Any) -> bool:
        if isinstance(value, FunctionType):
            return value in self._tied
        return id(value.__self__ if isinstance(value, MethodType) else value) in self._owned

    def _blank(self, function: FunctionType) -> FunctionType:
        """The same code, with new cells and globals wherever it refers to the original."""
        cells = tuple(
            CellType() if any(map(self._is_tied, _cell_values([cell]))) else cell
            for cell in function.__closure__ or ()
        )
        names = function.__globals__
        names = dict(names) if any(map(self._is_tied, _globals(function).values())) else names
        return FunctionType(function.__code__, names, function.__name__, None, cells)


def _summary(value: Any, stack: list[Any]) -> tuple[Any, bytes]:
    return getattr(value, "__code__", None), fingerprint(value, skip=stack)


def _is_library(thing: Any) -> bool:
    return _home(thing).partition(".")[0] in _LIBRARIES


def _home(thing: Any) -> str:
    """The module of a class or function, with a dot after it. Compiled ones may have none."""
    return f"{getattr(thing, '__module__', 'builtins')}."


def _attributes(node: Any) -> dict[str, Any]:
    kind = type(node)
    if isinstance(node, type | ModuleType | FunctionType):
        return {}
    if _is_library(kind) and not _home(kind).startswith(_OPEN):
        return {}
    found = dict(getattr(node, "__dict__", {}))
    for name in (name for base in kind.__mro__ for name in vars(base).get("__slots__", ())):
        found[name] = getattr(node, name, None)
    return {name: value for name, value in found.items() if name not in _BOOKKEEPING}


def _held(node: Any) -> list[Any]:
    """The data in an object."""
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


def _named(node: Any) -> list[Any]:
    """What an object's code can reach, and a deep copy shares with the original."""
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
        with contextlib.suppress(ValueError):  # a variable that is not set yet
            yield cell.cell_contents


def _globals(function: FunctionType) -> dict[str, Any]:
    names = () if _is_library(function) else _global_names(function.__code__)
    return {name: function.__globals__[name] for name in names if name in function.__globals__}


@functools.lru_cache(maxsize=4096)
def _global_names(code: CodeType) -> tuple[str, ...]:
    names = [step.argval for step in dis.get_instructions(code) if step.opname == "LOAD_GLOBAL"]
    inner = (constant for constant in code.co_consts if isinstance(constant, CodeType))
    return (*names, *(name for part in inner for name in _global_names(part)))
