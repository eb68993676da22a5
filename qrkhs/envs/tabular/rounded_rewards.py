"""A finite MDP as a reward register of k bits shows it."""

from qrkhs._core.fixed_point import FixedPoint
from qrkhs.envs.tabular.mdp import TabularMDP


def with_rounded_rewards(env: TabularMDP, bits: int) -> TabularMDP:
    """The same MDP with each reward rounded to a register of `bits` that spans them all."""
    paid = env._payoffs[env._chances > 0]
    rewards = FixedPoint.spanning(paid.min(), paid.max(), bits).rounded(env._payoffs)
    successors = env._successors.masked_fill(env._successors == env.n_states, -1)
    rounded = TabularMDP(
        env._chances, rewards, env.initial, env.gamma, env.horizon, successors=successors
    )
    rounded.spaces = env.spaces
    return rounded
