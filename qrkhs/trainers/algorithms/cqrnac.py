"""The compatible quantum RKHS natural actor-critic."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from qrkhs._core.errors import InputError, whole, within
from qrkhs.envs import Rollouts, TabularMDP
from qrkhs.estimators import Estimate, Estimator, Exact, MonteCarlo
from qrkhs.modules import CompatibleCritic
from qrkhs.modules.centres.recentring import centres_gram
from qrkhs.modules.overrides import is_overridden, is_unmodified
from qrkhs.oracles import CriticGradientOracle, GradientOracle, Oracle, OuterRows
from qrkhs.trainers.algorithms import dataless
from qrkhs.trainers.algorithms.actor_critic import ActorCritic
from qrkhs.trainers.algorithms.schedules import USUAL, USUAL_STEPS, Span, left_open
from qrkhs.trainers.algorithms.trust_region import TrustRegion
from qrkhs.trainers.algorithms.whitening import whitened
from qrkhs.trainers.centres.adaptation import Following
from qrkhs.trainers.defaults import Pace, Parts
from qrkhs.trainers.replay_buffer import Samples
from qrkhs.trainers.tasks import exact_gradients as truths
from qrkhs.trainers.tasks.base import Task

_LEAST_KL = 0.1  # `kl` decays to this share of itself
_FLAT = 1e-12  # the least curvature that the plain critic's step is divided by


class CQRNAC(ActorCritic):
    """Estimates the compatible critic's gradient X̄, moves w, and steps the policy along w.

    Preconditioned, w starts each iteration at 0 and takes w ← w + (F̂ + λ)⁻¹X̄, with the Fisher
    matrix F̂ sampled from the rollouts. The policy's step along w then has a KL divergence of
    `kl`, but changes no parameter by more than `lr`. Plain, as in the paper, w is kept from
    iteration to iteration, w ← w + `critic_lr`·X̄, and the policy moves by `lr`·w.

    With `rollouts=0` it is the paper's algorithm: plain, with no baseline, and with no query but
    the estimator's.

    On a task without a table, the defaults of `steps`, `kl_decay` and `shrink` suit 100,000 steps.
    Those that are left out, or None, stretch to the `total_steps` that `fit` is given.

    Args:
        env: an environment, or whatever `make_env` takes.
        policy: a policy, its name, or a bare network from states to logits.
        estimator: a mean estimator or its name.
        precondition: take the preconditioned step; False takes the paper's plain one.
        kl: the divergence of a preconditioned step, averaged over the visited states.
        kl_decay: `kl` is multiplied by this after each step, down to a tenth.
        critic_steps: estimates, and steps of w, in an iteration.
        critic_lr: by default 1 over the largest eigenvalue of F̂; with `rollouts=0`, over the
            largest bound on that which the policy alone has given so far.
        whiten: under a budget of queries, let a quantum estimator find (F̂ + λ)^(−1/2) X̄. It errs
            alike in all directions, which the preconditioner would otherwise magnify. It is done
            whenever the declared bounds promise a smaller error that way.
        return_range: the (low, high) of the return that estimators are told. By default they get
            the table's own extremes, for free.
        follow: on a task without a table, let the centres and length scales of policy and baseline
            follow the visited states, put the penalty λ on the RKHS norm, and revise the baseline
            rather than fit it anew. None, the default, does so for the preconditioned step, but
            leaves alone centres, kernels and policies that are the user's own. True moves those
            centres too. False keeps all centres where they are.
        steps: the steps that each environment takes an iteration, on a task without a table.
        shrink: a Gaussian policy's Σ is multiplied by this after each step.
        lr_decay: the learning rate is multiplied by this after each step.
        options: those of `ActorCritic` and `Trainer`.
    """

    default_parts = Parts(optimizer="sgd", oracle=CriticGradientOracle)
    _least_rollouts = 0

    def __init__(
        self,
        env: Any,
        policy: str | nn.Module | None = None,
        estimator: str | Estimator | None = None,
        *,
        precondition: bool = True,
        kl: float = 0.05,
        kl_decay: float | None = 0.97,
        critic_steps: int = 1,
        critic_lr: float | None = None,
        whiten: bool = True,
        return_range: tuple[float, float] | None = None,
        follow: bool | None = None,
        steps: int | None = 100,
        shrink: float | None = 0.97,
        lr_decay: float = 1.0,
        **options: Any,
    ) -> None:
        record, plays = self._construction, options.get("rollouts") not in (0, "0")
        insists = bool(record.passed.get("precondition"))
        self.precondition = precondition and plays
        if not plays and "precondition" in record.options.keys() - record.given:
            record.options["precondition"] = False
        spanning = {"steps": steps, "kl_decay": kl_decay, "shrink": shrink}
        left = left_open(self._construction, spanning)
        options |= {name: USUAL[name] if v is None else v for name, v in spanning.items()}
        kl_decay = options.pop("kl_decay")
        super().__init__(env, policy, estimator, lr_decay=lr_decay, **options)
        if not self.rollouts:
            dataless.check_dataless(self, insists)
        if type(self.critic).features is not CompatibleCritic.features:
            raise InputError("cqrnac steps along the critic's weights; use the compatible critic")
        self.kl, self.critic_steps = (
            within("kl", kl, "(0, inf)"),
            whole("critic_steps", critic_steps),
        )
        self.kl_decay = within("kl_decay", kl_decay, "(0, 1]")
        self.critic_lr = None if critic_lr is None else within("critic_lr", critic_lr, "(0, inf)")
        self.__whiten = whiten
        self.__oracle: Oracle | None = None
        task = self._task_
        task.declare_range(return_range)
        self.__span = Span(self._construction, left if task.habits.dear_steps else [])
        self.__metric: Tensor | None = None
        self.__following = self.__new_following(follow)

    def gradient_oracle(self) -> Oracle:
        """(R − Q̂) ∇log π, whose mean ∇V − F w is minus the gradient of the critic's loss."""
        self.update_critic()
        samples, scores = (
            (self.samples(), self.__fisher.rows) if self.rollouts else self.__unplayed()
        )
        self.__oracle = self._task_.residual_oracle(
            self.policy, self.critic, samples, scores, self.targets == "paper"
        )
        return self.__oracle

    def training_step(self) -> None:
        """Take `critic_steps` steps of w, then one of the policy along it."""
        self.__span.stretch(self, self._task_, self._run_length_.planned_steps)
        if following := self.__follower():
            following.move(self)
        for _ in range(self.critic_steps):
            gradient = self.estimate(self.gradient_oracle()).value
            self.critic.weights = self.critic.weights.detach() + self.__critic_step(gradient)
        if following:
            following.remember(self.samples().states, self.env.typical_states, self.generator)
        direction = self.critic.weights.detach().double()
        if not self.precondition:
            self.step(direction)
            return
        allowed = self.kl * max(self.kl_decay**self.iteration, _LEAST_KL)
        region = TrustRegion(self.policy, self.samples(), self.__fisher, allowed)
        self.step(region.longest(direction, self.optimizer.param_groups[0]["lr"], self.__metric))
        self.log("policy/kl", region.taken())

    def spend(self, oracle: Oracle | GradientOracle) -> Estimate:
        """Estimate the `oracle`; the critic's in whitened coordinates, where that can help."""
        spared = self.__is_linear() or (self.estimator.classical and self.__metric is None)
        wanted = self.__may_whiten() and not spared
        white = None
        if wanted and oracle is self.__oracle:
            white = whitened(oracle, self.__fisher, self.estimator)
        if white is None:
            return super().spend(oracle)
        estimate = super().spend(white)
        return replace(estimate, value=self.__fisher.colour(estimate.value), floor=oracle.floor)

    def critic_targets(
        self, played: Rollouts, counted: Tensor, weights: Tensor
    ) -> tuple[Tensor, Tensor]:
        """As `ActorCritic`'s, with `played`, `counted` and `weights`; `follow` revises V̂."""
        baseline, later = self.critic.baseline, self.iteration > 0 and self.targets == "bootstrap"
        if later and self.__follower() and not is_overridden(baseline, "bootstrap"):
            return baseline.bootstrap(played, weights, self.env.gamma, self.trace, revise=True)
        return super().critic_targets(played, counted, weights)

    def fit_critic(self, samples: Samples) -> None:
        """Take the Fisher matrix from `samples`. It is the estimator's part to move w."""
        self.__metric = self.__rkhs_metric()
        metric = {} if self.__metric is None else {"metric": self.__metric}
        self.__fisher = self.critic._regression_(
            samples.states, samples.actions, samples.weights, **metric
        )
        self.__mass = samples.weights.sum()
        if self.precondition or not len(self.critic.weights):
            self.critic.weights = samples.weights.new_zeros(self.__fisher.rows.shape[1])

    def default_pace(self, task: Task) -> Pace:
        """`kl` bounds a preconditioned step on any `task`, so its learning rate is only a cap."""
        pace = replace(super().default_pace(task), iterations=150, played_steps=USUAL_STEPS)
        return replace(pace, stride=10 if self.precondition else 0.5, lr_decay=1.0)

    def true_gradient(self, mdp: TabularMDP) -> Tensor:
        """∇V − F w on the `mdp`."""
        return truths.residual_gradient(mdp, self.policy, self.critic.weights)

    def state_dict(self) -> dict[str, Any]:
        following = self.__following and self.__following.state_dict(self)
        return super().state_dict() | {"qrkhs.following": following}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        super().load_state_dict(state)
        saved = state.get("qrkhs.following")
        if "qrkhs.following" not in state:  # format 1, whose schedules knew no length
            self.__span.close()
        if self.__following and saved:
            self.__following.load_state_dict(saved, self)
        elif self.__following and not self.__following.insist:  # the run did not follow
            self.__following, record = None, self._construction
            if "follow" in record.options.keys() - record.shadowed:
                record.options["follow"] = False

    def __new_following(self, follow: bool | None) -> Following | None:
        if follow is not None and not isinstance(follow, bool):
            raise InputError(f"follow must be true, false or None, not {follow!r}")
        possible = self.precondition and self._task_.habits.dear_steps
        if follow and not possible:
            raise InputError(
                "follow needs the preconditioned step and a task without a table; leave it out"
            )
        if follow is False or not possible:
            return None
        following = Following(insist=bool(follow))
        if follow:
            following.moves_policy(self)  # refuses one whose centres cannot move
        return following

    def __follower(self) -> Following | None:
        """A curriculum may have moved on to a table, and a callback may change the step."""
        possible = self.precondition and self._task_.habits.dear_steps
        return self.__following if possible else None

    def __rkhs_metric(self) -> Tensor | None:
        """The centres' Gram matrix, unless its inverse would magnify the estimator's errors."""
        following = self.__follower()
        if following is None or not (self.__is_linear() or self.__may_whiten()):
            return None
        usual = is_unmodified(self.policy) and is_unmodified(self.critic)
        if usual and not is_overridden(self, "gradient_oracle") and following.moves_policy(self):
            return centres_gram(self.policy.kernel, self.policy.centres)
        return None

    def __is_linear(self) -> bool:
        """Whether estimates are averages of the oracle's rows, which no whitening changes."""
        return isinstance(self.estimator, Exact | MonteCarlo)

    def __may_whiten(self) -> bool:
        return self.__whiten and self.precondition and self.budget is not None

    def __unplayed(self) -> tuple[Samples, OuterRows]:
        """Size w and the critic's step from the policy alone.

        The step never grows: a saturated policy has no curvature left to take noise out of w again.
        """
        pairs, scores = dataless.all_pairs(self.policy)
        critic, bound = self.critic, dataless.curvature_bound(pairs, scores)
        if not len(critic.weights):
            critic.weights = pairs.weights.new_zeros(scores.shape[1])
        critic.scale = torch.maximum(critic.scale, bound)
        self.__curvature = self.env.discounts().sum() * critic.scale
        return pairs, scores

    def __critic_step(self, gradient: Tensor) -> Tensor:
        if self.precondition:
            return self.__fisher.solve(gradient / self.__mass)
        if self.critic_lr is not None:
            return self.critic_lr * gradient
        if not self.rollouts:
            return gradient / self.__curvature.clamp_min(_FLAT)
        return gradient / (self.__mass * self.__fisher.largest_eigenvalue()).clamp_min(_FLAT)
