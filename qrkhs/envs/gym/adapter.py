"""`EnvAdapter`: calling one Gymnasium environment, and checking and converting what it returns."""

import inspect
import traceback
from collections.abc import Sequence
from typing import Any

import gymnasium
import numpy as np

from qrkhs._core.errors import InputError, first_line
from qrkhs.envs import nested_spaces
from qrkhs.envs.gym import seeding
from qrkhs.envs.gym.action_masks import MaskWarning
from qrkhs.envs.spaces import Spaces

_STEP_RESULT = "the 5 values (observation, reward, terminated, truncated, info)"
_OLD_STEP = f"step returned 4 values, as in the old Gym API; return {_STEP_RESULT}"


def layers(env: Any) -> list[Any]:
    """Return an environment's wrappers, outermost first, followed by the unwrapped environment."""
    return [env, *layers(env.env)] if isinstance(env, gymnasium.Wrapper) else [env]


def time_limit(env: Any) -> int | None:
    """Return the shortest time limit among an environment's wrappers, or None if there is none."""
    limits = (vars(layer).get("_max_episode_steps") for layer in layers(env)[:-1])
    finite = [int(limit) for limit in limits if limit is not None and limit < np.inf]
    return min(finite, default=None)


def is_unmodified_stack(env: Any) -> bool:
    """Return True if the environment and all its wrappers run only Gymnasium's own code."""
    return all(map(is_unmodified, layers(env)))


def is_unmodified(layer: Any) -> bool:
    """Return True if one layer is of an unpatched Gymnasium class, and holds no function."""
    methods = (getattr(type(layer), name) for name in ("step", "reset"))
    modules = [getattr(method, "__globals__", {}).get("__name__", "") for method in methods]
    from_gymnasium = all(m.startswith("gymnasium.") for m in (type(layer).__module__, *modules))
    return from_gymnasium and not any(map(callable, vars(layer).values()))


def checked_env(env: Any) -> gymnasium.Env:
    """Return `env`, after checking that it is a single Gymnasium environment with both spaces."""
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
            "the environment must be a name, an .npz or .csv file, a gymnasium.Env or a function "
            f"that returns one, not {name}"
        )
    for space in ("observation_space", "action_space"):
        if getattr(env, space, None) is None:
            raise InputError(f"{name} has no {space}; set it in __init__")
    return env


class EnvAdapter:
    """Wraps one environment, seeds its generators, and converts observations to vectors [D].

    Args:
        own: the random generators that only this copy uses. They are seeded at each reset, so
            that copies do not repeat each other's draws.
        shared: the generators that other copies use too. They are seeded before each call, so
            that an episode depends on its own seed only. The caller must restore them afterwards.
        mask_warning: is shown each result after which an action must be chosen.
    """

    def __init__(
        self,
        env: Any,
        spaces: Spaces,
        own: Sequence[Any] = (),
        shared: Sequence[Any] = (),
        mask_warning: MaskWarning | None = None,
    ) -> None:
        self.env, self._own, self._shared = env, own, shared
        self._mask_warning, self._layers = mask_warning, layers(env)
        self._layout = nested_spaces.layout_of(env.observation_space)
        self._nesting = spaces.action_format.get("nesting")
        self._shape, self._dtype = env.observation_space.shape, env.observation_space.dtype
        self._seed = self._steps = 0

    def reset(self, seed: int) -> np.ndarray:
        """Start a new episode, and return its first observation."""
        self._seed, self._steps = seed, 0
        seeding.seed(self._own, seed)
        seeding.seed(self._shared, seed, 0)
        try:
            result = self.env.reset(seed=seed)
        except (TypeError, ValueError, AssertionError) as error:
            _explain_reset_error(self.env, error)
            raise
        if not isinstance(result, tuple | list) or len(result) != 2:
            raise InputError(_bad_reset_message(result))
        try:
            vector = self._vector(result[0], "reset")
        except InputError:
            if isinstance(result[1], dict):
                raise
            raise InputError(_bad_reset_message(result)) from None
        if self._mask_warning:
            self._mask_warning.check(self._layers, *result)
        return vector

    def step(self, action: Any) -> tuple[np.ndarray, float, bool, bool]:
        """Take an action, and return the observation, the reward, `terminated` and `truncated`.

        The action is one row of the result of `Spaces.decode`.
        """
        if self._shared:
            self._steps += 1
            seeding.seed(self._shared, self._seed, self._steps)
        if self._nesting:
            action = nested_spaces.assemble(self._nesting, action)
        try:
            result = self.env.step(action)
        except (TypeError, ValueError, AssertionError) as error:
            old_api = "expected 5, got 4" in str(error)
            if old_api or _raised_in_wrapper(error):
                cause = f"step must return {_STEP_RESULT} ({first_line(error)})"
                raise InputError(_OLD_STEP if old_api else cause) from error
            raise
        if not isinstance(result, tuple | list) or len(result) != 5:
            if isinstance(result, tuple | list) and len(result) == 4:
                raise InputError(_OLD_STEP)
            raise InputError(f"step returned {_describe(result)}; return {_STEP_RESULT}")
        observation, reward, terminated, truncated, info = result
        converted = (
            self._vector(observation, "step"),
            reward if isinstance(reward, float) else as_number(reward, "reward"),
            terminated if type(terminated) is bool else as_flag(terminated, "terminated"),
            truncated if type(truncated) is bool else as_flag(truncated, "truncated"),
        )
        if self._mask_warning and not (converted[2] or converted[3]):
            self._mask_warning.check(self._layers, observation, info)
        return converted

    def _vector(self, observation: Any, method: str) -> np.ndarray:
        """Copy an observation into a float64 vector. `method` names its source in errors."""
        well_formed = type(observation) is np.ndarray and observation.dtype == self._dtype
        if well_formed and observation.shape == self._shape:
            return observation.astype(np.float64).reshape(-1)
        vector = nested_spaces.flatten(self._layout, observation, f"the observation from {method}")
        if self._dtype is not None and self._dtype.kind == "f":  # round as Gymnasium would
            return vector.astype(self._dtype).astype(np.float64)
        return vector


