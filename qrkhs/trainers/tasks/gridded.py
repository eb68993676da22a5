"""The answers of a real task's table: exact on the grid, and played where the real task counts."""

from dataclasses import replace

from torch import Generator

from qrkhs.envs.discretisation.mdp import GriddedMDP
from qrkhs.modules import Policy
from qrkhs.trainers.tasks.base import Evaluation
from qrkhs.trainers.tasks.exact import ExactTask
from qrkhs.trainers.tasks.sampled import PlayedTask


class GriddedTask(ExactTask):
    """Training never sees the real task. It only judges the result, at nobody's charge."""

    # Real tasks pay alike at most steps, and only this baseline leaves the rest as a rare event.
    habits = replace(ExactTask.habits, baseline="usual")
    env: GriddedMDP

    def real_worth(self, policy: Policy, generator: Generator, episodes: int = 100) -> Evaluation:
        return PlayedTask(self.env.real, self._charge).worth(policy, generator, episodes)
