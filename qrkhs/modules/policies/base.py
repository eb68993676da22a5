"""What all policies share."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Generator, Tensor, nn
from torch.distributions import Categorical, Distribution

from qrkhs._core import autodiff
from qrkhs._core.compat.modules import ReleasedModule
from qrkhs._core.errors import InputError, choice
from qrkhs._core.registry import Configurable
from qrkhs._core.rows import OuterRows
from qrkhs._core.sampling import categorical, unseeded
from qrkhs.circuits import Circuit, prepare_distribution
from qrkhs.circuits.circuit import qubits_for
from qrkhs.envs import Environment
from qrkhs.envs.spaces import Spaces
from qrkhs.modules.kernels.quantum import SIMULATORS
from qrkhs.modules.overrides import is_unmodified
from qrkhs.modules.policies.batches import as_actions, as_states
from qrkhs.modules.policies.gradients import Batch, Shortcut, gradients
from qrkhs.modules.resizing import match_pruning
from qrkhs.modules.vectors import real_states


class Policy(Configurable, ReleasedModule):
    """A stochastic policy. A subclass needs only parameters and `forward`.

    `forward(states)` maps state vectors [B, D] to probabilities [B, A], and is the one definition
    of the policy: sampling, `log_prob`, `entropy` and `scores` all follow from it, with whatever
    overrides, hooks and parametrisations it has. Calling the policy takes any batch shape
    [..., D], or one state [D].

    Where a method takes `states` or `actions`, floats are vectors and integers are numbers of
    the states of a finite MDP or of listed actions. Complex states may be given as they are;
    `forward` gets the real and the imaginary part of each coordinate in turn.

    Args:
        env: the environment, from `make_env`. Only its spaces are kept.
        simulator: "closed-form" (float64), or "circuit" to run its circuits on TorchQuantum.

    Attributes:
        spaces: `state_dim`, `action_dim`, and the vectors of listed `states` and `actions`.
    """

    # Whether `forward` broadcasts over leading axes of the parameters outside the kernel.
    _broadcasts = False
    _continuous_actions = False
    _divergence_: Callable[..., Tensor]  # see `_core/compat/members.py`

    def __init__(self, env: Environment, simulator: str = "closed-form") -> None:
        nn.Module.__init__(self)
        self.spaces = Spaces(**env.spaces.arguments())
        self.simulator = choice("simulator", simulator, SIMULATORS)
        self._generator = unseeded()
        if self.spaces.actions is None and not self._continuous_actions:
            raise InputError(
                f"{type(self).__name__} needs discrete actions; use the gaussian policy here"
            )

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        states = args[0] if len(args) == 1 else None
        if isinstance(states, Tensor) and states.is_complex():
            return self(real_states(self.spaces, states), **kwargs)
        vectors = isinstance(states, Tensor) and states.is_floating_point()
        if not vectors or args[0].dim() == 2 or args[0].shape[-1:] != (self.spaces.state_dim,):
            return super().__call__(*args, **kwargs)
        outputs = super().__call__(args[0].reshape(-1, self.spaces.state_dim), **kwargs)
        return outputs.reshape(*outputs.shape[:-2], *args[0].shape[:-1], outputs.shape[-1])

    @property
    def device(self) -> torch.device:
        """Where the parameters are."""
        return next(self.parameters()).device

    @property
    def n_actions(self) -> int:
        """The number of actions, A. Continuous actions are refused."""
        if self.spaces.actions is None:
            raise InputError("continuous actions cannot be counted; use a task with discrete ones")
        return len(self.spaces.actions)

    def trainable(self) -> list[nn.Parameter]:
        """The parameters that flat gradients [d] refer to, in order."""
        return [parameter for parameter in self.parameters() if parameter.requires_grad]

    def probabilities(self) -> Tensor:
        """The table π(a|s) of a finite MDP, [S, A], differentiable."""
        return self(self._all_states())

    def distribution(self, states: Any) -> Distribution:
        """π(·|s) as a differentiable `torch.distributions` object.

        It is a `Categorical` over action numbers, or a `MultivariateNormal` over continuous
        actions. Its batch shape is that of `states`: vectors [..., D] or numbers [...].
        """
        return self._law_of(self._outputs(as_states(self.spaces, states)))

    def log_prob(self, states: Any, actions: Any) -> Tensor:
        """log π(a|s), [...], differentiable. An impossible action gives −∞.

        Args:
            states: vectors [..., D], or numbers [...].
            actions: numbers [...], or continuous actions [..., m]. They broadcast with `states`.
        """
        outputs = self._outputs(as_states(self.spaces, states))
        return self._log_likelihood_of(outputs, as_actions(self.spaces, actions, outputs.device))

    def entropy(self, states: Any) -> Tensor:
        """The entropy of π(·|s) in nats, [...], for `states` as vectors [..., D] or numbers [...].

        It is differentiable, also where some action is impossible.
        """
        outputs = self._outputs(as_states(self.spaces, states))
        if self.spaces.actions is None:
            return self._law_of(outputs).entropy()
        return -(outputs * _log(outputs).nan_to_num(neginf=0.0)).sum(-1)

    @torch.no_grad()
    def divergence(self, states: Any, old: Tensor, new: Tensor) -> Tensor:
        """KL(π_old(·|s) ‖ π_new(·|s)), [...].

        Args:
            states: vectors [..., D], or numbers [...].
            old: flat parameters [d], in the order of `trainable()`.
            new: other flat parameters [d].
        """
        states = as_states(self.spaces, states)
        return self._divergence(*(call_at(self, "_outputs", point, states) for point in (old, new)))

    def sample(self, states: Tensor, generator: Generator, greedy: bool = False) -> Tensor:
        """One action for each state: numbers [B], or continuous actions [B, m].

        Args:
            states: vectors [B, D], or numbers [B].
            generator: the source of randomness.
            greedy: take the likeliest action instead of drawing one.
        """
        probs = self(self.spaces.state_vectors(states))
        return probs.argmax(-1) if greedy else categorical(probs, generator)

    @torch.no_grad()
    def act(
        self, observation: Any, greedy: bool | None = None, generator: Generator | None = None
    ) -> Any:
        """An action that the environment accepts.

        Args:
            observation: one observation, as the environment gives it.
            greedy: take the likeliest action. By default this plays the policy whose value a run
                reports: the stochastic one on a finite MDP, and the greedy one elsewhere.
            generator: the source of randomness; by default an unseeded one.
        """
        played = self.spaces.states is None or self.spaces.gridded
        greedy = played if greedy is None else greedy
        states = self.spaces.encode(observation, self.device)
        return self.spaces.action(self.sample(states, generator or self._generator, greedy))

    def scores(self, states: Tensor, actions: Tensor) -> OuterRows:
        """∇log π(a|s) in the order of `trainable()`; `.dense()` gives [B, d].

        They are autograd's gradients of `forward`. A closed form is used where it gives the same.
        Impossible actions get zero.

        Args:
            states: vectors [B, D], or numbers [B].
            actions: numbers [B], or continuous actions [B, m].
        """
        batch = score_batch(self, states, actions)
        return gradients(batch, self._score_shortcuts(batch))

    def all_scores(self) -> OuterRows:
        """The scores of every state-action pair of a finite MDP; pair (s, a) is row s·A + a."""
        pairs = torch.arange(len(self._all_states()) * self.n_actions, device=self.device)
        return self.scores(pairs // self.n_actions, pairs % self.n_actions)

    def circuit(self) -> Circuit:
        """The policy oracle Π, which prepares the register "action" given the register "state"."""
        return self._coherent(prepare_distribution(self.probabilities(), "action"))

    def constrain(self) -> None:
        """Move the parameters back into their allowed range. Trainers call it after each step."""

    def _score_shortcuts(self, batch: Batch) -> list[Shortcut]:
        """Faster ways to the scores than autograd, the closed form first."""
        return []

    def _step_scale(self) -> float:
        """A change of all parameters by this much is a large change of the policy."""
        return 1.0

    def _outputs(self, states: Tensor) -> Tensor:
        """`forward` for states given as vectors or by number."""
        states = real_states(self.spaces, states)
        return self(states) if states.is_floating_point() else self.probabilities()[states]

    def _law_of(self, outputs: Tensor) -> Distribution:
        """The distribution that a result of `forward` stands for."""
        return Categorical(logits=_log(outputs))

    def _log_likelihood_of(self, outputs: Tensor, actions: Tensor) -> Tensor:
        shape = torch.broadcast_shapes(outputs.shape[:-1], actions.shape)
        return _log(outputs.expand(*shape, -1).gather(-1, actions.expand(shape)[..., None])[..., 0])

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

    def _departs_from(self, table: Callable[[], Tensor]) -> bool:
        """Whether the policy was changed so that a built-in circuit's `table` is not its own."""
        return not is_unmodified(self) and not torch.allclose(
            self.probabilities(), table(), 0, 1e-6
        )

    def _load_from_state_dict(
        self, state_dict: dict[str, Any], prefix: str, *args: Any, **kwargs: Any
    ) -> None:
        match_pruning(self, state_dict, prefix)
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)


