"""REINFORCE."""

from typing import Any

from torch import nn

from qrkhs._core.errors import choice, whole, within
from qrkhs.estimators import Estimator
from qrkhs.oracles import Oracle, ReinforceOracle
from qrkhs.oracles.baselines import BASELINES
from qrkhs.trainers.base import Trainer
from qrkhs.trainers.defaults import Pace, Parts
from qrkhs.trainers.tasks.base import Task


class Reinforce(Trainer):
    """Climbs the mean of (Σ_t ∇log π(a_t|s_t)) (Σ_t γ^t r_t − b), for a baseline b.

    Args:
        env: an environment, or whatever `make_env` takes.
        policy: a policy, its name, or a bare network from states to logits.
        estimator: a mean estimator or its name.
        rollouts: the episodes in each iteration's pool on a task without a table, and those that
            the baseline "value" learns from when an estimate has shown it none.
        baseline: b. "none" is 0, as in the paper; "usual" is the return of an episode that earns
            the commonest reward at every step; "value" is the mean return of episodes that were
            paid for; or give a number. By default "none" on a finite MDP and "value" elsewhere.
        return_range: the (low, high) of the return that estimators are told. By default they get
            the table's own extremes, for free.
        options: those of `Trainer`.
    """

    default_parts = Parts(oracle=ReinforceOracle)

    def __init__(
        self,
        env: Any,
        policy: str | nn.Module | None = None,
        estimator: str | Estimator | None = None,
        *,
        rollouts: int = 16,
        baseline: str | float | None = None,
        return_range: tuple[float, float] | None = None,
        **options: Any,
    ) -> None:
        super().__init__(env, policy, estimator, **options)
        self.rollouts = whole("rollouts", rollouts, 2)
        task = self._task_
        task.declare_range(return_range)
        baseline = self._settle("baseline", baseline, task.habits.baseline)
        named = isinstance(baseline, str)
        self.__baseline = (
            choice("baseline", baseline, BASELINES)
            if named
            else within("baseline", baseline, "(-inf, inf)")
        )

    def gradient_oracle(self) -> Oracle:
        task = self._task_
        return task.episode_oracle(
            self.policy, lambda: self.rollout(self.rollouts), None, self.__baseline
        )

    def default_pace(self, task: Task) -> Pace:
        """Half the usual length where the `task` makes steps dear."""
        return Pace(iterations=100 if task.habits.dear_steps else 200)
