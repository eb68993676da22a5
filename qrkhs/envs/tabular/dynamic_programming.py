"""Finite-horizon dynamic programming: exact values, occupancies and policy gradients.

The *backward sweep* is the Bellman recursion, which starts from V_T = 0:

    Q_t(s, a) = r(s, a) + γ Σ_s′ P(s′ | s, a) V_{t+1}(s′)
    V_t(s)    = Σ_a π(a | s) Q_t(s, a)

The *forward sweep* computes the discounted state probabilities d_t(s) = γ^t P(s_t = s), starting
from the initial distribution d_0:

    d_{t+1}(s′) = γ Σ_{s,a} d_t(s) π(a | s) P(s′ | s, a)

The value, the occupancy measure and the gradient follow from the two sweeps:

    V            = Σ_s d_0(s) V_0(s)
    ν(s, a)      = Σ_t d_t(s) π(a | s)
    ∂V/∂π(a | s) = Σ_t d_t(s) Q_t(s, a)

`Recursions` computes these formulas directly. `CachedSweeps` is a faster path for a single policy,
which runs each sweep once and reuses the result.

References:
    Bossens, Bharti and Thompson, arXiv:2411.06650, Section 2.1 for V and Q, and Section 3.2 for ν.
    The paper's Q always spans T steps, so it is our Q_0.
"""

import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from qrkhs._core.autodiff import is_tracked, is_transformed
from qrkhs.envs.tabular.recurrence import linear_recurrence
from qrkhs.envs.tabular.transition_operator import Dynamics


@dataclass(slots=True)
class Recursions:
    """The recursions of a finite MDP in plain PyTorch, batched and differentiable to any order.

    The argument `table` is always a policy's probabilities π(a | s), [..., S, A].

    Attributes:
        dynamics: the transition probabilities P(s′ | s, a).
        rewards: the mean reward r(s, a), [S, A].
        initial: the distribution d_0 of the first state, [S].
    """

    dynamics: Dynamics
    rewards: Tensor
    initial: Tensor
    gamma: float
    horizon: int

    def value(self, table: Tensor) -> Tensor:
        """Return V = Σ_s d_0(s) V_0(s), [...]."""
        return self._backward(lambda q: (table * q).sum(-1), keep_all=False)[-1] @ self.initial

    def optimal_value(self) -> Tensor:
        """Return the optimal value, by the recursion with V_t(s) = max_a Q_t(s, a)."""
        return self._backward(lambda q: q.amax(-1), keep_all=False)[-1] @ self.initial

    def q_values(self, table: Tensor) -> Tensor:
        """Return Q_t(s, a) for t = 0, …, T − 1, [..., T, S, A]."""
        return torch.stack([self.backup(values) for values in self._next_values(table)], -3)

    def occupancy(self, table: Tensor) -> Tensor:
        """Return ν(s, a) = Σ_t d_t(s) π(a | s), [..., S, A]."""
        return sum(self._forward(table), torch.zeros_like(self.initial))[..., None] * table

    def initial_q(self, table: Tensor) -> Tensor:
        """Return Q_0(s, a), [..., S, A]."""
        return self.backup(self._next_values(table)[0])

    def gradient(self, table: Tensor) -> Tensor:
        """Return ∂V/∂π(a | s) = Σ_t d_t(s) Q_t(s, a), [..., S, A]."""
        steps = zip(self._forward(table), self._next_values(table), strict=True)
        terms = (probs[..., None] * self.backup(values) for probs, values in steps)
        return sum(terms, torch.zeros_like(table))

    def backup(self, values: Tensor) -> Tensor:
        """Return the Bellman backup r(s, a) + γ E[values(s′) | s, a], [..., S, A]."""
        return torch.add(self.rewards, self.dynamics.expect(values), alpha=self.gamma)

    def _backward(self, reduce_actions: Callable[[Tensor], Tensor], keep_all: bool) -> list[Tensor]:
        """Return V_T, V_{T−1}, …, V_0, or only V_0 unless `keep_all` is set.

        `reduce_actions` turns Q_t [..., S, A] into V_t [..., S].
        """
        values = [torch.zeros_like(self.initial)]
        for _ in range(self.horizon):
            values.append(reduce_actions(self.backup(values[-1] if keep_all else values.pop())))
        return values

    def _next_values(self, table: Tensor) -> list[Tensor]:
        """Return V_{t+1} for t = 0, …, T − 1."""
        values = self._backward(lambda q: (table * q).sum(-1), keep_all=True)
        return [value.expand(table.shape[:-1]) for value in values[-2::-1]]

    def _forward(self, table: Tensor) -> Iterator[Tensor]:
        """Yield d_t(s) = γ^t P(s_t = s) for t = 0, …, T − 1."""
        probs = self.initial
        for _ in range(self.horizon):
            yield probs
            probs = self.gamma * self.dynamics.propagate(probs[..., None] * table)


