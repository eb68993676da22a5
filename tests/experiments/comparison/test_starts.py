"""Runs that share their start must give the numbers of runs that are each built afresh."""

from dataclasses import replace

import pytest

from qrkhs.envs import make_env
from qrkhs.experiments.comparison.goal import Goal
from qrkhs.experiments.comparison.runs import StopRule, train
from qrkhs.experiments.comparison.starts import Start
from qrkhs.experiments.config import Config
from qrkhs.modules import SoftmaxPolicy
from qrkhs.trainers import Reinforce


class OwnPolicy(SoftmaxPolicy):
    pass


class OwnTrainer(Reinforce):
    pass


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
        {"algo": "cqrnac"},
        {"callbacks": ["grow-centres"], "kernel": "rbf"},
    ],
)
def test_nothing_is_shared_if_seeds_begin_differently_or_other_code_could_keep_state(settings):
    assert not shares(start_of(**settings))
