"""The longest step along a direction that keeps a policy near to what it was."""

import torch
from torch import Tensor

from qrkhs._core import autodiff
from qrkhs.modules import Policy, Ridge
from qrkhs.trainers.replay_buffer import Samples

# Near a deterministic policy the quadratic model promises too little divergence. A step that
# exceeds what is allowed by more than the slack is shortened, at most so many times.
_SLACK, _SHORTENING, _MOST_TRIES = 1.5, 0.7, 30
_TINY = 1e-300


class TrustRegion:
    """The policies whose mean KL divergence from this one, over the samples, is about `allowed`."""

    def __init__(self, policy: Policy, samples: Samples, fisher: Ridge, allowed: float) -> None:
        self._policy, self._fisher, self._allowed = policy, fisher, allowed
        self._states, self._weights = samples.states, samples.weights / samples.weights.sum()
        if not self._states.is_floating_point():  # numbered states repeat
            totals = self._states.bincount(self._weights)
            self._states, self._weights = torch.arange(len(totals), device=totals.device), totals
        self._start = self._point()
        self._planned = self._start, 0.0

    @torch.no_grad()
    def longest(self, direction: Tensor, lr: float, metric: Tensor | None = None) -> Tensor:
        """A multiple of `direction`, no entry above 1, such that `lr` times it stays inside.

        With the Gram matrix [N, N] of the centres as `metric`, weights that cancel may be larger.
        The expansion then changes at no centre by more than entries of 1 could change it.
        """
        sizes = direction
        if metric is not None:
            sizes = metric @ direction.view(len(metric), -1) / metric.abs().sum(1, keepdim=True)
        direction = direction / sizes.abs().max().clamp_min(_TINY)
        stride = lr * direction
        curvature = float(self._fisher.weights @ self._fisher.rows.dot(stride).square())
        share = min(1.0, (2 * self._allowed / max(curvature, _TINY)) ** 0.5)
        for _ in range(_MOST_TRIES):
            point = self._start + share * stride
            self._planned = point, self._divergence(point)
            if self._planned[1] <= _SLACK * self._allowed:
                break
            share *= _SHORTENING
        return share * direction

    def taken(self) -> float:
        """The divergence of the step really taken, since an optimiser may depart from the plan."""
        (planned, divergence), point = self._planned, self._point()
        return (
            divergence if torch.allclose(point, planned, 1e-12, 1e-12) else self._divergence(point)
        )

    def _point(self) -> Tensor:
        return autodiff.flatten([p.detach().double() for p in self._policy.trainable()])

    def _divergence(self, point: Tensor) -> float:
        divergences = self._policy._divergence_(self._states, self._start, point)
        return float(self._weights @ divergences.double())