def _log(chances: Tensor) -> Tensor:
    """The logarithm, with slope 0 where a chance is so small that 1/chance would overflow."""
    least = torch.finfo(chances.dtype).tiny / torch.finfo(chances.dtype).eps
    return torch.where(chances > least, chances.clamp_min(least).log(), chances.detach().log())


def score_batch(policy: Policy, states: Tensor, actions: Tensor) -> Batch:
    """The log-probabilities whose gradients are the scores."""

    def log_prob(states: Tensor, actions: Tensor) -> Tensor:
        return policy._log_likelihood_of(policy._outputs(states), actions)

    states, vectors = real_states(policy.spaces, states), policy.spaces.state_vectors
    return Batch(policy, policy.trainable(), log_prob, states.detach(), actions.detach(), vectors)


def step_scale(policy: Policy) -> float:
    """The change of all parameters that is a large change of the policy."""
    return policy._step_scale()


@contextlib.contextmanager
def closed_form(policy: Policy) -> Iterator[None]:
    """Evaluate in float64 without circuits, for as long as the block lasts."""
    parts: list[Any] = [m for m in policy.modules() if vars(m).get("simulator") == "circuit"]
    for part in parts:
        part.simulator = "closed-form"
    try:
        yield
    finally:
        for part in parts:
            part.simulator = "circuit"


def call_at(policy: Policy, method: str, points: Tensor, *args: Any) -> Any:
    """A method's result at other trainable parameters: [d], or [B, d] if it `broadcasts`."""
    names, trainable = {id(p): name for name, p in policy.named_parameters()}, policy.trainable()
    values = zip(trainable, autodiff.unflatten(points, trainable), strict=True)
    tensors = {names[id(parameter)]: value.to(parameter.dtype) for parameter, value in values}
    return autodiff.call_with(policy, tensors, lambda: getattr(policy, method)(*args))


def broadcasts(policy: Policy) -> bool:
    """Whether `call_at` takes a batch of parameter vectors."""
    kernel = any(p.requires_grad and ".kernel." in name for name, p in policy.named_parameters())
    return policy._broadcasts and not kernel and is_unmodified(policy)


def probabilities_at(policy: Policy, points: Tensor) -> Tensor:
    """The tables [B, S, A] of parameter vectors [B, d]."""
    if broadcasts(policy):
        return call_at(policy, "probabilities", points)
    return torch.stack([call_at(policy, "probabilities", point) for point in points])
