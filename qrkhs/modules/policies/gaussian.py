"""Gaussian policies, on a grid of actions or on continuous ones."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Generator, Tensor, nn
from torch.distributions import Distribution, MultivariateNormal, kl_divergence

from qrkhs._core.complex_vectors import as_numbers, paired
from qrkhs._core.errors import InputError, within
from qrkhs._core.rows import OuterRows
from qrkhs._core.sampling import normal
from qrkhs.circuits import Circuit, probabilities
from qrkhs.circuits.policies import kitaev_webb_circuit
from qrkhs.envs import Environment
from qrkhs.modules.kernels.registry import Kernel
from qrkhs.modules.policies.base import Policy
from qrkhs.modules.policies.batches import as_states
from qrkhs.modules.policies.covariance import (
    StateCovariance,
    constant_covariance,
    import_path,
    is_function,
    on_real_actions,
)
from qrkhs.modules.policies.gradients import Batch, Shortcut, gradients
from qrkhs.modules.policies.kernel_policy import KernelPolicy, kernel_matrix, state_basis
from qrkhs.modules.vectors import real_states


class Gaussian(Policy):
    """π(a|s) ∝ exp(−½ (a − μ(s))ᵀ Σ(s)⁻¹ (a − μ(s))), for a `mean` that a subclass gives.

    Where actions can be listed it is normalised over their vectors. Otherwise `forward` is μ.
    Complex actions count as their real and imaginary parts, so that m is twice their length.

    Args:
        sigma: the standard deviation; by default half the range of the actions. Or Σ(s), as a
            function or module from states [B, D] to deviations [B, m] or covariances [B, m, m].
        covariance: Σ instead, as its diagonal [m] or in full [m, m].
    """

    _continuous_actions = True
    covariance: Tensor

    def __init__(
        self,
        env: Environment,
        sigma: float | str | Callable[[Tensor], Tensor] | None = None,
        covariance: Any = None,
        simulator: str = "closed-form",
    ) -> None:
        super().__init__(env, simulator)
        if self.spaces.actions is None and self.simulator == "circuit":
            raise InputError("a circuit needs a grid of actions; use the closed-form simulator")
        if sigma is not None and covariance is not None:
            raise InputError("give either sigma or covariance, not both")
        self._state_covariance: StateCovariance | None = None
        if is_function(sigma):
            self._state_covariance = StateCovariance(sigma, env)
            options, path = self._construction.options, import_path(sigma)
            if path and options.get("sigma") is sigma:  # so that a saved run can name it
                options["sigma"] = path
            sigma = 1.0
        matrix = constant_covariance(self.spaces, sigma, covariance, env.device)
        self.register_buffer("covariance", matrix)

    def mean(self, states: Tensor) -> Tensor:
        """The mean action μ(s) for `states` [B, D], as [B, m]."""
        raise NotImplementedError

    def covariances(self, states: Any) -> Tensor:
        """Σ(s) as it has shrunk so far, [..., m, m], for `states` [..., D] or numbers [...]."""
        states = self.spaces.state_vectors(as_states(self.spaces, states))
        found = self._covariances(states.reshape(-1, states.shape[-1]))
        square = self.covariance.shape
        return found.expand(states.shape[:-1].numel(), *square).reshape(*states.shape[:-1], *square)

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
        if self._state_covariance is not None:
            roots = torch.linalg.cholesky(self._covariances(states)).to(mean.dtype)
            return mean + (roots @ noise[..., None])[..., 0]
        return mean + noise @ torch.linalg.cholesky(self.covariance).T

    def expected_action(self, states: Tensor) -> Tensor:
        """E[a|s] for `states` [B, D] or [B], as [B, m]. On a grid it differs from μ(s)."""
        if self.spaces.actions is None:
            return self(states)
        return self._outputs(states) @ self.spaces.actions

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
        varying = self._state_covariance
        if varying is not None and any(p.requires_grad for p in varying.parameters()):
            return []
        return [lambda: self.pullback(batch.states, self._pulls(batch.states, batch.partners))]

    def _pullback_shortcuts(self, batch: Batch) -> list[Shortcut]:
        return []

    def _covariances(self, states: Tensor) -> Tensor:
        """Σ(s) [B, m, m] for `states` [B, D] or [B]; or the one Σ [m, m] of all states."""
        if self._state_covariance is None:
            return self.covariance
        if states.is_floating_point():
            found = self._state_covariance(states.reshape(-1, states.shape[-1]))
            found = found.reshape(*states.shape[:-1], *self.covariance.shape)
        else:
            found = self._state_covariance(self._all_states())[states]
        return found * self.covariance[0, 0]

    def _outputs(self, states: Tensor) -> Tensor:
        """For continuous actions and a Σ(s), the mean is followed by Σ(s)'s Cholesky factor."""
        outputs = super()._outputs(states)
        if self.spaces.actions is not None or self._state_covariance is None:
            return outputs
        roots = torch.linalg.cholesky(self._covariances(states)).flatten(-2)
        return torch.cat([outputs, roots.expand(*outputs.shape[:-1], -1)], -1)

    def _law_of(self, outputs: Tensor) -> Distribution:
        if self.spaces.actions is not None:
            return super()._law_of(outputs)
        root, dim = torch.linalg.cholesky(self.covariance), self.spaces.action_dim
        if self._state_covariance is not None:
            outputs, root = outputs[..., :dim], outputs[..., dim:].unflatten(-1, (dim, dim))
        return MultivariateNormal(outputs, scale_tril=root, validate_args=False)

    def _log_likelihood_of(self, outputs: Tensor, actions: Tensor) -> Tensor:
        if self.spaces.actions is not None:
            return super()._log_likelihood_of(outputs, actions)
        return self._law_of(outputs).log_prob(actions.to(outputs.dtype))

    def _pulls(self, states: Tensor, actions: Tensor) -> Tensor:
        vectors = actions if self.spaces.actions is None else self.spaces.actions[actions]
        gaps = vectors - self.expected_action(states)
        if self._state_covariance is None:
            return gaps @ self.covariance.inverse()
        return (self._covariances(states).inverse() @ gaps[..., None])[..., 0]

    def _sigma(self) -> float:
        return deviation(self)

    def _divergence(self, old: Tensor, new: Tensor) -> Tensor:
        if self.spaces.actions is not None:
            return super()._divergence(old, new)
        if self._state_covariance is not None:
            return kl_divergence(self._law_of(old), self._law_of(new))
        return ((new - old) @ self.covariance.inverse() * (new - old)).sum(-1) / 2

    def _on_grid(self, states: Tensor) -> Tensor:
        actions = self.spaces.actions
        assert actions is not None
        pulled = actions @ self._covariances(states).inverse()
        if self._state_covariance is not None:
            return ((self.mean(states)[..., None, :] - actions / 2) * pulled).sum(-1).softmax(-1)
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
        diagonal &= self._state_covariance is None or self._state_covariance.diagonal
        return kitaev_webb_circuit(probs, dim if product and diagonal else 1)


