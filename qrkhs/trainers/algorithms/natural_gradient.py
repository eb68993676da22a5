"""CQRNAC's preconditioned update, with its trust region and whitening. It is not in the paper.

An update rule gives lines 9 and 10 of Algorithm 4: `critic_step` turns the estimate X̄ ≈ ∇V − F w
into the change of w, and `policy_step` moves the policy along w. The paper's is in cqrnac.py.

F̂ = Σ_b weight_b ∇log π_b ∇log π_bᵀ is the Fisher matrix of the samples b, and λ is the critic's
`penalty` times the typical size of F̂'s diagonal (see `Ridge`). An argument named `fisher` is the
critic's ridge regression on those scores. It normalises the weights to sum to 1, so its matrix is
F̂ + λ divided by their total.
"""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from qrkhs._core import autodiff
from qrkhs._core.errors import InputError
from qrkhs.estimators import Estimator, Exact, MonteCarlo
from qrkhs.estimators.amplitude.canonical import ByCoordinate
from qrkhs.modules import Policy, Ridge
from qrkhs.oracles import Bounds, Oracle
from qrkhs.oracles.linear_maps import mapped
from qrkhs.trainers.replay_buffer import Samples

LINEAR = Exact, MonteCarlo  # the estimators that average outcomes, which whitening cannot improve
_KL_TOLERANCE = 1.5  # a step is accepted if its true divergence is at most this times the limit
_BACKTRACKING, _MAX_BACKTRACKS = 0.7, 30  # otherwise it shrinks by this factor, at most this often
_TINY = 1e-300  # prevents a division by zero


@dataclass(frozen=True)
class PreconditionedUpdate:
    """A damped Newton step for the critic, and then a trust-region step for the policy.

    Attributes:
        fisher: the regression that holds F̂ + λ.
        total_weight: the sum of the samples' weights.
        trust_region: builds the trust region around the present policy.
        log: records a metric.
    """

    fisher: Ridge
    total_weight: Tensor
    trust_region: Callable[[], "TrustRegion"]
    log: Callable[[str, float], None]

    def critic_step(self, gradient: Tensor) -> Tensor:
        """Return (F̂ + λ)⁻¹ X̄, the change of w."""
        return self.fisher.solve(gradient / self.total_weight)

    def policy_step(self, weights: Tensor, step: Callable[[Tensor], None]) -> None:
        """Move the policy along w as far as the trust region allows, and log the divergence."""
        region = self.trust_region()
        step(region.longest_step(weights, self.fisher))
        self.log("policy/kl", region.finish())


class TrustRegion:
    """The policies within a KL divergence of the present one, averaged over the sampled states.

    Args:
        policy: the present policy.
        samples: the visited states and their weights.
        max_kl: the limit on the divergence.
        lr: the learning rate. It also caps the change of any one parameter.
        gram: the Gram matrix [N, N] of the policy's centres, or None. If it is given, then the
            cap is on the change of the policy's output at each centre, so weights that cancel may
            change by more. No output changes by more than it could if all weights changed by `lr`.
        enforce: whether `finish` shortens a step that went too far. An optimiser such as Adam needs
            this, because its step is not `lr` times the gradient that it is given.
    """

    def __init__(
        self,
        policy: Policy,
        samples: Samples,
        max_kl: float,
        lr: float,
        gram: Tensor | None,
        enforce: bool = False,
    ) -> None:
        self._enforce = enforce
        self._policy, self._max_kl, self._lr, self._gram = policy, max_kl, lr, gram
        self._states, self._weights = samples.states, samples.weights / samples.weights.sum()
        if not self._states.is_floating_point():  # a finite MDP: merge repeats of each state
            totals = self._states.bincount(self._weights)
            self._states, self._weights = torch.arange(len(totals), device=totals.device), totals
        self._start = self._parameters()
        self._planned, self._planned_kl = self._start, 0.0  # the result of `_backtrack`

    @torch.no_grad()
    def longest_step(self, direction: Tensor, fisher: Ridge) -> Tensor:
        """Return the multiple of `direction` that the optimiser should be given as its gradient.

        The direction is first scaled so that the step, `lr` times it, just meets the cap. The first
        guess is then the largest fraction c ≤ 1 with ½ c² stepᵀ F̂ step ≤ `max_kl`, for normalised
        weights. That quadratic model underestimates the divergence near a deterministic policy, so
        c is reduced until the true divergence is acceptable.
        """
        sizes, gram = direction, self._gram
        if gram is not None:
            sizes = gram @ direction.view(len(gram), -1) / gram.abs().sum(1, keepdim=True)
        direction = direction / sizes.abs().max().clamp_min(_TINY)
        step = self._lr * direction
        curvature = float(fisher.weights @ fisher.rows.dot(step).square())
        fraction = min(1.0, (2 * self._max_kl / max(curvature, _TINY)) ** 0.5)
        return self._backtrack(step, fraction) * direction

    @torch.no_grad()
    def finish(self) -> float:
        """Return the divergence of the step really taken, after shortening it if necessary."""
        parameters = self._parameters()
        if torch.allclose(parameters, self._planned, 1e-12, 1e-12):
            return self._planned_kl
        if not self._enforce:
            return self._divergence(parameters)
        if self._backtrack(parameters - self._start, 1.0) < 1:
            trainable = self._policy.trainable()
            values = autodiff.unflatten(self._planned, trainable)
            for parameter, value in zip(trainable, values, strict=True):
                parameter.copy_(value)
        return self._planned_kl

    def _backtrack(self, step: Tensor, fraction: float) -> float:
        """Reduce the `fraction` of a step until its divergence is acceptable, and plan for it."""
        for _ in range(_MAX_BACKTRACKS):
            self._planned = self._start + fraction * step
            self._planned_kl = self._divergence(self._planned)
            if self._planned_kl <= _KL_TOLERANCE * self._max_kl:
                break
            fraction *= _BACKTRACKING
        return fraction

    def _parameters(self) -> Tensor:
        return autodiff.flatten([p.detach().double() for p in self._policy.trainable()])

    def _divergence(self, parameters: Tensor) -> float:
        divergences = self._policy._divergence_(self._states, self._start, parameters)
        return float(self._weights @ divergences.double())


def whitened(oracle: Oracle, fisher: Ridge, estimator: Estimator, rkhs: bool) -> Oracle | None:
    """Return the oracle of (F̂ + λ)^(−1/2) X, or None if it is better to estimate X itself.

    Whitening X changes the bounds that the estimator's error is proportional to. If X is not
    whitened, the preconditioner whitens the error instead. This compares the two errors. Estimators
    that average their samples gain nothing. Other classical ones gain only if `rkhs` is True, which
    means that the penalty is on the RKHS norm.

    The result is also None if the oracle's outcomes are unknown, or too large to whiten.
    """
    white = None
    if not isinstance(estimator, LINEAR) and (rkhs or not estimator.classical):
        with contextlib.suppress(InputError):
            white = mapped(oracle, fisher.whiten) if isinstance(oracle, Oracle) else None
    if white is None:
        return None
    white_error = _error_scales(white.bounds(), estimator).square().mean().sqrt()
    plain_error = fisher.whitened_error(_error_scales(oracle.bounds(), estimator))
    return white if white_error < plain_error else None


def _error_scales(bounds: Bounds, estimator: Estimator) -> Tensor:
    """Return what each coordinate's error is proportional to: its range, or the ℓ1 bound; [d]."""
    if isinstance(estimator, ByCoordinate):
        return bounds.high - bounds.low
    return torch.full_like(bounds.low, bounds.l1)
