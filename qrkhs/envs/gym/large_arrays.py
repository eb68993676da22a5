"""Letting the copies of an environment hold its large arrays in memory only once.

An array that is marked as read-only is simply shared. Most data that is only read has no such mark,
and nothing proves that it will never be written to. So each copy maps it from a temporary file,
copy-on-write. The operating system then duplicates only the pages that a copy does write to, and
the copies stay independent.
"""

import collections
import contextlib
import tempfile
import weakref
from collections.abc import Callable
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from qrkhs.envs.gym.object_graph import byte_chunks, setters_of, walk

_LARGE = 2**16  # bytes; smaller arrays are copied as usual
_WORTH_A_FILE = 2**25  # the fewest bytes that a temporary file must save
_ALIGNMENT = 64  # each array starts at a multiple of this in the file


class SharedArrays:
    """The large arrays of `env`, from which `count` copies of it are to get their own.

    Use it in a `with` block, which deletes the file. Arrays that were mapped from it stay valid.
    """

    def __init__(self, env: Any, count: int) -> None:
        self._arrays = _large_arrays(env)
        self._writable = [array for array in self._arrays if not _is_read_only(array)]
        self._layouts: dict[int, tuple[int, tuple[int, ...]]] = {}  # by id: the offset and strides
        self._cleanup, self._path, self._size = contextlib.ExitStack(), "", 0
        saving = (count - 1) * sum(array.nbytes for array in self._writable)
        self._awaits_file = saving >= _WORTH_A_FILE  # it is written when a copy first needs it

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        with contextlib.suppress(OSError):
            self._cleanup.close()

    def for_one_copy(self) -> dict[int, Any]:
        """Return what one more copy may hold in place of each large array, by the array's id."""
        found = {id(array): array for array in self._arrays if _is_read_only(array)}
        if self._awaits_file:
            self._awaits_file = False
            with contextlib.suppress(OSError):  # with no room for a file, arrays are copied
                self._write_file()
        if not self._path:
            return found
        try:  # unlike NumPy's maps, PyTorch's do not keep a file descriptor open for each copy
            memory = torch.from_file(self._path, False, self._size, dtype=torch.uint8, device="cpu")
        except RuntimeError:  # some systems cannot open a temporary file twice
            return found
        for array in self._writable:
            like = np.asarray(array)
            mapped = np.ndarray(like.shape, like.dtype, memory.numpy(), *self._layouts[id(array)])
            is_tensor = torch.is_tensor(array)
            found[id(array)] = torch.from_numpy(mapped) if is_tensor else mapped.view(type(array))
        return found

    def deduplicate(self, env: Any) -> None:
        """In a newly constructed `env`, replace the large arrays that equal the shared ones."""
        if not (self._awaits_file or self._path or any(map(_is_read_only, self._arrays))):
            return
        users = _memory_users(env)
        duplicates = [
            (id(old), weakref.ref(new))  # weak, so that the array is freed when it is replaced
            for old, new in zip(self._arrays, _large_arrays(env), strict=False)
            if _is_duplicate(new, old)
            if _is_read_only(_owner(new)) or users[_address(new)] == 1  # views must see writes
        ]
        if not duplicates:
            return
        substitutes = self.for_one_copy()
        # `gymnasium.make` copies an id's registered arguments, and keeps them in the `spec`.
        arguments = getattr(env.unwrapped.spec, "kwargs", None)
        setters = setters_of([env, arguments], {id(array()) for _, array in duplicates})
        for shared, array in duplicates:
            if shared in substitutes:
                _replace(array, substitutes[shared], setters[id(array())])

    def _write_file(self) -> None:
        file = self._cleanup.enter_context(tempfile.NamedTemporaryFile(prefix="qrkhs-"))  # noqa: SIM115
        for array in self._writable:
            dense = np.asarray(array)
            dense = dense if dense.flags.forc else dense.copy("K")
            file.write(bytes(-file.tell() % _ALIGNMENT))
            self._layouts[id(array)] = file.tell(), dense.strides
            file.writelines(byte_chunks(dense.ravel("K")))
        file.flush()
        self._path, self._size = file.name, file.tell()


def _replace(array: weakref.ref[Any], substitute: Any, setters: list[Callable[..., Any]]) -> None:
    """Put `substitute` in the places that hold `array`, which the `setters` write to.

    If that does not free the array, something else still uses it, such as a closure or a global
    variable. That link may matter, so the array is put back.
    """
    for setter in setters:
        setter(substitute)
    if (survivor := array()) is not None:
        for setter in setters:
            setter(survivor)


def _large_arrays(env: Any) -> list[Any]:
    """Return the large arrays and tensors in `env` that can be shared, in a fixed order.

    Tensors that are views of each other are left out, because a deep copy keeps that link.
    """
    found = list(filter(_is_large, walk(env)))
    users = _memory_users(env) if any(map(torch.is_tensor, found)) else {}
    return [node for node in found if not torch.is_tensor(node) or users[_address(node)] == 1]


def _is_large(node: Any) -> bool:
    """Return True for a large array of numbers, or a tensor that NumPy can read as one."""
    if type(node) is Tensor:
        try:
            node = node.numpy()
        except (RuntimeError, TypeError):  # it is sparse, is on a GPU, or needs a gradient
            return False
    plain = type(node) in (np.ndarray, np.memmap) and not node.dtype.hasobject
    return plain and node.nbytes >= _LARGE


def _memory_users(env: Any) -> dict[int | None, int]:
    """Count the arrays and tensors that `env` can reach, by the block of memory that they view."""
    nodes = walk(env, code=True)
    return collections.Counter(_address(n) for n in nodes if isinstance(n, np.ndarray | Tensor))


def _owner(array: Any) -> Any:
    """Return the array or tensor of which a NumPy `array` is a view, or else `array` itself."""
    is_view = isinstance(array, np.ndarray) and isinstance(array.base, np.ndarray | Tensor)
    return _owner(array.base) if is_view else array


def _address(array: Any) -> int | None:
    """Return the start of the block of memory that an array or a dense tensor is a view of."""
    array = _owner(array)
    if isinstance(array, np.ndarray):
        return array.ctypes.data
    return array.untyped_storage().data_ptr() if array.layout == torch.strided else None


def _is_read_only(array: Any) -> bool:
    return isinstance(array, np.ndarray) and not array.flags.writeable


def _is_duplicate(new: Any, old: Any) -> bool:
    """Return True if `new` is a second, exact copy of `old` in memory."""
    first, second = np.asarray(new), np.asarray(old)
    forms = [(type(x), _is_read_only(x), x.dtype, x.shape) for x in (new, old)]
    same_form = forms[0] == forms[1] and first.strides == second.strides
    if not same_form or isinstance(new, np.memmap) or np.may_share_memory(first, second):
        return False
    return all(a == b for a, b in zip(byte_chunks(first), byte_chunks(second), strict=True))
