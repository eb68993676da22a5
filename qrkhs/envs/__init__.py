"""Environments: finite MDPs with exact dynamic programming, and Gymnasium tasks."""

from qrkhs.envs.base import Environment
from qrkhs.envs.circuit_mdp import CircuitMDP
from qrkhs.envs.factory import make_env
from qrkhs.envs.grid import Grid
from qrkhs.envs.gridding.factory import discretise
from qrkhs.envs.gym_task import GymTask
from qrkhs.envs.rollouts import Rollouts
from qrkhs.envs.tabular import TabularMDP
from qrkhs.envs.tasks import Faint, Lock, PointMass, QubitControl, StateControl

__all__ = [
    "CircuitMDP",
    "Environment",
    "Faint",
    "Grid",
    "GymTask",
    "Lock",
    "PointMass",
    "QubitControl",
    "Rollouts",
    "StateControl",
    "TabularMDP",
    "discretise",
    "make_env",
]
