"""The base class of policies, and functions that evaluate a policy at other parameters."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Generator, Tensor, nn
from torch.distributions import Categorical, Distribution

from qrkhs._core import autodiff
from qrkhs._core.compat.modules import ReleasedModule
from qrkhs._core.constructor_args import Configurable
from qrkhs._core.errors import InputError, choice
from qrkhs._core.rows import OuterRows
from qrkhs._core.sampling import categorical, unseeded
from qrkhs.circuits import Circuit, prepare_distribution
from qrkhs.circuits.circuit import qubits_for
from qrkhs.envs import Environment
from qrkhs.envs.spaces import Spaces
from qrkhs.envs.tabular.mdp import available_actions
from qrkhs.modules.kernels.quantum import SIMULATORS
from qrkhs.modules.overrides import is_unmodified
from qrkhs.modules.policies.batches import as_actions, as_states
from qrkhs.modules.policies.gradients import Batch, Shortcut, gradients
from qrkhs.modules.policies.masking import match_restriction, restrict, restricted_shortcuts
from qrkhs.modules.resizing import match_pruning
from qrkhs.modules.vectors import real_states


class Policy(Configurable, ReleasedModule):
    """A stochastic policy π(a|s). A subclass only needs to define parameters and `forward`.

    `forward(states)` maps state vectors [B, D] to action probabilities [B, A]. It is the only
    definition of the policy: sampling, `log_prob`, `entropy` and the scores ∇log π(a|s) are all
    derived from it, including any overrides, hooks and parametrisations. The policy itself can be
    called with any batch shape [..., D], or with a single state [D].

    In the arguments `states` and `actions`, floating-point tensors are vectors. Integer tensors are
    indices into the states of a finite MDP, or into the discrete actions. Complex states are
    accepted, and `forward` receives their real and imaginary parts interleaved.

    If a finite MDP has actions that are not available, calling the policy gives them probability 0
    and renormalises the rest of what `forward` returns.

    Args:
        env: the environment, from `make_env`. The policy keeps its spaces and available actions.
        simulator: "closed-form" (float64), or "circuit" to run its circuits on TorchQuantum.

    Attributes:
        spaces: holds `state_dim` and `action_dim`, and the vectors of all `states` and `actions`
            where there are finitely many.

    Examples:
        >>> from qrkhs.envs import make_env
        >>> class Linear(Policy):
        ...     def __init__(self, env):
        ...         super().__init__(env)
        ...         shape = self.spaces.state_dim, self.n_actions
        ...         self.weights = nn.Parameter(torch.zeros(shape, dtype=torch.float64))
        ...
        ...     def forward(self, states):
        ...         return (states @ self.weights).softmax(-1)
        >>> Linear(make_env("state-control")).probabilities()[0].tolist()
        [0.25, 0.25, 0.25, 0.25]

    References:
        Bossens, Bharti and Thompson, arXiv:2411.06650, Definition 2.1, for the policy evaluation
        oracle Π that `circuit` returns.
    """

    # True if `forward` accepts parameters with leading batch axes (the kernel's excepted).
    _broadcasts = False
    _continuous_actions = False
    _divergence_: Callable[..., Tensor]  # a reserved name; see `_core/compat/members.py`

    def __init__(self, env: Environment, simulator: str = "closed-form") -> None:
        nn.Module.__init__(self)
        self.spaces = Spaces(**env.spaces.arguments())
        self.simulator = choice("simulator", simulator, SIMULATORS)
        self._generator = unseeded()
        if self.spaces.actions is None and not self._continuous_actions:
            raise InputError(
                f"{type(self).__name__} needs discrete actions; use the gaussian policy here"
            )
        available = available_actions(env)
        # A circuit inside another policy may have a different number of outputs.
        if available is not None and available.shape[1] == self.n_actions:
            restrict(self, available)

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        """Call `forward` on real vectors [B, D], and restore the batch shape of the input."""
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
        """The device that holds the parameters."""
        return next(self.parameters()).device

    @property
    def n_actions(self) -> int:
        """The number of actions, A. It raises an error if the actions are continuous."""
        if self.spaces.actions is None:
            raise InputError("continuous actions cannot be counted; use a task with discrete ones")
        return len(self.spaces.actions)

    def trainable(self) -> list[nn.Parameter]:
        """Return the trainable parameters, in the order in which flat gradients [d] hold them."""
        return [parameter for parameter in self.parameters() if parameter.requires_grad]

    def probabilities(self) -> Tensor:
        """Return the differentiable table π(a|s) of a finite MDP, [S, A]."""
        return self(self._all_states())

    def distribution(self, states: Any) -> Distribution:
        """Return π(·|s) as a differentiable `torch.distributions` object.

        It is a `Categorical` over action indices, or a `MultivariateNormal` over continuous
        actions. Its batch shape is that of `states`, which are vectors [..., D] or indices [...].
        """
        return self._distribution_from_outputs_(self._outputs(as_states(self.spaces, states)))

    def log_prob(self, states: Any, actions: Any) -> Tensor:
        """Return the differentiable log π(a|s), [...]. It is −∞ for an action of probability 0.

        Args:
            states: vectors [..., D], or indices [...].
            actions: indices [...], or continuous actions [..., m]. They broadcast with `states`.
        """
        outputs = self._outputs(as_states(self.spaces, states))
        return self._log_likelihood_of(outputs, as_actions(self.spaces, actions, outputs.device))

    def entropy(self, states: Any) -> Tensor:
        """Return the entropy of π(·|s) in nats, for `states` as vectors [..., D] or indices [...].

        It is differentiable, even where some action has probability 0.
        """
        outputs = self._outputs(as_states(self.spaces, states))
        if self.spaces.actions is None:
            return self._distribution_from_outputs_(outputs).entropy()
        return -(outputs * _safe_log(outputs).nan_to_num(neginf=0.0)).sum(-1)

    @torch.no_grad()
    def divergence(self, states: Any, old: Tensor, new: Tensor) -> Tensor:
        """Return KL(π_old(·|s) ‖ π_new(·|s)) for each state, [...].

        Args:
            states: vectors [..., D], or indices [...].
            old: the flat parameters [d] of π_old, in the order of `trainable()`.
            new: the flat parameters [d] of π_new.
        """
        states = as_states(self.spaces, states)
        outputs, parameters = [], self.trainable()
        for point in (old, new):
            with autodiff.moved_to(parameters, point):
                outputs.append(self._outputs(states))
        return self._divergence(*outputs)

    def sample(self, states: Tensor, generator: Generator, greedy: bool = False) -> Tensor:
        """Sample one action for each state, as indices [B] or as continuous actions [B, m].

        Args:
            states: vectors [B, D], or indices [B].
            generator: the source of randomness.
            greedy: take the most probable action instead of sampling.
        """
        probs = self(self.spaces.state_vectors(states))
        return probs.argmax(-1) if greedy else categorical(probs, generator)

    @torch.no_grad()
    def act(
        self, observation: Any, greedy: bool | None = None, generator: Generator | None = None
    ) -> Any:
        """Return an action for one observation, in the form that the environment accepts.

        Args:
            observation: one observation, as the environment returns it.
            greedy: take the most probable action. The default matches the value that a run reports:
                stochastic on a finite MDP, and greedy on a sampled or discretised environment.
            generator: the source of randomness; by default an unseeded one.
        """
        if greedy is None:
            greedy = self.spaces.states is None or self.spaces.gridded
        states = self.spaces.encode(observation, self.device)
        return self.spaces.action(self.sample(states, generator or self._generator, greedy))

    def scores(self, states: Tensor, actions: Tensor) -> OuterRows:
        """Return the scores ∇log π(a|s) as rows; `.dense()` turns them into a matrix [B, d].

        The columns follow the order of `trainable()`. The scores always equal autograd's gradients
        through `forward`; a closed form is used only where it gives the same result. An action of
        probability 0 has the score 0.

        Args:
            states: vectors [B, D], or indices [B].
            actions: indices [B], or continuous actions [B, m].
        """
        batch = score_batch(self, states, actions)
        return gradients(batch, restricted_shortcuts(batch, self._score_shortcuts(batch)))

    def all_scores(self) -> OuterRows:
        """Return the scores of all state-action pairs of a finite MDP; (s, a) is row s·A + a."""
        pairs = torch.arange(len(self._all_states()) * self.n_actions, device=self.device)
        return self.scores(pairs // self.n_actions, pairs % self.n_actions)

    def circuit(self) -> Circuit:
        """Return the policy oracle Π, which acts on the registers "state" and "action".

        Π |s⟩|0⟩ = |s⟩ Σ_a √π(a|s) |a⟩
        """
        return self._coherent(prepare_distribution(self.probabilities(), "action"))

    def constrain(self) -> None:
        """Project the parameters onto their allowed range. Trainers call this after each step."""

    def _score_shortcuts(self, batch: Batch) -> list[Shortcut]:
        """Return faster ways than autograd to compute the scores, with the closed form first."""
        return []

    def _step_scale(self) -> float:
        """Return the learning-rate scale: the size of a parameter change that alters π a lot."""
        return 1.0

    def _outputs(self, states: Tensor) -> Tensor:
        """Return the outputs of `forward` for states given as vectors or as indices."""
        states = real_states(self.spaces, states)
        return self(states) if states.is_floating_point() else self.probabilities()[states]

    def _distribution_from_outputs_(self, outputs: Tensor) -> Distribution:
        """Return the action distribution that outputs of `forward` describe."""
        return Categorical(logits=_safe_log(outputs))

    def _log_likelihood_of(self, outputs: Tensor, actions: Tensor) -> Tensor:
        """Return log π(a|s) from outputs of `forward`, broadcast against the actions."""
        shape = torch.broadcast_shapes(outputs.shape[:-1], actions.shape)
        chosen = outputs.expand(*shape, -1).gather(-1, actions.expand(shape)[..., None])
        return _safe_log(chosen[..., 0])

    def _divergence(self, old: Tensor, new: Tensor) -> Tensor:
        """Return KL(old ‖ new) for each state, from two outputs of `forward`."""
        return (torch.xlogy(old, old) - torch.xlogy(old, new.clamp_min(1e-300))).sum(-1)

    def _all_states(self) -> Tensor:
        """Return the vectors of all states, [S, D]. It is an error unless the MDP is finite."""
        if self.spaces.states is None:
            raise InputError(
                "this needs a finite MDP, whose states can be listed; "
                "on other tasks call policy(states) or policy.act(observation)"
            )
        return self.spaces.states

    def _coherent(self, circuit: Circuit) -> Circuit:
        """Turn a circuit that is batched over the states into one controlled on the state."""
        return circuit.multiplexed("state", qubits_for(len(self._all_states())))

    def _load_from_state_dict(
        self, state_dict: dict[str, Any], prefix: str, *args: Any, **kwargs: Any
    ) -> None:
        match_pruning(self, state_dict, prefix)
        match_restriction(self, state_dict, prefix)
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)


def _safe_log(probs: Tensor) -> Tensor:
    """Return log p, with gradient 0 where p is so small that 1/p would overflow."""
    tiny = torch.finfo(probs.dtype).tiny / torch.finfo(probs.dtype).eps
    return torch.where(probs > tiny, probs.clamp_min(tiny).log(), probs.detach().log())


def score_batch(policy: Policy, states: Tensor, actions: Tensor) -> Batch:
    """Return the batch of log-probabilities whose gradients are the scores."""

    def log_prob(states: Tensor, actions: Tensor) -> Tensor:
        return policy._log_likelihood_of(policy._outputs(states), actions)

    states, vectors = real_states(policy.spaces, states), policy.spaces.state_vectors
    return Batch(policy, policy.trainable(), log_prob, states.detach(), actions.detach(), vectors)


def step_scale(policy: Policy) -> float:
    """Return the learning-rate scale: the size of a parameter change that alters π a lot."""
    return policy._step_scale()


def call_at(policy: Policy, method: str, points: Tensor, *args: Any) -> Any:
    """Call a method of the policy with its trainable parameters replaced by `points`.

    `points` is one flat vector [d], or a batch [B, d] if the policy `broadcasts`.
    """
    names = {id(parameter): name for name, parameter in policy.named_parameters()}
    trainable = policy.trainable()
    values = zip(trainable, autodiff.unflatten(points, trainable), strict=True)
    tensors = {names[id(parameter)]: value.to(parameter.dtype) for parameter, value in values}
    return autodiff.call_with(policy, tensors, lambda: getattr(policy, method)(*args))


def broadcasts(policy: Policy) -> bool:
    """Return True if `call_at` accepts a batch of parameter vectors for this policy."""
    kernel = any(p.requires_grad and ".kernel." in name for name, p in policy.named_parameters())
    return policy._broadcasts and not kernel and is_unmodified(policy)


def probabilities_at(policy: Policy, points: Tensor) -> Tensor:
    """Return the tables π(a|s), [B, S, A], at the parameter vectors `points` [B, d]."""
    if broadcasts(policy):
        return call_at(policy, "probabilities", points)
    return torch.stack([call_at(policy, "probabilities", point) for point in points])
