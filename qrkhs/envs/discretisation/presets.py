"""The grids that suit Gymnasium's classic-control tasks."""

import math
from dataclasses import dataclass
from typing import Any

from gymnasium.envs import classic_control


@dataclass(frozen=True)
class Preset:
    """The `ranges` of a task's state, its `periodic` coordinates, and the table's `horizon`.

    Time and memory grow with the horizon. It need only be long enough for a mistake to show: in 60
    steps no cart leaves its track, and policies that drift are then not told from better ones.
    """

    ranges: list[tuple[float, float]]
    periodic: tuple[int, ...] = ()
    horizon: int = 200


def preset_of(env: Any) -> Preset | None:
    """The grid for an unwrapped `env`, if it is one of the five or a subclass.

    Speeds that have no bound, or a far one, get the range in which a good policy keeps them.
    """
    turn = _within(math.pi)
    if isinstance(env, classic_control.PendulumEnv):
        return Preset([turn, _within(env.max_speed)], (0,), 100)
    if isinstance(env, classic_control.CartPoleEnv):
        limits = env.x_threshold, 2.0, env.theta_threshold_radians, 2.0
        return Preset([_within(limit) for limit in limits], (), 150)
    if isinstance(env, classic_control.AcrobotEnv):
        return Preset([turn, turn, _within(5.0), _within(10.0)], (0, 1))
    if isinstance(env, classic_control.MountainCarEnv | classic_control.Continuous_MountainCarEnv):
        return Preset([(env.min_position, env.max_position), _within(env.max_speed)])
    return None


def _within(limit: float) -> tuple[float, float]:
    return -limit, limit
