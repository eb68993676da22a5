"""Finite MDPs, with exact dynamic programming."""

from typing import Any, Self

import torch
from torch import Generator, Tensor
from torch.nn.functional import pad

from qrkhs._core import limits
from qrkhs._core.autodiff import is_followed
from qrkhs._core.complex_vectors import as_numbers, paired
from qrkhs._core.errors import InputError, whole
from qrkhs._core.sampling import pick
from qrkhs._core.tensors import as_distribution, as_real
from qrkhs.circuits import MDPCircuits
from qrkhs.envs.base import Actor, Environment
from qrkhs.envs.rollouts import Rollouts
from qrkhs.envs.spaces import Spaces
from qrkhs.envs.tabular.dynamic_programming import PolicySweeps, Sweeps
from qrkhs.envs.tabular.transition_operator import Dynamics
from qrkhs.envs.tabular.transitions import read_outcomes


class TabularMDP(Environment):
    """A finite MDP whose objective is V = E[Σ_{t<T} γ^t r_t].

    A `table` is a policy's probabilities [..., S, A]. Whatever takes one is differentiable in it
    and batched over its leading axes.

    Args:
        transitions: P(s′ | s, a) as [S, A, S], dense or sparse (PyTorch's or SciPy's). Sparse, it
            may also be one matrix [S·A, S] whose row s·A + a belongs to (s, a), or a list with
            one matrix [S, S] for each action.
        rewards: r(s) as [S], r(s, a) as [S, A], or r(s, a, s′) in any form of `transitions`.
        initial: the distribution of the first state, [S].
        gamma: the discount γ, in (0, 1].
        horizon: T, the most steps in an episode.
        states: a vector for each state, [S, D], for kernels. By default, its number.
        actions: a vector for each action, [A, m], for Gaussian policies. By default, one-hot.
            Either may be complex. `spaces` then holds each real and imaginary part in turn.
        successors: [S, A, K]. With it, `transitions[s, a, k]` is the chance of moving to
            `successors[s, a, k]`, where −1 ends the episode, and `rewards` may be [S, A, K] too.

    Attributes:
        n_states, n_actions: S and A.
        rewards: the mean reward of each pair, [S, A].

    >>> env = TabularMDP([[[1.0]]], [[1.0]], [1.0], gamma=0.9, horizon=5)
    >>> round(env.optimal_value(), 4)
    4.0951
    """

    def __init__(
        self,
        transitions: Any,
        rewards: Any,
        initial: Any,
        gamma: float = 0.9,
        horizon: int = 100,
        *,
        states: Any = None,
        actions: Any = None,
        successors: Any = None,
    ) -> None:
        super().__init__(gamma, horizon)
        self._chances, self._successors, self._payoffs = read_outcomes(
            transitions, rewards, successors
        )
        self.device = device = self._chances.device
        self.n_states, self.n_actions, _ = self._chances.shape
        limits.check_size(
            "states × horizon", self.n_states * self.horizon, limits.ENTRIES, "shorten the horizon"
        )
        self.rewards = (self._chances * self._payoffs).sum(-1)
        initial = as_real("initial", initial, device)
        if initial.shape in ((1, self.n_states), (self.n_states, 1)):  # as matrix types hold one
            initial = initial.flatten()
        if initial.shape != (self.n_states,):
            raise InputError(
                f"initial has shape {list(initial.shape)}; it must be [S] = [{self.n_states}]"
            )
        self.initial = as_distribution("initial", initial)
        numbers = torch.arange(self.n_states, device=device)
        vectors = _vectors("states", numbers if states is None else states, self.n_states, device)
        moves = torch.eye(self.n_actions) if actions is None else actions
        moves = _vectors("actions", moves, self.n_actions, device)
        complex_states, vectors = vectors.is_complex(), paired(vectors)
        if states is not None and len(vectors.unique(dim=0)) < self.n_states:
            raise InputError("two states have the same vector; give each its own")
        self.spaces = Spaces(
            vectors.shape[1],
            vectors,
            paired(moves),
            complex_states=complex_states,
            complex_actions=moves.is_complex(),
            discrete_states=states is None,
            vector_actions=actions is not None,
        )
        self.__dynamics = Dynamics.of(self._chances, self._successors)
        self.__latest: PolicySweeps | None = None

    def __getstate__(self) -> dict[str, Any]:
        """A copy does without the latest sweeps, which may be large."""
        return vars(self) | {"_TabularMDP__latest": None}

    def to(self, device: str | torch.device) -> Self:
        """Move the tables to `device`, in place, and return the environment."""
        before = self._chances
        super().to(device)
        if self._chances is not before:
            self.__dynamics, self.__latest = Dynamics.of(self._chances, self._successors), None
        return self

    @property
    def transitions(self) -> Tensor:
        """P(s′ | s, a) as a dense [S, A, S]. What a row lacks of 1 is the chance of ending."""
        return self._dense()[..., :-1].contiguous()

    def typical_states(self) -> Tensor:
        """The vectors of all states, [S, D]."""
        return self.spaces.state_vectors(torch.arange(self.n_states, device=self.device))

    def value(self, table: Any) -> Tensor:
        """The exact value V of a policy's `table` [..., S, A], as [...]."""
        table = self._table(table)
        swept = self.__swept(table)
        return (swept or self.__sweeps()).value(table)

    def optimal_value(self) -> float:
        """The best value of any policy, even one that changes with the time step."""
        return float(self.__sweeps().optimal_value())

    def q_values(self, table: Any) -> Tensor:
        """Q_t(s, a), the expected return over the T − t steps that remain, [..., T, S, A].

        Later actions follow the policy's `table` [..., S, A].
        """
        return self.__sweeps().q_values(self._table(table))

    def occupancy(self, table: Any) -> Tensor:
        """ν(s, a) = Σ_t γ^t P(s_t = s, a_t = a) under a `table` [..., S, A], in the same shape."""
        table = self._table(table)
        swept = None if is_followed(table) else self.__swept(table)
        return swept.visits * table if swept else self.__sweeps().occupancy(table)

    def value_weights(self, table: Any, full: bool = False) -> Tensor:
        """W(s, a) = Σ_t γ^t P_t(s, a) Q_t(s, a), so that ∇V = Σ W ∇log π; [..., S, A].

        Args:
            table: the policy's probabilities, [..., S, A].
            full: use the T-step Q_0 at every step as the paper does, which is not the gradient.
        """
        table = self._table(table)
        swept, sweeps = None if is_followed(table) else self.__swept(table), self.__sweeps()
        if not full:
            return table * (swept.slopes if swept else sweeps.slopes(table))
        first = sweeps.backup(swept.values[1]) if swept else sweeps.first_q(table)
        return self.occupancy(table) * first

    def rollout(
        self,
        policy: Actor | Tensor,
        episodes: int,
        generator: Generator,
        horizon: int | None = None,
    ) -> Rollouts:
        """Play whole episodes. The result's states and actions are their numbers, [T, episodes].

        Args:
            policy: a policy, or its table [S, A].
            episodes: how many; each is one column.
            generator: the source of all randomness.
            horizon: the most steps in each; by default the environment's.
        """
        episodes, horizon = whole("episodes", episodes), horizon or self.horizon
        limits.check_size(
            "episodes × horizon", episodes * horizon, limits.RECORDED_STEPS, "play fewer"
        )
        with torch.no_grad():
            table = policy.probabilities() if hasattr(policy, "probabilities") else policy
            choices = self._table(table).cumsum(-1)
        outcomes = self._chances.flatten(0, 1).cumsum(-1)
        successors, payoffs = self._successors.flatten(), self._payoffs.flatten()
        state = pick(self.initial.cumsum(0), episodes, generator)
        alive = torch.ones_like(state, dtype=torch.bool)
        records = []
        for step in range(horizon):
            action = pick(choices.index_select(0, state), 1, generator)[:, 0]
            pair = state * self.n_actions + action
            slot = pick(outcomes.index_select(0, pair), 1, generator)[:, 0]
            slot += pair * outcomes.shape[1]
            successor = successors.take(slot)
            ended = alive & (successor == self.n_states)
            successor %= self.n_states
            reward, steps = payoffs.take(slot) * alive, torch.full_like(state, step)
            records.append((state, action, reward, successor, alive, ended, ended, steps))
            state, alive = successor, alive & ~ended
            if not alive.any():
                break
        return Rollouts._stack(records)

    def circuits(self) -> MDPCircuits:
        """The environment's oracles as circuits.

        Rewards are their means r(s, a), and an ended episode rests in an extra state, number S.
        """
        transitions, rewards, initial = self._dense(), self.rewards, self.initial
        if not transitions[..., -1].any():
            return MDPCircuits.from_tables(transitions[..., :-1], rewards, initial)
        transitions = pad(transitions, (0, 0, 0, 0, 0, 1))
        transitions[-1, :, -1] = 1
        return MDPCircuits.from_tables(
            transitions, pad(rewards, (0, 0, 0, 1)), pad(initial, (0, 1))
        )

    def _dense(self) -> Tensor:
        shape = torch.Size([self.n_states, self.n_actions, self.n_states + 1])
        limits.check_size(
            "entries of the dense table", shape.numel(), limits.ENTRIES, "stay sparse"
        )
        return self._chances.new_zeros(shape).scatter_add_(-1, self._successors, self._chances)

    def _table(self, table: Any) -> Tensor:
        table = torch.as_tensor(table, dtype=torch.float64, device=self.device)
        if table.shape[-2:] != self.rewards.shape:
            raise InputError(
                f"the policy's table has shape {list(table.shape)}; this environment needs "
                f"[..., {self.n_states}, {self.n_actions}]"
            )
        return table

    def __sweeps(self) -> Sweeps:
        return Sweeps(self.__dynamics, self.rewards, self.initial, self.gamma, self.horizon)

    def __swept(self, table: Tensor) -> PolicySweeps | None:
        """The fast sweeps of `table`, if they apply. The latest are kept until anything changes."""
        sweeps, latest = self.__sweeps(), self.__latest
        if not PolicySweeps.suits(sweeps, table):
            return None
        if latest is None or not latest.answers(sweeps, table):
            self.__latest = latest = PolicySweeps(sweeps, table)
        return latest


def _vectors(name: str, data: Any, count: int, device: torch.device) -> Tensor:
    vectors = as_numbers(name, data, device).clone()
    if vectors.dim() not in (1, 2) or len(vectors) != count or not vectors.numel():
        raise InputError(f"{name} has shape {list(vectors.shape)}; it must have {count} rows")
    return vectors.reshape(count, -1)
