"""Checking the states and actions that are passed to a policy, and converting them to tensors."""

import contextlib
from typing import Any

import numpy as np
import torch
from torch import Tensor

from qrkhs._core.errors import InputError
from qrkhs.envs.spaces import Spaces
from qrkhs.modules.vectors import real_states


def as_states(spaces: Spaces, states: Any) -> Tensor:
    """Return `states` as real vectors [..., D], or on a finite MDP also as indices [...]."""
    buffer = next(spaces.buffers(), None)
    states = real_states(spaces, _tensor(states, None if buffer is None else buffer.device))
    if spaces.states is not None and not states.is_floating_point():
        return _checked_indices("states", states, len(spaces.states))
    return _checked_vectors("states", states, spaces.state_dim)


def as_actions(spaces: Spaces, actions: Any, device: torch.device) -> Tensor:
    """Return discrete `actions` as indices [...], and continuous ones as vectors [..., m]."""
    actions = _tensor(actions, device)
    if spaces.actions is None:
        return _checked_vectors("actions", actions, spaces.action_dim)
    if actions.is_floating_point() or actions.is_complex():
        raise InputError("the actions are discrete, so give their indices as integers")
    return _checked_indices("actions", actions, len(spaces.actions))


def _tensor(data: Any, device: torch.device | None) -> Tensor:
    return data if isinstance(data, Tensor) else torch.tensor(np.asarray(data), device=device)


def _checked_indices(name: str, indices: Tensor, count: int) -> Tensor:
    # Values cannot be read under `vmap`. There, the indexing itself rejects an index too large.
    outside = False
    with contextlib.suppress(RuntimeError):
        outside = bool(((indices < 0) | (indices >= count)).any())
    if outside:
        raise InputError(
            f"integer {name} are numbers from 0 to {count - 1}; give vectors as floats"
        )
    return indices.long()


def _checked_vectors(name: str, vectors: Tensor, length: int) -> Tensor:
    if vectors.is_complex():
        raise InputError(f"{name} must be real, as the environment's are")
    if vectors.shape[-1:] != (length,):
        raise InputError(f"{name} has shape {list(vectors.shape)}; it must be [..., {length}]")
    return vectors if vectors.is_floating_point() else vectors.double()