class CachedSweeps:
    """The two sweeps for a single policy `table` [S, A], each computed once, on first use.

    The table is copied. The MDP and the results are shared between callers, so do not modify them.
    """

    @torch.inference_mode(False)
    def __init__(self, mdp: Recursions, table: Tensor) -> None:
        self.mdp, self.table = mdp, table.detach().clone(memory_format=torch.contiguous_format)

    @staticmethod
    def applies_to(table: Tensor) -> bool:
        """Return True for a single policy, if the only derivative needed is autograd's.

        Transforms of `torch.func` are excluded. Inside one, even the copy of a constant tensor is
        wrapped, and a wrapped tensor must not stay in the cache after the transform has ended.
        """
        return table.dim() == 2 and not (is_transformed(table) or is_transformed(table.detach()))

    def value(self, table: Tensor) -> Tensor:
        """Return V, differentiable with respect to `table`, which must equal the cached one."""
        if is_tracked(table):
            return _Value.apply(table, self)
        return self.values[0] @ self.mdp.initial

    @functools.cached_property
    def values(self) -> Tensor:
        """The backward sweep: V_t(s) for t = 0, …, T, as [T + 1, S]."""
        matrix = self.mdp.dynamics.policy_matrix(self.mdp.gamma * self.table)
        mean_rewards = (self.table * self.mdp.rewards).sum(1)
        last = torch.zeros_like(mean_rewards)
        return linear_recurrence(matrix, mean_rewards, last, self.mdp.horizon + 1).flip(0)

    @functools.cached_property
    def state_probs(self) -> Tensor:
        """The forward sweep: d_t(s) = γ^t P(s_t = s) for t = 0, …, T − 1, as [T, S]."""
        matrix = self.mdp.dynamics.policy_matrix(self.mdp.gamma * self.table, transposed=True)
        initial = self.mdp.initial
        return linear_recurrence(matrix, torch.zeros_like(initial), initial, self.mdp.horizon)

    @functools.cached_property
    def state_occupancy(self) -> Tensor:
        """The state occupancy Σ_t d_t(s), as a column [S, 1]."""
        return self.state_probs.sum(0)[:, None]

    @functools.cached_property
    def gradient(self) -> Tensor:
        """∂V/∂π(a | s) = Σ_t d_t(s) (r(s, a) + γ E[V_{t+1}(s′) | s, a]), as [S, A]."""
        future = self.mdp.dynamics.weighted_expectation(self.state_probs, self.values[1:])
        return torch.add(self.state_occupancy * self.mdp.rewards, future, alpha=self.mdp.gamma)


class _Value(torch.autograd.Function):
    """V as an autograd function of the policy table, which stores no graph of the T steps."""

    @staticmethod
    def forward(table: Tensor, cached: CachedSweeps) -> Tensor:
        return cached.value(cached.table)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, CachedSweeps], output: Tensor) -> None:
        ctx.save_for_backward(inputs[0])
        ctx.cached = inputs[1]

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor, None]:
        if torch.is_grad_enabled():  # a second derivative may follow, which needs the graph
            return grads[0] * ctx.cached.mdp.gradient(*ctx.saved_tensors), None
        return grads[0] * ctx.cached.gradient, None
