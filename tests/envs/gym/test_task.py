import gymnasium
import numpy as np
import pytest
import torch
from gymnasium import spaces

from qrkhs.envs import GymTask, make_env
from qrkhs.modules import make_policy
from qrkhs.trainers import CQRAC, CQRNAC
from tests.support import Toy, assert_mean, close, random_policy, refused, seeded


class Corridor(gymnasium.Env):
    """Its terminal state would go on paying, if termination were ignored."""

    observation_space, action_space = spaces.Discrete(2, start=5), spaces.Discrete(2, start=-1)

    def __init__(self):
        stay = [(1.0, 6, 100.0, False)]
        self.P = {5: {-1: [(1.0, 5, 0.0, False)], 0: [(1.0, 6, 1.0, True)]}, 6: {-1: stay, 0: stay}}

    def reset(self, seed=None, options=None):
        return 5, {}


def test_a_users_table_is_read_with_termination_and_offsets():
    env = make_env(Corridor(), gamma=0.5, horizon=10)
    assert env.optimal_value() == 1
    policy = make_policy("softmax", env)
    policy.weights.data[0, 0] = 50
    assert policy.act(5) == -1


def test_optima_of_the_table_environments():
    assert make_env("cliffwalking", gamma=1).optimal_value() == -13
    assert make_env("taxi", gamma=1).optimal_value() == pytest.approx(7.93, abs=0.005)


@pytest.mark.parametrize("name", ["FrozenLake-v1", "cliffwalking", "taxi"])
def test_the_exact_value_is_the_mean_return_in_gymnasium(name):
    env = make_env(name, gamma=0.95, horizon=15)
    policy = random_policy("softmax", env)
    sampled = GymTask(lambda: gymnasium.make(env._recipe[0]), 0.95, 15)

    class ByNumber:
        def sample(self, states, generator, greedy):
            return policy.sample(states[:, 0].long(), generator)

    totals = sampled.rollout(ByNumber(), 128 if name == "taxi" else 600, seeded(0)).totals(0.95)
    assert_mean(totals, env.value(policy.probabilities()).detach())


@pytest.mark.parametrize(
    ("targets", "ends_at", "value"),
    [("bootstrap", None, 10), ("monte-carlo", None, 4.0951), ("bootstrap", 1, 1)],
)
def test_truncation_is_not_termination(targets, ends_at, value):
    env = make_env(gymnasium.wrappers.TimeLimit(Toy(ends_at=ends_at), 5), gamma=0.9)
    trainer = CQRAC(env, targets=targets, rollouts=4, steps=23)
    trainer.update_critic()
    # The ridge penalty of 1e-3 acts on a tenth of the value, and bootstrapping repeats it.
    close(trainer.critic.baseline(env.typical_states()[:1]), [value], 1e-3 * value)


def test_a_vector_env_wastes_no_step_and_keeps_the_last_observation(generator):
    env = make_env("CartPole-v1")
    rollouts = env._vector_env_(3).advance(make_policy("softmax", env), 120, generator)
    assert (rollouts.rewards == 1).all()
    assert rollouts.terminated.any()
    fallen = rollouts.next_states[rollouts.terminated]
    assert ((fallen[:, 0].abs() > 2.4) | (fallen[:, 2].abs() > 0.209)).all()
    goes_on = ~rollouts.last[:-1]
    assert torch.equal(rollouts.next_states[:-1][goes_on], rollouts.states[1:][goes_on])
    assert (rollouts.states[1:][~goes_on].abs() <= 0.05).all()
    assert (rollouts.steps[1:][~goes_on] == 0).all()


SPACES = [
    spaces.Box(-np.inf, np.inf, (2,), np.float64),
    spaces.Box(np.float32([0, -np.inf]), np.float32([0.1, 3])),
    spaces.Box(0, 9, (2, 2), np.int64),
    spaces.Box(-1, 1, ()),
    spaces.Discrete(3, start=-7),
    spaces.MultiDiscrete([2, 3], start=[1, -1]),
    spaces.MultiBinary(2),
]


@pytest.mark.parametrize("space", SPACES, ids=str)
def test_spaces_work_with_states_on_a_centre(space):
    toy = Toy(space, space)
    trainer = CQRNAC(make_env(toy, horizon=3), rollouts=2, steps=6)
    assert trainer.fit(2).value == 3
    assert trainer.policy.weights.isfinite().all()
    assert space.contains(trainer.policy.act(toy.observation, greedy=False))


def test_bad_environments_are_refused():
    with refused("observation space Text is not supported"):
        make_env(Toy(spaces.Tuple([spaces.Text(3)])))
    with refused("action space Sequence is not supported"):
        make_env(Toy(actions=spaces.Dict(a=spaces.Sequence(spaces.Discrete(2)))))
    with refused("did you mean 'CartPole-v1'.*state-control, point-mass"):
        make_env("CartPoel-v1")
    with refused("not a vector environment"):
        make_env(gymnasium.make_vec("CartPole-v1", 2))
    with refused("did you mean 'bits'"):
        make_env("state-control", bit=3)
