"""Evaluating a policy outside training."""

from torch import Generator

from qrkhs._core.errors import whole
from qrkhs.envs import Environment
from qrkhs.modules import Policy
from qrkhs.trainers.tasks import task_class
from qrkhs.trainers.tasks.base import Evaluation


def evaluate(
    env: Environment, policy: Policy, generator: Generator, episodes: int = 100
) -> Evaluation:
    """Return a policy's value.

    It is exact on a finite MDP, and otherwise the mean undiscounted return of greedy episodes.

    Args:
        env: the environment, from `make_env`.
        policy: a policy for that environment.
        generator: the source of the episodes' randomness.
        episodes: the number of episodes on a sampled environment. No queries are charged for them.

    Returns:
        The `value`, and the `low` and `high` ends of its 95% confidence interval.

    Examples:
        >>> import torch
        >>> from qrkhs.envs import make_env
        >>> from qrkhs.modules import make_policy
        >>> env = make_env("state-control")
        >>> round(evaluate(env, make_policy("softmax", env), torch.Generator()).value, 4)
        0.6775
    """
    task = task_class(env)(env, lambda queries, steps: None)
    return task.worth(policy, generator, whole("episodes", episodes, 2))
