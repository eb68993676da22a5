"""The compatible quantum RKHS actor-critic."""

from typing import Any

import torch
from torch import Tensor, nn

from qrkhs.estimators import Estimator
from qrkhs.oracles import Oracle, OuterRows
from qrkhs.oracles.occupancy import check_geometric
from qrkhs.trainers.algorithms.actor_critic import ActorCritic


class CQRAC(ActorCritic):
    """Climbs the mean of (Q̂(s, a) − V̂(s)) ∇log π(a|s) over the state-action occupancy.

    Args:
        env: an environment, or whatever `make_env` takes.
        policy: a policy, its name, or a bare network from states to logits.
        estimator: a mean estimator or its name.
        geometric: use the paper's occupancy oracle, which stops with chance 1 − γ at each step.
        options: those of `ActorCritic` and `Trainer`.
    """

    def __init__(
        self,
        env: Any,
        policy: str | nn.Module | None = None,
        estimator: str | Estimator | None = None,
        *,
        geometric: bool = False,
        **options: Any,
    ) -> None:
        super().__init__(env, policy, estimator, **options)
        self.geometric = geometric
        if geometric:
            check_geometric(self.env)

    def gradient_oracle(self) -> Oracle:
        @torch.no_grad()
        def term(states: Tensor, actions: Tensor) -> OuterRows:
            return self.policy.scores(states, actions).scaled(
                self.critic.advantage(states, actions)
            )

        self.update_critic()
        return self._occupancy_oracle_(term, geometric=self.geometric)
