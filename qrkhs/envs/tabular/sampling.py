"""Episodes of a finite MDP under one policy: plain, conditioned on an event, or only counted.

An *edge* is one outcome (s, a, k) of one step, numbered (s·A + a)·K + k. Each loop here takes one
small step for each of T times, which NumPy does several times as fast as PyTorch.
"""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse
import torch
from torch import Generator, Tensor

from qrkhs._core.sampling import numpy_stream
from qrkhs.envs.rollouts import Rollouts
from qrkhs.envs.tabular.mdp import TabularMDP
from qrkhs.envs.tabular.trajectories import remembered

# A state's edges share this many whole numbers, so that one search in one sorted array draws the
# next edge of every episode. With a million states it still fits 63 bits.
_TICKS = 2**42
_MANY_EDGES = 2**13  # from here on a sparse product pays for being set up


@dataclass(frozen=True)
class _Edges:
    """The environment's tables, with one row of A·K edges for each state."""

    chances: np.ndarray
    successors: np.ndarray
    payoffs: np.ndarray
    initial: np.ndarray


@remembered
def _edges_of(env: TabularMDP) -> _Edges:
    tables = (t.flatten(1).cpu().numpy() for t in (env._chances, env._successors, env._payoffs))
    chances, successors, payoffs = tables
    return _Edges(chances, successors, payoffs, env.initial.cpu().numpy())


@remembered
def _latest_prospects(env: TabularMDP) -> dict[str, Any]:
    """A policy stays as it is while its estimates find no event, and so does that sweep."""
    return {}


