import math
import pickle

import gymnasium
import numpy as np
import pytest
import torch
from gymnasium import wrappers

from qrkhs._core.errors import InputWarning
from qrkhs.envs import TabularMDP, discretise, make_env
from qrkhs.envs.discretisation import gym_source
from qrkhs.envs.discretisation.lattice import Lattice
from qrkhs.modules import make_policy
from qrkhs.trainers import Reinforce, evaluate
from tests.support import Toy, close, randn, random_policy, refused, seeded


@pytest.fixture(autouse=True)
def few_resets(monkeypatch):
    monkeypatch.setattr(gym_source, "_RESETS", 500)
    monkeypatch.setattr(gym_source, "_ROLLOUT_STEPS", 120)
    monkeypatch.setattr(gym_source, "_REPEATED_STEPS", 10)


class Slider(gymnasium.Env):
    """Moves 0.1 left or right, gives its position as the reward, and ends beyond 0.95."""

    observation_space = gymnasium.spaces.Box(-1, 1, (1,), np.float64)
    action_space = gymnasium.spaces.Discrete(2, start=5)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.state, self.steps = 0.25, 0
        return self.seen(), {}

    def step(self, action):
        self.steps += 1
        self.state = float(np.clip(self.state + self.move(action), -1, 1))
        return self.seen(), self.reward(), self.state > 0.95, False, {}

    def seen(self):
        return np.array([self.state])

    def move(self, action):
        return 0.1 if action == 6 else -0.1

    def reward(self):
        return self.state


def slider(**members):
    return wrappers.TimeLimit(type("Slider", (Slider,), members)(), 20)


def slide(states, actions):
    following = (states + 0.2 * actions[:, None].double() - 0.1).clamp(-1, 1)
    return following, following[:, 0], following[:, 0] > 0.95


def test_spreading_keeps_the_mean_clamps_and_wraps():
    lattice = Lattice(torch.tensor([[-1.0, 2.0], [0.0, 8.0]]).double(), [2, 3], [1])
    points = lattice.points()
    assert points[[0, 1, 8, 31]].tolist() == [[-1, 0], [-1, 1], [0, 0], [2, 7]]
    states = torch.stack([randn(50).tanh(), 3.5 + 3.5 * randn(50, seed=1).tanh()], 1)
    weights, numbers = lattice.spread(states)
    close((weights[..., None] * points[numbers]).sum(1), states)
    assert (weights >= 0).all() and (points[numbers] - states[:, None]).abs().max() <= 1
    for angle in (7.25, -0.75, 23.25):
        weights, numbers = lattice.spread(torch.tensor([9.0, angle]).double())
        close(numbers.bincount(weights, 32)[[31, 24]], [0.75, 0.25])


@pytest.mark.parametrize(
    ("name", "bits", "shape"),
    [
        ("Pendulum-v1", 3, (64, 8)),
        ("CartPole-v1", 2, (256, 2)),
        ("Acrobot-v1", 2, (256, 3)),
        ("MountainCar-v0", 3, (64, 3)),
        ("MountainCarContinuous-v0", 3, (64, 8)),
    ],
)
def test_a_classic_table_steps_as_the_task_does(name, bits, shape):
    table, task = discretise(name, bits), gymnasium.make(name).unwrapped
    assert isinstance(table, TabularMDP) and (table.n_states, table.n_actions) == shape
    actions, transitions = table.spaces.decode(torch.arange(shape[1])), table.transitions
    turning = {"Pendulum-v1": 1, "Acrobot-v1": 2}.get(name, 0)
    for state in range(0, shape[0], 5):
        action = state % shape[1]
        task.reset()
        task.state = table.points[state].numpy().copy()
        if turning:
            assert table.spaces.states[state, 0] == pytest.approx(math.cos(task.state[0]), abs=1e-6)
        _, reward, ended, *_ = task.step(actions[action])
        close(table.rewards[state, action], reward, 1e-6)
        close(transitions[state, action].sum(), 1 - ended)
        if not ended:
            reached = torch.tensor(np.array(task.state, float)).clamp(*table.ranges.T)
            close((transitions[state, action] @ table.points)[turning:], reached[turning:], 1e-6)
    policy = random_policy(
        "gaussian" if table.spaces.vector_actions else "softmax", table, centres=4
    )
    assert task.action_space.contains(policy.act(task.reset(seed=0)[0]))


