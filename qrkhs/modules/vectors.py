"""Converting states and state-action pairs to real vectors, and comparing tensors exactly."""

import torch
from torch import Tensor

from qrkhs._core.complex_vectors import paired
from qrkhs._core.errors import InputError
from qrkhs.envs.spaces import Spaces


def real_states(spaces: Spaces, states: Tensor, name: str = "states") -> Tensor:
    """Return complex `states` [..., D] as real and imaginary parts [..., 2D].

    Real states are returned unchanged. `name` is what error messages call the argument.
    """
    if not states.is_complex():
        return states
    if not spaces.complex_states:
        raise InputError(f"{name} must be real, as the environment's states are")
    if states.shape[-1:] != (spaces.state_dim // 2,):
        raise InputError(
            f"{name} has shape {list(states.shape)}; it must be [..., {spaces.state_dim // 2}]"
        )
    return paired(states)


def has_complex_pairs(spaces: Spaces) -> bool:
    """Return True if the states or the actions are complex, which makes their pairs complex."""
    return spaces.complex_states or spaces.complex_actions


def pair_vectors(spaces: Spaces, states: Tensor, actions: Tensor) -> Tensor:
    """Concatenate the vectors `states` [B, D] and `actions` [B, m].

    If either is complex, both are stored as real and imaginary parts.
    """
    if has_complex_pairs(spaces):
        states = real_states(spaces, states) if spaces.complex_states else paired(states + 0j)
        actions = actions if spaces.complex_actions else paired(actions + 0j)
    return torch.cat([states, actions], 1)


def identical(first: Tensor, second: Tensor) -> bool:
    """Return True if two tensors have the same device, dtype and values, as a cache requires."""
    comparable = first.device == second.device and first.dtype == second.dtype
    return comparable and torch.equal(first, second)
