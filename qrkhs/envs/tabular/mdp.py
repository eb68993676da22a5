"""`TabularMDP`: a finite MDP whose values and gradients are computed exactly."""

from typing import Any, Self

import torch
from torch import Generator, Tensor
from torch.nn.functional import pad

from qrkhs._core import limits
from qrkhs._core.autodiff import is_tracked
from qrkhs._core.complex_vectors import as_numbers, paired
from qrkhs._core.errors import InputError, whole
from qrkhs._core.sampling import pick
from qrkhs._core.tensors import as_distribution, as_real
from qrkhs.circuits import MDPCircuits
from qrkhs.envs.base import Actor, Environment
from qrkhs.envs.rollouts import Rollouts
from qrkhs.envs.spaces import Spaces
from qrkhs.envs.tabular.dynamic_programming import CachedSweeps, Recursions
from qrkhs.envs.tabular.transition_operator import Dynamics, dense_table
from qrkhs.envs.tabular.transitions import check_horizon, read_outcomes


class TabularMDP(Environment):
    """A finite MDP, whose objective V = E[Σ_{t<T} γ^t r_t] is computed by dynamic programming.

    S and A are the numbers of states and actions. (In the paper they are the lengths of a state
    vector and an action vector, which we call D and m.)

    Several methods take a policy as a `table` of its probabilities π(a | s), [..., S, A]. They are
    differentiable with respect to the table, and batched over its leading axes.

    Args:
        transitions: P(s′ | s, a) as [S, A, S], dense or sparse (PyTorch's or SciPy's). Sparse
            input may also be one matrix [S·A, S] whose row s·A + a belongs to (s, a), or a list
            with one matrix [S, S] for each action.
        rewards: r(s) as [S], r(s, a) as [S, A], or r(s, a, s′) in any form of `transitions`.
        initial: the distribution d₀ of the first state, [S].
        gamma: the discount factor γ, in (0, 1].
        horizon: T, the maximum number of steps in an episode.
        states: a vector for each state, [S, D], for kernels. The default is the state's index.
        actions: a vector for each action, [A, m], for Gaussian policies. The default is one-hot.
            States and actions may be complex; `spaces` then interleaves real and imaginary parts.
        successors: the K possible next states of each state-action pair, [S, A, K], where −1 ends
            the episode. `transitions[s, a, k]` is then the probability of moving to
            `successors[s, a, k]`, and `rewards` may be [S, A, K] too.

    Attributes:
        n_states, n_actions: S and A.
        rewards: the mean reward r(s, a) of each state-action pair, [S, A].

    Example:
        >>> env = TabularMDP([[[1.0]]], [[1.0]], [1.0], gamma=0.9, horizon=5)
        >>> round(env.optimal_value(), 4)
        4.0951

    References:
        Bossens, Bharti and Thompson, arXiv:2411.06650, Section 2.1 for the MDP and its values,
        and Section 3.2 for the occupancy measure ν.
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
        # The probability, the next state and the reward of each outcome, [S, A, K] each.
        outcomes = read_outcomes(transitions, rewards, successors)
        self._outcome_probs_, self._successors, self._payoffs = outcomes
        self.device = device = self._outcome_probs_.device
        self.n_states, self.n_actions, _ = self._outcome_probs_.shape
        check_horizon(self.n_states, self.horizon)
        self.rewards = (self._outcome_probs_ * self._payoffs).sum(-1)
        initial = as_real("initial", initial, device)
        if initial.shape in ((1, self.n_states), (self.n_states, 1)):  # a row or column matrix
            initial = initial.flatten()
        if initial.shape != (self.n_states,):
            shape = list(initial.shape)
            raise InputError(f"initial has shape {shape}; it must be [S] = [{self.n_states}]")
        self.initial = as_distribution("initial", initial)
        vectors = torch.arange(self.n_states, device=device) if states is None else states
        vectors = _checked_vectors("states", vectors, self.n_states, device)
        action_vectors = torch.eye(self.n_actions) if actions is None else actions
        action_vectors = _checked_vectors("actions", action_vectors, self.n_actions, device)
        complex_states, vectors = vectors.is_complex(), paired(vectors)
        if states is not None and len(vectors.unique(dim=0)) < self.n_states:
            raise InputError("two states have the same vector; give each its own")
        self.spaces = Spaces(
            vectors.shape[1],
            vectors,
            paired(action_vectors),
            complex_states=complex_states,
            complex_actions=action_vectors.is_complex(),
            discrete_states=states is None,
            vector_actions=actions is not None,
        )
        self.__dynamics = Dynamics.of(self._outcome_probs_, self._successors)
        self.__latest: CachedSweeps | None = None

    def __getstate__(self) -> dict[str, Any]:
        """Leave the cached sweeps out of copies and pickles, because they can be large."""
        return vars(self) | {"_TabularMDP__latest": None}

    def to(self, device: str | torch.device) -> Self:
        """Move the tables to `device`, in place, and return the environment."""
        before = self._outcome_probs_
        super().to(device)
        if self._outcome_probs_ is not before:
            self.__dynamics = Dynamics.of(self._outcome_probs_, self._successors)
            self.__latest = None
        return self

    @property
    def transitions(self) -> Tensor:
        """P(s′ | s, a) as a dense tensor [S, A, S].

        Each row sums to 1 minus the probability that the step ends the episode.
        """
        return self._dense()[..., :-1].contiguous()

    def typical_states(self) -> Tensor:
        """Return the vectors of all states, [S, D]."""
        return self.spaces.state_vectors(torch.arange(self.n_states, device=self.device))

    def value(self, table: Any) -> Tensor:
        """Return the exact value V of a policy's `table` [..., S, A], with shape [...]."""
        table = self._table(table)
        return (self.__cached_sweeps(table) or self.__recursions()).value(table)

    def optimal_value(self) -> float:
        """Return the highest value of any policy, including those that depend on the time step."""
        return float(self.__recursions().optimal_value())

    def q_values(self, table: Any) -> Tensor:
        """Return Q_t(s, a), the expected return over the T − t remaining steps, [..., T, S, A].

        The actions after the first follow the policy's `table` [..., S, A].
        """
        return self.__recursions().q_values(self._table(table))

    def occupancy(self, table: Any) -> Tensor:
        """Return the occupancy measure ν(s, a) = Σ_{t<T} γ^t P(s_t = s, a_t = a).

        The result has the shape of the policy's `table`, [..., S, A].
        """
        table = self._table(table)
        cached = None if is_tracked(table) else self.__cached_sweeps(table)
        return cached.state_occupancy * table if cached else self.__recursions().occupancy(table)

    def value_weights(self, table: Any, full: bool = False) -> Tensor:
        """Return the weights W [..., S, A] of the policy gradient ∇V = Σ W(s, a) ∇log π(a | s).

            W(s, a) = Σ_{t<T} γ^t P(s_t = s, a_t = a) Q_t(s, a)

        Args:
            table: the policy's probabilities, [..., S, A].
            full: use the T-step Q_0 in place of Q_t at every step, as the paper's actor-critics
                do. The sum is then no longer the gradient of V.
        """
        table = self._table(table)
        cached = None if is_tracked(table) else self.__cached_sweeps(table)
        recursions = self.__recursions()
        if not full:
            return table * (cached.gradient if cached else recursions.gradient(table))
        initial_q = recursions.backup(cached.values[1]) if cached else recursions.initial_q(table)
        return self.occupancy(table) * initial_q

    def rollout(
        self,
        policy: Actor | Tensor,
        episodes: int,
        generator: Generator,
        horizon: int | None = None,
    ) -> Rollouts:
        """Roll out complete episodes. States and actions are recorded as indices, [T, episodes].

        Args:
            policy: a policy, or its table of probabilities [S, A].
            episodes: the number of episodes. Each fills one column.
            generator: the random generator for all draws.
            horizon: the maximum number of steps in an episode; by default the environment's.
        """
        episodes, horizon = whole("episodes", episodes), horizon or self.horizon
        size = episodes * horizon
        limits.check_size("episodes × horizon", size, limits.RECORDED_STEPS, "use fewer episodes")
        with torch.no_grad():
            table = policy.probabilities() if hasattr(policy, "probabilities") else policy
            action_cdf = self._table(table).cumsum(-1)
        outcome_cdf = self._outcome_probs_.flatten(0, 1).cumsum(-1)
        successors, payoffs = self._successors.flatten(), self._payoffs.flatten()
        state = pick(self.initial.cumsum(0), episodes, generator)
        alive = torch.ones_like(state, dtype=torch.bool)
        records = []
        for step in range(horizon):
            action = pick(action_cdf.index_select(0, state), 1, generator)[:, 0]
            pair = state * self.n_actions + action
            outcome = pick(outcome_cdf.index_select(0, pair), 1, generator)[:, 0]
            outcome += pair * outcome_cdf.shape[1]
            successor = successors.take(outcome)
            ended = alive & (successor == self.n_states)
            successor %= self.n_states
            reward, steps = payoffs.take(outcome) * alive, torch.full_like(state, step)
            records.append((state, action, reward, successor, alive, ended, ended, steps))
            state, alive = successor, alive & ~ended
            if not alive.any():
                break
        return Rollouts._stack(records)

    def circuits(self) -> MDPCircuits:
        """Return circuits for the environment's oracles (the paper's Definition 2.1).

        The reward oracle gives the mean reward r(s, a). If episodes can end early, an absorbing
        state with index S is added.
        """
        transitions, rewards, initial = self._dense(), self.rewards, self.initial
        if not transitions[..., -1].any():
            return MDPCircuits.from_tables(transitions[..., :-1], rewards, initial)
        transitions = pad(transitions, (0, 0, 0, 0, 0, 1))
        transitions[-1, :, -1] = 1
        rewards, initial = pad(rewards, (0, 0, 0, 1)), pad(initial, (0, 1))
        return MDPCircuits.from_tables(transitions, rewards, initial)

    def _dense(self) -> Tensor:
        """Return P(s′ | s, a) as [S, A, S + 1], where the last entry is the episode's end."""
        size = self.n_states * self.n_actions * (self.n_states + 1)
        limits.check_size("entries of the dense table", size, limits.ENTRIES, "stay sparse")
        return dense_table(self._outcome_probs_, self._successors)

    def _table(self, table: Any) -> Tensor:
        """Return a policy's probabilities as a float64 tensor, after checking their shape."""
        table = torch.as_tensor(table, dtype=torch.float64, device=self.device)
        if table.shape[-2:] != self.rewards.shape:
            raise InputError(
                f"the policy's table has shape {list(table.shape)}; this environment needs "
                f"[..., {self.n_states}, {self.n_actions}]"
            )
        return table

    def __recursions(self) -> Recursions:
        return Recursions(self.__dynamics, self.rewards, self.initial, self.gamma, self.horizon)

    def __cached_sweeps(self, table: Tensor) -> CachedSweeps | None:
        """Return the cached sweeps for `table`, or None where the fast path does not apply.

        The cache holds one policy, and is renewed when the policy or the MDP changes.
        """
        recursions, latest = self.__recursions(), self.__latest
        if not CachedSweeps.applies_to(recursions, table):
            return None
        if latest is None or not latest.matches(recursions, table):
            self.__latest = latest = CachedSweeps(recursions, table)
        return latest


def _checked_vectors(name: str, data: Any, count: int, device: torch.device) -> Tensor:
    """Return the user's state or action vectors as a new matrix with `count` rows."""
    vectors = as_numbers(name, data, device).clone()
    if vectors.dim() not in (1, 2) or len(vectors) != count or not vectors.numel():
        raise InputError(f"{name} has shape {list(vectors.shape)}; it must have {count} rows")
    return vectors.reshape(count, -1)
