"""Classical experience for critics and callbacks: weighted samples, and the replay buffer."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from qrkhs.envs import Rollouts
from qrkhs.envs.tabular.visit_counts import CountedRollouts


@dataclass(frozen=True)
class Samples:
    """Visited state-action pairs, with their advantages and weights.

    For any function f, Σ_b weights[b]·f(s_b, a_b) estimates the sum of f over the occupancy.

    Attributes:
        states: indices [B] on a finite MDP, otherwise vectors [B, D].
        actions: indices [B] if there are finitely many actions, otherwise vectors [B, m].
        advantages: the return that followed each pair, minus a baseline, [B].
        weights: the weight of each pair, [B].
        episodes: if the pairs come from rollouts, an identifier of each pair's episode, [B].
    """

    states: Tensor
    actions: Tensor
    advantages: Tensor
    weights: Tensor
    episodes: Tensor | None = None


def episode_numbers(rollouts: Rollouts, horizon: int) -> Tensor:
    """Return an episode identifier for each step, [T, n].

    Each block of `horizon` steps in a column is charged as one episode, and has one identifier.
    """
    length, count = rollouts.alive.shape
    steps, columns = (torch.arange(n, device=rollouts.alive.device) for n in (length, count))
    return steps[:, None] // horizon * count + columns


def samples_of(rollouts: Rollouts, weights: Tensor, gamma: float, horizon: int) -> Samples:
    """Convert whole episodes to `Samples`, with the mean return at each time step as baseline."""
    returns, alive = rollouts.returns_to_go(gamma, horizon), rollouts.alive
    returns = returns - returns.sum(1, keepdim=True) / alive.sum(1, keepdim=True)
    return Samples(rollouts.states[alive], rollouts.actions[alive], returns[alive], weights[alive])


class ReplayBuffer:
    """A replay buffer that holds the latest `size` batches of rollouts.

    Each batch has `ageing` times the weight of the next newer one.
    """

    def __init__(self, size: int, ageing: float) -> None:
        self._size, self._ageing = size, ageing
        self._batches: list[Rollouts] = []
        self._snapshot: object = None

    @property
    def newest(self) -> Rollouts:
        return self._batches[-1]

    def follow(self, snapshot: object) -> None:
        """Empty the buffer if the MDP's `snapshot` is not the one that it was filled from."""
        if self._snapshot not in (None, snapshot):
            self._batches = []
        self._snapshot = snapshot

    def add(self, rollouts: Rollouts) -> None:
        """Add a batch, and drop the oldest if the buffer is full.

        Visit counts and ordinary rollouts cannot be joined, so batches of the other type are
        dropped too. That happens when a run is resumed with a different `rollouts` option.
        """
        same_type = [batch for batch in self._batches if type(batch) is type(rollouts)]
        self._batches = [*same_type, rollouts][-self._size :]

    def everything(self, weigh: Callable[[Rollouts], Tensor]) -> tuple[Rollouts, Tensor]:
        """Return all batches side by side, newest last, and the weight [T, n] of each step.

        The weight is the one from `weigh`, times the batch's share after ageing.
        """
        shares = [self._ageing**age for age in reversed(range(len(self._batches)))]
        joined = self.newest if len(shares) == 1 else self.newest._join_columns(self._batches)
        weights = []
        for batch, share in zip(self._batches, shares, strict=True):
            padding = 0, 0, 0, len(joined.alive) - len(batch.alive)
            weights.append(torch.nn.functional.pad(weigh(batch), padding) * (share / sum(shares)))
        return joined, torch.cat(weights, 1)

    def steps(self) -> float:
        """Return the number of environment steps in the buffer."""
        held = (b.counts if isinstance(b, CountedRollouts) else b.alive for b in self._batches)
        return sum(float(part.sum()) for part in held)

    def state_dict(self) -> list[dict[str, Tensor]]:
        """Return the batches, without the one that the next call of `add` would drop."""
        first_kept = max(0, len(self._batches) + 1 - self._size)
        return [dict(vars(batch)) for batch in self._batches[first_kept:]]

    def load_state_dict(self, state: list[dict[str, Tensor]], device: torch.device) -> None:
        moved = ({name: part.to(device) for name, part in batch.items()} for batch in state)
        self._batches = [(CountedRollouts if "counts" in b else Rollouts)(**b) for b in moved]
