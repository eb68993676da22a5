"""A Gymnasium environment that keeps its whole state in the attribute `state`."""

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import gymnasium
import numpy as np
import torch
from torch import Tensor

from qrkhs._core.errors import InputError, first_line, warn
from qrkhs._core.sampling import seeded
from qrkhs.envs import nested_spaces as nesting
from qrkhs.envs.discretisation.lattice import checked_ranges
from qrkhs.envs.discretisation.presets import preset_of
from qrkhs.envs.discretisation.source import RANDOM, Outcomes, Source, observed
from qrkhs.envs.gym import seeding as dice
from qrkhs.envs.gym.adapter import layers
from qrkhs.envs.gym.checks.determinism import RandomPlay
from qrkhs.envs.gym.task import GymTask

_PLAYED_STEPS, _REPEATED_STEPS = 1000, 60  # of the check that setting `state` is enough
_RESETS = 2**14  # whose histogram is the start
_WIDENING = 2.0  # of a range that comes from random play: a trained policy goes further
_TOLERANCE = 1e-5  # relative and absolute; an environment may round its state to float32
_OBSERVERS = ("_get_obs", "_get_ob", "_get_observation", "get_obs", "get_observation")
_MEND = "give discretise a function of states and actions instead"


@dataclass(frozen=True)
class _Step:
    """A step of real play. `seed` fixed its randomness, and `result` is as from `_step`."""

    state: np.ndarray
    action: Any
    seed: int
    observation: np.ndarray
    result: np.ndarray


