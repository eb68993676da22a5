"""Users' states and actions as checked tensors."""

import contextlib
from typing import Any

import numpy as np
import torch
from torch import Tensor

from qrkhs._core.errors import InputError
from qrkhs.envs.spaces import Spaces
from qrkhs.modules.vectors import real_states


def as_states(spaces: Spaces, states: Any) -> Tensor:
    """Vectors [..., D], or on a finite MDP numbers [...]."""
    held = next(spaces.buffers(), None)
    states = real_states(spaces, _tensor(states, None if held is None else held.device))
    if spaces.states is not None and not states.is_floating_point():
        return _numbers("states", states, len(spaces.states))
    return _vectors("states", states, spaces.state_dim)


def as_actions(spaces: Spaces, actions: Any, device: torch.device) -> Tensor:
    """Numbers [...] where actions are listed, or else vectors [..., m]."""
    actions = _tensor(actions, device)
    if spaces.actions is None:
        return _vectors("actions", actions, spaces.action_dim)
    if actions.is_floating_point() or actions.is_complex():
        raise InputError("these actions are listed, so give their numbers as integers")
    return _numbers("actions", actions, len(spaces.actions))


def _tensor(data: Any, device: torch.device | None) -> Tensor:
    return data if isinstance(data, Tensor) else torch.tensor(np.asarray(data), device=device)


def _numbers(name: str, numbers: Tensor, count: int) -> Tensor:
    # Under `vmap` no value can be read; indexing then refuses what is too large.
    outside = False
    with contextlib.suppress(RuntimeError):
        outside = bool(((numbers < 0) | (numbers >= count)).any())
    if outside:
        raise InputError(
            f"integer {name} are numbers from 0 to {count - 1}; give vectors as floats"
        )
    return numbers.long()


def _vectors(name: str, vectors: Tensor, length: int) -> Tensor:
    if vectors.is_complex():
        raise InputError(f"{name} must be real, as the environment's are")
    if vectors.shape[-1:] != (length,):
        raise InputError(f"{name} has shape {list(vectors.shape)}; it must be [..., {length}]")
    return vectors if vectors.is_floating_point() else vectors.double()
