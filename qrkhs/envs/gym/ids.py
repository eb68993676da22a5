"""Gymnasium's registered environments: finding one, and whether its id makes it again."""

import contextlib
import difflib
import functools
import re
import time
import warnings
from collections.abc import Callable, Iterable
from typing import Any

import gymnasium
from gymnasium.wrappers import TimeLimit

from qrkhs._core.errors import InputError, first_line
from qrkhs._core.registry import check_import, option_parameters
from qrkhs.envs.gym import seeding as dice
from qrkhs.envs.gym.adapter import layers
from qrkhs.envs.gym.checks import introspection as contents

# A constructor that draws from a few choices may repeat itself by chance, so it is tried often.
_MOST_REMAKES, _REMAKE_SECONDS = 20, 0.2


def find_id(name: str, built_in: Iterable[str]) -> str:
    """The id that `name` spells. The `built_in` names are only for the error's hint."""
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
    known |= {task: task for task in built_in}
    nearest = difflib.get_close_matches(name.lower(), known, n=1)
    hint = f" (did you mean {known[nearest[0]]!r}?)" if nearest else ""
    raise InputError(
        f"unknown environment {name!r}{hint}; choose from {', '.join(built_in)}, "
        "a Gymnasium id such as FrozenLake-v1, or an .npz file"
    )


def make(name: str, options: dict[str, Any]) -> gymnasium.Env:
    """`gymnasium.make` with errors of one line, and without its checker: we make our own checks."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DeprecationWarning)
            return gymnasium.make(name, **options | {"disable_env_checker": True})
    except (gymnasium.error.Error, ImportError, TypeError, ValueError, LookupError) as error:
        raise InputError(f"Gymnasium cannot make {name!r}: {first_line(error)}") from None


def check_texts(name: str, example: gymnasium.Env, options: dict[str, Any]) -> None:
    """Refuse text in place of a truth value or a number: Python takes "false" for true."""
    for key, parameter in option_parameters(type(example.unwrapped)).items():
        if isinstance(options.get(key), str) and isinstance(parameter.default, int | float):
            plainly = re.fullmatch(r"true|false|yes|no|on|off|[-+.\de]+", options[key], re.I)
            if plainly:
                raise InputError(f"{name} option {key!r} is the text {options[key]!r}; unquote it")


def maker(name: str, example: gymnasium.Env, options: dict[str, Any]) -> Callable[[], Any]:
    """A function that makes more like `example`, and leaves the id's time limit to our horizon."""
    wrapped = example.spec is None or example.spec.additional_wrappers  # which may need the limit
    return functools.partial(
        make, name, options if wrapped else options | {"max_episode_steps": -1}
    )


def unrepeated(example: gymnasium.Env, again: Callable[[], gymnasium.Env]) -> str | None:
    """An attribute of a new `example` that comes out differently when it is made `again`."""
    own = str(getattr(example.spec, "entry_point", "")).startswith("gymnasium.")
    end = time.monotonic() + _REMAKE_SECONDS
    with dice.borrowed(dice.GLOBAL):
        for _ in range(1 if own else _MOST_REMAKES):
            other = again()
            found = _lasting_differences(example, other)
            other.close()
            if found or time.monotonic() > end:
                break
    return found[0] if found else None


def _lasting_differences(first: gymnasium.Env, second: gymnasium.Env) -> list[str]:
    """Those that a reset does not remove: many constructors start an episode at random."""
    stacks = [[x for x in layers(env) if type(x) is not TimeLimit] for env in (first, second)]
    found = contents.differences(*stacks)
    for env in (first, second) if found else ():
        with dice.borrowed(generators := dice.find(env)), contextlib.suppress(Exception):
            dice.seed(generators, 0)
            env.reset(seed=0)  # if this fails, play will say why
    return found and [name for name in contents.differences(*stacks) if name in found]
