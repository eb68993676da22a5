"""States and state-action pairs as the real vectors that modules compute with."""

import torch
from torch import Tensor

from qrkhs._core.complex_vectors import paired
from qrkhs._core.errors import InputError
from qrkhs.envs.spaces import Spaces


def real_states(spaces: Spaces, states: Tensor, name: str = "states") -> Tensor:
    """Complex `states` [..., D] as their real and imaginary parts [..., 2D]; others unchanged."""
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
    """Whether a state and an action side by side make a complex vector."""
    return spaces.complex_states or spaces.complex_actions


def side_by_side(spaces: Spaces, states: Tensor, actions: Tensor) -> Tensor:
    """Vectors `states` [B, D] and `actions` [B, m] joined. If either is complex, both become so."""
    if has_complex_pairs(spaces):
        states = real_states(spaces, states) if spaces.complex_states else paired(states + 0j)
        actions = actions if spaces.complex_actions else paired(actions + 0j)
    return torch.cat([states, actions], 1)
