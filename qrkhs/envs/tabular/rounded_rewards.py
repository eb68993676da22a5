"""Rounding the rewards of a finite MDP to fit a k-bit register."""

from qrkhs._core.fixed_point import FixedPoint
from qrkhs.envs.tabular.mdp import TabularMDP, outcome_arrays


def with_rounded_rewards(env: TabularMDP, bits: int) -> TabularMDP:
    """Return a copy of the MDP with its rewards rounded to 2^`bits` levels that span them all."""
    arrays = outcome_arrays(env)
    probs, rewards = arrays["transitions"], arrays["rewards"]
    possible = rewards[probs > 0]
    levels = FixedPoint.spanning(possible.min(), possible.max(), bits)
    rewards = rewards.where(rewards.isneginf(), levels.rounded(env._payoffs))
    rounded = TabularMDP(
        probs, rewards, env.initial, env.gamma, env.horizon, successors=arrays["successors"]
    )
    rounded.spaces = env.spaces
    return rounded
