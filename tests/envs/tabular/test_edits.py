"""Nothing that was derived from a finite MDP outlives a change of it."""

import copy

import numpy as np
import pytest
import torch
import yaml

from qrkhs.envs import CircuitMDP, TabularMDP, make_env
from qrkhs.envs.registry import recipe_of
from qrkhs.envs.tabular import trajectories
from qrkhs.envs.tabular.sampling import EpisodeSampler
from qrkhs.modules import make_policy
from qrkhs.oracles import ReinforceOracle
from qrkhs.trainers import CQRAC, DCQRAC, Reinforce
from qrkhs.trainers.callbacks import Callback
from qrkhs.trainers.tasks.exact import ExactTask
from tests.support import close, random_mdp, refused, seeded

TABLE = torch.tensor([[0.3, 0.7]] * 3, dtype=torch.float64)
EDITS = {
    "assigned": lambda env: setattr(env, "rewards", 1 - env.rewards),
    "an array": lambda env: setattr(env, "rewards", np.arange(6).reshape(3, 2)),
    "in place": lambda env: env.rewards.mul_(3),
    "through NumPy": lambda env: env.rewards.numpy().fill(2),
    "initial": lambda env: env.initial.copy_(torch.eye(3)[1]),
    "gamma": lambda env: setattr(env, "gamma", 0.5),
    "horizon": lambda env: setattr(env, "horizon", 2),
}


def derived(task):
    env = task.env
    rollouts, probs = trajectories.list_trajectories(env, env._table(TABLE))
    return [
        task.optimum,
        env.value(TABLE),
        probs * rollouts.totals(env.gamma),
        env.rollout(TABLE, 5, seeded(0)).rewards,
        EpisodeSampler(env, TABLE, env.horizon).sample(5, seeded(0)).rewards,
        trajectories.return_range(env),
        trajectories.return_graph(env).distribution(TABLE),
        task.queried.value(TABLE),
    ]


def task_of(env):
    task = ExactTask(env, lambda queries, steps: None)
    task.round_rewards(3)
    return task


@pytest.mark.parametrize("edit", EDITS)
def test_an_edited_mdp_is_the_one_built_from_its_new_values(edit):
    task = task_of(random_mdp(0))
    derived(task)
    for env in task.env, copy.deepcopy(task.env):
        EDITS[edit](env)
        new = TabularMDP(env.transitions, env.rewards, env.initial, env.gamma, env.horizon)
        found = derived(task if env is task.env else task_of(env))
        for mine, expected in zip(found, derived(task_of(new)), strict=True):
            close(mine, expected)


def test_random_rewards_move_to_their_new_means():
    env = make_env("faint")
    env.rewards += 2
    with pytest.warns(UserWarning, match="keep their spread"):
        close(trajectories.return_range(env), (2, 3))


def test_a_bad_edit_is_refused_until_it_is_mended():
    env = random_mdp(0)
    edits = {"rewards": env.rewards.T, "initial": torch.ones(3), "gamma": 2.0, "horizon": 0}
    for name, wrong in edits.items():
        right = getattr(env, name)
        setattr(env, name, wrong)
        with refused(name):
            env.rollout(TABLE, 1, seeded(0))
        setattr(env, name, right)
    close(env.value(TABLE), random_mdp(0).value(TABLE))


def test_edits_that_cannot_reach_the_mdp():
    source = random_mdp(0)
    arrays = source.transitions.clone(), source.rewards.clone(), source.initial.clone()
    env = TabularMDP(*arrays, source.gamma, source.horizon)
    for array in arrays:
        array.zero_()
    env.transitions[0] = 0
    with pytest.warns(UserWarning, match="transitions is a copy"):
        close(env.value(TABLE), source.value(TABLE))