def deviation(policy: Gaussian) -> float:
    """σ: the root of the mean variance of the action's coordinates, over typical states."""
    variance, varying = policy.covariance.detach().diagonal().mean(), policy._state_covariance
    return float((variance if varying is None else variance * varying.mean_variance()).sqrt())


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

    states, vectors = real_states(policy.spaces, states), policy.spaces.state_vectors
    directions = paired(directions)
    return Batch(policy, policy.trainable(), along, states.detach(), directions.detach(), vectors)


class GaussianPolicy(Gaussian, KernelPolicy):
    """The Gaussian kernel policy: μ(s) = a₀ + Σ_i κ(s, c_i) M β_i.

    a₀ is the middle of the actions, so that β = 0 favours no side.

    Args:
        env: the environment. A bounded continuous action's range is scaled to [−1, 1].
        kernel: κ, as a name or a GPyTorch kernel; by default "delta" on discrete states and
            "matern" on vectors.
        centres: how many to choose from the environment's typical states, or an array [N, D].
        mixing: M, [m, m], positive semidefinite; by default the identity. Over complex actions
            it may be Hermitian.
        learn_kernel: train the kernel's parameters along with the weights.
        kernel_options: the options of a named kernel; see `make_kernel`.
        options: `sigma`, the standard deviation, by default half the range of the actions, or a
            function or module from states [B, D] to deviations [B, m] or covariances [B, m, m],
            whose parameters then train too; or `covariance`, a constant Σ as its diagonal [m] or
            in full [m, m]; and `simulator`.

    Attributes:
        weights: β, [N, m]. Over complex actions, m counts each real and imaginary part.
        covariance: Σ, [m, m]. Where `sigma` is a function, it is the identity times the factor by
            which Σ(s) has shrunk; see `covariances`.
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
        self.basis.complex_weights = self.spaces.complex_actions
        if mixing is not None and self.spaces.complex_actions:
            mixing = on_real_actions(self.spaces, as_numbers("mixing", mixing))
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
