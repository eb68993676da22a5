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
from qrkhs.envs.gym.checks import plan_copies
from qrkhs.envs.gym.copies import EnvFactory
from qrkhs.envs.gym.random_rollouts import RandomPolicy
from qrkhs.envs.spaces import read_spaces
from qrkhs.modules import make_policy
from qrkhs.trainers import CQRAC
from tests.support import LEVEL, refused, seeded


class Stairs(gymnasium.Env):
    """Gives a reward of `rate` times the height at each of three steps."""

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
def warns_of(cause):
    """Assert that the block warns of `cause`, or gives no warning if that is None."""
    with pytest.warns(UserWarning, match=cause) if cause else warnings.catch_warnings():
        if not cause:
            warnings.simplefilter("error")
        yield


def roll_out(env, episodes=6, seed=0):
    return env.rollout(RandomPolicy(env.spaces), episodes, seeded(seed))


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


class ClassState(Stairs):
    rate, heights = 2, [0]
    height = property(lambda self: self.heights[0], lambda self, h: self.heights.__setitem__(0, h))


class Unseeded(ClassState):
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


def already_stepped():
    env = Rebuilt(2.0)
    env.reset()
    env.step(0)
    return env


def tuned_engine():
    env = Engine()
    env.world.rate = 2
    return env


# Each has a return of 12. It is either copied silently, or shared with a warning of this cause.
CASES = {
    "attribute": (lambda: changed(Stairs(), rate=2), None),
    "closure": (by_closure, None),
    "default argument": (by_default_argument, None),
    "global": (
        lambda: wrappers.TransformReward(GLOBAL_STAIRS, lambda r: r + GLOBAL_STAIRS.height),
        None,
    ),
    "replaced method": (by_replaced_method, None),
    "rebuilt": (already_stepped, None),
    "engine": (lambda: Engine(2), None),
    "function": (lambda: lambda: changed(Stairs(), rate=2, lock=threading.Lock()), None),
    "function of one instance": (lambda env=changed(Stairs(), rate=2): lambda: env, None),  # noqa: B008
    "holder": (by_holder, "still use the original"),
    "rebuilt and changed": (lambda: changed(Rebuilt(), rate=2), "loses Rebuilt.rate"),
    "tuned engine": (tuned_engine, "does not behave like it"),
    "lock": (lambda: changed(Stairs(), rate=2, lock=threading.Lock()), "cannot be copied"),
    "class attribute": (ClassState, "share state"),
    "class": (lambda: ClassState, "share state"),
    "class attribute and no seed": (Unseeded, "share state"),
}


@pytest.mark.parametrize("case", CASES)
def test_copies_give_the_same_rewards_as_the_original(case):
    make, cause = CASES[case]
    with warns_of(cause):
        env = make_env(make())
    assert roll_out(env).totals().tolist() == [12] * 6
    envs, policy = env._vector_env_(4), RandomPolicy(env.spaces)
    batches = []
    for _ in range(2):
        batches.append(envs.advance(policy, 5, seeded(0)))
        roll_out(env, 1)  # an evaluation in between disturbs nothing
    for batch in batches:
        assert batch.rewards.shape == (5, 4)
        assert torch.equal(batch.rewards, 2.0 * (batch.steps + 1).double())


@pytest.mark.filterwarnings("ignore:.*run in turn")
@pytest.mark.parametrize(
    ("source", "method", "reason"),
    [
        (Stairs, "rebuild", "a function makes"),
        (Stairs(), "deep copy", "matches the original"),
        (changed(Stairs(), lock=threading.Lock()), "share", "cannot be copied"),
        (ClassState, "share", "share state"),
    ],
)
def test_the_plan_gives_the_method_and_its_reason(source, method, reason):
    plan = plan_copies(EnvFactory(source), read_spaces(Stairs()), horizon=10)
    assert plan.method == method
    assert reason in plan.reason


def test_gymnasiums_wrappers_that_hold_functions_are_copied():
    wrapped = wrappers.TimeAwareObservation(gymnasium.make("Pendulum-v1"), normalize_time=True)
    wrapped = wrappers.FrameStackObservation(
        wrappers.RescaleAction(wrapped, np.float32(0), np.float32(1)), 2
    )
    with warns_of(None):
        env = make_env(wrappers.FlattenObservation(wrapped), horizon=3)
    assert roll_out(env).next_states[:, 0, -1].tolist() == pytest.approx([0.005, 0.01, 0.015])


MODULE_GENERATOR = np.random.default_rng(0)


