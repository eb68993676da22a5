"""The tasks of finite MDPs, whose oracles and values are computed by dynamic programming."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Generator, Tensor

from qrkhs._core.errors import InputError, warn
from qrkhs._core.rows import OuterRows
from qrkhs._core.sampling import normal, seeded
from qrkhs.envs import Environment, Rollouts, TabularMDP
from qrkhs.envs.discretisation.mdp import GriddedMDP
from qrkhs.envs.tabular import trajectories
from qrkhs.envs.tabular.mdp import available_actions
from qrkhs.envs.tabular.rounded_rewards import with_rounded_rewards
from qrkhs.envs.tabular.visit_counts import CountedRollouts, count_episodes
from qrkhs.modules import Critic, Policy
from qrkhs.modules.overrides import closed_form
from qrkhs.modules.policies.masking import restriction
from qrkhs.oracles import CriticGradientOracle, GradientOracle, LearnedValue, Oracle, ValueOracle
from qrkhs.oracles.occupancy import OccupancyOracle, StateOccupancyOracle
from qrkhs.oracles.reinforce import Baseline, ReinforceOracle
from qrkhs.trainers.defaults import Pace
from qrkhs.trainers.replay_buffer import Samples
from qrkhs.trainers.tasks.base import Evaluation, Habits, Pool, StateTerm, Task, Term, term_rows
from qrkhs.trainers.tasks.sampled import SampledTask

_ZERO_MEAN = 1e-4  # relative tolerance for a mean of zero; the scores of circuits are within 1e-6


class ExactTask(Task):
    """A finite MDP. Its oracles have the true distribution, and need no pool of rollouts."""

    habits = Habits(
        rollouts=1000, probes=200, targets="monte-carlo", baseline="none", dear_steps=False
    )
    env: TabularMDP

    def __init__(self, env: Environment, charge: Callable[[int, int], None]) -> None:
        super().__init__(env, charge)
        self._learned = LearnedValue()
        self._observed: ReinforceOracle | None = None  # its samples update the learned baseline
        self._make_oracle_: Callable[..., ReinforceOracle] = ReinforceOracle  # runs may share one
        self._reward_bits: int | None = None
        self._rounded: dict[object, TabularMDP] = {}
        self.__learned_on = self.env._snapshot_()

    @property
    def optimum(self) -> float:
        return self.env.optimal_value()

    @property
    def queried(self) -> TabularMDP:
        if self._reward_bits is None:
            return self.env
        key = self._reward_bits, self.env._verified_snapshot_()
        if key not in self._rounded:
            self._rounded = {key: with_rounded_rewards(self.env, self._reward_bits)}
        return self._rounded[key]

    def count(
        self, policy: Policy, episodes: int, generator: Generator, horizon: int | None = None
    ) -> CountedRollouts:
        table, length = self.env._table(_probabilities(policy)), horizon or self.env.horizon
        visits = count_episodes(self.queried, table, episodes, length, generator)
        self._charge(episodes, sum(visits.counts.sum(1).long().tolist()))
        return visits

    def step_weights(self, played: Rollouts) -> Tensor:
        """Weight step t of `played` by γ^t over the number of episodes, as the gradient does."""
        in_horizon = played.alive & (played.steps < self.env.horizon)
        discounts = in_horizon * self.env.gamma ** played.steps.double()
        if isinstance(played, CountedRollouts):
            return discounts * (played.counts / played.counts[0].sum())
        return discounts / played.alive.shape[1]

    def occupancy_oracle(
        self, policy: Policy, term: Term, pool: Pool, geometric: bool = False
    ) -> Oracle:
        table = _probabilities(policy)
        return OccupancyOracle._of_terms(self.env, table, self._all_terms(term, table), geometric)

    def state_oracle(
        self, policy: Policy, term: StateTerm, pool: Pool, geometric: bool = False
    ) -> Oracle:
        states = torch.arange(self.env.n_states, device=self.env.device)
        rows = term_rows(term(states), len(states))
        return StateOccupancyOracle._of_terms(self.env, _probabilities(policy), rows, geometric)

    def episode_oracle(
        self, policy: Policy, pool: Pool, term: Term | None = None, baseline: Baseline | None = None
    ) -> Oracle:
        rows = None if term is None else self._zero_mean_term(term, _probabilities(policy))
        baseline = self.habits.baseline if baseline is None else baseline
        if baseline == "value":
            self.__forget_old_returns()
        if baseline == "value" and self._learned.stale:
            self._learned.add(pool().totals(self.env.gamma))
        oracle = self._make_oracle_(
            self.queried,
            policy,
            baseline,
            learned=self._learned,
            return_range=self.return_range,
            scores=rows,
        )
        self._observed = oracle if baseline == "value" else None
        return oracle

    def observe(self, oracle: Oracle | GradientOracle) -> None:
        if self._observed is not None and oracle is self._observed:
            self._learned.observe(self._observed)

    def residual_oracle(
        self,
        policy: Policy,
        critic: Critic,
        samples: Samples,
        scores: OuterRows,
        full: bool = False,
    ) -> Oracle:
        return CriticGradientOracle(
            self.queried, policy, critic, full, return_range=self.return_range
        )

    @torch.no_grad()
    def exact_samples(self, policy: Policy, critic: Critic, full: bool = False) -> Samples:
        table = policy.probabilities()
        occupancy = self.env.occupancy(table)
        states, actions = occupancy.nonzero(as_tuple=True)
        weights = occupancy[states, actions]
        returns = self.queried.value_weights(table, full)[states, actions] / weights
        values = critic.baseline.fit(states, returns, weights)
        return Samples(states, actions, returns - values, weights)

    def exactly(self, formula: Callable[[TabularMDP], Tensor | None]) -> Tensor | None:
        return formula(self.env)

    def declare_range(self, return_range: tuple[float, float] | None) -> None:
        if return_range is not None:
            self.return_range = trajectories.declared_range(self.queried, return_range)

    def round_rewards(self, bits: int | None) -> None:
        self._reward_bits = bits

    def worth(self, policy: Policy, generator: Generator, episodes: int = 100) -> Evaluation:
        value = self._value(policy)
        return Evaluation(value, value, value)

    def standing(self, policy: Policy) -> dict[str, float]:
        if not self.diagnostics:
            return {}
        value = self._value(policy)
        return {"train/value": value, "train/gap": self.optimum - value}

    def iterations(self, pace: Pace) -> int:
        return pace.iterations

    def plays_samples(self, oracle: type | None) -> bool:
        self.env._verified_snapshot_()
        if oracle is ValueOracle:
            return trajectories.return_graph(self.queried).values is None
        of_episodes = oracle in (ReinforceOracle, CriticGradientOracle)
        return of_episodes and not trajectories.can_list(self.env)

    def state_dict(self) -> dict[str, Any]:
        self.__forget_old_returns()
        return super().state_dict() | {"baseline": self._learned.state_dict()}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        super().load_state_dict(state)
        self._learned.load_state_dict(state.get("baseline") or LearnedValue().state_dict())
        self.__learned_on = self.env._verified_snapshot_()

    def __forget_old_returns(self) -> None:
        """Start the learned baseline again if the MDP has been changed."""
        now = self.env._verified_snapshot_()
        if now is not self.__learned_on:
            self._learned, self.__learned_on = LearnedValue(), now

    def _value(self, policy: Policy) -> float:
        with closed_form(policy):
            table = _probabilities(policy)
        if self.env._snapshot_().available is not None:
            self.env._table(table)  # refuses a policy that takes unavailable actions
        _warn_if_too_restricted(policy, self.env)
        return float(self.env.value(table).detach())

    def _all_terms(self, term: Term, table: Tensor) -> OuterRows:
        """Return the term at every state-action pair, [S·A, d].

        Pairs of probability zero get a zero row, because a term such as log π is infinite there.
        """
        pairs, count = torch.arange(table.numel(), device=table.device), self.env.n_actions
        rows = term_rows(term(pairs // count, pairs % count), len(pairs))
        return rows.with_factors(torch.where(table.reshape(-1, 1) > 0, rows.factors, 0))

    def _zero_mean_term(self, term: Term, table: Tensor) -> OuterRows:
        """Return the term at every pair, after checking that it has mean zero in each state.

        The check takes one random linear combination of the states' means.
        """
        rows = self._all_terms(term, table)
        weights = (normal((len(table), 1), seeded("check"), table.device) * table).flatten()
        if rows.combine(weights).norm() > _ZERO_MEAN * (weights.abs() @ rows.norms(2)):
            raise InputError(
                "an episode's term must have mean zero over each state's actions, as a score "
                "has; subtract that mean, or use occupancy_oracle"
            )
        return rows


class GriddedTask(ExactTask):
    """A discretised environment. Training uses only the finite MDP.

    The original environment is used to evaluate the result, and those episodes are not charged.
    """

    # Most steps earn the same reward. With that subtracted, X is zero in most episodes, and
    # amplitude amplification can search for the others.
    habits = replace(ExactTask.habits, baseline="usual")
    env: GriddedMDP

    def real_worth(self, policy: Policy, generator: Generator, episodes: int = 100) -> Evaluation:
        return SampledTask(self.env.real, self._charge).worth(policy, generator, episodes)


def _warn_if_too_restricted(policy: Policy, env: TabularMDP) -> None:
    """Warn if the policy was built for an MDP in which fewer actions were available."""
    allowed = restriction(policy)
    if allowed is None:
        return
    available = available_actions(env)
    if (~allowed if available is None else available & ~allowed).any():
        warn(
            "the policy never takes some actions that are available here, because they were not "
            "where it was built; build it from the environment as it is now"
        )


@torch.no_grad()
def _probabilities(policy: Policy) -> Tensor:
    """Return the table π(a|s), [S, A], without gradients."""
    return policy.probabilities()
