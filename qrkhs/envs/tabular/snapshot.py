"""A finite MDP as it is at one moment, with everything that is derived from it.

Users may change an MDP's `rewards`, `initial`, `gamma` and `horizon` at any time. The MDP then
takes a new `Snapshot`, so nothing that was derived from the old values is used again.

A reward of −∞ marks an action that is not available. In a snapshot, such an action *repeats* the
first available action of its state. It then adds no new outcome to any maximum or range, all
numbers stay finite, and a circuit's oracles are defined on every input, which the shifted circuits
of the parameter-shift rule need. In a state with no available action, every action ends the episode
with reward 0.
"""

import functools
from typing import Any

import numpy as np
import torch
from torch import Tensor

from qrkhs._core.autodiff import is_transformed
from qrkhs._core.errors import InputError, warn
from qrkhs.envs.tabular.dynamic_programming import Recursions
from qrkhs.envs.tabular.transition_operator import Dynamics
from qrkhs.envs.tabular.transitions import Outcomes


class Snapshot:
    """The tables that values, rollouts and circuits are all computed from.

    Args:
        given: the outcomes that the MDP was built with.
        rewards: the present mean rewards, [S, A], which are copied.
        initial: the present distribution of the first state, [S], which is copied.
        previous: the snapshot before this one, whose transition operator may be reused.

    Attributes:
        available: the actions that a policy may take, [S, A], or None if it may take them all.
        probs, successors: the probability and the next state of each outcome, [S, A, K].
        dynamics: the transition operator.
        recursions: the dynamic programming of these tables.
        cache: the results of functions that are decorated with `cached_per_env`.
    """

    def __init__(
        self,
        given: Outcomes,
        rewards: Tensor,
        initial: Tensor,
        gamma: float,
        horizon: int,
        previous: "Snapshot | None",
    ) -> None:
        self.rewards, self.initial = rewards.clone(), initial.clone()
        self.gamma, self.horizon, self._given = gamma, horizon, given
        self.cache: dict[str, Any] = {}
        self.available: Tensor | None = None
        self._marked = marked = rewards.isneginf()
        self._terminal = marked.all(1)
        _check_marks(given, marked)
        if marked.any():
            self.available = ~marked | self._terminal[:, None]
            actions = torch.arange(marked.shape[1], device=marked.device)
            self._repeated = torch.where(marked, marked.byte().argmin(1, keepdim=True), actions)
        self.probs = self.filled(given.probs)
        self.successors = self.filled(given.successors, terminal=len(rewards))
        if self.available is not None:
            self.probs[self._terminal, :, 0] = 1
        if previous is not None and torch.equal(previous._marked, marked):
            self.dynamics: Dynamics = previous.dynamics
        else:
            self.dynamics = Dynamics.of(self.probs, self.successors)
            _warn_of_dead_ends(given, self._terminal)
        filled = self.filled(self.rewards)
        self.recursions = Recursions(self.dynamics, filled, self.initial, gamma, horizon)

    def holds(self, rewards: Any, initial: Any, gamma: Any, horizon: Any) -> bool:
        """Return True if the snapshot was taken of these values."""
        numbers = isinstance(gamma, float) and isinstance(horizon, int)
        if not numbers or (gamma, horizon) != (self.gamma, self.horizon):
            return False
        return same_entries(rewards, self.rewards) and same_entries(initial, self.initial)

    def check_same_marks(self, rewards: Any) -> None:
        """Refuse `rewards` that mark other actions, where no new snapshot can be taken."""
        plain = isinstance(rewards, Tensor) and not is_transformed(rewards)
        if plain and not torch.equal(rewards.isneginf(), self._marked):
            raise InputError(
                "the available actions have changed, which a torch.func transform cannot follow; "
                "call env.optimal_value() once before the transform"
            )

    def filled(self, table: Tensor, terminal: int = 0) -> Tensor:
        """Return a `table` [S, A, ...] in which each unavailable action repeats an available one.

        The entries of a state with no available action are set to `terminal`.
        """
        if self.available is None:
            return table
        states = torch.arange(len(table), device=table.device)[:, None]
        ends = self._terminal.view(-1, *[1] * (table.dim() - 1))
        return table[states, self._repeated].masked_fill(ends, terminal)

    @functools.cached_property
    def optimal_value(self) -> float:
        """The highest value of any policy."""
        return float(self.recursions.optimal_value())

    @functools.cached_property
    def outcome_cdf(self) -> np.ndarray:
        """The cumulative probabilities of the outcomes, with one column for each pair, [K, S·A]."""
        return self.probs.flatten(0, 1).cumsum(-1).T.contiguous().cpu().numpy()

    @functools.cached_property
    def payoffs(self) -> Tensor:
        """The reward of each outcome, [S, A, K], whose means are `rewards`.

        If the mean of a random reward has been changed, all its outcomes move by the same amount.
        """
        probs, _, payoffs = self._given
        means = self._given.mean_rewards()
        changed = (self.rewards != means) & ~self._marked
        if not changed.any():
            return self.filled(payoffs)
        likeliest = payoffs.gather(2, probs.argmax(2, keepdim=True))
        random = ((payoffs != likeliest) & (probs > 0)).any(2) & changed
        if random.any():
            warn(
                "env.rewards was changed where the reward is random or depends on the next state, "
                "so those rewards are shifted to their new means and keep their spread; to change "
                "the spread too, build a new TabularMDP"
            )
        spread = torch.where(random[..., None], payoffs - means[..., None], 0)
        moved = self.rewards[..., None] + spread
        return self.filled(torch.where(changed[..., None], moved, payoffs))


def same_entries(given: Any, table: Tensor) -> bool:
    """Return True if `given` equals a float64 `table`, and can be used in its place."""
    if not isinstance(given, Tensor) or given.is_sparse or given.device != table.device:
        return False
    return (given.dtype == table.dtype or given.requires_grad) and torch.equal(given, table)


def _check_marks(given: Outcomes, marked: Tensor) -> None:
    """Refuse the pairs `marked` as unavailable if they are all, or omit one without transitions."""
    if marked.all():
        raise InputError("every reward is -inf, so no action is available; give finite rewards")
    undefined = ~marked & (given.probs.sum(2) == 0)
    if undefined.any():
        where = undefined.nonzero()[0].tolist()
        raise InputError(
            f"transitions{where} sums to 0; probabilities must sum to 1, unless a reward of -inf "
            "marks the action as not available"
        )


def _warn_of_dead_ends(given: Outcomes, terminal: Tensor) -> None:
    """Warn if a state has no available action, although its transitions lead somewhere."""
    states = terminal.nonzero()[:, 0]
    leads_on = (given.probs[states] > 0) & (given.successors[states] < len(terminal))
    if leads_on.any():
        warn(
            f"state {int(states[leads_on.nonzero()[0, 0]])} has no available action, so an episode "
            "ends there with reward 0; to forbid the state, give -inf to the actions that reach it"
        )
