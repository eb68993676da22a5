"""The state and action spaces in a checkpoint: rebuilding them, and comparing them with others.

A policy's weights load into any policy of the same sizes. If the states or the actions then stand
for something else, nothing fails, but every result is wrong.
"""

import math
from types import SimpleNamespace
from typing import Any

import gymnasium
import numpy as np
import torch
from torch import Tensor

from qrkhs._core import limits
from qrkhs._core.errors import InputError, first_line, warn, whole
from qrkhs.envs import Environment, GymTask, nested_spaces
from qrkhs.envs.spaces import Spaces, read_spaces

Checkpoint = dict[str, Any]
_LOWS = "state_lows"  # `Spaces` keeps only the widths of the bounds, so this entry adds their start
_UNBOUNDED = 1e9  # 0.1.0 stored bounds such as 2³¹ and 3.4e38 where later versions store infinity
_MAX_UNLISTED_DIM = 2**20  # the longest state, if the checkpoint holds nothing of that length
_MAX_ACTION_DIM = math.isqrt(limits.ENTRIES)  # a policy may hold a matrix over the coordinates
_STATE_LENGTH, _ACTION_LENGTH = "length of a state", "length of an action"


def entries(spaces: Spaces, env: Environment) -> Checkpoint:
    """Return the entries of a checkpoint that describe a policy's `spaces` in `env`."""
    return {"spaces": spaces.arguments(), _LOWS: _lows(env)}


def rebuild(saved: Checkpoint, check_sizes: bool = False) -> Spaces:
    """Return the spaces in the checkpoint `saved`. Use `check_sizes` to build a policy on them."""
    try:
        spaces = Spaces(**saved["spaces"])
        if check_sizes:
            _check_sizes(spaces)
    except (KeyError, TypeError, ValueError, AttributeError, IndexError, RuntimeError) as error:
        raise InputError(
            f"this is not a whole qrkhs checkpoint ({first_line(error)}); restore it from a copy"
        ) from None
    return spaces


def _check_sizes(spaces: Spaces) -> None:
    """Refuse sizes that the stored data does not bear out, since memory is allocated by them."""
    tables = [table for table in (spaces.states, spaces.actions) if table is not None]
    if any(table.dim() != 2 or table.nbytes > table.untyped_storage().nbytes() for table in tables):
        raise ValueError("its states or actions are not a table")
    whole("states × actions", math.prod(map(len, tables)), 1, limits.ENTRIES)
    if any(low > high for low, high in zip(*spaces.state_levels or (), strict=True)):
        raise ValueError("its states have an empty range")
    lengths = [len(each) for each in (spaces.state_ranges, *(spaces.state_levels or ())) if each]
    lengths += [] if spaces.states is None else [spaces.states.shape[1]]
    whole("state_dim", spaces.state_dim, 1, max(lengths, default=_MAX_UNLISTED_DIM))
    whole("the length of an action", spaces.action_dim, 1, _MAX_ACTION_DIM)
    layouts = [spaces.state_format, spaces.action_format.get("nesting", spaces.action_format)]
    for layout, most in zip(layouts, (spaces.state_dim, _MAX_ACTION_DIM), strict=True):
        whole("the size of a space", _count(layout or {}), 1, most)


def _count(layout: nested_spaces.Layout) -> int:
    """Return the number of coordinates in a layout."""
    if "parts" in layout:
        return sum(map(_count, layout["parts"]))
    return math.prod(whole("a length", length, 0) for length in layout.get("shape", ()))


