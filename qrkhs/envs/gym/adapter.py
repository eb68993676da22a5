"""Calling one Gymnasium environment, and reading what it returns."""

import inspect
import traceback
from collections.abc import Sequence
from typing import Any

import gymnasium
import numpy as np

from qrkhs._core.errors import InputError, first_line
from qrkhs.envs import nested_spaces as nesting
from qrkhs.envs.gym import seeding as dice
from qrkhs.envs.spaces import Spaces

_STEP = "(observation, reward, terminated, truncated, info)"
_OLD_STEP = f"step returned 4 values, as in the old Gym API; return the 5 values {_STEP}"


def layers(env: Any) -> list[Any]:
    """An environment's wrappers, outermost first, and then what they wrap."""
    return [env, *layers(env.env)] if isinstance(env, gymnasium.Wrapper) else [env]


def time_limit(env: Any) -> int | None:
    """The shortest of the limits that an environment's wrappers set, if there is any."""
    found = (vars(layer).get("_max_episode_steps") for layer in layers(env)[:-1])
    return min(
        (int(limit) for limit in found if limit is not None and limit < np.inf), default=None
    )


def is_gymnasiums(env: Any) -> bool:
    """Whether every layer of `env` runs Gymnasium's own code only."""
    return all(map(is_unchanged, layers(env)))


def is_unchanged(layer: Any) -> bool:
    """Whether one layer is of a class of Gymnasium's, was not patched, and holds no function."""
    methods = (getattr(type(layer), name) for name in ("step", "reset"))
    homes = [getattr(method, "__globals__", {}).get("__name__", "") for method in methods]
    own = all(home.startswith("gymnasium.") for home in (type(layer).__module__, *homes))
    return own and not any(map(callable, vars(layer).values()))


def checked_env(env: Any) -> gymnasium.Env:
    """`env`, if it is one Gymnasium environment with both its spaces."""
    name = type(env).__name__
    if hasattr(env, "num_envs") and not isinstance(env, gymnasium.Env):
        raise InputError(
            f"the environment must be one gymnasium.Env, not a vector environment such as {name}; "
            "pass one of its environments, or the function that makes them"
        )
    if not isinstance(env, gymnasium.Env):
        if hasattr(env, "step") and hasattr(env, "reset"):
            raise InputError(
                f"{name} is not a gymnasium.Env; subclass that, or if it has the old Gym API, "
                "convert it with shimmy's GymV21CompatibilityV0 or GymV26CompatibilityV0"
            )
        raise InputError(
            "the environment must be a name, an .npz file, a gymnasium.Env or a function that "
            f"returns one, not {name}"
        )
    for space in ("observation_space", "action_space"):
        if getattr(env, space, None) is None:
            raise InputError(f"{name} has no {space}; set it in __init__")
    return env


