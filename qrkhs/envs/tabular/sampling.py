"""Sampling episodes of a finite MDP under one policy, exactly and quickly.

There are three ways to sample: ordinary episodes, episodes conditioned on a rare event, and only
the number of visits to each state-action pair.

An *edge* is one outcome (s, a, k) of one step. It has the index (s·A + a)·K + k, and from state s
it is taken with probability w(s, a, k) = π(a | s) P(k | s, a). The loops over time do little work
in each step, so they use NumPy, which is several times faster at that than PyTorch.
"""

import functools
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
import torch
from torch import Generator, Tensor

from qrkhs._core.sampling import numpy_generator
from qrkhs.envs.rollouts import Rollouts
from qrkhs.envs.tabular.mdp import TabularMDP
from qrkhs.envs.tabular.trajectories import cached_per_env

# Each state's edges divide this many integers among them, so that one search in a sorted array
# draws the next edge of every episode. With a million states, the total still fits in 63 bits.
_TICKS = 2**42
_SPARSE_EDGES = 2**13  # from this many edges on, a sparse product repays the cost of its set-up


class _Edges(NamedTuple):
    """The environment's outcomes as NumPy arrays, with one row of A·K edges for each state."""

    probs: np.ndarray
    successors: np.ndarray
    payoffs: np.ndarray
    initial: np.ndarray


@cached_per_env
def _edges_of(env: TabularMDP) -> _Edges:
    tables = env._outcome_probs_.flatten(1), env._successors.flatten(1), env._payoffs.flatten(1)
    return _Edges(*(table.cpu().numpy() for table in (*tables, env.initial)))


@cached_per_env
def _event_probs_cache(env: TabularMDP) -> dict[str, Any]:
    """Return the cache of the latest backward sweep for this environment.

    A gradient estimate that misses the event leaves the policy as it was, so the next iteration
    needs the same sweep.
    """
    return {}


