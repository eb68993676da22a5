"""Callbacks that add centres to a kernel policy, or remove them."""

from typing import TYPE_CHECKING

import torch
from torch import Tensor

from qrkhs._core import limits
from qrkhs._core.errors import InputError, whole, within
from qrkhs.modules import DeltaKernel, matching_pursuit
from qrkhs.modules.centres.basis import farthest_points
from qrkhs.modules.kernels.registry import gram
from qrkhs.modules.policies.kernel_policy import KernelPolicy, score_factors
from qrkhs.trainers.callbacks.base import Callback

if TYPE_CHECKING:
    from qrkhs.trainers.base import Trainer

_CANDIDATES = 512  # new centres are chosen from this many well-spread visited states
_MIN_NOVELTY = 1e-6  # a new centre's squared distance from the span, over the largest κ(s, s)
_CENTRE_WEIGHT = 0.1  # the centres' weight when thinning, to protect regions not visited lately


class _CentreCallback(Callback):
    """The base of callbacks that change the policy's centres once in `every` iterations."""

    def __init__(self, every: int) -> None:
        self.every = whole("every", every)

    def on_iteration_end(self, trainer: "Trainer") -> None:
        if trainer.iteration % self.every == 0:
            with torch.no_grad():
                self._change(trainer)
        trainer.log("policy/centres", len(trainer.policy.centres))

    def _change(self, trainer: "Trainer") -> None:
        raise NotImplementedError

    def check_trainer(self, trainer: "Trainer") -> None:
        """Refuse a `trainer` unless its policy is a kernel policy with a real-valued kernel."""
        if not isinstance(trainer.policy, KernelPolicy):
            raise InputError(f"{type(self).__name__} needs the gaussian or the softmax policy")
        if trainer.policy.basis.is_complex():
            raise InputError(f"{type(self).__name__} needs a kernel with real values")


class GrowCentres(_CentreCallback):
    """Add centres at the visited states that best help to represent the functional gradient.

    For samples with weights ν_b and advantages A_b, the gradient in the RKHS is

        g = Σ_b ν_b A_b κ(s_b, ·) u_b,

    where u_b is the factor of the score that depends on the action: Σ⁻¹(a_b − μ(s_b)) for a
    Gaussian policy. Each new centre is the state that most increases the norm of g's projection
    on the span of the centres. It starts with zero weight, so the policy does not change.

    Args:
        every: the number of iterations between two additions.
        count: the number of centres to add each time.
        most: the largest number of centres that the policy may have.

    References:
        Bossens, Bharti and Thompson, arXiv:2411.06650, Section 3.2, gives the functional gradient.
        This rule for choosing centres is not in the paper.
    """

    def __init__(self, every: int = 1, count: int = 4, most: int = 256) -> None:
        super().__init__(every)
        self.count, self.most = whole("count", count), whole("most", most, 1, limits.CENTRES)

    def _change(self, trainer: "Trainer") -> None:
        policy = trainer.policy
        room = min(self.count, self.most - len(policy.centres))
        if room <= 0:
            return
        samples = trainer.samples()
        factors = score_factors(policy, samples.states, samples.actions)
        terms = factors * (samples.weights * samples.advantages)[:, None]
        states, terms = _sum_by_state(policy, samples.states, terms)
        candidates = states[farthest_points(states, _CANDIDATES)]
        points, known = torch.cat([policy.centres, candidates]), len(policy.centres)
        gradient = gram(policy.kernel, points, states) @ terms
        chosen = _best_additions(gram(policy.kernel, points, points), gradient, known, room)
        trainer.resize(*with_new_centres(policy.centres, policy.weights, points[chosen]))


def with_new_centres(centres: Tensor, weights: Tensor, new: Tensor) -> tuple[Tensor, ...]:
    """Return the arguments of `Trainer.resize` that append the `new` centres with zero weight."""
    sources = torch.arange(len(centres) + len(new), device=centres.device)
    sources[len(centres) :] = -1
    return torch.cat([centres, new]), torch.nn.functional.pad(weights, (0, 0, 0, len(new))), sources


