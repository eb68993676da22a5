"""Discretising a Gymnasium environment that keeps its whole state in the attribute `state`."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any, NamedTuple

import gymnasium
import numpy as np
import torch
from torch import Tensor

from qrkhs._core.errors import InputError, first_line, warn
from qrkhs._core.sampling import seeded
from qrkhs.envs import nested_spaces
from qrkhs.envs.discretisation.lattice import checked_ranges, show_ranges
from qrkhs.envs.discretisation.presets import preset_of
from qrkhs.envs.discretisation.source import RANDOM_STEPS, Source, StepResults, call_observe
from qrkhs.envs.gym import seeding
from qrkhs.envs.gym.adapter import layers
from qrkhs.envs.gym.random_rollouts import RandomPolicy
from qrkhs.envs.gym.task import GymTask
from qrkhs.envs.gym.tolerance import agree, negligible, same_rows

_ROLLOUT_STEPS = 1000  # the length of the random rollout that the checks start from
_REPEATED_STEPS = 60  # about this many steps are repeated in each check
_RESETS = 2**14  # the sample size for the initial distribution
_WIDENING = 2.0  # widens a range seen in random rollouts, since a trained policy goes further
_WHOLE_FLOATS = 2**23  # from this size on, every float32 is a whole number
_OBSERVERS = ("_get_obs", "_get_ob", "_get_observation", "get_obs", "get_observation")
_ADVICE = "give discretise a function of states and actions instead"


class _Step(NamedTuple):
    """One step of a random rollout.

    `container` is the object in which the environment kept `state`, and `seed` fixed the step's
    randomness. `result` is the next state, followed by the reward and `terminated`.
    """

    state: np.ndarray
    container: Any
    action: Any
    seed: int
    observation: np.ndarray
    result: np.ndarray


class GymSource(Source):
    """Steps an environment, under all its wrappers, from states that are written into `state`.

    To check that this is valid, the environment is first rolled out with random actions. Some of
    those steps are then repeated in a new episode with only `state` set, and must give the same
    result. This reveals any other state that the environment keeps, if the rollout depends on it.

    Args:
        real: the task to discretise.
        ranges, observe: as in `discretise`.
        stochastic: whether steps may be random.
    """

    def __init__(
        self, real: GymTask, ranges: Any, observe: Callable[[Tensor], Any] | None, stochastic: bool
    ) -> None:
        self.real, self._stochastic = real, stochastic
        self._env = real._copies.adapters(1, real.spaces)[0]
        self._unwrapped: Any = self._env.env.unwrapped
        with self._preserving_generators():
            self._env.reset(0)
            self._template = self._checked_state()
            rollout = self._random_rollout()
            self._negligible = negligible(np.stack([step.result for step in rollout]))
            self._check_steps(rollout)
            self._observe = self._find_observer(rollout, observe)
        preset = preset_of(self._unwrapped)
        if preset is not None and len(preset.ranges) == len(rollout[0].state):
            self.periodic, self.horizon = preset.periodic, min(real.horizon, preset.horizon)
            ranges = preset.ranges if ranges is None else ranges
        else:
            self.horizon = real.horizon
            ranges = self._default_ranges(rollout) if ranges is None else ranges
        self.ranges = checked_ranges("ranges", ranges, len(rollout[0].state))
        # A preset's ranges are those that a good policy needs, however little a random one uses.
        is_preset = preset is not None and self.ranges.tolist() == list(map(list, preset.ranges))
        visited = [state for step in rollout for state in (step.state, step.result[:-2])]
        self._visited = None if is_preset else torch.from_numpy(np.stack(visited))

    def visited_states(self) -> Tensor | None:
        return self._visited

    def starts(self) -> Tensor:
        states = []
        with self._preserving_generators():
            for seed in range(_RESETS):
                self._env.reset(seed)
                states.append(self._read_state())
        return torch.from_numpy(np.stack(states))

    def observations(self, states: Tensor) -> Tensor:
        with self._preserving_generators():
            return self._observe(states)

    def outcomes(self, states: Tensor, actions: np.ndarray, samples: int) -> StepResults:
        """Take `samples` steps from each of `states` with each action, one step at a time.

        To save resets, the steps follow each other within an episode. A step that is truncated
        may only have met the time limit, so it is taken again as the first step of a new episode.
        """
        results = np.empty((len(states), len(actions), samples, states.shape[1] + 2))
        rows, choices, done = results.reshape(-1, results.shape[-1]), list(actions), True
        steps = ((s, a) for s in states.numpy() for a in choices for _ in range(samples))
        with self._preserving_generators():
            for number, (state, action) in enumerate(steps):
                if not done:
                    self._write_state(state)
                    _, rows[number], done = self._step(action)
                    if not done or rows[number, -1]:  # the last entry is `terminated`
                        continue
                rows[number] = self._first_step(state, action, number)
                done = bool(rows[number, -1])
            if not self._stochastic:
                self._check_table(states.numpy(), choices, results[:, :, 0])
        if not np.isfinite(results).all():
            state = states[np.argwhere(~np.isfinite(results))[0, 0]].tolist()
            raise InputError(f"a step from the state {state} gave NaN or infinity; narrow `ranges`")
        found = torch.from_numpy(results)
        return StepResults(found[..., :-2], found[..., -2], found[..., -1] != 0)

    def _preserving_generators(self) -> AbstractContextManager[None]:
        return seeding.preserved([*seeding.GLOBAL, *self.real._copies.step_generators])

    def _checked_state(self) -> Any:
        """Return the environment's `state`, after checking that it is numeric and can be set."""
        state = getattr(self._unwrapped, "state", None)
        try:
            usable = len(self._read_state()) > 0 and np.isfinite(self._read_state()).all()
        except (AttributeError, TypeError, ValueError):
            usable = False
        if not usable:
            raise self._refusal("it keeps no vector of numbers in an attribute `state`")
        try:
            self._unwrapped.state = state
        except AttributeError:
            raise self._refusal("its `state` is read-only") from None
        return state

    def _read_state(self) -> np.ndarray:
        state = self._unwrapped.state
        state = state.detach().cpu().numpy() if isinstance(state, Tensor) else state
        return np.array(state, np.float64).ravel()

    def _write_state(self, state: np.ndarray, like: Any = None) -> None:
        """Set `state` as floats, in a container `like` the given one, or like that of `reset`."""
        template = self._template if like is None else like
        if isinstance(template, np.ndarray):
            kind = template.dtype if template.dtype.kind == "f" else np.float64
            self._unwrapped.state = state.astype(kind).reshape(template.shape)
        elif isinstance(template, Tensor):
            self._unwrapped.state = torch.tensor(state).to(template * 1.0).view(template.shape)
        else:
            numbers = state.reshape(np.shape(template)).tolist()
            named = getattr(template, "_make", tuple)
            self._unwrapped.state = named(numbers) if isinstance(template, tuple) else numbers

    def _step(self, action: Any) -> tuple[np.ndarray, np.ndarray, bool]:
        """Take a step, and return the observation, the result, and whether the episode is done.

        The result is one vector of the next state, the reward and `terminated`.
        """
        observation, reward, terminated, truncated = self._env.step(action.copy())
        result = np.concatenate([self._read_state(), (reward, terminated)])
        return observation, result, terminated or truncated

    def _first_step(self, state: np.ndarray, action: Any, seed: int) -> np.ndarray:
        """Return the result of a step from `state`, taken as the first step of a new episode.

        The time limit cannot have been reached yet, so a truncation counts as a termination.
        """
        self._env.reset(seed)
        self._write_state(state)
        _, result, done = self._step(action)
        result[-1] = done
        return result

    def _refusal(self, reason: str, advice: str | None = _ADVICE) -> InputError:
        message = f"{type(self._unwrapped).__name__} cannot be put on a grid, because {reason}"
        return InputError(f"{message}; {advice}" if advice else message)

    def _random_rollout(self) -> list[_Step]:
        spaces, rollout = self.real.spaces, []
        blank = torch.zeros(_ROLLOUT_STEPS, spaces.state_dim, dtype=torch.float64)
        actions = spaces.decode(RandomPolicy(spaces).sample(blank, seeded("grid")))
        steps = self.real.horizon  # so that the loop begins with a reset
        for seed, action in enumerate(actions):
            if steps >= self.real.horizon:
                self._env.reset(seed)
                generators, steps = seeding.find(self._env.env), 0
            state, container = self._read_state(), self._unwrapped.state
            seeding.seed(generators, seed)
            observation, result, done = self._step(action)
            rollout.append(_Step(state, container, action, seed, observation, result))
            steps = self.real.horizon if done else steps + 1
        return rollout

    def _repeat(self, step: _Step, seed: int) -> np.ndarray:
        """Repeat `step` in a new episode with the given seed. Return its observation and result.

        The state is set in the precision that it had, so rounding cannot explain a difference.
        """
        self._env.reset(_ROLLOUT_STEPS + step.seed)
        seeding.seed(seeding.find(self._env.env), seed)
        self._write_state(step.state, step.container)
        return np.concatenate(self._step(step.action)[:2])

    def _check_steps(self, rollout: list[_Step]) -> None:
        """Refuse the task unless steps of the rollout can be reproduced by setting `state`.

        We repeat evenly spaced steps, and those with the extreme values of the reward and of
        `terminated`.
        """
        states = np.stack([step.result[:-2] for step in rollout])
        if np.array_equal(states, states.round()) and np.ptp(states, 0).max() < _WHOLE_FLOATS:
            advice = "list their transitions in a TabularMDP instead"
            raise self._refusal("its states are whole numbers", advice)
        seen = np.stack([step.observation for step in rollout])
        bounds = np.concatenate([negligible(seen), self._negligible])
        extremes = (f(rollout, key=lambda s: s.result[i]) for f in (min, max) for i in (-2, -1))
        for step in [*rollout[:: _ROLLOUT_STEPS // _REPEATED_STEPS], *extremes]:
            repeated = self._repeat(step, step.seed)
            if not agree(repeated, np.concatenate([step.observation, step.result]), bounds):
                raise self._refusal(
                    "setting `state` does not set all of its state: a step of a rollout ended "
                    "differently when it was repeated in a new episode"
                )
            if self._stochastic:
                continue
            if not agree(self._repeat(step, -1 - step.seed), repeated, bounds):
                raise self._refusal(RANDOM_STEPS, None)

    def _check_table(self, states: np.ndarray, actions: list[Any], results: np.ndarray) -> None:
        """Refuse the task unless a sample of the table's steps can be reproduced in new episodes.

        This second check is needed because the grid covers states that the rollout did not reach,
        and because the table's steps were taken one after another within an episode. Half of the
        sample is uniform, and half is spread over the distinct values of (reward, `terminated`).
        """
        rng = np.random.default_rng(0)
        keys = results[..., -2:].reshape(-1, 2) @ (1, 1j)  # (reward, terminated) as one number
        _, distinct = np.unique(keys, return_index=True)
        pairs = [rng.choice(among, _REPEATED_STEPS) for among in (len(keys), distinct)]
        for state, action in zip(*np.divmod(np.concatenate(pairs), len(actions)), strict=True):
            repeated = self._first_step(states[state], actions[action], int(state))
            if not agree(repeated, results[state, action], self._negligible):
                raise self._refusal(
                    f"two steps from the state {states[state].tolist()} ended differently",
                    f"give `samples` if they are random, or else {_ADVICE}",
                )

    def _find_observer(
        self, rollout: list[_Step], given: Callable[[Tensor], Any] | None
    ) -> Callable[[Tensor], Tensor]:
        """Return a function from states to observations that reproduces those of the rollout.

        Unless one is `given`, we try the state itself, then the methods in `_OBSERVERS`, and then
        the state passed through the observation wrappers.
        """
        states = torch.from_numpy(np.stack([step.result[:-2] for step in rollout]))
        seen = np.stack([step.observation for step in rollout])
        if given is not None:
            if not same_rows(call_observe(given, states).numpy(), seen):
                raise InputError("observe does not give the observations that the task returns")
            return lambda states: call_observe(given, states)
        names = (name for name in _OBSERVERS if hasattr(self._unwrapped, name))
        methods = map(self._method_observer, names)
        failure = ""
        for observer in (lambda states: states, *methods, self._method_observer(None)):
            try:
                if same_rows(observer(states).numpy(), seen):
                    return observer
            except Exception as error:  # a method with such a name may do anything
                failure = f" ({first_line(error)})"
        raise self._refusal(
            f"neither `state` nor a method `_get_obs()` gives its observations{failure}",
            "give `observe`, a function from states [B, D] to observations",
        )

    def _method_observer(self, name: str | None) -> Callable[[Tensor], Tensor]:
        """Return a function that calls the method `name` and applies the observation wrappers.

        If `name` is None, the wrappers are applied to the state itself.
        """
        env = self._env.env
        wrappers = [w for w in layers(env)[::-1] if isinstance(w, gymnasium.ObservationWrapper)]
        layout = nested_spaces.layout_of(env.observation_space)
        dtype = self._unwrapped.observation_space.dtype

        def observe_one(state: np.ndarray) -> np.ndarray:
            self._write_state(state)
            seen = state.astype(dtype) if name is None else getattr(self._unwrapped, name)()
            for wrapper in wrappers:
                seen = wrapper.observation(seen)
            return nested_spaces.flatten(layout, seen)

        return lambda states: torch.from_numpy(np.stack(list(map(observe_one, states.numpy()))))

    def _default_ranges(self, rollout: list[_Step]) -> np.ndarray:
        """Return the range of each coordinate, [D, 2].

        These are the bounds of the observation space where the observation is the state and is
        bounded. Otherwise they are the range seen in the rollout, widened by `_WIDENING`.
        """
        states = np.stack([step.result[:-2] for step in rollout])
        low, high = states.min(0), states.max(0)
        reach = _WIDENING * np.where(high > low, high - low, np.maximum(1, 1e-9 * abs(low))) / 2
        ranges = np.stack([(low + high) / 2 - reach, (low + high) / 2 + reach], 1)
        space, bounded = self._env.env.observation_space, np.zeros(len(low), bool)
        same = same_rows(states, np.stack([step.observation for step in rollout]))
        if same and isinstance(space, gymnasium.spaces.Box):
            finite = np.isfinite(self.real.spaces.state_ranges or np.inf)
            bounded = finite & (space.low < space.high).ravel()
            ranges[bounded] = np.stack([space.low.ravel(), space.high.ravel()], 1)[bounded]
        if not bounded.all():
            warn(
                f"no bounds are known for coordinates {np.flatnonzero(~bounded).tolist()} of the "
                f"state, so the grid takes {show_ranges(ranges)} from random rollouts; give "
                "`ranges` to choose"
            )
        return ranges
