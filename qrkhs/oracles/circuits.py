"""The circuit behind each oracle of a finite MDP."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from qrkhs._core.errors import InputError, whole
from qrkhs._core.fixed_point import FixedPoint, checked_bits
from qrkhs.circuits import Circuit, gradients
from qrkhs.oracles.base import Oracle
from qrkhs.oracles.occupancy import OccupancyOracle, StateOccupancyOracle
from qrkhs.oracles.reinforce import ReinforceOracle
from qrkhs.oracles.trajectory import CriticGradientOracle

_KINDS = ReinforceOracle, CriticGradientOracle, OccupancyOracle, StateOccupancyOracle


@torch.no_grad()
def oracle_circuit(
    oracle: Oracle,
    policy: Circuit,
    *,
    coordinates: Sequence[int] | None = None,
    bits: int | None = None,
) -> tuple[Circuit, list[Tensor]]:
    """The binary oracle Σ_ω √P(ω) |ω⟩|X(ω)⟩, with the registers "gradient0", "gradient1", …

    Args:
        oracle: a `ReinforceOracle`, a `CriticGradientOracle` (U_∇L), or one of the two occupancy
            oracles (U_X), on a small MDP whose rewards depend on the state and action alone.
        policy: Π, the `circuit()` of the policy that the oracle was made with.
        coordinates: those of X to write, in this order; by default all d. A few are enough to
            fill a simulator.
        bits: round each to a fixed-point register of this size, as a trainer's `gradient_bits`
            does. By default each distinct value has a code of its own.

    Returns:
        The circuit, and for each gradient register the value [2^qubits] of X at each code.
    """
    if type(oracle) not in _KINDS:
        raise InputError(
            f"a {type(oracle).__name__} has no circuit; give one of "
            + ", ".join(kind.__name__ for kind in _KINDS)
        )
    asked = range(oracle.dim) if coordinates is None else coordinates
    chosen = [whole("a coordinate", int(i), 0, oracle.dim - 1) for i in asked]
    if not chosen:
        raise InputError("coordinates is empty; name at least one, or leave it out")
    scale, bits = None, checked_bits("bits", bits)
    if bits is not None:
        scale = FixedPoint.spanning(oracle.bounds().low[chosen], oracle.bounds().high[chosen], bits)
    return _lookup(oracle, policy, chosen).written(scale, bits)


def _lookup(oracle: Any, policy: Circuit, chosen: list[int]) -> gradients.LookUp:
    env = oracle._env
    pairs = env.n_states, env.n_actions
    if isinstance(oracle, OccupancyOracle | StateOccupancyOracle):
        terms = oracle.values[:, chosen]
        if oracle._geometric and terms[-1].any() and oracle.probs[-1] > 1e-12:
            raise InputError("the geometric oracle has no circuit where episodes end; turn it off")
        terms = terms[:-1] if oracle._by_state else terms[:-1].unflatten(0, pairs)
        return gradients.occupancy_lookup(
            env.circuits(), policy, env.gamma, env.horizon, terms, oracle._geometric
        )
    spread = (env._payoffs - env.rewards[..., None]).abs() * (env._chances > 0)
    if spread.max() > 1e-12 * env.rewards.abs().max():
        raise InputError(
            "the reward oracle writes r(s, a), but this task's rewards are random or depend on "
            "the next state; build it with the mean rewards, env.rewards"
        )
    scores = oracle._vectors.dense()[:, chosen].unflatten(0, pairs)
    if isinstance(oracle, ReinforceOracle):
        return gradients.reinforce_lookup(
            env.circuits(), policy, env.gamma, env.horizon, scores, oracle._subtracted
        )
    predictions = oracle._baseline[..., None] + oracle._advantages
    return gradients.critic_lookup(
        env.circuits(), policy, env.gamma, oracle._total * scores, predictions, oracle._full
    )
