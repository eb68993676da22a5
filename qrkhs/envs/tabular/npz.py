"""Reading and writing finite MDPs in NumPy's .npz format."""

import math
import zipfile
import zlib
from pathlib import Path
from typing import Any, BinaryIO

import gymnasium
import numpy as np

from qrkhs._core import limits
from qrkhs._core.errors import InputError, first_line, normal_name, unknown
from qrkhs.envs.spaces import read_actions
from qrkhs.envs.tabular.mdp import TabularMDP, outcome_arrays

_REQUIRED = ("transitions", "rewards", "initial")
_OPTIONAL = ("gamma", "horizon", "states", "actions", "successors")
# `write_npz` adds these, so that a table from Gymnasium keeps its numbering of states and actions.
_NUMBERING = ("discrete_states", "first_state", "first_action")
_KNOWN = {normal_name(name): name for name in _REQUIRED + _OPTIONAL + _NUMBERING}
# `scipy.io.loadmat` returns these beside a file's variables.
_MATLAB_HEADERS = ("__header__.npy", "__version__.npy", "__globals__.npy")


def read_npz(path: Path, **settings: Any) -> TabularMDP:
    """Read an MDP from arrays that are named after the arguments of `TabularMDP`.

    Values in `settings` take precedence over those in the file.
    """
    arrays: dict[str, Any] = {}
    try:
        with zipfile.ZipFile(path) as archive:
            for member in archive.namelist():
                if member in _MATLAB_HEADERS:
                    continue
                name = normal_name(member.removesuffix(".npy"))
                if name not in _KNOWN:
                    raise unknown(f"array in {path}:", name, _REQUIRED + _OPTIONAL)
                with archive.open(member) as file:
                    _check_header(f"{name} in {path}", file)
                    file.seek(0)
                    arrays[_KNOWN[name]] = np.lib.format.read_array(file, allow_pickle=False)
    except InputError:
        raise
    except (OSError, ValueError, EOFError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(
            f"cannot read {path} ({first_line(error)}); write it with numpy.savez"
        ) from None
    if missing := [name for name in _REQUIRED if name not in arrays]:
        raise InputError(f"{path} lacks {', '.join(missing)}; it needs {', '.join(_REQUIRED)}")
    for name in ("gamma", "horizon", *_NUMBERING):
        if name in arrays and arrays[name].size == 1:
            arrays[name] = arrays[name].item()
    numbering = {name: arrays.pop(name) for name in _NUMBERING if name in arrays}
    if not all(isinstance(number, int) for number in numbering.values()):
        raise InputError(f"{', '.join(numbering)} in {path} must be one whole number each")
    env = TabularMDP(**arrays | settings)
    spaces = env.spaces
    spaces.discrete_states = bool(numbering.get("discrete_states", spaces.discrete_states))
    spaces.first_state = numbering.get("first_state", 0)
    if "first_action" in numbering:
        actions = gymnasium.spaces.Discrete(env.n_actions, start=numbering["first_action"])
        _, spaces.action_format = read_actions(actions)
    return env


def _check_header(what: str, file: Any) -> None:
    """Refuse an array that is too large or not numeric, before any of its data is read."""
    version_1 = np.lib.format.read_magic(file) == (1, 0)
    read = np.lib.format.read_array_header_1_0 if version_1 else np.lib.format.read_array_header_2_0
    shape, _, dtype = read(file)
    if dtype.hasobject:
        raise InputError(
            f"{what} holds pickled objects, which could run code; save plain arrays of numbers, or "
            "pass sparse matrices and MATLAB's cell arrays to TabularMDP"
        )
    if dtype.kind not in "biufc":
        raise InputError(f"{what} holds type {dtype}; save plain arrays of numbers")
    limits.check_size(f"entries of {what}", math.prod(shape), limits.ENTRIES, "use successors")


def write_npz(env: TabularMDP, file: BinaryIO) -> None:
    """Save an MDP in a form that `read_npz` can read."""
    spaces = env.spaces
    arrays: dict[str, Any] = {
        **outcome_arrays(env),
        "initial": env.initial,
        "states": spaces.states,
        "actions": spaces.actions if spaces.vector_actions else None,
    }
    arrays = {name: array.numpy(force=True) for name, array in arrays.items() if array is not None}
    for name in ("states", "actions"):
        if getattr(spaces, f"complex_{name}"):
            arrays[name] = np.ascontiguousarray(arrays[name]).view(np.complex128)
    arrays |= {"discrete_states": spaces.discrete_states, "first_state": spaces.first_state}
    if spaces.action_format:
        arrays["first_action"] = spaces.action_format["values"][0]
    np.savez_compressed(file, gamma=env.gamma, horizon=env.horizon, **arrays)
