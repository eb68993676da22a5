"""The one place that knows whether an environment has a table or can only be played."""

from qrkhs.envs import Environment, TabularMDP
from qrkhs.envs.discretisation.mdp import GriddedMDP
from qrkhs.trainers.tasks.base import Task
from qrkhs.trainers.tasks.exact import ExactTask
from qrkhs.trainers.tasks.gridded import GriddedTask
from qrkhs.trainers.tasks.sampled import PlayedTask


def task_kind(env: Environment) -> type[Task]:
    """The implementation of `Task` that suits an environment."""
    if isinstance(env, GriddedMDP):
        return GriddedTask
    return ExactTask if isinstance(env, TabularMDP) else PlayedTask
