"""The check of a default horizon for a sampled environment, where the optimum is unknown."""

from qrkhs._core.errors import warn
from qrkhs._core.sampling import seeded
from qrkhs.envs.base import Environment
from qrkhs.envs.gym.random_rollouts import RandomPolicy
from qrkhs.envs.tabular.horizon import MATERIAL_SHARE, horizon_advice

_EPISODES = 2


def check_sampled_horizon(task: Environment) -> None:
    """Warn if the steps beyond the horizon have a material weight, and random episodes get there.

    With the default γ = 0.99 and T = 1,000 their weight γ^T is tiny, so nothing is rolled out.
    """
    weight = task.gamma**task.horizon
    if weight <= MATERIAL_SHARE:
        return
    rollouts = task.rollout(RandomPolicy(task.spaces), _EPISODES, seeded("horizon"))
    running = rollouts.alive[-1] & ~rollouts.terminated[-1]
    if len(rollouts.alive) == task.horizon and running.any():
        warn(
            f"the default horizon of {task.horizon:,} steps cuts off episodes whose rewards still "
            f"have the weight γ^T = {weight:.2g}; {horizon_advice(task.gamma)}"
        )
