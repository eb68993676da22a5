"""Gaussian policies, on a grid of actions or on continuous ones."""

from typing import Any

import torch
from torch import Generator, Tensor, nn
from torch.distributions import Distribution, MultivariateNormal

from qrkhs._core.errors import InputError, within
from qrkhs._core.rows import OuterRows
from qrkhs._core.sampling import normal
from qrkhs._core.tensors import as_real
from qrkhs.circuits import Circuit, probabilities
from qrkhs.circuits.policies import kitaev_webb_circuit
from qrkhs.envs import Environment
from qrkhs.modules.kernels.factory import Kernel
from qrkhs.modules.policies.base import Policy
from qrkhs.modules.policies.gradients import Batch, Shortcut, gradients
from qrkhs.modules.policies.kernel_policy import KernelPolicy, kernel_matrix, state_basis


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
        """The mean action μ(s) for `states` [B, D], as [B, m]."""
        raise NotImplementedError

    def pullback(self, states: Tensor, directions: Tensor) -> OuterRows:
        """∇_θ ⟨μ(s_b), directions[b]⟩ for each b; `.dense()` gives [B, d].

        They are autograd's gradients. A closed form is used where it gives the same.

        Args:
            states: vectors [B, D], or numbers [B].
            directions: [B, m].
        """
        batch = pullback_batch(self, states, directions)
        return gradients(batch, self._pullback_shortcuts(batch))

    def forward(self, states: Tensor) -> Tensor:
        """For `states` [B, D], probabilities [B, A] on a grid of actions, or else μ(s), [B, m]."""
        if self.spaces.actions is None:
            return self.mean(states)
        probs = self._on_grid(states)
        if self.simulator == "circuit":
            return probabilities(self._wave_function(probs), "action")[..., : self.n_actions]
        return probs

    def sample(self, states: Tensor, generator: Generator, greedy: bool = False) -> Tensor:
        if self.spaces.actions is not None:
            return super().sample(states, generator, greedy)
        mean = self(states)
        if greedy:
            return mean
        noise = normal(mean.shape, generator, mean.device).to(mean.dtype)
        return mean + noise @ torch.linalg.cholesky(self.covariance).T

    def expected_action(self, states: Tensor) -> Tensor:
        """E[a|s] for `states` [B, D] or [B], as [B, m]. On a grid it differs from μ(s)."""
        outputs = self._outputs(states)
        return outputs if self.spaces.actions is None else outputs @ self.spaces.actions

    def circuit(self) -> Circuit:
        """Kitaev-Webb state preparation, controlled on the state."""
        states = self._all_states()
        if self._departs_from(lambda: self._on_grid(states)):
            return super().circuit()
        return self._coherent(self._wave_function(self._on_grid(states)))

    def shrink(self, factor: float) -> None:
        """Multiply Σ by a `factor` in (0, 1]."""
        self.covariance = self.covariance * within("the shrink factor", factor, "(0, 1]")

    def _score_shortcuts(self, batch: Batch) -> list[Shortcut]:
        """∇μ(s)ᵀ Σ⁻¹ (a − E[a|s])."""
        return [lambda: self.pullback(batch.states, self._pulls(batch.states, batch.partners))]

    def _pullback_shortcuts(self, batch: Batch) -> list[Shortcut]:
        return []

    def _law_of(self, outputs: Tensor) -> Distribution:
        if self.spaces.actions is not None:
            return super()._law_of(outputs)
        root = torch.linalg.cholesky(self.covariance)
        return MultivariateNormal(outputs, scale_tril=root, validate_args=False)

    def _log_likelihood_of(self, outputs: Tensor, actions: Tensor) -> Tensor:
        if self.spaces.actions is not None:
            return super()._log_likelihood_of(outputs, actions)
        return self._law_of(outputs).log_prob(actions.to(outputs.dtype))

    def _pulls(self, states: Tensor, actions: Tensor) -> Tensor:
        vectors = actions if self.spaces.actions is None else self.spaces.actions[actions]
        return (vectors - self.expected_action(states)) @ self.covariance.inverse()

    def _sigma(self) -> float:
        return deviation(self)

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


def deviation(policy: Gaussian) -> float:
    """σ: the root of the mean variance of the action's coordinates."""
    return float(policy.covariance.detach().diagonal().mean().sqrt())


def mean_actions(policy: Gaussian, states: Tensor) -> Tensor:
    """μ(s) for states as vectors or by number. With continuous actions, `forward` defines it."""
    if policy.spaces.actions is None:
        return policy(states)
    if states.is_floating_point():
        return policy.mean(states)
    return policy.mean(policy._all_states())[states]


def pullback_batch(policy: Gaussian, states: Tensor, directions: Tensor) -> Batch:
    """The products ⟨μ(s), direction⟩ whose gradients are the pullback."""

    def along(states: Tensor, directions: Tensor) -> Tensor:
        return (mean_actions(policy, states) * directions).sum(-1)

    vectors = policy.spaces.state_vectors
    return Batch(policy, policy.trainable(), along, states.detach(), directions.detach(), vectors)


class GaussianPolicy(Gaussian, KernelPolicy):
    """The Gaussian kernel policy: μ(s) = a₀ + Σ_i κ(s, c_i) M β_i.

    a₀ is the middle of the actions, so that β = 0 favours no side.

    Args:
        env: the environment. A bounded continuous action's range is scaled to [−1, 1].
        kernel: κ, as a name or a GPyTorch kernel; by default "delta" on discrete states and
            "matern" on vectors.
        centres: how many to choose from the environment's typical states, or an array [N, D].
        mixing: M, [m, m], positive semidefinite; by default the identity.
        learn_kernel: train the kernel's parameters along with the weights.
        kernel_options: the options of a named kernel; see `make_kernel`.
        options: `sigma`, the standard deviation, by default half the range of the actions; or
            `covariance`, Σ as its diagonal [m] or in full [m, m]; and `simulator`.

    Attributes:
        weights: β, [N, m].
        covariance: Σ, [m, m].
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
        self.register_buffer("mixing", kernel_matrix("mixing", mixing, dim, env.device))
        middle = self.centres.new_zeros(dim) if actions is None else actions.mean(0)
        self.register_buffer("middle", middle)

    def mean(self, states: Tensor) -> Tensor:
        return self.middle + self.basis.expand(self.weights @ self.mixing.T, states)

    def _score_shortcuts(self, batch: Batch) -> list[Shortcut]:
        return [*super()._score_shortcuts(batch), lambda: self._through_expansion(batch)]

    def _pullback_shortcuts(self, batch: Batch) -> list[Shortcut]:
        def closed() -> OuterRows | None:
            if not self._only_weights_train():
                return None
            return self.basis.rows(batch.states, batch.partners.to(self.mixing) @ self.mixing)

        return [closed, lambda: self._through_expansion(batch)]

    def _factors(self, states: Tensor, actions: Tensor) -> Tensor:
        return self._pulls(states, actions) @ self.mixing

    def _step_scale(self) -> float:
        return self._sigma() / self.basis.overlap()
