"""REINFORCE's random vector on a finite MDP."""

import functools

import torch
from torch import Generator, Tensor

from qrkhs._core.rows import OuterRows, SummedRows
from qrkhs._core.sampling import tallies
from qrkhs.envs import Environment, Rollouts
from qrkhs.envs.tabular import backward_sampling as backwards
from qrkhs.envs.tabular import trajectories as paths
from qrkhs.modules import Policy
from qrkhs.oracles import baselines
from qrkhs.oracles.base import Bounds
from qrkhs.oracles.episodes import NUMBERS_AT_ONCE, PlayedEvent
from qrkhs.oracles.trajectory import TrajectoryOracle

# Fewer steps than this are played without a look at whether counting them would be quicker.
_FEW_STEPS = 2**18


class ReinforceOracle(TrajectoryOracle):
    """X = (Σ_t ∇log π(a_t|s_t)) (Σ_t γ^t r_t − b), whose mean is ∇V for any constant b.

    Args:
        env: a finite MDP.
        policy: the policy that plays.
        baseline: b. "none" is 0, as in the paper. "usual" is the return of T steps that all pay the
            table's most common reward. "value" is `learned.value`. A number is taken as it is.
            Under the first two, X is zero unless a step pays something else, and that event can
            be amplified. Steps after an episode's end pay 0.
        learned: a `LearnedValue`, for the baseline "value".
        return_range: (low, high), to declare in place of the extremes read off the table.
        scores: rows [S·A, d] to sum in place of ∇log π. Like it, they must have mean zero over
            each state's actions.
    """

    @torch.no_grad()
    def __init__(
        self,
        env: Environment,
        policy: Policy,
        baseline: str | float = "none",
        *,
        learned: baselines.LearnedValue | None = None,
        return_range: tuple[float, float] | None = None,
        scores: OuterRows | None = None,
    ) -> None:
        super().__init__(env, policy)
        self._vectors = (policy.all_scores() if scores is None else scores).detached()
        self._subtracted, self._usual = baselines.resolve(self._env, baseline, learned)
        self._range = paths.declared_range(self._env, return_range)
        # Of the classical samples so far: their number, and the sum of their returns less b.
        self._samples_seen = self._excess_seen = self._excess_played = 0.0

    @functools.cached_property
    def _mean(self) -> Tensor:
        return self._vectors.combine(self._env.value_weights(self._table).flatten())

    @functools.cached_property
    def _bounds(self) -> Bounds:
        # The largest sum of scores along a possible path would be tighter, but on a lock it adds
        # up the scores of the key.
        most = max(abs(end - self._subtracted) for end in self._range)
        size = most * paths.longest_episode(self._env)
        l1, l2 = (size * float(self._vectors.norms(order).max()) for order in (1, 2))
        low, high = self._vectors.ranges()
        reach = size * torch.maximum(-low, high)
        return Bounds(-reach, reach, l1, l2)

    def _excess(self, played: Rollouts) -> Tensor:
        """Each episode's return less b, [n]. Outside the event it is 0 without any rounding."""
        discounts = self._env.discounts()[: len(played.rewards)]
        if not self._usual:
            return discounts @ played.rewards - self._subtracted
        unplayed = paths.remaining_discounts(self._env)[len(discounts)]
        return discounts @ (played.rewards - self._usual) - self._usual * unplayed

    def _coefficients(self, played: Rollouts) -> Tensor:
        return self._excess(played).expand_as(played.rewards)

    def _played_sums(self, played: Rollouts) -> SummedRows:
        rows = super()._played_sums(played)
        self._excess_played += float(rows.coefficients[:, 0].sum())
        return rows

    def _listed_sums(self, drawn: Tensor) -> Tensor:
        self._excess_played += float(drawn.sum(0) @ self._excess(self._trajectories[0]))
        return super()._listed_sums(drawn)

    def _draw_means(self, counts: Tensor, generator: Generator) -> Tensor:
        # Hits that were amplified, or drawn for a pool, are no fair sample of the return.
        self._excess_played = 0.0
        means = super()._draw_means(counts, generator)
        self._samples_seen += float(counts.sum())
        self._excess_seen += self._excess_played
        return means

    def _returns_seen(self) -> tuple[float, float] | None:
        """The number of classical samples drawn, and their mean return; None without any."""
        if not self._samples_seen:
            return None
        return self._samples_seen, self._subtracted + self._excess_seen / self._samples_seen

    @property
    def _played_event(self) -> PlayedEvent:
        event = super()._played_event
        event.shortcut = self._counted_means
        return event

    def _draw_effort(self, samples: float) -> float:
        episodes = super()._draw_effort(samples)
        if episodes * self._length < _FEW_STEPS:
            return episodes
        return min(episodes, backwards.effort(self._env) / self._length)

    def _counted_means(self, counts: Tensor, generator: Generator) -> Tensor | None:
        """Means of `counts` [n] eventful episodes without playing them, if that is quicker."""
        env, steps = self._env, float(counts.mean()) * self._length
        if steps < _FEW_STEPS or steps < backwards.effort(env):
            return None
        graph = paths.return_graph(env)
        assert graph.values is not None
        excess, probs = graph.values - self._subtracted, graph.distribution(self._table)
        probs = probs * (excess.abs() > baselines.ROUNDING * abs(self._subtracted))
        # An eventful episode's rewards may cancel, and leave X zero all the same.
        cancelled = (self._chain.chance - probs.sum()).clamp_min(0)
        drawn = tallies(counts, torch.cat([probs, cancelled[None]]), generator)[:, :-1]
        self._excess_played += float(drawn.sum(0) @ excess)
        parts = drawn.split(max(1, NUMBERS_AT_ONCE // self._vectors.factors.numel()))
        visits = (backwards.weighted_visits(env, self._table, p, excess, generator) for p in parts)
        return torch.cat([self._vectors.combine(part) for part in visits]) / counts[:, None]
