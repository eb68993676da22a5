"""A horizon that the user did not choose is named if it cuts off a material share of the return."""

import gymnasium
import pytest

from qrkhs._core.errors import InputWarning
from qrkhs.envs import make_env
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
