"""Facts about all the trajectories of a finite MDP: their extremes, their list, their returns."""

import collections
import functools
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.nn.functional import pad

from qrkhs._core.errors import InputError, within
from qrkhs.envs.rollouts import Rollouts
from qrkhs.envs.tabular.mdp import TabularMDP

_MOST_LISTED_STEPS = 2**18
_MOST_EDGES = 2**20

Fact = TypeVar("Fact")


def remembered(function: Callable[[TabularMDP], Fact]) -> Callable[[TabularMDP], Fact]:
    """Keep the result with the environment: it does not depend on any policy."""

    @functools.wraps(function)
    def recall(env: TabularMDP) -> Fact:
        facts = vars(env).setdefault("_facts", {})
        key = function.__name__, env.gamma, env.horizon, env.device
        if key not in facts:
            facts[key] = function(env)
        return facts[key]

    return recall


def _largest(env: TabularMDP, gains: Tensor, discount: float) -> Tensor:
    """The most that `gains` [S, A, K] can sum to from each state: in T steps, and in 1 to T."""
    gains = gains.masked_fill(env._chances == 0, -torch.inf)
    best, ever = torch.zeros_like(env.initial), torch.full_like(env.initial, -torch.inf)
    for _ in range(env.horizon):
        best = (gains + discount * pad(best, (0, 1))[env._successors]).amax((1, 2))
        ever = torch.maximum(ever, best)
    return torch.stack([best, ever])


@remembered
def longest_episode(env: TabularMDP) -> int:
    """The most steps of any possible trajectory."""
    best, _ = _largest(env, torch.ones_like(env._chances), 1.0)
    return int(best[env.initial > 0].max())


@remembered
def usual_reward(env: TabularMDP) -> float:
    """The reward that most of the table's possible outcomes pay; among equals, the nearest to 0."""
    rewards, counts = env._payoffs[env._chances > 0].unique(return_counts=True)
    return min(rewards[counts == counts.max()].tolist(), key=abs)


@remembered
def remaining_discounts(env: TabularMDP) -> Tensor:
    """Σ γ^u over t ≤ u < T, for t = 0, …, T."""
    return pad(env.discounts().flip(0).cumsum(0).flip(0), (0, 1))


@remembered
def return_range(env: TabularMDP) -> tuple[float, float]:
    """The least and the greatest return of any possible trajectory."""
    low, high = (_largest(env, sign * env._payoffs, env.gamma)[0] for sign in (-1, 1))
    return -float(low[env.initial > 0].max()), float(high[env.initial > 0].max())


@remembered
def return_to_go_range(env: TabularMDP) -> tuple[float, float]:
    """Bounds on the return from any state on, however many steps remain.

    They are the same for all states: one range for each would tell which states lead to a reward.
    """
    low, high = (_largest(env, sign * env._payoffs, env.gamma)[1] for sign in (-1, 1))
    return -float(low.max()), float(high.max())


def declared_range(env: TabularMDP, given: Any, to_go: bool = False) -> tuple[float, float]:
    """The range (low, high) of the return that a user has `given`, or for None the table's own.

    With `to_go` it is that of the return from any step on, which may also shrink towards 0.
    """
    least, most = return_to_go_range(env) if to_go else return_range(env)
    if given is None:
        return least, most
    ends = given.tolist() if hasattr(given, "tolist") else given
    if not isinstance(ends, list | tuple) or len(ends) != 2:
        raise InputError(f"return_range must be two numbers (low, high), not {given!r}")
    low, high = (within("each end of return_range", end, "(-inf, inf)") for end in ends)
    if to_go and low <= high:
        low, high = min(low, 0), max(high, 0)
    rounding = 1e-12 * max(abs(least), abs(most))
    if low > least + rounding or high < most - rounding:
        raise InputError(
            f"return_range is ({ends[0]:g}, {ends[1]:g}), but returns{' to go' * to_go} run from "
            f"{least:.12g} to {most:.12g}; widen it"
        )
    return low, high


@remembered
def can_list(env: TabularMDP) -> bool:
    """Whether `list_trajectories` is affordable."""
    possible = (env._chances > 0).double()
    counts = torch.ones_like(env.initial)
    for _ in range(env.horizon):
        counts = (possible * pad(counts, (0, 1), value=1)[env._successors]).sum((1, 2))
        if counts[env.initial > 0].sum() * env.horizon > _MOST_LISTED_STEPS:
            return False
    return True


