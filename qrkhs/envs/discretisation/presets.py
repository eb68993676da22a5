"""Default grids for Gymnasium's classic-control tasks."""

import math
from dataclasses import dataclass
from typing import Any

from gymnasium.envs import classic_control


@dataclass(frozen=True)
class Preset:
    """The `ranges` of a task's state, its `periodic` coordinates, and the table's `horizon`.

    Time and memory grow with the horizon, so it is only as long as it takes for a mistake to show.
    For example, 60 steps would be too few for CartPole: no cart leaves the track in that time, so
    a policy that drifts would score as well as one that does not.
    """

    ranges: list[tuple[float, float]]
    periodic: tuple[int, ...] = ()
    horizon: int = 200


def preset_of(env: Any) -> Preset | None:
    """Return the preset for an unwrapped classic-control `env` or a subclass, and otherwise None.

    If a speed is unbounded, or its bounds are very wide, we use the range that a good policy needs.
    """
    angle = _symmetric(math.pi)
    if isinstance(env, classic_control.PendulumEnv):
        return Preset([angle, _symmetric(env.max_speed)], (0,), 100)
    if isinstance(env, classic_control.CartPoleEnv):
        limits = env.x_threshold, 2.0, env.theta_threshold_radians, 2.0
        return Preset([_symmetric(limit) for limit in limits], (), 150)
    if isinstance(env, classic_control.AcrobotEnv):
        return Preset([angle, angle, _symmetric(5.0), _symmetric(10.0)], (0, 1))
    if isinstance(env, classic_control.MountainCarEnv | classic_control.Continuous_MountainCarEnv):
        return Preset([(env.min_position, env.max_position), _symmetric(env.max_speed)])
    return None


def _symmetric(limit: float) -> tuple[float, float]:
    return -limit, limit
