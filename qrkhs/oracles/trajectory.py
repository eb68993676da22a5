"""The base class of oracles whose X depends on a whole trajectory, and the return oracle.

Means are computed by dynamic programming. Bounds use only the policy, the critic, the longest
episode and the range of the return, so they reveal nothing about which action leads where.

To sample, the trajectories are listed if they are few. Otherwise the number of episodes that fall
in the oracle's event is drawn from a binomial distribution, and only those are rolled out.
"""

import copy
import functools
from abc import abstractmethod
from dataclasses import replace
from typing import Self

import torch
from torch import Generator, Tensor

from qrkhs._core.errors import InputError
from qrkhs._core.rows import OuterRows, Rows, SummedRows
from qrkhs._core.sampling import binomial, pick, tallies
from qrkhs._core.tensors import as_distribution, as_real
from qrkhs.envs import Environment, Rollouts, TabularMDP
from qrkhs.envs.tabular.coins import episode_coins
from qrkhs.envs.tabular.reward_scales import split_rewards
from qrkhs.envs.tabular.sampling import EpisodeSampler
from qrkhs.envs.tabular.trajectories import (
    can_list,
    declared_range,
    list_trajectories,
    return_graph,
)
from qrkhs.modules import Policy
from qrkhs.oracles.base import NUMBERS_AT_ONCE, Bounds, FiniteOracle, Oracle, RowMap, with_bounds
from qrkhs.oracles.episodes import RolloutEvent, dense_if_small, pair_indices
from qrkhs.oracles.events import Event, ListedEvent, SureEvent
from qrkhs.oracles.parts import Parts
from qrkhs.oracles.programs import Program
from qrkhs.oracles.unchanged import UnchangedMDP