def list_trajectories(env: TabularMDP, table: Tensor) -> tuple[Rollouts, Tensor]:
    """Every trajectory that the environment allows, and its probability under `table`.

    The trajectories are shared between calls, so leave them as they are.
    """
    played, probs = _trajectories(env)
    return played, probs * torch.where(played.alive, table[played.states, played.actions], 1).prod(
        0
    )


@remembered
def _trajectories(env: TabularMDP) -> tuple[Rollouts, Tensor]:
    """Every trajectory, and the environment's factor of its probability."""
    (state,) = env.initial.nonzero(as_tuple=True)
    probs, alive = env.initial[state], torch.ones_like(state, dtype=torch.bool)
    records: list[tuple[Tensor, ...]] = []
    for step in range(env.horizon):
        branches = (env._chances[state] > 0) & alive[:, None, None]
        branches[:, 0, 0] |= ~alive  # an ended trajectory goes on as one line of padding
        parent, action, slot = branches.nonzero(as_tuple=True)
        records = [tuple(column[parent] for column in record) for record in records]
        state, alive = state[parent], alive[parent]
        outcome = state, action, slot
        probs = probs[parent] * torch.where(alive, env._chances[outcome], 1)
        ended = alive & (env._successors[outcome] == env.n_states)
        successor, reward = env._successors[outcome] % env.n_states, env._payoffs[outcome] * alive
        steps = torch.full_like(state, step)
        records.append((state, action, reward, successor, alive, ended, ended, steps))
        state, alive = successor, alive & ~ended
    return Rollouts._stack(records), probs


class ReturnGraph:
    """The return's distribution, by dynamic programming over (state, return so far).

    Attributes:
        values: the possible returns, [R], or None if there are too many to list.
        layers: for each step, its edges' nodes, pairs, chances and next nodes, and how many next
            nodes there are. The last step's next nodes are the `values`.
    """

    def __init__(self, env: TabularMDP) -> None:
        self.values: Tensor | None = None
        # An ended episode rests in state S, where it takes action 0 and earns nothing.
        self._chances = pad(env._chances, (0, 0, 0, 0, 0, 1))
        self._chances[-1, 0, 0] = 1
        successors = pad(env._successors, (0, 0, 0, 0, 0, 1), value=env.n_states)
        payoffs = pad(env._payoffs, (0, 0, 0, 0, 0, 1))
        (state,) = env.initial.nonzero(as_tuple=True)
        self._start, earned, edges = env.initial[state], torch.zeros_like(env.initial[state]), 0
        self.layers: list[tuple[Tensor, Tensor, Tensor, Tensor, int]] = []
        for step, discount in enumerate(env.discounts()):
            edges += len(state) * self._chances[0].numel()
            if edges > _MOST_EDGES:
                return
            node, action, slot = self._chances[state].nonzero(as_tuple=True)
            outcome = state[node], action, slot
            totals, code = (earned[node] + discount * payoffs[outcome]).unique(return_inverse=True)
            key = code + len(totals) * successors[outcome] * (step + 1 < env.horizon)
            keys, target = key.unique(return_inverse=True)
            pair = state[node] * env.n_actions + action
            self.layers.append((node, pair, self._chances[outcome], target, len(keys)))
            state, earned = keys // len(totals), totals[keys % len(totals)]
        self.values = earned

    def distribution(self, table: Tensor) -> Tensor:
        """The chance of each of `values` under tables [..., S, A], as [..., R]."""
        return collections.deque(self.flows(table), 1)[0][1]

    def flows(self, table: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        """For each step, the chance of each of its edges and of each of its next nodes."""
        choices = pad(table, (0, 0, 0, 1), value=1).flatten(-2)
        mass = self._start
        for node, pair, chance, target, size in self.layers:
            flow = mass[..., node] * choices[..., pair] * chance
            mass = flow.new_zeros(*flow.shape[:-1], size).index_add_(-1, target, flow)
            yield flow, mass


@remembered
def return_graph(env: TabularMDP) -> ReturnGraph:
    """The environment's `ReturnGraph`."""
    return ReturnGraph(env)