class RandomRewards(Stairs):
    shared = random.Random(0)
    noise = spaces.Box(0, 1, (), np.float64, seed=0)

    def __init__(self, kind):
        self.kind, self.own = kind, {"deep": [np.random.RandomState(0), random.Random(0)]}
        self.new, self.torch = np.random.default_rng(0), seeded(0)
        self.distribution = stats.uniform() if kind == "scipy" else None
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
            "scipy": lambda: self.distribution.rvs(),
            "np_random": lambda: self.np_random.random(),
            "space": lambda: self.noise.sample(),
            "class": lambda: self.shared.random(),
            "module": lambda: MODULE_GENERATOR.random(),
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
    before = (
        np.random.get_state()[1].tolist(),
        random.getstate(),
        MODULE_GENERATOR.bit_generator.state,
    )
    with warns_of(None):
        env = make_env(RandomRewards(kind))
    rewards = roll_out(env, 20).rewards.flatten()
    assert len(rewards.unique()) == 60
    assert stats.kstest(rewards, "uniform").pvalue > LEVEL
    assert torch.equal(roll_out(env, 2, seed=1).rewards, roll_out(env, 2, seed=1).rewards)
    after = (
        np.random.get_state()[1].tolist(),
        random.getstate(),
        MODULE_GENERATOR.bit_generator.state,
    )
    assert after == before


def test_a_global_generator_that_reset_pins_gives_its_fixed_episode():
    class Scripted(Stairs):
        def reset(self, **options):
            random.seed(7)
            return super().reset(**options)

        def pay(self):
            return random.random()

    with warns_of("share state"):
        env = make_env(Scripted())
    script = random.Random(7)
    assert roll_out(env).rewards.T.tolist() == [[script.random() for _ in range(3)]] * 6


def test_an_environment_that_goes_through_a_list_of_episodes_goes_through_all():
    class Rota(Stairs):
        def reset(self, **options):
            self.rate = (self.rate + 1) % 5
            return super().reset(**options)

    with warns_of("from one episode to the next"):
        env = make_env(Rota())
    assert sorted(roll_out(env, 5).totals().tolist()) == [0, 6, 12, 18, 24]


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

    with warns_of("share state"):
        assert roll_out(make_env(Diary(), horizon=80), 2).totals().tolist() == [60, 60]


def test_randomness_without_a_seed_is_named():
    with warns_of("does not repeat itself"):
        make_env(changed(Stairs(), pay=lambda: np.random.default_rng().random()))


def test_a_map_that_the_first_reset_draws_is_one_map():
    class Lazy(Stairs):
        def reset(self, **options):
            first = super().reset(**options)
            self.rate = vars(self).get("rate") or self.np_random.random()
            return first

    with warns_of("differ from each other"):
        assert len(roll_out(make_env(Lazy())).totals().unique()) == 1


@pytest.mark.filterwarnings("ignore:.*run in turn")
@pytest.mark.parametrize(
    "make",
    [
        lambda: RandomRewards("global numpy"),
        lambda: changed(RandomRewards("Random"), lock=threading.Lock()),
    ],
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
    wrapped = wrappers.NormalizeObservation(changed(Stairs(), rate=100))
    wrapped = wrappers.TransformObservation(wrapped, lambda seen: seen.clip(-5, 5), None)
    return wrappers.NormalizeReward(wrapped)


def test_normalising_wrappers_mean_the_same_in_every_copy_and_in_the_one_given():
    wrapped = normalised()
    with warns_of("normalising statistics of NormalizeReward and NormalizeObservation"):
        env = make_env(wrapped)
    states = roll_out(env).states[..., 0]
    assert (states == states[:, :1]).all()
    assert states[:, 0].tolist() == pytest.approx((np.arange(3) - 1.5) / 1.25**0.5, abs=0.01)
    assert wrapped.reset()[0].item() == states[0, 0]
    assert roll_out(env).rewards[0].tolist() == [wrapped.step(0)[1]] * 6


def test_a_policy_runs_with_the_statistics_that_it_was_trained_with():
    other = normalised()
    other.update_running_mean = other.env.env.update_running_mean = False
    with warns_of("normalising"):
        env = make_env(normalised())
    policy = make_policy("softmax", env)
    with warns_of(None):
        again = make_env(other).rollout(policy, 6, seeded(0))
    assert torch.equal(again.states, roll_out(env).states)
    with warns_of("wrappers that this environment lacks"):
        make_env(Stairs()).rollout(policy, 1, seeded(0))


def test_what_makes_no_environment_is_refused():
    with refused("must need no arguments.*'kind'"):
        make_env(RandomRewards)
    with refused("function that returns one, not NoneType"):
        make_env(lambda: None)
    with refused("not a vector environment"):
        make_env(lambda: gymnasium.make_vec("CartPole-v1", 2))
