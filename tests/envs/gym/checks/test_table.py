"""A `P` table is used only if the environment really follows it."""

import warnings

import gymnasium
import numpy as np
import pytest
import torch
from gymnasium import spaces, wrappers
from gymnasium.envs.toy_text import FrozenLakeEnv
from gymnasium.envs.toy_text.frozen_lake import generate_random_map
from hypothesis import given, settings
from hypothesis import strategies as st

from qrkhs.envs import GymTask, TabularMDP, make_env
from qrkhs.modules import Policy
from qrkhs.trainers import evaluate
from tests.support import LEVEL, seeded


class Table(gymnasium.Env):
    """A random table with three outcomes a pair, numbered from 2, and a step that follows it."""

    def __init__(self, seed=0, states=4):
        random = np.random.default_rng(seed)
        self.observation_space = spaces.Discrete(states, start=2)
        self.action_space = spaces.Discrete(2)
        self.initial_state_distrib = random.dirichlet(np.ones(states))
        self.P = {
            state: [
                [
                    (p, 2 + random.integers(states), random.uniform(-1, 1), random.random() < 0.1)
                    for p in random.dirichlet(np.ones(3))
                ]
                for _ in range(2)
            ]
            for state in range(2, 2 + states)
        }

    def draw(self, probs):
        return int(np.searchsorted(np.cumsum(probs), self.np_random.random()))

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.state, self.time = 2 + self.draw(self.initial_state_distrib), 0
        return self.state, {}

    def step(self, action):
        outcomes = self.P[self.state][action]
        _, self.state, reward, ended = outcomes[self.draw([o[0] for o in outcomes])]
        self.time += 1
        return self.state, reward, ended, False, {}


class Parity(Policy):
    """Action 1 in odd states, and 0 in even ones."""

    def __init__(self, env):
        super().__init__(env)
        self.unused = torch.nn.Parameter(torch.zeros(1))

    def forward(self, states):
        odd = (states[:, 0].long() + self.spaces.first_state) % 2
        return torch.nn.functional.one_hot(odd, 2).double()


class Impatient(wrappers.TimeLimit):
    def step(self, action):
        observation, reward, *rest = super().step(action)
        return observation, reward - 0.1 * self._elapsed_steps, *rest


LAYERS = st.sampled_from(
    [
        *(lambda env, n=n: wrappers.TimeLimit(env, n) for n in (1, 3, 7, 20)),
        wrappers.OrderEnforcing,
        lambda env: wrappers.RecordEpisodeStatistics(env, stats_key=str(env)),
        lambda env: Impatient(env, 5),
        lambda env: wrappers.TransformReward(env, lambda reward: 2 * reward + 1),
        lambda env: wrappers.ClipReward(env, 0, 0.5),
        lambda env: wrappers.StickyAction(env, 0.5),
    ]
)


@pytest.mark.filterwarnings("ignore:the table P")
@settings(max_examples=15)
@given(st.integers(0, 10**6), st.lists(LAYERS, max_size=3), st.integers(2, 12))
def test_a_random_wrapped_table_has_the_value_of_plain_rollouts(seed, stack, limit):
    wrapped = wrappers.TimeLimit(Table(seed), limit)
    for wrap in stack:
        wrapped = wrap(wrapped)
    env = make_env(wrapped, gamma=1)
    found = evaluate(env, Parity(env), seeded(seed), 128)
    returns = np.zeros(600)
    for episode in range(len(returns)):
        (state, _), over = wrapped.reset(seed=episode), False
        while not over:
            state, reward, *ends, _ = wrapped.step(state % 2)
            returns[episode], over = returns[episode] + reward, any(ends)
    harmless = not any(name in str(wrapped) for name in ("Impatient", "Reward", "Sticky"))
    assert isinstance(env, TabularMDP) == harmless
    error = returns.std() * np.sqrt(1 / len(returns) + (not harmless) / 128)
    assert abs(found.value - returns.mean()) <= np.sqrt(2 * np.log(15 / LEVEL)) * error + 1e-12


class Jackpot(FrozenLakeEnv):
    """Differs in one step, which a random policy on a large map never takes."""

    def step(self, action):
        state, reward, *rest = super().step(action)
        return state, 5 * reward, *rest


class Late(Table):
    def step(self, action):
        state, reward, *rest = super().step(action)
        return state, reward * (self.time < 25), *rest


class Hasty(Table):
    def step(self, action):
        return *super().step(action)[:3], self.time == 12, {}


