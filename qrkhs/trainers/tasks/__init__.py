"""Tasks, which give finite MDPs and sampled environments one interface for the algorithms."""

from qrkhs.envs import Environment, TabularMDP
from qrkhs.envs.discretisation.mdp import GriddedMDP
from qrkhs.trainers.tasks.base import Task
from qrkhs.trainers.tasks.exact import ExactTask, GriddedTask
from qrkhs.trainers.tasks.sampled import SampledTask


def task_class(env: Environment) -> type[Task]:
    """Return the subclass of `Task` for this environment."""
    if isinstance(env, GriddedMDP):
        return GriddedTask
    return ExactTask if isinstance(env, TabularMDP) else SampledTask
