"""The state-value term of a critic."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from qrkhs._core.rows import OuterRows
from qrkhs.envs import Environment, Rollouts
from qrkhs.envs.spaces import Spaces
from qrkhs.modules.centres.basis import Basis
from qrkhs.modules.critics.weights import FittedModule, Weights
from qrkhs.modules.ridge import Ridge

_PENALTY = 1e-3  # of the ridge regression, relative to the features' mean square
_REVISION_PENALTY = 1e-2  # the same, on the change from the last fit
_MOST_CENTRES = 192
_MOST_SWEEPS, _SETTLED = 40, 1e-5  # of the bootstrap: it stops at this relative change
# Far from all data a bootstrapped value falls back to this share of the mean value. Where rewards
# are costs, that makes new places look a little better, which leads out of a flat start; where
# they pay for surviving, it makes them look a little worse.
_FAR_LEVEL = 0.9


class StateValue(FittedModule):
    """V̂(s): a table on a finite MDP, and a Matérn expansion elsewhere, about a common level.

    A return that stops at the horizon depends on how many steps remain. When fitted with
    `steps`, V̂ is therefore linear in the remaining share of Σγ^t as well.

    Args:
        env: the environment.
        centres: the centres of the expansion, or how many to choose.
    """

    _sized_by_data = ("level", "weights", "basis.centres")

    level: Tensor
    weights: Tensor
    remaining: Tensor

    def __init__(self, env: Environment, centres: Any = None) -> None:
        super().__init__()
        kernel = (
            "delta" if env.spaces.discrete_states or env.spaces.states is not None else "matern"
        )
        spaces = Spaces(**env.spaces.arguments())
        self.basis = Basis(spaces, env.typical_states(), kernel, centres, most=_MOST_CENTRES)
        sums = env.discounts().cumsum(0)
        self.register_buffer("remaining", sums.flip(0) / sums[-1], persistent=False)
        self.level = Weights(sums.new_zeros(1))
        self.weights = Weights(sums.new_zeros(len(self.basis)))

    def forward(self, states: Tensor, steps: Tensor | None = None) -> Tensor:
        """V̂ [B] for a batch of `states`, each after that many `steps` (by default 0)."""
        return self._predict(self._rows(states, steps, timed=len(self.level) > 1))

    @torch.no_grad()
    def fit(
        self, states: Tensor, targets: Tensor, weights: Tensor, steps: Tensor | None = None
    ) -> Tensor:
        """Regress on `targets` [B] with `weights` [B], and give the fitted values of `states`.

        With `steps` [B], each state's place in its episode counts too.
        """
        rows = self._rows(states, steps, timed=steps is not None).detached()
        targets, weights = targets.double(), weights.double()
        self.level = level = Ridge(OuterRows.of(rows.factors), weights, 0).fit(targets)
        self.weights = Ridge(rows, weights, _PENALTY).fit(targets - rows.factors @ level)
        return self._predict(rows)

    @torch.no_grad()
    def bootstrap(
        self, played: Rollouts, weights: Tensor, gamma: float, trace: float, revise: bool = False
    ) -> tuple[Tensor, Tensor]:
        """Fit V̂ to its own λ-returns, with λ = `trace`. Give them and V̂ for the live steps.

        Only termination ends the return: after a truncation it goes on with V̂ of the next state.
        `weights` has one entry for each live step of `played`, and `gamma` is the discount.

        With `revise`, the penalty draws V̂ to its last fit and not to a constant. It then keeps
        what earlier batches showed of rare events, and takes less of this batch's luck for value.
        """
        alive, cut = played.alive, played.last & played.alive
        here = self._rows(played.states[alive], None, timed=False).detached()
        beyond = self._rows(played.next_states[cut], None, timed=False).detached()
        ridge = Ridge(here, weights, _REVISION_PENALTY if revise else _PENALTY)
        start = weights.new_zeros(1 + len(self.basis))
        if revise and len(self.level) == 1:
            start = torch.cat([self.level, self.weights]).to(start)
        before = start[0] + here.dot(start[1:])
        (live,), (ends,) = (mask.flatten().nonzero(as_tuple=True) for mask in (alive, cut))
        onward = gamma * (alive & ~played.terminated).double()

        def returns(state: Tensor) -> Tensor:
            level, expansion = state[0], state[1:]
            fitted = level + here.dot(expansion)
            values = torch.zeros_like(onward).put_(live, fitted)
            following = values.roll(-1, 0).put_(ends, level + beyond.dot(expansion))
            errors = played.rewards + onward * following - values
            return fitted + played.accumulate(errors, gamma * trace).take(live)

        def refit(state: Tensor) -> Tensor:
            targets = returns(state) - before
            level = _FAR_LEVEL * (ridge.weights @ targets)
            return start + torch.cat([level[None], ridge.fit(targets - level)])

        state = _fixed_point(refit, start)
        self.level, self.weights = state[:1].clone(), state[1:].clone()
        return returns(state), self._predict(here)

    def _rows(self, states: Tensor, steps: Tensor | None, timed: bool) -> OuterRows:
        factors = self.remaining.new_ones(len(states), 1 + timed)
        if timed and steps is not None:
            factors[:, 1] = self.remaining[steps]
        return self.basis.rows(states, factors)

    def _predict(self, rows: OuterRows) -> Tensor:
        rows = rows.to(self.level.dtype, self.level.device)
        return rows.factors @ self.level + rows.dot(self.weights)


def _fixed_point(update: Callable[[Tensor], Tensor], state: Tensor) -> Tensor:
    """Solve state = update(state) by Anderson acceleration, which for an affine map is GMRES."""
    images, residuals = [], []
    for _ in range(_MOST_SWEEPS):
        images.append(update(state))
        residuals.append(images[-1] - state)
        if not residuals[-1].norm() > _SETTLED * images[-1].norm():
            break
        moves, changes = (torch.stack(seen, 1).diff(dim=1) for seen in (images, residuals))
        state = images[-1] - moves @ (torch.linalg.pinv(changes, rtol=1e-10) @ residuals[-1])
    return images[-1]
