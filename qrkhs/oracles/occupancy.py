"""Random vectors that depend on one state, or one state-action pair, of a trajectory."""

import functools
from collections.abc import Callable
from typing import Self

import torch
from torch import Generator, Tensor

from qrkhs._core.errors import InputError
from qrkhs._core.rows import OuterRows, SummedRows
from qrkhs.envs import Environment, Rollouts, TabularMDP
from qrkhs.envs.tabular import trajectories as paths
from qrkhs.envs.tabular.sampling import Chain
from qrkhs.modules import Critic, Policy
from qrkhs.modules.policies.gaussian import Gaussian
from qrkhs.oracles.base import FiniteOracle
from qrkhs.oracles.episodes import NUMBERS_AT_ONCE, PlayedEvent, compact, pairs_of
from qrkhs.oracles.events import Event, SureEvent
from qrkhs.oracles.trajectory import finite

# Counting the visits of any number of episodes takes as long as playing this many for each edge.
_EPISODES_AN_EDGE = 0.5


class _OccupancyOracle(FiniteOracle):
    """Its mean is Σ_k ν_k terms[k]. One more outcome, 0, is an episode that is over.

    `probs` and `values` are those of one step, which is what a circuit reads. A classical sample
    pays for a whole episode and uses all of it: Σ_t γ^t terms[k_t]. That has the same mean, lies
    within the same bounds, and varies less.
    """

    _by_state = False  # whether there is a term for each state, rather than each pair

    def __init__(self, env: TabularMDP, table: Tensor, terms: OuterRows, geometric: bool) -> None:
        self._env, self._table, self._geometric = env, env._table(table).detach(), geometric
        self._step_terms = terms = terms.detached()
        occupancy = self._by_term(env.occupancy(self._table))
        total = float(env.discounts().sum())
        outcomes = torch.arange(len(occupancy) + 1, device=env.device)
        scales = total * (outcomes < len(occupancy)).double()
        probs = torch.cat([occupancy, (total - occupancy.sum()).clamp_min(0)[None]]) / total
        rows = terms[outcomes % len(occupancy)].scaled(scales)
        if not geometric:
            super().__init__(probs, rows)
            return
        # With chance γ^T the paper's circuit never stops and shows outcome 0. The scaling and
        # the correction that it applies to the estimate are applied to each outcome here.
        never = env.gamma**env.horizon
        probs = (1 - never) * probs
        probs[0] += never
        values = rows.dense()
        super().__init__(probs, (values - never * values[0]) / (1 - never))

    @classmethod
    def _of_terms(cls, env: TabularMDP, table: Tensor, terms: OuterRows, geometric: bool) -> Self:
        """The oracle of any terms under a policy's `table`: one for each pair, or each state."""
        oracle = cls.__new__(cls)
        _OccupancyOracle.__init__(oracle, _checked(env, geometric), table, terms, geometric)
        return oracle

    def sample_means(self, samples: int, count: int, generator: Generator) -> Tensor:
        """`count` means of `samples` whole episodes each, [count, d], drawn with `generator`.

        The law is exact. Beyond about as many episodes as the table has entries, the time no
        longer grows with their number.
        """
        return self._draw_means(self._table.new_full((count,), samples), generator)

    def _draw_means(self, counts: Tensor, generator: Generator) -> Tensor:
        means, some = counts.new_zeros(len(counts), self.dim), counts > 0
        if not some.any():
            return means
        counts, size = counts[some], self._chain.size
        if counts.mean() <= _EPISODES_AN_EDGE * size:
            means[some] = self._played_event.sample_means(counts, generator)
            return means
        parts = counts.split(max(1, NUMBERS_AT_ONCE // max(size, self._step_terms.factors.numel())))
        visits = (self._by_term(self._chain.visits(part, generator)) for part in parts)
        means[some] = torch.cat([self._step_terms.combine(v) for v in visits]) / counts[:, None]
        return means

    def _draw_effort(self, samples: float) -> float:
        return min(samples, _EPISODES_AN_EDGE * self._chain.size)

    def _draw_pool(self, generator: Generator) -> FiniteOracle:
        return self._played_event.pool(generator)

    @property
    def _own_event(self) -> Event:
        """A critic learns from sampled episodes, so its terms are not zero on the common ones."""
        return SureEvent(self)

    @functools.cached_property
    def _sample_law(self) -> FiniteOracle | None:
        if not paths.can_list(self._env):
            return None
        played, probs = paths.list_trajectories(self._env, self._table)
        law = FiniteOracle(probs, compact(self._sums(played)))
        law._declared = self.bounds()
        return law

    @functools.cached_property
    def _chain(self) -> Chain:
        return Chain(self._env, self._table, self._env.horizon)

    @property
    def _played_event(self) -> PlayedEvent:
        def played_sums(played: Rollouts) -> SummedRows:
            self.env_steps += int(played.alive.sum())
            return self._sums(played)

        return PlayedEvent(self._chain, self._env.horizon, self._step_terms, played_sums)

    def _sums(self, played: Rollouts) -> SummedRows:
        index = played.states.T if self._by_state else pairs_of(self._env, played)
        discounts = self._env.discounts()[: index.shape[1]]
        return SummedRows(self._step_terms, index, played.alive.T * discounts)

    def _by_term(self, weights: Tensor) -> Tensor:
        """Weights of pairs [..., S, A] as those of the terms."""
        return weights.sum(-1) if self._by_state else weights.flatten(-2)

    def _with_rows(self, transform: Callable[[OuterRows], OuterRows]) -> Self:
        return self._of_terms(self._env, self._table, transform(self._step_terms), self._geometric)


def check_geometric(env: Environment) -> None:
    """Refuse the paper's occupancy oracle where it is undefined."""
    if finite(env, "the geometric occupancy oracle").gamma == 1:
        raise InputError("the geometric occupancy oracle never stops at gamma = 1; turn it off")


def _checked(env: Environment, geometric: bool) -> TabularMDP:
    env = finite(env, "the occupancy oracle")
    if geometric:
        check_geometric(env)
    return env


class OccupancyOracle(_OccupancyOracle):
    """X = Z (Q̂(s, a) − V̂(s)) ∇log π(a|s), at a step t drawn with chance γ^t / Z.

    That is what a circuit reads. A classical sample sums the terms of its whole episode.

    Args:
        env: a finite MDP.
        policy: the policy that plays.
        critic: gives Q̂ − V̂.
        geometric: the paper's form, which stops with chance 1 − γ at each step.
    """

    @torch.no_grad()
    def __init__(
        self, env: Environment, policy: Policy, critic: Critic, geometric: bool = False
    ) -> None:
        env = _checked(env, geometric)
        pairs = torch.arange(env.n_states * env.n_actions, device=env.device)
        advantages = critic.advantage(pairs // env.n_actions, pairs % env.n_actions)
        terms = policy.all_scores().scaled(advantages)
        super().__init__(env, policy.probabilities(), terms, geometric)


class StateOccupancyOracle(_OccupancyOracle):
    """X = Z ∇μ(s)ᵀ ∇_a Q̂(s, a), at a step t drawn with chance γ^t / Z.

    Its mean is the gradient of Σ_s ν(s) Q̂(s, a(s)) with ν and Q̂ held fixed, where the action
    a(s) starts at the expected action and moves as μ(s) does. A classical sample sums the terms of
    its whole episode.

    Args:
        env: a finite MDP.
        policy: the Gaussian policy that plays, with the mean μ.
        critic: gives ∇_a Q̂.
        geometric: the paper's form, which stops with chance 1 − γ at each step.
    """

    _by_state = True

    @torch.no_grad()
    def __init__(
        self, env: Environment, policy: Gaussian, critic: Critic, geometric: bool = False
    ) -> None:
        env = _checked(env, geometric)
        states = torch.arange(env.n_states, device=env.device)
        vectors = policy.pullback(states, critic.action_gradient(states))
        super().__init__(env, policy.probabilities(), vectors, geometric)
