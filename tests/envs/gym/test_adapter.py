"""Spaces, and what `step` and `reset` return."""

import sys
from collections import OrderedDict

import gymnasium
import numpy as np
import pytest
import torch
from gymnasium import spaces, wrappers

from qrkhs.envs import make_env
from qrkhs.envs.gym.random_rollouts import RandomPolicy
from qrkhs.envs.spaces import Spaces
from tests.support import Toy, refused, seeded

CPU = torch.device("cpu")


class Counter(gymnasium.Env):
    """Counts to three in one reused array. `change` rewrites what a step returns."""

    observation_space, action_space = spaces.Box(0, 9, (2,), np.float64), spaces.Box(-1, 1, (1,))

    def __init__(self, change=lambda *result: result):
        self.change, self.memory = change, np.zeros(4)

    def reset(self, seed=None, options=None):
        self.memory[:] = 0
        return self.memory[::2], None

    def step(self, action):
        action[:] = 7  # an environment may write on its action
        self.memory += 1
        return self.change(self.memory[::2], 2, self.memory[0] == 3, False, {})


@pytest.mark.parametrize(
    "change",
    [
        lambda *result: result,
        lambda *result: list(result),
        lambda o, r, e, t, i: (o, r, e, t, [None, {1: o}, {"a": [o, "b"]}][int(o[0]) - 1]),
        lambda o, r, e, t, i: (o, np.full((1, 1), r), np.array([e]), np.zeros(1), i),
        lambda o, r, e, t, i: (
            torch.tensor(o, requires_grad=True),
            torch.tensor([r]),
            int(e),
            None,
            i,
        ),
        lambda o, r, e, t, i: (o.tolist(), [r], e, t, i),
        lambda o, r, e, t, i: (o[:, None].astype(int), np.uint8(r), e, t, i),
    ],
)
def test_every_form_of_a_step_is_read_alike(change):
    env = make_env(Counter(change))
    rollouts = env.rollout(RandomPolicy(env.spaces), 2, seeded(0))
    assert rollouts.states[:, 0].tolist() == [[0, 0], [1, 1], [2, 2]]
    assert rollouts.next_states[-1].tolist() == [[3, 3]] * 2
    assert rollouts.totals().tolist() == [6, 6]
    assert rollouts.actions.abs().max() <= 1


WRONG_STEPS = {
    "4 values, as in the old Gym API": lambda o, r, e, t, i: (o, r, e, i),
    "step .*return the 5 values": lambda *result: None,
    r"observation from step has shape \[1\].*says \[2\]": lambda o, *rest: (o[:1], *rest),
    "observation from step is a dict": lambda o, *rest: ({"position": o}, *rest),
    "complex": lambda o, *rest: (o * 1j, *rest),
    r"reward from step has shape \[2\]": lambda o, r, *rest: (o, o, *rest),
    "reward from step is a NoneType": lambda o, r, *rest: (o, None, *rest),
    "terminated from step has shape": lambda o, r, e, *rest: (o, r, o > 0, *rest),
}


@pytest.mark.parametrize("cause", WRONG_STEPS)
@pytest.mark.parametrize("wrap", [lambda env: env, lambda env: wrappers.TimeLimit(env, 9)])
def test_a_wrong_step_is_named(cause, wrap):
    with refused(cause):
        make_env(wrap(Counter(WRONG_STEPS[cause])))


class NoSeed(Counter):
    def reset(self):
        return np.zeros(2)


class NoInfo(Counter):
    def reset(self, seed=None, options=None):
        return np.zeros(2)


class NoInfoInAPair(Counter):
    def reset(self, seed=None, options=None):
        return 0.0, 0.0


@pytest.mark.filterwarnings("ignore:.*WARN")
@pytest.mark.parametrize("kind", [NoSeed, NoInfo, NoInfoInAPair])
@pytest.mark.parametrize(
    "wrap", [lambda env: env, wrappers.PassiveEnvChecker, wrappers.FlattenObservation]
)
def test_an_old_reset_is_named(kind, wrap):
    with refused("old Gym API"):
        make_env(wrap(kind()))


def test_what_is_no_gymnasium_environment_is_named():
    with refused("Old is not a gymnasium.Env"):
        make_env(type("Old", (), {"step": print, "reset": print})())
    with refused("has no observation_space"):
        make_env(gymnasium.Env())
    toy = Toy(spaces.Box(0, 1, (2, 3)))
    toy.observation = toy.observation.T
    with refused(r"shape \[3, 2\]"):
        make_env(toy)


PAIR = spaces.Tuple([spaces.Discrete(3, start=-1), spaces.MultiBinary(2)])
BOXES = spaces.Dict(b=spaces.Box(0, 4, (2, 1)), a=spaces.Box(-1, 1, (), np.float64))
NESTED = spaces.Dict(z=PAIR, inner=spaces.Tuple([BOXES, spaces.MultiDiscrete([2, 3])]))


@pytest.mark.filterwarnings("ignore:.*Casting input")
@pytest.mark.parametrize("space", [PAIR, BOXES, NESTED], ids=["pair", "boxes", "nested"])
def test_nested_spaces_are_rolled_out_and_give_the_environments_own_actions(space):
    toy = Toy(space, space)  # whose step checks each action
    env = make_env(toy, horizon=4)
    rollouts = env.rollout(RandomPolicy(env.spaces), 3, seeded(0))
    saved = Spaces(**env.spaces.arguments())
    assert torch.equal(saved.encode(toy.observation, CPU), rollouts.states[0, :1])
    assert space.contains(saved.action(rollouts.actions[0]))
    assert saved.discrete_states == (space is PAIR)


def test_a_dict_is_read_by_its_keys_not_their_order():
    found = make_env(Toy(BOXES)).spaces
    one, other = {"a": 0.1, "b": [[1], [2]]}, OrderedDict(b=np.array([1, 2]), a=0.1)
    assert torch.equal(found.encode(one, CPU), found.encode(other, CPU))
    assert sorted(found.encode(one, CPU)[0].tolist()) == [0.1, 1, 2]
    with refused("must be a dict with the keys"):
        found.encode({"a": 0.1}, CPU)


@pytest.mark.parametrize(
    "observation", [[0.1], (0.1,), 0.1, [np.array(0.1)], np.array([0.1, 5])[::-1][1:]], ids=str
)
def test_an_observation_keeps_every_digit(observation):
    assert make_env(Toy()).spaces.encode(observation, CPU).tolist() == [[0.1]]


@pytest.mark.filterwarnings("ignore:.*precision lowered", "ignore:overflow")
@pytest.mark.parametrize(
    ("most", "dtype"),
    [
        *((np.finfo(kind).max, kind) for kind in (np.float16, np.float32, np.float64)),
        (float(np.finfo(np.float32).max), np.float64),
        (sys.maxsize, np.float32),
        (np.iinfo(np.int32).max, np.int32),
    ],
)
def test_bounds_at_the_largest_number_mean_none(most, dtype):
    space = spaces.Box(
        np.array([-most, 0, 0], dtype), np.array([most, most, 10], dtype), dtype=dtype
    )
    decoded = make_env(Toy(actions=space)).spaces.decode(torch.tensor([[-2.0, -2, 0], [3, 3, 1]]))
    assert decoded.tolist() == [[-2, 0, 5], [3, 3, 10]]
