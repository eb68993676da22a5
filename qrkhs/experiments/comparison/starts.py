"""How the runs of a comparison begin: a new trainer, and the value of its untrained policy."""

import copy
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import torch

from qrkhs._core.sampling import seeded
from qrkhs.envs import Environment, TabularMDP
from qrkhs.estimators.base import chip_of
from qrkhs.estimators.registry import ESTIMATORS
from qrkhs.experiments.build import build_trainer
from qrkhs.experiments.comparison.goal import Goal
from qrkhs.experiments.config import Config
from qrkhs.modules import Policy
from qrkhs.modules.overrides import has_users_method
from qrkhs.modules.policies.checks import has_shot_noise, is_built_in
from qrkhs.oracles.reinforce import Baseline, ReinforceOracle
from qrkhs.trainers import Reinforce, Trainer, evaluate
from qrkhs.trainers.registry import TRAINERS
from qrkhs.trainers.tasks.exact import ExactTask

_SMALL_TASK = 2**18  # states × parameters; beyond that, a kept policy and oracle take much memory


def fresh_trainer(config: Config) -> Trainer:
    """Build a trainer from a deep copy of `config`, so that no run can change another's parts.

    Only a finite MDP is shared instead of copied. The trainer writes no files.
    """
    shared: dict[int, Any] = {}
    if isinstance(config.env, TabularMDP):
        shared[id(config.env)] = config.env
    trainer = build_trainer(replace(copy.deepcopy(config, shared), out=None))
    if type(trainer) in TRAINERS.classes.values() and not trainer.callbacks:
        trainer.task.diagnostics = False  # saves time, and no user code is there to read them
    return trainer


def policy_value(env: Environment, policy: Policy, seed: int, iteration: int, goal: Goal) -> float:
    """Evaluate `policy` as `goal` prescribes. This uses no queries and its own generator."""
    return evaluate(env, policy, seeded("comparison", seed, iteration), goal.episodes).value


class Start:
    """Begins runs of `config`, one at a time, that differ in their seed, budget and learning rate.

    A short run on a small task spends half its time on the untrained policy: on building it, on its
    value and on its oracle. Where all seeds begin alike, that is done once. No number changes.

    Attributes:
        config: the settings that the runs have in common.
        goal: the value that they must reach.
    """

    def __init__(self, config: Config, goal: Goal) -> None:
        self.config, self.goal = config, goal
        self._is_first = True
        self._shared: _SharedStart | None = None

    def begin(self, own: Mapping[str, Any]) -> tuple[Trainer, float]:
        """Return a new trainer with the run's `own` settings, and its untrained policy's value."""
        if self._shared is not None:
            return self._shared.trainer(own), self._shared.value
        config = replace(self.config, **own)
        trainer = fresh_trainer(config)
        value = policy_value(
            trainer.env, trainer.policy, trainer.seed, trainer.iteration, self.goal
        )
        if self._is_first and _can_be_shared(trainer, config):
            self._shared = _SharedStart(trainer, value)
        self._is_first = False
        return trainer, value


def _can_be_shared(trainer: Trainer, config: Config) -> bool:
    """Return True if a run changes only the policy's parameters, and other seeds begin alike.

    The first is known only of REINFORCE on a finite MDP, with built-in parts that keep no state.
    """
    env, policy, estimator = trainer.env, trainer.policy, trainer.estimator
    if type(trainer) is not Reinforce or not isinstance(env, TabularMDP) or trainer.callbacks:
        return False
    if type(estimator) not in ESTIMATORS.classes.values() or chip_of(estimator) is not None:
        return False
    if any(map(has_users_method, (trainer, policy, estimator))):
        return False
    if not is_built_in(policy) or has_shot_noise(policy):
        return False
    if env.n_states * sum(parameter.numel() for parameter in policy.parameters()) > _SMALL_TASK:
        return False
    others = fresh_trainer(replace(config, seed=trainer.seed + 1)).policy.state_dict()
    return all(torch.equal(tensor, others[key]) for key, tensor in policy.state_dict().items())


class _SharedStart:
    """The parts of an untrained `trainer`, which later trainers use in turn, and its `value`."""

    def __init__(self, trainer: Trainer, value: float) -> None:
        self.value, self._env = value, trainer.env
        record = trainer._construction
        self._arguments = {name: record.options[name] for name in record.given}
        self._parameters = trainer.policy.trainable()
        self._untrained = [parameter.detach().clone() for parameter in self._parameters]
        self._first_oracle: ReinforceOracle | None = None

    def trainer(self, own: Mapping[str, Any]) -> Trainer:
        """Put the policy's parameters back, and return a trainer for it with these settings."""
        for parameter, untrained in zip(self._parameters, self._untrained, strict=True):
            parameter.data = untrained.clone()
        trainer = Reinforce(self._env, **self._arguments | dict(own))
        task = trainer.task
        assert isinstance(task, ExactTask)
        task.diagnostics, task._make_oracle_ = False, self._oracle
        return trainer

    def _oracle(
        self, env: TabularMDP, policy: Policy, baseline: Baseline, **options: Any
    ) -> ReinforceOracle:
        """Return the `ReinforceOracle` with these arguments. The untrained policy's is reused."""
        if not all(map(torch.equal, self._parameters, self._untrained)):
            return ReinforceOracle(env, policy, baseline, **options)
        if self._first_oracle is None:
            self._first_oracle = ReinforceOracle(env, policy, baseline, **options)
        else:
            self._first_oracle = self._first_oracle._again_(baseline, options["learned"])
        return self._first_oracle
