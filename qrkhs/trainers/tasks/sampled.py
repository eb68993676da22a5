"""The answers of a task without a table, from pools of real rollouts."""

import math
from collections.abc import Callable
from typing import Any

import torch
from scipy import special
from torch import Generator, Tensor

from qrkhs._core import limits
from qrkhs._core.rows import OuterRows, SummedRows
from qrkhs.envs import Environment, GymTask, Rollouts
from qrkhs.envs.gym.vector_env import Stream
from qrkhs.modules import Critic, Policy
from qrkhs.modules.policies.base import closed_form
from qrkhs.oracles import FiniteOracle, Oracle
from qrkhs.oracles.step_pool import StepPool
from qrkhs.trainers.defaults import Pace
from qrkhs.trainers.replay_buffer import Samples, episode_numbers
from qrkhs.trainers.tasks.base import Evaluation, Habits, Pool, StateTerm, Task, Term, term_rows

_RECENT_EPISODES = 20  # whose mean return is logged, when environments go on between iterations


class PlayedTask(Task):
    """An oracle draws from the pool. Runs are judged by their undiscounted return."""

    habits = Habits(rollouts=16, probes=8, targets="bootstrap", baseline="value", dear_steps=True)
    env: GymTask

    def __init__(self, env: Environment, charge: Callable[[int, int], None]) -> None:
        super().__init__(env, charge)
        self._stream: Stream | None = None
        self._recent: list[float] = []
        self._latest: Rollouts | None = None

    @property
    def visited(self) -> Tensor | None:
        """The states [B, D] of the latest rollouts, if there were any."""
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
        stream = self._open(copies)
        played = self._latest = stream.advance(policy, steps, generator)
        kept = max(_RECENT_EPISODES, len(stream.finished))
        self._recent = (self._recent + stream.finished)[-kept:]
        returns = self._recent or stream._earned.tolist()  # so far, until an episode has ended
        self._mean_return = sum(returns) / len(returns)
        self._charge(math.ceil(copies * steps / self.env.horizon), copies * steps)
        return played

    def batch_steps(self, rollouts: int, steps: int | None) -> int:
        return rollouts * (steps or self.env.horizon)

    def step_weights(self, played: Rollouts) -> Tensor:
        """All steps count alike, as is usual in practice."""
        return played.alive.double() / played.alive.sum()

    def occupancy_oracle(
        self, policy: Policy, term: Term, pool: Pool, geometric: bool = False
    ) -> Oracle:
        if geometric:
            self.require_table("the geometric occupancy oracle")
        played = pool()
        counted = played.alive & (played.steps < self.env.horizon)
        states, actions = played.states[counted], played.actions[counted]
        episodes = episode_numbers(played, self.env.horizon)[counted]
        return StepPool(term_rows(term(states, actions), len(states)), episodes)

    def state_oracle(
        self, policy: Policy, term: StateTerm, pool: Pool, geometric: bool = False
    ) -> Oracle:
        return self.occupancy_oracle(policy, lambda states, _: term(states), pool, geometric)

    def episode_oracle(
        self,
        policy: Policy,
        pool: Pool,
        term: Term | None = None,
        baseline: str | float | None = None,
    ) -> Oracle:
        played = pool()
        baseline = self.habits.baseline if baseline is None else baseline
        returns, alive = self._relative_returns(played, baseline), played.alive
        states, actions = played.states[alive], played.actions[alive]
        terms = term_rows((term or policy.scores)(states, actions), len(states))
        rows = (alive.flatten().cumsum(0) - 1).view_as(alive)
        return FiniteOracle.pool(SummedRows(terms, rows.T, torch.where(alive, returns, 0).T))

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
        step = max(1, limits.RECORDED_STEPS // (env.horizon * env.spaces.state_dim))
        sizes = (min(step, episodes - done) for done in range(0, episodes, step))
        with closed_form(policy):
            played = (env.rollout(policy, size, generator, greedy=True) for size in sizes)
            returns = torch.cat([batch.totals() for batch in played])
        mean = float(returns.mean())
        reach = float(special.stdtrit(episodes - 1, 0.975) * returns.std()) / episodes**0.5
        return Evaluation(mean, mean - reach, mean + reach)

    def standing(self, policy: Policy) -> dict[str, float]:
        return {} if self._mean_return is None else {"train/value": self._mean_return}

    def iterations(self, pace: Pace) -> int:
        if pace.played_steps is None:
            return pace.iterations
        return max(1, (pace.played_steps - self.survey_steps) // pace.batch_steps)

    def state_dict(self) -> dict[str, Any]:
        stream = self._stream and self._stream.state_dict()
        return super().state_dict() | {"recent": self._recent, "stream": stream}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        super().load_state_dict(state)
        self._recent = list(state["recent"])
        if state["stream"]:
            self._open(len(state["stream"]["seeds"])).load_state_dict(state["stream"])

    def _relative_returns(self, played: Rollouts, baseline: str | float) -> Tensor:
        """Each episode's return less its baseline, which only the other episodes may inform."""
        returns = played.totals(self.env.gamma)
        if baseline == "value":
            return (returns - returns.mean()) * len(returns) / (len(returns) - 1)
        if baseline == "usual":
            rewards, codes = played.rewards.unique(return_inverse=True)
            own = returns.new_zeros(len(returns), len(rewards))
            own.scatter_add_(1, codes.T, played.alive.T.double())
            return returns - rewards[(own.sum(0) - own).argmax(1)] * self.env.discounts().sum()
        return returns - (0.0 if baseline == "none" else float(baseline))

    def _open(self, copies: int) -> Stream:
        self._stream = self._stream or self.env._stream(copies, stagger=True)
        return self._stream
