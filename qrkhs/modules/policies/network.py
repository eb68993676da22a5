"""Policies made of a user's own network."""

from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor, nn

from qrkhs._core.errors import InputError, first_line
from qrkhs._core.registry import Registry
from qrkhs.envs import Environment
from qrkhs.modules.policies.base import Policy
from qrkhs.modules.policies.gaussian import Gaussian

NETWORKS: Registry[nn.Module] = Registry("network", nn.Module, {})


class _WithNetwork(Policy):
    """Holds a network, in float64 if it runs in that, and in evaluation mode."""

    network: nn.Module
    _network_dtype: torch.dtype | None = None  # set where the network insists on one

    def _adopt(
        self, network: nn.Module | str, options: dict[str, Any] | None, width: int, env: Environment
    ) -> None:
        # Dropout and batch statistics would make the policy more than a function of the state.
        self.network = NETWORKS.build(network, **options or {}).to(env.device).eval()
        probe = torch.zeros(2, self.spaces.state_dim, device=env.device)
        found: list[Any] = []
        for dtype in (torch.float64, torch.float32):
            try:
                with torch.no_grad():
                    outputs = self.network.to(dtype)(probe.to(dtype))
            except (RuntimeError, TypeError, IndexError) as error:
                found.append(f"fails ({first_line(error)})")
                continue
            if isinstance(outputs, Tensor) and outputs.shape == (2, width):
                self._network_dtype = None if dtype == torch.float64 else dtype
                return
            shape = ["B", *outputs.shape[1:]] if isinstance(outputs, Tensor) else None
            found.append(f"gives {shape or type(outputs).__name__}".replace("'", ""))
        raise InputError(
            f"the network must map [B, {self.spaces.state_dim}] to [B, {width}], but {found[0]}"
        )

    def _network_outputs(self, states: Tensor) -> Tensor:
        dtype = next(self.network.parameters(), states).dtype
        outputs = self.network(states.to(dtype))
        return outputs.double() if self._network_dtype else outputs.to(dtype)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        super()._apply(fn, recurse)
        if self._network_dtype is not None:
            self.network.to(self._network_dtype)
        return self


class NetworkPolicy(_WithNetwork):
    """π(·|s) = softmax(network(s)). Trainers and `make_policy` wrap a bare module in this.

    The network is trained in place. It is put in evaluation mode, and converted to float64 unless
    it runs in float32 only.

    Args:
        env: an environment whose actions can be listed.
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
        """Probabilities [B, A] for `states` [B, D]."""
        return self._network_outputs(states).softmax(-1)

    def _step_scale(self) -> float:
        return 0.05  # a network's weights are of about 1/√width, and many act together


class DeterministicPolicy(Gaussian, _WithNetwork):
    """μ(s) = network(s), with Gaussian exploration. A bounded action's range is [−1, 1].

    The network is trained in place. It is put in evaluation mode, and converted to float64 unless
    it runs in float32 only.

    Args:
        env: the environment.
        network: a module from states [B, D] to actions [B, m], or its class as "module.Class".
        network_options: the arguments of that class.
        options: `sigma`, `covariance` and `simulator`, as for `GaussianPolicy`.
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
        return 0.1 * self._sigma()
