"""REINFORCE."""

from typing import Any

import torch

from qrkhs._core.errors import whole
from qrkhs._core.rows import SummedRows
from qrkhs.envs import paths
from qrkhs.oracles import FiniteOracle, Oracle, ReinforceOracle
from qrkhs.trainers.base import Trainer


class Reinforce(Trainer):
    """Climbs the mean of (Σ_t ∇log π(a_t|s_t)) (Σ_t γ^t r_t).

    Args:
        rollouts: on a task without a table, the episodes in each iteration's pool. There each
            return is taken relative to the mean of the others.
    """

    _name, _oracle_kind = "reinforce", Oracle

    def __init__(
        self,
        env: Any,
        policy: Any = None,
        estimator: Any = None,
        *,
        rollouts: int = 16,
        **options: Any,
    ) -> None:
        super().__init__(env, policy, estimator, **options)
        self.rollouts = whole("rollouts", rollouts, 2)

    def gradient_oracle(self) -> Oracle:
        if self.finite:
            return ReinforceOracle(self.env, self.policy)
        played, count = self.rollout(self.rollouts), self.rollouts
        returns, alive = played.totals(self.env.gamma), played.alive
        returns = (returns - returns.mean()) * count / (count - 1)
        scores = self.policy.scores(played.states[alive], played.actions[alive])
        rows = (alive.flatten().cumsum(0) - 1).view_as(alive)
        return FiniteOracle.pool(SummedRows(scores, rows.T, torch.where(alive, returns, 0).T))

    def _samples_are_episodes(self) -> bool:
        return self.finite and not paths.can_list(self.env)

    def _default_iterations(self) -> int:
        return 200 if self.finite else 100
