"""The checks of a task give the same verdict in any units, and from any origin."""

import gymnasium
import numpy as np
import pytest
import torch

from qrkhs._core.errors import InputWarning
from qrkhs.envs import discretise, make_env
from qrkhs.envs.discretisation import gym_source, lattice
from qrkhs.envs.gym.tolerance import RewardTolerance
from tests.support import close, refused

pytestmark = pytest.mark.filterwarnings("error::qrkhs._core.errors.InputWarning")
FRAMES = pytest.mark.parametrize(("unit", "origin"), [(1, 0), (1e-20, 0), (1e17, 0), (1, 1e9)])


@pytest.fixture(autouse=True)
def few_resets(monkeypatch):
    monkeypatch.setattr(gym_source, "_RESETS", 50)
    monkeypatch.setattr(gym_source, "_ROLLOUT_STEPS", 60)
    monkeypatch.setattr(gym_source, "_REPEATED_STEPS", 10)


class Point(gymnasium.Env):
    """A point x in [−1, 1], whose state and reward are origin + unit·x, but for one `flaw`."""

    action_space = gymnasium.spaces.Discrete(2)

    def __init__(self, unit, origin, flaw=None, bound=1, dtype=np.float64):
        self.unit, self.origin, self.flaw = float(unit), origin, flaw
        ends = (np.array([origin + sign * bound * self.unit], dtype) for sign in (-1, 1))
        self.observation_space = gymnasium.spaces.Box(*ends, dtype=dtype)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        start = self.origin + self.unit * self.np_random.uniform(-1, 1, 1)
        self.state, self.steps = start.astype(self.observation_space.dtype), 0
        return self.seen(), {}

    def step(self, action):
        self.steps += 1
        x = (self.state.astype(float) - self.origin) / self.unit
        x = np.clip(x + 0.2 * action - 0.1 + self.error("state"), -1, 1)
        self.state = self.origin + self.unit * x
        reward = self.origin + self.unit * (x[0] + self.error("reward"))
        return self.seen(), reward, False, self.steps == 10, {}

    def seen(self):
        seen = self.state + self.unit * self.error("observation")
        return seen.astype(self.observation_space.dtype)

    def error(self, part):
        errors = {
            f"random {part}": self.np_random.normal,
            f"unseeded {part}": lambda: np.random.default_rng().normal(),
            f"hidden {part}": lambda: self.steps,
            f"shifted {part}": lambda: 1,
            f"negligible {part}": lambda: 1e-7 * self.np_random.normal(),
        }
        return 0.01 * errors.get(self.flaw, float)()


@FRAMES
def test_flaws_are_found_and_a_sound_task_gives_the_same_table(unit, origin):
    for part in ("state", "reward", "observation"):
        with refused("steps are random"):
            discretise(Point(unit, origin, f"random {part}"), 3)
        with refused("does not set all of its state"):
            discretise(Point(unit, origin, f"hidden {part}"), 3)
        with pytest.warns(InputWarning, match="does not repeat itself"):
            make_env(Point(unit, origin, f"unseeded {part}"))
    with refused("give `observe`"):
        discretise(Point(unit, origin, "shifted observation"), 3)
    table, plain = (
        discretise(Point(unit, origin, "negligible state"), 3),
        discretise(Point(1, 0), 3),
    )
    close(table.transitions, plain.transitions, 1e-5)
    close((table.rewards - origin) / unit, plain.rewards, 1e-5)


@pytest.mark.parametrize(("unit", "origin"), [(1e-20, 0), (1e17, 0), (1, 1000)])
def test_rounding_to_float32_is_no_flaw(unit, origin):
    table = discretise(Point(unit, origin, dtype=np.float32), 3)
    close(table.transitions, discretise(Point(1, 0), 3).transitions, 1e-3)


def test_one_large_reward_does_not_hide_the_noise_in_the_others():
    env = Point(1, 0, "random reward")
    with refused("steps are random"):
        discretise(gymnasium.wrappers.TransformReward(env, lambda r: 1e9 if r > 0.8 else r), 3)


@FRAMES
def test_bounds_so_wide_that_rollouts_stay_in_one_cell_are_named(unit, origin):
    with pytest.warns(InputWarning, match=r"coordinates \[0\].*one cell.*`ranges`"):
        discretise(Point(unit, origin, bound=40), 4)
    discretise(Point(unit, origin, bound=40), 7)
    discretise(Point(unit, origin), 1)  # coarse, but not too wide

    def step(states, actions):
        return states + unit * (0.2 * actions[:, None] - 0.1), 0.0

    ranges = [(origin - bound * unit, origin + bound * unit) for bound in (1, 1000)]
    with pytest.warns(InputWarning, match=r"coordinates \[1\].*one cell"):
        discretise(step, 3, ranges=ranges, actions=2, start=[origin] * 2, horizon=10)


@FRAMES
def test_a_reward_must_be_the_one_that_the_table_lists(unit, origin):
    first, second = origin + 0.1 * unit, origin + 0.7 * unit
    tolerance = RewardTolerance([0, first, second])
    assert not tolerance.same(first, second)
    assert tolerance.same(first, np.nextafter(first, 0))
    assert tolerance.same(0, unit * (0.1 + 0.2 - 0.3))
    assert origin or tolerance.same(first, float(np.float32(first)))


def test_a_grid_is_spread_in_batches_which_change_no_bit(monkeypatch):
    def build():
        options = {"ranges": [(-1, 1)] * 4, "actions": 2, "start": starts, "horizon": 2}
        return discretise(lambda s, a: (0.9 * s, a, s.sum(1) > 3), 1, **options)

    starts, sizes, spread = torch.linspace(-1, 1, 400).view(-1, 4), [], lattice.Lattice.spread
    whole = build()
    monkeypatch.setattr(lattice, "_CORNERS_AT_ONCE", 3 * 2**4)
    monkeypatch.setattr(
        lattice.Lattice, "spread", lambda g, s: sizes.append(len(s)) or spread(g, s)
    )
    batched = build()
    assert max(sizes) == 3
    assert torch.equal(batched.transitions, whole.transitions)
    assert torch.equal(batched.initial, whole.initial)
