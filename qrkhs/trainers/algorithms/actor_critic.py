"""What the actor-critics share: classical rollouts, replay, and the critic's targets."""

import copy
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from qrkhs._core import autodiff, limits
from qrkhs._core.errors import InputError, choice, normal_name, whole, within
from qrkhs.envs import Rollouts, make_env
from qrkhs.estimators import Estimator
from qrkhs.modules import Critic, make_critic
from qrkhs.modules.policies.gaussian import Gaussian
from qrkhs.modules.resizing import load_state
from qrkhs.oracles import OccupancyOracle, Oracle
from qrkhs.trainers.algorithms.exploration import Exploration
from qrkhs.trainers.algorithms.matched_rollouts import match_episodes
from qrkhs.trainers.base import Trainer
from qrkhs.trainers.defaults import Pace, Parts, parts_of
from qrkhs.trainers.replay_buffer import Replay, Samples, episode_numbers
from qrkhs.trainers.tasks import task_kind
from qrkhs.trainers.tasks.base import Task, Term

_PLAYED_STEPS = 200_000  # the default length of a run on a task without a table


class ActorCritic(Trainer):
    """A trainer that refits a critic to classical rollouts before each estimate.

    A subclass gives `gradient_oracle`, which calls `update_critic` and hands a per-step term to
    `occupancy_oracle`. It then runs on every task.

    Args:
        env: an environment, or whatever `make_env` takes.
        policy: a policy, its name, or a bare network.
        estimator: an estimator or its name.
        critic: a critic or its name.
        rollouts: episodes an iteration, or environments side by side where `steps` applies. On a
            finite MDP, "match" gives the critic as many episodes as the estimator has queries, and
            lets its penalty shrink with them; the attribute is then the latest number. CQRNAC
            also takes 0.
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
        options: those of `Trainer`.
    """

    default_parts = Parts(oracle=OccupancyOracle)
    _least_rollouts = 1

    # The reserved names by which qrkhs reaches these members; see `_core/compat/members.py`.
    _fit_critic_: Callable[[Samples], None]
    _critic_targets_: Callable[[Rollouts, Tensor, Tensor], tuple[Tensor, Tensor]]
    _latest_rollouts_: Callable[[int], Rollouts]

    def __init__(
        self,
        env: Any,
        policy: str | nn.Module | None = None,
        estimator: str | Estimator | None = None,
        *,
        critic: str | Critic | None = None,
        rollouts: int | str | None = None,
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
        env = make_env(env)
        habits = task_kind(env).habits
        rollouts = self._settle("rollouts", rollouts, habits.rollouts)
        self.__matching = isinstance(rollouts, str) and normal_name(rollouts) == "match"
        self.rollouts = habits.rollouts if self.__matching else self.__checked_rollouts(rollouts)
        self.steps = whole("steps", steps)
        targets = self._settle("targets", targets, habits.targets)
        self.targets = choice("targets", targets, ("monte-carlo", "bootstrap", "paper"))
        self.trace = within("trace", trace, "[0, 1]")
        self.shrink = within("shrink", shrink, "(0, 1]")
        options["lr_decay"] = lr_decay
        super().__init__(env, policy, estimator, **options)
        task, self.exact_critic = self._task_, exact_critic
        if exact_critic:
            task.require_table("exact_critic")
        if self.__matching:
            task.require_table('rollouts="match"')
            if exact_critic:
                raise InputError('exact_critic plays no episodes; leave out rollouts="match"')
        stored = whole("replay", replay) * self.__batch_steps(task)
        limits.check_size(
            "steps in the replay", stored, limits.RECORDED_STEPS, "lower rollouts or replay"
        )
        self.__replay = Replay(replay, within("ageing", ageing, "(0, 1]"))
        exact = {"penalty": 0.0} if exact_critic and not isinstance(critic, Critic) else {}
        critic = parts_of(type(self)).critic if critic is None else critic
        self.critic = make_critic(critic, self.env, self.policy, **exact).to(self.env.device)
        self.__exploration = Exploration(self.policy, within("least_sigma", least_sigma, "(0, 1]"))
        self.__samples: Samples | None = None
        self.__fitted_at: tuple[int, Tensor] | None = None

    def update_critic(self) -> None:
        """Play and refit, unless that was already done for this policy in this iteration."""
        if self.__is_fitted() or not self.rollouts:
            return
        task = self._task_
        if self.__matching:
            self.__fit_matched(task)
        elif self.exact_critic:
            samples = task.exact_samples(self.policy, self.critic, self.targets == "paper")
            self.__fit(samples, len(samples.weights))
        else:
            self.__fit(self.__samples_with(self.__play(task), task), self.__replay.steps())

    def fit_critic(self, samples: Samples) -> None:
        """Fit the critic to `samples`, whose baseline is fitted already."""
        with torch.no_grad():
            self.critic.fit(samples.states, samples.actions, samples.advantages, samples.weights)

    def critic_targets(
        self, played: Rollouts, counted: Tensor, weights: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Fit the baseline, and give the critic's targets [B] and the baseline's values [B].

        Args:
            played: the rollouts in the replay.
            counted: which of their steps are learned from, a mask [T, n] with B entries set.
            weights: the weights of those steps, [B].
        """
        baseline = self.critic.baseline
        if self.targets == "bootstrap":
            return baseline.bootstrap(played, weights, self.env.gamma, self.trace)
        returns = played.returns_to_go(self.env.gamma, self.env.horizon)[counted]
        steps = None if self.targets == "paper" else played.steps[counted]
        return returns, baseline.fit(played.states[counted], returns, weights, steps)

    def latest_rollouts(self, episodes: int) -> Rollouts:
        """What the critic has just learned from, or new `episodes` if the policy has moved."""
        fresh = self.__is_fitted() and not self.exact_critic and not self.__matching
        return self.__replay.newest if fresh else self.rollout(episodes)

    def occupancy_oracle(self, term: Term, *, geometric: bool = False) -> Oracle:
        """As `Trainer.occupancy_oracle` with `term` and `geometric`; the critic's rollouts pool."""
        if self.__samples is None:  # a term may rely on the critic
            self.update_critic()
        return self._task_.occupancy_oracle(
            self.policy, term, lambda: self._latest_rollouts_(self.rollouts), geometric
        )

    def default_pace(self, task: Task) -> Pace:
        """Steps start long and shorten where σ shrinks or the `task` makes data dear.

        A table of probabilities does better with short, steady steps: long ones commit it to
        wrong actions before the critic has seen enough reward.
        """
        pace = Pace(stride=0.1, played_steps=_PLAYED_STEPS, batch_steps=self.__batch_steps(task))
        if isinstance(self.policy, Gaussian) or task.habits.dear_steps:
            return replace(pace, stride=0.4, lr_decay=0.99)
        return pace

    def samples(self) -> Samples:
        """The samples that the critic last learned from."""
        if self.__samples is None:
            self.update_critic()
        if self.__samples is None:
            raise InputError("there are no samples with rollouts=0; play some with rollout()")
        return self.__samples

    def step(self, gradient: Tensor) -> None:
        """Move the policy up a flat `gradient` [d], and let a Gaussian policy's Σ shrink."""
        if self.__samples is not None:
            weights, advantages = self.__samples.weights, self.__samples.advantages
            self.log("critic/residual", (weights @ advantages.square() / weights.sum()).sqrt())
        super().step(gradient)
        self.__exploration.narrow(self.policy, self.shrink, self.log)

    def resize(self, centres: Tensor, weights: Tensor, sources: Tensor) -> None:
        old_count = len(self.policy.centres)
        super().resize(centres, weights, sources)
        self.critic._follow_centres_(sources, old_count)

    def state_dict(self) -> dict[str, Any]:
        return super().state_dict() | {
            "critic": self.critic.state_dict(),
            "replay": self.__replay.state_dict(),
            "least_sigma": self.__exploration.least_sigma,
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        super().load_state_dict(state)
        load_state(self.critic, state["critic"])
        self.__replay.load_state_dict(state["replay"], self.env.device)
        self.__exploration.least_sigma, self.__fitted_at = state["least_sigma"], None

    def __fit(self, samples: Samples, seen: float) -> None:
        """Fit the critic to `samples`, which stand for that many steps `seen`."""
        self.__samples = samples
        with self.critic._penalty_schedule.told(seen, self.__matching):
            self._fit_critic_(samples)
        self.__fitted_at = self.iteration, self.__point()

    def __fit_matched(self, task: Task) -> None:
        earlier, batch = self.__replay, None

        def learn(episodes: int) -> None:
            nonlocal batch
            more = task.count(self.policy, episodes, self.generator, self.__episode_length())
            batch = more if batch is None else batch.plus(more)
            self.__replay = copy.copy(earlier)
            self.__fit(self.__samples_with(batch, task), self.__replay.steps())

        self.rollouts = match_episodes(self, task.habits.rollouts, learn)

    def __episode_length(self) -> int | None:
        return 2 * self.env.horizon - 1 if self.targets == "paper" else None

    @torch.no_grad()
    def __play(self, task: Task) -> Rollouts:
        newest = None
        if self.targets == "bootstrap":
            newest = task.carry_on(self.policy, self.rollouts, self.steps, self.generator)
        return self.rollout(self.rollouts, self.__episode_length()) if newest is None else newest

    @torch.no_grad()
    def __samples_with(self, newest: Rollouts, task: Task) -> Samples:
        self.__replay.add(newest)
        played, weights = self.__replay.everything(task.step_weights)
        counted = played.alive & (played.steps < self.env.horizon)
        returns, values = self._critic_targets_(played, counted, weights[counted])
        pairs = played.states[counted], played.actions[counted]
        episodes = episode_numbers(played, self.env.horizon)[counted]
        return Samples(*pairs, returns - values, weights[counted], episodes)

    def __checked_rollouts(self, rollouts: Any) -> int:
        if isinstance(rollouts, str):
            try:
                rollouts = float(rollouts)
            except ValueError:
                raise InputError(
                    f'rollouts must be a number or "match", not {rollouts!r}'
                ) from None
        if rollouts == 0 and self._least_rollouts:
            raise InputError("rollouts must be at least 1 here; only cqrnac learns without them")
        return whole("rollouts", rollouts, self._least_rollouts)

    def __batch_steps(self, task: Task) -> int:
        return task.batch_steps(self.rollouts, self.steps if self.targets == "bootstrap" else None)

    def __point(self) -> Tensor:
        return autodiff.flatten([parameter.detach() for parameter in self.policy.parameters()])

    def __is_fitted(self) -> bool:
        at = self.__fitted_at
        return at is not None and at[0] == self.iteration and torch.equal(at[1], self.__point())
