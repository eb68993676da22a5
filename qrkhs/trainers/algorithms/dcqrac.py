"""The deterministic compatible quantum RKHS actor-critic."""

import copy
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from qrkhs._core.errors import InputError, choice, whole, within
from qrkhs.envs import Rollouts, TabularMDP
from qrkhs.estimators import Estimator
from qrkhs.modules import Critic
from qrkhs.modules.policies.gaussian import Gaussian
from qrkhs.modules.resizing import load_state
from qrkhs.oracles import Oracle, OuterRows, StateOccupancyOracle
from qrkhs.oracles.occupancy import check_geometric
from qrkhs.trainers.algorithms.actor_critic import ActorCritic
from qrkhs.trainers.algorithms.replay_priorities import SAMPLINGS, replay_weights
from qrkhs.trainers.algorithms.target_networks import move_target
from qrkhs.trainers.defaults import Parts
from qrkhs.trainers.replay_buffer import Samples
from qrkhs.trainers.tasks import exact_gradients as truths

_AGEING = 0.5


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
        target_every: iterations between two updates of the target critic and policy.
        geometric: use the paper's occupancy oracle, which stops with chance 1 − γ at each step.
        target_rate: τ of those updates, θ⁻ ← (1 − τ) θ⁻ + τ θ. At 1 they are copies.
        sampling: the distribution over the replay. "aged" weights each step as the gradient does,
            and each batch by `ageing`. The paper's are "uniform", "occupancy" (∝ γ^t) and
            "prioritised" (∝ |one-step error|^`priority`), in which all batches count alike.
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
        ageing: float = _AGEING,
        target_every: int = 1,
        geometric: bool = False,
        target_rate: float = 1.0,
        sampling: str = "aged",
        priority: float = 0.6,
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
        self.__rate = within("target_rate", target_rate, "(0, 1]")
        self.__sampling = choice("sampling", sampling, SAMPLINGS)
        self.__priority = within("priority", priority, "[0, 1]")
        self.__weights: Tensor | None = None  # of the samples, unless they are their own
        if self.__rate < 1 and (self.targets != "bootstrap" or self.exact_critic):
            raise InputError("only bootstrapped targets use a target critic; leave out target_rate")
        if self.__sampling != "aged" and (self.exact_critic or ageing not in (_AGEING, 1)):
            raise InputError(
                f"{self.__sampling} sampling weights the replay by itself; leave out ageing and "
                "exact_critic"
            )
        self._target = copy.deepcopy(self.critic)  # with a copy of the policy inside

    def gradient_oracle(self) -> Oracle:
        @torch.no_grad()
        def term(states: Tensor) -> OuterRows:
            return self.policy.pullback(states, self.critic.action_gradient(states))

        self.update_critic()
        return self._task_.state_oracle(
            self.policy, term, lambda: self._latest_rollouts_(self.rollouts), self.geometric
        )

    def step(self, gradient: Tensor) -> None:
        """Move the targets towards critic and policy if that is due, then climb the `gradient`."""
        if self.iteration % self.target_every == 0:
            move_target(self._target, self.critic, self.__rate)
        super().step(gradient)

    def state_dict(self) -> dict[str, Any]:
        target = self._target.state_dict(), self._target.policy.state_dict()
        return super().state_dict() | {"target": target}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        super().load_state_dict(state)
        self._set_target(*state["target"])

    def critic_targets(
        self, played: Rollouts, counted: Tensor, weights: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Q(λ) targets from the target critic, for `played` at `counted` with `weights`."""
        if self.targets != "bootstrap" and self.__sampling == "aged":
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
        errors = errors + played.rewards
        if self.__sampling != "aged":
            self.__weights = weights = replay_weights(
                self.__sampling, played, counted, self.env.gamma, errors[counted], self.__priority
            )
        if self.targets != "bootstrap":
            return super().critic_targets(played, counted, weights)
        returns = taken + played.accumulate(errors, self.env.gamma * self.trace)[counted]
        return returns, self.critic.baseline.fit(states, returns, weights)

    def fit_critic(self, samples: Samples) -> None:
        """Fit the critic to `samples`, weighted as `sampling` says."""
        weights, self.__weights = self.__weights, None
        super().fit_critic(samples if weights is None else replace(samples, weights=weights))

    def true_gradient(self, mdp: TabularMDP) -> Tensor:
        """The oracle's mean with a perfect critic: the slope of the `mdp`'s Q in the action."""
        return truths.action_slope_gradient(mdp, self.policy)

    def _set_target(self, critic: dict[str, Any], policy: dict[str, Any]) -> None:
        load_state(self._target, critic)
        load_state(self._target.policy, policy)
