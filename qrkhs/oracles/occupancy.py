"""Random vectors that depend on one state, or one state-action pair, of a trajectory."""

from typing import Self

import torch
from torch import Tensor

from qrkhs._core.errors import InputError
from qrkhs._core.rows import OuterRows
from qrkhs.envs import Environment, TabularMDP
from qrkhs.modules import Critic, Policy
from qrkhs.modules.policies.gaussian import Gaussian
from qrkhs.oracles.base import FiniteOracle
from qrkhs.oracles.trajectory import finite


class _OccupancyOracle(FiniteOracle):
    """Its mean is Σ_k occupancy[k] vectors[k]. One more outcome, 0, is an episode that is over."""

    def __init__(
        self, env: TabularMDP, occupancy: Tensor, vectors: OuterRows, geometric: bool
    ) -> None:
        total = float(env.discounts().sum())
        outcomes = torch.arange(len(occupancy) + 1, device=env.device)
        scales = total * (outcomes < len(occupancy)).double()
        probs = torch.cat([occupancy, (total - occupancy.sum()).clamp_min(0)[None]]) / total
        rows = vectors[outcomes % len(occupancy)].scaled(scales)
        if not geometric:
            super().__init__(probs, rows)
            return
        # With chance γ^T the paper's circuit never stops and shows outcome 0. The scaling and
        # the correction that it applies to the estimate are applied to each outcome here.
        never = env.gamma**env.horizon
        probs = (1 - never) * probs
        probs[0] += never
        values = rows.dense()
        super().__init__(probs, (values - never * values[0]) / (1 - never))

    @classmethod
    def _of_terms(cls, env: TabularMDP, table: Tensor, terms: OuterRows, geometric: bool) -> Self:
        """The oracle of any terms under a policy's `table`: one for each pair, or each state."""
        occupancy = _checked(env, geometric).occupancy(table)
        by_state = issubclass(cls, StateOccupancyOracle)
        oracle = cls.__new__(cls)
        _OccupancyOracle.__init__(
            oracle, env, occupancy.sum(1) if by_state else occupancy.flatten(), terms, geometric
        )
        return oracle


def check_geometric(env: Environment) -> None:
    """Refuse the paper's occupancy oracle where it is undefined."""
    if finite(env, "the geometric occupancy oracle").gamma == 1:
        raise InputError("the geometric occupancy oracle never stops at gamma = 1; turn it off")


def _checked(env: Environment, geometric: bool) -> TabularMDP:
    env = finite(env, "the occupancy oracle")
    if geometric:
        check_geometric(env)
    return env


class OccupancyOracle(_OccupancyOracle):
    """X = Z (Q̂(s, a) − V̂(s)) ∇log π(a|s), at a step t drawn with chance γ^t / Z.

    Args:
        geometric: the paper's form, which stops with chance 1 − γ at each step.
    """

    @torch.no_grad()
    def __init__(
        self, env: Environment, policy: Policy, critic: Critic, geometric: bool = False
    ) -> None:
        env = _checked(env, geometric)
        pairs = torch.arange(env.n_states * env.n_actions, device=env.device)
        advantages = critic.advantage(pairs // env.n_actions, pairs % env.n_actions)
        occupancy = env.occupancy(policy.probabilities()).flatten()
        super().__init__(env, occupancy, policy.all_scores().scaled(advantages), geometric)


class StateOccupancyOracle(_OccupancyOracle):
    """X = Z ∇μ(s)ᵀ ∇_a Q̂(s, a), at a step t drawn with chance γ^t / Z.

    Its mean is the gradient of Σ_s ν(s) Q̂(s, a(s)) with ν and Q̂ held fixed, where the action
    a(s) starts at the expected action and moves as μ(s) does.
    """

    @torch.no_grad()
    def __init__(
        self, env: Environment, policy: Gaussian, critic: Critic, geometric: bool = False
    ) -> None:
        env = _checked(env, geometric)
        states = torch.arange(env.n_states, device=env.device)
        vectors = policy.pullback(states, critic.action_gradient(states))
        super().__init__(env, env.occupancy(policy.probabilities()).sum(1), vectors, geometric)
