"""Random vectors that depend on a whole trajectory of a finite MDP.

Means come from dynamic programming and bounds from the extremes over all paths. Trajectories
are listed only for sampling, and only where they are few.
"""

import functools
from abc import abstractmethod

import torch
from torch import Generator, Tensor

from qrkhs._core import limits
from qrkhs._core.errors import InputError
from qrkhs._core.rows import OuterRows, SummedRows
from qrkhs._core.sampling import pick
from qrkhs.envs import Environment, Rollouts, TabularMDP, paths
from qrkhs.modules import Critic, Policy
from qrkhs.oracles.base import Bounds, FiniteOracle, Oracle

_STEPS_AT_ONCE = 2**21
_POOL = 4096


def finite(env: Environment, user: str) -> TabularMDP:
    """`env`, if it has a table."""
    if not isinstance(env, TabularMDP):
        raise InputError(
            f"{user} needs a finite MDP: a built-in task, a Gymnasium table or an .npz file"
        )
    return env


class _TrajectoryOracle(Oracle):
    """X = Σ_t coefficient_t·vector(s_t, a_t), or one of those terms at a random step."""

    _stops = False  # whether X is the term of a single step t, drawn with chance γ^t / Σγ^t
    _vectors: OuterRows

    def __init__(self, env: Environment, policy: Policy | Tensor) -> None:
        self._env = finite(env, type(self).__name__)
        with torch.no_grad():
            self._table = policy if isinstance(policy, Tensor) else policy.probabilities()
        self._length = env.horizon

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
        return self._length == self._env.horizon and paths.can_list(self._env)

    def listed(self, generator: Generator) -> FiniteOracle:
        if self.listable:
            return self._listing
        pool = FiniteOracle.pool(
            self._draw(min(_POOL, 4 * _STEPS_AT_ONCE // self._length), generator)
        )
        pool._declared = self.bounds()
        return pool

    def sample_means(self, samples: int, count: int, generator: Generator) -> Tensor:
        if self.listable:
            return self._listing.sample_means(samples, count, generator)
        episodes, pairs = samples * count, self._vectors.shape[0]
        limits.check_size(
            "steps that classical sampling would have to play",
            episodes * self._length,
            limits.PLAYED_STEPS,
            "lower the budget or raise epsilon",
        )
        total, step = self._table.new_zeros(count * pairs), max(1, _STEPS_AT_ONCE // self._length)
        for start in range(0, episodes, step):
            drawn = self._draw(min(step, episodes - start), generator)
            owner = (start + torch.arange(len(drawn.index), device=total.device)) // samples
            slots = owner[:, None] * pairs + drawn.index
            total.index_add_(0, slots.flatten(), drawn.coefficients.flatten())
        return self._vectors.combine(total.view(count, pairs) / samples)

    @functools.cached_property
    def _listing(self) -> FiniteOracle:
        played, probs = paths.list_trajectories(self._env, self._table)
        index, coefficients = self._terms(played)
        if self._stops:
            chances = self._env.discounts() / self._env.discounts().sum()
            probs = (probs[:, None] * chances).flatten()
            index, coefficients = index.reshape(-1, 1), coefficients.reshape(-1, 1)
        rows = SummedRows(self._vectors, index, coefficients)
        listing = FiniteOracle(probs, rows.dense() if len(index) * self.dim <= 2**20 else rows)
        listing._declared = self.bounds()
        return listing

    def _terms(self, played: Rollouts) -> tuple[Tensor, Tensor]:
        pairs = played.states * self._env.n_actions + played.actions
        return pairs.T, (self._coefficients(played) * played.alive).T

    def _draw(self, episodes: int, generator: Generator) -> SummedRows:
        played = self._env.rollout(self._table, episodes, generator, self._length)
        self.env_steps += int(played.alive.sum())
        index, coefficients = self._terms(played)
        if self._stops:
            stop = pick(self._env.discounts().cumsum(0), episodes, generator)[:, None]
            reached, stop = stop < index.shape[1], stop.clamp(max=index.shape[1] - 1)
            index, coefficients = index.gather(1, stop), coefficients.gather(1, stop) * reached
        return SummedRows(self._vectors, index, coefficients)


class ReturnOracle(_TrajectoryOracle):
    """X = Σ_t γ^t r_t, whose mean is the value. It takes a policy or a table [S, A]."""

    def __init__(self, env: Environment, policy: Policy | Tensor) -> None:
        super().__init__(env, policy)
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
        low, high = paths.return_range(self._env)
        size = max(-low, high)
        return Bounds(self._table.new_tensor([low]), self._table.new_tensor([high]), size, size)

    @functools.cached_property
    def _listing(self) -> FiniteOracle:
        return FiniteOracle(self._graph.distribution(self._table), self._graph.values)

    def _coefficients(self, played: Rollouts) -> Tensor:
        return self._env.gamma ** played.steps.double() * played.rewards


class ReinforceOracle(_TrajectoryOracle):
    """X = (Σ_t ∇log π(a_t|s_t)) (Σ_t γ^t r_t), whose mean is ∇V.

    Args:
        env: a finite MDP.
        policy: the policy that plays.
        scores: rows [S·A, d] to sum in place of ∇log π. Like it, they must have mean zero over
            each state's actions.
    """

    def __init__(
        self, env: Environment, policy: Policy, *, scores: OuterRows | None = None
    ) -> None:
        super().__init__(env, policy)
        self._vectors = policy.all_scores() if scores is None else scores

    @functools.cached_property
    def _mean(self) -> Tensor:
        return self._vectors.combine(self._env.value_weights(self._table).flatten())

    @functools.cached_property
    def _bounds(self) -> Bounds:
        env = self._env
        size = max(map(abs, paths.return_range(env)))
        norms = (self._vectors.norms(order).view_as(self._table) for order in (1, 2))
        l1, l2 = (size * paths.largest_sum(env, norm) for norm in norms)
        low, high = self._vectors.ranges()
        reach = (size * env.horizon * torch.maximum(-low, high)).clamp(max=l2)
        return Bounds(-reach, reach, l1, l2)

    def _coefficients(self, played: Rollouts) -> Tensor:
        return played.totals(self._env.gamma).expand_as(played.rewards)


class CriticGradientOracle(_TrajectoryOracle):
    """X = Z (R_t − Q̂(s_t, a_t)) ∇log π(a_t|s_t) at a step t drawn with chance γ^t / Z.

    R_t is the return from there on. The mean is ∇V − F w: minus the gradient of the compatible
    critic's loss.

    Args:
        full: use the T steps after t, as the paper does, rather than those up to the horizon.
    """

    _stops = True

    @torch.no_grad()
    def __init__(
        self, env: Environment, policy: Policy, critic: Critic, full: bool = False
    ) -> None:
        super().__init__(env, policy)
        self._vectors, self._full = policy.all_scores(), full
        self._length = 2 * env.horizon - 1 if full else env.horizon
        self._total = float(env.discounts().sum())
        states = torch.arange(self._env.n_states, device=env.device)
        self._advantages = torch.zeros_like(self._table)
        if len(critic.weights):
            self._advantages = self._vectors.dot(critic.weights).view_as(self._table)
        steps = torch.arange(env.horizon, device=env.device).repeat_interleave(len(states))
        self._baseline = critic.baseline(states.repeat(env.horizon), steps).view(env.horizon, -1)

    @functools.cached_property
    def _mean(self) -> Tensor:
        # The baseline does not depend on the action, so its term has mean zero.
        weights = self._env.value_weights(self._table, self._full)
        weights = weights - self._env.occupancy(self._table) * self._advantages
        return self._vectors.combine(weights.flatten())

    def largest_residuals(self) -> Tensor:
        """The most that |R − Q̂| can be after each pair, [S, A]."""
        low, high = paths.return_to_go_range(self._env)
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
