"""A vector environment whose position can be saved without pickling it."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any, Self

import gymnasium
import numpy as np
import torch
from torch import Generator

from qrkhs._core.errors import TrainingError
from qrkhs.envs.base import Actor
from qrkhs.envs.rollouts import Rollouts
from qrkhs.envs.spaces import Spaces


class Stream:
    """Environments stepped side by side.

    Autoreset is off: we reset a copy when its episode ends, so no step is wasted and the last
    observation is the true one. Every episode starts from a seed of its own. That seed and the
    actions since then are the copy's whole state, and playing them again restores it.

    With `stagger`, the first episodes are cut at even shares of that many steps. Otherwise
    episodes of a fixed length would stay in step, and a batch would show one stage of them only.
    """

    def __init__(
        self,
        makers: Sequence[Callable[[], gymnasium.Env]],
        spaces: Spaces,
        device: torch.device,
        stagger: int = 0,
    ) -> None:
        self._envs: Any = gymnasium.vector.SyncVectorEnv(
            makers, autoreset_mode=gymnasium.vector.AutoresetMode.DISABLED
        )
        self._spaces, self._device, self._count = spaces, device, len(makers)
        self._states: np.ndarray | None = None
        self._seeds = np.zeros(self._count, np.int64)
        self._steps = np.zeros(self._count, np.int64)
        self._earned = np.zeros(self._count)
        self._cuts = stagger * np.arange(self._count) // self._count  # 0: never
        self._actions: list[np.ndarray] = []
        self.finished: list[float] = []  # returns of the episodes that the last batch ended

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self._envs.close()

    @torch.no_grad()
    def advance(
        self,
        policy: Actor,
        steps: int,
        generator: Generator,
        greedy: bool = False,
        once: bool = False,
    ) -> Rollouts:
        """Take `steps` steps in each copy. With `once`, only each copy's first episode counts."""
        alive = np.ones(self._count, bool)
        states = self._reset(alive, generator) if self._states is None else self._states
        records, chosen, self.finished = [], [], []
        for _ in range(steps):
            action = policy.sample(torch.from_numpy(states).to(self._device), generator, greedy)
            chosen.append(action)
            self._actions.append(self._spaces.decode(action))
            observed, rewards, terminated, truncated, _ = self._envs.step(self._actions[-1].copy())
            following, over = self._checked(observed), terminated | truncated
            ended = over | (self._steps + 1 == self._cuts)
            if not np.isfinite(rewards).all():
                raise TrainingError("the environment returned a reward that is NaN or infinite")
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
                states = self._reset(ended, generator)
        self._states = states
        del self._actions[: len(self._actions) - self._steps.max()]
        first, *rest = (
            torch.from_numpy(np.stack(column)).to(self._device)
            for column in zip(*records, strict=True)
        )
        rollouts = Rollouts(first, torch.stack(chosen), *rest)
        rollouts.last[-1] = True
        return rollouts

    def state_dict(self) -> dict[str, Any]:
        if self._states is None:
            return {}
        names = ("states", "seeds", "steps", "earned", "cuts")
        state: dict[str, Any] = {name: torch.tensor(getattr(self, f"_{name}")) for name in names}
        return state | {"actions": torch.from_numpy(np.array(self._actions))}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        if not state:
            return
        self._seeds, self._steps, self._earned, self._cuts = (
            state[name].cpu().numpy().copy() for name in ("seeds", "steps", "earned", "cuts")
        )
        self._actions = list(state["actions"].cpu().numpy())
        # All copies step together, so each one starts its episode when its turn comes.
        observed, _ = self._envs.reset(seed=self._seeds.tolist())
        ended = np.zeros(self._count, bool)
        for remaining in range(len(self._actions), -1, -1):
            restart = ended | (self._steps == remaining)
            if restart.any():
                observed = self._restart(restart)
            if remaining:
                observed, _, terminated, truncated, _ = self._envs.step(
                    self._actions[-remaining].copy()
                )
                ended = terminated | truncated
        self._states = self._checked(observed)
        if not np.array_equal(self._states, state["states"].cpu().numpy()):
            warnings.warn(
                "the environment does not repeat itself from a seed, so the resumed run will "
                "differ from an unbroken one; draw its randomness from self.np_random",
                stacklevel=2,
            )

    def _reset(self, mask: np.ndarray, generator: Generator) -> np.ndarray:
        shape = (int(mask.sum()),)
        seeds = torch.randint(2**31, shape, generator=generator, device=generator.device)
        self._seeds[mask], self._steps[mask], self._earned[mask] = seeds.tolist(), 0, 0
        return self._checked(self._restart(mask))

    def _restart(self, mask: np.ndarray) -> Any:
        return self._envs.reset(seed=self._seeds.tolist(), options={"reset_mask": mask.copy()})[0]

    def _checked(self, observed: Any) -> np.ndarray:
        states = np.array(observed, np.float64).reshape(self._count, -1)
        if not np.isfinite(states).all():
            raise TrainingError("the environment returned an observation that is NaN or infinite")
        return states