def test_given_circuits_are_replaced_after_an_edit():
    source = TabularMDP(torch.eye(2).expand(2, 2, 2), [[0, 1], [0.5, 1]], [1, 0], horizon=2)
    env = CircuitMDP(source.circuits(), horizon=2)
    env.rewards *= 2
    close(CircuitMDP(env.circuits(), horizon=2).rewards, env.rewards, 1e-6)


def test_the_value_stays_differentiable_in_the_rewards():
    env = random_mdp(0)
    rewards, occupancy = env.rewards, env.occupancy(TABLE)

    def value(rewards):
        env.rewards = rewards
        return env.value(TABLE)

    close(torch.func.vmap(value)(rewards[None])[0], (occupancy * rewards).sum())
    close(torch.func.grad(value)(2 * rewards), occupancy)
    leaf = (3 * rewards).float().requires_grad_()
    close(torch.autograd.grad(value(leaf), leaf)[0].double(), occupancy, 1e-6)


def test_a_callback_may_change_the_rewards():
    class Raise(Callback):
        def on_iteration_end(self, trainer):
            if trainer.iteration == 1:
                trainer.env.rewards += 100

    env = random_mdp(0)
    trainer = Reinforce(env, estimator="mc", queries=2, baseline="value", callbacks=[Raise()])
    result = trainer.fit(2)
    close(result.optimal_value, random_mdp(0).optimal_value() + 100 * env.discounts().sum())
    close(trainer.history[-1]["train/gap"], result.optimal_value - result.value)
    low, high = trajectories.return_range(env)
    assert low <= trainer.task.state_dict()["baseline"]["value"] <= high


def test_the_folder_describes_an_mdp_that_a_callback_changed(tmp_path):
    class Double(Callback):
        def on_iteration_end(self, trainer):
            trainer.env.rewards *= 2

    Reinforce("state-control", estimator="exact", callbacks=[Double()], out=tmp_path).fit(2)
    config = yaml.safe_load((tmp_path / "config.yaml").read_text())
    assert [stage["env"] for stage in config["earlier"]] == ["state-control", "env-until-2.npz"]
    close(make_env(tmp_path / config["env"]).rewards, 4 * make_env("state-control").rewards)


def test_an_oracle_is_refused_after_its_mdp_has_changed():
    env = random_mdp(0)
    oracle = ReinforceOracle(env, make_policy("softmax", env))
    env.rewards *= 10
    with refused("has changed since"):
        oracle.sample_means(10, 1, seeded(0))


@pytest.mark.parametrize("kind", [CQRAC, DCQRAC])
def test_a_critic_learns_only_from_the_changed_mdp(kind):
    trainer = kind("state-control", estimator="exact", replay=3)
    trainer.fit(1)
    trainer.env.rewards.zero_()
    trainer.env.horizon += 2
    trainer.fit(1)
    assert not any(batch["rewards"].any() for batch in trainer.state_dict()["replay"])


def test_a_task_keeps_its_name_only_while_its_rewards_are_equal():
    env = make_env("lock")
    env.rewards = env.rewards.numpy()
    assert recipe_of(env) == ("lock", {})
    env.rewards = 2 * env.rewards.numpy()
    assert recipe_of(env) is None


def test_a_replaced_start_no_longer_reaches_the_sampler():
    env = random_mdp(0)
    old = env.initial = torch.tensor([1.0, 0, 0], dtype=torch.float64)
    EpisodeSampler(env, TABLE, 1)
    env.initial = old.clone()
    old.copy_(torch.eye(3)[2])
    assert not EpisodeSampler(env, TABLE, 1).sample(5, seeded(0)).states.any()


def test_a_transform_is_refused_until_a_change_of_the_available_actions_is_seen():
    env, table = random_mdp(0), torch.tensor([[0.0, 1.0]] * 3, dtype=torch.float64)
    env.rewards[0, 0] = -torch.inf
    with refused("available actions have changed"):
        torch.func.grad(env.value)(table)
    env.optimal_value()
    close(torch.func.grad(env.value)(table) * table, env.value_weights(table))
