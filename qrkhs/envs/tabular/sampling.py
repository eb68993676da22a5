"""Sampling episodes of a finite MDP under one policy, exactly and quickly.

There are three ways to sample: ordinary episodes, episodes conditioned on a rare event, and only
the number of visits to each state-action pair.

An *edge* is one outcome (s, a, k) of one step. It has the index (s·A + a)·K + k, and from state s
it is taken with probability w(s, a, k) = π(a | s) P(k | s, a). The loops over time do little work
in each step, so they use NumPy or are compiled, either of which is faster at that than PyTorch.
"""

import functools
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
import torch
from torch import Generator, Tensor

from qrkhs._core.errors import InputError
from qrkhs._core.sampling import numpy_generator
from qrkhs.envs.rollouts import Rollouts
from qrkhs.envs.tabular.mdp import TabularMDP
from qrkhs.envs.tabular.recurrence import MAX_SQUARED_ROWS, fill_by_squaring
from qrkhs.envs.tabular.trajectories import cached_per_env
from qrkhs.envs.tabular.walks import add_visits, walk

_SPARSE_EDGES = 2**13  # from this many edges on, a sparse product repays the cost of its set-up
_NEARLY_CERTAIN = 1 - 1e-9


class _Edges(NamedTuple):
    """The environment's outcomes as NumPy arrays, with one row of A·K edges for each state."""

    probs: np.ndarray
    successors: np.ndarray
    payoffs: np.ndarray
    initial: np.ndarray


@cached_per_env
def _edges_of(env: TabularMDP) -> _Edges:
    tables = env._outcome_probs_.flatten(1), env._successors.flatten(1), env._payoffs.flatten(1)
    return _Edges(
        *(table.cpu().contiguous().numpy() for table in (*tables, env._snapshot_().initial))
    )


