"""The state value V̂(s), which is the baseline of every critic."""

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

_PENALTY = 1e-3  # the ridge penalty, relative to the mean square of the features
_REVISION_PENALTY = 1e-2  # used instead when the penalty is on the change from the previous fit
_MAX_CENTRES = 192  # the default number of centres on continuous states
_MAX_ITERATIONS, _TOLERANCE = 40, 1e-5  # the fixed-point iteration stops at this relative change
# Far from all data, a bootstrapped value falls back to this fraction of the mean value. If rewards
# are costs, unvisited states then look slightly better, which drives exploration. If rewards are
# paid for surviving, they look slightly worse.
_FAR_LEVEL = 0.9


class StateValue(FittedModule):
    """The baseline V̂(s) = b + Σ_i κ(s, c_i) v_i, where the level b is common to all states.

    The kernel is delta on discrete states, which makes V̂ a table, and Matérn on continuous ones.

    A return that ends at the horizon depends on the number of steps left. When V̂ is fitted with
    `steps`, b and each v_i are therefore linear functions of the fraction of Σ_t γ^t that remains.

    Args:
        env: the environment.
        centres: the centres c_i, or the number of centres to choose.

    References:
        Bossens, Bharti and Thompson, arXiv:2411.06650: b(s) in Section 6.3.2 (Equation 62), and
        vᵀφ(s) in Section 6.4 (Equation 71). The choice of features, the dependence on time and the
        λ-returns are ours.
    """

    _sized_by_data = ("level", "weights", "basis.centres")

    level: Tensor
    weights: Tensor
    remaining: Tensor

    def __init__(self, env: Environment, centres: Any = None) -> None:
        super().__init__()
        discrete = env.spaces.discrete_states or env.spaces.states is not None
        kernel = "delta" if discrete else "matern"
        spaces = Spaces(**env.spaces.arguments())
        self.basis = Basis(spaces, env.typical_states(), kernel, centres, most=_MAX_CENTRES)
        sums = env.discounts().cumsum(0)
        self.register_buffer("remaining", sums.flip(0) / sums[-1], persistent=False)
        self.level = Weights(sums.new_zeros(1))
        self.weights = Weights(sums.new_zeros(len(self.basis)))

    def forward(self, states: Tensor, steps: Tensor | None = None) -> Tensor:
        """Return V̂ [B] for a batch of `states` at the time steps `steps` (by default 0)."""
        return self._predict(self._rows(states, steps, timed=len(self.level) > 1))

    @torch.no_grad()
    def fit(
        self, states: Tensor, targets: Tensor, weights: Tensor, steps: Tensor | None = None
    ) -> Tensor:
        """Fit V̂ to `targets` [B] with sample `weights` [B], and return its values at `states`.

        The level is fitted by least squares, and the expansion by ridge regression on the residual.
        If the time steps `steps` [B] are given, V̂ depends on them too.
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
        """Fit V̂ to its own λ-returns, by solving for the fixed point.

            G_t = V̂(s_t) + Σ_k (γλ)^k δ_{t+k},   δ_t = r_t + γ V̂(s_{t+1}) − V̂(s_t)

        Only termination ends a return. After a truncation, it continues with V̂ of the next state.

        Args:
            played: the rollouts.
            weights: a sample weight for each step at which `played.alive` is True.
            gamma: the discount factor γ.
            trace: λ.
            revise: if True, the penalty pulls V̂ towards its previous fit instead of a constant. V̂
                then retains what earlier batches showed about rare events, and overfits this batch
                less.

        Returns:
            The λ-returns and the values V̂, for the same steps as `weights`.
        """
        alive, episode_ends = played.alive, played.last & played.alive
        features = self._rows(played.states[alive], None, timed=False).detached()
        end_features = self._rows(played.next_states[episode_ends], None, timed=False).detached()
        ridge = Ridge(features, weights, _REVISION_PENALTY if revise else _PENALTY)
        start = weights.new_zeros(1 + len(self.basis))
        if revise and len(self.level) == 1:
            start = torch.cat([self.level, self.weights]).to(start)
        start_values = start[0] + features.dot(start[1:])
        live, ends = alive.flatten().nonzero()[:, 0], episode_ends.flatten().nonzero()[:, 0]
        discounts = gamma * (alive & ~played.terminated).double()

        def lambda_returns(coefficients: Tensor) -> Tensor:
            level, expansion = coefficients[0], coefficients[1:]
            fitted = level + features.dot(expansion)
            values = torch.zeros_like(discounts).put_(live, fitted)
            next_values = values.roll(-1, 0).put_(ends, level + end_features.dot(expansion))
            td_errors = played.rewards + discounts * next_values - values
            return fitted + played.accumulate(td_errors, gamma * trace).take(live)

        def refit(coefficients: Tensor) -> Tensor:
            targets = lambda_returns(coefficients) - start_values
            level = _FAR_LEVEL * (ridge.weights @ targets)
            return start + torch.cat([level[None], ridge.fit(targets - level)])

        solution = _fixed_point(refit, start)
        self.level, self.weights = solution[:1].clone(), solution[1:].clone()
        return lambda_returns(solution), self._predict(features)

    def _rows(self, states: Tensor, steps: Tensor | None, timed: bool) -> OuterRows:
        """Return the features κ(s, ·), or if `timed`, κ(s, ·) ⊗ (1, remaining fraction)."""
        factors = self.remaining.new_ones(len(states), 1 + timed)
        if timed and steps is not None:
            factors[:, 1] = self.remaining[steps.clamp(max=len(self.remaining) - 1)]
        return self.basis.rows(states, factors)

    def _predict(self, rows: OuterRows) -> Tensor:
        rows = rows.to(self.level.dtype, self.level.device)
        return rows.factors @ self.level + rows.dot(self.weights)


def _fixed_point(update: Callable[[Tensor], Tensor], state: Tensor) -> Tensor:
    """Solve state = update(state) by Anderson acceleration, which is GMRES for an affine map."""
    images, residuals = [], []
    for _ in range(_MAX_ITERATIONS):
        images.append(update(state))
        residuals.append(images[-1] - state)
        if not residuals[-1].norm() > _TOLERANCE * images[-1].norm():
            break
        moves, changes = (torch.stack(seen, 1).diff(dim=1) for seen in (images, residuals))
        state = images[-1] - moves @ (torch.linalg.pinv(changes, rtol=1e-10) @ residuals[-1])
    return images[-1]
