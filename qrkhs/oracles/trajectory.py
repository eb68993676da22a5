"""Random vectors that depend on a whole trajectory of a finite MDP.

Means come from dynamic programming. Bounds use the policy, the critic, the longest episode and the
range of the return, and nothing that tells which action leads where. Trajectories are listed only
for sampling, and only where they are few. Otherwise n samples are Binomial(n, p) eventful episodes,
and only those are played.
"""

import copy
import functools
from abc import abstractmethod
from collections.abc import Callable

import torch
from torch import Generator, Tensor

from qrkhs._core.errors import InputError
from qrkhs._core.rows import OuterRows, SummedRows
from qrkhs._core.sampling import binomial, pick, tallies
from qrkhs.envs import Environment, Rollouts, TabularMDP
from qrkhs.envs.tabular import trajectories as paths
from qrkhs.envs.tabular.sampling import Chain
from qrkhs.modules import Critic, Policy
from qrkhs.oracles.base import Bounds, FiniteOracle, Oracle
from qrkhs.oracles.episodes import NUMBERS_AT_ONCE, PlayedEvent, compact, pairs_of
from qrkhs.oracles.events import Event, ListedEvent, SureEvent

_PLACES_AT_ONCE = 2**16  # pairs of a state and a step, in one call of a critic's baseline


def finite(env: Environment, user: str) -> TabularMDP:
    """`env`, if it has a table."""
    if not isinstance(env, TabularMDP):
        raise InputError(
            f"{user} needs a finite MDP: a built-in task, a Gymnasium table or an .npz file"
        )
    return env