class Game:
    """One environment, whose observations come as new float64 vectors [D].

    Args:
        own: its random generators. Each episode seeds them, so that copies differ.
        common: generators that other copies draw from too. Each call seeds them, so that an
            episode depends on its own seed only. The caller restores them afterwards.
    """

    def __init__(
        self, env: Any, spaces: Spaces, own: Sequence[Any] = (), common: Sequence[Any] = ()
    ) -> None:
        self.env, self._own, self._common = env, own, common
        self._layout = nesting.layout_of(env.observation_space)
        self._nesting = spaces.action_format.get("nesting")
        self._shape, self._dtype = env.observation_space.shape, env.observation_space.dtype
        self._seed = self._steps = 0

    def reset(self, seed: int) -> np.ndarray:
        """The first observation of a new episode."""
        self._seed, self._steps = seed, 0
        dice.seed(self._own, seed)
        dice.seed(self._common, seed, 0)
        try:
            result = self.env.reset(seed=seed)
        except (TypeError, ValueError, AssertionError) as error:
            _name_old_reset(self.env, error)
            raise
        if not isinstance(result, tuple | list) or len(result) != 2:
            raise InputError(_bad_reset(result))
        try:
            return self._vector(result[0], "reset")
        except InputError:
            if isinstance(result[1], dict):
                raise
            raise InputError(_bad_reset(result)) from None

    def step(self, action: Any) -> tuple[np.ndarray, float, bool, bool]:
        """The observation, reward, `terminated` and `truncated` after a row of `Spaces.decode`."""
        if self._common:
            self._steps += 1
            dice.seed(self._common, self._seed, self._steps)
        if self._nesting:
            action = nesting.assemble(self._nesting, action)
        try:
            result = self.env.step(action)
        except (TypeError, ValueError, AssertionError) as error:
            old = "expected 5, got 4" in str(error)
            if old or _met_by_a_wrapper(error):
                cause = f"step must return the 5 values {_STEP} ({first_line(error)})"
                raise InputError(_OLD_STEP if old else cause) from error
            raise
        if not isinstance(result, tuple | list) or len(result) != 5:
            if isinstance(result, tuple | list) and len(result) == 4:
                raise InputError(_OLD_STEP)
            raise InputError(f"step returned {_kind(result)}; return the 5 values {_STEP}")
        observation, reward, terminated, truncated, _ = result
        return (
            self._vector(observation, "step"),
            reward if isinstance(reward, float) else one_number(reward, "reward"),
            terminated if type(terminated) is bool else flag(terminated, "terminated"),
            truncated if type(truncated) is bool else flag(truncated, "truncated"),
        )

    def _vector(self, observation: Any, method: str) -> np.ndarray:
        usual = type(observation) is np.ndarray and observation.dtype == self._dtype
        if usual and observation.shape == self._shape:
            return observation.astype(np.float64).reshape(-1)
        vector = nesting.flatten(self._layout, observation, f"the observation from {method}")
        if self._dtype is not None and self._dtype.kind == "f":  # as Gymnasium would store it
            return vector.astype(self._dtype).astype(np.float64)
        return vector


def one_number(value: Any, name: str) -> float:
    """The number that `step` returned as its `name`, perhaps in an array of one."""
    if isinstance(value, int | float | np.integer | np.floating | np.bool_):
        return float(value)
    array = nesting.numbers(value, f"the {name} from step")
    if array.size != 1:
        raise InputError(
            f"the {name} from step has shape {list(array.shape)}; return one number in its place"
        )
    return float(array.item())


def flag(value: Any, name: str) -> bool:
    """The truth value that `step` returned as its `name`. None and {} count as false."""
    empty = value is None or (isinstance(value, dict) and not value)
    return not empty and bool(one_number(value, f"flag {name}"))


def _kind(result: Any) -> str:
    if isinstance(result, tuple | list):
        return f"{len(result)} values"
    return "None" if result is None else f"one {type(result).__name__}"


def _bad_reset(result: Any) -> str:
    return (
        f"reset returned {_kind(result)} where (observation, info) is needed; the old Gym API "
        "returned the observation alone, so add an empty dict"
    )


def _name_old_reset(env: Any, error: Exception) -> None:
    """Raise our own error if `error` came from a `reset` that has the old Gym API."""
    needed = ("seed", "options") if isinstance(env, gymnasium.Wrapper) else ("seed",)
    for layer in layers(env) if "unexpected keyword" in str(error) else ():
        try:
            inspect.signature(layer.reset).bind(**dict.fromkeys(needed))
        except TypeError:
            raise InputError(
                f"{type(layer).__name__}.reset has the old Gym API; define it as "
                "reset(self, *, seed=None, options=None), and return (observation, info)"
            ) from error
    if _met_by_a_wrapper(error):
        raise InputError(
            "reset must return (observation, info), not the observation alone as in the old Gym "
            f"API ({first_line(error)})"
        ) from error


def _met_by_a_wrapper(error: Exception) -> bool:
    """Whether a wrapper has tripped over what `step` or `reset` returned, before we saw it."""
    *_, (frame, _) = traceback.walk_tb(error.__traceback__)
    home, wrapper = frame.f_globals.get("__name__", ""), frame.f_locals.get("self")
    unpacking = "unpack" in str(error) and frame.f_code.co_name in ("step", "reset")
    return home.endswith("passive_env_checker") or (
        unpacking and isinstance(wrapper, gymnasium.Wrapper)
    )