class SettableSource(Source):
    """Steps the environment, under all its wrappers, from states that are written into it.

    First it is played. Steps of that play are then taken again from a fresh episode with only
    `state` set, and must end alike. So whatever else the environment remembers is found out, if
    random play meets it.

    Args:
        real: the task. The others are as in `discretise`.
        random: whether its steps may be random.
    """

    def __init__(
        self, real: GymTask, ranges: Any, observe: Callable[[Tensor], Any] | None, random: bool
    ) -> None:
        self.real, self._random = real, random
        self._game = real._copies.games(1, real.spaces)[0]
        self._bare: Any = self._game.env.unwrapped
        with self._borrowed():
            self._game.reset(0)
            self._form = self._first_state()
            played = self._play()
            self._check_steps(played)
            self._observe = self._observer(played, observe)
        preset = preset_of(self._bare)
        if preset is not None and len(preset.ranges) == len(played[0].state):
            self.periodic, self.horizon = preset.periodic, min(real.horizon, preset.horizon)
            ranges = preset.ranges if ranges is None else ranges
        else:
            self.horizon = real.horizon
            ranges = self._ranges_of(played) if ranges is None else ranges
        self.ranges = checked_ranges("ranges", ranges, len(played[0].state))

    def starts(self) -> Tensor:
        states = []
        with self._borrowed():
            for seed in range(_RESETS):
                self._game.reset(seed)
                states.append(self._read())
        return torch.from_numpy(np.stack(states))

    def observations(self, states: Tensor) -> Tensor:
        with self._borrowed():
            return self._observe(states)

    def outcomes(self, states: Tensor, actions: np.ndarray, samples: int) -> Outcomes:
        results = np.empty((len(states), len(actions), samples, states.shape[1] + 2))
        rows, choices, over = results.reshape(-1, results.shape[-1]), list(actions), True
        steps = ((s, a) for s in states.numpy() for a in choices for _ in range(samples))
        with self._borrowed():
            for number, (state, action) in enumerate(steps):
                if not over:  # going on with the episode saves a reset
                    self._write(state)
                    _, rows[number], over = self._step(action)
                    if not over or rows[number, -1]:
                        continue
                rows[number] = self._first_step(state, action, number)
                over = bool(rows[number, -1])
            if not self._random:
                self._check_table(states.numpy(), choices, results[:, :, 0])
        if not np.isfinite(results).all():
            state = states[np.argwhere(~np.isfinite(results))[0, 0]].tolist()
            raise InputError(f"a step from the state {state} gave NaN or infinity; narrow `ranges`")
        found = torch.from_numpy(results)
        return Outcomes(found[..., :-2], found[..., -2], found[..., -1] != 0)

    # Reading, writing and stepping.

    @contextlib.contextmanager
    def _borrowed(self) -> Iterator[None]:
        with dice.borrowed([*dice.GLOBAL, *self.real._copies.common]):
            yield

    def _first_state(self) -> Any:
        state = getattr(self._bare, "state", None)
        try:
            usable = len(self._read()) > 0 and np.isfinite(self._read()).all()
        except (AttributeError, TypeError, ValueError):
            usable = False
        if not usable:
            raise self._refusal("it keeps no vector of numbers in an attribute `state`")
        try:
            self._bare.state = state
        except AttributeError:
            raise self._refusal("its `state` is read-only") from None
        return state

    def _read(self) -> np.ndarray:
        state = self._bare.state
        state = state.detach().cpu().numpy() if isinstance(state, Tensor) else state
        return np.array(state, np.float64).ravel()

    def _write(self, state: np.ndarray) -> None:
        """In the kind of container that `reset` uses, but always as real numbers."""
        form = self._form
        if isinstance(form, np.ndarray):
            kind = form.dtype if form.dtype.kind == "f" else np.float64
            self._bare.state = state.astype(kind).reshape(form.shape)
        elif isinstance(form, Tensor):
            self._bare.state = torch.tensor(state).to(form * 1.0).view(form.shape)
        else:
            numbers = state.reshape(np.shape(form)).tolist()
            named = getattr(form, "_make", tuple)
            self._bare.state = named(numbers) if isinstance(form, tuple) else numbers

    def _step(self, action: Any) -> tuple[np.ndarray, np.ndarray, bool]:
        """The observation; next state, reward and `terminated` in a row; and whether it is over."""
        observation, reward, terminated, truncated = self._game.step(action.copy())
        result = np.concatenate([self._read(), (reward, terminated)])
        return observation, result, terminated or truncated

    def _first_step(self, state: np.ndarray, action: Any, seed: int) -> np.ndarray:
        """The result in a new episode. No time is up yet, so a truncation too is a true end."""
        self._game.reset(seed)
        self._write(state)
        _, result, over = self._step(action)
        result[-1] = over
        return result

    def _refusal(self, reason: str, mend: str | None = _MEND) -> InputError:
        message = f"{type(self._bare).__name__} cannot be put on a grid, because {reason}"
        return InputError(f"{message}; {mend}" if mend else message)

    # Checking that this is the task.

    def _play(self) -> list[_Step]:
        spaces, played = self.real.spaces, []
        blank = torch.zeros(_PLAYED_STEPS, spaces.state_dim, dtype=torch.float64)
        steps = self.real.horizon
        for seed, action in enumerate(
            spaces.decode(RandomPlay(spaces).sample(blank, seeded("grid")))
        ):
            if steps >= self.real.horizon:
                self._game.reset(seed)
                generators, steps = dice.find(self._game.env), 0
            state = self._read()
            dice.seed(generators, seed)
            observation, result, over = self._step(action)
            played.append(_Step(state, action, seed, observation, result))
            steps = self.real.horizon if over else steps + 1
        return played

    def _again(self, step: _Step, seed: int) -> np.ndarray:
        """The observation and the result of `step` in a new episode, with randomness of `seed`."""
        self._game.reset(_PLAYED_STEPS + step.seed)
        dice.seed(dice.find(self._game.env), seed)
        self._write(step.state)
        return np.concatenate(self._step(step.action)[:2])

    def _check_steps(self, played: list[_Step]) -> None:
        if all(np.array_equal(step.result[:-2], step.result[:-2].round()) for step in played):
            raise self._refusal(
                "its states are whole numbers", "list their transitions in a TabularMDP instead"
            )
        # Beside steps from all over, those that stand out: an end, the least and the best reward.
        outstanding = (
            pick(played, key=lambda s: s.result[i]) for pick in (min, max) for i in (-2, -1)
        )
        for step in [*played[:: _PLAYED_STEPS // _REPEATED_STEPS], *outstanding]:
            again = self._again(step, step.seed)
            if not _alike(again, np.concatenate([step.observation, step.result])):
                raise self._refusal(
                    "setting `state` does not set all of its state: a step of its play ended "
                    "differently when it was taken again in a new episode"
                )
            if not self._random and not _alike(self._again(step, -1 - step.seed), again):
                raise self._refusal(RANDOM, None)

    def _check_table(self, states: np.ndarray, actions: list[Any], results: np.ndarray) -> None:
        """The grid goes where play did not, and its steps followed each other in one episode."""
        stream = np.random.default_rng(0)
        rare = np.unique(results[..., -2:].reshape(-1, 2) @ (1, np.pi), return_index=True)[1]
        pairs = [stream.choice(among, _REPEATED_STEPS) for among in (results[..., 0].size, rare)]
        for state, action in zip(*np.divmod(np.concatenate(pairs), len(actions)), strict=True):
            again = self._first_step(states[state], actions[action], int(state))
            if not _alike(again, results[state, action]):
                raise self._refusal(
                    f"two steps from the state {states[state].tolist()} ended differently",
                    f"give `samples` if they are random, or else {_MEND}",
                )

    def _observer(
        self, played: list[_Step], given: Callable[[Tensor], Any] | None
    ) -> Callable[[Tensor], Tensor]:
        """The first way from states to observations that gives those of the play."""
        states = torch.from_numpy(np.stack([step.result[:-2] for step in played]))
        seen = np.stack([step.observation for step in played])
        if given is not None:
            if not _alike(observed(given, states).numpy(), seen):
                raise InputError(
                    "observe does not give the observations that the task gave in play"
                )
            return lambda states: observed(given, states)
        methods = (self._by_method(name) for name in _OBSERVERS if hasattr(self._bare, name))
        failure = ""
        for way in (lambda states: states, *methods, self._by_method(None)):
            try:
                if _alike(way(states).numpy(), seen):
                    return way
            except Exception as error:  # a method of that name may be anything
                failure = f" ({first_line(error)})"
        raise self._refusal(
            f"neither `state` nor a method `_get_obs()` gives its observations{failure}",
            "give `observe`, a function from states [B, D] to observations",
        )

    def _by_method(self, name: str | None) -> Callable[[Tensor], Tensor]:
        """The method's result, or for None the state itself, as the wrappers would show it."""
        env = self._game.env
        wrappers = [w for w in layers(env)[::-1] if isinstance(w, gymnasium.ObservationWrapper)]
        layout, dtype = nesting.layout_of(env.observation_space), self._bare.observation_space.dtype

        def one(state: np.ndarray) -> np.ndarray:
            self._write(state)
            seen = state.astype(dtype) if name is None else getattr(self._bare, name)()
            for wrapper in wrappers:
                seen = wrapper.observation(seen)
            return nesting.flatten(layout, seen)

        return lambda states: torch.from_numpy(np.stack([one(state) for state in states.numpy()]))

    def _ranges_of(self, played: list[_Step]) -> np.ndarray:
        """The bounds of the observations where those are the state, and otherwise from play."""
        states = np.stack([step.result[:-2] for step in played])
        low, high = states.min(0), states.max(0)
        reach = _WIDENING * np.where(high > low, high - low, 1) / 2
        ranges = np.stack([(low + high) / 2 - reach, (low + high) / 2 + reach], 1)
        space, bounded = self._game.env.observation_space, np.zeros(len(low), bool)
        same = _alike(states, np.stack([step.observation for step in played]))
        if same and isinstance(space, gymnasium.spaces.Box):
            bounded = (
                np.isfinite(self.real.spaces.state_ranges or np.inf)
                & (space.low < space.high).ravel()
            )
            ranges[bounded] = np.stack([space.low.ravel(), space.high.ravel()], 1)[bounded]
        if not bounded.all():
            warn(
                f"no bounds are known for coordinates {np.flatnonzero(~bounded).tolist()} of the "
                f"state, so the grid takes {ranges.round(4).tolist()} from random play; give "
                "`ranges` to choose"
            )
        return ranges


def _alike(first: np.ndarray, second: np.ndarray) -> bool:
    same_shape = first.shape == second.shape
    return same_shape and np.allclose(first, second, _TOLERANCE, _TOLERANCE, equal_nan=True)