class TrajectoryOracle(Oracle):
    """X = Σ_t coefficient_t·vector(s_t, a_t), or one of those terms at a random step."""

    _stops = False  # whether X is the term of a single step t, drawn with chance γ^t / Σγ^t
    _usual: float | None = 0.0  # X is zero on the episodes that pay this at every step
    _vectors: OuterRows

    def __init__(self, env: Environment, policy: Policy | Tensor) -> None:
        self._env = finite(env, type(self).__name__)
        with torch.no_grad():
            table = policy if isinstance(policy, Tensor) else policy.probabilities()
        self._table, self._length = self._env._table(table).detach(), env.horizon

    @abstractmethod
    def _coefficients(self, played: Rollouts) -> Tensor:
        """[T, n]."""

    @property
    @abstractmethod
    def _mean(self) -> Tensor: ...

    @property
    @abstractmethod
    def _bounds(self) -> Bounds: ...

    def mean(self) -> Tensor:
        return self._mean.clone()

    def bounds(self) -> Bounds:
        return self._bounds

    @property
    def dim(self) -> int:
        return self._vectors.shape[1]

    @functools.cached_property
    def listable(self) -> bool:
        """Whether the trajectories are few enough to list."""
        return self._length == self._env.horizon and paths.can_list(self._env)

    def listed(self, generator: Generator) -> FiniteOracle:
        if self.listable:
            return self._listing

        def one_step(played: Rollouts) -> SummedRows:
            index, coefficients = self._terms(self._counted(played))
            stop = pick(self._env.discounts().cumsum(0), len(index), generator)[:, None]
            reached, stop = stop < index.shape[1], stop.clamp(max=index.shape[1] - 1)
            coefficients = coefficients.gather(1, stop) * reached
            return SummedRows(self._vectors, index.gather(1, stop), coefficients)

        if not self._stops:
            return self._declaring(self._draw_pool(generator))
        event = PlayedEvent(self._chain, self._length, self._vectors, one_step)
        return self._declaring(event.pool(generator))

    def sample_means(self, samples: int, count: int, generator: Generator) -> Tensor:
        return self._draw_means(self._table.new_full((count,), samples), generator)

    def _draw_means(self, counts: Tensor, generator: Generator) -> Tensor:
        law = self._sample_law
        if law is not None:
            parts = counts.split(max(1, NUMBERS_AT_ONCE // len(law.probs)))
            sums = [self._listed_sums(tallies(part, law.probs, generator)) for part in parts]
            return torch.cat(sums) / counts.clamp_min(1)[:, None]
        event, means = self._played_event, counts.new_zeros(len(counts), self.dim)
        hits = binomial(counts, counts.new_tensor(event.chance), generator)
        if (some := hits > 0).any():
            means[some] = event.sample_means(hits[some], generator) * (hits / counts)[some, None]
        return means

    def _listed_sums(self, drawn: Tensor) -> Tensor:
        """The sums [n, d] of the listed samples, each taken `drawn` [n, K] times."""
        assert self._sample_law is not None
        return self._sample_law._rows.combine(drawn)

    def _draw_effort(self, samples: float) -> float:
        return 0 if self.listable else samples * self._chain.chance

    def _draw_pool(self, generator: Generator) -> FiniteOracle:
        return self._played_event.pool(generator)

    @property
    def _own_event(self) -> Event:
        if self._usual is None:
            return SureEvent(self)
        if self._sample_law is None:
            return self._played_event
        return ListedEvent(self._sample_law, self._eventful())

    def _eventful(self) -> Tensor | None:
        """Which of the listed samples lie in the event."""
        played, _ = self._trajectories
        return played.rewards.ne(self._usual or 0.0).any(0)

    @functools.cached_property
    def _chain(self) -> Chain:
        return Chain(self._env, self._table, self._length, self._usual)

    @property
    def _played_event(self) -> PlayedEvent:
        return PlayedEvent(self._chain, self._length, self._vectors, self._played_sums)

    @functools.cached_property
    def _trajectories(self) -> tuple[Rollouts, Tensor]:
        return paths.list_trajectories(self._env, self._table)

    @functools.cached_property
    def _sample_law(self) -> FiniteOracle | None:
        if not (self.listable and self._stops):
            return self._listing if self.listable else None
        played, probs = self._trajectories
        return self._declaring(FiniteOracle(probs, compact(self._sums(played))))

    @functools.cached_property
    def _listing(self) -> FiniteOracle:
        played, probs = self._trajectories
        index, coefficients = self._terms(played)
        if self._stops:
            chances = self._env.discounts() / self._env.discounts().sum()
            probs = (probs[:, None] * chances).flatten()
            index, coefficients = index.reshape(-1, 1), coefficients.reshape(-1, 1)
        rows = SummedRows(self._vectors, index, coefficients)
        return self._declaring(FiniteOracle(probs, compact(rows)))

    def _declaring(self, listing: FiniteOracle) -> FiniteOracle:
        listing._declared = self.bounds()
        return listing

    def _terms(self, played: Rollouts) -> tuple[Tensor, Tensor]:
        return pairs_of(self._env, played), (self._coefficients(played) * played.alive).T

    def _sums(self, played: Rollouts) -> SummedRows:
        """The mean of X over each of these episodes: a classical sample."""
        index, coefficients = self._terms(played)
        if self._stops:
            chances = self._env.discounts()[: index.shape[1]] / self._env.discounts().sum()
            index, coefficients = (
                index[:, : len(chances)],
                coefficients[:, : len(chances)] * chances,
            )
        return SummedRows(self._vectors, index, coefficients)

    def _played_sums(self, played: Rollouts) -> SummedRows:
        return self._sums(self._counted(played))

    def _counted(self, played: Rollouts) -> Rollouts:
        self.env_steps += int(played.alive.sum())
        return played

    def _with_rows(self, transform: Callable[[OuterRows], OuterRows]) -> Oracle | None:
        oracle = copy.copy(self)
        for stale in ("_mean", "_bounds", "_listing", "_sample_law", "env_steps"):
            vars(oracle).pop(stale, None)
        oracle._vectors = transform(self._vectors).detached()
        return oracle


class ReturnOracle(TrajectoryOracle):
    """X = Σ_t γ^t r_t, whose mean is the value.

    Args:
        env: a finite MDP.
        policy: the policy that plays, or its table [S, A].
        return_range: (low, high), to declare in place of the extremes read off the table.
    """

    def __init__(
        self,
        env: Environment,
        policy: Policy | Tensor,
        *,
        return_range: tuple[float, float] | None = None,
    ) -> None:
        super().__init__(env, policy)
        self._range = paths.declared_range(self._env, return_range)
        self._vectors = OuterRows.of(self._table.new_ones(self._table.numel(), 1))
        self._graph = paths.return_graph(self._env)

    @property
    def listable(self) -> bool:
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
        probs = self._graph.distribution(self._table)
        return self._declaring(FiniteOracle(probs, self._graph.values))

    def _eventful(self) -> None:
        """The list holds returns, and not episodes: the event is that of a return other than 0."""

    def _with_rows(self, transform: Callable[[OuterRows], OuterRows]) -> None:
        """Its mean and bounds do not come from its rows."""

    def _coefficients(self, played: Rollouts) -> Tensor:
        return self._env.gamma ** played.steps.double() * played.rewards


class CriticGradientOracle(TrajectoryOracle):
    """X = Z (R_t − Q̂(s_t, a_t)) ∇log π(a_t|s_t) at a step t drawn with chance γ^t / Z.

    R_t is the return from there on. The mean is ∇V − F w: minus the gradient of the compatible
    critic's loss. A classical sample pays for a whole episode, so it sums the terms of all its
    steps, weighted by those chances.

    Args:
        env: a finite MDP.
        policy: the policy that plays.
        critic: a compatible critic, whose weights w and baseline make Q̂.
        full: use the T steps after t, as the paper does, rather than those up to the horizon.
        return_range: (low, high), to declare for R_t in place of the extremes read off the table.
    """

    _stops = True

    @torch.no_grad()
    def __init__(
        self,
        env: Environment,
        policy: Policy,
        critic: Critic,
        full: bool = False,
        *,
        return_range: tuple[float, float] | None = None,
    ) -> None:
        super().__init__(env, policy)
        self._vectors, self._full = policy.all_scores().detached(), full
        self._range = paths.declared_range(self._env, return_range, to_go=True)
        self._length = 2 * env.horizon - 1 if full else env.horizon
        self._total = float(env.discounts().sum())
        states = torch.arange(self._env.n_states, device=env.device)
        self._advantages = torch.zeros_like(self._table)
        if len(critic.weights):
            self._advantages = self._vectors.dot(critic.weights).view_as(self._table)
        self._baseline = self._table.new_empty(env.horizon, len(states))
        times = torch.arange(env.horizon, device=env.device)
        for steps in times.split(max(1, _PLACES_AT_ONCE // len(states))):
            places = states.repeat(len(steps)), steps.repeat_interleave(len(states))
            self._baseline[steps] = critic.baseline(*places).view(len(steps), -1).double()
        # A critic that has seen no reward yet leaves X zero until one comes.
        self._usual = None if self._baseline.any() or self._advantages.any() else 0.0

    @functools.cached_property
    def _mean(self) -> Tensor:
        # The baseline does not depend on the action, so its term has mean zero.
        weights = self._env.value_weights(self._table, self._full)
        weights = weights - self._env.occupancy(self._table) * self._advantages
        return self._vectors.combine(weights.flatten())

    def largest_residuals(self) -> Tensor:
        """The most that |R − Q̂| can be after each pair, [S, A]."""
        low, high = self._range
        return torch.maximum(
            (high - self._baseline.amin(0))[:, None] - self._advantages,
            (self._baseline.amax(0) - low)[:, None] + self._advantages,
        )

    @functools.cached_property
    def _bounds(self) -> Bounds:
        extremes = self._vectors.scaled(self._total * self.largest_residuals().flatten())
        low, high = extremes.ranges()
        reach = torch.maximum(-low, high)
        return Bounds(-reach, reach, *(float(extremes.norms(order).max()) for order in (1, 2)))

    def _coefficients(self, played: Rollouts) -> Tensor:
        env = self._env
        returns = played.returns_to_go(env.gamma, env.horizon)
        steps = played.steps.clamp(max=env.horizon - 1)
        predicted = (
            self._baseline[steps, played.states] + self._advantages[played.states, played.actions]
        )
        return self._total * (returns - predicted)
