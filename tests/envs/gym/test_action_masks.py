"""Policies do not obey action masks, and users are told so once."""

import warnings

import gymnasium
import numpy as np
import pytest
import torch
from gymnasium import spaces, wrappers

from qrkhs.envs import TabularMDP, make_env
from qrkhs.envs.gym.checks import table
from qrkhs.envs.gym.random_rollouts import RandomPolicy
from tests.support import seeded


class Shelf(gymnasium.Env):
    """Its mask, which is nowhere to be seen, forbids action 1 from step `empty_at` on."""

    observation_space, action_space = spaces.Discrete(1), spaces.Discrete(2)

    def __init__(self, empty_at=0, length=3):
        self.empty_at, self.length = empty_at, length

    def reset(self, *, seed=None, options=None):
        self.steps = 0
        return self.seen(), self.info()

    def step(self, action):
        self.steps += 1
        return self.seen(), 1.0, self.steps == self.length, False, self.info()

    def mask(self):
        return np.array([1, self.steps < self.empty_at], np.int8)

    def seen(self):
        return 0

    def info(self):
        return {}


class InInfo(Shelf):
    def info(self):
        return {"action_mask": self.mask()}


class InParts(Shelf):
    def info(self):
        return {"action_masks": (np.ones(3), torch.tensor(self.mask()))}


class InObservation(Shelf):
    observation_space = spaces.Dict(agent=spaces.Dict(action_mask=spaces.MultiBinary(2)))

    def seen(self):
        return {"agent": {"action_mask": self.mask()}}


class InMethod(Shelf):
    def action_masks(self):
        return self.mask().astype(bool).tolist()


class Masker(gymnasium.Wrapper):
    def action_masks(self):
        return self.unwrapped.mask()


def mask_warnings(env):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        task = make_env(env)
        if not isinstance(task, TabularMDP):
            task.rollout(RandomPolicy(task.spaces), 2, seeded(0))
    return [str(warning.message) for warning in caught if "mask" in str(warning.message)]


@pytest.mark.parametrize(
    ("make", "where"),
    [
        (InInfo, "`info`"),
        (InParts, "`info`"),
        (InObservation, "observations"),
        (InMethod, "action_masks()"),
        (lambda *options: wrappers.TimeLimit(Masker(Shelf(*options)), 99), "action_masks()"),
    ],
)
def test_a_mask_is_named_once_if_it_ever_forbids_a_choice(make, where):
    for empty_at in (0, 70):  # the second is beyond the rollouts with which copies are checked
        (message,) = mask_warnings(make(empty_at, 80))
        assert where in message and "is ignored" in message
    assert not mask_warnings(make(3, 3))  # no action is chosen in the last state


def test_a_mask_that_a_wrapper_has_flattened_is_named():
    assert mask_warnings(wrappers.FlattenObservation(InObservation()))


@pytest.mark.parametrize("kind", [InInfo, InMethod])
def test_a_mask_beside_a_table_is_named(kind, monkeypatch):
    monkeypatch.setattr(table, "_MIN_STEPS", 100)
    env = kind(0, 1)
    env.P = {0: {action: [(1.0, 0, 1.0, True)] for action in (0, 1)}}
    assert len(mask_warnings(env)) == 1


def test_taxis_mask_marks_only_actions_without_effect_so_it_is_not_named():
    assert not mask_warnings("taxi")
    taxi = gymnasium.make(make_env("taxi")._recipe[0]).unwrapped
    for state, row in taxi.P.items():
        for action in np.flatnonzero(taxi.action_mask(state) == 0):
            assert all(s == state and r <= -1 and not ended for _, s, r, ended in row[action])
