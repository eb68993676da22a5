"""Gaussian policies, on a grid of actions or on continuous ones."""

from typing import Any

import torch
from torch import Generator, Tensor, nn
from torch.func import functional_call, grad, vmap

from qrkhs._core import autodiff, limits
from qrkhs._core.errors import InputError, first_line, within
from qrkhs._core.rows import OuterRows
from qrkhs._core.sampling import normal
from qrkhs._core.tensors import as_real, square_matrix
from qrkhs.circuits import Circuit, probabilities
from qrkhs.circuits.policies import kitaev_webb_circuit
from qrkhs.envs import Environment
from qrkhs.modules.kernels.factory import Kernel
from qrkhs.modules.policies.base import Policy
from qrkhs.modules.policies.kernel_policy import KernelPolicy, state_basis


class Gaussian(Policy):
    """π(a|s) ∝ exp(−½ (a − μ(s))ᵀ Σ⁻¹ (a − μ(s))), for a `mean` that a subclass gives.

    Where actions can be listed it is normalised over their vectors. Otherwise `forward` is μ.

    Args:
        sigma: the standard deviation; by default half the range of the actions.
        covariance: Σ instead, as its diagonal [m] or in full [m, m].
    """

    _continuous_actions = True
    covariance: Tensor

    def __init__(
        self,
        env: Environment,
        sigma: float | None = None,
        covariance: Any = None,
        simulator: str = "closed-form",
    ) -> None:
        super().__init__(env, simulator)
        actions, dim = self.spaces.actions, self.spaces.action_dim
        if actions is None and self.simulator == "circuit":
            raise InputError("a circuit needs a grid of actions; use the closed-form simulator")
        if sigma is not None and covariance is not None:
            raise InputError("give either sigma or covariance, not both")
        if covariance is None:
            half = 1.0 if actions is None else float((actions.amax(0) - actions.amin(0)).max()) / 2
            sigma = within("sigma", (half or 1.0) if sigma is None else sigma, "(0, inf)")
            covariance = [sigma**2] * dim
        matrix = as_real("covariance", covariance, env.device).clone()
        matrix = matrix.diag() if matrix.dim() == 1 else matrix
        square = matrix.shape == (dim, dim) and torch.allclose(matrix, matrix.T)
        if not square or torch.linalg.cholesky_ex(matrix).info:
            raise InputError(f"covariance must be {dim} variances or a positive definite matrix")
        self.register_buffer("covariance", matrix)

    def mean(self, states: Tensor) -> Tensor:
        """μ(s) for state vectors [B, D], as [B, m]."""
        raise NotImplementedError

    def pullback(self, states: Tensor, directions: Tensor) -> OuterRows:
        """∇_θ ⟨μ(s_b), directions[b]⟩ for each b."""
        with torch.enable_grad():
            along = (self.mean(self.spaces.state_vectors(states)) * directions).sum(-1)
            return OuterRows.of(autodiff.jacobian(along, self.trainable()))

    def forward(self, states: Tensor) -> Tensor:
        if self.spaces.actions is None:
            return self.mean(states)
        probs = self._on_grid(states)
        if self.simulator == "circuit":
            return probabilities(self._wave_function(probs), "action")[..., : self.n_actions]
        return probs

    def sample(self, states: Tensor, generator: Generator, greedy: bool = False) -> Tensor:
        if self.spaces.actions is not None:
            return super().sample(states, generator, greedy)
        mean = self.mean(states)
        if greedy:
            return mean
        noise = normal(mean.shape, generator, mean.device)
        return mean + noise @ torch.linalg.cholesky(self.covariance).T

    def expected_action(self, states: Tensor) -> Tensor:
        """E[a|s], [B, m]. It is μ(s) for continuous actions, but not on a grid."""
        outputs = self._outputs(states)
        return outputs if self.spaces.actions is None else outputs @ self.spaces.actions

    @torch.no_grad()
    def scores(self, states: Tensor, actions: Tensor) -> OuterRows:
        """∇μ(s)ᵀ Σ⁻¹ (a − E[a|s])."""
        return self.pullback(states, self._pulls(states, actions))

    def circuit(self) -> Circuit:
        """Kitaev-Webb state preparation, controlled on the state."""
        return self._coherent(self._wave_function(self._on_grid(self._all_states())))

    def shrink(self, factor: float) -> None:
        """Σ ← factor·Σ."""
        self.covariance = self.covariance * within("the shrink factor", factor, "(0, 1]")

    def _pulls(self, states: Tensor, actions: Tensor) -> Tensor:
        vectors = actions if self.spaces.actions is None else self.spaces.actions[actions]
        return (vectors - self.expected_action(states)) @ self.covariance.inverse()

    def _sigma(self) -> float:
        return float(self.covariance.diagonal().mean().sqrt())

    def _divergence(self, old: Tensor, new: Tensor) -> Tensor:
        if self.spaces.actions is not None:
            return super()._divergence(old, new)
        return ((new - old) @ self.covariance.inverse() * (new - old)).sum(-1) / 2

    def _on_grid(self, states: Tensor) -> Tensor:
        actions = self.spaces.actions
        assert actions is not None
        pulled = actions @ self.covariance.inverse()
        return (self.mean(states) @ pulled.T - (pulled * actions).sum(1) / 2).softmax(-1)

    def _wave_function(self, probs: Tensor) -> Circuit:
        """One independent circuit a dimension where grid and covariance allow, else a joint one."""
        actions, dim = (
            self.spaces.action_vectors(torch.arange(self.n_actions)),
            self.spaces.action_dim,
        )
        side = 2 ** ((self.n_actions.bit_length() - 1) // dim)
        product = side**dim == self.n_actions and all(
            not actions[:, i].reshape(side**i, side, -1).transpose(0, 1).flatten(1).diff().any()
            for i in range(dim)
        )
        diagonal = torch.equal(self.covariance, self.covariance.diagonal().diag())
        return kitaev_webb_circuit(probs, dim if product and diagonal else 1)


class GaussianPolicy(Gaussian, KernelPolicy):
    """The Gaussian kernel policy: μ(s) = a₀ + Σ_i κ(s, c_i) M β_i.

    a₀ is the middle of the actions, so that β = 0 favours no side.

    Args:
        centres: how many to choose from the environment's typical states, or an array [N, D].
        mixing: M, [m, m]; by default the identity.
        learn_kernel: train the kernel's parameters along with the weights.
    """

    _broadcasts = True
    mixing: Tensor
    middle: Tensor

    def __init__(
        self,
        env: Environment,
        kernel: str | Kernel | None = None,
        centres: Any = None,
        *,
        mixing: Any = None,
        learn_kernel: bool = False,
        kernel_options: dict[str, Any] | None = None,
        **options: Any,
    ) -> None:
        super().__init__(env, **options)
        self.basis = state_basis(self, env, kernel, centres, kernel_options, learn_kernel)
        actions, dim = self.spaces.actions, self.spaces.action_dim
        self.weights = nn.Parameter(self.centres.new_zeros(len(self.basis), dim))
        self.register_buffer("mixing", square_matrix("mixing", mixing, dim, env.device))
        middle = self.centres.new_zeros(dim) if actions is None else actions.mean(0)
        self.register_buffer("middle", middle)

    def mean(self, states: Tensor) -> Tensor:
        return self.middle + self.basis.expand(self.weights @ self.mixing.T, states)

    def pullback(self, states: Tensor, directions: Tensor) -> OuterRows:
        if self._only_weights_train():
            return self.basis.rows(states, directions @ self.mixing)
        return super().pullback(states, directions)

    def _factors(self, states: Tensor, actions: Tensor) -> Tensor:
        return self._pulls(states, actions) @ self.mixing

    def _step_scale(self) -> float:
        return self._sigma() / self.basis.overlap()


class DeterministicPolicy(Gaussian):
    """Any differentiable `network` from states [B, D] to actions [B, m], with Gaussian exploration.

    The network is converted to float64 and trained in place. A bounded action's range is [−1, 1].
    """

    def __init__(self, env: Environment, network: nn.Module, **options: Any) -> None:
        super().__init__(env, **options)
        self.network = network.to(env.device, torch.float64)
        wanted = [self.spaces.state_dim, self.spaces.action_dim]
        try:
            found = list(network(self.covariance.new_zeros(2, wanted[0])).shape)
        except RuntimeError as error:
            found = [first_line(error)]
        if found != [2, wanted[1]]:
            raise InputError(
                f"the network must map [B, {wanted[0]}] to [B, {wanted[1]}], not {found}"
            )

    def mean(self, states: Tensor) -> Tensor:
        return self.network(states)

    def pullback(self, states: Tensor, directions: Tensor) -> OuterRows:
        named = {name: p.detach() for name, p in self.network.named_parameters() if p.requires_grad}
        size = len(states) * sum(p.numel() for p in named.values())
        limits.check_size("samples × parameters", size, limits.ENTRIES, "use a smaller network")

        def along(parameters: dict[str, Tensor], state: Tensor, direction: Tensor) -> Tensor:
            return functional_call(self.network, parameters, state[None])[0] @ direction

        slopes = vmap(grad(along), (None, 0, 0))(
            named, self.spaces.state_vectors(states), directions
        )
        return OuterRows.of(
            torch.cat([slope.reshape(len(states), -1) for slope in slopes.values()], 1)
        )

    def _step_scale(self) -> float:
        return 0.1 * self._sigma()
