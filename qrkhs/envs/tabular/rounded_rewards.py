"""Rounding the rewards of a finite MDP to fit a k-bit register."""

from qrkhs._core.fixed_point import FixedPoint
from qrkhs.envs.tabular.mdp import TabularMDP


def with_rounded_rewards(env: TabularMDP, bits: int) -> TabularMDP:
    """Return a copy of the MDP with its rewards rounded to 2^`bits` levels that span them all."""
    probs = env._outcome_probs_
    possible = env._payoffs[probs > 0]
    rewards = FixedPoint.spanning(possible.min(), possible.max(), bits).rounded(env._payoffs)
    successors = env._successors.masked_fill(env._successors == env.n_states, -1)
    rounded = TabularMDP(probs, rewards, env.initial, env.gamma, env.horizon, successors=successors)
    rounded.spaces = env.spaces
    return rounded
