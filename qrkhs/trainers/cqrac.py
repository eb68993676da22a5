"""The compatible quantum RKHS actor-critic."""

from typing import Any

from qrkhs.oracles import FiniteOracle, OccupancyOracle, Oracle
from qrkhs.oracles.occupancy import check_geometric
from qrkhs.trainers.actor_critic import ActorCritic


class CQRAC(ActorCritic):
    """Climbs the mean of (Q̂(s, a) − V̂(s)) ∇log π(a|s) over the state-action occupancy.

    Args:
        geometric: use the paper's occupancy oracle, which stops with chance 1 − γ at each step.
    """

    _name = "cqrac"

    def __init__(
        self,
        env: Any,
        policy: Any = None,
        estimator: Any = None,
        *,
        geometric: bool = False,
        **options: Any,
    ) -> None:
        super().__init__(env, policy, estimator, **options)
        self.geometric = geometric
        if geometric:
            check_geometric(self.env)

    def gradient_oracle(self) -> Oracle:
        self.update_critic()
        if self.finite:
            return OccupancyOracle(self.env, self.policy, self.critic, self.geometric)
        pool = self._pool()
        return FiniteOracle.pool(self.policy.scores(*pool).scaled(self.critic.advantage(*pool)))
