"""A horizon that the user did not choose is named if it cuts off a material share of the return."""

import gymnasium
import numpy as np
import pytest

from qrkhs._core.errors import InputWarning
from qrkhs.envs import CircuitMDP, GymTask, TabularMDP, discretise, make_env
from tests.support import Toy

pytestmark = pytest.mark.filterwarnings("error::qrkhs._core.errors.InputWarning")


def test_a_gymnasium_table_without_a_time_limit():
    """At γ = 0.99, FrozenLake's optimal value without a limit is 0.5420."""
    lake = gymnasium.make("FrozenLake-v1").unwrapped
    with pytest.warns(InputWarning, match=r"horizon of 100 .* but 0.542 over .* T = 459"):
        make_env(lake)
    make_env(lake, horizon=100)
    make_env(lake, gamma=0.9)
    make_env("FrozenLake-v1")
    make_env("CliffWalking-v1", gamma=1)  # the best episode takes 13 steps


def test_a_sampled_environment_without_a_time_limit():
    with pytest.warns(InputWarning, match=r"horizon of 1,000 .* γ\^T = 0.37"):
        make_env(Toy(), gamma=0.999)
    make_env(Toy())
    make_env(Toy(), gamma=0.999, horizon=1000)
    make_env(Toy(ends_at=30), gamma=1)


def test_arrays_and_files(tmp_path):
    """A reward of 1 in every step is worth (1 − γ^T) / (1 − γ)."""
    arrays = {"transitions": [[[1.0]]], "rewards": [1.0], "initial": [1.0]}
    np.savez(tmp_path / "a.npz", **arrays)
    np.savez(tmp_path / "stored.npz", **arrays, horizon=100)
    (tmp_path / "a.csv").write_text("s,a,s',p,r\n0,0,0,1,1")
    for build in (
        lambda **settings: TabularMDP(**arrays, **settings),
        lambda **settings: make_env(tmp_path / "a.npz", **settings),
        lambda **settings: make_env(tmp_path / "a.csv", **settings),
    ):
        with pytest.warns(InputWarning, match="horizon of 100 .* is 63.4, but 100 over"):
            assert type(build(gamma=0.99).horizon) is int
        build(gamma=0.99, horizon=100)
        build(gamma=0.95)
    make_env(tmp_path / "stored.npz", gamma=0.99)


def test_what_counts_is_the_return_beyond_the_horizon():
    def corridor(length, gamma):
        moves, pay = np.eye(length + 1, k=1), np.arange(length + 1) == length - 1
        moves[-1, -1] = 1
        return TabularMDP(moves[:, None], pay, np.eye(length + 1)[0], gamma)

    corridor(100, 1.0)
    with pytest.warns(InputWarning, match="optimal value is 0, but"):
        corridor(101, 0.9)


def test_the_other_default_horizons(control):
    options = {"ranges": [(-1, 1)], "actions": [(-1, 1)]}
    for build in (
        lambda **settings: CircuitMDP(control.circuits(), **settings),
        lambda **settings: GymTask(Toy(), gamma=1, **settings),
        lambda **settings: discretise(lambda s, a: (s, a[:, 0]), 2, 1, **options, **settings),
    ):
        with pytest.warns(InputWarning, match="default horizon") as caught:
            horizon = build().horizon
        assert len(caught) == 1
        build(horizon=horizon)


def test_raising_gamma_repeats_the_check_until_it_has_warned():
    env = TabularMDP([[[1.0]]], [1.0], [1.0])
    env.gamma = 0.99
    with pytest.warns(InputWarning, match="is 63.4, but 100 over"):
        env.optimal_value()
    env.gamma = 0.995
    env.optimal_value()
    env = TabularMDP([[[1.0]]], [1.0], [1.0])
    env.gamma, env.horizon = 0.99, 50
    env.optimal_value()
