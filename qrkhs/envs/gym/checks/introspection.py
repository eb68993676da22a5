"""Checks that inspect a deep copy of an environment, without running it."""

import contextlib

import gymnasium

from qrkhs.envs.gym.adapter import is_unmodified_stack, layers
from qrkhs.envs.gym.copies import EnvFactory
from qrkhs.envs.gym.object_graph import differences, holds_opaque, walk

_COPY_METHODS = ("__getstate__", "__setstate__", "__reduce__", "__reduce_ex__", "__deepcopy__")


def copy_or_original(factory: EnvFactory) -> gymnasium.Env:
    """Return an instance to experiment on, sparing the user's own instance where possible.

    This is a deep copy if inspection shows it to be faithful, and otherwise the original. If the
    user gave a function, the original is an instance that we made, so no copy is needed.
    """
    original = factory.original
    if factory.constructor is None:
        with contextlib.suppress(Exception):
            copy = factory.make(1)[0]
            if is_unmodified_stack(copy):
                return copy
            if suspect_attributes(copy, original) is None and not refers_to(copy, original):
                return copy
    return original


def refers_to(copy: gymnasium.Env, original: gymnasium.Env) -> bool:
    """Return True if the data or the code of `copy` can still reach a layer of `original`."""
    originals = set(map(id, layers(original)))
    return any(id(node) in originals for node in walk(copy, code=True))


def suspect_attributes(copy: gymnasium.Env, original: gymnasium.Env) -> list[str] | None:
    """Return the attributes in which `copy` differs, or None if it is certainly faithful.

    An empty list means that no difference is visible but one could be hidden: the class has its
    own way of copying, and holds an object that cannot be inspected.
    """
    different = differences(layers(original), layers(copy))
    custom_copy = any(
        getattr(type(layer), name, None) is not getattr(object, name, None)
        for layer in layers(copy)
        for name in _COPY_METHODS
    )
    return different if different or (custom_copy and holds_opaque(original)) else None
