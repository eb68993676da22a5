"""Noticing an environment's action mask, in order to say that policies do not obey it."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from gymnasium import spaces

from qrkhs._core.errors import warn

_KEYS = ("action_mask", "action_masks")


class MaskWarning:
    """Warns once, when a mask in any copy of an environment first rules out an action.

    A mask may allow everything until late in an episode, so one look at the start is not enough.

    Args:
        stack: the layers of one copy, from `adapter.layers`.
    """

    def __init__(self, stack: Sequence[Any]) -> None:
        self._warned = False
        observed = [_has_mask(getattr(layer, "observation_space", None)) for layer in stack]
        self._observed, self._hidden = observed[0], any(observed) and not observed[0]
        # Wrappers do not forward attributes, so the method may be on any layer.
        owners = (index for index, layer in enumerate(stack) if "action_masks" in dir(layer))
        self._owner = next(owners, None)

    def check(self, stack: Sequence[Any], observation: Any, info: Any) -> None:
        """Look at the masks of a copy that awaits an action, given what it has just returned."""
        if self._warned:
            return
        if isinstance(info, dict) and info and any(map(_rules_out, map(info.get, _KEYS))):
            self._warn("in `info`")
        elif self._hidden or (self._observed and _holds_restriction(observation)):
            self._warn("in its observations")  # after a wrapper has flattened it, we cannot read it
        elif self._owner is not None and _method_rules_out(stack, self._owner):
            self._warn("from `action_masks()`")

    def _warn(self, where: str) -> None:
        self._warned = True
        warn(
            f"the environment's action mask {where} is ignored, so policies may take masked "
            "actions and values include what those earn; let `step` penalise or replace them, or "
            "give them a reward of -inf in a TabularMDP"
        )


def _has_mask(space: Any) -> bool:
    """Return True if an observation space has a mask among its parts, at any depth."""
    if isinstance(space, spaces.Dict):
        return any(key in _KEYS or _has_mask(part) for key, part in space.spaces.items())
    return isinstance(space, spaces.Tuple) and any(map(_has_mask, space.spaces))


def _holds_restriction(observation: Any) -> bool:
    """Return True if a mask among the parts of `observation` rules out an action."""
    if isinstance(observation, Mapping):
        parts = observation.items()
        return any(_rules_out(v) if key in _KEYS else _holds_restriction(v) for key, v in parts)
    return isinstance(observation, tuple | list) and any(map(_holds_restriction, observation))


def _method_rules_out(stack: Sequence[Any], owner: int) -> bool:
    try:
        masks = stack[owner].action_masks
        return _rules_out(masks() if callable(masks) else masks)
    except Exception:  # training does not need the method, so its errors must not stop a run
        return True


def _rules_out(mask: Any) -> bool:
    """Return True if `mask` holds a zero. A space with several parts has a mask for each."""
    if isinstance(mask, Mapping):
        return any(map(_rules_out, mask.values()))
    if isinstance(mask, tuple | list) or getattr(mask, "dtype", None) == np.dtype(object):
        return any(map(_rules_out, mask))
    return mask is not None and not (mask.all() if hasattr(mask, "all") else mask)
