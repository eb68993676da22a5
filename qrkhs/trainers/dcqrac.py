"""The deterministic compatible quantum RKHS actor-critic."""

import copy
from typing import Any

import torch
from torch import Tensor, nn

from qrkhs._core.errors import InputError, whole
from qrkhs._core.members import added, unshadowed
from qrkhs.envs import Rollouts, TabularMDP
from qrkhs.estimators import Estimator
from qrkhs.modules import Critic
from qrkhs.modules.policies.gaussian import Gaussian
from qrkhs.modules.state import load_state
from qrkhs.oracles import Oracle, OuterRows, StateOccupancyOracle
from qrkhs.oracles.occupancy import check_geometric
from qrkhs.trainers import truths
from qrkhs.trainers.actor_critic import ActorCritic
from qrkhs.trainers.defaults import Parts


class DCQRAC(ActorCritic):
    """Climbs the mean of ∇μ(s)ᵀ ∇_a Q̂(s, a) over the states that the noisy policy visits.

    The critic learns from the replay, bootstrapping from a target critic at a target policy's
    action. `trace=0` gives the paper's one-step target; otherwise the steps' errors add up as in
    Q(λ).

    Args:
        env: an environment, or whatever `make_env` takes.
        policy: a Gaussian policy, or any `nn.Module` from states to the mean action.
        estimator: a mean estimator or its name.
        targets: the critic's targets; see `ActorCritic`.
        replay: how many iterations' rollouts the critic learns from.
        ageing: the weight of each batch relative to the next newer one.
        target_every: iterations between two copies of critic and policy into the targets.
        geometric: use the paper's occupancy oracle, which stops with chance 1 − γ at each step.
        options: the others of `ActorCritic` and `Trainer`.
    """

    default_parts = Parts(
        policy="gaussian", critic="deterministic", oracle=StateOccupancyOracle, mean_network=True
    )

    def __init__(
        self,
        env: Any,
        policy: str | nn.Module | None = None,
        estimator: str | Estimator | None = None,
        *,
        targets: str = "bootstrap",
        replay: int = 3,
        ageing: float = 0.5,
        target_every: int = 1,
        geometric: bool = False,
        **options: Any,
    ) -> None:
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
        @torch.no_grad()
        def term(states: Tensor) -> OuterRows:
            return self.policy.pullback(states, self.critic.action_gradient(states))

        self.update_critic()
        ours = unshadowed(self)
        return ours.task.state_oracle(
            self.policy, term, lambda: ours.latest_rollouts(self.rollouts), self.geometric
        )

    def step(self, gradient: Tensor) -> None:
        """Copy critic and policy into the targets if that is due, then climb the `gradient`."""
        if self.iteration % self.target_every == 0:
            self._set_target(self.critic.state_dict(), self.policy.state_dict())
        super().step(gradient)

    def state_dict(self) -> dict[str, Any]:
        target = self._target.state_dict(), self._target.policy.state_dict()
        return super().state_dict() | {"target": target}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        super().load_state_dict(state)
        self._set_target(*state["target"])

    @added
    def critic_targets(
        self, played: Rollouts, counted: Tensor, weights: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Q(λ) targets from the target critic, for `played` at `counted` with `weights`."""
        if self.targets != "bootstrap":
            return super().critic_targets(played, counted, weights)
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

    @added
    def true_gradient(self, mdp: TabularMDP) -> Tensor:
        """The oracle's mean with a perfect critic: the slope of the `mdp`'s Q in the action."""
        return truths.action_slope_gradient(mdp, self.policy)

    def _set_target(self, critic: dict[str, Any], policy: dict[str, Any]) -> None:
        load_state(self._target, critic)
        load_state(self._target.policy, policy)