def _best_additions(kernel: Tensor, gradient: Tensor, known: int, count: int) -> list[int]:
    """Greedily choose up to `count` points that most enlarge the projection of the gradient g.

    This is a pivoted Cholesky factorisation. After the chosen points have been projected out,
    adding point i increases the squared norm of the projection by ‖g(x_i)‖² / κ(x_i, x_i).

    Args:
        kernel: the Gram matrix of the points, [P, P].
        gradient: g evaluated at each point, [P, m].
        known: the number of leading points that are centres already.
        count: the most points to choose.
    """
    min_novelty = _MIN_NOVELTY * kernel.diagonal().max()
    solved = torch.linalg.pinv(kernel[:known, :known], rtol=1e-12, hermitian=True) @ kernel[:known]
    gradient = gradient - solved.T @ gradient[:known]
    kernel = kernel - kernel[:known].T @ solved
    chosen: list[int] = []
    for _ in range(count):
        novelty = kernel.diagonal()
        gains = torch.where(novelty > min_novelty, gradient.square().sum(1) / novelty, 0)
        gain, best = gains.max(0)
        if gain <= 0:
            break
        column = kernel[:, best, None] / novelty[best]
        gradient = gradient - column * gradient[best]
        kernel = kernel - column * kernel[best]
        chosen.append(int(best))
    return chosen


class ThinCentres(_CentreCallback):
    """Sparsify the policy by kernel matching pursuit.

    Centres are kept greedily, and their weights refitted, to minimise the mean of
    ‖f(s) − f̂(s)‖² over the visited states. Here f(s) = Σ_i κ(s, c_i) β_i, and f̂ is the same sum
    over the kept centres. The old centres also count as states, with a tenth of the total weight.

    Args:
        every: the number of iterations between two sparsifications.
        tolerance: the root mean square change of f that is allowed.
        count: the largest number of centres to keep.

    References:
        Bossens, Bharti and Thompson, arXiv:2411.06650, Section 3.2, which follows Lever and
        Stafford (2015).
    """

    def __init__(
        self, every: int = 10, tolerance: float | None = None, count: int | None = None
    ) -> None:
        super().__init__(every)
        if tolerance is None and count is None:
            raise InputError("thinning centres needs a tolerance, a count or both")
        self.tolerance = None if tolerance is None else within("tolerance", tolerance, "[0, inf)")
        self.count = None if count is None else whole("count", count)

    def _change(self, trainer: "Trainer") -> None:
        policy, samples = trainer.policy, trainer.samples()
        states, weights = _sum_by_state(policy, samples.states, samples.weights[:, None])
        count = len(policy.centres)
        centre_weights = weights.new_full((count, 1), _CENTRE_WEIGHT / count)
        weights = torch.cat([(1 - _CENTRE_WEIGHT) * weights / weights.sum(), centre_weights])
        points = torch.cat([states, policy.centres])
        features = policy.basis(points) * (len(weights) * weights).sqrt()
        kept, thinned = matching_pursuit(
            features, features @ policy.weights, tolerance=self.tolerance, count=self.count
        )
        trainer.resize(policy.centres[kept], thinned, kept)

    def check_trainer(self, trainer: "Trainer") -> None:
        """Refuse a `trainer` whose policy has no suitable centres, or too many to thin."""
        super().check_trainer(trainer)
        if isinstance(trainer.policy.kernel, DeltaKernel):
            count = len(trainer.policy.centres)
            limits.check_size("centres to thin", count, limits.CENTRES, "use fewer")


def _sum_by_state(policy: KernelPolicy, states: Tensor, values: Tensor) -> tuple[Tensor, Tensor]:
    """Return state vectors and their values [B, m]. On a finite MDP, repeats are summed."""
    if states.is_floating_point():
        return states, values
    states, index = states.unique(return_inverse=True)
    totals = values.new_zeros(len(states), values.shape[1]).index_add_(0, index, values)
    return policy.spaces.state_vectors(states), totals
