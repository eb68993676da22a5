"""REINFORCE's random vector, and its oracles for finite MDPs and for pools of rollouts."""

import copy
import functools
from typing import Self

import torch
from torch import Generator, Tensor

from qrkhs._core.context import ScopedValue
from qrkhs._core.rows import OuterRows, SummedRows
from qrkhs._core.sampling import tallies
from qrkhs.envs import Environment, Rollouts
from qrkhs.envs.tabular import backward_sampling, trajectories
from qrkhs.envs.tabular.reward_scales import split_rewards
from qrkhs.envs.tabular.sampling import Episodes
from qrkhs.modules import Policy
from qrkhs.oracles import baselines
from qrkhs.oracles.base import NUMBERS_AT_ONCE, Bounds, FiniteOracle
from qrkhs.oracles.episodes import RolloutEvent
from qrkhs.oracles.parts import Parts
from qrkhs.oracles.trajectory import TrajectoryOracle

Baseline = str | float  # "none", "usual", "value" or a number
_FEW_STEPS = 2**18  # below this many steps, rolling out is quick, so counting is not considered
# Nor is it below this many episodes: each time step of counting costs as much as sampling these.
COUNTED_FROM = 20_000
# The threshold in force. Version 0.2.0 had 0, and its stored comparisons repeat only with that.
FEW_EPISODES = ScopedValue(COUNTED_FROM)


def reinforce_rows(scores: OuterRows, index: Tensor, alive: Tensor, excess: Tensor) -> SummedRows:
    """Return REINFORCE's random vector for each of n episodes, as rows [n, d].

        X = (Σ_t ∇log π(a_t|s_t)) (R − b),  where R = Σ_t γ^t r_t.

    Its mean is ∇V for any baseline b that does not depend on the episode itself.

    Args:
        scores: rows ∇log π(a|s).
        index: the row of `scores` that belongs to each step of each episode, [n, T].
        alive: False for the steps after an episode's end, [T, n].
        excess: R − b for each episode, [n].

    References:
        Bossens, Bharti and Thompson, arXiv:2411.06650, Section 3.1.3 and Lemma 3.3. The paper's
        REINFORCE has no baseline.
    """
    return SummedRows(scores, index, torch.where(alive, excess, 0).T)


