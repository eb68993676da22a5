"""What all algorithms share: estimate a mean, then step."""

import json
import math
import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any, Self

import torch
from torch import Tensor

from qrkhs._core import autodiff, limits
from qrkhs._core.errors import InputError, first_line, whole, within
from qrkhs._core.recipes import Configurable
from qrkhs._core.sampling import seeded
from qrkhs._core.tensors import as_device
from qrkhs.envs import Rollouts, TabularMDP, make_env
from qrkhs.estimators import Estimate, Estimator, make_estimator
from qrkhs.modules import Policy, make_policy
from qrkhs.modules.policies.base import closed_form
from qrkhs.modules.state import load_state
from qrkhs.oracles import FiniteOracle, GradientOracle, Oracle
from qrkhs.trainers import loop
from qrkhs.trainers.callbacks import CALLBACKS, Callback
from qrkhs.trainers.experience import Player, Samples, step_weights
from qrkhs.trainers.output.folder import RunFolder


class Trainer(Configurable):
    """Gradient ascent on a policy. A subclass gives `gradient_oracle`.

    Args:
        env: an environment, or whatever `make_env` takes.
        policy: a policy or its name; by default one that suits the environment.
        estimator: an estimator or its name.
        queries: the budget of one estimate. By default 10⁴d² rounded to a power of ten from 1e6
            to 1e10, or 1e4 where each classical sample is an episode to play.
        epsilon: instead, the error to reach. The budget then follows the oracle's present bounds.
        delta: the chance that an estimate may fail.
        lr: the learning rate; by default scaled to the policy.
        lr_decay: the learning rate is multiplied by this after each step.
        out: a new folder for the run's files. None writes nothing.
        device: where environment and policy are moved; by default where the policy is.
        curve_trials: trials for each point of the error curves written to `out`; 0 for no curves.
        progress: show a progress bar.

    Attributes:
        iteration, queries, env_steps: the counts so far.
        finite: whether the environment is a finite MDP.
        budget: the queries for one estimate, or None where `epsilon` sets them.
        generator: the source of all the training's randomness.
        metrics: what has been logged in this iteration. `history` has one such dict an iteration.
        should_stop: set it to end `fit` after this iteration.
    """

    _oracle_kind: type | None = None
    _default_estimator = "qbounded"

    def __init__(
        self,
        env: Any,
        policy: str | Policy | None = None,
        estimator: str | Estimator | None = None,
        *,
        queries: float | None = None,
        epsilon: float | None = None,
        delta: float = 0.05,
        lr: float | None = None,
        lr_decay: float = 1.0,
        seed: int = 0,
        out: str | os.PathLike[str] | None = None,
        callbacks: Iterable[Callback | str] = (),
        device: str | torch.device | None = None,
        curve_trials: int | None = None,
        progress: bool = False,
    ) -> None:
        self._folder = None if out is None else RunFolder(Path(out).expanduser())
        self.env = make_env(env)
        self.finite = isinstance(self.env, TabularMDP)
        self.policy = make_policy(
            self._default_policy(self.env) if policy is None else policy, self.env
        )
        if not self.policy.trainable():
            raise InputError("the policy has no trainable parameters")
        where = self.policy.device if device is None else as_device(device)
        self.env.to(where)
        self.policy.to(where, torch.float64)
        self.estimator = make_estimator(self._default_estimator if estimator is None else estimator)
        if self._oracle_kind is not None:
            self.estimator._check_kind(self._oracle_kind)
        dim = sum(parameter.numel() for parameter in self.policy.trainable())
        if queries is None and epsilon is None:
            queries = self._default_budget(dim, limits.checked_delta(delta))
        target = self.estimator._target(dim, queries, epsilon, delta)
        self.budget, self.epsilon, self.delta = target.queries, target.epsilon, target.delta
        self.lr = self._default_lr() if lr is None else within("lr", lr, "[0, inf)")
        self.lr_decay = within("lr_decay", lr_decay, "(0, 1]")
        self.seed = whole("seed", seed, 0, 2**63 - 1)
        self.curve_trials = None if curve_trials is None else whole("curve_trials", curve_trials, 0)
        self.callbacks = [CALLBACKS.build(callback) for callback in callbacks]
        for callback in self.callbacks:
            callback._check(self)
        self.generator, self.progress = seeded("training", self.seed), progress
        self.iteration = self.queries = 0
        self.env_steps = 0 if self.finite else len(self.env.typical_states())
        self.metrics: dict[str, Any] = {}
        self.history: list[dict[str, Any]] = []
        self.should_stop = False
        self._optimum = self.env.optimal_value() if self.finite else None
        self._optimizer: torch.optim.Optimizer | None = None
        self._first_oracle: Oracle | GradientOracle | None = None
        self._player, self._seconds = Player(self.env), 0.0

    def gradient_oracle(self) -> Oracle | GradientOracle:
        """The random vector whose mean is the direction to climb, in `policy.trainable()` order."""
        raise NotImplementedError("a trainer must override gradient_oracle or training_step")

    def configure_optimizer(self) -> torch.optim.Optimizer:
        """An ordinary, minimising optimiser: `step` hands it the negated gradient."""
        return torch.optim.Adam(self.policy.trainable(), lr=self.lr)

    def training_step(self) -> None:
        """One iteration."""
        self.step(self.estimate(self.gradient_oracle()).value)

    def on_fit_start(self) -> None:
        """Before the first iteration of each call of `fit`, a resumed one too."""

    def on_iteration_end(self) -> None:
        """After each step, with its metrics logged."""

    def on_fit_end(self) -> None:
        """After the last iteration, before the last checkpoint."""

    @property
    def optimizer(self) -> torch.optim.Optimizer:
        """What `configure_optimizer` made."""
        if self._optimizer is None:
            self._optimizer = self.configure_optimizer()
        return self._optimizer

    @property
    def writer(self) -> Any:
        """TensorBoard's `SummaryWriter` during a `fit` with `out`; otherwise None."""
        return self._folder.board.writer if self._folder and self._folder.board else None

    def log(self, name: str, value: float | Tensor) -> None:
        """Record a number for this iteration, in `metrics`, metrics.csv and TensorBoard."""
        number = value.item() if hasattr(value, "item") else value
        self.metrics[name] = int(number) if isinstance(number, int) else float(number)

    def estimate(self, oracle: Oracle | GradientOracle) -> Estimate:
        """Run the estimator with the trainer's budget, charge it, and log its errors."""
        estimate = self._spend(oracle)
        if self.iteration == 0 and self._first_oracle is None:
            self._first_oracle = oracle
        self.log("gradient/norm", estimate.value.norm())
        self.log("gradient/error", (estimate.value - oracle.mean()).abs().max())
        truth = self._true_gradient() if self.finite else None
        if truth is not None and truth.shape == estimate.value.shape:
            self.log("gradient/true_error", (estimate.value - truth).abs().max())
        if estimate.floor is not None:
            self.log("gradient/floor", estimate.floor)
        for name in ("queries", "depth", "emulation_error"):
            self.log(f"estimator/{name}", getattr(estimate, name))
        return estimate

    def step(self, gradient: Tensor) -> None:
        """Move the policy up a flat gradient."""
        parameters = self.policy.trainable()
        dim = sum(parameter.numel() for parameter in parameters)
        if gradient.shape != (dim,):
            raise InputError(
                f"the gradient has shape {list(gradient.shape)}; the policy needs [{dim}]"
            )
        loop.check_finite(gradient, "the gradient")
        for parameter, part in zip(
            parameters, autodiff.unflatten(-gradient, parameters), strict=True
        ):
            parameter.grad = part.detach().clone()
        self.optimizer.step()
        self.policy.constrain()
        for group in self.optimizer.param_groups:
            group["lr"] *= self.lr_decay

    def rollout(self, episodes: int, horizon: int | None = None) -> Rollouts:
        """Play whole episodes, at one query each."""
        played = self._player.episodes(
            self.policy, episodes, self.generator, horizon or self.env.horizon
        )
        self._count(episodes, int(played.alive.sum()))
        return played

    def samples(self) -> Samples:
        """Visited pairs with their advantages, for callbacks. Here, from new, charged episodes."""
        played = self.rollout(200 if self.finite else 8)
        returns, alive = played.returns_to_go(self.env.gamma, self.env.horizon), played.alive
        returns = returns - returns.sum(1, keepdim=True) / alive.sum(1, keepdim=True)
        weights = step_weights(self.env, played)
        return Samples(played.states[alive], played.actions[alive], returns[alive], weights[alive])

    def resize(self, centres: Tensor, weights: Tensor, sources: Tensor) -> None:
        """Give the policy other centres. `sources[i]` is centre i's old number, or −1 if it is new.

        The optimiser's running averages follow their centres; a new one gets the mean square.
        """
        state, shape = self.optimizer.state.get(self.policy.weights, {}), self.policy.weights.shape
        for name, value in state.items():
            if isinstance(value, Tensor) and value.shape == shape:
                fresh = value.mean(0) * (value.min() >= 0)
                state[name] = torch.where(sources[:, None] >= 0, value[sources], fresh)
        self.policy.set_centres(centres, weights)

    def fit(self, iterations: int | None = None) -> loop.Result:
        """Train for `iterations` more; by default, a number that suits the task.

        With `out`, Ctrl-C or SIGTERM ends the iteration, saves, and raises KeyboardInterrupt.
        """
        count = (
            self._default_iterations() if iterations is None else whole("iterations", iterations, 0)
        )
        return loop.fit(self, self.iteration + count)

    def resume(self, folder: str | os.PathLike[str]) -> Self:
        """Take over a run folder, whose trainer was built like this one, at its checkpoint."""
        self._folder = RunFolder(Path(folder).expanduser(), resume=True)
        if self._folder.saved is not None:
            try:
                self.load_state_dict(self._folder.saved["trainer"])
            except (KeyError, TypeError) as error:
                raise InputError(
                    f"the checkpoint in {folder} is not this kind of trainer's "
                    f"({first_line(error)}); build it with the run's own settings"
                ) from None
            self._folder.saved = None
        return self

    def state_dict(self) -> dict[str, Any]:
        """All that the next iteration depends on. A subclass with state of its own adds to it."""
        return {
            "policy": self.policy.state_dict(),
            "optimizer": self.optimizer.state_dict(),
            "generator": self.generator.get_state(),
            "player": self._player.state_dict(),
            "callbacks": [callback.state_dict() for callback in self.callbacks],
            "iteration": self.iteration,
            "queries": self.queries,
            "env_steps": self.env_steps,
            "seconds": self._seconds,
            "history": json.dumps(self.history),
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Restore what `state_dict` gave."""
        if len(state["callbacks"]) != len(self.callbacks):
            raise InputError(f"the run had {len(state['callbacks'])} callbacks; give the same ones")
        load_state(self.policy, state["policy"])
        self._optimizer = None
        self.optimizer.load_state_dict(state["optimizer"])
        self.generator.set_state(state["generator"])
        self._player.load_state_dict(state["player"])
        for callback, saved in zip(self.callbacks, state["callbacks"], strict=True):
            callback.load_state_dict(saved)
        self.iteration, self.queries = state["iteration"], state["queries"]
        self.env_steps, self._seconds = state["env_steps"], state["seconds"]
        self.history = json.loads(state["history"])

    @classmethod
    def _default_policy(cls, env: Any) -> str:
        return "gaussian" if env.spaces.vector_actions else "softmax"

    def _default_lr(self) -> float:
        return 0.2 * self.policy._step_scale()

    def _default_iterations(self) -> int:
        return 200

    def _default_budget(self, dim: int, delta: float) -> int:
        usual = 10 ** min(10, max(6, round(4 + 2 * math.log10(dim))))
        played = self.estimator.classical and self._samples_are_episodes()
        return max(10**4 if played else usual, self.estimator.least_queries(dim, delta))

    def _samples_are_episodes(self) -> bool:
        """Whether each classical sample of the oracle means playing an episode."""
        return False

    def _true_gradient(self) -> Tensor:
        with torch.no_grad(), closed_form(self.policy):
            weights = self.env.value_weights(self.policy.probabilities())
            return self.policy.all_scores().combine(weights.flatten())

    def _plain_gradient_oracle(self) -> Oracle | GradientOracle:
        """An oracle for ∇V in whatever parameters are trainable now, without a critic."""
        samples = self.samples()
        scales = len(samples.weights) * samples.weights * samples.advantages
        return FiniteOracle.pool(self.policy.scores(samples.states, samples.actions).scaled(scales))

    def _spend(self, oracle: Oracle | GradientOracle) -> Estimate:
        self.estimator._check_kind(type(oracle))
        loop.check_finite(oracle.mean(), "the oracle's mean")
        played = oracle.env_steps
        estimate = self.estimator.estimate(
            oracle, self.budget, epsilon=self.epsilon, delta=self.delta, generator=self.generator
        )
        self._count(estimate.queries, oracle.env_steps - played)
        return estimate

    def _count(self, queries: int, env_steps: int) -> None:
        limits.check_size(
            "queries of the run", self.queries + queries, limits.TOTAL_QUERIES, "stop here"
        )
        self.queries += queries
        self.env_steps += env_steps