def check_fit(saved: Checkpoint, spaces: Spaces, env: Any = None) -> bool:
    """Return True if `spaces` are those of the checkpoint `saved`, and otherwise warn or refuse.

    Vectors of another length are refused. Any other change gets a warning, because it may be
    intended, as when training continues on a finer grid.

    Args:
        saved: the checkpoint.
        spaces: the spaces in which its policy is about to be used.
        env: the environment that they come from, if there is one.
    """
    trained = rebuild(saved)
    old, new = _aspects(trained, saved.get(_LOWS)), _aspects(spaces, _lows(env))
    if (trained.states is None) != (spaces.states is None):  # a table, and the task behind it
        for name in (_ACTION_LENGTH, "action vectors", "kind of action"):
            del old[name]
        if trained.gridded or spaces.gridded:
            del old["shape of an action"]
        if trained.discrete_states or spaces.discrete_states:
            del old[_STATE_LENGTH]
    both = [name for name in old if old[name] is not None and new[name] is not None]
    changed = [name for name in both if not _agree(old[name], new[name])]
    for name in (_STATE_LENGTH, _ACTION_LENGTH):
        if name in changed:
            raise InputError(
                f"the checkpoint does not fit this environment: the {name} was {old[name]} and is "
                f"now {new[name]}; use the run's own state space and action space"
            )
    if changed:
        warn(
            f"the saved policy was trained with another state space or action space (a change of "
            f"{', '.join(changed)}), so its weights may mean something else here"
        )
    return not changed


def check_gym_fit(saved: Checkpoint, env: Any) -> None:
    """Apply `check_fit` to the spaces of a Gymnasium environment, or of a vector of them."""
    if isinstance(env, gymnasium.vector.VectorEnv):
        single = env.single_observation_space, env.single_action_space
        env = SimpleNamespace(observation_space=single[0], action_space=single[1])
    elif not isinstance(env, gymnasium.Env):
        if isinstance(env, Environment):
            check_fit(saved, env.spaces, env)
        return
    check_fit(saved, read_spaces(env), env)


def _lows(env: Any) -> Tensor | None:
    """Return the lower bounds of the continuous observations of a Gymnasium environment."""
    env = env._copies.factory.original if isinstance(env, GymTask) else env
    if isinstance(env, Environment | None):
        return None
    parts = nested_spaces.leaves(env.observation_space, "observation")
    lows = [part.low.ravel() for part in parts if isinstance(part, gymnasium.spaces.Box)]
    return torch.tensor(np.concatenate(lows).astype(np.float64)) if lows else None


def _aspects(spaces: Spaces, lows: Tensor | None) -> dict[str, Any]:
    """Return what gives states and actions their meaning, with None for what is not known."""
    layout, states, actions = spaces.action_format, spaces.states, spaces.actions
    numbers = spaces.state_levels
    if states is not None and not spaces.gridded:
        numbers = [[spaces.first_state], [spaces.first_state + len(states) - 1]]
    values = None if actions is None else layout.get("values", list(range(len(actions))))
    return {
        _STATE_LENGTH: spaces.state_dim,
        _ACTION_LENGTH: spaces.action_dim,
        "kind of state": str(spaces.discrete_states) if states is None else None,
        "kind of action": str(actions is None),
        "state vectors": states,
        "state numbers": numbers,
        "state bounds": spaces.state_ranges,
        "states' lower bounds": lows,
        "order of a state's parts": _parts(spaces.state_format),
        "action vectors": actions,
        "action values": values,
        "action bounds": [layout["low"], layout["high"]] if actions is None else None,
        "shape of an action": _parts(layout.get("nesting", layout)),
    }


def _parts(layout: nested_spaces.Layout | None) -> str | None:
    """Return the keys and shapes in a layout as text. The dtypes do not change the meaning."""
    if not layout:
        return None
    if "parts" in layout:
        return f"{layout['keys']}: {list(map(_parts, layout['parts']))}"
    return str([int(length) for length in layout.get("shape", ()) if length != 1])


def _agree(old: Any, new: Any) -> bool:
    """Return True if two texts are equal, or two arrays are up to the rounding of float32."""
    if isinstance(old, str):
        return old == new
    first, second = (torch.as_tensor(each, dtype=torch.float64).cpu() for each in (old, new))
    if first.shape != second.shape:
        return False
    if not isinstance(old, Tensor):
        first, second = (x.clamp(-_UNBOUNDED, _UNBOUNDED) for x in (first, second))
    scale = float(first.abs().nan_to_num(posinf=0).max()) if isinstance(old, Tensor) else 0
    return torch.allclose(first, second, rtol=2e-7, atol=1e-12 * min(scale, 1))
