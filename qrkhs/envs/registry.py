"""Environments by name."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import gymnasium

from qrkhs._core import limits
from qrkhs._core.errors import InputError, normal_name, warn, whole
from qrkhs._core.registry import PYTHON_OBJECT, Registry, plain
from qrkhs.envs.base import Environment
from qrkhs.envs.builtin import Faint, Lock, PointMass, QubitControl, StateControl
from qrkhs.envs.gym import ids as gym_ids
from qrkhs.envs.gym import seeding as dice
from qrkhs.envs.gym.adapter import Game, time_limit
from qrkhs.envs.gym.checks.cloning import Copies
from qrkhs.envs.gym.checks.determinism import Trial
from qrkhs.envs.gym.table import read_table
from qrkhs.envs.gym.task import GymTask
from qrkhs.envs.recipe import record
from qrkhs.envs.tabular.mdp import TabularMDP
from qrkhs.envs.tabular.npz import read_npz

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
# The horizons of a Gymnasium environment that has no time limit.
_TABLE_HORIZON, _PLAYED_HORIZON = 100, 1000


def make_env(
    env: str | os.PathLike[str] | gymnasium.Env | Environment | Callable[[], Any] = "state-control",
    gamma: float | None = None,
    horizon: int | None = None,
    **options: Any,
) -> Any:
    """A `TabularMDP`, where everything is exact, or a `GymTask`, which can only be played.

    Args:
        env: a built-in name, an .npz file, a Gymnasium id, a `gymnasium.Env`, or a function
            without arguments that makes one. Its `P` table is used if play confirms it.
        gamma: by default the task's own, or 0.99 for Gymnasium.
        horizon: by default the task's shortest time limit, or else 100 with a table and 1,000
            without. It replaces the limit that an id is registered with, but no other.
        **options: for the built-in task's class or for `gymnasium.make`.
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
    if name is None:
        return _adapt(Copies(env), **settings)
    if PYTHON_OBJECT in (name, *_values(options)):
        raise InputError(
            "the environment, or one of its options, was a Python object, which a file cannot "
            "hold; make it in Python again, and use load_policy or the trainer's resume there"
        )
    if name.lower().endswith(".npz"):
        return read_npz(Path(name).expanduser(), **settings)
    if normal_name(name) not in TASKS.classes:
        return _from_id(gym_ids.find_id(name, TASKS.classes), settings, options)
    made = TASKS.build(normal_name(name), **settings, **options)
    record(made, normal_name(name), plain(options))
    return made


def _adapt(copies: Copies, gamma: float = 0.99, horizon: int | None = None) -> Environment:
    limit = time_limit(copies.example)
    table = read_table(copies, gamma, min(horizon or limit or _TABLE_HORIZON, limit or 10**9))
    if horizon and limit and limit < horizon:
        warn(f"the environment's time limit of {limit} steps comes before the horizon {horizon}")
    return table or GymTask(copies, gamma, horizon or limit or _PLAYED_HORIZON)


def _from_id(name: str, settings: dict[str, Any], options: dict[str, Any]) -> Environment:
    options = {key.replace("-", "_"): value for key, value in options.items()}
    limit = {"max_episode_steps": settings["horizon"]} if "horizon" in settings else {}
    example = gym_ids.make(name, options | limit)
    gym_ids.check_texts(name, example, options)
    again = gym_ids.maker(name, example, options | limit)
    varied = gym_ids.unrepeated(example, again)
    made = _adapt(Copies(example) if varied else Copies(again, example), **settings)
    recipe = plain(plain(options))  # the second pass reaches what was in an array
    faithful = repr(recipe) == repr(options) or _alike(made, name, options | limit)
    if isinstance(made, TabularMDP):  # without a recipe, a run's folder holds the table itself
        if faithful and not varied:
            record(made, name, recipe)
        return made
    if varied:
        warn(
            f"{name} is different each time it is made (in {varied}); this run keeps one, but a "
            "resume or an evaluation will meet another, so fix it by an option, such as a seed"
        )
    elif not faithful:
        recipe = {k: v if repr(v) == repr(options[k]) else PYTHON_OBJECT for k, v in recipe.items()}
    record(made, name, recipe)
    return made


def _alike(made: Environment, name: str, options: dict[str, Any]) -> bool:
    """Whether options such as arrays and tuples still give this task once they are plain lists."""
    if PYTHON_OBJECT in _values(plain(plain(options))):
        return False
    try:
        with dice.borrowed(dice.GLOBAL):
            envs = [gym_ids.make(name, form) for form in (options, plain(options))]
            if isinstance(made, TabularMDP):
                return gym_ids.unrepeated(envs[0], lambda: envs[1]) is None
            trial = Trial(made.spaces)
            traces = [trial.trace(Game(env, made.spaces, dice.find(env))) for env in envs]
    except Exception:  # whatever the environment makes of a list in place of its array
        return False
    return trial.same(*traces)


def _values(data: Any) -> list[str]:
    """The texts in nested options."""
    if isinstance(data, dict | list):
        items = data.values() if isinstance(data, dict) else data
        return [text for item in items for text in _values(item)]
    return [data] if isinstance(data, str) else []
