"""Finding and making Gymnasium environments by id, and checking that an id is reproducible."""

import contextlib
import difflib
import functools
import math
import re
import warnings
from collections.abc import Callable, Iterable
from typing import Any

import gymnasium
import numpy as np
from gymnasium.wrappers import TimeLimit
from torch import Tensor

from qrkhs._core.constructor_args import option_parameters
from qrkhs._core.errors import InputError, first_line
from qrkhs._core.imports import check_import
from qrkhs.envs.gym import seeding
from qrkhs.envs.gym.adapter import layers
from qrkhs.envs.gym.object_graph import differences, walk

_MAX_REBUILDS = 20  # a random constructor with few choices can repeat itself, so try it many times
_COMPARED_BYTES = 2**28  # but rebuild a large environment less often, to compare at most this much
_OBJECT_BYTES = 2**11  # comparing one Python object takes as long as this many bytes of an array


def find_id(name: str, built_in: Iterable[str]) -> str:
    """Return the registered id for `name`, which may differ in case or omit the version.

    The `built_in` task names are only used for the hint in the error message.
    """
    known = {key.lower(): key for key in gymnasium.registry}
    if ":" in name:  # Gymnasium imports the module before the colon
        check_import(name)
        return name
    if name in gymnasium.registry:
        return name
    if name.lower() in known:
        return known[name.lower()]
    versions = [key for key in known.values() if key.lower().rpartition("-v")[0] == name.lower()]
    if versions:
        return max(versions, key=lambda key: gymnasium.registry[key].version or 0)
    known |= {task: task for task in built_in}
    nearest = difflib.get_close_matches(name.lower(), known, n=1)
    hint = f" (did you mean {known[nearest[0]]!r}?)" if nearest else ""
    raise InputError(
        f"unknown environment {name!r}{hint}; choose from {', '.join(built_in)}, "
        "a Gymnasium id such as FrozenLake-v1, or a table in an .npz or .csv file"
    )


def make(name: str, options: dict[str, Any]) -> gymnasium.Env:
    """Call `gymnasium.make` with one-line errors, and without its checker, since we do our own."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DeprecationWarning)
            return gymnasium.make(name, **options | {"disable_env_checker": True})
    except (gymnasium.error.Error, ImportError, TypeError, ValueError, LookupError) as error:
        raise InputError(f"Gymnasium cannot make {name!r}: {first_line(error)}") from None


def check_quoted_options(name: str, original: gymnasium.Env, options: dict[str, Any]) -> None:
    """Refuse a string given for a boolean or numeric option: Python treats "false" as true."""
    for key, parameter in option_parameters(type(original.unwrapped)).items():
        if isinstance(options.get(key), str) and isinstance(parameter.default, int | float):
            text = options[key]
            if re.fullmatch(r"true|false|yes|no|on|off|[-+.\de]+", text, re.I):
                raise InputError(f"{name} option {key!r} is the text {text!r}; unquote it")


def constructor(name: str, original: gymnasium.Env, options: dict[str, Any]) -> Callable[[], Any]:
    """Return a function that makes more environments like `original`.

    They have no time limit, since we apply the horizon ourselves. The limit is kept if the id is
    registered with wrappers of its own, which may depend on it.
    """
    if original.spec is not None and not original.spec.additional_wrappers:
        options = options | {"max_episode_steps": -1}
    return functools.partial(make, name, options)


def varying_attribute(original: gymnasium.Env, rebuild: Callable[[], gymnasium.Env]) -> str | None:
    """Return an attribute that differs between `original` and a rebuilt instance, or None.

    `original` must not have been used yet.
    """
    from_gymnasium = str(getattr(original.spec, "entry_point", "")).startswith("gymnasium.")
    with seeding.preserved(seeding.GLOBAL):
        for _ in range(1 if from_gymnasium else _affordable_rebuilds(original)):
            other = rebuild()
            found = _differences_after_reset(original, other)
            other.close()
            if found:
                break
    return found[0] if found else None


def _affordable_rebuilds(env: gymnasium.Env) -> int:
    """Return how often to rebuild `env`. It depends on size, not time, so that verdicts repeat."""
    arrays = np.ndarray | Tensor
    sizes = (math.prod(n.shape) * n.itemsize if isinstance(n, arrays) else 0 for n in walk(env))
    total = sum(_OBJECT_BYTES + size for size in sizes)
    return min(max(_COMPARED_BYTES // total, 1), _MAX_REBUILDS)


def _differences_after_reset(first: gymnasium.Env, second: gymnasium.Env) -> list[str]:
    """Return the attributes that differ both before and after a reset with the same seed.

    The reset is needed because many constructors start an episode in a random state.
    """
    stacks = [[x for x in layers(env) if type(x) is not TimeLimit] for env in (first, second)]
    found = differences(*stacks)
    if not found:
        return []
    for env in (first, second):
        with seeding.preserved(generators := seeding.find(env)), contextlib.suppress(Exception):
            seeding.seed(generators, 0)
            env.reset(seed=0)  # if this fails, the first rollout will report the error
    return [name for name in differences(*stacks) if name in found]
