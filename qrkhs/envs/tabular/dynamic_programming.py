"""Dynamic programming over the T steps of a finite MDP.

`Sweeps` is the definition: plain PyTorch, batched, and differentiable in every way. `PolicySweeps`
is the fast way for one table. It makes each of its two sweeps once, however much is asked of it.
"""

import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from qrkhs._core.autodiff import is_followed, is_transformed
from qrkhs.envs.tabular.transition_operator import Dynamics


@dataclass(slots=True)
class Sweeps:
    """A finite MDP's recursions. A `table` is a policy's probabilities, [..., S, A].

    Attributes:
        rewards: the mean reward of each pair, [S, A].
        initial: the distribution of the first state, [S].
    """

    dynamics: Dynamics
    rewards: Tensor
    initial: Tensor
    gamma: float
    horizon: int

    def value(self, table: Tensor) -> Tensor:
        """V, [...]."""
        return self._backward(lambda q: (table * q).sum(-1), keep=False)[-1] @ self.initial

    def optimal_value(self) -> Tensor:
        """The best V of any policy that may change with the step."""
        return self._backward(lambda q: q.amax(-1), keep=False)[-1] @ self.initial

    def q_values(self, table: Tensor) -> Tensor:
        """Q_t(s, a), [..., T, S, A]."""
        return torch.stack([self.backup(values) for values in self._later(table)], -3)

    def occupancy(self, table: Tensor) -> Tensor:
        """Σ_t γ^t P(s_t = s, a_t = a), [..., S, A]."""
        return sum(self._forward(table), torch.zeros_like(self.initial))[..., None] * table

    def first_q(self, table: Tensor) -> Tensor:
        """Q_0(s, a), [..., S, A]."""
        return self.backup(self._later(table)[0])

    def slopes(self, table: Tensor) -> Tensor:
        """∂V/∂table = Σ_t γ^t P(s_t = s) Q_t(s, a), [..., S, A]."""
        steps = zip(self._forward(table), self._later(table), strict=True)
        terms = (mass[..., None] * self.backup(values) for mass, values in steps)
        return sum(terms, torch.zeros_like(table))

    def backup(self, values: Tensor) -> Tensor:
        """r(s, a) + γ E[values(s′)] for `values` [..., S], as [..., S, A]."""
        return torch.add(self.rewards, self.dynamics.expect(values), alpha=self.gamma)

    def _backward(self, choose: Callable[[Tensor], Tensor], keep: bool) -> list[Tensor]:
        """State values with 0, 1, …, T steps to go; without `keep`, only the last."""
        values = [torch.zeros_like(self.initial)]
        for _ in range(self.horizon):
            values.append(choose(self.backup(values[-1] if keep else values.pop())))
        return values

    def _later(self, table: Tensor) -> list[Tensor]:
        """V_{t+1} for t = 0, …, T − 1."""
        values = self._backward(lambda q: (table * q).sum(-1), keep=True)
        return [value.expand(table.shape[:-1]) for value in values[-2::-1]]

    def _forward(self, table: Tensor) -> Iterator[Tensor]:
        """γ^t P(s_t = s) for t = 0, …, T − 1."""
        mass = self.initial
        for _ in range(self.horizon):
            yield mass
            mass = self.gamma * self.dynamics.advance(mass[..., None] * table)


class PolicySweeps:
    """What `sweeps` gives for one `table` [S, A], which is copied. Do not change the results."""

    @torch.inference_mode(False)
    def __init__(self, sweeps: Sweeps, table: Tensor) -> None:
        rewards, initial, self.table = (
            tensor.detach().clone(memory_format=torch.contiguous_format)
            for tensor in (sweeps.rewards, sweeps.initial, table)
        )
        self.sweeps = Sweeps(sweeps.dynamics, rewards, initial, sweeps.gamma, sweeps.horizon)

    @staticmethod
    def suits(sweeps: Sweeps, table: Tensor) -> bool:
        """Whether there is one table, and no derivative is wanted but autograd's in that table."""
        others = is_followed(sweeps.rewards) or is_followed(sweeps.initial)
        # Inside a transform even a constant's copy is wrapped, and must not outlive it.
        transformed = is_transformed(table) or is_transformed(table.detach())
        return table.dim() == 2 and not others and not transformed

    def answers(self, sweeps: Sweeps, table: Tensor) -> bool:
        """Whether all is as it was. Entries are compared, since any may be changed in place."""
        ours = self.sweeps
        return (
            (ours.dynamics, ours.gamma, ours.horizon)
            == (sweeps.dynamics, sweeps.gamma, sweeps.horizon)
            and torch.equal(self.table, table)
            and torch.equal(ours.rewards, sweeps.rewards)
            and torch.equal(ours.initial, sweeps.initial)
        )

    def value(self, table: Tensor) -> Tensor:
        """V, whose gradient flows into `table`. That must equal our own."""
        if is_followed(table):
            return _Value.apply(table, self)
        return self.values[0] @ self.sweeps.initial

    @functools.cached_property
    def values(self) -> Tensor:
        """V_t(s) for t = 0, …, T, as [T + 1, S]: the backward sweep."""
        sweeps = self.sweeps
        matrix, earned = sweeps.dynamics.under(self.table), (self.table * sweeps.rewards).sum(1)
        values = earned.new_empty(sweeps.horizon + 1, len(earned))
        later, *rows = reversed(values.unbind())
        later.zero_()
        for row in rows:
            later = torch.addmv(earned, matrix, later, alpha=sweeps.gamma, out=row)
        return values

    @functools.cached_property
    def masses(self) -> Tensor:
        """γ^t P(s_t = s) for t = 0, …, T − 1, as [T, S]: the forward sweep."""
        sweeps = self.sweeps
        matrix = sweeps.dynamics.under(sweeps.gamma * self.table, transposed=True)
        masses = self.table.new_empty(sweeps.horizon, len(self.table))
        earlier, *rows = masses.unbind()
        earlier.copy_(sweeps.initial)
        for row in rows:
            earlier = torch.mv(matrix, earlier, out=row)
        return masses

    @functools.cached_property
    def visits(self) -> Tensor:
        """Σ_t γ^t P(s_t = s), as a column [S, 1]."""
        return self.masses.sum(0)[:, None]

    @functools.cached_property
    def slopes(self) -> Tensor:
        """∂V/∂table, [S, A]: where the two sweeps meet."""
        sweeps = self.sweeps
        onward = sweeps.dynamics.meet(self.masses, self.values[1:])
        return torch.add(self.visits * sweeps.rewards, onward, alpha=sweeps.gamma)


class _Value(torch.autograd.Function):
    """V of a table. Its backward pass is the forward sweep, and no step's graph is kept."""

    @staticmethod
    def forward(table: Tensor, swept: PolicySweeps) -> Tensor:
        return swept.value(swept.table)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, PolicySweeps], output: Tensor) -> None:
        ctx.save_for_backward(inputs[0])
        ctx.swept = inputs[1]

    @staticmethod
    def backward(ctx: Any, *weights: Tensor) -> tuple[Tensor, None]:
        if torch.is_grad_enabled():  # a second derivative may follow, which needs the graph
            return weights[0] * ctx.swept.sweeps.slopes(*ctx.saved_tensors), None
        return weights[0] * ctx.swept.slopes, None
