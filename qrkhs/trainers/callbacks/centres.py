"""Growing and thinning a kernel policy's centres."""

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

_CANDIDATES = 512  # far-apart visited states, among which new centres are sought
_NOVEL = 1e-6  # the least share of a candidate's κ(s, s) that the centres must leave unexplained
# When thinning, the centres count for this much, so that places not visited lately are kept.
_ANCHORS = 0.1


class _CentreCallback(Callback):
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
        """Refuse a `trainer` whose policy has no centres that this can change."""
        if not isinstance(trainer.policy, KernelPolicy):
            raise InputError(f"{type(self).__name__} needs the gaussian or the softmax policy")
        if trainer.policy.basis.is_complex():
            raise InputError(f"{type(self).__name__} needs a kernel with real values")


class GrowCentres(_CentreCallback):
    """Add visited states as centres where the present ones miss most of the functional gradient.

    The gradient in the RKHS is g = Σ_b ν_b A_b κ(s_b, ·) u_b, with u the score's factor in the
    action. Each new centre is the state that most enlarges g's projection on the centres' span.
    It starts with weight 0, so the policy does not jump.

    Args:
        every: iterations between two additions.
        count: centres to add each time.
        most: never grow beyond this many.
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
        states, terms = _merged(
            policy, samples.states, factors * (samples.weights * samples.advantages)[:, None]
        )
        candidates = states[farthest_points(states, _CANDIDATES)]
        points, known = torch.cat([policy.centres, candidates]), len(policy.centres)
        gradient = gram(policy.kernel, points, states) @ terms
        chosen = _best_additions(gram(policy.kernel, points, points), gradient, known, room)
        sources = torch.arange(known + len(chosen), device=points.device)
        weights = torch.nn.functional.pad(policy.weights, (0, 0, 0, len(chosen)))
        centres = torch.cat([policy.centres, points[chosen]])
        trainer.resize(centres, weights, sources.masked_fill(sources >= known, -1))


def _best_additions(kernel: Tensor, gradient: Tensor, known: int, count: int) -> list[int]:
    """Pivoted Cholesky on `kernel`, after its first `known` rows, by the gain in g's projection."""
    fresh = _NOVEL * kernel.diagonal().max()
    solved = torch.linalg.pinv(kernel[:known, :known], rtol=1e-12, hermitian=True) @ kernel[:known]
    gradient = gradient - solved.T @ gradient[:known]
    kernel = kernel - kernel[:known].T @ solved
    chosen: list[int] = []
    for _ in range(count):
        novelty = kernel.diagonal()
        gain, best = torch.where(novelty > fresh, gradient.square().sum(1) / novelty, 0).max(0)
        if gain <= 0:
            break
        column = kernel[:, best, None] / novelty[best]
        gradient, kernel = gradient - column * gradient[best], kernel - column * kernel[best]
        chosen.append(int(best))
    return chosen


class ThinCentres(_CentreCallback):
    """Keep the few centres that matching pursuit needs to copy the policy where it goes.

    Args:
        every: iterations between two thinnings.
        tolerance: the allowed root mean square change of Σ κ(s, c_i) β_i over visited states.
        count: the most centres to keep.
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
        states, weights = _merged(policy, samples.states, samples.weights[:, None])
        anchors = weights.new_full((len(policy.centres), 1), _ANCHORS / len(policy.centres))
        weights = torch.cat([(1 - _ANCHORS) * weights / weights.sum(), anchors])
        features = (
            policy.basis(torch.cat([states, policy.centres])) * (len(weights) * weights).sqrt()
        )
        kept, thinned = matching_pursuit(
            features, features @ policy.weights, tolerance=self.tolerance, count=self.count
        )
        trainer.resize(policy.centres[kept], thinned, kept)

    def check_trainer(self, trainer: "Trainer") -> None:
        """Refuse a `trainer` whose policy has no centres that this can change."""
        super().check_trainer(trainer)
        if isinstance(trainer.policy.kernel, DeltaKernel):
            limits.check_size(
                "centres to thin", len(trainer.policy.centres), limits.CENTRES, "use fewer"
            )


def _merged(policy: KernelPolicy, states: Tensor, values: Tensor) -> tuple[Tensor, Tensor]:
    """State vectors and values [B, m], summed over repeats where states are numbered."""
    if states.is_floating_point():
        return states, values
    states, index = states.unique(return_inverse=True)
    totals = values.new_zeros(len(states), values.shape[1]).index_add_(0, index, values)
    return policy.spaces.state_vectors(states), totals
