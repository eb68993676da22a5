"""What all policies share."""

import contextlib
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Generator, Tensor, nn
from torch.func import functional_call

from qrkhs._core import autodiff
from qrkhs._core.errors import InputError, choice
from qrkhs._core.recipes import Configurable, own_class
from qrkhs._core.rows import OuterRows
from qrkhs._core.sampling import categorical, unseeded
from qrkhs.circuits import Circuit, prepare_distribution
from qrkhs.circuits.circuit import qubits_for
from qrkhs.envs import Environment
from qrkhs.envs.spaces import Spaces
from qrkhs.modules.kernels.quantum import SIMULATORS


class Policy(Configurable, nn.Module):
    """A stochastic policy. A subclass needs only parameters and `forward`.

    `forward(states)` maps state vectors [B, D] to probabilities [B, A].
    """

    # Whether `forward` broadcasts over leading axes of the parameters outside the kernel.
    _broadcasts = False
    _continuous_actions = False

    def __init__(self, env: Environment, simulator: str = "closed-form") -> None:
        nn.Module.__init__(self)
        self.spaces = Spaces(**env.spaces.arguments())
        self.simulator = choice("simulator", simulator, SIMULATORS)
        self._generator = unseeded()
        if self.spaces.actions is None and not self._continuous_actions:
            raise InputError(
                f"{type(self).__name__} needs discrete actions; use the gaussian policy here"
            )

    @property
    def device(self) -> torch.device:
        """Where the parameters are."""
        return next(self.parameters()).device

    @property
    def n_actions(self) -> int:
        """A."""
        if self.spaces.actions is None:
            raise InputError("continuous actions cannot be counted; use a task with discrete ones")
        return len(self.spaces.actions)

    def trainable(self) -> list[nn.Parameter]:
        """The parameters that flat gradients refer to, in order."""
        return [parameter for parameter in self.parameters() if parameter.requires_grad]

    def probabilities(self) -> Tensor:
        """π(a|s) on a finite MDP, [S, A], differentiable."""
        return self(self._all_states())

    def sample(self, states: Tensor, generator: Generator, greedy: bool = False) -> Tensor:
        """A batch of actions; with `greedy`, the likeliest ones."""
        probs = self(self.spaces.state_vectors(states))
        return probs.argmax(-1) if greedy else categorical(probs, generator)

    @torch.no_grad()
    def act(
        self, observation: Any, greedy: bool | None = None, generator: Generator | None = None
    ) -> Any:
        """An action that the environment accepts.

        By default this plays the policy whose value a run reports: the stochastic one on a
        finite MDP, and the greedy one elsewhere.
        """
        greedy = self.spaces.states is None if greedy is None else greedy
        states = self.spaces.encode(observation, self.device)
        action = self.spaces.decode(self.sample(states, generator or self._generator, greedy))[0]
        listed = self.spaces.actions is not None
        return int(action) if listed and not action.shape else np.asarray(action)

    def scores(self, states: Tensor, actions: Tensor) -> OuterRows:
        """∇log π(a|s) for a batch; `.dense()` gives [B, d]. Impossible actions get zero."""
        numbered = not states.is_floating_point()
        with torch.enable_grad():
            probs = self.probabilities() if numbered else self(states).gather(1, actions[:, None])
            slopes = autodiff.jacobian(probs, self.trainable())
        probs = probs.detach().reshape(-1, 1)
        rows = OuterRows.of(torch.where(probs > 0, slopes / probs, 0))
        return rows[states * self.n_actions + actions] if numbered else rows

    def all_scores(self) -> OuterRows:
        """The scores of every state-action pair of a finite MDP; pair (s, a) is row s·A + a."""
        pairs = torch.arange(len(self._all_states()) * self.n_actions, device=self.device)
        return self.scores(pairs // self.n_actions, pairs % self.n_actions)

    def circuit(self) -> Circuit:
        """The policy oracle Π, which prepares the register "action" given the register "state"."""
        return self._coherent(prepare_distribution(self.probabilities(), "action"))

    def constrain(self) -> None:
        """Move the parameters back into their allowed range. Trainers call it after each step."""

    def _step_scale(self) -> float:
        """A change of all parameters by this much is a large change of the policy."""
        return 1.0

    def _outputs(self, states: Tensor) -> Tensor:
        """`forward` for states given as vectors or by number."""
        return self(states) if states.is_floating_point() else self.probabilities()[states]

    def _divergence(self, old: Tensor, new: Tensor) -> Tensor:
        """KL(old ‖ new) in each state, from two results of `forward`."""
        return (torch.xlogy(old, old) - torch.xlogy(old, new.clamp_min(1e-300))).sum(-1)

    def _all_states(self) -> Tensor:
        if self.spaces.states is None:
            raise InputError(
                "this needs a finite MDP, whose states can be listed; "
                "on other tasks call policy(states) or policy.act(observation)"
            )
        return self.spaces.states

    def _coherent(self, circuit: Circuit) -> Circuit:
        return circuit.multiplexed("state", qubits_for(len(self._all_states())))


@contextlib.contextmanager
def closed_form(policy: Policy) -> Iterator[None]:
    """Evaluate in float64 without circuits, for as long as the block lasts."""
    parts: list[Any] = [m for m in policy.modules() if getattr(m, "simulator", None) == "circuit"]
    for part in parts:
        part.simulator = "closed-form"
    try:
        yield
    finally:
        for part in parts:
            part.simulator = "circuit"


class _Method(nn.Module):
    """Lets `functional_call` reach a method other than `forward`."""

    def __init__(self, policy: Policy, name: str) -> None:
        super().__init__()
        self.policy, self.name = policy, name

    def forward(self, *args: Any) -> Any:
        return getattr(self.policy, self.name)(*args)


def call_at(policy: Policy, method: str, points: Tensor, *args: Any) -> Any:
    """A method's result at other trainable parameters: [d], or [B, d] if it `broadcasts`."""
    wrapper = _Method(policy, method)
    named = {name: p for name, p in wrapper.named_parameters() if p.requires_grad}
    values = autodiff.unflatten(points, list(named.values()))
    return functional_call(wrapper, dict(zip(named, values, strict=True)), args)


def broadcasts(policy: Policy) -> bool:
    """Whether `call_at` takes a batch of parameter vectors."""
    kernel = any(p.requires_grad and ".kernel." in name for name, p in policy.named_parameters())
    return vars(own_class(policy)).get("_broadcasts", False) and not kernel


def probabilities_at(policy: Policy, points: Tensor) -> Tensor:
    """The tables [B, S, A] of parameter vectors [B, d]."""
    if broadcasts(policy):
        return call_at(policy, "probabilities", points)
    return torch.stack([call_at(policy, "probabilities", point) for point in points])
