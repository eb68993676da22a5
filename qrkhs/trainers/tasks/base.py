"""`Task`, the interface through which an algorithm uses its environment."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import torch
from torch import Generator, Tensor

from qrkhs._core.errors import InputError
from qrkhs._core.rows import OuterRows, Rows
from qrkhs.envs import Environment, Rollouts, TabularMDP
from qrkhs.envs.tabular.visit_counts import CountedRollouts
from qrkhs.modules import Critic, Policy
from qrkhs.oracles import GradientOracle, Oracle
from qrkhs.oracles.reinforce import Baseline
from qrkhs.oracles.trajectory import finite
from qrkhs.trainers.defaults import Pace
from qrkhs.trainers.replay_buffer import Samples

Term = Callable[[Tensor, Tensor], Tensor | Rows]
StateTerm = Callable[[Tensor], Tensor | Rows]
Pool = Callable[[], Rollouts]  # supplies rollouts on demand, so unneeded ones are never charged


@dataclass(frozen=True)
class Evaluation:
    """A policy's `value`, with a 95% confidence interval from `low` to `high`.

    If the value is exact, all three numbers are equal.
    """

    value: float
    low: float
    high: float


@dataclass(frozen=True)
class Habits:
    """Task defaults: the settings that algorithms use on one kind of task.

    Attributes:
        rollouts: the episodes per iteration that a critic learns from, or that form a pool.
        probes: the episodes that a callback rolls out to see which states the policy visits.
        targets: the kind of targets that the critic is fitted to.
        baseline: REINFORCE's baseline.
        dear_steps: whether environment steps are expensive, so that runs should be short.
    """

    rollouts: int
    probes: int
    targets: str
    baseline: str
    dear_steps: bool


class Task(ABC):
    """An environment as an algorithm sees it: a source of rollouts, oracles and policy values.

    On a finite MDP, oracles and values are computed exactly by dynamic programming. On a sampled
    environment, which has no transition table, an oracle draws from a *pool*: a batch of real
    rollouts that stands in for the true distribution. An algorithm that uses only this interface
    runs on both kinds. Every trainer has a task, as `trainer.task`.

    Args:
        env: the environment.
        charge: a function that is called with the queries and environment steps of all rollouts.

    Attributes:
        habits: the task defaults `rollouts`, `probes`, `targets` and `baseline`, and `dear_steps`,
            which is True if environment steps are expensive.
        return_range: the (low, high) of the return that the user has declared, or None to compute
            it from the MDP.
        diagnostics: set this to False to skip what is computed only for logging: the errors of
            each estimate, the exact value after each step, and a discretised task's `real_value`.
    """

    habits: ClassVar[Habits]

    def __init__(self, env: Environment, charge: Callable[[int, int], None]) -> None:
        self.env, self.diagnostics, self._charge = env, True, charge
        self.return_range: tuple[float, float] | None = None
        self._mean_return: float | None = None

    @property
    def optimum(self) -> float | None:
        """The best value of any policy, or None if it is unknown."""
        return None

    @property
    def queried(self) -> Environment:
        """The environment that oracles and rollouts use: `env`, with rounded rewards if asked."""
        return self.env

    @property
    def survey_steps(self) -> int:
        """The warm-up steps: environment steps taken before training, to find typical states."""
        return 0

    def play(
        self, policy: Policy, episodes: int, generator: Generator, horizon: int | None = None
    ) -> Rollouts:
        """Roll out whole episodes from new initial states, and charge one query for each.

        Args:
            policy: the policy that chooses the actions.
            episodes: the number of episodes.
            generator: the source of randomness.
            horizon: the most steps in an episode; by default the environment's horizon.
        """
        rollouts = self.queried.rollout(policy, episodes, generator, horizon or self.env.horizon)
        self._mean_return = float(rollouts.rewards[: self.env.horizon].sum(0).mean())
        self._charge(episodes, int(rollouts.alive.sum()))
        return rollouts

    def count(
        self, policy: Policy, episodes: int, generator: Generator, horizon: int | None = None
    ) -> CountedRollouts:
        """Sample any number of episodes on a finite MDP, and return only their visit counts.

        The arguments `policy`, `episodes`, `generator` and `horizon` are the same as for `play`.
        """
        raise InputError("counting episodes needs a finite MDP; roll them out with play instead")

    def carry_on(
        self, policy: Policy, copies: int, steps: int, generator: Generator
    ) -> Rollouts | None:
        """Continue running environments for more steps, without resetting them between calls.

        Args:
            policy: the policy that chooses the actions.
            copies: the number of environments that run side by side.
            steps: the number of steps that each one takes.
            generator: the source of randomness.

        Returns:
            The rollouts, or None if whole episodes are cheap and `play` should be used instead.
        """
        return None

    def batch_steps(self, rollouts: int, steps: int | None) -> int:
        """Return the most environment steps in a batch of this many `rollouts`.

        Each is a whole episode, or has `steps` steps if that is given and `carry_on` is supported.
        """
        return rollouts * self.env.horizon

    @abstractmethod
    def step_weights(self, played: Rollouts) -> Tensor:
        """Return the weight [T, n] of each step of the rollouts `played` in an occupancy sum."""

    @abstractmethod
    def occupancy_oracle(
        self, policy: Policy, term: Term, pool: Pool, geometric: bool = False
    ) -> Oracle:
        """Return the oracle whose mean is a per-step term, summed over the state-action occupancy.

        Args:
            policy: the policy whose occupancy is used.
            term: a function from a batch of states and actions to rows [B, d].
            pool: a function that returns rollouts of the policy. It is called only if needed.
            geometric: use the paper's sampler, which stops with probability 1 − γ at each step.

        References:
            Bossens, Bharti and Thompson, arXiv:2411.06650, Definition 6.1 and Algorithm 1.
        """

    @abstractmethod
    def state_oracle(
        self, policy: Policy, term: StateTerm, pool: Pool, geometric: bool = False
    ) -> Oracle:
        """Return the oracle whose mean is a `term` of the state, summed over the state occupancy.

        The arguments `policy`, `pool` and `geometric` are the same as for `occupancy_oracle`.

        References:
            Bossens, Bharti and Thompson, arXiv:2411.06650, Definition 6.2.
        """

    @abstractmethod
    def episode_oracle(
        self, policy: Policy, pool: Pool, term: Term | None = None, baseline: Baseline | None = None
    ) -> Oracle:
        """Return the oracle of REINFORCE's random vector, which `ReinforceOracle` defines.

        Args:
            policy: the policy that chooses the actions.
            pool: a function that returns whole episodes of the policy. It is called only if needed.
            term: a function from a batch of states and actions to rows [B, d], to use in place of
                the scores ∇log π. Like them, it must have mean zero over each state's actions.
            baseline: the baseline b, as for `Reinforce`; by default `habits.baseline`.
        """

    def observe(self, oracle: Oracle | GradientOracle) -> None:
        """Update a learned baseline from the classical samples just drawn from an `oracle`."""
        return

    @abstractmethod
    def residual_oracle(
        self,
        policy: Policy,
        critic: Critic,
        samples: Samples,
        scores: OuterRows,
        full: bool = False,
    ) -> Oracle:
        """Return the oracle of (R − Q̂(s, a)) ∇log π(a|s), where R is the return from (s, a) on.

        Args:
            policy: the policy that chooses the actions.
            critic: a compatible critic.
            samples: the samples that the critic's baseline was fitted to.
            scores: the critic's features on those samples, the rows from `Critic.regression`.
            full: let R sum T further steps, as in the paper, instead of stopping at the horizon.

        References:
            Bossens, Bharti and Thompson, arXiv:2411.06650, Section 6.5, the oracle U_∇L.
        """

    def exact_samples(self, policy: Policy, critic: Critic, full: bool = False) -> Samples:
        """Return every state-action pair that `policy` can visit, with its exact advantage.

        This charges no queries, and also fits the baseline of `critic`. The argument `full` is the
        same as for `residual_oracle`.
        """
        raise InputError("exact_critic needs a finite MDP")

    def exactly(self, formula: Callable[[TabularMDP], Tensor | None]) -> Tensor | None:
        """Return `formula(env)` on a finite MDP, and None on a sampled environment."""
        return None

    def declare_range(self, return_range: tuple[float, float] | None) -> None:
        """Give estimators this `return_range` (low, high) instead of the MDP's exact extremes."""
        if return_range is not None:
            self.require_table("return_range")

    def round_rewards(self, bits: int | None) -> None:
        """Round the rewards in oracles and rollouts to `bits` bits. Policy values stay exact."""
        if bits is not None:
            self.require_table("reward_bits")

    def require_table(self, user: str) -> None:
        """Raise `InputError` unless this is a finite MDP. `user` is the feature that needs one."""
        finite(self.env, user)

    @abstractmethod
    def worth(self, policy: Policy, generator: Generator, episodes: int = 100) -> Evaluation:
        """Return the value of `policy`.

        It is exact on a finite MDP. Otherwise it is the mean undiscounted return of `episodes`
        greedy episodes, drawn with `generator`.
        """

    def real_worth(
        self, policy: Policy, generator: Generator, episodes: int = 100
    ) -> Evaluation | None:
        """Return the value of `policy` in the environment that this task discretises, or None.

        It is the mean return of `episodes` greedy episodes, drawn with `generator`.
        """
        return None

    @abstractmethod
    def standing(self, policy: Policy) -> dict[str, float]:
        """Return the progress metrics of `policy`, such as `train/value`, without new rollouts."""

    @abstractmethod
    def iterations(self, pace: Pace) -> int:
        """Return the default number of iterations under the default schedule `pace`."""

    def plays_samples(self, oracle: type | None) -> bool:
        """Return True if each classical sample of this `oracle` class needs a simulated episode."""
        return False

    def state_dict(self) -> dict[str, Any]:
        """Return the task's state for a checkpoint: recent returns and running environments."""
        return {"recent": [], "mean_return": self._mean_return, "stream": None}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Restore a `state` from `state_dict`."""
        self._mean_return = state["mean_return"]


def term_rows(rows: object, count: int) -> OuterRows:
    """Check that a user's term returned `count` rows, and return them detached, in float64."""
    if isinstance(rows, Rows) and not isinstance(rows, OuterRows):
        rows = rows.dense()
    if isinstance(rows, Tensor) and rows.dim() == 2:
        rows = OuterRows.of(rows)
    if not isinstance(rows, OuterRows) or rows.shape[0] != count:
        what = list(rows.shape) if isinstance(rows, Tensor | Rows) else type(rows).__name__
        raise InputError(f"the term gave {what}; it must give one row for each step, [{count}, d]")
    if torch.is_complex(rows.factors):
        raise InputError("the term gave complex rows; give real and imaginary parts side by side")
    return rows.detached()
