"""CQRAC, the paper's Algorithm 2."""

from typing import Any

import torch
from torch import Tensor, nn

from qrkhs.estimators import Estimator
from qrkhs.oracles import Oracle, OuterRows
from qrkhs.oracles.occupancy import check_geometric
from qrkhs.trainers.algorithms.actor_critic import ActorCritic


class CQRAC(ActorCritic):
    """Compatible quantum RKHS actor-critic.

    Each iteration fits the critic to classical rollouts, then estimates

        g = Σ_t γ^t E[(Q̂(s_t, a_t) − V̂(s_t)) ∇log π(a_t | s_t)]

    and takes one optimiser step along g. The lines of the paper's Algorithm 2 run in this order:

        12–18  sample n₂ episodes, and fit V̂ and Q̂    ActorCritic.update_critic
        7      define the oracle U_X                  gradient_oracle
        8, 9   estimate X̄ ≈ g with n₁ queries         Trainer.estimate
        10     β ← β + η X̄                            ActorCritic.step
        23     Σ ← α Σ                                ActorCritic.step

    Here β is `policy.trainable()`, w is `critic.weights`, the baseline b(s) is V̂(s), η is `lr` and
    α is `shrink`. λ is the critic's `penalty` times the scale of its features (see `Ridge`). n₁ is
    `queries`, or follows from `epsilon` and the critic's present bounds (lines 3 and 22). n₂ is
    `rollouts`, and `rollouts="match"` gives the paper's n₂ = n₁. The option `replay` discards old
    data (line 20), and the callback `ThinCentres` sparsifies the policy (line 21).

    Line 10 uses Adam by default; `optimizer="sgd"` gives the paper's plain step. `ActorCritic`
    lists how the critic's update differs from the paper's.

    Args:
        env: an environment, or anything that `make_env` accepts.
        policy: a policy, its name, or a plain network from states to logits.
        estimator: a mean estimator or its name.
        geometric: use the paper's occupancy oracle, which stops with probability 1 − γ at each
            step. By default it stops at step t with probability γ^t / Σ_t γ^t, which wastes no
            amplitude on episodes that reach the horizon, and also works for γ = 1.
        options: the options of `ActorCritic` and `Trainer`.

    Examples:
        >>> CQRAC("state-control", rollouts=100).fit(15).value > 1.3  # the optimum is 1.376
        True

    References:
        Bossens, Bharti and Thompson, arXiv:2411.06650, Algorithm 2, Definition 6.1 and Theorem 6.2.
        Lever and Stafford (2015), "Modelling policies in MDPs in reproducing kernel Hilbert space",
        for the classical algorithm.
    """

    def gradient_oracle(self) -> Oracle:
        """Refit the critic, and return the oracle of X(s, a) = (Q̂(s, a) − V̂(s)) ∇log π(a | s)."""

        @torch.no_grad()
        def term(states: Tensor, actions: Tensor) -> OuterRows:
            scores = self.policy.scores(states, actions)
            return scores.scaled(self.critic.advantage(states, actions))

        self.update_critic()  # lines 12 to 18, which the paper runs after the policy's step
        return self._occupancy_oracle_(term, geometric=self.geometric)  # line 7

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
