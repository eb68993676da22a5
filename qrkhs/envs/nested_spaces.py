"""Converting values of Gymnasium's Tuple and Dict spaces to flat vectors, and back.

A *layout* describes a space in plain data, so that a checkpoint can hold it. The layout of a simple
space gives its `shape` and `dtype`, and that of a Tuple or Dict gives its `parts` and their `keys`.
Gymnasium's own flattening turns a Discrete part into a one-hot vector. Here it stays one number,
as it does when it is the whole space.
"""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from gymnasium import spaces
from torch import Tensor

from qrkhs._core.errors import InputError, first_line
from qrkhs._core.plain_data import plain

Layout = dict[str, Any]
_LEAF_SPACES = (spaces.Box, spaces.Discrete, spaces.MultiDiscrete, spaces.MultiBinary)


def leaves(space: Any, role: str) -> list[Any]:
    """Return the simple spaces that `space` is made of, in order.

    `role` is "observation" or "action", for the error message.
    """
    if isinstance(space, _LEAF_SPACES):
        return [space]
    if isinstance(space, spaces.Tuple | spaces.Dict) and len(space):
        parts = space.spaces.values() if isinstance(space, spaces.Dict) else space.spaces
        return [leaf for part in parts for leaf in leaves(part, role)]
    if type(space).__module__.startswith("gym."):
        raise InputError(f"the {role} space is the old Gym's; take it from gymnasium.spaces")
    raise InputError(
        f"the {role} space {type(space).__name__} is not supported, as it has no fixed length; "
        "use Box, Discrete, MultiDiscrete or MultiBinary spaces, or a Tuple or Dict of them"
    )


def layout_of(space: Any) -> Layout:
    """Return the layout of a supported space."""
    if isinstance(space, spaces.Dict):
        return {"keys": plain(list(space.spaces)), "parts": list(map(layout_of, space.values()))}
    if isinstance(space, spaces.Tuple):
        return {"keys": None, "parts": list(map(layout_of, space.spaces))}
    return {"dtype": str(space.dtype), "shape": list(map(int, space.shape))}


def flatten(layout: Layout, value: Any, where: str = "the observation") -> np.ndarray:
    """Return the numbers in `value` as a new float64 vector. `where` names the value in errors."""
    if "parts" not in layout:
        return _flatten_leaf(layout["shape"], value, where)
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
    """Rebuild a value of this layout from a flat `vector`, rounding the integer parts."""
    return _assemble(layout, iter(vector.tolist()))


def to_array(value: Any, where: str) -> np.ndarray:
    """Convert a number, a sequence or a tensor to an array of real numbers, losing no precision."""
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


def _flatten_leaf(shape: list[int], value: Any, where: str) -> np.ndarray:
    """Flatten the value of a simple space, after checking its shape.

    Extra or missing axes of length 1 are accepted, and so is a flat vector. Any other shape is
    refused, because a transposed matrix would be misread.
    """
    array = to_array(value, where)
    axes, expected = ([n for n in sizes if n != 1] for sizes in (array.shape, shape))
    if axes != expected and axes != [math.prod(shape)]:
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
    is_float = layout["dtype"].startswith("float")
    array = (array if is_float else array.round()).astype(layout["dtype"]).reshape(layout["shape"])
    return array if is_float or array.shape else array[()]
