"""Environments stepped side by side, whose position can be saved without pickling them."""

import weakref
from typing import Any, Self

import numpy as np
import torch
from torch import Generator, Tensor

from qrkhs._core.errors import InputError, TrainingError, warn
from qrkhs.envs.base import Actor
from qrkhs.envs.gym import seeding as dice
from qrkhs.envs.gym.checks.cloning import Copies
from qrkhs.envs.rollouts import Rollouts
from qrkhs.envs.spaces import Spaces

# The stream that last stepped each environment which is played in turn, by the latter's id.
_LAST_PLAYER: "weakref.WeakValueDictionary[int, Stream]" = weakref.WeakValueDictionary()


class Stream:
    """Copies of an environment that go on from one batch of steps to the next.

    We reset a copy when its episode ends, so no step is wasted and the last observation is the
    true one. Every episode starts from a seed of its own. That seed and the actions since then
    are the copy's whole state, and playing them again restores it.

    Where there is only the one instance, the columns of a batch are stretches of its play, one
    after the other.

    Args:
        columns: how many copies.
        horizon: episodes are truncated here.
        stagger: the first episodes are cut at even shares of this many steps. Otherwise episodes
            of a fixed length would stay in step, and a batch would show one stage of them only.

    Attributes:
        finished: the returns of the episodes that the last batch ended.
    """

    def __init__(
        self,
        copies: Copies,
        columns: int,
        spaces: Spaces,
        device: torch.device,
        horizon: int,
        stagger: int = 0,
    ) -> None:
        self._copies, self._games = copies, copies.games(columns, spaces)
        self._spaces, self._device, self._horizon = spaces, device, horizon
        self._columns, self._count = columns, len(self._games)
        self._states: np.ndarray | None = None
        self._seeds = np.zeros(self._count, np.int64)
        self._steps = np.zeros(self._count, np.int64)
        self._earned = np.zeros(self._count)
        self._cuts = stagger * np.arange(self._count) // self._count  # 0: never
        self._actions: list[np.ndarray] = []
        self.finished: list[float] = []

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        if self._copies.single is None:
            for game in self._games:
                game.env.close()

    @torch.no_grad()
    def advance(
        self,
        policy: Actor,
        steps: int,
        generator: Generator,
        greedy: bool = False,
        once: bool = False,
    ) -> Rollouts:
        """Take `steps` steps in each column. With `once`, only each copy's first episode counts."""
        turns = self._columns // self._count
        with dice.borrowed(self._copies.common):
            if self._claim() and self._states is not None:
                self._replay()
            parts = self._play(policy, steps * turns, generator, greedy, once)
        if turns > 1:
            parts = [p[:, 0].unflatten(0, (turns, -1)).transpose(0, 1).contiguous() for p in parts]
        rollouts = Rollouts(*parts)
        rollouts.last[-1] = True
        return rollouts

    def state_dict(self) -> dict[str, Any]:
        """The position of each column, as tensors."""
        if self._states is None:
            return {}
        names, turns = ("states", "seeds", "steps", "earned", "cuts"), self._columns // self._count
        state = {n: torch.tensor(getattr(self, f"_{n}").repeat(turns, 0)) for n in names}
        return state | {"actions": torch.from_numpy(np.array(self._actions))}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Go to the position in `state`, by playing each copy's episode again."""
        if not state:
            return
        saved, self._seeds, self._steps, self._earned, self._cuts = (
            state[name].cpu().numpy()[: self._count].copy()
            for name in ("states", "seeds", "steps", "earned", "cuts")
        )
        self._actions = [row[: self._count] for row in state["actions"].cpu().numpy()]
        self._claim()
        with dice.borrowed(self._copies.common):
            reached = self._replay()
        if not np.array_equal(reached, saved):
            warn(
                "the environment does not repeat itself from a seed, so the resumed run will "
                "differ from an unbroken one; draw its randomness from self.np_random"
            )

    def _play(
        self, policy: Actor, steps: int, generator: Generator, greedy: bool, once: bool
    ) -> list[Tensor]:
        """The fields of `Rollouts`, with a column for each copy."""
        alive = np.ones(self._count, bool)
        states = self._states
        if states is None:
            states = self._reset(np.zeros((self._count, self._spaces.state_dim)), alive, generator)
        records, chosen, self.finished = [], [], []
        for _ in range(steps):
            action = policy.sample(torch.from_numpy(states).to(self._device), generator, greedy)
            chosen.append(action)
            self._actions.append(self._spaces.decode(action))
            following, rewards, terminated, truncated = self._step(self._actions[-1].copy())
            over = terminated | truncated | (self._steps + 1 >= self._horizon)
            ended = over | (self._steps + 1 == self._cuts)
            records.append(
                (states, rewards * alive, following, alive, terminated, ended, self._steps.copy())
            )
            self._steps += 1
            self._earned += rewards
            states = following
            if ended.any():
                self.finished += self._earned[over].tolist()
                self._cuts[ended] = 0
                alive = alive & ~ended if once else alive
                if not alive.any():
                    break
                states = self._reset(states.copy(), ended, generator)
        self._states = states
        del self._actions[: len(self._actions) - self._steps.max()]
        first, *rest = (
            torch.from_numpy(np.stack(column)).to(self._device)
            for column in zip(*records, strict=True)
        )
        return [first, torch.stack(chosen), *rest]

    def _step(self, actions: np.ndarray) -> tuple[np.ndarray, ...]:
        results = [game.step(action) for game, action in zip(self._games, actions, strict=True)]
        observed, rewards, terminated, truncated = map(np.array, zip(*results, strict=True))
        if not np.isfinite(rewards).all():
            raise TrainingError("the environment returned a reward that is NaN or infinite")
        return self._checked(observed), rewards, terminated, truncated

    def _reset(self, states: np.ndarray, mask: np.ndarray, generator: Generator) -> np.ndarray:
        """`states`, with the first of a new episode in each row of the mask."""
        shape = (int(mask.sum()),)
        seeds = torch.randint(2**31, shape, generator=generator, device=generator.device)
        self._seeds[mask], self._steps[mask], self._earned[mask] = seeds.tolist(), 0, 0
        for row in mask.nonzero()[0]:
            states[row] = self._games[row].reset(int(self._seeds[row]))
        return self._checked(states)

    def _replay(self) -> np.ndarray:
        """Play each copy's present episode again, and give the states that this reaches."""
        states = []
        for row, game in enumerate(self._games):
            state = game.reset(int(self._seeds[row]))
            for actions in self._actions[len(self._actions) - self._steps[row] :]:
                state, _, terminated, truncated = game.step(actions.copy()[row])
                if terminated or truncated:  # it has not repeated itself
                    state = game.reset(int(self._seeds[row]))
                    self._steps[row] = self._earned[row] = 0
                    break
            states.append(state)
        self._states = self._checked(np.array(states))
        return self._states

    def _claim(self) -> bool:
        """Take the one instance, and say whether another stream, such as an evaluation, had it."""
        if self._copies.single is None:
            return False
        key = id(self._copies.single.unwrapped)
        last, _LAST_PLAYER[key] = _LAST_PLAYER.get(key), self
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