def accepts(function: Any, *arguments: Any, **keywords: Any) -> bool:
    """Return True if the signature of `function` allows a call with these arguments."""
    try:
        inspect.signature(function).bind(*arguments, **keywords)
    except TypeError:
        return False
    return True


def as_number(value: Any, name: str) -> float:
    """Convert the result `name` of `step` to a float. It may be an array with one entry."""
    if isinstance(value, int | float | np.integer | np.floating | np.bool_):
        return float(value)
    array = nested_spaces.to_array(value, f"the {name} from step")
    if array.size != 1:
        raise InputError(
            f"the {name} from step has shape {list(array.shape)}; return one number in its place"
        )
    return float(array.item())


def as_flag(value: Any, name: str) -> bool:
    """Convert the result `name` of `step` to a bool. None and {} count as False."""
    empty = value is None or (isinstance(value, dict) and not value)
    return not empty and bool(as_number(value, f"flag {name}"))


def _describe(result: Any) -> str:
    if isinstance(result, tuple | list):
        return f"{len(result)} values"
    return "None" if result is None else f"one {type(result).__name__}"


def _bad_reset_message(result: Any) -> str:
    return (
        f"reset returned {_describe(result)} where (observation, info) is needed; the old Gym API "
        "returned the observation alone, so add an empty dict"
    )


def _explain_reset_error(env: Any, error: Exception) -> None:
    """Raise a clearer error if `error` came from a `reset` that has the old Gym API."""
    needed = ("seed", "options") if isinstance(env, gymnasium.Wrapper) else ("seed",)
    bad_keyword = "unexpected keyword" in str(error)
    for layer in layers(env):
        if bad_keyword and not accepts(layer.reset, **dict.fromkeys(needed)):
            raise InputError(
                f"{type(layer).__name__}.reset has the old Gym API; define it as "
                "reset(self, *, seed=None, options=None), and return (observation, info)"
            ) from error
    if _raised_in_wrapper(error):
        raise InputError(
            "reset must return (observation, info), not the observation alone as in the old Gym "
            f"API ({first_line(error)})"
        ) from error


def _raised_in_wrapper(error: Exception) -> bool:
    """Return True if a wrapper failed on the result of `step` or `reset` before it reached us."""
    *_, (frame, _) = traceback.walk_tb(error.__traceback__)
    module, wrapper = frame.f_globals.get("__name__", ""), frame.f_locals.get("self")
    unpacking = "unpack" in str(error) and frame.f_code.co_name in ("step", "reset")
    in_checker = module.endswith("passive_env_checker")
    return in_checker or (unpacking and isinstance(wrapper, gymnasium.Wrapper))
