"""How good a policy is."""

from torch import Generator

from qrkhs._core.errors import whole
from qrkhs.envs import Environment
from qrkhs.modules import Policy
from qrkhs.trainers.tasks import task_kind
from qrkhs.trainers.tasks.base import Evaluation


def evaluate(
    env: Environment, policy: Policy, generator: Generator, episodes: int = 100
) -> Evaluation:
    """The exact value on a finite MDP; elsewhere the greedy policy's mean undiscounted return.

    Args:
        env: the environment, from `make_env`.
        policy: a policy for it.
        generator: the source of the episodes' randomness.
        episodes: how many to play where there is no table. They are charged to nobody.

    Returns:
        The `value`, and the `low` and `high` ends of its 95% interval.
    """
    task = task_kind(env)(env, lambda queries, steps: None)
    return task.worth(policy, generator, whole("episodes", episodes, 2))
