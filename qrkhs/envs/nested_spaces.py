"""Values of Gymnasium's Tuple and Dict spaces as flat vectors.

A *layout* describes a space in plain data, so that a checkpoint can hold it: a leaf is its
`shape` and `dtype`, and a Tuple or Dict is its `parts` with their `keys`. Unlike Gymnasium's own
flattening, a Discrete part stays one number, as it is when it stands alone.
"""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from gymnasium import spaces
from torch import Tensor

from qrkhs._core.errors import InputError, first_line
from qrkhs._core.registry import plain

Layout = dict[str, Any]
_LEAVES = (spaces.Box, spaces.Discrete, spaces.MultiDiscrete, spaces.MultiBinary)


def leaves(space: Any, role: str) -> list[Any]:
    """The arrays and numbers that the "observation" or "action" `space` is made of, in order."""
    if isinstance(space, _LEAVES):
        return [space]
    if isinstance(space, spaces.Tuple | spaces.Dict) and len(space):
        parts = space.spaces.values() if isinstance(space, spaces.Dict) else space.spaces
        return [leaf for part in parts for leaf in leaves(part, role)]
    if type(space).__module__.startswith("gym."):
        raise InputError(f"the {role} space is the old Gym's; take it from gymnasium.spaces")
    raise InputError(
        f"the {role} space {type(space).__name__} is not supported, as it has no fixed numbers; "
        "use Box, Discrete, MultiDiscrete or MultiBinary spaces, or a Tuple or Dict of them"
    )


def layout_of(space: Any) -> Layout:
    """The layout of a supported space."""
    if isinstance(space, spaces.Dict):
        return {"keys": plain(list(space.spaces)), "parts": list(map(layout_of, space.values()))}
    if isinstance(space, spaces.Tuple):
        return {"keys": None, "parts": list(map(layout_of, space.spaces))}
    return {"dtype": str(space.dtype), "shape": list(map(int, space.shape))}


def flatten(layout: Layout, value: Any, where: str = "the observation") -> np.ndarray:
    """A new float64 vector of the numbers in `value`, which must fit the layout."""
    if "parts" not in layout:
        return _leaf(layout["shape"], value, where)
    keys, parts = layout["keys"], layout["parts"]
    if keys is None:
        keys = range(len(parts))
        sized = isinstance(value, tuple | list) or getattr(value, "shape", None)
        if not sized or len(value) != len(parts):
            raise InputError(f"{where} must be a tuple of {len(parts)} parts, as its space says")
    elif not isinstance(value, Mapping) or any(key not in value for key in keys):
        raise InputError(f"{where} must be a dict with the keys {keys}, as its space says")
    pairs = zip(keys, parts, strict=True)
    return np.concatenate([flatten(part, value[key], f"{where}[{key!r}]") for key, part in pairs])


def assemble(layout: Layout, vector: np.ndarray) -> Any:
    """The value of this layout whose numbers are `vector`. Those of integer parts are rounded."""
    return _assemble(layout, iter(vector.tolist()))


def numbers(value: Any, where: str) -> np.ndarray:
    """A number, a sequence or a tensor as an array, with every digit."""
    try:
        if isinstance(value, Tensor):
            value = value.detach().cpu()
            value = (value.double() if value.is_floating_point() else value).numpy()
        array = np.asarray(value)
        if array.dtype == object and all(hasattr(item, "__float__") for item in array.flat):
            array = array.astype(np.float64)
    except (TypeError, ValueError, RuntimeError) as error:
        raise InputError(f"{where} is not an array of numbers ({first_line(error)})") from None
    if array.dtype.kind == "c":
        raise InputError(f"{where} is complex; give real and imaginary parts as coordinates")
    if array.dtype.kind not in "biuf":
        raise InputError(f"{where} is a {type(value).__name__}; it must hold real numbers")
    return array


def _leaf(shape: list[int], value: Any, where: str) -> np.ndarray:
    array = numbers(value, where)
    # Axes of length 1 may come and go, and a vector cannot be misread; a transposed matrix can.
    axes, wanted = ([n for n in sizes if n != 1] for sizes in (array.shape, shape))
    if axes != wanted and axes != [math.prod(shape)]:
        raise InputError(
            f"{where} has shape {list(array.shape)}, but observation_space says {shape}; "
            "make them agree"
        )
    return array.astype(np.float64).reshape(-1)


def _assemble(layout: Layout, entries: Iterator[float]) -> Any:
    if "parts" in layout:
        parts = [_assemble(part, entries) for part in layout["parts"]]
        keys = layout["keys"]
        return tuple(parts) if keys is None else dict(zip(keys, parts, strict=True))
    array = np.array([next(entries) for _ in range(math.prod(layout["shape"]))])
    real = layout["dtype"].startswith("float")
    array = (array if real else array.round()).astype(layout["dtype"]).reshape(layout["shape"])
    return array if real or array.shape else array[()]
