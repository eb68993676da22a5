"""Side jobs of a trainer: the interface, and the changes to centres and kernel."""

from typing import Any

import torch
from torch import Tensor

from qrkhs._core import autodiff, limits
from qrkhs._core.errors import InputError, whole, within
from qrkhs._core.recipes import Configurable, Registry
from qrkhs.modules import DeltaKernel, matching_pursuit
from qrkhs.modules.basis import Basis, farthest_points
from qrkhs.modules.kernels.factory import gram
from qrkhs.modules.policies.kernel_policy import KernelPolicy

_CANDIDATES = 512


class Callback(Configurable):
    """Hooks that a trainer calls after its own. What `state_dict` gives goes into checkpoints."""

    def on_fit_start(self, trainer: Any) -> None:
        """Before the first iteration of each call of `fit`, a resumed one too."""

    def on_iteration_end(self, trainer: Any) -> None:
        """After each step. `trainer.metrics` holds what was logged; `trainer.log` adds to it."""

    def on_fit_end(self, trainer: Any) -> None:
        """After the last iteration, before the last checkpoint."""

    def state_dict(self) -> dict[str, Any]:
        """Tensors and plain data."""
        return {}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Restore what `state_dict` gave."""

    def _check(self, trainer: Any) -> None:
        """Refuse a trainer that this callback cannot serve."""


class _CentreCallback(Callback):
    def __init__(self, every: int) -> None:
        self.every = whole("every", every)

    def on_iteration_end(self, trainer: Any) -> None:
        if trainer.iteration % self.every == 0:
            with torch.no_grad():
                self._change(trainer)
        trainer.log("policy/centres", len(trainer.policy.centres))

    def _change(self, trainer: Any) -> None:
        raise NotImplementedError

    def _check(self, trainer: Any) -> None:
        if not isinstance(trainer.policy, KernelPolicy):
            raise InputError(f"{type(self).__name__} needs the gaussian or the softmax policy")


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

    def _change(self, trainer: Any) -> None:
        policy = trainer.policy
        room = min(self.count, self.most - len(policy.centres))
        if room <= 0:
            return
        samples = trainer.samples()
        factors = policy._factors(samples.states, samples.actions)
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
    fresh = 1e-6 * kernel.diagonal().max()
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

    def _change(self, trainer: Any) -> None:
        policy, samples = trainer.policy, trainer.samples()
        states, weights = _merged(policy, samples.states, samples.weights[:, None])
        # The centres count for a tenth, so that places not visited lately are not forgotten.
        anchors = weights.new_full((len(policy.centres), 1), 0.1 / len(policy.centres))
        weights = torch.cat([0.9 * weights / weights.sum(), anchors])
        features = (
            policy.basis(torch.cat([states, policy.centres])) * (len(weights) * weights).sqrt()
        )
        kept, thinned = matching_pursuit(
            features, features @ policy.weights, tolerance=self.tolerance, count=self.count
        )
        trainer.resize(policy.centres[kept], thinned, kept)

    def _check(self, trainer: Any) -> None:
        super()._check(trainer)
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


class LearnKernel(Callback):
    """Now and then, step the kernel's parameters up the value's gradient, the weights held still.

    The gradient comes from the trainer's estimator and is charged like any other.

    Args:
        every: iterations between two steps.
        lr: the length of a step. Named kernels store their scales as logarithms.
    """

    def __init__(self, every: int = 10, lr: float = 0.05) -> None:
        self.every, self.lr = whole("every", every), within("lr", lr, "(0, inf)")

    def on_iteration_end(self, trainer: Any) -> None:
        if trainer.iteration % self.every:
            return
        kernel, usual = _kernel_parameters(trainer.policy), trainer.policy.trainable()
        try:
            _train_only(trainer.policy, kernel)
            gradient = trainer._spend(trainer._plain_gradient_oracle()).value
        finally:
            _train_only(trainer.policy, usual)
        step = self.lr * gradient / gradient.norm().clamp_min(1e-300)
        for parameter, change in zip(kernel, autodiff.unflatten(step, kernel), strict=True):
            parameter.data += change
        trainer.log("policy/kernel_gradient_norm", gradient.norm())

    def _check(self, trainer: Any) -> None:
        if not _kernel_parameters(trainer.policy):
            raise InputError("this kernel has nothing to learn; use matern, rbf or squared-cosine")


def _kernel_parameters(policy: Any) -> list[Any]:
    return [
        p for part in policy.modules() if isinstance(part, Basis) for p in part.kernel.parameters()
    ]


def _train_only(policy: Any, parameters: list[Any]) -> None:
    policy.requires_grad_(False)
    for parameter in parameters:
        parameter.requires_grad_(True)


CALLBACKS: Registry[Callback] = Registry(
    "callback",
    Callback,
    {"grow-centres": GrowCentres, "thin-centres": ThinCentres, "learn-kernel": LearnKernel},
)
