"""What all algorithms share: the parts, and the hooks between which the loop runs."""

import functools
import json
import os
from collections.abc import Callable, Iterable
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any, Self

import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from qrkhs._core import limits
from qrkhs._core.errors import InputError, warn, whole, within
from qrkhs._core.fixed_point import checked_bits
from qrkhs._core.registry import Configurable
from qrkhs._core.sampling import seeded
from qrkhs._core.tensors import as_device
from qrkhs.envs import Rollouts, TabularMDP, make_env
from qrkhs.estimators import Estimate, Estimator, make_estimator
from qrkhs.modules.policies.base import step_scale
from qrkhs.modules.policies.seeding import built_for_run
from qrkhs.modules.resizing import load_state
from qrkhs.oracles import GradientOracle, Oracle, rounding
from qrkhs.trainers.callbacks import CALLBACKS, Callback
from qrkhs.trainers.compat import configured_optimisers
from qrkhs.trainers.defaults import Pace, Parts, default_budget, parts_of
from qrkhs.trainers.loop import Loop, Result, check_finite, mileage_of
from qrkhs.trainers.optimisers import Choice, Optimisers
from qrkhs.trainers.output.folder import RunFolder
from qrkhs.trainers.replay_buffer import Samples, samples_of
from qrkhs.trainers.stopping import Length, next_length
from qrkhs.trainers.tasks import exact_gradients as truths
from qrkhs.trainers.tasks import task_kind
from qrkhs.trainers.tasks.base import Task, Term