class ReinforceOracle(TrajectoryOracle):
    """The oracle of REINFORCE's random vector on a finite MDP.

        X = (Σ_t ∇log π(a_t|s_t)) (Σ_t γ^t r_t − b)

    The mean of X is ∇V for any constant baseline b.

    Args:
        env: a finite MDP.
        policy: the policy that chooses the actions.
        baseline: b. "none" is 0, as in the paper. "usual" is the return of T steps that all earn
            the MDP's most common reward. "value" is `learned.value`. A number is used as it is.
            With "none" or "usual", X is zero unless some step earns a different reward, and
            estimators can amplify that event. Steps after an episode's end earn 0.
        learned: a `LearnedValue`, for the baseline "value".
        return_range: the (low, high) of the return, to use instead of the MDP's exact extremes.
        scores: rows [S·A, d] to sum in place of ∇log π. Like ∇log π, they must have mean zero over
            each state's actions.

    Examples:
        >>> from qrkhs.envs import make_env
        >>> from qrkhs.modules import make_policy
        >>> env = make_env("state-control")
        >>> policy = make_policy("softmax", env)
        >>> (gradient,) = torch.autograd.grad(env.value(policy.probabilities()), policy.weights)
        >>> torch.allclose(ReinforceOracle(env, policy).mean(), gradient.flatten())
        True

    References:
        Bossens, Bharti and Thompson, arXiv:2411.06650: Section 3.1.3 and Lemma 3.3 for X and the
        cost of estimating its mean, and Section 6.2 and Theorem 6.1 for kernel policies.
    """

    @torch.no_grad()
    def __init__(
        self,
        env: Environment,
        policy: Policy,
        baseline: Baseline = "none",
        *,
        learned: baselines.LearnedValue | None = None,
        return_range: tuple[float, float] | None = None,
        scores: OuterRows | None = None,
    ) -> None:
        super().__init__(env, policy)
        self._vectors = (policy.all_scores() if scores is None else scores).detached()
        self._subtracted, self._usual = baselines.resolve(self._env, baseline, learned)
        self._range = trajectories.declared_range(self._env, return_range)
        self._samples_seen = self._excess_seen = 0.0  # all classical samples: count, sum of R − b
        self._excess_drawn_ = 0.0  # the sum of R − b over the draw in progress

    def _again_(self, baseline: Baseline, learned: baselines.LearnedValue | None) -> Self:
        """Return a new oracle of the same policy. It shares the results that do not change."""
        constants = baselines.resolve(self._env, baseline, learned)
        if constants == (self._subtracted, self._usual):
            oracle = copy.copy(self)
        else:
            oracle = self._without_results_()
            vars(oracle).pop("_sampler_", None)
            oracle._subtracted, oracle._usual = constants
        oracle.env_steps, oracle._samples_seen, oracle._excess_seen = 0, 0.0, 0.0
        return oracle

    @functools.cached_property
    def _mean(self) -> Tensor:
        return self._vectors.combine(self._env.value_weights(self._table).flatten())

    @functools.cached_property
    def _bounds(self) -> Bounds:
        """The bounds from max |R − b| × the longest episode × the largest score.

        The largest sum of scores along a possible trajectory would be tighter. But it would reveal
        which actions lead where: on the combination lock, it would be the sum of the scores of the
        winning actions.
        """
        max_excess = max(abs(end - self._subtracted) for end in self._range)
        size = max_excess * trajectories.longest_episode(self._env)
        l1, l2 = (size * float(self._vectors.norms(order).max()) for order in (1, 2))
        low, high = self._vectors.ranges()
        extent = size * torch.maximum(-low, high)
        return Bounds(-extent, extent, l1, l2)

    def _parts_(self) -> Parts | None:
        """Return the oracles of X for the large and for the small rewards.

        The large part takes the baseline that makes it zero unless some reward is large, and the
        small part takes the rest of b.
        """
        split = split_rewards(self._env)
        if split is None:
            return None
        large, small = self._copies_on_(split.large, split.small, to_go=False)
        discount_sum = trajectories.remaining_discounts(self._env)[0].item()
        large._subtracted, large._usual = split.centre * discount_sum, split.centre
        small._subtracted = self._subtracted - large._subtracted
        small._usual = None if small._subtracted else 0.0
        return Parts(large, small)

    def _excess(self, rewards: Tensor) -> Tensor:
        """Return R − b [n] for `rewards` [T, n]. It is exactly 0 if all are the usual reward.

        `_subtracted` is b, and `_usual` is the reward r with b = r Σ_t γ^t, if there is one.
        """
        discounts = self._env.discounts()[: len(rewards)]
        if not self._usual:
            return discounts @ rewards - self._subtracted
        after_end = trajectories.remaining_discounts(self._env)[len(discounts)]
        return discounts @ (rewards - self._usual) - self._usual * after_end

    def _coefficients(self, rollouts: Rollouts) -> Tensor:
        """Return R − b for every step, as in `reinforce_rows`."""
        return self._excess(rollouts.rewards).expand_as(rollouts.rewards)

    def _add_coefficients_(self, episodes: Episodes, totals: Tensor, rows: Tensor) -> None:
        """Add each episode's R − b to its row of `totals`, at every pair (s, a) that it visits."""
        excess = self._excess(episodes.rewards())
        self.env_steps += episodes.add_visits(totals, rows, excess)
        self._excess_drawn_ += float(excess.sum())

    def _rollout_samples_(self, rollouts: Rollouts) -> SummedRows:
        rows = super()._rollout_samples_(rollouts)
        self._excess_drawn_ += float(rows.coefficients[:, 0].sum())
        return rows

    def _listed_sums(self, drawn: Tensor) -> Tensor:
        assert isinstance(self._listed_rows_, SummedRows)
        self._excess_drawn_ += float(drawn.sum(0) @ self._listed_rows_.coefficients[:, 0])
        return super()._listed_sums(drawn)

    def _draw_means(self, counts: Tensor, generator: Generator) -> Tensor:
        # Forget episodes drawn by amplification or for a pool: their returns are a biased sample.
        self._excess_drawn_ = 0.0
        means = super()._draw_means(counts, generator)
        self._samples_seen += float(counts.sum())
        self._excess_seen += self._excess_drawn_
        return means

    def _returns_seen(self) -> tuple[float, float] | None:
        """Return the number of classical samples drawn and their mean return, or None if none."""
        if not self._samples_seen:
            return None
        return self._samples_seen, self._subtracted + self._excess_seen / self._samples_seen

    @property
    def _rollout_event_(self) -> RolloutEvent:
        event = super()._rollout_event_
        event.shortcut, event.add_coefficients = self._counted_means, self._add_coefficients_
        return event

    def _draw_effort(self, samples: float) -> float:
        episodes = super()._draw_effort(samples)
        if episodes * self._length < _FEW_STEPS:
            return episodes
        return min(episodes, backward_sampling.cost_in_steps(self._env) / self._length)

    def _counted_means(self, counts: Tensor, generator: Generator) -> Tensor | None:
        """Return sample means of X from visit counts, or None if rolling out is quicker.

        Mean i is over `counts[i]` episodes that each earn an unusual reward. Their returns are
        drawn first, and then their visits are sampled backwards from the returns.
        """
        env, steps = self._env, float(counts.mean()) * self._length
        if steps < max(_FEW_STEPS, FEW_EPISODES.get() * self._length):
            return None
        if steps < backward_sampling.cost_in_steps(env):
            return None
        graph = trajectories.return_graph(env)
        assert graph.values is not None
        excess, probs = graph.values - self._subtracted, graph.distribution(self._table)
        probs = probs * (excess.abs() > baselines.ROUNDING * abs(self._subtracted))
        # The unusual rewards of an episode may cancel, so that X is zero after all.
        cancelled = (self._sampler_.chance - probs.sum()).clamp_min(0)
        drawn = tallies(counts, torch.cat([probs, cancelled[None]]), generator)[:, :-1]
        self._excess_drawn_ += float(drawn.sum(0) @ excess)
        parts = drawn.split(max(1, NUMBERS_AT_ONCE // self._vectors.factors.numel()))
        visits = (
            backward_sampling.weighted_visits(env, self._table, part, excess, generator)
            for part in parts
        )
        return torch.cat([self._vectors.combine(each) for each in visits]) / counts[:, None]


def reinforce_pool(
    env: Environment, rollouts: Rollouts, scores: OuterRows, baseline: Baseline
) -> FiniteOracle:
    """Return the oracle that draws REINFORCE's X from a pool of episodes of a sampled environment.

    The baselines "value" (the mean return) and "usual" (the return of always earning the most
    common reward) are computed for each episode from the other episodes, to keep X unbiased.

    Args:
        env: the environment.
        rollouts: whole episodes.
        scores: ∇log π at each of their steps, in the order of `rollouts.states[rollouts.alive]`.
        baseline: "none", "usual", "value" or a number.
    """
    returns, alive = rollouts.totals(env.gamma), rollouts.alive
    if baseline == "value":  # R minus the mean return of the other n − 1 episodes
        excess = (returns - returns.mean()) * len(returns) / (len(returns) - 1)
    elif baseline == "usual":
        rewards, codes = rollouts.rewards.unique(return_inverse=True)
        counts = returns.new_zeros(len(returns), len(rewards))  # how often an episode earned each
        counts.scatter_add_(1, codes.T, alive.T.double())
        excess = returns - rewards[(counts.sum(0) - counts).argmax(1)] * env.discounts().sum()
    else:
        excess = returns - (0.0 if baseline == "none" else float(baseline))
    index = (alive.flatten().cumsum(0) - 1).view_as(alive)  # each step's row of `scores`
    return FiniteOracle.pool(reinforce_rows(scores, index.T, alive, excess))