def test_a_function_and_an_environment_give_one_table():
    ours = discretise(slide, 4, ranges=[(-1, 1)], actions=2, start=[0.25], horizon=20)
    theirs = discretise(slider(), 4)
    for name in ("transitions", "rewards", "initial", "points", "horizon", "gamma"):
        close(getattr(ours, name), getattr(theirs, name))
    close(ours.initial @ ours.points, [0.25])
    assert theirs.spaces.decode(torch.arange(2)).tolist() == [5, 6]
    close(pickle.loads(pickle.dumps(ours)).optimal_value(), ours.optimal_value())


def test_the_value_nears_the_real_one_as_the_grid_grows():
    def decay(states, actions):
        return 0.8 * states + actions, states.square()

    def error(bits):
        options = {"ranges": (-1, 1), "actions": (0, 0.1), "start": 0.9, "gamma": 1, "horizon": 5}
        table = discretise(decay, bits, 1, **options)
        idle = torch.tensor([1.0, 0.0]).expand(table.n_states, 2)
        return abs(table.value(idle) - sum((0.9 * 0.8**t) ** 2 for t in range(5)))

    assert error(8) < error(5) / 30 and error(8) < 1e-3  # multilinear weights are of second order


def test_wrappers_count():
    space = gymnasium.spaces.Box(-3, 3, (1,), np.float64)
    wrapped = wrappers.TransformObservation(slider(), lambda x: 3 * x, space)
    table = discretise(wrappers.TransformReward(wrapped, lambda r: -r), 3, ranges=[(-1, 1)])
    plain = discretise(slider(), 3)
    close(table.spaces.states, 3 * plain.spaces.states)
    close(table.rewards, -plain.rewards)


def test_truncation_ends_an_episode_where_the_state_causes_it():
    def step(self, action):
        observation, reward, beyond, *_ = Slider.step(self, action)
        return observation, reward, False, beyond, {}

    close(discretise(slider(step=step), 6).transitions, discretise(slider(), 6).transitions)


def test_actions_and_observations_may_be_nested():
    box = gymnasium.spaces.Box(-0.2, 0.2, (1,), np.float64)
    task = slider(
        action_space=gymnasium.spaces.Dict(push=box),
        observation_space=gymnasium.spaces.Dict(place=Slider.observation_space),
        move=lambda self, action: action["push"][0],
        seen=lambda self: {"place": np.array([self.state])},
        _get_obs=lambda self: self.seen(),
    )
    table = discretise(task, 3, 2, ranges=(-1, 1))
    close(table.rewards[3], table.points[3] + torch.tensor([-3, -1, 1, 3]).double() / 15)
    policy = random_policy("gaussian", table, centres=2)
    assert task.action_space.contains(policy.act(task.reset()[0]))


def test_random_steps_need_samples():
    noisy = slider(move=lambda self, action: self.np_random.choice([-0.1, 0.3]))

    def jitter(states, actions):
        return states + 0.4 * (torch.rand(states.shape) < 0.5) - 0.1, 0.0

    before = torch.get_rng_state()
    for task, options in ((noisy, {}), (jitter, {"ranges": (-1, 1), "actions": 2})):
        with refused("steps are random.*samples"):
            discretise(task, 2, **options)
        first, second = (discretise(task, 2, samples=200, **options) for _ in range(2))
        assert torch.equal(first.transitions, second.transitions)
        moves = first.transitions[1:3] @ first.points - first.points[1:3, None]
        close(moves.mean(), 0.1, 4 * 0.2 / 800**0.5)
    assert torch.equal(torch.get_rng_state(), before)


