"""REINFORCE."""

from typing import Any

from torch import nn

from qrkhs._core.errors import whole
from qrkhs._core.members import added, unshadowed
from qrkhs.estimators import Estimator
from qrkhs.oracles import Oracle, ReinforceOracle
from qrkhs.trainers.base import Trainer
from qrkhs.trainers.defaults import Pace, Parts
from qrkhs.trainers.tasks.base import Task


class Reinforce(Trainer):
    """Climbs the mean of (Σ_t ∇log π(a_t|s_t)) (Σ_t γ^t r_t).

    Args:
        env: an environment, or whatever `make_env` takes.
        policy: a policy, its name, or a bare network from states to logits.
        estimator: a mean estimator or its name.
        rollouts: on a task without a table, the episodes in each iteration's pool. There each
            return is taken relative to the mean of the others.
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
        **options: Any,
    ) -> None:
        super().__init__(env, policy, estimator, **options)
        self.rollouts = whole("rollouts", rollouts, 2)

    def gradient_oracle(self) -> Oracle:
        task = unshadowed(self).task
        return task.episode_oracle(self.policy, lambda: self.rollout(self.rollouts))

    @added
    def default_pace(self, task: Task) -> Pace:
        """Half the usual length where the `task` makes steps dear."""
        return Pace(iterations=100 if task.habits.dear_steps else 200)
