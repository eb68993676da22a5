"""Policies that wrap a user's own neural network."""

import contextlib
from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor, nn

from qrkhs._core.registry import Registry
from qrkhs.envs import Environment
from qrkhs.modules.policies.base import Policy
from qrkhs.modules.policies.calling import Batching, call, find_calling
from qrkhs.modules.policies.checks import check_network
from qrkhs.modules.policies.gaussian import Gaussian, deviation
from qrkhs.modules.policies.trials import trial_states

NETWORKS: Registry[nn.Module] = Registry("network", nn.Module, {})


class _WithNetwork(Policy):
    """A policy that holds a network in evaluation mode, in float64 if the network allows it."""

    network: nn.Module
    _network_dtype: torch.dtype | None = None  # set if the network cannot run in float64
    __batching: Batching = "batch"

    def _adopt(
        self, network: nn.Module | str, options: dict[str, Any] | None, width: int, env: Environment
    ) -> None:
        """Build the network, find out how to call it, and check that it has `width` outputs."""
        self.network = NETWORKS.build(network, **options or {})
        states = trial_states(env, width)

        def misfit(outputs: Tensor) -> str | None:
            shape = str(["B", *outputs.shape[1:]]).replace("'", "")
            return None if outputs.shape == (len(states), width) else f"gives {shape}"

        demand = f"the network must map [B, {self.spaces.state_dim}] to [B, {width}]"
        dtype, self.__batching = find_calling(self.network, states, misfit, demand)
        self._network_dtype = None if dtype == torch.float64 else dtype
        check_network(self, self.network, dtype, self._network_outputs, states)
        self.network.to(env.device, dtype).eval()
        with torch.no_grad(), contextlib.suppress(Exception):  # it may create tensors on first use
            self._network_outputs(torch.zeros_like(states[:2]))

    def _network_outputs(self, states: Tensor) -> Tensor:
        # In training mode, dropout and batch statistics would make π depend on more than the state.
        if any(part.training for part in self.network.modules()):
            self.network.eval()
        dtype = next(self.network.parameters(), states).dtype
        outputs = call(self.network, states.to(dtype), self.__batching)
        outputs = outputs.reshape(*states.shape[:-1], -1) if outputs.dim() < 2 else outputs
        return outputs.double() if self._network_dtype else outputs.to(dtype)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """Cast or move the module, but keep a float32-only network in float32."""
        super()._apply(fn, recurse)
        if self._network_dtype is not None:
            self.network.to(self._network_dtype)
        return self


class NetworkPolicy(_WithNetwork):
    """A softmax policy whose logits z(s) are the outputs of a network.

        π(a|s) ∝ exp(z_a(s)),   ∇log π(a|s) = ∇z_a(s) − E[∇z_a′(s) | s]

    Trainers and `make_policy` wrap a plain `nn.Module` in this class. It is a classical policy that
    is not in the paper.

    The network is trained in place. It is kept in evaluation mode, and converted to float64 unless
    it only runs in float32. If it cannot take a batch, it is called on one state at a time.

    Args:
        env: an environment with discrete actions.
        network: a module from states [B, D] to logits [B, A], or its class as "module.Class".
        network_options: the arguments of that class.
    """

    def __init__(
        self,
        env: Environment,
        network: nn.Module | str,
        *,
        network_options: dict[str, Any] | None = None,
    ) -> None:
        super().__init__(env)
        self._adopt(network, network_options, self.n_actions, env)

    def forward(self, states: Tensor) -> Tensor:
        """Return the probabilities [B, A] for `states` [B, D]."""
        return self._network_outputs(states).softmax(-1)

    def _step_scale(self) -> float:
        return 0.05  # a network's weights are of order 1/√width, and their changes add up


class DeterministicPolicy(Gaussian, _WithNetwork):
    """A deterministic policy μ(s) = network(s), with Gaussian exploration around it.

        π(a|s) = 𝒩(a; μ(s), Σ),   ∇log π(a|s) = ∇μ(s)ᵀ Σ⁻¹ (a − E[a|s])

    A bounded continuous action is scaled to [−1, 1]. The network is trained in place. It is kept in
    evaluation mode, and converted to float64 unless it only runs in float32.

    Args:
        env: the environment.
        network: a module from states [B, D] to actions [B, m], or its class as "module.Class".
        network_options: the arguments of that class.
        options: `sigma`, `covariance` and `simulator`; see `GaussianPolicy`.

    References:
        Bossens, Bharti and Thompson, arXiv:2411.06650, Section 3.2 (Equation 23) and Section 6.4,
        with a network in place of the paper's representer formula for μ.
    """

    def __init__(
        self,
        env: Environment,
        network: nn.Module | str,
        *,
        network_options: dict[str, Any] | None = None,
        **options: Any,
    ) -> None:
        super().__init__(env, **options)
        self._adopt(network, network_options, self.spaces.action_dim, env)

    def mean(self, states: Tensor) -> Tensor:
        return self._network_outputs(states)

    def _step_scale(self) -> float:
        return 0.1 * deviation(self)
