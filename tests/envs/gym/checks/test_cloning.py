"""Copies behave like the environment given, and independently of each other."""

import contextlib
import copy
import random
import threading
import warnings

import gymnasium
import numpy as np
import pytest
import torch
from gymnasium import spaces, wrappers
from gymnasium.utils import EzPickle
from scipy import stats

from qrkhs.envs import make_env
from qrkhs.envs.gym.checks.determinism import RandomPlay
from qrkhs.modules import make_policy
from qrkhs.trainers import CQRAC
from tests.support import LEVEL, refused, seeded


class Stairs(gymnasium.Env):
    """Pays `rate` times the height at each of three steps."""

    observation_space, action_space = spaces.Box(0, 9, (1,), np.float64), spaces.Discrete(2)
    rate = 1.0

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.height = 0
        return np.zeros(1), {}

    def step(self, action):
        self.height += 1
        return np.array([float(self.height)]), self.pay(), self.height == 3, False, {}

    def pay(self):
        return self.rate * self.height


@contextlib.contextmanager
def told(cause):
    """The block warns of this cause, or with None of nothing."""
    with pytest.warns(UserWarning, match=cause) if cause else warnings.catch_warnings():
        if not cause:
            warnings.simplefilter("error")
        yield


def played(env, episodes=6, seed=0):
    return env.rollout(RandomPlay(env.spaces), episodes, seeded(seed))


def changed(env, **attributes):
    vars(env).update(attributes)
    return env


class Rebuilt(Stairs, EzPickle):
    def __init__(self, rate=1.0):
        EzPickle.__init__(self, rate)
        self.rate = rate


class Engine(Rebuilt):
    """Keeps its rate where it cannot be seen, as a physics engine does."""

    def __init__(self, rate=1.0):
        EzPickle.__init__(self, rate)
        self.world = threading.local()
        self.world.rate = rate

    def pay(self):
        return self.world.rate * self.height


class OfTheClass(Stairs):
    rate, heights = 2, [0]
    height = property(lambda self: self.heights[0], lambda self, h: self.heights.__setitem__(0, h))


class Unseeded(OfTheClass):
    def step(self, action):
        return np.random.default_rng().random(1), *super().step(action)[1:]


def by_closure():
    inner = Stairs()
    return wrappers.TransformReward(inner, lambda reward: reward + inner.height)


def by_default_argument():
    inner = Stairs()
    return wrappers.TransformReward(inner, lambda reward, env=inner: reward + env.height)


GLOBAL_STAIRS = Stairs()


def by_replaced_method():
    env = Stairs()
    usual = env.pay
    return changed(env, pay=lambda: 2 * usual())


def by_holder():
    holder = {"env": Stairs()}
    return wrappers.TransformReward(holder["env"], lambda reward: reward + holder["env"].height)


def already_played():
    env = Rebuilt(2.0)
    env.reset()
    env.step(0)
    return env


def tuned_engine():
    env = Engine()
    env.world.rate = 2
    return env


# Each pays 12 an episode, and is either copied without a word or played in turn for this cause.
WAYS = {
    "attribute": (lambda: changed(Stairs(), rate=2), None),
    "closure": (by_closure, None),
    "default argument": (by_default_argument, None),
    "global": (
        lambda: wrappers.TransformReward(GLOBAL_STAIRS, lambda r: r + GLOBAL_STAIRS.height),
        None,
    ),
    "replaced method": (by_replaced_method, None),
    "rebuilt": (already_played, None),
    "engine": (lambda: Engine(2), None),
    "function": (lambda: lambda: changed(Stairs(), rate=2, lock=threading.Lock()), None),
    "function of one instance": (lambda env=changed(Stairs(), rate=2): lambda: env, None),  # noqa: B008
    "holder": (by_holder, "still use the original"),
    "rebuilt and changed": (lambda: changed(Rebuilt(), rate=2), "loses Rebuilt.rate"),
    "tuned engine": (tuned_engine, "does not behave like it"),
    "lock": (lambda: changed(Stairs(), rate=2, lock=threading.Lock()), "cannot be copied"),
    "class attribute": (OfTheClass, "share state"),
    "class": (lambda: OfTheClass, "share state"),
    "class attribute and no seed": (Unseeded, "share state"),
}


