"""Batches of played steps."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields

import torch
from torch import Tensor


@dataclass(frozen=True)
class Rollouts:
    """Steps with time on the first axis and one column for each environment: [T, n, …].

    Args:
        states: numbers [T, n] on a finite MDP, otherwise vectors [T, n, D].
        actions: numbers [T, n] where actions can be listed, otherwise vectors [T, n, m].
        rewards: [T, n], and zero in the padding.
        next_states: where each step led, like `states`.
        alive: false for the padding after an episode's end.
        terminated: the step led to a terminal state, whose value is zero.
        last: the episode, or the recording of it, ends with this step, for whatever reason.
        steps: how many steps of its episode came before this one.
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
        """Rollouts from one record of all fields a step."""
        rollouts = cls(*(torch.stack(column) for column in zip(*records, strict=True)))
        rollouts.last[-1] = True
        return rollouts

    @classmethod
    def _beside(cls, batches: Sequence[Rollouts]) -> Rollouts:
        """The columns of several batches, the shorter ones padded."""
        length = max(len(batch.alive) for batch in batches)

        def pad(part: Tensor) -> Tensor:
            return torch.cat([part, part.new_zeros(length - len(part), *part.shape[1:])])

        names = [field.name for field in fields(cls)]
        return cls(*(torch.cat([pad(getattr(b, name)) for b in batches], 1) for name in names))

    def totals(self, gamma: float = 1.0) -> Tensor:
        """Σ_t γ^t r_t of each column, [n], with the discount `gamma`."""
        return (gamma ** self.steps.double() * self.rewards).sum(0)

    def returns_to_go(self, gamma: float, window: int) -> Tensor:
        """The return from each step on, [T, n], where each column is one episode.

        Args:
            gamma: the discount.
            window: the most steps that one return sums over.
        """
        returns = self.accumulate(self.rewards, gamma)
        if window < len(returns):
            returns[:-window] = returns[:-window] - gamma**window * returns[window:]
        return returns

    def accumulate(self, terms: Tensor, decay: float) -> Tensor:
        """G_t = terms_t + decay·G_{t+1} within each episode, [T, n], in log T passes.

        Args:
            terms: a number for each step, [T, n].
            decay: the weight of the next step's sum, such as γλ.
        """
        total, carry = terms.clone(), (self.alive & ~self.last).double() * decay
        reach = 1
        while reach < len(total):
            total[:-reach] += carry[:-reach] * total[reach:]
            carry[:-reach] = carry[:-reach] * carry[reach:]
            reach *= 2
        return total
