"""CQRNAC, the paper's Algorithm 4. Start reading at `CQRNAC.training_step`."""

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor, nn

from qrkhs._core.errors import whole, within
from qrkhs.envs import Rollouts, TabularMDP
from qrkhs.estimators import Estimate, Estimator
from qrkhs.modules.centres.recentring import centres_gram
from qrkhs.oracles import CriticGradientOracle, GradientOracle, Oracle, OuterRows
from qrkhs.trainers.algorithms import compat, natural_gradient, schedules
from qrkhs.trainers.algorithms.actor_critic import ActorCritic
from qrkhs.trainers.base import check_trainable
from qrkhs.trainers.centres import eligibility
from qrkhs.trainers.centres.adaptation import new_adaptation
from qrkhs.trainers.defaults import Pace, Parts
from qrkhs.trainers.optimisers import largest_rate, steps_by_rate
from qrkhs.trainers.replay_buffer import Samples
from qrkhs.trainers.tasks import exact_gradients
from qrkhs.trainers.tasks.base import Task

_MIN_KL_FRACTION = 0.1  # `kl` decays to no less than this fraction of itself, so learning goes on
_MIN_CURVATURE = 1e-12  # keeps the default η′ finite when the policy is deterministic


class CQRNAC(ActorCritic):
    """Compatible quantum RKHS natural actor-critic.

    The critic is Q̂(s, a) = ⟨w, ∇log π(a | s)⟩. Its least-squares weights are the natural gradient
    F⁻¹∇V, where F is the Fisher matrix. So each iteration improves w, and then moves the policy's
    parameters β along it. With the line numbers of the paper's Algorithm 4:

        6     X = (R − Q̂(s, a)) ∇log π(a | s), where R is the return from (s, a)
        7, 8  X̄ ≈ ∇V − F w, the mean of X over the discounted occupancy, from n queries
        9     w ← w + η′ X̄
        10    β ← β + η w
        13    Σ ← α Σ

    Here w is `critic.weights`, β is `policy.trainable()`, η′ is `critic_lr`, η is `lr` and α is
    `shrink`. n is `queries`, or follows from `epsilon` and the present bounds (lines 3 and 12).

    There are three variants:

    - `rollouts=0` is the paper's algorithm. It makes no query other than the estimator's.
      `gradient_oracle` and `training_step` note our corrections to lines 6 and 9.
    - `precondition=False` takes the same steps, but also samples classical rollouts. They give Q̂
      a state-value baseline, and a better default for η′.
    - The default is our extension. It estimates F from the rollouts as F̂, starts each iteration at
      w = 0, and replaces line 9 by w ← w + (F̂ + λ)⁻¹ X̄, where the critic's `penalty` sets λ.
      Line 10 becomes a step along w with a KL divergence of about `kl`, or a shorter one if a
      parameter would otherwise change by more than `lr`.

    On a sampled environment (one that is not a finite MDP), the defaults of `steps`, `kl_decay` and
    `shrink` suit a run of 100,000 steps. Those that you leave out, or set to None, are rescaled
    to the `total_steps` that you give to `fit`.

    Args:
        env: an environment, or anything that `make_env` accepts.
        policy: a policy, its name, or a plain network from states to logits.
        estimator: a mean estimator or its name.
        precondition: use the preconditioned update. False uses the paper's lines 9 and 10.
        kl: the KL divergence of a preconditioned step, averaged over the visited states.
        kl_decay: `kl` is multiplied by this after each step, down to a tenth of its first value.
        critic_steps: how many times lines 6 to 9 run in an iteration. The paper runs them once.
        critic_lr: η′. The default is 1 over the largest eigenvalue of F̂ + λ. With `rollouts=0` it
            is 1 over the largest bound on F's eigenvalues that the policy has given so far.
        whiten: given a budget of `queries`, give a quantum estimator (F̂ + λ)^(−1/2) X in place of
            X whenever the oracle's bounds promise a smaller error that way. Its error is equally
            large in all directions, and the preconditioner would otherwise magnify it.
        return_range: the bounds (low, high) on the return that estimators are given. By default
            they get the MDP's true extremes, at no charge.
        follow: on a sampled environment, move the centres and length scales of the policy and the
            baseline to the visited states, put the penalty λ on the RKHS norm, and start each fit
            of the baseline from the previous one. The default, None, does this for the
            preconditioned update, but leaves alone any centres, kernel or policy that you supplied.
            True moves your centres too. False keeps all centres fixed.
        steps: on a sampled environment, the steps that each copy of it takes in an iteration.
        shrink: α. A Gaussian policy's covariance Σ is multiplied by this after each step.
        lr_decay: the learning rate is multiplied by this after each step.
        options: the options of `ActorCritic` and `Trainer`.

    Examples:
        >>> CQRNAC("state-control").fit(20).value > 1.3  # the optimum is 1.376
        True

    References:
        Bossens, Bharti and Thompson, arXiv:2411.06650, Algorithm 4, Section 6.5 and Theorem 6.4.
        Peters and Schaal (2008), "Natural actor-critic", for the classical algorithm.
    """

    default_parts = Parts(optimizer="sgd", oracle=CriticGradientOracle)
    _least_rollouts = 0
    __oracle: Oracle | None = None  # the latest from `gradient_oracle`
    __centres_gram: Tensor | None = None  # K, while the penalty is on the RKHS norm

    def training_step(self) -> None:
        """Run one iteration of Algorithm 4. The comments give the paper's line numbers."""
        with self.__adapting_schedules_and_centres():  # ours; it does nothing on a finite MDP
            for _ in range(self.critic_steps):
                oracle = self.gradient_oracle()  # line 6: U_∇L
                gradient = self.estimate(oracle).value  # lines 7 and 8: X̄
                # Line 9: w ← w + η′X̄. The paper subtracts, but X̄ is minus the loss's gradient.
                change = self.__update_rule().critic_step(gradient)
                self.critic.weights = self.critic.weights.detach() + change
        # Line 10: β ← β + ηw. `step` also shrinks Σ, which is line 13.
        self.__update_rule().policy_step(self.critic.weights.detach().double(), self.step)

    def gradient_oracle(self) -> Oracle:
        """Return the oracle U_∇L of X = (R − Q̂(s, a)) ∇log π(a | s), which is line 6.

        Its mean, ∇V − F w, is minus the gradient of the critic's squared error. The paper lets R
        run for T steps from every pair, which does not give the gradient of the T-step value. So
        R stops at the horizon, unless `targets` is "paper". On a finite MDP the oracle is a
        `CriticGradientOracle`.
        """
        self.update_critic()  # fits the baseline and F̂; does nothing with rollouts=0
        if self.rollouts:
            samples, scores = self.samples(), self.__fisher.rows
        else:  # check again, as a callback may have changed the settings
            self.__check_no_rollouts(self.precondition)
            samples, scores = self.__without_rollouts()
        self.__oracle = self._task_.residual_oracle(
            self.policy, self.critic, samples, scores, self.targets == "paper"
        )
        return self.__oracle

    def __update_rule(self) -> "PaperUpdate | natural_gradient.PreconditionedUpdate":
        """Return the rule for lines 9 and 10, built anew as callbacks may change the settings."""
        if not self.precondition:
            return PaperUpdate(self.critic_lr, self.__curvature)
        return natural_gradient.PreconditionedUpdate(
            self.__fisher, self.__total_weight, self.__trust_region, self.log
        )

    def __curvature(self) -> Tensor:
        """Return the largest eigenvalue of F̂ + λ, or without rollouts the bound on that of F."""
        if not self.rollouts:
            return self.__curvature_bound
        return self.__total_weight * self.__fisher.largest_eigenvalue()

    def fit_critic(self, samples: Samples) -> None:
        """Estimate the Fisher matrix F̂ from `samples`. Only `training_step` moves w."""
        self.__centres_gram = self.__gram_for_rkhs_penalty()
        metric = {} if self.__centres_gram is None else {"metric": self.__centres_gram}
        states, actions, weights = samples.states, samples.actions, samples.weights
        self.__fisher = self.critic._regression_(states, actions, weights, **metric)
        self.__total_weight = weights.sum()  # the regression divides F̂ by this
        dim = self.__fisher.rows.shape[1]  # it changes if a layer is frozen or thawed
        if self.precondition or len(self.critic.weights) != dim:
            self.critic.weights = weights.new_zeros(dim)

    @torch.no_grad()
    def __without_rollouts(self) -> tuple[Samples, OuterRows]:
        """Stand in for `fit_critic` with `rollouts=0`, using the policy alone.

        It returns every state-action pair, with weight π(a | s), and the pairs' scores. The first
        call sets w = 0.

        It also bounds F's eigenvalues by Σ_t γ^t max_s E[‖∇log π‖² | s]. `critic.scale` keeps the
        largest such maximum so far, so the default η′ never grows: a nearly deterministic policy
        has almost no curvature left with which to remove a large estimation error from w.
        """
        probs, scores = self.policy.probabilities().flatten(), self.policy.all_scores()
        index, n_actions = torch.arange(len(probs), device=probs.device), self.policy.n_actions
        states, actions = index // n_actions, index % n_actions
        bound = states.bincount(probs * scores.norms(2).square()).max()
        if len(self.critic.weights) != scores.shape[1]:
            self.critic.weights = probs.new_zeros(scores.shape[1])
        self.critic.scale = torch.maximum(self.critic.scale, bound)
        self.__curvature_bound = self.env.discounts().sum() * self.critic.scale
        return Samples(states, actions, advantages=0 * probs, weights=probs), scores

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
        self.__stored = stored = compat.StoredSettings(self)
        has_rollouts = not compat.is_zero(options.get("rollouts"))
        self.precondition = precondition and has_rollouts
        precondition_passed = stored.settle_precondition(has_rollouts)
        scheduled = {"steps": steps, "kl_decay": kl_decay, "shrink": shrink}
        unset = stored.unset(scheduled)  # ask now: the base class is about to get all of them
        for name, value in scheduled.items():
            options[name] = schedules.DEFAULTS[name] if value is None else value
        kl_decay = options.pop("kl_decay")
        super().__init__(env, policy, estimator, lr_decay=lr_decay, **options)
        if not self.rollouts:
            self.__check_no_rollouts(precondition_passed)
        compat.check_compatible(self.critic)
        self.kl = within("kl", kl, "(0, inf)")
        self.critic_steps = whole("critic_steps", critic_steps)
        self.kl_decay = within("kl_decay", kl_decay, "(0, 1]")
        self.critic_lr = None if critic_lr is None else within("critic_lr", critic_lr, "(0, inf)")
        self._task_.declare_range(return_range)
        self.__whiten = whiten
        self.__schedules = schedules.Schedules(unset if self._task_.habits.dear_steps else [])
        stored.record(dict.fromkeys(self.__schedules.managed))  # config.yaml shows these as null
        self.__adaptation = new_adaptation(follow, self.__can_adapt())
        if follow:
            self.__centres_may_move(forced=True)  # raises if they cannot

    def __check_no_rollouts(self, precondition: bool) -> None:
        self._task_.require_table("rollouts=0")
        compat.check_no_data(self.callbacks, precondition, self.exact_critic, self.targets)

    def default_pace(self, task: Task) -> Pace:
        """Return the default schedule on a `task`.

        The preconditioned update has a large learning rate, because `kl` sets the length of its
        step and the learning rate is only a cap.
        """
        pace = replace(super().default_pace(task), iterations=150, played_steps=schedules.RUN_STEPS)
        return replace(pace, stride=10 if self.precondition else 0.5, lr_decay=1.0)

    def true_gradient(self, mdp: TabularMDP) -> Tensor:
        """Return the exact value of ∇V − F w on the finite `mdp`."""
        return exact_gradients.residual_gradient(mdp, self.policy, self.critic.weights)

    def state_dict(self) -> dict[str, Any]:
        saved = self.__adaptation and self.__adaptation.state_dict(self.policy, self.critic)
        return super().state_dict() | {compat.ADAPTATION_KEY: saved}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        super().load_state_dict(state)
        if compat.ADAPTATION_KEY not in state:  # a run of version 0.1.0 keeps its fixed schedules
            self.__stored.record(self.__schedules.managed)
            self.__schedules.managed = {}
        adaptation, saved = self.__adaptation, state.get(compat.ADAPTATION_KEY)
        if adaptation and saved:
            adaptation.load_state_dict(saved, self.policy, self.critic, self.env.device)
        elif adaptation and not adaptation.forced:  # the saved run kept its centres fixed
            self.__adaptation = None
            self.__stored.record({"follow": False})

    # The rest of the class is not in the paper: a trust region, whitening, schedules and `follow`.

    def __trust_region(self) -> natural_gradient.TrustRegion:
        max_kl = self.kl * max(self.kl_decay**self.iteration, _MIN_KL_FRACTION)
        optimizer, parameters = self.optimizer, self.policy.trainable()
        lr, plain = largest_rate(optimizer, parameters), steps_by_rate(optimizer, parameters)
        return natural_gradient.TrustRegion(
            self.policy, self.samples(), max_kl, lr, self.__centres_gram, enforce=not plain
        )

    def spend(self, oracle: Oracle | GradientOracle) -> Estimate:
        """Estimate the mean of an `oracle`. The critic's is whitened first, if that helps."""
        whitened = None
        if self.__may_whiten() and oracle is self.__oracle:
            rkhs = self.__centres_gram is not None
            whitened = natural_gradient.whitened(oracle, self.__fisher, self.estimator, rkhs)
        if whitened is None:
            return super().spend(oracle)
        estimate = super().spend(whitened)  # `colour` undoes the whitening
        return replace(estimate, value=self.__fisher.colour(estimate.value), floor=oracle.floor)

    def __may_whiten(self) -> bool:
        return self.__whiten and self.precondition and self.budget is not None

    @contextlib.contextmanager
    def __adapting_schedules_and_centres(self) -> Iterator[None]:
        """Rescale the schedules and move the centres on entry. Record the new states on exit."""
        check_trainable(self.policy)
        if self.iteration == 0:
            compat.warn_of_critic_overrides(self.critic)
        self.__rescale_schedules()
        adaptation = self.__adaptation if self.__can_adapt() else None
        if adaptation and adaptation.is_due(self.iteration):
            holders = () if adaptation.forced else (self, self.estimator, *self.callbacks)
            movable = self.__centres_may_move(adaptation.forced)
            if movable and not eligibility.warn_of_copy(holders, self.policy, self.critic):
                adaptation.move_policy(self.policy, self.generator, self.resize, self.log)
            adaptation.move_baseline(self.critic.baseline, self.generator)
        yield
        if adaptation:
            adaptation.remember(self.samples().states, self.env.typical_states, self.generator)

    def __rescale_schedules(self) -> None:
        """Fit the schedules that the user has not set to the planned length of the run."""
        task, continuing = self._task_, self.targets == "bootstrap"
        rescaled = self.__schedules.rescale(
            {name: getattr(self, name) for name in schedules.DEFAULTS},
            self._run_length_.planned_steps,
            self.rollouts,
            lambda steps: task.batch_steps(self.rollouts, steps if continuing else None),
        )
        for name, value in rescaled.items():
            setattr(self, name, value)

    def critic_targets(
        self, played: Rollouts, counted: Tensor, weights: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Fit the baseline, and return the critic's targets and the baseline's values.

        `played`, `counted` and `weights` are as in `ActorCritic.critic_targets`. With `follow`,
        each fit of the baseline after the first starts from the previous one.
        """
        baseline = self.critic.baseline
        refit = self.iteration > 0 and self.targets == "bootstrap"
        if refit and self.__adaptation and self.__can_adapt() and eligibility.can_revise(baseline):
            return baseline.bootstrap(played, weights, self.env.gamma, self.trace, revise=True)
        return super().critic_targets(played, counted, weights)

    def __can_adapt(self) -> bool:
        """Return True if `follow` applies now. A callback may change the update or the task."""
        return self.precondition and self._task_.habits.dear_steps

    def __centres_may_move(self, forced: bool) -> bool:
        return not eligibility.reason_centres_stay_fixed(
            self.policy, self.callbacks, lambda: self.optimizer, self, forced
        )

    def __gram_for_rkhs_penalty(self) -> Tensor | None:
        """Return the centres' Gram matrix K if the penalty is to be on the RKHS norm, else None.

        K⁻¹ magnifies an estimator's error, so the estimator must average its samples, or else its
        oracle must be whitened.
        """
        adaptation = self.__adaptation if self.__can_adapt() else None
        policy = self.policy
        safe = isinstance(self.estimator, natural_gradient.LINEAR) or self.__may_whiten()
        if adaptation and adaptation.is_check_due(self.iteration):
            for message in eligibility.defaults_turned_off(
                policy, self.critic, self.callbacks, lambda: self.optimizer, self, adaptation.forced
            ):
                adaptation.warn(message)
        if not (adaptation and safe and eligibility.allows_rkhs_penalty(policy, self.critic, self)):
            return None
        movable = self.__centres_may_move(adaptation.forced)
        return centres_gram(policy.kernel, policy.centres) if movable else None


@dataclass(frozen=True)
class PaperUpdate:
    """Lines 9 and 10 of Algorithm 4. `PreconditionedUpdate` is our alternative.

    Attributes:
        critic_lr: η′, or None for our default, 1 / curvature. With that step size, gradient descent
            on the critic's quadratic loss overshoots in no direction.
        curvature: returns the largest eigenvalue of the Fisher matrix, or a bound on it.
    """

    critic_lr: float | None
    curvature: Callable[[], Tensor]

    def critic_step(self, gradient: Tensor) -> Tensor:
        """Return η′ X̄, the change of w."""
        if self.critic_lr is not None:
            return self.critic_lr * gradient
        return gradient / self.curvature().clamp_min(_MIN_CURVATURE)

    def policy_step(self, weights: Tensor, step: Callable[[Tensor], None]) -> None:
        """Take β ← β + η w. The optimiser behind `step` multiplies by η."""
        step(weights)
