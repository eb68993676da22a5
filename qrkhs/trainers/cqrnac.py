"""The compatible quantum RKHS natural actor-critic."""

from typing import Any

import torch
from torch import Tensor

from qrkhs._core import autodiff
from qrkhs._core.errors import InputError, whole, within
from qrkhs.envs import paths
from qrkhs.modules import CompatibleCritic
from qrkhs.modules.policies.base import call_at
from qrkhs.oracles import CriticGradientOracle, FiniteOracle, Oracle
from qrkhs.trainers.actor_critic import ActorCritic
from qrkhs.trainers.experience import Samples


class CQRNAC(ActorCritic):
    """Estimates the compatible critic's gradient X̄, moves w, and steps the policy along w.

    Preconditioned, w starts each iteration at 0 and takes w ← w + (F̂ + λ)⁻¹X̄, with the Fisher
    matrix F̂ sampled from the rollouts. The policy's step along w then has a KL divergence of
    `kl`, but changes no parameter by more than `lr`. Plain, as in the paper, w is kept from
    iteration to iteration, w ← w + `critic_lr`·X̄, and the policy moves by `lr`·w.

    Args:
        kl_decay: `kl` is multiplied by this after each step, down to a tenth.
        critic_steps: estimates, and steps of w, in an iteration.
        critic_lr: by default 1 over the largest eigenvalue of F̂.
    """

    _name = "cqrnac"
    _gym_steps = 100_000

    def __init__(
        self,
        env: Any,
        policy: Any = None,
        estimator: Any = None,
        *,
        precondition: bool = True,
        kl: float = 0.05,
        kl_decay: float = 0.97,
        critic_steps: int = 1,
        critic_lr: float | None = None,
        lr_decay: float = 1.0,
        **options: Any,
    ) -> None:
        self.precondition = precondition
        super().__init__(env, policy, estimator, lr_decay=lr_decay, **options)
        if type(self.critic).features is not CompatibleCritic.features:
            raise InputError("cqrnac steps along the critic's weights; use the compatible critic")
        self.kl, self.critic_steps = (
            within("kl", kl, "(0, inf)"),
            whole("critic_steps", critic_steps),
        )
        self.kl_decay = within("kl_decay", kl_decay, "(0, 1]")
        self.critic_lr = None if critic_lr is None else within("critic_lr", critic_lr, "(0, inf)")

    def gradient_oracle(self) -> Oracle:
        """(R − Q̂) ∇log π, whose mean ∇V − F w is minus the gradient of the critic's loss."""
        self.update_critic()
        if self.finite:
            return CriticGradientOracle(self.env, self.policy, self.critic, self.targets == "paper")
        samples, scores = self.samples(), self._fisher.rows
        residuals = samples.advantages - scores.dot(self.critic.weights)
        return FiniteOracle.pool(scores.scaled(residuals * samples.weights * len(residuals)))

    def configure_optimizer(self) -> torch.optim.Optimizer:
        return torch.optim.SGD(self.policy.trainable(), lr=self.lr)

    def training_step(self) -> None:
        for _ in range(self.critic_steps):
            gradient = self.estimate(self.gradient_oracle()).value
            self.critic.weights = self.critic.weights + self._critic_step(gradient)
        direction = self.critic.weights
        if self.precondition:
            direction = direction / direction.abs().max().clamp_min(1e-300)
            direction = direction * self._share_of_step(direction)
        self.step(direction)

    def _default_lr(self) -> float:
        return (10 if self.precondition else 0.5) * self.policy._step_scale()

    def _default_iterations(self) -> int:
        return 150 if self.finite else super()._default_iterations()

    def _samples_are_episodes(self) -> bool:
        return self.finite and not paths.can_list(self.env)

    def _fit_critic(self, samples: Samples) -> None:
        self._fisher, _ = self.critic._regression(
            samples.states, samples.actions, samples.advantages, samples.weights
        )
        self._mass = samples.weights.sum()
        if self.precondition or not len(self.critic.weights):
            self.critic.weights = samples.weights.new_zeros(self._fisher.rows.shape[1])

    def _true_gradient(self) -> Tensor:
        """∇V − F w."""
        with torch.no_grad():
            scores, table = self.policy.all_scores(), self.policy.probabilities()
            predicted = self.env.occupancy(table).flatten() * scores.dot(self.critic.weights)
            return scores.combine(self.env.value_weights(table).flatten() - predicted)

    def _critic_step(self, gradient: Tensor) -> Tensor:
        if self.precondition:
            return self._fisher.solve(gradient / self._mass)
        if self.critic_lr is not None:
            return self.critic_lr * gradient
        return gradient / (self._mass * self._fisher.largest_eigenvalue()).clamp_min(1e-12)

    @torch.no_grad()
    def _share_of_step(self, direction: Tensor) -> float:
        """The share of lr·direction whose KL divergence over the samples is about `kl`."""
        fisher, samples, policy = self._fisher, self.samples(), self.policy
        stride = self.optimizer.param_groups[0]["lr"] * direction
        allowed = self.kl * max(self.kl_decay**self.iteration, 0.1)
        curvature = float(fisher.weights @ fisher.rows.dot(stride).square())
        share = min(1.0, (2 * allowed / max(curvature, 1e-300)) ** 0.5)
        states, weights = samples.states, samples.weights / self._mass
        if self.finite:
            states, weights = policy.spaces.states, states.bincount(weights, self.env.n_states)
        point, old = autodiff.flatten(policy.trainable()), policy(states)
        # Near a deterministic policy the quadratic model promises too little divergence.
        for _ in range(30):
            new = call_at(policy, "forward", point + share * stride, states)
            divergence = float(weights @ policy._divergence(old, new))
            if divergence <= 1.5 * allowed:
                break
            share *= 0.7
        self.log("policy/kl", divergence)
        return share
