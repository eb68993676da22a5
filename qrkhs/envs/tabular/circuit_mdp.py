"""An environment given by its oracle circuits."""

from typing import Any

import torch

from qrkhs._core.errors import InputError
from qrkhs.circuits import Circuit, MDPCircuits, probabilities
from qrkhs.circuits.preparation import write_integers
from qrkhs.envs.tabular.mdp import TabularMDP
from qrkhs.envs.tabular.transitions import check_size


class CircuitMDP(TabularMDP):
    """A finite MDP whose tables are read, to about 1e-6, by simulating a user's oracles.

    Whatever runs whole trajectories as circuits uses those oracles gate for gate.

    Args:
        circuits: the oracles. Each value of their "state" and "action" registers is one of the
            S states and A actions.
        gamma: the discount γ, in (0, 1].
        horizon: T, the most steps in an episode.
        states: a vector for each state, [S, D], for kernels. By default, its number.
        actions: a vector for each action, [A, m], for Gaussian policies. By default, one-hot.
    """

    def __init__(
        self,
        circuits: MDPCircuits,
        gamma: float = 0.9,
        horizon: int = 3,
        *,
        states: Any = None,
        actions: Any = None,
    ) -> None:
        sizes = circuits.transition.registers
        count, choices = 2 ** sizes["state"], 2 ** sizes["action"]
        check_size(count, count * choices * count * len(circuits.reward_values))
        inputs = Circuit(state=sizes["state"], action=sizes["action"])
        inputs = write_integers(inputs, "state", torch.arange(count)[:, None])
        inputs = write_integers(inputs, "action", torch.arange(choices))

        def read(oracle: Circuit, register: str) -> torch.Tensor:
            joint = inputs.then(oracle)
            for name, axis in (("state", 0), ("action", 1)):
                kept = probabilities(joint, name).diagonal(0, axis, 2)
                if kept.min() < 1 - 1e-5:
                    raise InputError(f"the oracle for {register!r} must leave {name!r} unchanged")
            return _without_rounding(probabilities(joint, register))

        chances = read(circuits.transition, "next")[..., None]
        chances = chances * read(circuits.reward, "reward")[..., None, :]
        super().__init__(
            chances.flatten(2),
            circuits.reward_values.expand_as(chances).flatten(2),
            _without_rounding(probabilities(circuits.initial, "state")),
            gamma,
            horizon,
            states=states,
            actions=actions,
            successors=torch.arange(count)[:, None].expand_as(chances).flatten(2),
        )
        self._circuits = circuits

    def circuits(self) -> MDPCircuits:
        """The oracles that it was made from."""
        return self._circuits


def _without_rounding(probs: torch.Tensor) -> torch.Tensor:
    """Drop what complex64 leaves on impossible outcomes."""
    return probs.detach().masked_fill(probs < 1e-12, 0)
