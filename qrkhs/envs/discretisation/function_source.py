"""Discretising a task that is given as a batched function of states and actions."""

import contextlib
import functools
import numbers
from collections.abc import Callable
from typing import Any

import gymnasium
import numpy as np
import torch
from torch import Tensor

from qrkhs._core.errors import InputError, whole
from qrkhs._core.sampling import seeded
from qrkhs._core.tensors import as_real
from qrkhs.envs.discretisation.lattice import checked_ranges
from qrkhs.envs.discretisation.source import RANDOM_STEPS, Source, StepResults, call_observe
from qrkhs.envs.gym import seeding
from qrkhs.envs.gym.adapter import accepts
from qrkhs.envs.gym.random_rollouts import RandomPolicy
from qrkhs.envs.gym.task import GymTask
from qrkhs.envs.tabular.horizon import DefaultHorizon

_FORM = "(next states [B, D], rewards [B]), and if episodes can end, terminated [B] as a third"
_HORIZON = DefaultHorizon(100)  # the default, since a function has no time limit
_UNIFORM_STARTS = 2**16  # the number of Sobol points that stand for a uniform first state
_REPEATED_STEPS = 1000  # at least this many steps are repeated, to detect random dynamics
_EPISODES, _MAX_STEPS = 16, 1000  # the random rollouts that show how much of the ranges is used


def is_step_function(task: Any) -> bool:
    """Return True if `task` is a function of two arguments, rather than an environment factory."""
    if not callable(task) or isinstance(task, type | gymnasium.Env):
        return False
    function = task.forward if isinstance(task, torch.nn.Module) else task
    try:
        return accepts(function, "states", "actions") and not accepts(function)
    except ValueError:  # some built-in functions have no signature
        return False