class Steady(FrozenLakeEnv):
    """Has the table's outcomes, but slips less often."""

    def step(self, action):
        self.s, reward, ended = self.P[self.s][action][
            self.np_random.choice([0, 0, 1, 1, 1, 2, 2])
        ][1:]
        return self.s, reward, ended, False, {}


class Biased(Table):
    def reset(self, **options):
        state, info = super().reset(**options)
        self.state = 2 if self.np_random.random() < 0.2 else state
        return self.state, info


class Reshuffled(FrozenLakeEnv):
    def reset(self, *, seed=None, options=None):
        self.P = FrozenLakeEnv(desc=generate_random_map(4, seed=0)).P if seed % 50 == 0 else self.P
        return super().reset(seed=seed)


def patched():
    lake = gymnasium.make("FrozenLake-v1")
    step = lake.unwrapped.step
    lake.unwrapped.step = lambda action: step(3 - action)
    return lake


def without(name, value=None):
    env = Table()
    env.reset = lambda seed=None, options=None: (2 + seed % 2, {})
    env.step = lambda action: (2, 0.0, True, False, {})
    setattr(env, name, value) if value is not None else delattr(env, name)
    return env


FAULTS = {
    "paid 5": lambda: Jackpot(desc=generate_random_map(14, 0.7, seed=1)),
    "paid -?0": Late,
    "truncated an episode by itself": Hasty,
    "different probabilities": Steady,
    "reset does not follow": Biased,
    "does not list|changes": Reshuffled,
    "does not list": patched,
    "fickle": lambda: gymnasium.make("Taxi-v4", fickle_passenger=True),
    "wrapper ClipReward": lambda: wrappers.ClipReward(FrozenLakeEnv(), 0, 0.5),
    "starts at random": lambda: without("initial_state_distrib"),
    "sums to 0.5": lambda: without("P", {s: [[(0.5, 2, 0, True)]] * 2 for s in range(2, 6)}),
    r"must list \(probability": lambda: without("P", np.eye(4)),
}


@pytest.mark.parametrize("cause", FAULTS)
def test_an_environment_that_contradicts_its_table_is_sampled(cause):
    if cause == "fickle" and "Taxi-v4" not in gymnasium.registry:
        pytest.skip("this Gymnasium has no fickle passenger")
    with pytest.warns(UserWarning, match=f"P of .* is not used, because .*({cause})"):
        assert isinstance(make_env(FAULTS[cause]()), GymTask)


class Counting(FrozenLakeEnv):
    steps = 0

    def step(self, action):
        self.steps += 1
        state, reward, *rest = super().step(action)
        return state, np.float32([reward]), *rest


class Dated(Table):
    def reset(self):
        return super().reset(seed=None)[0]

    def step(self, action):
        return *super().step(action)[:3], {}


@pytest.mark.parametrize("make", [Counting, Dated, lambda: Counting(map_name="8x8")])
def test_a_step_of_ones_own_that_follows_the_table_stays_exact(make):
    wrapped = make()
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert isinstance(make_env(wrapped, horizon=100), TabularMDP)
    assert not getattr(wrapped, "steps", 0)


def test_a_table_may_leave_out_the_states_in_which_episodes_have_ended():
    lake = FrozenLakeEnv()
    lake.P[15] = {action: [] for action in range(4)}
    del lake.P[5]
    assert make_env(lake, 0.9).optimal_value() == make_env(FrozenLakeEnv(), 0.9).optimal_value()
    del lake.P[14][0]
    with pytest.warns(UserWarning, match="every action in state 14"):
        assert isinstance(make_env(lake), GymTask)


def test_a_reset_to_one_fixed_state_overrules_the_stated_distribution():
    class Ahead(FrozenLakeEnv):
        def reset(self, **options):
            super().reset(**options)
            self.s = 14
            return self.s, {}

    assert make_env(Ahead(is_slippery=False), horizon=1).optimal_value() == 1


def test_the_shortest_time_limit_rules_unless_it_is_the_ids():
    lake = gymnasium.make("FrozenLake-v1")
    assert make_env(wrappers.TimeLimit(lake, 200)).horizon == 100
    assert make_env(wrappers.TimeLimit(lake, 7)).horizon == 7
    assert make_env("FrozenLake-v1", horizon=200).horizon == 200
    with pytest.warns(UserWarning, match="time limit of 100"):
        assert make_env(lake, horizon=200).horizon == 100
