"""The kernel ridge regression critic."""

from typing import Any

import torch
from torch import Tensor

from qrkhs._core import limits
from qrkhs._core.errors import whole
from qrkhs._core.sampling import seeded, uniform
from qrkhs.envs import Environment
from qrkhs.envs.spaces import Spaces
from qrkhs.modules.centres.basis import Basis, farthest_points
from qrkhs.modules.critics.base import Critic, is_redefined, slope_in_action
from qrkhs.modules.kernels.registry import Kernel
from qrkhs.modules.policies.base import Policy
from qrkhs.modules.vectors import has_complex_pairs, side_by_side

_NEGLIGIBLE = 1e-10  # an eigenvalue of the centres' Gram matrix, as a share of the largest
_TYPICAL_ACTIONS = 16  # random continuous actions, from which the kernel takes its scales


class KernelRidgeCritic(Critic):
    """Kernel ridge regression on state-action vectors, penalising the RKHS norm.

    It is exact while the data has at most `centres` distinct pairs. Beyond that it is the
    Nyström approximation on that many, chosen anew at each fit to lie far apart.

    Args:
        env: the environment.
        policy: the policy that it judges.
        kernel: a name or a GPyTorch kernel, on states and actions side by side.
        centres: the most pairs to keep.
        kernel_options: the options of a named kernel; see `make_kernel`.
        options: those of `Critic`.
    """

    _sized_by_data = ("weights", "whitening", "basis.centres")

    whitening: Tensor

    def __init__(
        self,
        env: Environment,
        policy: Policy,
        kernel: str | Kernel = "matern",
        centres: int = 256,
        kernel_options: dict[str, Any] | None = None,
        **options: Any,
    ) -> None:
        super().__init__(env, policy, **options)
        self._most = whole("centres", centres, 1, limits.CENTRES)
        states, actions = env.typical_states(), env.spaces.actions
        if actions is None:
            actions = (
                2
                * uniform((_TYPICAL_ACTIONS, env.spaces.action_dim), seeded("actions"), env.device)
                - 1
            )
        pairs = torch.arange(len(states) * len(actions), device=env.device)
        points = side_by_side(
            env.spaces, states[pairs // len(actions)], actions[pairs % len(actions)]
        )
        listed = env.spaces.discrete_states or env.spaces.states is not None
        spaces = Spaces(points.shape[1], None, actions, discrete_states=listed)
        spaces.complex_states = has_complex_pairs(env.spaces)
        self.basis = Basis(spaces, points, kernel, 1, kernel_options)
        self.register_buffer("whitening", points.new_zeros(1, 0))

    def features(self, states: Tensor, actions: Tensor) -> Tensor:
        return self.basis(self._points(states, actions)) @ self.whitening

    def action_gradient(self, states: Tensor) -> Tensor:
        if is_redefined(self):
            return slope_in_action(self, states)
        with torch.no_grad():
            actions = self.policy.spaces.action_vectors(self.policy.expected_action(states))
        with torch.enable_grad():
            actions = actions.clone().requires_grad_()
            points = self._points(states, actions)
            total = (self.basis(points) @ (self.whitening @ self.weights.detach())).sum()
            if not total.requires_grad:
                return super().action_gradient(states)
            return torch.autograd.grad(total, actions)[0]

    def adapt(self, states: Tensor, actions: Tensor) -> None:
        """Choose the centres among these `states` and `actions`, and whiten their features."""
        points = self._points(states, actions).detach().to(self.whitening)
        self.basis.centres = points[farthest_points(points, self._most)]
        values, vectors = torch.linalg.eigh(self.basis(self.basis.centres))
        kept = values > max(_NEGLIGIBLE, 10 * torch.finfo(values.dtype).eps) * values[-1]
        self.whitening = vectors[:, kept] * values[kept].rsqrt()

    def _best_decay(self) -> float:
        """2l̂ / (2l + D), for a Q as smooth as the Matérn kernel's space: l = l̂ = ν + D/2."""
        kernel, dim = self.basis.kernel, self.basis.centres.shape[1]
        nu = next((part.nu for part in kernel.modules() if hasattr(part, "nu")), None)
        return 1.0 if nu is None else (2 * nu + dim) / (2 * nu + 2 * dim)

    def _points(self, states: Tensor, actions: Tensor) -> Tensor:
        spaces = self.policy.spaces
        return side_by_side(spaces, spaces.state_vectors(states), spaces.action_vectors(actions))
