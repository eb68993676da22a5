"""A vector environment: copies that are stepped together, and can be saved without pickling."""

import weakref
from typing import Any, Self

import numpy as np
import torch
from torch import Generator, Tensor

from qrkhs._core.errors import InputError, TrainingError, warn
from qrkhs.envs.base import Actor
from qrkhs.envs.gym import seeding
from qrkhs.envs.gym.copies import CopyPlan
from qrkhs.envs.rollouts import Rollouts
from qrkhs.envs.spaces import Spaces

# For each shared instance, by its `id`: the vector environment that stepped it last.
_LAST_USER: "weakref.WeakValueDictionary[int, VectorEnv]" = weakref.WeakValueDictionary()
_SAVED = ("states", "seeds", "steps", "earned", "cuts")  # checkpoint keys; do not rename them


class VectorEnv:
    """A vector environment, whose episodes continue from one batch of steps to the next.

    We reset each copy ourselves as soon as its episode ends, so no step is wasted and the final
    observation is kept. Every episode has its own seed. That seed and the actions taken since
    determine the copy's state, so a checkpoint stores only these and replays them.

    If the plan is to share one instance, the columns of a batch are consecutive stretches of steps
    on that instance.

    Args:
        plan: how to copy the environment.
        columns: the number of columns in a batch, which is normally the number of copies.
        horizon: the number of steps after which an episode is truncated.
        stagger: cut the copies' first episodes at evenly spaced lengths below this number.
            Otherwise episodes of a fixed length would stay synchronised, and a batch would show
            only one stage of them.

    Attributes:
        finished: the undiscounted returns of the episodes that ended in the latest batch.
    """

    def __init__(
        self,
        plan: CopyPlan,
        columns: int,
        spaces: Spaces,
        device: torch.device,
        horizon: int,
        stagger: int = 0,
    ) -> None:
        self._plan, self._envs = plan, plan.adapters(columns, spaces)
        self._spaces, self._device, self._horizon = spaces, device, horizon
        self._count = len(self._envs)
        self._turns = columns // self._count  # the columns that each copy fills, in sequence
        self._states: np.ndarray | None = None
        self._seeds = np.zeros(self._count, np.int64)
        self._steps = np.zeros(self._count, np.int64)
        self._running_returns = np.zeros(self._count)
        self._cutoffs = stagger * np.arange(self._count) // self._count  # 0 means no cut
        self._actions: list[np.ndarray] = []
        self.finished: list[float] = []

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        if self._plan.method != "share":
            for adapter in self._envs:
                adapter.env.close()

    @torch.no_grad()
    def advance(
        self,
        policy: Actor,
        steps: int,
        generator: Generator,
        greedy: bool = False,
        once: bool = False,
    ) -> Rollouts:
        """Take `steps` steps in each column. With `once`, record only each copy's first episode."""
        with seeding.preserved(self._plan.step_generators):
            if self._acquire() and self._states is not None:
                self._replay()
            parts = self._collect(policy, steps * self._turns, generator, greedy, once)
        if self._turns > 1:
            by_column = (part[:, 0].unflatten(0, (self._turns, -1)) for part in parts)
            parts = [part.transpose(0, 1).contiguous() for part in by_column]
        rollouts = Rollouts(*parts)
        rollouts.last[-1] = True
        return rollouts

    def state_dict(self) -> dict[str, Any]:
        """Return the tensors that are needed to replay each column's current episode."""
        if self._states is None:
            return {}
        arrays = self._states, self._seeds, self._steps, self._running_returns, self._cutoffs
        tensors = (torch.tensor(array.repeat(self._turns, 0)) for array in arrays)
        state = dict(zip(_SAVED, tensors, strict=True))
        return state | {"actions": torch.from_numpy(np.array(self._actions))}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Restore a saved state, by replaying each copy's current episode."""
        if not state:
            return
        arrays = (state[key].cpu().numpy()[: self._count].copy() for key in _SAVED)
        saved, self._seeds, self._steps, self._running_returns, self._cutoffs = arrays
        self._actions = [row[: self._count] for row in state["actions"].cpu().numpy()]
        self._acquire()
        with seeding.preserved(self._plan.step_generators):
            reached = self._replay()
        if not np.array_equal(reached, saved):
            warn(
                "the environment does not repeat itself from a seed, so the resumed run will "
                "differ from an uninterrupted one; draw its randomness from self.np_random"
            )

    def _collect(
        self, policy: Actor, steps: int, generator: Generator, greedy: bool, once: bool
    ) -> list[Tensor]:
        """Step all copies, and return the fields of `Rollouts` with one column for each copy."""
        alive = np.ones(self._count, bool)
        states = self._states
        if states is None:
            states = self._reset(np.zeros((self._count, self._spaces.state_dim)), alive, generator)
        records, chosen, self.finished = [], [], []
        for _ in range(steps):
            action = policy.sample(torch.from_numpy(states).to(self._device), generator, greedy)
            chosen.append(action)
            self._actions.append(self._spaces.decode(action))
            next_states, rewards, terminated, truncated = self._step(self._actions[-1].copy())
            done = terminated | truncated | (self._steps + 1 >= self._horizon)
            ended = done | (self._steps + 1 == self._cutoffs)
            times = self._steps.copy()
            records.append((states, rewards * alive, next_states, alive, terminated, ended, times))
            self._steps += 1
            self._running_returns += rewards
            states = next_states
            if ended.any():
                self.finished += self._running_returns[done].tolist()
                self._cutoffs[ended] = 0
                alive = alive & ~ended if once else alive
                if not alive.any():
                    break
                states = self._reset(states.copy(), ended, generator)
        self._states = states
        del self._actions[: len(self._actions) - self._steps.max()]
        fields = map(np.stack, zip(*records, strict=True))
        first, *rest = (torch.from_numpy(field).to(self._device) for field in fields)
        return [first, torch.stack(chosen), *rest]

    def _step(self, actions: np.ndarray) -> tuple[np.ndarray, ...]:
        results = [env.step(action) for env, action in zip(self._envs, actions, strict=True)]
        observed, rewards, terminated, truncated = map(np.array, zip(*results, strict=True))
        if not np.isfinite(rewards).all():
            raise TrainingError("the environment returned a reward that is NaN or infinite")
        return self._checked(observed), rewards, terminated, truncated

    def _reset(self, states: np.ndarray, mask: np.ndarray, generator: Generator) -> np.ndarray:
        """Start a new episode in each row of `mask`, and write its first state into `states`."""
        shape = (int(mask.sum()),)
        seeds = torch.randint(2**31, shape, generator=generator, device=generator.device)
        self._seeds[mask], self._steps[mask], self._running_returns[mask] = seeds.tolist(), 0, 0
        for row in mask.nonzero()[0]:
            states[row] = self._envs[row].reset(int(self._seeds[row]))
        return self._checked(states)

    def _replay(self) -> np.ndarray:
        """Replay each copy's current episode from its seed, and return the states reached."""
        states = []
        for row, adapter in enumerate(self._envs):
            state = adapter.reset(int(self._seeds[row]))
            for actions in self._actions[len(self._actions) - self._steps[row] :]:
                state, _, terminated, truncated = adapter.step(actions.copy()[row])
                if terminated or truncated:  # the episode went differently this time
                    state = adapter.reset(int(self._seeds[row]))
                    self._steps[row] = self._running_returns[row] = 0
                    break
            states.append(state)
        self._states = self._checked(np.array(states))
        return self._states

    def _acquire(self) -> bool:
        """Take over a shared instance, and return True if its episode must be replayed.

        That is the case if another vector environment, such as an evaluation, has stepped it.
        """
        if self._plan.method != "share":
            return False
        key = id(self._plan.factory.original.unwrapped)
        last, _LAST_USER[key] = _LAST_USER.get(key), self
        return last is not self

    def _checked(self, states: np.ndarray) -> np.ndarray:
        if not np.isfinite(states).all():
            raise TrainingError("the environment returned an observation that is NaN or infinite")
        if self._spaces.discrete_states and (states != states.round()).any():
            raise InputError(
                "an observation is not a whole number, though observation_space is discrete; "
                "use a Box"
            )
        return states
