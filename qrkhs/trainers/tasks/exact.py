"""A finite MDP's answers, by dynamic programming."""

import functools
from collections.abc import Callable
from typing import Any

import torch
from torch import Generator, Tensor

from qrkhs._core.errors import InputError
from qrkhs._core.rows import OuterRows
from qrkhs._core.sampling import normal, seeded
from qrkhs.envs import Environment, Rollouts, TabularMDP
from qrkhs.envs.tabular import trajectories as paths
from qrkhs.envs.tabular.rounded_rewards import with_rounded_rewards
from qrkhs.envs.tabular.visit_counts import CountedRollouts, count_episodes
from qrkhs.modules import Critic, Policy
from qrkhs.modules.policies.base import closed_form
from qrkhs.oracles import (
    CriticGradientOracle,
    GradientOracle,
    LearnedValue,
    OccupancyOracle,
    Oracle,
    ReinforceOracle,
    StateOccupancyOracle,
    ValueOracle,
)
from qrkhs.trainers.defaults import Pace
from qrkhs.trainers.replay_buffer import Samples
from qrkhs.trainers.tasks.base import Evaluation, Habits, Pool, StateTerm, Task, Term, term_rows

_ZERO_MEAN = 1e-4  # how near to zero a mean must be, relative to its terms; circuits give 1e-6


class ExactTask(Task):
    """Oracles have the true distribution, and no pool is ever asked for."""

    habits = Habits(
        rollouts=1000, probes=200, targets="monte-carlo", baseline="none", dear_steps=False
    )
    env: TabularMDP

    def __init__(self, env: Environment, charge: Callable[[int, int], None]) -> None:
        super().__init__(env, charge)
        self._learned = LearnedValue()
        self._watched: ReinforceOracle | None = None  # whose samples teach the baseline
        self._reward_bits: int | None = None
        self._rounded: dict[object, TabularMDP] = {}

    @functools.cached_property
    def optimum(self) -> float:
        return self.env.optimal_value()

    @property
    def queried(self) -> TabularMDP:
        if self._reward_bits is None:
            return self.env
        key = self._reward_bits, self.env.gamma, self.env.horizon, self.env.device
        if key not in self._rounded:
            self._rounded = {key: with_rounded_rewards(self.env, self._reward_bits)}
        return self._rounded[key]

    def count(
        self, policy: Policy, episodes: int, generator: Generator, horizon: int | None = None
    ) -> CountedRollouts:
        length = horizon or self.env.horizon
        played = count_episodes(self.queried, _table(policy), episodes, length, generator)
        self._charge(episodes, sum(played.counts.sum(1).long().tolist()))
        return played

    def step_weights(self, played: Rollouts) -> Tensor:
        """γ^t, which gives the exact gradient."""
        counted = played.alive & (played.steps < self.env.horizon)
        if isinstance(played, CountedRollouts):
            shares = played.counts / played.counts[0].sum()
            return counted * self.env.gamma ** played.steps.double() * shares
        return counted * self.env.gamma ** played.steps.double() / played.alive.shape[1]

    def occupancy_oracle(
        self, policy: Policy, term: Term, pool: Pool, geometric: bool = False
    ) -> Oracle:
        table = _table(policy)
        return OccupancyOracle._of_terms(self.env, table, self._at_pairs(term, table), geometric)

    def state_oracle(
        self, policy: Policy, term: StateTerm, pool: Pool, geometric: bool = False
    ) -> Oracle:
        states = torch.arange(self.env.n_states, device=self.env.device)
        rows = term_rows(term(states), len(states))
        return StateOccupancyOracle._of_terms(self.env, _table(policy), rows, geometric)

    def episode_oracle(
        self,
        policy: Policy,
        pool: Pool,
        term: Term | None = None,
        baseline: str | float | None = None,
    ) -> Oracle:
        rows = None if term is None else self._centred(term, _table(policy))
        baseline = self.habits.baseline if baseline is None else baseline
        if baseline == "value" and self._learned.stale:
            self._learned.add(pool().totals(self.env.gamma))
        oracle = ReinforceOracle(
            self.queried,
            policy,
            baseline,
            learned=self._learned,
            return_range=self.return_range,
            scores=rows,
        )
        self._watched = oracle if baseline == "value" else None
        return oracle

    def observe(self, oracle: Oracle | GradientOracle) -> None:
        if self._watched is not None and oracle is self._watched:
            self._learned.observe(self._watched)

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
            self.return_range = paths.declared_range(self.queried, return_range)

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
        if oracle is ValueOracle:
            return paths.return_graph(self.queried).values is None
        return oracle in (ReinforceOracle, CriticGradientOracle) and not paths.can_list(self.env)

    def state_dict(self) -> dict[str, Any]:
        return super().state_dict() | {"baseline": self._learned.state_dict()}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        super().load_state_dict(state)
        self._learned.load_state_dict(state.get("baseline") or LearnedValue().state_dict())

    def _value(self, policy: Policy) -> float:
        with closed_form(policy):
            return float(self.env.value(_table(policy)))

    def _at_pairs(self, term: Term, table: Tensor) -> OuterRows:
        """The term of every pair. An impossible one gets zero: its log π, for one, is infinite."""
        pairs, count = torch.arange(table.numel(), device=table.device), self.env.n_actions
        rows = term_rows(term(pairs // count, pairs % count), len(pairs))
        return rows.with_factors(torch.where(table.reshape(-1, 1) > 0, rows.factors, 0))

    def _centred(self, term: Term, table: Tensor) -> OuterRows:
        """The term of every pair, if its mean over each state's actions is zero."""
        rows = self._at_pairs(term, table)
        weights = (normal((len(table), 1), seeded("check"), table.device) * table).flatten()
        if rows.combine(weights).norm() > _ZERO_MEAN * (weights.abs() @ rows.norms(2)):
            raise InputError(
                "an episode's term must have mean zero over each state's actions, as a score "
                "has; subtract that mean, or use occupancy_oracle"
            )
        return rows


@torch.no_grad()
def _table(policy: Policy) -> Tensor:
    return policy.probabilities()
