"""Classical experience: playing it, and what is learned from."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Generator, Tensor

from qrkhs.envs import Environment, GymTask, Rollouts, TabularMDP
from qrkhs.envs.stream import Stream
from qrkhs.modules import Policy

_RECENT_EPISODES = 20


@dataclass(frozen=True)
class Samples:
    """State-action pairs with returns less a baseline. Σ weights·f estimates Σ ν f."""

    states: Tensor
    actions: Tensor
    advantages: Tensor
    weights: Tensor


def step_weights(env: Environment, played: Rollouts) -> Tensor:
    """The weight of each step [T, n] in a sum over the occupancy.

    On a finite MDP it is γ^t, which gives the exact gradient. Elsewhere runs are judged by their
    undiscounted return, and all steps count alike, as is usual in practice.
    """
    if isinstance(env, TabularMDP):
        counted = played.alive & (played.steps < env.horizon)
        return counted * env.gamma ** played.steps.double() / played.alive.shape[1]
    return played.alive.double() / played.alive.sum()


class Player:
    """Plays a trainer's rollouts, and remembers the latest returns."""

    def __init__(self, env: Environment) -> None:
        self._env = env
        self._stream: Stream | None = None
        self._recent: list[float] = []
        self.mean_return: float | None = None

    def episodes(self, policy: Policy, count: int, generator: Generator, horizon: int) -> Rollouts:
        """Whole episodes from fresh starts."""
        played = self._env.rollout(policy, count, generator, horizon)
        self.mean_return = float(played.rewards[: self._env.horizon].sum(0).mean())
        return played

    def steps(self, policy: Policy, envs: int, steps: int, generator: Generator) -> Rollouts:
        """The next steps of environments that go on from call to call."""
        stream = self._open(envs)
        played = stream.advance(policy, steps, generator)
        self._recent = (self._recent + stream.finished)[
            -max(_RECENT_EPISODES, len(stream.finished)) :
        ]
        returns = self._recent or stream._earned.tolist()  # so far, until an episode has ended
        self.mean_return = sum(returns) / len(returns)
        return played

    def state_dict(self) -> dict[str, Any]:
        stream = self._stream and self._stream.state_dict()
        return {"recent": self._recent, "mean_return": self.mean_return, "stream": stream}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._recent, self.mean_return = list(state["recent"]), state["mean_return"]
        if state["stream"]:
            self._open(len(state["stream"]["seeds"])).load_state_dict(state["stream"])

    def _open(self, envs: int) -> Stream:
        assert isinstance(self._env, GymTask)
        self._stream = self._stream or self._env._stream(envs, stagger=True)
        return self._stream


class Replay:
    """The latest `size` batches. Each counts `ageing` times as much as the one after it."""

    def __init__(self, env: Environment, size: int, ageing: float) -> None:
        self._env, self._size, self._ageing = env, size, ageing
        self._batches: list[Rollouts] = []

    def add(self, played: Rollouts) -> None:
        self._batches = [*self._batches, played][-self._size :]

    def everything(self) -> tuple[Rollouts, Tensor]:
        """All batches side by side, newest last, and the weight of each step."""
        shares = [self._ageing**age for age in reversed(range(len(self._batches)))]
        played = self._batches[0] if len(shares) == 1 else Rollouts._beside(self._batches)
        weights = [
            torch.nn.functional.pad(
                step_weights(self._env, b), (0, 0, 0, len(played.alive) - len(b.alive))
            )
            * (share / sum(shares))
            for b, share in zip(self._batches, shares, strict=True)
        ]
        return played, torch.cat(weights, 1)

    def state_dict(self) -> list[dict[str, Tensor]]:
        """The batches that the next one will not push out."""
        return [
            dict(vars(batch))
            for batch in self._batches[max(0, len(self._batches) + 1 - self._size) :]
        ]

    def load_state_dict(self, state: list[dict[str, Tensor]]) -> None:
        device = self._env.device
        self._batches = [Rollouts(**{k: v.to(device) for k, v in batch.items()}) for batch in state]
