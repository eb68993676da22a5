"""Classical experience, as critics and callbacks learn from it."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from qrkhs.envs import Rollouts
from qrkhs.envs.tabular.visit_counts import CountedRollouts


@dataclass(frozen=True)
class Samples:
    """Visited state-action pairs. Σ_b weights[b]·f(s_b, a_b) estimates f's sum over the occupancy.

    Attributes:
        states: numbers [B] on a finite MDP, otherwise vectors [B, D].
        actions: numbers [B] where they are listed, otherwise vectors [B, m].
        advantages: the return that followed each, less a baseline, [B].
        weights: [B].
        episodes: if they were played, a number for the episode of each, [B].
    """

    states: Tensor
    actions: Tensor
    advantages: Tensor
    weights: Tensor
    episodes: Tensor | None = None


def episode_numbers(played: Rollouts, horizon: int) -> Tensor:
    """A number [T, n] for each stretch of a column that is charged as one episode."""
    length, count = played.alive.shape
    steps, columns = (torch.arange(n, device=played.alive.device) for n in (length, count))
    return steps[:, None] // horizon * count + columns


def samples_of(played: Rollouts, weights: Tensor, gamma: float, horizon: int) -> Samples:
    """The steps of whole episodes, each return relative to the mean at that step. No critic."""
    returns, alive = played.returns_to_go(gamma, horizon), played.alive
    returns = returns - returns.sum(1, keepdim=True) / alive.sum(1, keepdim=True)
    return Samples(played.states[alive], played.actions[alive], returns[alive], weights[alive])


class Replay:
    """The latest `size` batches. Each counts `ageing` times as much as the one after it."""

    def __init__(self, size: int, ageing: float) -> None:
        self._size, self._ageing = size, ageing
        self._batches: list[Rollouts] = []

    @property
    def newest(self) -> Rollouts:
        return self._batches[-1]

    def add(self, played: Rollouts) -> None:
        """Counted and played steps cannot be mixed, as when a run goes on with other rollouts."""
        alike = [batch for batch in self._batches if type(batch) is type(played)]
        self._batches = [*alike, played][-self._size :]

    def everything(self, weigh: Callable[[Rollouts], Tensor]) -> tuple[Rollouts, Tensor]:
        """All batches side by side, newest last, and each step's weight: `weigh`'s, aged."""
        shares = [self._ageing**age for age in reversed(range(len(self._batches)))]
        played = self._batches[0] if len(shares) == 1 else self.newest._beside(self._batches)
        weights = [
            torch.nn.functional.pad(weigh(batch), (0, 0, 0, len(played.alive) - len(batch.alive)))
            * (share / sum(shares))
            for batch, share in zip(self._batches, shares, strict=True)
        ]
        return played, torch.cat(weights, 1)

    def steps(self) -> float:
        """How many steps the batches hold."""
        held = (b.counts if isinstance(b, CountedRollouts) else b.alive for b in self._batches)
        return sum(float(part.sum()) for part in held)

    def state_dict(self) -> list[dict[str, Tensor]]:
        """The batches that the next one will not push out."""
        return [
            dict(vars(batch))
            for batch in self._batches[max(0, len(self._batches) + 1 - self._size) :]
        ]

    def load_state_dict(self, state: list[dict[str, Tensor]], device: torch.device) -> None:
        moved = ({name: part.to(device) for name, part in batch.items()} for batch in state)
        self._batches = [(CountedRollouts if "counts" in b else Rollouts)(**b) for b in moved]
