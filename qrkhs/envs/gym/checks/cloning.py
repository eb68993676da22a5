"""Copies that behave like the environment given and independently, or else the one instance."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import gymnasium

from qrkhs._core.errors import InputError, first_line, warn
from qrkhs.envs.gym import normalisation as normalising
from qrkhs.envs.gym import seeding as dice
from qrkhs.envs.gym.adapter import Game, checked_env, is_gymnasiums, layers
from qrkhs.envs.gym.checks import introspection as contents
from qrkhs.envs.gym.checks.determinism import UNLIKE, UNSEEDED, Trial
from qrkhs.envs.spaces import Spaces

_COPY_METHODS = ("__getstate__", "__setstate__", "__reduce__", "__reduce_ex__", "__deepcopy__")
_MEND = "a function that makes it would avoid"


class Copies:
    """Where a task's environments come from.

    Args:
        source: an environment, or a function without arguments that makes one.
        example: one that the function has made already.

    Attributes:
        example: the environment given, or the first that the function made.
        single: the one environment that is played in turn, where copies will not do.
        common: the random generators that the copies share and use, such as NumPy's global one.
    """

    def __init__(self, source: Any, example: gymnasium.Env | None = None) -> None:
        made = callable(source) and not isinstance(source, gymnasium.Env)
        self._function: Callable[[], Any] | None = source if made else None
        if example is None:
            example = _call(source) if made else source
        self.example = checked_env(example)
        self.single: gymnasium.Env | None = None
        self.common: list[Any] = []
        self._shared: list[Any] | None = None  # None: Gymnasium's own code, which needs no seeding

    def spare(self) -> gymnasium.Env:
        """An environment to try out: a copy if that is surely faithful, or else the example."""
        if self._function is None:
            with contextlib.suppress(Exception):
                twin = self._make(1)[0]
                if is_gymnasiums(twin) or (
                    self._doubts(twin) is None and not self._leads_back(twin)
                ):
                    return twin
        return self.example

    def games(self, count: int, spaces: Spaces) -> list[Game]:
        """`count` new copies to play, or the one instance."""
        envs = self._make(count) if self.single is None else [self.single]
        for env in envs:
            normalising.fix(env, spaces.statistics)
        return [self._game(env, spaces) for env in envs]

    def examine(self, spaces: Spaces, horizon: int) -> None:
        """Fix any running statistics, and choose between copies and the one instance."""
        with dice.borrowed(dice.GLOBAL):
            cause = self._unfaithful(spaces)
            if cause:
                self.single = self.example
            normalising.settle(self.example, spaces, horizon, lambda: self._playing(spaces))
            if not is_gymnasiums(self.example):
                with contextlib.suppress(NotImplementedError):  # it may serve for its spaces only
                    cause = self._entangled(spaces, horizon) or cause
        if cause == UNSEEDED:
            warn(cause)
        elif cause == UNLIKE and self._function is not None:  # which may be what its author wants
            warn(f"{cause}; each is played as the function made it, so values are means over them")
        elif cause:
            self.single = self.example
            warn(f"{cause}; so the one instance is played in turn, which is slower")

    def _make(self, count: int) -> list[gymnasium.Env]:
        if self._function is not None:
            return [checked_env(_call(self._function)) for _ in range(count)]
        clone = contents.Cloner(self.example)
        envs = [clone() for _ in range(count)]
        for env in envs:
            if env.unwrapped.render_mode == "human":  # or each copy would open a window
                env.unwrapped.render_mode = None
        return envs

    def _game(self, env: gymnasium.Env, spaces: Spaces) -> Game:
        if self._shared is None:
            return Game(env, spaces)
        shared = set(map(id, self._shared + dice.GLOBAL))
        own = [die for die in dice.find(env) if id(die) not in shared]
        return Game(env, spaces, own, self.common)

    @contextlib.contextmanager
    def _playing(self, spaces: Spaces) -> Iterator[Game]:
        """One environment for a trial, with all its generators seeded and later restored."""
        env = self._make(1)[0] if self.single is None else self.single
        with dice.borrowed(found := dice.find(env)):
            yield Game(env, spaces, found)
        if env is not self.single:
            env.close()

    def _unfaithful(self, spaces: Spaces) -> str | None:
        """Why a copy is not like the example, if it is not."""
        if self._function is not None:
            twin = self._make(1)[0]
            if twin.unwrapped is not self.example.unwrapped:
                twin.close()
                return None
            self._function = None  # such as `lambda: env`
        try:
            twin = self._make(1)[0]
        except Exception as error:  # whatever a lock, a file or a user's __reduce__ raises
            return f"the environment cannot be copied ({first_line(error)}), which {_MEND}"
        if self._leads_back(twin):
            return f"a copy of the environment would still use the original, which {_MEND}"
        if (doubts := self._doubts(twin)) is None:
            return None
        # Part of a difference may be the state of an episode. The same play in both removes that.
        trial, traces = Trial(spaces), []
        for env in (self.example, twin):
            with dice.borrowed(found := dice.find(env)):
                traces.append(trial.trace(Game(env, spaces, found)))
        left = set(contents.differences(layers(self.example), layers(twin))).intersection(doubts)
        if left or not trial.same(*traces):
            what = f"loses {min(left)}" if left else "does not behave like it"
            return f"a copy of the environment, made by its own pickling, {what}, which {_MEND}"
        twin.close()
        return None

    def _leads_back(self, twin: gymnasium.Env) -> bool:
        originals = set(map(id, layers(self.example)))
        return any(id(node) in originals for node in contents.walk(twin, code=True))

    def _doubts(self, twin: gymnasium.Env) -> list[str] | None:
        """The attributes in which a copy differs, or None if it is surely the same."""
        found = contents.differences(layers(self.example), layers(twin))
        rebuilt = any(
            getattr(type(layer), name, None) is not getattr(object, name, None)
            for layer in layers(twin)
            for name in _COPY_METHODS
        )
        return found if found or (rebuilt and contents.holds_opaque(self.example)) else None

    def _entangled(self, spaces: Spaces, horizon: int) -> str | None:
        """Find the generators, and say why an episode depends on other episodes, if it does."""
        envs = self._make(3) if self.single is None else [self.single]
        for env in envs:
            normalising.fix(env, spaces.statistics)
        others = dice.find(envs[1]) if self.single is None else dice.GLOBAL
        self._shared = [die for die in dice.find(envs[0]) if any(die is other for other in others)]
        trial = Trial(spaces)
        with dice.borrowed(self._shared):
            self.common = trial.drawn_from(self._game(envs[-1], spaces), self._shared)
            if self.single is not None:
                return None
            game, twin = (self._game(env, spaces) for env in envs[:2])
            cause = trial.entanglement(game, twin, horizon)
        if cause is None:  # closing a copy could otherwise end what it shares with the example
            for env in envs:
                env.close()
        return cause


def _call(function: Callable[[], Any]) -> Any:
    try:
        return function()
    except TypeError as error:
        if error.__traceback__ and error.__traceback__.tb_next is None:  # it was never entered
            raise InputError(
                f"a function that makes the environment must need no arguments ({error})"
            ) from None
        raise