@pytest.mark.parametrize("way", WAYS)
def test_an_episode_pays_what_the_environment_given_pays(way):
    make, cause = WAYS[way]
    with told(cause):
        env = make_env(make())
    assert played(env).totals().tolist() == [12] * 6
    stream, policy = env._stream(4), RandomPlay(env.spaces)
    batches = []
    for _ in range(2):
        batches.append(stream.advance(policy, 5, seeded(0)))
        played(env, 1)  # an evaluation in between disturbs nothing
    for batch in batches:
        assert batch.rewards.shape == (5, 4)
        assert torch.equal(batch.rewards, 2.0 * (batch.steps + 1).double())


def test_gymnasiums_wrappers_that_hold_functions_are_copied():
    game = wrappers.TimeAwareObservation(gymnasium.make("Pendulum-v1"), normalize_time=True)
    game = wrappers.FrameStackObservation(
        wrappers.RescaleAction(game, np.float32(0), np.float32(1)), 2
    )
    with told(None):
        env = make_env(wrappers.FlattenObservation(game), horizon=3)
    assert played(env).next_states[:, 0, -1].tolist() == pytest.approx([0.005, 0.01, 0.015])


MODULE_DICE = np.random.default_rng(0)


class Dice(Stairs):
    shared = random.Random(0)
    noise = spaces.Box(0, 1, (), np.float64, seed=0)

    def __init__(self, kind):
        self.kind, self.own = kind, {"deep": [np.random.RandomState(0), random.Random(0)]}
        self.new, self.torch = np.random.default_rng(0), seeded(0)
        self.law = stats.uniform() if kind == "scipy" else None
        self.np_random = np.random.default_rng(0)

    def reset(self, *, seed=None, options=None):  # and the seed is ignored
        self.height = 0
        return np.zeros(1), {}

    def pay(self):
        return {
            "Generator": lambda: self.new.random(),
            "RandomState": lambda: self.own["deep"][0].rand(),
            "Random": lambda: self.own["deep"][1].random(),
            "torch": lambda: torch.rand(1, generator=self.torch, dtype=torch.float64),
            "scipy": lambda: self.law.rvs(),
            "np_random": lambda: self.np_random.random(),
            "space": lambda: self.noise.sample(),
            "class": lambda: self.shared.random(),
            "module": lambda: MODULE_DICE.random(),
            "global numpy": lambda: np.random.rand(),
            "global random": lambda: random.random(),
            "global torch": lambda: torch.rand((), dtype=torch.float64),
        }[self.kind]()


@pytest.mark.parametrize(
    "kind",
    [
        *("Generator", "RandomState", "Random", "torch", "scipy", "np_random", "space", "class"),
        *("module", "global numpy", "global random", "global torch"),
    ],
)
def test_any_generator_gives_new_draws_that_the_seed_fixes(kind):
    before = np.random.get_state()[1].tolist(), random.getstate(), MODULE_DICE.bit_generator.state
    with told(None):
        env = make_env(Dice(kind))
    rewards = played(env, 20).rewards.flatten()
    assert len(rewards.unique()) == 60
    assert stats.kstest(rewards, "uniform").pvalue > LEVEL
    assert torch.equal(played(env, 2, seed=1).rewards, played(env, 2, seed=1).rewards)
    after = np.random.get_state()[1].tolist(), random.getstate(), MODULE_DICE.bit_generator.state
    assert after == before