class EpisodeSampler:
    """Samples episodes of at most `length` steps of `env`, under a policy's `table` [S, A].

    If a `usual` reward is given, the *event* is that some step of the episode has a different
    reward. Steps after the end of an episode count as having reward 0. Without a `usual` reward,
    the event is certain.
    """

    def __init__(
        self, env: TabularMDP, table: Tensor, length: int, usual: float | None = None
    ) -> None:
        self._env, self._edges, self._length, self._usual = env, _edges_of(env), length, usual
        self._n_outcomes = env._outcome_probs_.shape[2]
        weights = table.cpu().numpy().repeat(self._n_outcomes, 1) * self._edges.probs
        self._weights = weights / weights.sum(1, keepdims=True)

    @property
    def size(self) -> int:
        """The number of edges."""
        return self._weights.size

    @functools.cached_property
    def chance(self) -> float:
        """The probability of the event, Σ_s d_0(s) h_0(s), with h as in `_event_probs`."""
        if self._usual is None:
            return 1.0
        return min(1.0, float(self._edges.initial @ self._event_probs[0, :-2]))

    def sample(self, episodes: int, generator: Generator) -> Rollouts:
        """Sample episodes from their exact distribution given the event, which must be possible.

        The first state is drawn with probability proportional to d_0(s) h_0(s). Until the event
        has happened, step t takes an edge with probability proportional to

            w(s, a, k) h_{t+1}(target of the edge),

        where h is the probability that the event will happen (see `_event_probs`). After the
        event, edges are drawn with their ordinary probabilities w.
        """
        rng, n_states = numpy_generator(generator), self._env.n_states
        start = self._edges.initial
        if self._usual is not None:
            start = start * self._event_probs[0, :-2]
        cumulative = start.cumsum()
        state = cumulative.searchsorted((1 - rng.random(episodes)) * cumulative[-1])
        edges = np.full((self._length, episodes), -1)
        # `waiting` holds the episodes before the event, and `free` those after it. In both, row 0
        # is the episode's index and row 1 is its current state.
        split = 0 if self._usual is None else episodes
        waiting, free = np.split(np.stack([np.arange(episodes), state]), [split], 1)
        successors, width = self._edges.successors.ravel(), self._weights.shape[1]
        step = 0
        while step < self._length and free.size + waiting.size:
            if free.size:
                ticks = (rng.random(len(free[1])) * _TICKS).astype(np.int64)
                edge = self._ticks.searchsorted(free[1] * _TICKS + ticks, "right")
                edges[step][free[0]], free[1] = edge, successors[edge]
            if waiting.size:
                h_next = self._event_probs[step + 1][self._targets[waiting[1]]]
                cumulative = (self._weights[waiting[1]] * h_next).cumsum(1)
                threshold = (1 - rng.random((len(cumulative), 1))) * cumulative[:, -1:]
                edge = waiting[1] * width + (cumulative >= threshold).argmax(1)
                edges[step][waiting[0]], waiting[1] = edge, successors[edge]
                settled = self._targets.take(edge) >= n_states  # the event, or the episode's end
                if settled.any():
                    free = np.concatenate([free, waiting[:, settled]], 1)
                    waiting = waiting[:, ~settled]
            if free.size and free[1].max() == n_states:
                free = free[:, free[1] < n_states]
            step += 1
        return self._rollouts(edges[:step])

    def visits(self, counts: Tensor, generator: Generator) -> Tensor:
        """Sample discounted visit counts for n batches of `counts` [n] episodes, as [n, S, A].

        Entry (i, s, a) is Σ γ^t over all visits to (s, a) in batch i. The episodes are not
        conditioned on the event. By the Markov property, it is enough to track how many episodes
        N_t(s) are in each state, and to split them among the state's edges:

            N_t(s, ·, ·) ~ Multinomial(N_t(s), w(s, ·, ·))

        This is the exact distribution, and its cost does not grow with the number of episodes.
        """
        rng = numpy_generator(generator)
        n_states, width = self._weights.shape
        population = rng.multinomial(counts.cpu().numpy().astype(np.int64), self._edges.initial)
        total = np.zeros((len(population), n_states, width))
        for step in range(self._length):
            batch, state = population.nonzero()
            if not len(batch):
                break
            flows = rng.multinomial(population[batch, state], self._weights[state])
            total[batch, state] += self._env.gamma**step * flows
            slots = batch[:, None] * (n_states + 1) + self._edges.successors[state]
            arrived = np.bincount(slots.ravel(), flows.ravel(), len(population) * (n_states + 1))
            population = arrived.reshape(len(population), -1)[:, :n_states].astype(np.int64)
        pairs = total.reshape(len(total), n_states, -1, self._n_outcomes).sum(-1)
        return torch.from_numpy(pairs).to(counts.device)

    @functools.cached_property
    def _targets(self) -> np.ndarray:
        """The column of `_event_probs` that each edge leads to.

        This is the next state, or S for the end of the episode, or S + 1 for the event.
        """
        unusual = self._edges.payoffs != self._usual
        return np.where(unusual, self._env.n_states + 1, self._edges.successors)

    @functools.cached_property
    def _event_probs(self) -> np.ndarray:
        """The probability h_t(s) of the event, from state s at step t, as [T + 1, S + 2].

            h_t(s) = Σ_{a,k} w(s, a, k) h_{t+1}(target of the edge),  h_T(s) = 0

        Column S is for ended episodes: their remaining steps have reward 0, so it is 1 unless the
        usual reward is 0. Column S + 1 is for episodes in which the event has happened, so it is
        always 1. No term is negative, so even a probability of 1e-100 keeps its precision.
        """
        n_states, width = self._weights.shape
        cache, key = _event_probs_cache(self._env), (self._length, self._usual)
        if cache.get("key") == key and np.array_equal(cache["weights"], self._weights):
            return cache["event_probs"]
        event_probs = np.zeros((self._length + 1, n_states + 2))
        event_probs[:-1, -2], event_probs[:, -1] = self._usual != 0, 1
        if self.size < _SPARSE_EDGES:
            for step in reversed(range(self._length)):
                after = event_probs[step + 1].take(self._targets)
                np.einsum("se,se->s", self._weights, after, out=event_probs[step, :-2])
            return event_probs
        rows = np.arange(0, self.size + 1, width, dtype=np.int32)
        entries = self._weights.ravel(), self._targets.ravel().astype(np.int32), rows
        matrix = scipy.sparse.csr_array(entries, (n_states, n_states + 2))
        for step in reversed(range(self._length)):
            event_probs[step, :-2] = matrix @ event_probs[step + 1]
        cache.update(key=key, weights=self._weights, event_probs=event_probs)
        return event_probs

    @functools.cached_property
    def _ticks(self) -> np.ndarray:
        """The edges' cumulative probabilities in units of 1/`_TICKS`, offset by s·`_TICKS`."""
        cumulative = self._weights.cumsum(1)
        ends = np.rint(cumulative / cumulative[:, -1:] * _TICKS).astype(np.int64)
        return (ends + _TICKS * np.arange(len(ends))[:, None]).ravel()

    def _rollouts(self, edges: np.ndarray) -> Rollouts:
        """Convert `edges` [T, n] to rollouts. An edge of −1 is padding after an episode's end."""
        alive, n_states = edges >= 0, self._env.n_states
        edges = edges.clip(0)
        states, actions = np.divmod(edges // self._n_outcomes, self._env.n_actions)
        next_states = self._edges.successors.take(edges)
        ended = alive & (next_states == n_states)
        next_states[next_states == n_states] = 0
        last, steps = ended.copy(), np.arange(len(edges))[:, None].repeat(edges.shape[1], 1)
        last[-1] = True
        rewards = self._edges.payoffs.take(edges) * alive
        fields = states, actions, rewards, next_states, alive, ended, last, steps
        return Rollouts(*(torch.from_numpy(field).to(self._env.device) for field in fields))