class Trainer(Configurable):
    """Gradient ascent on a policy: estimate a mean, then step. A subclass gives `gradient_oracle`.

    Args:
        env: an environment, or whatever `make_env` takes.
        policy: a policy, its name, or a bare network; by default one that suits the environment.
        estimator: an estimator or its name.
        queries: the budget of one estimate. By default 10⁴d² rounded to a power of ten from 1e6
            to 1e10, or 1e4 where each classical sample is an episode to play.
        epsilon: instead, the error to reach. The budget then follows the oracle's present bounds.
        delta: the chance that an estimate may fail.
        lr: the learning rate; by default scaled to the policy.
        lr_decay: the learning rate is multiplied by this after each step. A scheduler takes the
            place of an algorithm's default.
        optimizer: "adam", "sgd", a class of `torch.optim.Optimizer`, or "module.Class".
        optimizer_options: its arguments, such as {"momentum": 0.9}.
        seed: fixes all the training's randomness.
        out: a new folder for the run's files. None writes nothing.
        callbacks: `Callback`s, or their names.
        device: where environment and policy are moved; by default where the policy is.
        curve_trials: trials for each point of the error curves written to `out`; 0 for no curves.
        progress: show a progress bar.
        reward_bits: on a finite MDP, round the rewards that oracles and rollouts show to a register
            of this size. Values and `gradient/true_error` are still those of the true rewards.
        gradient_bits: round each coordinate of each outcome of the oracle likewise.

    Attributes:
        default_parts: the class's `Parts`.
        iteration, queries, env_steps: the counts so far.
        finite: whether the environment is a finite MDP. Ask `task` instead, to run on both kinds.
        budget: the queries for one estimate, or None where `epsilon` sets them.
        generator: the source of all the training's randomness.
        metrics: what has been logged in this iteration. `history` has one such dict an iteration.
        should_stop: set it to end `fit` after this iteration.
    """

    default_parts = Parts()

    # The reserved names by which qrkhs reaches these members; see `_core/compat/members.py`.
    _task_: Task
    _run_length_: Length
    _default_pace_: Callable[[Task], Pace]
    _true_gradient_: Callable[[TabularMDP], Tensor | None]
    _occupancy_oracle_: Callable[..., Oracle]
    _spend_: Callable[[Oracle | GradientOracle], Estimate]

    def __init__(
        self,
        env: Any,
        policy: str | nn.Module | None = None,
        estimator: str | Estimator | None = None,
        *,
        queries: float | None = None,
        epsilon: float | None = None,
        delta: float = 0.05,
        lr: float | None = None,
        lr_decay: float = 1.0,
        optimizer: str | type | None = None,
        optimizer_options: dict[str, Any] | None = None,
        seed: int = 0,
        out: str | os.PathLike[str] | None = None,
        callbacks: Iterable[Callback | str] = (),
        device: str | torch.device | None = None,
        curve_trials: int | None = None,
        progress: bool = False,
        reward_bits: int | None = None,
        gradient_bits: int | None = None,
    ) -> None:
        self._folder = None if out is None else RunFolder(Path(out).expanduser())
        parts = parts_of(type(self))
        self.env = make_env(env)
        self.finite = isinstance(self.env, TabularMDP)
        self.__reward_bits = checked_bits("reward_bits", reward_bits)
        self.__gradient_bits = checked_bits("gradient_bits", gradient_bits)
        self.__task = task = self.__new_task()
        with built_for_run(seed):
            self.policy = parts.make_policy(policy, self.env)
        if not self.policy.trainable():
            raise InputError("the policy has no trainable parameters")
        where = self.policy.device if device is None else as_device(device)
        self.env.to(where)
        self.policy.to(where, torch.float64)
        self.estimator = make_estimator(parts.estimator if estimator is None else estimator)
        if parts.oracle is not None:
            self.estimator._check_kind(parts.oracle)
            if gradient_bits is not None:
                rounding.check_kind(parts.oracle, task.plays_samples(parts.oracle))
        dim = sum(parameter.numel() for parameter in self.policy.trainable())
        if queries is None and epsilon is None:
            samples = self.estimator.classical or self.estimator._amplifies
            played = samples and task.plays_samples(parts.oracle)
            queries = default_budget(self.estimator, dim, limits.checked_delta(delta), played)
        target = self.estimator._target(dim, queries, epsilon, delta)
        self.budget, self.epsilon, self.delta = target.queries, target.epsilon, target.delta
        pace = self._default_pace_(task)
        self.lr = within(
            "lr", pace.stride * step_scale(self.policy) if lr is None else lr, "[0, inf)"
        )
        self.lr_decay = within(
            "lr_decay", self._settle("lr_decay", lr_decay, pace.lr_decay), "(0, 1]"
        )
        self.__usual_decay = pace.lr_decay
        self.__choice = Choice(optimizer or parts.optimizer, optimizer_options or {})
        self.__choice.made = optimizer is None and not optimizer_options  # no choice to ignore
        self.__optimisers: Optimisers | None = None
        self.seed = whole("seed", seed, 0, 2**63 - 1)
        self.curve_trials = None if curve_trials is None else whole("curve_trials", curve_trials, 0)
        self.generator, self.progress = seeded("training", self.seed), progress
        self.iteration, self.queries, self.env_steps = 0, 0, task.survey_steps
        self.metrics: dict[str, Any] = {}
        self.history: list[dict[str, Any]] = []
        self.should_stop = False
        self.__loop = Loop()
        self.callbacks = [CALLBACKS.build(callback) for callback in callbacks]
        for callback in self.callbacks:
            callback._check_trainer_(self)

    # What a subclass overrides.

    def gradient_oracle(self) -> Oracle | GradientOracle:
        """The random vector [d] whose mean is the direction to climb, in `trainable()` order."""
        raise NotImplementedError("a trainer must override gradient_oracle or training_step")

    def training_step(self) -> None:
        """One iteration. By default: `estimate` the `gradient_oracle`, then `step`."""
        self.step(self.estimate(self.gradient_oracle()).value)

    def configure_optimizer(self) -> Any:
        """An ordinary, minimising optimiser: `step` hands it the negated gradient.

        It may return any form that `configure_optimizers` may.
        """
        return self.__choice.make(self.policy.trainable(), self.lr)

    def configure_optimizers(self) -> Any:
        """Lightning's spelling of `configure_optimizer`. Override either.

        Returns:
            An optimiser; several; `(optimizer, scheduler)`; `([optimizers], [schedulers])`; or
            dicts with "optimizer" and "lr_scheduler", where a scheduler may be a dict with
            "scheduler", "frequency" and "monitor". Schedulers step once an iteration. Everything
            is saved in checkpoints. `step` moves the optimisers that hold the policy's parameters.
        """
        return self.configure_optimizer()

    def default_pace(self, task: Task) -> Pace:
        """The default learning rate, decay and length on a `task`.

        It is first called within `Trainer.__init__`, once `env` and `policy` are set.
        """
        return Pace()

    def true_gradient(self, mdp: TabularMDP) -> Tensor | None:
        """What the oracle's mean [d] should be, to log `gradient/true_error`; None logs nothing.

        It is asked only where the environment is a finite `mdp`. By default it is ∇V.
        """
        return truths.value_gradient(mdp, self.policy)

    def on_fit_start(self) -> None:
        """A hook before the first iteration of each call of `fit`, a resumed one too."""

    def on_iteration_end(self) -> None:
        """A hook after each step, with its metrics logged."""

    def on_fit_end(self) -> None:
        """A hook after the last iteration, before the last checkpoint."""

    # What a subclass calls.

    @property
    def task(self) -> Task:
        """The environment as a `Task`, which plays and makes oracles with or without a table."""
        if self.__task.env is not self.env:  # a curriculum has moved on
            self.__task = self.__new_task()
        return self.__task

    @property
    def run_length(self) -> Length:
        """The totals, `iterations` and `total_steps`, at which the present `fit` ends."""
        return self.__loop.length

    @property
    def optimizer(self) -> Optimizer:
        """The configured optimiser; of several, the first that trains the policy."""
        return self.__configured().main

    @property
    def writer(self) -> Any:
        """TensorBoard's `SummaryWriter` during a `fit` with `out`; otherwise None."""
        return self._folder.board.writer if self._folder and self._folder.board else None

    def log(self, name: str, value: float | Tensor) -> None:
        """Record a `value` under a `name`, in `metrics`, metrics.csv and TensorBoard."""
        number = value.item() if hasattr(value, "item") else value
        self.metrics[name] = int(number) if isinstance(number, int) else float(number)

    def occupancy_oracle(self, term: Term, *, geometric: bool = False) -> Oracle:
        """The oracle whose mean is a per-step term, summed over the policy's occupancy.

        On a finite MDP that is Σ_t γ^t E[term(s_t, a_t)], exactly. Elsewhere it is the mean over
        the steps of a pool of episodes, which are played and charged here.

        Args:
            term: `term(states, actions)` gives [B, d], as a tensor or as `OuterRows`. States and
                actions are as in `Samples`, which is how policies and critics take them.
            geometric: the paper's form, which stops with chance 1 − γ at each step.
        """
        task = self._task_
        return task.occupancy_oracle(
            self.policy, term, lambda: self.rollout(task.habits.rollouts), geometric
        )

    def estimate(self, oracle: Oracle | GradientOracle) -> Estimate:
        """`spend` the budget on the gradient's `oracle`, and log the estimate's errors.

        Of several estimates in an iteration, the largest errors are logged.
        """
        journal = self.__loop.journal
        estimate = self._spend_(oracle)
        journal.note_gradient(self.log, oracle, estimate)
        if self._task_.diagnostics:
            journal.note_errors(
                self.log, estimate, oracle.mean(), self._task_.exactly(self._true_gradient_)
            )
        return estimate

    def spend(self, oracle: Oracle | GradientOracle) -> Estimate:
        """Run the estimator on any `oracle` with the trainer's budget; charge and log the cost."""
        self.estimator._check_kind(type(oracle))
        check_finite(oracle.mean(), "the oracle's mean")
        if self.__gradient_bits is not None:
            oracle = rounding.rounded(oracle, self.__gradient_bits, self.generator)
        played = oracle.env_steps
        estimate = self.estimator.estimate(
            oracle, self.budget, epsilon=self.epsilon, delta=self.delta, generator=self.generator
        )
        _charge(self, estimate.queries, oracle.env_steps - played)
        self._task_.observe(oracle)
        self.__loop.journal.note_cost(self.log, estimate)
        return estimate

    def step(self, gradient: Tensor) -> None:
        """Move the policy up a flat `gradient` [d], in the order of `policy.trainable()`."""
        parameters = self.policy.trainable()
        dim = sum(parameter.numel() for parameter in parameters)
        if gradient.shape != (dim,):
            raise InputError(
                f"the gradient has shape {list(gradient.shape)}; the policy needs [{dim}]"
            )
        check_finite(gradient, "the gradient")
        self.__current().climb(gradient, parameters, self.lr_decay, self.__usual_decay)
        self.policy.constrain()

    def rollout(self, episodes: int, horizon: int | None = None) -> Rollouts:
        """Play that many whole `episodes` of at most `horizon` steps, at one query each."""
        return self._task_.play(self.policy, episodes, self.generator, horizon)

    def samples(self) -> Samples:
        """Visited pairs with their advantages, for callbacks. Here, from new, charged episodes."""
        task = self._task_
        played = self.rollout(task.habits.probes)
        return samples_of(played, task.step_weights(played), self.env.gamma, self.env.horizon)

    def resize(self, centres: Tensor, weights: Tensor, sources: Tensor) -> None:
        """Give the policy other centres. The optimiser's running averages follow theirs.

        Args:
            centres: [N, D].
            weights: [N, m].
            sources: each centre's old number, or −1 if it is new; [N].
        """
        self.__current().follow(self.policy.weights, sources)
        self.policy.set_centres(centres, weights)

    # What a user calls.

    def fit(self, iterations: int | None = None, *, total_steps: float | None = None) -> Result:
        """Train for that many more `iterations`; by default, a number that suits the task.

        With `out`, Ctrl-C or SIGTERM ends the iteration, saves, and raises KeyboardInterrupt.

        Args:
            iterations: how many more steps of the policy.
            total_steps: the length of the whole run in environment steps, counted from its start.
                The run ends when another iteration like the last would pass it, or sooner after
                `iterations`. Later calls go on towards it, and CQRNAC's schedules span it.
        """
        total = None if iterations is None else self.iteration + whole("iterations", iterations, 0)
        length = next_length(self.__loop.length, mileage_of(self), total, total_steps)
        if length.iterations is None and length.total_steps is None:
            length = replace(length, iterations=self.iteration + default_iterations(self))
        return self.__loop.run(self, length, self._folder, lambda: self.__configured().schedules)

    def resume(self, folder: str | os.PathLike[str]) -> Self:
        """Take over a run `folder`, whose trainer was built like this one, at its checkpoint.

        Settings that differ from the run's get a warning, and config.yaml records both stages.
        """
        self._folder = RunFolder(Path(folder).expanduser(), resume=True)
        self._folder.restore(self)
        return self

    def state_dict(self) -> dict[str, Any]:
        """All that the next iteration depends on. A subclass with state of its own adds to it."""
        optimisers = self.__current().state_dict()
        return {
            "policy": self.policy.state_dict(),
            "optimizer": optimisers.pop("optimizer"),
            "qrkhs.optimisers": optimisers,
            "qrkhs.length": asdict(self.__loop.length),
            "generator": self.generator.get_state(),
            "player": self._task_.state_dict(),
            "callbacks": [callback.state_dict() for callback in self.callbacks],
            "iteration": self.iteration,
            "queries": self.queries,
            "env_steps": self.env_steps,
            "seconds": self.__loop.seconds,
            "history": json.dumps(self.history),
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Restore the `state` that `state_dict` gave, in this release or an earlier one."""
        if len(state["callbacks"]) != len(self.callbacks):
            raise InputError(f"the run had {len(state['callbacks'])} callbacks; give the same ones")
        load_state(self.policy, state["policy"])
        self.__optimisers = None
        more = state.get("qrkhs.optimisers", {})
        self.__current().load_state_dict({"optimizer": state["optimizer"], **more})
        self.generator.set_state(state["generator"])
        self._task_.load_state_dict(state["player"])
        for callback, saved in zip(self.callbacks, state["callbacks"], strict=True):
            callback.load_state_dict(saved)
        self.iteration, self.queries = state["iteration"], state["queries"]
        self.env_steps, self.__loop.seconds = state["env_steps"], state["seconds"]
        self.history = json.loads(state["history"])
        self.__loop.length = Length(**state.get("qrkhs.length", {}))

    def __new_task(self) -> Task:
        task = task_kind(self.env)(self.env, functools.partial(_charge, self))
        task.round_rewards(self.__reward_bits)
        return task

    def __configured(self) -> Optimisers:
        if self.__optimisers is None:
            self.__optimisers = configured_optimisers(self)
            if not self.__choice.made:
                warn(f"{type(self).__name__} configures its own optimizer; the option is ignored")
        return self.__optimisers

    def __current(self) -> Optimisers:
        """With `optimizer` as the main one, which a subclass may have overridden."""
        optimisers = self.__configured()
        main = self.optimizer
        return optimisers if main is optimisers.main else Optimisers(main)


def _charge(trainer: Trainer, queries: int, env_steps: int) -> None:
    total = trainer.queries + queries
    limits.check_size("queries of the run", total, limits.TOTAL_QUERIES, "stop here")
    trainer.queries, trainer.env_steps = total, trainer.env_steps + env_steps


def default_iterations(trainer: Trainer) -> int:
    """The length of a run where none is given."""
    task = trainer._task_
    return task.iterations(trainer._default_pace_(task))
