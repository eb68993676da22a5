"""Making copies of a Gymnasium environment, by the method that `checks.plan_copies` has chosen."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import gymnasium

from qrkhs._core.errors import InputError
from qrkhs.envs.gym import normalisation, seeding
from qrkhs.envs.gym.action_masks import MaskWarning
from qrkhs.envs.gym.adapter import EnvAdapter, checked_env, layers
from qrkhs.envs.gym.large_arrays import SharedArrays
from qrkhs.envs.gym.object_graph import DeepCopier
from qrkhs.envs.spaces import Spaces


class EnvFactory:
    """Makes more instances of the user's environment, without checking that they are faithful.

    Args:
        source: an environment, or a function without arguments that makes one.
        original: an instance that the function has made already, if there is one.

    Attributes:
        original: the environment that was given, or the first that the function made.
        constructor: the function, or None if an environment was given.
    """

    def __init__(self, source: Any, original: gymnasium.Env | None = None) -> None:
        is_function = callable(source) and not isinstance(source, gymnasium.Env)
        self.constructor: Callable[[], Any] | None = source if is_function else None
        if original is None:
            original = _construct(source) if is_function else source
        self.original = checked_env(original)

    def make(self, count: int) -> list[gymnasium.Env]:
        """Return `count` new instances: from the constructor, or else deep copies.

        Large arrays that are the same in all of them take their memory only once.
        """
        if self.constructor is not None:
            envs = [checked_env(_construct(self.constructor))]
            with SharedArrays(envs[0], count) as arrays:
                for _ in range(count - 1):
                    envs.append(checked_env(_construct(self.constructor)))
                    arrays.deduplicate(envs[-1])
            return envs
        copy = DeepCopier(self.original)
        # Each wrapper caches a description of the environment, with a copy of all its arguments.
        specs = (getattr(layer, "_cached_spec", None) for layer in layers(self.original))
        descriptions = {id(spec): spec for spec in specs if spec is not None}
        with SharedArrays(self.original, count) as arrays:
            envs = [copy(descriptions | arrays.for_one_copy()) for _ in range(count)]
        for env in envs:
            if env.unwrapped.render_mode == "human":  # otherwise each copy would open a window
                env.unwrapped.render_mode = None
        return envs


@dataclass
class CopyPlan:
    """How an environment is to be copied, and why.

    Attributes:
        factory: makes the copies.
        method: "rebuild" calls the user's function for each copy. "deep copy" copies the original.
            "share" makes no copies: all episodes run on the original, one after the other.
        reason: why this method was chosen, or else the problem that was only warned about.
        shared_generators: the random generators that all copies have in common. It is None for
            Gymnasium's own environments, for which the seed given to `reset` is enough.
        step_generators: the shared generators that episodes really draw from, such as NumPy's
            global one. They are seeded before every step, so callers must restore them.
        mask_warning: watches all copies for an action mask. It is None for Gymnasium's own
            environments, whose masks only mark actions that have no effect.
    """

    factory: EnvFactory
    method: Literal["rebuild", "deep copy", "share"]
    reason: str
    shared_generators: list[Any] | None = None
    step_generators: Sequence[Any] = ()
    mask_warning: MaskWarning | None = None

    def environments(self, count: int, statistics: Any = None) -> list[gymnasium.Env]:
        """Return `count` new copies, or only the original if it is shared.

        Their normalising wrappers are fixed at `statistics`, if these are given.
        """
        envs = [self.factory.original] if self.method == "share" else self.factory.make(count)
        for env in envs:
            normalisation.fix(env, statistics)
        return envs

    def adapters(self, count: int, spaces: Spaces) -> list[EnvAdapter]:
        """Return adapters for `count` new copies, or for the original if it is shared."""
        return [self.adapt(env, spaces) for env in self.environments(count, spaces.statistics)]

    def adapt(self, env: gymnasium.Env, spaces: Spaces) -> EnvAdapter:
        """Wrap one copy in an adapter that seeds the random generators that it uses."""
        if self.shared_generators is None:
            return EnvAdapter(env, spaces)
        shared = set(map(id, self.shared_generators + seeding.GLOBAL))
        own = [generator for generator in seeding.find(env) if id(generator) not in shared]
        return EnvAdapter(env, spaces, own, self.step_generators, self.mask_warning)


def _construct(function: Callable[[], Any]) -> Any:
    """Call the user's function, with a clear error if it needs arguments."""
    try:
        return function()
    except TypeError as error:
        if error.__traceback__ and error.__traceback__.tb_next is None:  # the call itself failed
            raise InputError(
                f"a function that makes the environment must need no arguments ({error})"
            ) from None
        raise
