"""The deterministic compatible quantum RKHS actor-critic."""

import copy
from typing import Any

import torch
from torch import Tensor, nn

from qrkhs._core.errors import InputError, whole
from qrkhs.envs import Rollouts, make_env
from qrkhs.modules import Critic, DeterministicPolicy, Policy
from qrkhs.modules.policies.gaussian import Gaussian
from qrkhs.modules.state import load_state
from qrkhs.oracles import FiniteOracle, Oracle, StateOccupancyOracle
from qrkhs.oracles.occupancy import check_geometric
from qrkhs.trainers.actor_critic import ActorCritic


class DCQRAC(ActorCritic):
    """Climbs the mean of ∇μ(s)ᵀ ∇_a Q̂(s, a) over the states that the noisy policy visits.

    `policy` is Gaussian, or any `nn.Module` from states to actions. The critic learns from the
    replay, bootstrapping from a target critic at a target policy's action. `trace=0` gives the
    paper's one-step target; otherwise the steps' errors add up as in Q(λ).

    Args:
        target_every: iterations between two copies of critic and policy into the targets.
        geometric: use the paper's occupancy oracle, which stops with chance 1 − γ at each step.
    """

    _name, _default_critic = "dcqrac", "deterministic"

    def __init__(
        self,
        env: Any,
        policy: Any = None,
        estimator: Any = None,
        *,
        targets: str = "bootstrap",
        replay: int = 3,
        ageing: float = 0.5,
        target_every: int = 1,
        geometric: bool = False,
        **options: Any,
    ) -> None:
        env = make_env(env)
        if isinstance(policy, nn.Module) and not isinstance(policy, Policy):
            policy = DeterministicPolicy(env, policy)
        super().__init__(
            env, policy, estimator, targets=targets, replay=replay, ageing=ageing, **options
        )
        if not isinstance(self.policy, Gaussian):
            raise InputError("dcqrac needs a mean action; use the gaussian policy")
        if type(self.critic).action_gradient is Critic.action_gradient:
            self.critic.action_gradient(None)  # raises, and names the critics that will do
        self.target_every, self.geometric = whole("target_every", target_every), geometric
        if geometric:
            check_geometric(self.env)
        self._target = copy.deepcopy(self.critic)  # with a copy of the policy inside

    def gradient_oracle(self) -> Oracle:
        self.update_critic()
        if self.finite:
            return StateOccupancyOracle(self.env, self.policy, self.critic, self.geometric)
        states, _ = self._pool()
        with torch.no_grad():
            return FiniteOracle.pool(
                self.policy.pullback(states, self.critic.action_gradient(states))
            )

    def step(self, gradient: Tensor) -> None:
        if self.iteration % self.target_every == 0:
            self._set_target(self.critic.state_dict(), self.policy.state_dict())
        super().step(gradient)

    def state_dict(self) -> dict[str, Any]:
        target = self._target.state_dict(), self._target.policy.state_dict()
        return super().state_dict() | {"target": target}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        super().load_state_dict(state)
        self._set_target(*state["target"])

    @classmethod
    def _default_policy(cls, env: Any) -> str:
        return "gaussian"

    def _set_target(self, critic: dict[str, Any], policy: dict[str, Any]) -> None:
        load_state(self._target, critic)
        load_state(self._target.policy, policy)

    def _returns(self, played: Rollouts, counted: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        if self.targets != "bootstrap":
            return super()._returns(played, counted, weights)
        states, following, target = (
            played.states[counted],
            played.next_states[counted],
            self._target,
        )
        taken = target(states, played.actions[counted])
        onward = target(following, target.policy.expected_action(following))
        errors = torch.zeros_like(played.rewards)
        errors[counted] = self.env.gamma * onward * ~played.terminated[counted] - taken
        returns = (
            taken + played.accumulate(errors + played.rewards, self.env.gamma * self.trace)[counted]
        )
        return returns, self.critic.baseline.fit(states, returns, weights)

    @torch.no_grad()
    def _true_gradient(self) -> Tensor:
        """The oracle's mean with a perfect critic: the slope of the true Q in the action."""
        table, actions = self.policy.probabilities(), self.policy.spaces.actions
        gaps = actions - (table @ actions)[:, None]
        covariance = gaps.mT @ (table[..., None] * gaps)
        along = gaps.mT @ self.env.value_weights(table)[..., None]
        slopes = (torch.linalg.pinv(covariance, atol=1e-12, hermitian=True) @ along)[..., 0]
        states = torch.arange(len(table), device=table.device)
        return self.policy.pullback(states, slopes).combine(torch.ones_like(table[:, 0]))
