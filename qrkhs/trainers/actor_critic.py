"""What the actor-critics share: classical rollouts, replay, and the critic's targets."""

import math
from typing import Any

import torch
from torch import Tensor

from qrkhs._core import autodiff, limits
from qrkhs._core.errors import InputError, choice, whole, within
from qrkhs.envs import Rollouts
from qrkhs.modules import Critic, make_critic
from qrkhs.modules.policies.gaussian import Gaussian
from qrkhs.modules.state import load_state
from qrkhs.oracles import Oracle
from qrkhs.trainers.base import Trainer
from qrkhs.trainers.experience import Replay, Samples


class ActorCritic(Trainer):
    """A trainer that refits a critic to classical rollouts before each estimate.

    Args:
        critic: a critic or its name.
        rollouts: episodes an iteration, or environments side by side where `steps` applies.
        steps: with bootstrapped targets on a task without a table, the steps that each
            environment takes an iteration.
        targets: "monte-carlo" (the return up to the horizon; the default on a finite MDP),
            "bootstrap" (λ-returns that go on past a truncation; the default elsewhere), or
            "paper" (T steps from every pair, which is not the gradient of the T-step value).
        trace: λ.
        replay: how many iterations' rollouts the critic learns from.
        ageing: the weight of each batch relative to the next newer one.
        shrink: a Gaussian policy's Σ is multiplied by this after each step,
        least_sigma: until its standard deviation is down to this share of what it was at first.
        lr_decay: by default 0.99 for a Gaussian policy or a task without a table, else 1.
        exact_critic: on a finite MDP, fit the critic to exact values and charge nothing for it.
    """

    _oracle_kind = Oracle
    _default_critic = "compatible"
    _gym_steps = 200_000

    def __init__(
        self,
        env: Any,
        policy: Any = None,
        estimator: Any = None,
        *,
        critic: str | Critic | None = None,
        rollouts: int | None = None,
        steps: int = 100,
        targets: str | None = None,
        trace: float = 0.95,
        replay: int = 1,
        ageing: float = 1.0,
        shrink: float = 0.97,
        least_sigma: float = 0.15,
        exact_critic: bool = False,
        lr_decay: float | None = None,
        **options: Any,
    ) -> None:
        super().__init__(env, policy, estimator, **options)
        lr_decay = self._settle("lr_decay", lr_decay, 0.99 if self._starts_fast() else 1.0)
        self.lr_decay = within("lr_decay", lr_decay, "(0, 1]")
        self.rollouts = whole(
            "rollouts", self._settle("rollouts", rollouts, 1000 if self.finite else 16)
        )
        self.steps = whole("steps", steps)
        targets = self._settle("targets", targets, "monte-carlo" if self.finite else "bootstrap")
        self.targets = choice("targets", targets, ("monte-carlo", "bootstrap", "paper"))
        self.trace, self.shrink = (
            within("trace", trace, "[0, 1]"),
            within("shrink", shrink, "(0, 1]"),
        )
        self.exact_critic = exact_critic
        if exact_critic and not self.finite:
            raise InputError("exact_critic needs a finite MDP")
        self._streams = self.targets == "bootstrap" and not self.finite
        stored = (
            whole("replay", replay)
            * self.rollouts
            * (self.steps if self._streams else self.env.horizon)
        )
        limits.check_size(
            "steps in the replay", stored, limits.RECORDED_STEPS, "lower rollouts or replay"
        )
        self._replay = Replay(self.env, replay, within("ageing", ageing, "(0, 1]"))
        exact = {"penalty": 0.0} if exact_critic and not isinstance(critic, Critic) else {}
        critic = self._default_critic if critic is None else critic
        self.critic = make_critic(critic, self.env, self.policy, **exact).to(self.env.device)
        first = self.policy._sigma() if isinstance(self.policy, Gaussian) else 0.0
        self._least_sigma = within("least_sigma", least_sigma, "(0, 1]") * first
        self._samples: Samples | None = None
        self._newest: Rollouts | None = None
        self._fitted_at: tuple[int, Tensor] | None = None

    def update_critic(self) -> None:
        """Play and refit, unless that was already done for this policy in this iteration."""
        point = autodiff.flatten([p.detach() for p in self.policy.parameters()])
        if (
            self._fitted_at
            and self._fitted_at[0] == self.iteration
            and torch.equal(self._fitted_at[1], point)
        ):
            return
        with torch.no_grad():
            self._samples = self._exact_samples() if self.exact_critic else self._played_samples()
            self._fit_critic(self._samples)
        self._fitted_at = self.iteration, point

    def samples(self) -> Samples:
        """The samples that the critic last learned from."""
        if self._samples is None:
            self.update_critic()
        assert self._samples is not None
        return self._samples

    def step(self, gradient: Tensor) -> None:
        if self._samples is not None:
            weights, advantages = self._samples.weights, self._samples.advantages
            self.log("critic/residual", (weights @ advantages.square() / weights.sum()).sqrt())
        super().step(gradient)
        if isinstance(self.policy, Gaussian):
            self.policy.shrink(
                min(1, max(self.shrink, (self._least_sigma / self.policy._sigma()) ** 2))
            )
            self.log("policy/sigma", self.policy._sigma())

    def resize(self, centres: Tensor, weights: Tensor, sources: Tensor) -> None:
        old_count = len(self.policy.centres)
        super().resize(centres, weights, sources)
        self.critic._resize(sources, old_count)

    def state_dict(self) -> dict[str, Any]:
        return super().state_dict() | {
            "critic": self.critic.state_dict(),
            "replay": self._replay.state_dict(),
            "least_sigma": self._least_sigma,
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        super().load_state_dict(state)
        load_state(self.critic, state["critic"])
        self._replay.load_state_dict(state["replay"])
        self._least_sigma, self._fitted_at = state["least_sigma"], None

    def _default_lr(self) -> float:
        return (0.4 if self._starts_fast() else 0.1) * self.policy._step_scale()

    def _starts_fast(self) -> bool:
        """Whether steps start long and then shorten, as they must where σ shrinks or data is dear.

        A table of probabilities does better with short, steady steps: long ones commit it to
        wrong actions before the critic has seen enough reward.
        """
        return isinstance(self.policy, Gaussian) or not self.finite

    def _default_iterations(self) -> int:
        if self.finite:
            return 200
        batch = self.rollouts * (self.steps if self._streams else self.env.horizon)
        return max(1, (self._gym_steps - len(self.env.typical_states())) // batch)

    def _fit_critic(self, samples: Samples) -> None:
        self.critic.fit(samples.states, samples.actions, samples.advantages, samples.weights)

    def _pool(self) -> tuple[Tensor, Tensor]:
        """The states and actions of the newest rollouts, which stand in for the occupancy."""
        assert self._newest is not None
        counted = self._newest.alive & (self._newest.steps < self.env.horizon)
        return self._newest.states[counted], self._newest.actions[counted]

    def _exact_samples(self) -> Samples:
        table = self.policy.probabilities()
        occupancy = self.env.occupancy(table)
        states, actions = occupancy.nonzero(as_tuple=True)
        weights = occupancy[states, actions]
        returns = self.env.value_weights(table, self.targets == "paper")[states, actions] / weights
        values = self.critic.baseline.fit(states, returns, weights)
        return Samples(states, actions, returns - values, weights)

    def _played_samples(self) -> Samples:
        horizon = self.env.horizon
        if self._streams:
            self._newest = self._player.steps(
                self.policy, self.rollouts, self.steps, self.generator
            )
            steps = self.rollouts * self.steps
            self._count(math.ceil(steps / horizon), steps)
        else:
            self._newest = self.rollout(
                self.rollouts, 2 * horizon - 1 if self.targets == "paper" else None
            )
        self._replay.add(self._newest)
        played, weights = self._replay.everything()
        counted = played.alive & (played.steps < horizon)
        returns, values = self._returns(played, counted, weights[counted])
        return Samples(
            played.states[counted], played.actions[counted], returns - values, weights[counted]
        )

    def _returns(self, played: Rollouts, counted: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        """The critic's targets at the counted steps, and the baseline after fitting it to them."""
        baseline = self.critic.baseline
        if self.targets == "bootstrap":
            return baseline.bootstrap(played, weights, self.env.gamma, self.trace)
        returns = played.returns_to_go(self.env.gamma, self.env.horizon)[counted]
        steps = None if self.targets == "paper" else played.steps[counted]
        return returns, baseline.fit(played.states[counted], returns, weights, steps)
