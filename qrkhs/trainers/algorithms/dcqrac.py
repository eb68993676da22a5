"""DCQRAC, the paper's Algorithm 3."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from qrkhs._core.errors import InputError, choice, warn, whole, within
from qrkhs.envs import Rollouts, TabularMDP
from qrkhs.envs.tabular.visit_counts import CountedRollouts
from qrkhs.estimators import Estimator
from qrkhs.modules import Critic
from qrkhs.modules.policies.gaussian import Gaussian
from qrkhs.modules.policies.stand_ins import copy_module
from qrkhs.modules.resizing import load_state
from qrkhs.oracles import Oracle, OuterRows, StateOccupancyOracle
from qrkhs.oracles.occupancy import check_geometric
from qrkhs.trainers.algorithms.actor_critic import ActorCritic
from qrkhs.trainers.algorithms.compat import StoredSettings, check_action_gradient
from qrkhs.trainers.algorithms.target_update import update_target
from qrkhs.trainers.defaults import Parts
from qrkhs.trainers.replay_buffer import Samples
from qrkhs.trainers.tasks import exact_gradients

_AGEING = 0.5  # by default, each batch in the buffer has half the weight of the next newer one
_SAMPLINGS = ("aged", "uniform", "occupancy", "prioritised")
_ERROR_OFFSET = 0.01  # this fraction of the mean error is added to each, so that no weight is 0


class DCQRAC(ActorCritic):
    """Deterministic compatible quantum RKHS actor-critic.

    It learns a deterministic policy μ, and explores with a Gaussian policy whose mean is μ. Each
    iteration fits the critic to a replay buffer, then estimates the deterministic policy gradient

        g = Σ_t γ^t E[∇μ(s_t)ᵀ ∇_a Q̂(s_t, a)],  at a = μ(s_t)

    over the states that the Gaussian policy visits, and takes one optimiser step along g. The lines
    of the paper's Algorithm 3 run in this order:

        12, 13  add n₂ episodes to the buffer             ActorCritic.update_critic
        14, 15  regress Q̂ on r + γ Q̂⁻(s′, μ⁻(s′))         critic_targets, fit_critic
        7       define the oracle U_X                     gradient_oracle
        8, 9    estimate X̄ ≈ g with n₁ queries            Trainer.estimate
        10      β ← β + η X̄                               step

    Here β is `policy.trainable()`, w is `critic.weights`, vᵀφ(s) is `critic.baseline`, λ is as in
    `CQRAC` and η is `lr`. Q̂⁻ and μ⁻ are the target critic and the target policy. n₁ is
    `queries`, or follows from `epsilon` and the critic's present bounds (lines 3 and 19). n₂ is
    `rollouts`, and `rollouts="match"` gives the paper's n₂ = n₁. The option `replay` discards old
    data (line 17), and the callback `ThinCentres` sparsifies the policy (line 18).

    Unlike the paper, we evaluate the critic at the expected action E[a | s] in place of μ(s), since
    μ may leave the range of the actions. We also shrink Σ, as Algorithm 2 does. Line 10 uses Adam
    by default; `optimizer="sgd"` gives the paper's plain step.

    Args:
        env: an environment, or anything that `make_env` accepts.
        policy: a Gaussian policy, or any `nn.Module` from states to the mean action.
        estimator: a mean estimator or its name.
        targets: the critic's regression targets; see `ActorCritic`.
        replay: the number of iterations whose rollouts the buffer keeps.
        ageing: the weight of each batch in the buffer, relative to the next newer one.
        target_every: the number of iterations between updates of the target critic and policy.
        geometric: use the paper's occupancy oracle; see `CQRAC`.
        target_rate: τ in the update θ⁻ ← (1 − τ) θ⁻ + τ θ of Q̂⁻ and μ⁻. τ = 1 makes them copies.
        sampling: the distribution over the buffer. "aged" weights each step as the gradient does,
            and each batch by `ageing`. The paper's choices weight all batches equally: "uniform",
            "occupancy" (∝ γ^t) and "prioritised" (∝ |one-step error|^`priority`).
        priority: the exponent of "prioritised" sampling.
        options: the other options of `ActorCritic` and `Trainer`.

    Examples:
        >>> DCQRAC("state-control", rollouts=100).fit(15).value > 1.3  # the optimum is 1.376
        True

    References:
        Bossens, Bharti and Thompson, arXiv:2411.06650, Algorithm 3, Definition 6.2 and Theorem 6.3.
        Silver et al. (2014), "Deterministic policy gradient algorithms", for the gradient.
        Lillicrap et al. (2016), "Continuous control with deep reinforcement learning", for the
        replay buffer and the target networks.
    """

    default_parts = Parts(
        policy="gaussian", critic="deterministic", oracle=StateOccupancyOracle, mean_network=True
    )
    _target: Critic  # Q̂⁻. Its `policy` is a copy too, and is μ⁻.
    __replay_weights: Tensor | None = None  # passed from `critic_targets` to `fit_critic`

    def gradient_oracle(self) -> Oracle:
        """Refit the critic, and return the oracle of X(s) = ∇μ(s)ᵀ ∇_a Q̂(s, a)."""

        @torch.no_grad()
        def term(states: Tensor) -> OuterRows:
            return self.policy.pullback(states, self.critic.action_gradient(states))

        self.update_critic()  # lines 12 to 15, which the paper runs after the policy's step
        return self._task_.state_oracle(  # line 7
            self.policy, term, lambda: self._latest_rollouts_(self.rollouts), self.geometric
        )

    def critic_targets(
        self, played: Rollouts, counted: Tensor, weights: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Fit the baseline, and return the targets of line 15 and the baseline's values.

        With the one-step errors δ_t = r_t + γ Q̂⁻(s_{t+1}, μ⁻(s_{t+1})) − Q̂⁻(s_t, a_t), the target
        is Q̂⁻(s_t, a_t) + Σ_k (γ·trace)^k δ_{t+k}, as in Q(λ). `trace=0` gives the paper's one-step
        target. `played`, `counted` and `weights` are as in `ActorCritic.critic_targets`.

        With `targets` other than "bootstrap", the targets are the returns that `ActorCritic`
        computes, and δ serves only for prioritised sampling.
        """
        if self.targets != "bootstrap" and self.__sampling == "aged":
            return super().critic_targets(played, counted, weights)
        target, gamma = self._target, self.env.gamma
        states, next_states = played.states[counted], played.next_states[counted]
        q = target(states, played.actions[counted])
        next_q = target(next_states, target.policy.expected_action(next_states))
        errors = torch.zeros_like(played.rewards)
        errors[counted] = gamma * next_q * ~played.terminated[counted] - q
        errors = errors + played.rewards  # δ
        if self.__sampling != "aged":  # line 14
            self.__replay_weights = weights = replay_weights(
                self.__sampling, played, counted, gamma, errors[counted], self.__priority
            )
        if self.targets != "bootstrap":
            return super().critic_targets(played, counted, weights)
        returns = q + played.accumulate(errors, gamma * self.trace)[counted]
        return returns, self.critic.baseline.fit(states, returns, weights)

    def fit_critic(self, samples: Samples) -> None:
        """Fit the critic to `samples` (line 15), with the weights that `sampling` selects."""
        weights, self.__replay_weights = self.__replay_weights, None
        super().fit_critic(samples if weights is None else replace(samples, weights=weights))

    def step(self, gradient: Tensor) -> None:
        """Update Q̂⁻ and μ⁻ if that is due, then move the policy up the `gradient` (line 10)."""
        if self.iteration == 0 and self.__ageing_ignored:  # so a resumed run does not repeat it
            warn(f"{self.__sampling} sampling weights all batches equally; ageing is ignored")
        if self.iteration % self.target_every == 0:
            update_target(self._target, self.critic, self.__target_rate)
        super().step(gradient)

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
        check_action_gradient(self.critic)
        self.target_every, self.geometric = whole("target_every", target_every), geometric
        if geometric:
            check_geometric(self.env)
        self.__target_rate = within("target_rate", target_rate, "(0, 1]")
        self.__sampling = choice("sampling", sampling, _SAMPLINGS)
        self.__priority = within("priority", priority, "[0, 1]")
        if self.__target_rate < 1 and (self.targets != "bootstrap" or self.exact_critic):
            raise InputError("only bootstrapped targets use a target critic; leave out target_rate")
        if self.__sampling != "aged" and (self.exact_critic or ageing not in (_AGEING, 1)):
            raise InputError(
                f"{self.__sampling} sampling sets the replay's weights itself; leave out ageing "
                "and exact_critic"
            )
        # Stored configurations hold the default `ageing`, so that value cannot be refused.
        stored, aged = StoredSettings(self), self.__sampling == "aged"
        self.__ageing_ignored = not aged and ageing != 1 and stored.is_given("ageing")
        if not aged:
            stored.omit("ageing")
        self._target = copy_module(self.critic)

    def true_gradient(self, mdp: TabularMDP) -> Tensor:
        """Return the oracle's mean with a perfect critic, from the exact Q of the finite `mdp`."""
        return exact_gradients.action_slope_gradient(mdp, self.policy)

    def state_dict(self) -> dict[str, Any]:
        target = self._target.state_dict(), self._target.policy.state_dict()
        return super().state_dict() | {"target": target}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        super().load_state_dict(state)
        critic_state, policy_state = state["target"]
        load_state(self._target, critic_state)
        load_state(self._target.policy, policy_state)


def replay_weights(
    sampling: str, buffer: Rollouts, counted: Tensor, gamma: float, errors: Tensor, priority: float
) -> Tensor:
    """Return the probability [B] of drawing each step from the buffer, which is line 14.

    Nothing is drawn: the regression uses every step, with this probability as its weight.

    Args:
        sampling: "uniform", "occupancy" (∝ γ^t), or "prioritised" (∝ |error|^priority).
        buffer: the rollouts in the replay buffer.
        counted: the steps to learn from, as a mask [T, n] with B entries set.
        gamma: the discount γ.
        errors: the one-step temporal-difference error of each of those steps, [B].
        priority: the exponent of prioritised replay.
    """
    counts = torch.ones_like(errors)
    if isinstance(buffer, CountedRollouts):
        counts = buffer.counts[counted]
    weights = counts
    if sampling == "occupancy":
        weights = counts * gamma ** buffer.steps[counted].double()
    elif sampling == "prioritised" and errors.any():
        offset = _ERROR_OFFSET * (counts @ errors.abs()) / counts.sum()
        weights = counts * (errors.abs() + offset) ** priority
    return weights / weights.sum()