class FunctionSource(Source):
    """A task defined by a batched function `step(states, actions)`.

    `stochastic` says whether steps may be random. The other arguments are those of `discretise`.
    """

    def __init__(
        self,
        step: Callable[[Tensor, Tensor], Any],
        ranges: Any,
        actions: Any,
        start: Any,
        observe: Callable[[Tensor], Any] | None,
        horizon: int | None,
        stochastic: bool,
    ) -> None:
        if ranges is None or actions is None:
            raise InputError(
                "a step function needs `ranges`, (low, high) for each coordinate of the state, and "
                "`actions`, their number or (low, high) for each of their coordinates"
            )
        self.ranges, self._stochastic = checked_ranges("ranges", ranges), stochastic
        self.horizon = _HORIZON if horizon is None else horizon
        self._step, self._observe = step, observe
        self._start, self._uniform_start = self._checked_start(start), start is None
        self._generators = seeding.find([step, observe])
        with seeding.preserved(self._generators):
            width = self.observations(self._start[:1]).shape[1]
            arguments = step, observe, self._start, width, _action_space(actions)
            self.real = GymTask(
                functools.partial(_FunctionEnv, *arguments), horizon=int(self.horizon)
            )

    def starts(self) -> Tensor:
        return self._start

    def visited_states(self) -> Tensor | None:
        if self._uniform_start:
            return None
        spaces, generator, visited = self.real.spaces, seeded("grid"), [self._start]
        states = self._start[torch.linspace(0, len(self._start) - 1, _EPISODES).long()]
        # The table only needs steps from the grid, so the function may fail anywhere else.
        with seeding.preserved(self._generators), contextlib.suppress(Exception):
            seeding.seed(self._generators, 0)
            for _ in range(min(self.horizon, _MAX_STEPS)):
                actions = spaces.decode(RandomPolicy(spaces).sample(states, generator))
                states, _, ended = _call_step(self._step, states, torch.tensor(actions))
                visited.append(states)
                if not len(states := states[~ended]):
                    break
        return torch.cat(visited)

    def observations(self, states: Tensor) -> Tensor:
        return states if self._observe is None else call_observe(self._observe, states)

    def outcomes(self, states: Tensor, actions: np.ndarray, samples: int) -> StepResults:
        shape, choices = (len(states), len(actions)), torch.tensor(actions)
        pairs = states.repeat_interleave(len(actions), 0), torch.cat([choices] * len(states))
        with seeding.preserved(self._generators):
            seeding.seed(self._generators, 0)
            drawn = [_call_step(self._step, *pairs) for _ in range(samples)]
            for _ in range(0 if self._stochastic else 1 + _REPEATED_STEPS // len(pairs[0])):
                if not all(map(torch.equal, drawn[0], _call_step(self._step, *pairs))):
                    raise InputError(f"the function cannot be put on a grid: {RANDOM_STEPS}")
        parts = zip(*drawn, strict=True)
        return StepResults(*(torch.stack(part, 1).unflatten(0, shape) for part in parts))

    def _checked_start(self, start: Any) -> Tensor:
        """Return the first states [n, D]: the user's, or else a uniform sample of the ranges."""
        dims = len(self.ranges)
        if start is None:
            sequence = torch.quasirandom.SobolEngine(dims, scramble=True, seed=0)
            low, high = self.ranges.T
            return torch.lerp(low, high, sequence.draw(_UNIFORM_STARTS, dtype=torch.float64))
        states = as_real("start", start).cpu()
        if not states.numel() or states.dim() > 2 or (dims > 1 and states.shape[-1:] != (dims,)):
            raise InputError(
                f"start has shape {list(states.shape)}; give one state [{dims}], or equally "
                f"likely ones [n, {dims}]"
            )
        return states.reshape(-1, dims).clone()


class _FunctionEnv(gymnasium.Env):
    """The step function as a Gymnasium environment, for evaluating policies off the grid."""

    def __init__(
        self,
        step: Callable[[Tensor, Tensor], Any],
        observe: Callable[[Tensor], Any] | None,
        starts: Tensor,
        width: int,
        actions: gymnasium.Space,
    ) -> None:
        self._step, self._observe, self._starts, self._state = step, observe, starts, starts[:1]
        self.observation_space = gymnasium.spaces.Box(-np.inf, np.inf, (width,), np.float64)
        self.action_space = actions

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, dict[str, Any]]:
        super().reset(seed=seed)
        self._state = self._starts[self.np_random.integers(len(self._starts))][None]
        return self._observation(), {}

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        self._state, reward, ended = _call_step(self._step, self._state, torch.tensor(action)[None])
        return self._observation(), float(reward), bool(ended), False, {}

    def _observation(self) -> np.ndarray:
        state = self._state
        observation = state if self._observe is None else call_observe(self._observe, state)
        return observation[0].numpy().copy()


def _call_step(
    step: Callable[[Tensor, Tensor], Any], states: Tensor, actions: Tensor
) -> StepResults:
    """Call the user's function and check its result. It gets copies, so it may modify them."""
    with torch.no_grad():
        result = step(states.clone(), actions.clone())
    if not isinstance(result, tuple | list) or len(result) not in (2, 3):
        raise InputError(f"the step function must return {_FORM}")
    names, count = ("next states", "rewards", "terminated"), len(states)
    parts = zip(names, (*result, False), strict=False)
    next_states, *rest = (as_real(f"the step function's {n}", part).cpu() for n, part in parts)
    shapes = [list(part.shape) for part in (next_states, *rest)][: len(result)]
    flat = states.shape[1] == 1 and next_states.shape == (count,)
    fits = flat or next_states.shape == states.shape
    if not fits or any(shape not in ([], [count], [count, 1]) for shape in shapes[1:]):
        raise InputError(
            f"the step function gave shapes {shapes} for states {list(states.shape)}; it must "
            f"return {_FORM}"
        )
    rewards, ended = (part.reshape(-1).expand(count) for part in rest)
    return StepResults(next_states.reshape(states.shape).clone(), rewards.clone(), ended != 0)


def _action_space(actions: Any) -> gymnasium.Space:
    if isinstance(actions, numbers.Real):
        return gymnasium.spaces.Discrete(whole("actions", actions))
    low, high = checked_ranges("actions", actions).T.numpy()
    return gymnasium.spaces.Box(low, high, dtype=np.float64)
