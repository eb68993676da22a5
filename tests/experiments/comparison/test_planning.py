"""The defaults of a comparison: its algorithm, its goal, its seeds and what it tunes."""

import gymnasium
import numpy as np
import pytest

from qrkhs.envs import TabularMDP
from qrkhs.experiments.comparison.planning import make_plan
from qrkhs.experiments.comparison.question import Question
from qrkhs.experiments.config import Config
from tests.experiments.comparison.levers import Levers


def plan_of(config=None, **question):
    return make_plan(Question(Config(**config or {}), ["mc"], **question))


@pytest.mark.parametrize(
    ("config", "grid", "algorithm"),
    [
        ({}, {}, "reinforce"),
        ({"algo_options": {"baseline": "value"}, "callbacks": ["grow-centres"]}, {}, "reinforce"),
        ({"algo_options": {"rollouts": 20}}, {}, "cqrac"),
        ({"algo_options": {"trace": 0.5}}, {}, "cqrac"),
        ({"critic": "tabular"}, {}, "cqrac"),
        ({}, {"critic_options.penalty": [0.1, 1.0]}, "cqrac"),
    ],
)
def test_the_algorithm_is_reinforce_unless_a_setting_needs_a_critic(config, grid, algorithm):
    assert plan_of(config, grid=grid).estimators["mc"].config.algo == algorithm


@pytest.mark.parametrize(
    ("options", "grid", "tuned"),
    [
        ({}, {}, True),
        ({"replay": 5}, {}, True),
        ({"rollouts": 20}, {}, False),
        ({"exact_critic": True}, {}, False),
        ({}, {"algo_options.rollouts": [10, 20]}, False),
    ],
)
def test_a_critics_rollouts_are_tuned_unless_they_are_set(options, grid, tuned):
    plan = plan_of({"algo": "cqrac", "algo_options": options}, grid=grid)
    assert (plan.estimators["mc"].rollouts is not None) == tuned


def test_the_default_goal_is_beyond_a_constant_action():
    """On CliffWalking, walking into the wall costs 1 a step, and the shortest path has 13 steps."""
    config = {"env": "CliffWalking-v1", "gamma": 1.0, "horizon": 100}
    default, own = plan_of(config), plan_of(config, reach=0.9)
    assert default.goal.starting_from(default.first) == pytest.approx(-100 + 0.9 * (100 - 13))
    assert own.goal.starting_from(own.first) < -100
    assert "constant action meets the goal" in own.goal.note


@pytest.mark.parametrize("offset", [0, 1000, -1])
def test_a_constant_action_that_is_optimal_leaves_the_goal_alone(offset):
    rewards = np.array([[0.0, 1.0, -np.inf]]) + offset
    plan = plan_of({"env": TabularMDP(np.ones((1, 3, 1)), rewards, [1.0], horizon=1)})
    assert plan.goal.starting_from(plan.first) == pytest.approx(offset + 0.95)
    assert plan.goal.note is None


def test_a_constant_action_is_tried_on_a_sampled_environment_too():
    env = gymnasium.wrappers.TimeLimit(Levers(paying=1), 1)
    plan = plan_of({"env": env}, goal=0.9, episodes=2)
    assert "Always taking action 1 has the value 1" in plan.goal.note


def test_different_values_of_seed_share_no_seed():
    firsts = []
    for seed in (0, 1, 2, 1000, 10**9, 2**62):
        plan = plan_of({"env": "faint", "seed": seed})
        firsts += [plan.first_seed, plan.first_tuning_seed]
    assert np.diff(sorted(firsts)).min() >= 10_000 and max(firsts) + 10_000 < 2**63


@pytest.mark.parametrize(
    ("config", "late"),
    [({"env": "faint"}, False), ({"env": "lock", "env_options": {"length": 12}}, True)],
)
def test_the_value_is_the_preferred_baseline_unless_the_first_policy_is_worthless(config, late):
    none, usual, value = plan_of(config).estimators["mc"].variants
    assert (value.helps_later, value.preferred) == (late, not late)
    assert usual.redundant and not (none.redundant or none.helps_later or none.preferred)
