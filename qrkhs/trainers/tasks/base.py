"""What an algorithm may ask of its task."""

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
from qrkhs.oracles.trajectory import finite
from qrkhs.trainers.defaults import Pace
from qrkhs.trainers.replay_buffer import Samples

Term = Callable[[Tensor, Tensor], Tensor | Rows]
StateTerm = Callable[[Tensor], Tensor | Rows]
Pool = Callable[[], Rollouts]


@dataclass(frozen=True)
class Evaluation:
    """A `value` and its 95% interval from `low` to `high`, a point where the value is exact."""

    value: float
    low: float
    high: float


@dataclass(frozen=True)
class Habits:
    """The settings that suit a kind of task.

    Attributes:
        rollouts: the episodes that a critic learns from, or that make a pool, in an iteration.
        probes: the episodes from which a callback learns where the policy goes.
        targets: the critic's targets.
        baseline: REINFORCE's baseline.
        dear_steps: whether steps cost so much that a run must be short.
    """

    rollouts: int
    probes: int
    targets: str
    baseline: str
    dear_steps: bool


class Task(ABC):
    """An environment as an algorithm sees it: it plays, and turns terms into oracles.

    A finite MDP answers by dynamic programming, and any other task from a pool of real rollouts.
    An algorithm that asks only this interface runs on both. A trainer has one, as `task`.

    Args:
        env: the environment.
        charge: called with the queries and the environment steps of whatever is played.

    Attributes:
        habits: the usual `rollouts`, `probes`, `targets` and `baseline`, and whether it has
            `dear_steps`.
        return_range: (low, high) as the user has declared it, or None to read it off the table.
        diagnostics: set it to False to skip what is computed only to be logged: the errors of
            each estimate, the exact value after each step, and a grid's `real_value`.
    """

    habits: ClassVar[Habits]

    def __init__(self, env: Environment, charge: Callable[[int, int], None]) -> None:
        self.env, self.diagnostics, self._charge = env, True, charge
        self.return_range: tuple[float, float] | None = None
        self._mean_return: float | None = None

    @property
    def optimum(self) -> float | None:
        """The best value of any policy, if it is known."""
        return None

    @property
    def queried(self) -> Environment:
        """The environment as its oracles show it: `env`, unless its rewards are rounded."""
        return self.env

    @property
    def survey_steps(self) -> int:
        """The environment steps that were played to find typical states."""
        return 0

    def play(
        self, policy: Policy, episodes: int, generator: Generator, horizon: int | None = None
    ) -> Rollouts:
        """Whole episodes from fresh starts, at one query each.

        Args:
            policy: who plays.
            episodes: how many.
            generator: the source of randomness.
            horizon: the most steps in each; by default the environment's.
        """
        played = self.queried.rollout(policy, episodes, generator, horizon or self.env.horizon)
        self._mean_return = float(played.rewards[: self.env.horizon].sum(0).mean())
        self._charge(episodes, int(played.alive.sum()))
        return played

    def count(
        self, policy: Policy, episodes: int, generator: Generator, horizon: int | None = None
    ) -> CountedRollouts:
        """As `play` with `policy`, `episodes`, `generator` and `horizon`, for any number of them.

        It keeps only how often each step was taken, and needs a finite MDP.
        """
        raise InputError("counting episodes needs a finite MDP; play them instead")

    def carry_on(
        self, policy: Policy, copies: int, steps: int, generator: Generator
    ) -> Rollouts | None:
        """The next `steps` steps of `policy` in `copies` environments that go on from call to call.

        It is None where whole episodes are cheap. `generator` is the source of randomness.
        """
        return None

    def batch_steps(self, rollouts: int, steps: int | None) -> int:
        """The most steps in that many `rollouts`: whole episodes, or `carry_on` for `steps`."""
        return rollouts * self.env.horizon

    @abstractmethod
    def step_weights(self, played: Rollouts) -> Tensor:
        """The weight [T, n] of each step of `played` in a sum over the occupancy."""

    @abstractmethod
    def occupancy_oracle(
        self, policy: Policy, term: Term, pool: Pool, geometric: bool = False
    ) -> Oracle:
        """The oracle whose mean is a per-step term, summed over the state-action occupancy.

        Args:
            policy: whose occupancy it is.
            term: from a batch of states and actions to rows [B, d].
            pool: gives rollouts of the policy, and is called only where they are needed.
            geometric: the paper's form, which stops with chance 1 − γ at each step.
        """

    @abstractmethod
    def state_oracle(
        self, policy: Policy, term: StateTerm, pool: Pool, geometric: bool = False
    ) -> Oracle:
        """As `occupancy_oracle` with `policy`, `pool` and `geometric`, for a `term` of states."""

    @abstractmethod
    def episode_oracle(
        self,
        policy: Policy,
        pool: Pool,
        term: Term | None = None,
        baseline: str | float | None = None,
    ) -> Oracle:
        """The oracle of (Σ_t term(s_t, a_t)) (Σ_t γ^t r_t − b), over whole episodes.

        Args:
            policy: who plays.
            pool: gives whole episodes of the policy, and is called only where they are needed.
            term: from a batch of states and actions to rows [B, d]; by default the scores. Like
                them it must have mean zero over each state's actions.
            baseline: b, as in `Reinforce`; by default the task's habit.
        """

    def observe(self, oracle: Oracle | GradientOracle) -> None:
        """Learn from the classical samples that an estimator has just drawn from an `oracle`."""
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
        """The oracle of (R − Q̂(s, a)) ∇log π(a|s), with R the return from that step on.

        Args:
            policy: who plays.
            critic: a compatible critic.
            samples: what its baseline was fitted to.
            scores: its features on those samples, the rows of `Critic.regression`.
            full: let R run for T steps, as the paper does, and not only to the horizon.
        """

    def exact_samples(self, policy: Policy, critic: Critic, full: bool = False) -> Samples:
        """Every pair that `policy` visits, with its exact advantage. It costs no query.

        The baseline of `critic` is fitted on the way. `full` is as in `residual_oracle`.
        """
        raise InputError("exact_critic needs a finite MDP")

    def exactly(self, formula: Callable[[TabularMDP], Tensor | None]) -> Tensor | None:
        """What a `formula` on the environment's table gives, or None if there is no table."""
        return None

    def declare_range(self, return_range: tuple[float, float] | None) -> None:
        """Tell estimators this `return_range` (low, high) in place of the table's own extremes."""
        if return_range is not None:
            self.require_table("return_range")

    def round_rewards(self, bits: int | None) -> None:
        """Let oracles and rollouts show rewards in that many `bits`. Values stay the true ones."""
        if bits is not None:
            self.require_table("reward_bits")

    def require_table(self, user: str) -> None:
        """Refuse a task without a table, naming the `user` that needs one."""
        finite(self.env, user)

    @abstractmethod
    def worth(self, policy: Policy, generator: Generator, episodes: int = 100) -> Evaluation:
        """The value of `policy`: exact, or from greedy `episodes` drawn by `generator`."""

    def real_worth(
        self, policy: Policy, generator: Generator, episodes: int = 100
    ) -> Evaluation | None:
        """The `worth` of `policy` in the real task that this one is a grid of, or else None.

        It plays that many greedy `episodes`, drawn by `generator`.
        """
        return None

    @abstractmethod
    def standing(self, policy: Policy) -> dict[str, float]:
        """How the run stands with this `policy`, as metrics. It plays nothing."""

    @abstractmethod
    def iterations(self, pace: Pace) -> int:
        """The default length of a run at this `pace`."""

    def plays_samples(self, oracle: type | None) -> bool:
        """Whether each classical sample of that kind of `oracle` means playing an episode."""
        return False

    def state_dict(self) -> dict[str, Any]:
        """What playing has left behind, for a checkpoint."""
        return {"recent": [], "mean_return": self._mean_return, "stream": None}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Restore the `state` that `state_dict` gave."""
        self._mean_return = state["mean_return"]


def term_rows(found: object, count: int) -> OuterRows:
    """What a user's term gave for `count` steps, checked, in float64 and without a graph."""
    if isinstance(found, Rows) and not isinstance(found, OuterRows):
        found = found.dense()
    if isinstance(found, Tensor) and found.dim() == 2:
        found = OuterRows.of(found)
    if not isinstance(found, OuterRows) or found.shape[0] != count:
        what = list(found.shape) if isinstance(found, Tensor | Rows) else type(found).__name__
        raise InputError(f"the term gave {what}; it must give one row for each step, [{count}, d]")
    if torch.is_complex(found.factors):
        raise InputError("the term gave complex rows; give real and imaginary parts side by side")
    return found.detached()
