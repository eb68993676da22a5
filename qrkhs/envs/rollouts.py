"""`Rollouts`: a batch of recorded steps, and the returns computed from it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields

import torch
from torch import Tensor


@dataclass(frozen=True)
class Rollouts:
    """A batch of steps, with time on the first axis and one column for each environment.

    Args:
        states: state indices [T, n] on a finite MDP, otherwise state vectors [T, n, D].
        actions: action indices [T, n] for a finite set of actions, otherwise vectors [T, n, m].
        rewards: the reward of each step, [T, n]. It is zero in the padding.
        next_states: the state that each step led to, in the same form as `states`.
        alive: True for real steps, and False for the padding after an episode has ended.
        terminated: True where the step led to a terminal state, whose value is zero.
        last: True where the episode or the recording ends with this step, for whatever reason.
        steps: the time t of each step within its episode, counted from 0.
    """

    states: Tensor
    actions: Tensor
    rewards: Tensor
    next_states: Tensor
    alive: Tensor
    terminated: Tensor
    last: Tensor
    steps: Tensor

    @classmethod
    def _stack(cls, records: Sequence[Sequence[Tensor]]) -> Rollouts:
        """Build rollouts from one record for each time step, which lists all fields in order."""
        rollouts = cls(*(torch.stack(column) for column in zip(*records, strict=True)))
        rollouts.last[-1] = True
        return rollouts

    @classmethod
    def _join_columns(cls, batches: Sequence[Rollouts]) -> Rollouts:
        """Join the columns of several batches, padding the shorter batches at the end."""
        length = max(len(batch.alive) for batch in batches)

        def pad(part: Tensor) -> Tensor:
            return torch.cat([part, part.new_zeros(length - len(part), *part.shape[1:])])

        names = [field.name for field in fields(cls)]
        return cls(*(torch.cat([pad(getattr(b, name)) for b in batches], 1) for name in names))

    def totals(self, gamma: float = 1.0) -> Tensor:
        """Return Σ_t γ^t r_t for each column, [n], where γ is `gamma`."""
        return (gamma ** self.steps.double() * self.rewards).sum(0)

    def returns_to_go(self, gamma: float, window: int) -> Tensor:
        """Return G_t = Σ_{k<window} γ^k r_{t+k} for each step, [T, n].

        Each column must hold a single episode.

        Args:
            gamma: the discount factor γ.
            window: the maximum number of steps that one return sums over.
        """
        returns = self.accumulate(self.rewards, gamma)
        if window < len(returns):
            returns[:-window] = returns[:-window] - gamma**window * returns[window:]
        return returns

    def accumulate(self, terms: Tensor, decay: float) -> Tensor:
        """Return G_t = terms_t + decay·G_{t+1} within each episode, [T, n].

        Each pass doubles the number of steps that are summed, so log₂ T passes are enough.

        Args:
            terms: one number for each step, [T, n].
            decay: the weight of the next step's sum, such as γλ.
        """
        total, factors = terms.clone(), (self.alive & ~self.last).double() * decay
        offset = 1
        while offset < len(total):
            total[:-offset] += factors[:-offset] * total[offset:]
            factors[:-offset] = factors[:-offset] * factors[offset:]
            offset *= 2
        return total