class Episodes:
    """Episodes of `env`, stored as their `edges` [T, n], with −1 after an episode's end."""

    def __init__(self, env: TabularMDP, edges: np.ndarray) -> None:
        self._env, self._edges, self._alive = env, edges, edges >= 0
        self._n_outcomes = env._outcome_probs_.shape[2]

    def rewards(self) -> Tensor:
        """Return the reward of each step, [T, n]."""
        rewards = _edges_of(self._env).payoffs.take(self._edges)
        rewards *= self._alive
        return torch.from_numpy(rewards).to(self._env.device)

    def rollouts(self) -> Rollouts:
        """Return everything about each step."""
        env, edges = self._env, np.maximum(self._edges, 0, dtype=np.int64)
        pairs = edges // self._n_outcomes
        states = pairs // env.n_actions
        actions, next_states = pairs - states * env.n_actions, _edges_of(env).successors.take(edges)
        ended = self._alive & (next_states == env.n_states)
        next_states[next_states == env.n_states] = 0
        last, steps = ended.copy(), np.arange(len(edges))[:, None].repeat(edges.shape[1], 1)
        last[-1] = True
        fields = states, actions, self.rewards(), next_states, self._alive, ended, last, steps
        return Rollouts(*(torch.as_tensor(field, device=env.device) for field in fields))

    def add_visits(self, totals: Tensor, rows: Tensor, weights: Tensor) -> int:
        """Add `weights` [n] × each episode's visits to its one of `rows` [n] of `totals` [·, S·A].

        Return the number of steps in all the episodes.
        """
        on_cpu, add = totals.cpu(), add_visits.for_work(self._edges.size)
        by_episode = rows.cpu().numpy(), weights.cpu().numpy()
        steps = add(on_cpu.numpy(), self._edges, self._n_outcomes, *by_episode)
        totals.copy_(on_cpu)
        return steps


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
        """Return the episodes that `draw` samples, as rollouts."""
        return self.draw(episodes, generator).rollouts()

    def draw(self, episodes: int, generator: Generator) -> Episodes:
        """Sample episodes from their exact distribution given the event, which must be possible.

        The first state is drawn with probability proportional to d_0(s) h_0(s). Until the event
        has happened, step t takes an edge with probability proportional to

            w(s, a, k) h_{t+1}(target of the edge),

        where h is the probability that the event will happen (see `_event_probs`). After the
        event, edges are drawn with their ordinary probabilities w.
        """
        rng, start = numpy_generator(generator), self._edges.initial
        targets, event_probs = self._edges.successors, np.empty((0, 0))
        if self._usual is not None:
            targets, event_probs = self._targets, self._event_probs
            start = start * event_probs[0, :-2]
        cumulative = start.cumsum()
        if not np.isfinite(cumulative[-1] + self._cumulative[:, -1].sum()):
            raise InputError(
                "the policy's probabilities must be finite, and sum to 1 in each state"
            )
        states = cumulative.searchsorted((1 - rng.random(episodes)) * cumulative[-1])
        edges = np.full((self._length, episodes), -1, np.int32)  # `limits.ENTRIES` is below 2³¹
        tables = self._weights, self._cumulative, self._edges.successors, targets, event_probs
        steps = walk.for_work(edges.size * self._weights.shape[1])(edges, states, rng, *tables)
        return Episodes(self._env, edges[:steps])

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
        episodes, initial = counts.cpu().numpy().astype(np.int64), self._edges.initial
        population = _multinomial(episodes, initial, _last_possible(initial), rng)
        total = np.zeros((len(population), n_states, width))
        last_edges = _last_possible(self._weights)
        for step in range(self._length):
            batch, state = population.nonzero()
            if not len(batch):
                break
            present = population[batch, state]
            flows = _multinomial(present, self._weights[state], last_edges[state], rng)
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
        cache, key = _event_probs_cache(self._env), (self._length, self._usual)
        if cache.get("key") == key and np.array_equal(cache["weights"], self._weights):
            return cache["event_probs"]
        event_probs = np.zeros((self._length + 1, self._env.n_states + 2))
        event_probs[:-1, -2], event_probs[:, -1] = self._usual != 0, 1
        small = event_probs.shape[1] <= MAX_SQUARED_ROWS
        if small:
            self._sweep_by_squaring(event_probs)
        # Whether a nearly certain event takes a random draw depends on the last digit of its
        # probability. Stored runs must repeat, so that digit always comes from the plain sweep.
        if not small or self._edges.initial @ event_probs[0, :-2] > _NEARLY_CERTAIN:
            self._sweep_by_steps(event_probs)
        cache.update(key=key, weights=self._weights, event_probs=event_probs)
        return event_probs

    def _sweep_by_steps(self, event_probs: np.ndarray) -> None:
        """Fill in the columns of `event_probs` that belong to states, from t = T − 1 down to 0."""
        n_states, width = self._weights.shape
        if self.size < _SPARSE_EDGES:
            for step in reversed(range(self._length)):
                after = event_probs[step + 1].take(self._targets)
                np.einsum("se,se->s", self._weights, after, out=event_probs[step, :-2])
            return
        rows = np.arange(0, self.size + 1, width, dtype=np.int32)
        entries = self._weights.ravel(), self._targets.ravel().astype(np.int32), rows
        matrix = scipy.sparse.csr_array(entries, (n_states, n_states + 2))
        for step in reversed(range(self._length)):
            event_probs[step, :-2] = matrix @ event_probs[step + 1]

    def _sweep_by_squaring(self, event_probs: np.ndarray) -> None:
        """Do the same with powers of the dense matrix M in h_t = M h_{t+1}."""
        n_states, size = self._env.n_states, event_probs.shape[1]
        slots = np.arange(n_states)[:, None] * size + self._targets
        matrix = np.bincount(slots.ravel(), self._weights.ravel(), size**2).reshape(size, size)
        matrix[-2:, -1] = self._usual != 0, 1
        fill_by_squaring(event_probs[::-1], matrix, 0.0)

    @functools.cached_property
    def _cumulative(self) -> np.ndarray:
        """The cumulative probabilities of each state's edges, which end with exactly 1."""
        cumulative = self._weights.cumsum(1)
        return cumulative / cumulative[:, -1:]


def _last_possible(probs: np.ndarray) -> np.ndarray:
    """Return the index [...] of the last outcome of `probs` [..., K] that can occur."""
    return probs.shape[-1] - 1 - (probs[..., ::-1] > 0).argmax(-1)


def _multinomial(
    counts: np.ndarray, probs: np.ndarray, last_possible: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Draw multinomial counts [n, K] with the totals `counts` [n].

    NumPy gives whatever rounding leaves over to the last outcome, even an impossible one. It
    belongs to the `last_possible` outcome.
    """
    drawn = rng.multinomial(counts, probs)
    left_over, drawn[:, -1] = drawn[:, -1].copy(), 0
    drawn[np.arange(len(drawn)), last_possible] += left_over
    return drawn
