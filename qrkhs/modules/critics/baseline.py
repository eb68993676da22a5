"""The state-value term of a critic."""

from typing import Any

import torch
from torch import Tensor, nn

from qrkhs._core.rows import OuterRows
from qrkhs.envs import Environment, Rollouts
from qrkhs.envs.spaces import Spaces
from qrkhs.modules.basis import Basis
from qrkhs.modules.ridge import Ridge

_PENALTY = 1e-4
_MOST_SWEEPS = 200


class StateValue(nn.Module):
    """V̂(s): a table on a finite MDP, and a Matérn expansion elsewhere, about a common level.

    A return that stops at the horizon depends on how many steps remain. When fitted with
    `steps`, V̂ is therefore linear in the remaining share of Σγ^t as well.
    """

    level: Tensor
    weights: Tensor
    remaining: Tensor

    def __init__(self, env: Environment, centres: Any = None) -> None:
        super().__init__()
        kernel = (
            "delta" if env.spaces.discrete_states or env.spaces.states is not None else "matern"
        )
        spaces = Spaces(**env.spaces.arguments())
        self.basis = Basis(spaces, env.typical_states(), kernel, centres, most=192)
        sums = env.discounts().cumsum(0)
        self.register_buffer("remaining", sums.flip(0) / sums[-1], persistent=False)
        self.register_buffer("level", sums.new_zeros(1))
        self.register_buffer("weights", sums.new_zeros(len(self.basis)))

    def forward(self, states: Tensor, steps: Tensor | None = None) -> Tensor:
        """V̂ for a batch of states, each after that many steps of its episode (by default 0)."""
        return self._predict(self._rows(states, steps, timed=len(self.level) > 1))

    def fit(
        self, states: Tensor, targets: Tensor, weights: Tensor, steps: Tensor | None = None
    ) -> Tensor:
        """Regress on returns, and give the fitted values."""
        rows = self._rows(states, steps, timed=steps is not None)
        return self._fit(self._solvers(rows, weights), targets)

    def bootstrap(
        self, played: Rollouts, weights: Tensor, gamma: float, trace: float
    ) -> tuple[Tensor, Tensor]:
        """Fit V̂ to its own λ-returns, with λ = `trace`. Give them and V̂ for the live steps.

        Only termination ends the return: after a truncation it goes on with V̂ of the next state.
        """
        alive = played.alive
        here = self._rows(played.states[alive], None, timed=False)
        cut = (played.last & alive).nonzero(as_tuple=True)
        beyond = self._rows(played.next_states[cut], None, timed=False)
        solvers = self._solvers(here, weights)
        if len(self.level) > 1:
            self.level, self.weights = self.level[:1] * 0, self.weights[::2] * 0
        values = torch.zeros_like(played.rewards)
        values[alive] = self._predict(here)
        for _ in range(_MOST_SWEEPS):
            following = values.roll(-1, 0)
            following[cut] = self._predict(beyond)
            errors = (played.rewards + gamma * following * ~played.terminated - values) * alive
            advantages = played.accumulate(errors, gamma * trace)[alive]
            before = values[alive]
            values[alive] = self._fit(solvers, before + advantages)
            if (values[alive] - before).norm() <= 0.02 * advantages.std(correction=0) * len(
                before
            ) ** 0.5:
                break
        return before + advantages, values[alive]

    def _rows(self, states: Tensor, steps: Tensor | None, timed: bool) -> OuterRows:
        factors = self.remaining.new_ones(len(states), 1 + timed)
        if timed and steps is not None:
            factors[:, 1] = self.remaining[steps]
        return self.basis.rows(states, factors)

    def _solvers(self, rows: OuterRows, weights: Tensor) -> tuple[Ridge, Ridge]:
        return Ridge(OuterRows.of(rows.factors), weights, 0), Ridge(rows, weights, _PENALTY)

    def _fit(self, solvers: tuple[Ridge, Ridge], targets: Tensor) -> Tensor:
        common, local = solvers
        self.level = common.fit(targets)
        self.weights = local.fit(targets - local.rows.factors @ self.level)
        return self._predict(local.rows)

    def _predict(self, rows: OuterRows) -> Tensor:
        return rows.factors @ self.level + rows.dot(self.weights)