def test_a_global_generator_that_reset_pins_gives_its_fixed_episode():
    class Scripted(Stairs):
        def reset(self, **options):
            random.seed(7)
            return super().reset(**options)

        def pay(self):
            return random.random()

    with told("share state"):
        env = make_env(Scripted())
    script = random.Random(7)
    assert played(env).rewards.T.tolist() == [[script.random() for _ in range(3)]] * 6


def test_an_environment_that_goes_through_a_list_of_episodes_goes_through_all():
    class Rota(Stairs):
        def reset(self, **options):
            self.rate = (self.rate + 1) % 5
            return super().reset(**options)

    with told("from one episode to the next"):
        env = make_env(Rota())
    assert sorted(played(env, 5).totals().tolist()) == [0, 6, 12, 18, 24]


def test_shared_state_that_matters_only_at_the_end_of_a_long_episode_is_found():
    class Diary(Stairs):
        pages = []  # noqa: RUF012

        def reset(self, **options):
            self.pages.clear()
            return super().reset(**options)

        def step(self, action):
            self.pages.append(action)
            self.height += 1
            return np.zeros(1), len(self.pages) * (self.height == 60), self.height == 60, False, {}

    with told("share state"):
        assert played(make_env(Diary(), horizon=80), 2).totals().tolist() == [60, 60]


def test_randomness_without_a_seed_is_named():
    with told("does not repeat itself"):
        make_env(changed(Stairs(), pay=lambda: np.random.default_rng().random()))


def test_a_map_that_the_first_reset_draws_is_one_map():
    class Lazy(Stairs):
        def reset(self, **options):
            first = super().reset(**options)
            self.rate = vars(self).get("rate") or self.np_random.random()
            return first

    with told("differ from each other"):
        assert len(played(make_env(Lazy())).totals().unique()) == 1


@pytest.mark.filterwarnings("ignore:.*played in turn")
@pytest.mark.parametrize(
    "make", [lambda: Dice("global numpy"), lambda: changed(Dice("Random"), lock=threading.Lock())]
)
def test_such_a_run_resumes_like_an_unbroken_one(make):
    def trainer():
        return CQRAC(make_env(make()), estimator="mc", rollouts=2, steps=4)

    first, second = trainer(), trainer()
    first.fit(1)
    second.load_state_dict(copy.deepcopy(first.state_dict()))
    assert first.fit(1).value == second.fit(1).value
    assert torch.equal(first.policy.weights, second.policy.weights)


def normalised():
    game = wrappers.NormalizeObservation(changed(Stairs(), rate=100))
    game = wrappers.TransformObservation(game, lambda seen: seen.clip(-5, 5), None)
    return wrappers.NormalizeReward(game)


def test_normalising_wrappers_mean_the_same_in_every_copy_and_in_the_one_given():
    game = normalised()
    with told("normalising statistics of NormalizeReward and NormalizeObservation"):
        env = make_env(game)
    states = played(env).states[..., 0]
    assert (states == states[:, :1]).all()
    assert states[:, 0].tolist() == pytest.approx((np.arange(3) - 1.5) / 1.25**0.5, abs=0.01)
    assert game.reset()[0].item() == states[0, 0]
    assert played(env).rewards[0].tolist() == [game.step(0)[1]] * 6


def test_a_policy_is_played_with_the_statistics_that_it_was_trained_with():
    other = normalised()
    other.update_running_mean = other.env.env.update_running_mean = False
    with told("normalising"):
        env = make_env(normalised())
    policy = make_policy("softmax", env)
    with told(None):
        again = make_env(other).rollout(policy, 6, seeded(0))
    assert torch.equal(again.states, played(env).states)
    with told("wrappers that this environment lacks"):
        make_env(Stairs()).rollout(policy, 1, seeded(0))


def test_what_makes_no_environment_is_refused():
    with refused("must need no arguments.*'kind'"):
        make_env(Dice)
    with refused("function that returns one, not NoneType"):
        make_env(lambda: None)
    with refused("not a vector environment"):
        make_env(lambda: gymnasium.make_vec("CartPole-v1", 2))