def test_a_coordinate_without_bounds_takes_its_range_from_rollouts():
    with pytest.warns(InputWarning, match=r"coordinates \[0\].*random rollouts"):
        table = discretise(slider(observation_space=gymnasium.spaces.Box(-np.inf, np.inf)), 3)
    assert table.ranges[0, 0] < 0 < 0.5 < table.ranges[0, 1] < 2
    with pytest.warns(InputWarning, match="start outside the ranges"):
        discretise(slider(), 3, ranges=(-1, 0))


def test_observations_may_be_given():
    squared = slider(seen=lambda self: np.array([self.state**3]))
    with refused("give `observe`"):
        discretise(squared, 3)
    with refused("observe does not give"):
        discretise(squared, 3, observe=lambda states: states)
    table = discretise(squared, 3, ranges=(-1, 1), observe=lambda states: states**3)
    close(table.spaces.states, table.points**3)


def goal_of_the_episode(self, *, seed=None, options=None):
    result = Slider.reset(self, seed=seed)
    self.goal = self.np_random.random()
    return result


def reward_that_rollouts_miss(self):
    return float(self.state > 0.7 and self.steps > 1)


@pytest.mark.parametrize(
    ("task", "options", "message"),
    [
        (Toy(), {}, "no vector of numbers in an attribute `state`"),
        (slider(reward=lambda self: float(self.steps)), {}, "does not set all of its state"),
        (slider(reset=goal_of_the_episode, reward=lambda s: s.goal), {}, "does not set all"),
        (
            slider(reward=reward_that_rollouts_miss, move=lambda *_: 0.01),
            {},
            "two steps from the state",
        ),
        (slider(move=lambda s, _: -s.state), {}, "whole numbers"),
        (wrappers.FrameStackObservation(slider(), 2), {}, "does not set all"),
        ("FrozenLake-v1", {}, "a finite MDP already"),
        ("CartPole-v1", {"bits": 6}, r"2\^24 states.*at most 4 bits"),
        ("Pendulum-v1", {"bits": [2, 3, 4]}, "one for each of 2"),
        ("Pendulum-v1", {"bits": 2, "action_bits": 13}, "lower action_bits"),
        ("Pendulum-v1", {"bits": 0}, "bits must be"),
        ("Pendulum-v1", {"ranges": [(0, 1)]}, r"\[2, 2\]"),
        ("Pendulum-v1", {"ranges": [(0, 1), (1, 1)]}, "below its high"),
        ("Pendulum-v1", {"periodic": [2]}, "from 0 to 1"),
        ("Pendulum-v1", {"actions": 2}, "go with a step function"),
        (slide, {}, "needs `ranges`"),
        (slide, {"ranges": [(-1, 1)] * 2, "actions": 2, "start": [0]}, "start has shape"),
        (slide, {"ranges": (-1, 1), "actions": 2, "observe": lambda s: s > 0}, "same observation"),
        (lambda s, a: s, {"ranges": (-1, 1), "actions": 2}, "must return"),
        (lambda s, a: (s, s.repeat(1, 2)), {"ranges": (-1, 1), "actions": 2}, "gave shapes"),
        (lambda s, a: (s / 0, 0), {"ranges": (-1, 1), "actions": 2}, "finite numbers"),
    ],
)
def test_what_has_no_grid(task, options, message):
    with refused(message):
        discretise(task, **options)


@pytest.mark.parametrize(("name", "options"), [("softmax", {"kernel": "delta"}), ("kronecker", {})])
def test_a_table_of_probabilities_acts_between_the_points(name, options):
    table = discretise(make_env("Pendulum-v1"), 3, 1)
    policy = random_policy(name, table, **options)
    close(policy(table.spaces.states + 0.02), policy.probabilities())


def test_a_run_reports_the_real_value():
    table = discretise(slide, 4, ranges=(-1, 1), actions=2, start=[-0.5], horizon=6)
    trainer = Reinforce(table, make_policy("softmax", table, centres=3), "exact")
    result = trainer.fit(10)
    assert result.real_value == pytest.approx(sum(-0.5 + 0.1 * t for t in range(1, 7)))
    close(result.real_value, evaluate(table.real, trainer.policy, seeded(0), 2).value)
    assert result.value < result.optimal_value and result.env_steps == 0
    assert Reinforce("state-control").fit(0).real_value is None
