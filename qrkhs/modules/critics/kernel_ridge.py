"""The kernel ridge regression critic, with any kernel on state-action pairs."""

from typing import Any

import torch
from torch import Tensor

from qrkhs._core import limits
from qrkhs._core.errors import whole
from qrkhs._core.sampling import seeded, uniform
from qrkhs.envs import Environment
from qrkhs.envs.spaces import Spaces
from qrkhs.modules.centres.basis import Basis, farthest_points
from qrkhs.modules.critics.base import Critic, autograd_action_gradient
from qrkhs.modules.kernels.registry import Kernel
from qrkhs.modules.overrides import is_critic_redefined
from qrkhs.modules.policies.base import Policy
from qrkhs.modules.vectors import has_complex_pairs, pair_vectors

_NEGLIGIBLE = 1e-10  # eigenvalues of K below this fraction of the largest are too inexact to use
_TYPICAL_ACTIONS = 16  # the number of random continuous actions that calibrate the kernel


class KernelRidgeCritic(Critic):
    """A critic that fits the advantage by kernel ridge regression on pairs z = (s, a).

        Q̂(s, a) = V̂(s) + g(z),   g(z) = Σ_i α_i κ(z, c_i)

        g = argmin Σ_b p_b (R_b − V̂(s_b) − g(z_b))² + λ‖g‖²_H

    The features are φ(z) = K^(−1/2) κ(z, ·), where K is the Gram matrix of the centres, so the
    penalty ‖w‖² of `Critic` equals the RKHS norm ‖g‖²_H.

    The fit is exact if the data has at most `centres` distinct pairs. With more, we use the Nyström
    approximation on that many pairs, which each fit chooses anew to lie far apart.

    Args:
        env: the environment.
        policy: the policy whose values the critic estimates.
        kernel: a name or a GPyTorch kernel, applied to the concatenated state and action.
        centres: the largest number of pairs to use as centres.
        kernel_options: the options of a named kernel; see `make_kernel`.
        options: passed on to `Critic`.

    References:
        Bossens, Bharti and Thompson, arXiv:2411.06650, Section 3.4 for the regression, Lemma 3.4
        for its convergence rate, and Corollary 6.3 for its use in CQRAC.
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
        self.__max_centres = whole("centres", centres, 1, limits.CENTRES)
        states, actions = env.typical_states(), env.spaces.actions
        if actions is None:
            shape = _TYPICAL_ACTIONS, env.spaces.action_dim
            actions = 2 * uniform(shape, seeded("actions"), env.device) - 1
        pairs = torch.arange(len(states) * len(actions), device=env.device)
        states, paired_actions = states[pairs // len(actions)], actions[pairs % len(actions)]
        points = pair_vectors(env.spaces, states, paired_actions)
        discrete = env.spaces.discrete_states or env.spaces.states is not None
        spaces = Spaces(points.shape[1], None, actions, discrete_states=discrete)
        spaces.complex_states = has_complex_pairs(env.spaces)
        self.basis = Basis(spaces, points, kernel, 1, kernel_options)
        self.register_buffer("whitening", points.new_zeros(1, 0))

    def features(self, states: Tensor, actions: Tensor) -> Tensor:
        return self.basis(self._points(states, actions)) @ self.whitening

    def action_gradient(self, states: Tensor) -> Tensor:
        advantage = self.advantage if is_critic_redefined(self) else self.__expansion
        return autograd_action_gradient(self, states, advantage)

    def adapt(self, states: Tensor, actions: Tensor) -> None:
        """Choose centres among these `states` and `actions`, and compute K^(−1/2) for them."""
        points = self._points(states, actions).detach().to(self.whitening)
        self.basis.centres = points[farthest_points(points, self.__max_centres)]
        values, vectors = torch.linalg.eigh(self.basis(self.basis.centres))
        kept = values > max(_NEGLIGIBLE, 10 * torch.finfo(values.dtype).eps) * values[-1]
        self.whitening = vectors[:, kept] * values[kept].rsqrt()

    def _best_decay(self) -> float:
        """Return the exponent 2l̂ / (2l + D) of Lemma 3.4, or 1 for a kernel other than Matérn.

        We assume that Q is as smooth as the Matérn kernel's RKHS, so l = l̂ = ν + D/2.
        """
        kernel, dim = self.basis.kernel, self.basis.centres.shape[1]
        nu = next((part.nu for part in kernel.modules() if hasattr(part, "nu")), None)
        return 1.0 if nu is None else (2 * nu + dim) / (2 * nu + 2 * dim)

    def __expansion(self, states: Tensor, actions: Tensor) -> Tensor:
        """Return g(z) = Σ_i α_i κ(z, c_i), which is cheaper than forming the features first."""
        return self.basis(self._points(states, actions)) @ (self.whitening @ self.weights.detach())

    def _points(self, states: Tensor, actions: Tensor) -> Tensor:
        spaces = self.policy.spaces
        return pair_vectors(spaces, spaces.state_vectors(states), spaces.action_vectors(actions))
