"""The task of a sampled environment, which has no transition table and can only be rolled out."""

import math
from collections.abc import Callable
from typing import Any

import torch
from scipy import special
from torch import Generator, Tensor

from qrkhs._core import limits
from qrkhs._core.rows import OuterRows
from qrkhs.envs import Environment, GymTask, Rollouts
from qrkhs.envs.gym.vector_env import VectorEnv
from qrkhs.modules import Critic, Policy
from qrkhs.modules.overrides import closed_form
from qrkhs.oracles import FiniteOracle, Oracle
from qrkhs.oracles.reinforce import Baseline, reinforce_pool
from qrkhs.oracles.step_pool import StepPool
from qrkhs.trainers.defaults import Pace
from qrkhs.trainers.replay_buffer import Samples, episode_numbers
from qrkhs.trainers.tasks.base import Evaluation, Habits, Pool, StateTerm, Task, Term, term_rows

_RECENT_EPISODES = 20  # with `carry_on`, the logged value is the mean return of this many episodes


class SampledTask(Task):
    """A sampled environment. Its oracles draw from a pool of real rollouts.

    A policy's value is its mean undiscounted return.
    """

    habits = Habits(rollouts=16, probes=8, targets="bootstrap", baseline="value", dear_steps=True)
    env: GymTask

    def __init__(self, env: Environment, charge: Callable[[int, int], None]) -> None:
        super().__init__(env, charge)
        self._envs: VectorEnv | None = None
        self._recent_returns: list[float] = []
        self._latest: Rollouts | None = None

    @property
    def visited(self) -> Tensor | None:
        """The states [B, D] of the latest rollouts, or None before the first rollout."""
        return None if self._latest is None else self._latest.states[self._latest.alive]

    def play(
        self, policy: Policy, episodes: int, generator: Generator, horizon: int | None = None
    ) -> Rollouts:
        self._latest = super().play(policy, episodes, generator, horizon)
        return self._latest

    @property
    def survey_steps(self) -> int:
        return len(self.env.typical_states())

    def carry_on(self, policy: Policy, copies: int, steps: int, generator: Generator) -> Rollouts:
        envs = self._running_envs(copies)
        self._latest = envs.advance(policy, steps, generator)
        kept = max(_RECENT_EPISODES, len(envs.finished))
        self._recent_returns = (self._recent_returns + envs.finished)[-kept:]
        # Until the first episode has ended, use the returns of the unfinished ones.
        returns = self._recent_returns or envs._running_returns.tolist()
        self._mean_return = sum(returns) / len(returns)
        self._charge(math.ceil(copies * steps / self.env.horizon), copies * steps)
        return self._latest

    def batch_steps(self, rollouts: int, steps: int | None) -> int:
        return rollouts * (steps or self.env.horizon)

    def step_weights(self, played: Rollouts) -> Tensor:
        """Weight all steps of `played` equally, without discounting, as is usual in practice."""
        return played.alive.double() / played.alive.sum()

    def occupancy_oracle(
        self, policy: Policy, term: Term, pool: Pool, geometric: bool = False
    ) -> Oracle:
        if geometric:
            self.require_table("the geometric occupancy oracle")
        rollouts = pool()
        in_horizon = rollouts.alive & (rollouts.steps < self.env.horizon)
        states, actions = rollouts.states[in_horizon], rollouts.actions[in_horizon]
        episodes = episode_numbers(rollouts, self.env.horizon)[in_horizon]
        return StepPool(term_rows(term(states, actions), len(states)), episodes)

    def state_oracle(
        self, policy: Policy, term: StateTerm, pool: Pool, geometric: bool = False
    ) -> Oracle:
        return self.occupancy_oracle(policy, lambda states, _: term(states), pool, geometric)

    def episode_oracle(
        self, policy: Policy, pool: Pool, term: Term | None = None, baseline: Baseline | None = None
    ) -> Oracle:
        rollouts = pool()
        baseline = self.habits.baseline if baseline is None else baseline
        states, actions = rollouts.states[rollouts.alive], rollouts.actions[rollouts.alive]
        scores = term_rows((term or policy.scores)(states, actions), len(states))
        return reinforce_pool(self.env, rollouts, scores, baseline)

    @torch.no_grad()
    def residual_oracle(
        self,
        policy: Policy,
        critic: Critic,
        samples: Samples,
        scores: OuterRows,
        full: bool = False,
    ) -> Oracle:
        residuals = samples.advantages - scores.dot(critic.weights.double())
        terms = scores.scaled(residuals * samples.weights * len(residuals))
        if samples.episodes is None:
            return FiniteOracle.pool(terms)
        return StepPool(terms, samples.episodes)

    @torch.no_grad()
    def worth(self, policy: Policy, generator: Generator, episodes: int = 100) -> Evaluation:
        env = self.env
        at_once = max(1, limits.RECORDED_STEPS // (env.horizon * env.spaces.state_dim))
        sizes = (min(at_once, episodes - done) for done in range(0, episodes, at_once))
        with closed_form(policy):
            batches = (env.rollout(policy, size, generator, greedy=True) for size in sizes)
            returns = torch.cat([batch.totals() for batch in batches])
        mean, t_quantile = float(returns.mean()), special.stdtrit(episodes - 1, 0.975)
        half_width = float(t_quantile * returns.std()) / episodes**0.5
        return Evaluation(mean, mean - half_width, mean + half_width)

    def standing(self, policy: Policy) -> dict[str, float]:
        return {} if self._mean_return is None else {"train/value": self._mean_return}

    def iterations(self, pace: Pace) -> int:
        if pace.played_steps is None:
            return pace.iterations
        return max(1, (pace.played_steps - self.survey_steps) // pace.batch_steps)

    def state_dict(self) -> dict[str, Any]:
        envs = self._envs and self._envs.state_dict()
        return super().state_dict() | {"recent": self._recent_returns, "stream": envs}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        super().load_state_dict(state)
        self._recent_returns = list(state["recent"])
        if state["stream"]:
            self._running_envs(len(state["stream"]["seeds"])).load_state_dict(state["stream"])

    def _running_envs(self, copies: int) -> VectorEnv:
        """Return the vector environment that `carry_on` advances, creating it on first use."""
        self._envs = self._envs or self.env._vector_env_(copies, stagger=True)
        return self._envs
