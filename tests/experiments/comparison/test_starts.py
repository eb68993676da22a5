"""Runs that share their start must give the numbers of runs that are each built afresh."""

from dataclasses import replace
from unittest.mock import Mock

import pytest
import torch

from qrkhs.envs import make_env
from qrkhs.estimators import MonteCarlo
from qrkhs.experiments.comparison.goal import Goal
from qrkhs.experiments.comparison.runs import StopRule, train
from qrkhs.experiments.comparison.starts import Start
from qrkhs.experiments.config import Config
from qrkhs.modules import SoftmaxPolicy
from qrkhs.oracles import LearnedValue, ReinforceOracle
from qrkhs.trainers import Reinforce


class OwnPolicy(SoftmaxPolicy):
    pass


class OwnTrainer(Reinforce):
    pass


class OwnEstimator(MonteCarlo):
    pass


class Rebinding(torch.optim.SGD):
    """An optimiser that gives each parameter new storage."""

    def step(self, closure=None):
        for group in self.param_groups:
            for parameter in group["params"]:
                parameter.data = parameter.data - group["lr"] * parameter.grad


def start_of(env="state-control", estimator="mc", **settings):
    env = make_env(env)
    config = Config(env=env, algo="reinforce", estimator=estimator, iterations=2)
    return Start(replace(config, **settings), Goal(0.9, None, env.optimal_value(), 2))


def shares(start):
    policies = [start.begin({"seed": seed})[0].policy for seed in range(2)]
    return policies[0] is policies[1]


@pytest.mark.parametrize(
    "settings",
    [
        {"algo_options": {"baseline": "value"}},
        {"algo_options": {"baseline": "value"}, "env": "faint", "estimator": "qadaptive"},
        {"algo_options": {"baseline": "value"}, "env": "FrozenLake-v1", "estimator": "qadaptive"},
        {"algo_options": {"reward_bits": 3}, "estimator": "qbounded"},
        {"env": "lock"},
        {"optimizer": Rebinding},
        {"kernel": "rbf", "policy_options": {"learn_kernel": True}},
        {"policy": "gaussian", "optimizer": "sgd"},
    ],
)
def test_a_shared_start_changes_no_number(settings):
    shared = start_of(**settings)
    assert shares(start_of(**settings))
    for seed, queries in enumerate([1000, 3000, 1000, 1000]):
        own = {"seed": seed, "queries": queries, "lr": 0.3 + seed}
        reused, fresh = (
            train(start, own, StopRule(1e9), 1e9, 1) for start in (shared, start_of(**settings))
        )
        assert (reused, reused.fingerprint) == (fresh, fresh.fingerprint)


@pytest.mark.parametrize(
    "settings",
    [
        {"policy_options": {"init_scale": 1.0}},
        {"policy": "reuploading"},
        {"kernel": "rotation", "kernel_options": {"shots": 100}},
        {"policy": OwnPolicy},
        {"algo": OwnTrainer},
        {"estimator": OwnEstimator},
        {"env": "Taxi-v4"},  # too large to keep
        {"algo": "cqrnac"},
        {"callbacks": ["grow-centres"], "kernel": "rbf"},
    ],
)
def test_nothing_is_shared_if_seeds_begin_differently_or_other_code_could_keep_state(settings):
    assert not shares(start_of(**settings))


@pytest.mark.parametrize(
    ("kind", "method"),
    [(Reinforce, "on_iteration_end"), (SoftmaxPolicy, "constrain"), (MonteCarlo, "run")],
)
@pytest.mark.parametrize("patch", [lambda *arguments: None, Mock()], ids=["function", "object"])
def test_nothing_is_shared_if_a_built_in_class_is_patched(kind, method, patch, monkeypatch):
    monkeypatch.setattr(kind, method, patch)
    assert not shares(start_of(policy="softmax"))


def test_an_oracle_with_another_baseline_samples_as_a_new_one_does():
    env = make_env("FrozenLake-v1")
    policy = SoftmaxPolicy(env)
    reused = ReinforceOracle(env, policy)
    for value in (0.0, 0.1, 0.0):
        learned = LearnedValue()
        learned.add(torch.tensor([value]))
        reused = reused._again_("value", learned)
        oracles = reused, ReinforceOracle(env, policy, "value", learned=learned)
        means = [each.sample_means(1000, 1, torch.Generator().manual_seed(0)) for each in oracles]
        assert means[0].equal(means[1]) and oracles[0].env_steps == oracles[1].env_steps