class TrajectoryOracle(Oracle):
    """An oracle with X = Σ_t c_t v(s_t, a_t) over an episode, or one random term of that sum.

    A subclass implements `_coefficients`, `_mean` and `_bounds`, and sets the attributes below.
    This class does the sampling; `sampling.py` explains its private shortcuts.

    Attributes:
        _table: the policy's action probabilities, [S, A]. The constructor sets it.
        _length: the number of steps to roll out; by default the horizon T.
        _vectors: the vector v(s, a) of each state-action pair, such as its score ∇log π.
        _single_step_: True if X is the term of one step t, drawn with probability γ^t / Σ_t γ^t.
        _usual: a reward such that X is zero on episodes that earn it at every step, or None. The
            other episodes form the oracle's event.
        _range: the declared (low, high) of the return.
    """

    _env = UnchangedMDP()
    _single_step_ = False
    _usual: float | None = 0.0
    _vectors: OuterRows
    _range: tuple[float, float]

    def __init__(self, env: Environment, policy: Policy | Tensor) -> None:
        self._env = finite(env, type(self).__name__)
        with torch.no_grad():
            table = policy if isinstance(policy, Tensor) else policy.probabilities()
        self._table, self._length = self._env._table(table).detach(), env.horizon

    @abstractmethod
    def _coefficients(self, rollouts: Rollouts) -> Tensor:
        """Return the coefficient c_t of each step of each episode, [T, n]."""

    @property
    @abstractmethod
    def _mean(self) -> Tensor:
        """The exact mean E[X], [d]."""

    @property
    @abstractmethod
    def _bounds(self) -> Bounds:
        """The bounds that the oracle declares."""

    def mean(self) -> Tensor:
        return self._mean.clone()

    def bounds(self) -> Bounds:
        return self._bounds

    @property
    def dim(self) -> int:
        return self._vectors.shape[1]

    @functools.cached_property
    def listable(self) -> bool:
        """True if there are few enough trajectories to list them all."""
        return self._length == self._env.horizon and can_list(self._env)

    def listed(self, generator: Generator) -> FiniteOracle:
        if self.listable:
            return self._listing
        if not self._single_step_:
            return with_bounds(self._draw_pool(generator), self.bounds())

        def one_step(rollouts: Rollouts) -> SummedRows:
            """Return the term of a random step of each episode; 0 if it ended before that step."""
            index, coefficients = self._terms(self._count_steps_(rollouts))
            stop = pick(self._env.discounts().cumsum(0), len(index), generator)[:, None]
            reached, stop = stop < index.shape[1], stop.clamp(max=index.shape[1] - 1)
            coefficients = coefficients.gather(1, stop) * reached
            return SummedRows(self._vectors, index.gather(1, stop), coefficients)

        event = RolloutEvent(self._sampler_, self._length, self._vectors, one_step)
        return with_bounds(event.pool(generator), self.bounds())

    def sample_means(self, samples: int, count: int, generator: Generator) -> Tensor:
        return self._draw_means(self._table.new_full((count,), samples), generator)

    def _draw_means(self, counts: Tensor, generator: Generator) -> Tensor:
        if self.listable:
            probs = self._listed_probs_
            parts = counts.split(max(1, NUMBERS_AT_ONCE // len(probs)))
            sums = [self._listed_sums(tallies(part, probs, generator)) for part in parts]
            return torch.cat(sums) / counts.clamp_min(1)[:, None]
        event, means = self._rollout_event_, counts.new_zeros(len(counts), self.dim)
        hits = binomial(counts, counts.new_tensor(event.chance), generator)
        hit = hits > 0
        if hit.any():
            means[hit] = event.sample_means(hits[hit], generator) * (hits / counts)[hit, None]
        return means

    def _listed_sums(self, drawn: Tensor) -> Tensor:
        """Return sums [n, d] of the K listed samples, where `drawn` [n, K] counts each sample."""
        if len(drawn) == 1:  # a single sum is quicker than forming all the samples
            return self._listed_rows_.combine(drawn)
        assert self._sample_distribution_ is not None
        return self._sample_distribution_._rows.combine(drawn)

    def _draw_effort(self, samples: float) -> float:
        return 0 if self.listable else samples * self._sampler_.chance

    def _draw_pool(self, generator: Generator) -> FiniteOracle:
        return self._rollout_event_.pool(generator)

    @property
    def _own_event(self) -> Event:
        """The episodes that earn a reward other than `_usual`, or all if there is no such value."""
        if self._usual is None:
            return SureEvent(self)
        if self._sample_distribution_ is None:
            return self._rollout_event_
        return ListedEvent(self._sample_distribution_, self._in_event_())

    def _in_event_(self) -> Tensor | None:
        """Return a mask of the listed trajectories that lie in the event; None means X ≠ 0."""
        rollouts, _ = self._trajectories
        return rollouts.rewards.ne(self._usual or 0.0).any(0)

    def _program_(self) -> Program:
        circuit, episodes = episode_coins(self._env, self._table, self._length, self.dim)
        event = episodes.rewards.ne(self._usual or 0.0).any(0) | (self._usual is None)
        return Program(circuit, self._sums(episodes).dense(), event, self._vectors.dense())

    @functools.cached_property
    def _sampler_(self) -> EpisodeSampler:
        return EpisodeSampler(self._env, self._table, self._length, self._usual)

    @property
    def _rollout_event_(self) -> RolloutEvent:
        return RolloutEvent(self._sampler_, self._length, self._vectors, self._rollout_samples_)

    @functools.cached_property
    def _trajectories(self) -> tuple[Rollouts, Tensor]:
        """All possible trajectories, and their probabilities under the policy."""
        return list_trajectories(self._env, self._table)

    @functools.cached_property
    def _listed_probs_(self) -> Tensor:
        """The probability of each listed sample, [K]."""
        return as_distribution("probs", as_real("probs", self._trajectories[1]))

    @functools.cached_property
    def _listed_rows_(self) -> Rows:
        """The listed samples, [K, d]: one for each trajectory."""
        return self._sums(self._trajectories[0]).detached()

    @functools.cached_property
    def _sample_distribution_(self) -> FiniteOracle | None:
        """The distribution of a classical sample, or None if there are too many trajectories."""
        if not self.listable:
            return None
        if not self._single_step_:
            return self._listing
        rollouts, probs = self._trajectories
        return with_bounds(FiniteOracle(probs, dense_if_small(self._sums(rollouts))), self.bounds())

    @functools.cached_property
    def _listing(self) -> FiniteOracle:
        """The distribution of X: one outcome per trajectory, or per trajectory and step."""
        rollouts, probs = self._trajectories
        index, coefficients = self._terms(rollouts)
        if self._single_step_:
            step_probs = self._env.discounts() / self._env.discounts().sum()
            probs = (probs[:, None] * step_probs).flatten()
            index, coefficients = index.reshape(-1, 1), coefficients.reshape(-1, 1)
        rows = SummedRows(self._vectors, index, coefficients)
        return with_bounds(FiniteOracle(probs, dense_if_small(rows)), self.bounds())

    def _terms(self, rollouts: Rollouts) -> tuple[Tensor, Tensor]:
        """Return the pair index and the coefficient of each step, [n, T] each."""
        return pair_indices(self._env, rollouts), (self._coefficients(rollouts) * rollouts.alive).T

    def _sums(self, rollouts: Rollouts) -> SummedRows:
        """Return each episode's classical sample: X, averaged over the random step if any."""
        index, coefficients = self._terms(rollouts)
        if self._single_step_:
            step_probs = self._env.discounts()[: index.shape[1]] / self._env.discounts().sum()
            index = index[:, : len(step_probs)]
            coefficients = coefficients[:, : len(step_probs)] * step_probs
        return SummedRows(self._vectors, index, coefficients)

    def _rollout_samples_(self, rollouts: Rollouts) -> SummedRows:
        """Return the classical samples of newly simulated episodes, and count their steps."""
        return self._sums(self._count_steps_(rollouts))

    def _count_steps_(self, rollouts: Rollouts) -> Rollouts:
        self.env_steps += int(rollouts.alive.count_nonzero())
        return rollouts

    def _with_rows(self, transform: RowMap) -> Oracle | None:
        """Return a copy with transformed vectors v, and without the results that were cached."""
        oracle = self._without_results_()
        oracle._vectors = transform(self._vectors).detached()
        return oracle

    def _copies_on_(self, large: TabularMDP, small: TabularMDP, to_go: bool) -> tuple[Self, Self]:
        """Return a copy of the oracle on each MDP of a `RewardSplit`.

        The range of the large return follows from the declared range, so it tells no more than a
        user's `return_range` does. `to_go` is that of `declared_range`.
        """
        low, high = declared_range(small, None, to_go)
        copies = self._without_results_(), self._without_results_()
        ranges = (self._range[0] - high, self._range[1] - low), (low, high)
        for oracle, env, ends in zip(copies, (large, small), ranges, strict=True):
            for cached in ("_sampler_", "_trajectories", "_listed_probs_"):
                vars(oracle).pop(cached, None)
            oracle._env, oracle._range = env, ends
        return copies

    def _without_results_(self) -> Self:
        """Return a copy without the cached results that depend on the values of X."""
        oracle = copy.copy(self)
        listings = "_listing", "_listed_rows_", "_sample_distribution_"
        for cached in ("_mean", "_bounds", "env_steps", *listings):
            vars(oracle).pop(cached, None)
        return oracle


class ReturnOracle(TrajectoryOracle):
    """The return oracle, whose mean is the value of the policy.

    One query runs an episode with the trajectory oracle U_P, and adds up its rewards with U_R:

        X = Σ_t γ^t r_t,    E[X] = V.

    Args:
        env: a finite MDP.
        policy: the policy that generates the episodes, or its action probabilities [S, A].
        return_range: bounds (low, high) on the return. By default they are computed from the MDP.

    Examples:
        >>> from qrkhs.envs import make_env
        >>> env, uniform = make_env("state-control"), torch.full((4, 4), 0.25)
        >>> ReturnOracle(env, uniform).mean().item() == env.value(uniform).item()
        True

    References:
        Bossens, Bharti and Thompson, arXiv:2411.06650, Definition 2.1.
    """

    def __init__(
        self,
        env: Environment,
        policy: Policy | Tensor,
        *,
        return_range: tuple[float, float] | None = None,
    ) -> None:
        super().__init__(env, policy)
        self._range = declared_range(self._env, return_range)
        self._vectors = OuterRows.of(self._table.new_ones(self._table.numel(), 1))
        self._graph = return_graph(self._env)

    @property
    def listable(self) -> bool:
        """True if there are few enough distinct returns to list them all."""
        return self._graph.values is not None

    @functools.cached_property
    def _mean(self) -> Tensor:
        return self._env.value(self._table)[None]

    @functools.cached_property
    def _bounds(self) -> Bounds:
        low, high = self._range
        size = max(-low, high)
        return Bounds(self._table.new_tensor([low]), self._table.new_tensor([high]), size, size)

    @functools.cached_property
    def _listing(self) -> FiniteOracle:
        """The distribution of the return, with one outcome per distinct value."""
        probs = self._graph.distribution(self._table)
        return with_bounds(FiniteOracle(probs, self._graph.values), self.bounds())

    @property
    def _listed_probs_(self) -> Tensor:
        return self._listing.probs

    @property
    def _listed_rows_(self) -> Rows:
        return self._listing._rows

    def _in_event_(self) -> None:
        """Return None, which selects the event X ≠ 0: the listed outcomes are only returns."""

    def _program_(self) -> Program:
        program = super()._program_()
        return replace(program, event=program.values[:, 0] != 0)

    def _with_rows(self, transform: RowMap) -> None:
        """Return None: the mean and the bounds are not computed from rows that could be mapped."""

    def _parts_(self) -> Parts | None:
        """Return the oracles of the return of the large rewards, and of the small ones round 0."""
        split = split_rewards(self._env)
        if split is None or split.centre:
            return None
        large, small = self._copies_on_(split.large, split.small, to_go=False)
        large._graph, small._graph = return_graph(split.large), return_graph(split.small)
        return Parts(large, small)

    def _coefficients(self, rollouts: Rollouts) -> Tensor:
        return self._env.gamma ** rollouts.steps.double() * rollouts.rewards


def finite(env: Environment, needed_by: str) -> TabularMDP:
    """Return `env` if it is a finite MDP; otherwise raise an error that names `needed_by`."""
    if not isinstance(env, TabularMDP):
        raise InputError(
            f"{needed_by} needs a finite MDP: a built-in task, a Gymnasium table, "
            "or an .npz or .csv file"
        )
    return env
