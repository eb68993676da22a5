"""Any number of episodes of a finite MDP, kept as how often each step was taken.

The counts of (t, s, a, r, s′) are a sufficient statistic of the episodes, and their law can be
drawn exactly in a time that does not grow with their number. Whatever a critic sums along an
episode is replaced by its expectation given the counts. That has the same mean and less variance.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import cast

import numpy as np
import torch
from torch import Generator, Tensor
from torch.nn.utils.rnn import pad_sequence

from qrkhs._core import limits
from qrkhs._core.errors import InputError
from qrkhs._core.sampling import numpy_stream
from qrkhs.envs.rollouts import Rollouts
from qrkhs.envs.tabular.mdp import TabularMDP


@dataclass(frozen=True)
class CountedRollouts(Rollouts):
    """Row t lists the distinct steps taken at time t, so a column is no episode.

    Attributes:
        counts: how many episodes took each, [T, n].
        batches: the batch that each belongs to, [T, n]. Episodes go on only within their own.
    """

    counts: Tensor
    batches: Tensor

    @classmethod
    def _beside(cls, batches: Sequence[Rollouts]) -> Rollouts:
        numbered = []
        for number, batch in enumerate(batches):
            assert isinstance(batch, CountedRollouts)
            numbered.append(replace(batch, batches=torch.full_like(batch.batches, number)))
        return super()._beside(numbered)

    def plus(self, more: CountedRollouts) -> CountedRollouts:
        """These episodes and `more` of the same policy, as one batch."""
        return cast(CountedRollouts, super()._beside([self, more]))

    def totals(self, gamma: float = 1.0) -> Tensor:
        raise InputError('rollouts="match" keeps counts of steps, not episodes; use returns_to_go')

    def returns_to_go(self, gamma: float, window: int) -> Tensor:
        whole = self.accumulate(self.rewards, gamma)
        returns = whole.clone()
        for start in range(len(whole) - window):
            beyond = whole[start + window]
            for step in reversed(range(start, start + window)):
                beyond = gamma * self._onward(step, beyond)
            returns[start] -= beyond
        return returns

    def accumulate(self, terms: Tensor, decay: float) -> Tensor:
        total = terms.clone()
        for step in reversed(range(len(total) - 1)):
            total[step] += decay * self._onward(step, total[step + 1])
        return total

    def _onward(self, step: int, values: Tensor) -> Tensor:
        """For each entry of row `step`, the mean of `values` [n] over the steps that follow it."""
        stride = 1 + int(max(self.states[step + 1].max(), self.next_states[step].max()))
        size = stride * (1 + int(self.batches[step].max()))
        places = self.batches[step + 1] * stride + self.states[step + 1]
        weights = self.counts[step + 1]
        sums, counts = (places.bincount(w, size) for w in (weights * values, weights))
        means = (sums / counts.clamp_min(1))[self.batches[step] * stride + self.next_states[step]]
        return means * (self.alive[step] & ~self.terminated[step])


def count_episodes(
    env: TabularMDP, table: Tensor, episodes: int, length: int, generator: Generator
) -> CountedRollouts:
    """That many `episodes` of at most `length` steps under a policy's `table` [S, A].

    Those that stand in one state are alike from there on, so one multinomial draw splits them.
    """
    chances = (table[..., None] * env._chances).flatten(1).cpu().numpy()
    successors, stream = env._successors.flatten().cpu().numpy(), numpy_stream(generator)
    width, widest = chances.shape[1], 0
    crowds = _split(np.array([episodes]), env.initial.cpu().numpy()[None], stream)[0]
    edges: list[Tensor] = []
    counts: list[Tensor] = []
    while len(edges) < length and crowds.any():
        (states,) = crowds.nonzero()
        flows = _split(crowds[states], chances[states], stream)
        row, column = flows.nonzero()
        taken, count = states[row] * width + column, flows[row, column]
        edges.append(torch.from_numpy(taken))
        counts.append(torch.from_numpy(count))
        widest = max(widest, len(taken))
        limits.check_size(
            "distinct steps", len(edges) * widest, limits.RECORDED_STEPS, "give rollouts a number"
        )
        crowds = np.bincount(successors[taken], count, env.n_states + 1)[:-1].astype(np.int64)
    edge, number = (pad_sequence(rows, batch_first=True).to(env.device) for rows in (edges, counts))
    alive, following = number > 0, env._successors.take(edge)
    return CountedRollouts(
        states=edge // width,
        actions=edge % width // env._chances.shape[2],
        rewards=env._payoffs.take(edge) * alive,
        next_states=following % env.n_states,
        alive=alive,
        terminated=alive & (following == env.n_states),
        last=alive.clone(),  # no entry is continued by the one below it
        steps=torch.arange(len(edge), device=env.device)[:, None].expand_as(edge).clone(),
        counts=number.double(),
        batches=torch.zeros_like(edge),
    )


def _split(crowds: np.ndarray, chances: np.ndarray, stream: np.random.Generator) -> np.ndarray:
    """Multinomial draws [n, K] of `crowds` [n], in which an impossible outcome never comes up."""
    # NumPy gives the last outcome what rounding leaves over, so the likeliest goes there.
    order = chances.argsort(1, kind="stable")
    ordered = np.take_along_axis(chances / chances.sum(1, keepdims=True), order, 1)
    flows = np.empty_like(order)
    np.put_along_axis(flows, order, stream.multinomial(crowds, ordered), 1)
    return flows