class Chain:
    """The Markov chain that a policy's `table` [S, A] makes of `env`, for `length` steps.

    Given a `usual` reward, an episode is *eventful* if any of its steps pays something else, where
    steps after its end pay 0. Without one, every episode is eventful.
    """

    def __init__(
        self, env: TabularMDP, table: Tensor, length: int, usual: float | None = None
    ) -> None:
        self._env, self._edges, self._length, self._usual = env, _edges_of(env), length, usual
        self._outcomes = env._chances.shape[2]
        weights = table.cpu().numpy().repeat(self._outcomes, 1) * self._edges.chances
        self._weights = weights / weights.sum(1, keepdims=True)

    @property
    def size(self) -> int:
        """The number of edges."""
        return self._weights.size

    @functools.cached_property
    def chance(self) -> float:
        """The chance that an episode is eventful."""
        if self._usual is None:
            return 1.0
        return min(1.0, float(self._edges.initial @ self._prospects[0, :-2]))

    def play(self, episodes: int, generator: Generator) -> Rollouts:
        """Eventful episodes, from their exact conditional law. `chance` must not be 0.

        Until its event has happened, an episode weights each edge by the chance that the event
        will still happen after it. From then on it is played as it is.
        """
        stream, count = numpy_stream(generator), self._env.n_states
        start = self._edges.initial
        if self._usual is not None:
            start = start * self._prospects[0, :-2]
        sums = start.cumsum()
        state = sums.searchsorted((1 - stream.random(episodes)) * sums[-1])
        edges = np.full((self._length, episodes), -1)
        split = 0 if self._usual is None else episodes
        waiting, free = np.split(np.stack([np.arange(episodes), state]), [split], 1)
        successors, width = self._edges.successors.ravel(), self._weights.shape[1]
        step = 0
        while step < self._length and free.size + waiting.size:
            if free.size:
                ticks = (stream.random(len(free[1])) * _TICKS).astype(np.int64)
                edge = self._ticks.searchsorted(free[1] * _TICKS + ticks, "right")
                edges[step][free[0]], free[1] = edge, successors[edge]
            if waiting.size:
                onward = self._onward[waiting[1]]
                sums = (self._weights[waiting[1]] * self._prospects[step + 1][onward]).cumsum(1)
                level = (1 - stream.random((len(sums), 1))) * sums[:, -1:]
                edge = waiting[1] * width + (sums >= level).argmax(1)
                edges[step][waiting[0]], waiting[1] = edge, successors[edge]
                over = self._onward.take(edge) >= count
                if over.any():
                    free, waiting = np.concatenate([free, waiting[:, over]], 1), waiting[:, ~over]
            if free.size and free[1].max() == count:
                free = free[:, free[1] < count]
            step += 1
        return self._rollouts(edges[:step])

    def visits(self, counts: Tensor, generator: Generator) -> Tensor:
        """Σ γ^t over the visits to each pair, in each of `counts` [n] plain episodes; [n, S, A].

        Episodes that are in one state are alike from there on, so only their number is kept, and
        split among the edges by a multinomial draw. That is their exact law, for any number.
        """
        stream, count, width = numpy_stream(generator), self._env.n_states, self._weights.shape[1]
        crowds = stream.multinomial(counts.cpu().numpy().astype(np.int64), self._edges.initial)
        total = np.zeros((len(crowds), count, width))
        for step in range(self._length):
            owner, state = crowds.nonzero()
            if not len(owner):
                break
            flows = stream.multinomial(crowds[owner, state], self._weights[state])
            total[owner, state] += self._env.gamma**step * flows
            slots = owner[:, None] * (count + 1) + self._edges.successors[state]
            arrived = np.bincount(slots.ravel(), flows.ravel(), len(crowds) * (count + 1))
            crowds = arrived.reshape(len(crowds), -1)[:, :count].astype(np.int64)
        pairs = total.reshape(len(total), count, -1, self._outcomes).sum(-1)
        return torch.from_numpy(pairs).to(counts.device)

    @functools.cached_property
    def _onward(self) -> np.ndarray:
        """Where each edge leads in `_prospects`: a state, S for the end, or S + 1 for the event."""
        unusual = self._edges.payoffs != self._usual
        return np.where(unusual, self._env.n_states + 1, self._edges.successors)

    @functools.cached_property
    def _prospects(self) -> np.ndarray:
        """The chance that the event will have happened, from each place before step t; [T+1, S+2].

        It is a sum of positive terms, so a chance of 1e-100 keeps all its digits.
        """
        (count, width), kept = self._weights.shape, _latest_prospects(self._env)
        if kept.get("for") == (self._length, self._usual) and np.array_equal(
            kept["weights"], self._weights
        ):
            return kept["prospects"]
        prospects = np.zeros((self._length + 1, count + 2))
        prospects[:-1, -2], prospects[:, -1] = self._usual != 0, 1
        if self.size < _MANY_EDGES:
            for step in reversed(range(self._length)):
                after = prospects[step + 1].take(self._onward)
                np.einsum("se,se->s", self._weights, after, out=prospects[step, :-2])
            return prospects
        rows = np.arange(0, self.size + 1, width, dtype=np.int32)
        entries = self._weights.ravel(), self._onward.ravel().astype(np.int32), rows
        matrix = scipy.sparse.csr_array(entries, (count, count + 2))
        for step in reversed(range(self._length)):
            prospects[step, :-2] = matrix @ prospects[step + 1]
        kept |= {
            "for": (self._length, self._usual),
            "weights": self._weights,
            "prospects": prospects,
        }
        return prospects

    @functools.cached_property
    def _ticks(self) -> np.ndarray:
        """Where each edge's share of its state's `_TICKS` ends."""
        sums = self._weights.cumsum(1)
        ends = np.rint(sums / sums[:, -1:] * _TICKS).astype(np.int64)
        return (ends + _TICKS * np.arange(len(ends))[:, None]).ravel()

    def _rollouts(self, edges: np.ndarray) -> Rollouts:
        """The episodes that took `edges` [T, n], where −1 is the padding after an end."""
        alive, count = edges >= 0, self._env.n_states
        edges = edges.clip(0)
        states, actions = np.divmod(edges // self._outcomes, self._env.n_actions)
        following = self._edges.successors.take(edges)
        ended = alive & (following == count)
        last, steps = ended.copy(), np.arange(len(edges))[:, None].repeat(edges.shape[1], 1)
        last[-1], following[following == count] = True, 0
        rewards = self._edges.payoffs.take(edges) * alive
        fields = states, actions, rewards, following, alive, ended, last, steps
        return Rollouts(*(torch.from_numpy(field).to(self._env.device) for field in fields))
