"""Environments by name."""

import difflib
import functools
import os
import warnings
from pathlib import Path
from typing import Any

import gymnasium

from qrkhs._core import limits
from qrkhs._core.errors import InputError, first_line, normal_name, whole
from qrkhs._core.recipes import PYTHON_OBJECT, Registry, check_import, plain
from qrkhs.envs.base import Environment
from qrkhs.envs.gym_table import has_table, read_table
from qrkhs.envs.gym_task import GymTask
from qrkhs.envs.npz import read_npz
from qrkhs.envs.tasks import Faint, Lock, PointMass, QubitControl, StateControl

TASKS: Registry[Environment] = Registry(
    "environment",
    Environment,
    {
        "state-control": StateControl,
        "point-mass": PointMass,
        "qubit-control": QubitControl,
        "lock": Lock,
        "faint": Faint,
    },
)


def make_env(
    env: str | os.PathLike[str] | gymnasium.Env | Environment = "state-control",
    gamma: float | None = None,
    horizon: int | None = None,
    **options: Any,
) -> Any:
    """A `TabularMDP` or a `GymTask`.

    Args:
        env: a built-in name, an .npz file, a Gymnasium id or a `gymnasium.Env`. One with a `P`
            table is read exactly.
        gamma: by default the task's own, or 0.99 for Gymnasium.
        horizon: by default the task's own limit, or else 100 with a table and 1,000 without.
        options: for the built-in task's class or for `gymnasium.make`.
    """
    if horizon is not None:
        horizon = whole("horizon", horizon, 1, limits.HORIZON)
    settings: dict[str, Any] = {
        k: v for k, v in (("gamma", gamma), ("horizon", horizon)) if v is not None
    }
    if isinstance(env, Environment):
        return TASKS.build(env, **settings, **options)
    name = os.fspath(env).strip() if isinstance(env, str | os.PathLike) else None
    if options and (name is None or name.lower().endswith(".npz")):
        raise InputError("environment options go with a built-in name or a Gymnasium id")
    if isinstance(env, gymnasium.Env):
        return _adapt(env, env, **settings)
    if name is None or name == PYTHON_OBJECT:
        raise InputError(
            "the environment must be a name, an .npz file or one gymnasium.Env (not a vector "
            f"environment), not {name or type(env).__name__}"
        )
    if name.lower().endswith(".npz"):
        return read_npz(Path(name).expanduser(), **settings)
    if normal_name(name) in TASKS.classes:
        name = normal_name(name)
        made = TASKS.build(name, **settings, **options)
    else:
        name = _gymnasium_id(name)
        made = _from_id(name, settings, options)
    made._recipe = name, plain(options)
    return made


def _gymnasium_id(name: str) -> str:
    known = {key.lower(): key for key in gymnasium.registry}
    if ":" in name:  # Gymnasium imports the module before the colon
        check_import(name)
        return name
    if name in gymnasium.registry:
        return name
    if name.lower() in known:
        return known[name.lower()]
    versions = [key for low, key in known.items() if low.rpartition("-v")[0] == name.lower()]
    if versions:
        return max(versions, key=lambda key: gymnasium.registry[key].version or 0)
    known |= {task: task for task in TASKS.classes}
    nearest = difflib.get_close_matches(name.lower(), known, n=1)
    hint = f" (did you mean {known[nearest[0]]!r}?)" if nearest else ""
    raise InputError(
        f"unknown environment {name!r}{hint}; choose from {', '.join(TASKS.classes)}, "
        "a Gymnasium id such as FrozenLake-v1, or an .npz file"
    )


def _from_id(name: str, settings: dict[str, Any], options: dict[str, Any]) -> Environment:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DeprecationWarning)
            example = gymnasium.make(name, **options)
    except (gymnasium.error.Error, ImportError, TypeError, ValueError, LookupError) as error:
        raise InputError(f"Gymnasium cannot make {name!r}: {first_line(error)}") from None
    assert example.spec is not None
    # -1 leaves the time limit to the horizon.
    unlimited: dict[str, Any] = options | {"max_episode_steps": -1, "disable_env_checker": True}
    made = _adapt(
        example, functools.partial(gymnasium.make, example.spec.id, **unlimited), **settings
    )
    example.close()
    return made


def _adapt(
    example: gymnasium.Env, source: Any, gamma: float = 0.99, horizon: int | None = None
) -> Environment:
    layer: Any = example
    while horizon is None and isinstance(layer, gymnasium.Wrapper):
        horizon, layer = vars(layer).get("_max_episode_steps"), layer.env
    if has_table(example):
        return read_table(example, gamma, horizon or 100)
    return GymTask(source, gamma, horizon or 1000)
