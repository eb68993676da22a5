"""The base class of critics: a state value plus a linear model, fitted by ridge regression."""

from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from qrkhs._core import autodiff
from qrkhs._core.constructor_args import Configurable
from qrkhs._core.errors import InputError, whole, within
from qrkhs._core.rows import OuterRows
from qrkhs.envs import Environment
from qrkhs.modules.critics.baseline import StateValue
from qrkhs.modules.critics.penalty import PenaltySchedule
from qrkhs.modules.critics.weights import FittedModule, Weights
from qrkhs.modules.overrides import is_overridden, is_q_defined_by_forward
from qrkhs.modules.policies.base import Policy
from qrkhs.modules.ridge import Ridge

Result = TypeVar("Result")

# The default penalties. Each state of a finite MDP is seen many times, so it needs less.
_PENALTY_FINITE, _PENALTY_CONTINUOUS = 0.01, 0.1


class Critic(Configurable, FittedModule):
    """A critic that is linear in features φ, which a subclass defines in `features`.

        Q̂(s, a) = V̂(s) + ⟨w, φ(s, a)⟩

    The baseline V̂ is fitted to the returns R first. `fit` then solves the ridge regression

        w = argmin Σ_b p_b (R_b − V̂(s_b) − ⟨w, φ(s_b, a_b)⟩)² + λ‖w‖²,

    where p_b are the sample weights. The paper suggests the baseline Σ_a π(a|s) ⟨w, φ(s, a)⟩. That
    sum is zero for compatible features, so we fit V̂ separately.

    A critic is also an ordinary module, and any optimiser can train its `parameters()`. These do
    not include the policy's parameters.

    States and actions are batched as in `Rollouts`: as indices [B] where they can be enumerated,
    and otherwise as vectors [B, D] and [B, m].

    Args:
        env: the environment, from `make_env`.
        policy: the policy whose values the critic estimates.
        penalty: λ, relative to the largest mean square that the features have had in any fit.
            (Scores vanish as a policy becomes deterministic, and λ must not vanish with them.) The
            default is 0.01 on a finite MDP and 0.1 otherwise.
        baseline_centres: on a task that is not a finite MDP, the centres of V̂ or their number.
        feature_steps: the number of Adam steps that each `fit` takes on trainable parameters other
            than w and V̂, such as those of a feature network.
        feature_lr: the learning rate of those steps.
        penalty_decay: with n samples, λ is multiplied by (n / 1000)^−penalty_decay. "paper" selects
            the exponent with the best convergence rate, which is (2ν + D) / (2ν + 2D) for a Matérn
            kernel on D coordinates and 1 otherwise. The default is "paper" under
            `rollouts="match"`, and 0 otherwise.

    Attributes:
        weights: w, [F]. It is empty until the first fit, or the first call that records gradients.
        baseline: V̂, a module that maps a batch of states to values [B].

    References:
        Bossens, Bharti and Thompson, arXiv:2411.06650, Section 6.3.2: Equation 62 for the baseline
        and Equation 63 for the fit. Lemma 3.4 gives the decay of the penalty.
    """

    _sized_by_data: tuple[str, ...] = ("weights",)
    __in_forward = False
    __shrinkage = 1.0  # λₙ / penalty in the current fit; see `PenaltySchedule`

    # The reserved names by which qrkhs reaches these members; see `_core/compat/members.py`.
    _adapt_: Callable[[Tensor, Tensor], None]
    _follow_centres_: Callable[[Tensor, int], None]
    _regression_: Callable[..., Ridge]

    weights: Tensor
    scale: Tensor
    policy: Any

    def __init__(
        self,
        env: Environment,
        policy: Policy,
        penalty: float | None = None,
        baseline_centres: Any = None,
        *,
        feature_steps: int = 20,
        feature_lr: float = 0.01,
        penalty_decay: float | str | None = None,
    ) -> None:
        nn.Module.__init__(self)
        vars(self)["policy"] = policy
        default = _PENALTY_CONTINUOUS if env.spaces.states is None else _PENALTY_FINITE
        self.penalty = within("penalty", self._settle("penalty", penalty, default), "[0, inf)")
        self.__steps = whole("feature_steps", feature_steps, 0)
        self.__lr = within("feature_lr", feature_lr, "(0, inf)")
        self._penalty_schedule = PenaltySchedule(penalty_decay)
        self.baseline = StateValue(env, baseline_centres)
        self.weights = Weights(self.baseline.remaining.new_zeros(0))
        self.register_buffer("scale", self.baseline.remaining.new_zeros(()))

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        outer, self.__in_forward = self.__in_forward, True
        try:
            return self.__retry_in_float64(lambda: nn.Module.__call__(self, *args, **kwargs))
        finally:
            self.__in_forward = outer

    def features(self, states: Tensor, actions: Tensor) -> Tensor | OuterRows:
        """Return φ(s, a) for a batch of `states` and `actions`, [B, F]."""
        raise NotImplementedError

    def forward(self, states: Tensor, actions: Tensor, steps: Tensor | None = None) -> Tensor:
        """Return Q̂(s, a) for a batch of `states` and `actions`, [B].

        `steps` [B] gives the time step of each state within its episode; the default is 0.
        """
        advantage = self.advantage if is_overridden(self, "advantage") else self._linear_head
        return self.baseline(states, steps) + advantage(states, actions)

    def advantage(self, states: Tensor, actions: Tensor) -> Tensor:
        """Return Q̂(s, a) − V̂(s) for a batch of `states` and `actions`, [B].

        This is ⟨w, φ(s, a)⟩, unless a subclass or a hook has redefined Q̂ in `forward`.
        """
        if not self.__in_forward and is_q_defined_by_forward(self):
            values = self(states, actions)
            if isinstance(values, Tensor) and values.shape == states.shape[:1]:
                return values - self.baseline(states)
        return self._linear_head(states, actions)

    def action_gradient(self, states: Tensor) -> Tensor:
        """Return ∇_a Q̂(s, a) at the policy's expected action in each of the `states`, [B, m]."""
        raise InputError(
            f"{type(self).__name__} has no gradient in the action; "
            "use the deterministic or kernel-ridge critic"
        )

    @torch.no_grad()
    def fit(self, states: Tensor, actions: Tensor, advantages: Tensor, weights: Tensor) -> None:
        """Fit w to the advantages by ridge regression.

        If the features have trainable parameters, these first take `feature_steps` steps of Adam,
        and w is refitted before each step.

        Args:
            states: a batch of B states.
            actions: the actions taken in them.
            advantages: the regression targets, which are the returns minus the baseline; [B].
            weights: the sample weights, [B].
        """
        self.__shrinkage = self._penalty_schedule.factor(len(states), self._best_decay())
        data = self.__merge_repeats(states, actions, advantages, weights)
        self._adapt_(*data[:2])
        others, scale = self._other_parameters(), self.scale
        if others and self.__steps:
            optimizer = torch.optim.Adam(others, lr=self.__lr)
            for _ in range(self.__steps):
                self._fit_head(*data)
                self.scale = scale  # only the final features may raise the penalty's scale
                self.__train_features(optimizer, others, *data)
        self._fit_head(*data)

    @torch.no_grad()
    def regression(
        self, states: Tensor, actions: Tensor, weights: Tensor, metric: Tensor | None = None
    ) -> Ridge:
        """Return the factorised ridge problem that `fit` would solve, without changing w.

        For the compatible critic, its Gram matrix is the empirical Fisher matrix.

        Args:
            states: a batch of B states. If they are indices, repeated pairs are merged.
            actions: the actions taken in them.
            weights: the sample weights, [B].
            metric: the Gram matrix [N, N] of a kernel policy's centres. If it is given, the penalty
                is on the RKHS norm of w instead of the Euclidean norm.
        """
        decay = self._best_decay()
        self.__shrinkage = self._penalty_schedule.factor(len(states), decay, damping=True)
        states, actions, _, weights = self.__merge_repeats(states, actions, weights, weights)
        self._adapt_(states, actions)
        return self._ridge(states, actions, weights, metric)

    def adapt(self, states: Tensor, actions: Tensor) -> None:
        """Adapt the features to a batch of `states` and `actions`; called before each fit."""

    def follow_centres(self, sources: Tensor, old_count: int) -> None:
        """Update the critic after the policy's centres have changed. By default it does nothing.

        Args:
            sources: the previous index of each centre, or −1 for a new one; [N].
            old_count: the previous number of centres.
        """

    def _best_decay(self) -> float:
        """Return the exponent of λₙ that gives the best convergence rate.

        With finitely many features it is 1: the bias of λₙ ∝ 1/n is below the sampling error.
        """
        return 1.0

    def _linear_head(self, states: Tensor, actions: Tensor) -> Tensor:
        """Return ⟨w, φ(s, a)⟩. If w is still empty and gradients are on, create it as zeros."""
        if not len(self.weights):
            if not torch.is_grad_enabled() or not self._has_features():
                return self.weights.new_zeros(len(states))
            with torch.no_grad():
                self._adapt_(states, actions)
                self.weights = torch.zeros(self._rows(states, actions).shape[1])
        features = self._rows(states, actions).to(self.weights.dtype, self.weights.device)
        return features.dot(self.weights)

    def _fit_head(self, states: Tensor, actions: Tensor, targets: Tensor, weights: Tensor) -> None:
        """Set w by ridge regression, unless the critic is a network that defines no features."""
        if self._has_features() or not self._other_parameters():
            ridge = self._ridge(states, actions, weights)
            self.weights = ridge.fit(targets.to(ridge.weights))

    def __train_features(
        self, optimizer: torch.optim.Optimizer, parameters: list[nn.Parameter], *data: Tensor
    ) -> None:
        """Take one gradient step on the squared error in the `parameters` of the features.

        Since w has just been fitted, the step also lowers the error that a refit can reach.
        """
        states, actions, targets, weights = data
        with torch.enable_grad():
            predicted = self.__retry_in_float64(lambda: self.advantage(states, actions))
            loss = (weights / weights.sum()) @ (predicted.to(targets) - targets).square()
            gradients = autodiff.unflatten(autodiff.gradient(loss, parameters), parameters)
        for parameter, gradient in zip(parameters, gradients, strict=True):
            parameter.grad = gradient.to(parameter.dtype)
        optimizer.step()
        optimizer.zero_grad()

    def _ridge(
        self, states: Tensor, actions: Tensor, weights: Tensor, metric: Tensor | None = None
    ) -> Ridge:
        """Factorise the regression on these samples, and remember the scale of its penalty."""
        rows = self._rows(states, actions).detached()
        penalty = self.penalty * self.__shrinkage
        ridge = Ridge(rows, weights.to(rows.factors), penalty, float(self.scale), metric)
        self.scale = ridge.scale.to(self.scale)
        return ridge

    def __merge_repeats(
        self, states: Tensor, actions: Tensor, targets: Tensor, weights: Tensor
    ) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Merge repeated pairs of indices: sum their weights, and average their targets."""
        targets, weights = targets.detach().double(), weights.detach().double()
        if states.is_floating_point():
            return states, actions, targets, weights
        count = self.policy.n_actions
        pairs = states * count + actions
        totals, weights = (pairs.bincount(w) for w in (weights * targets, weights))
        (pairs,) = weights.nonzero(as_tuple=True)
        return pairs // count, pairs % count, totals[pairs] / weights[pairs], weights[pairs]

    def _rows(self, states: Tensor, actions: Tensor) -> OuterRows:
        """Return `features` as `OuterRows`, after checking their shape."""
        features = self.__retry_in_float64(lambda: self.features(states, actions))
        if isinstance(features, Tensor) and (features.dim() != 2 or len(features) != len(states)):
            raise InputError(
                f"features has shape {list(features.shape)}; it must be [{len(states)}, F]"
            )
        return OuterRows.of(features) if isinstance(features, Tensor) else features

    def __retry_in_float64(self, compute: Callable[[], Result]) -> Result:
        """Call `compute`, and if it fails, call it again with float32 tensors cast to float64.

        States arrive in float64, which a float32 network inside the critic would reject.
        """
        try:
            return compute()
        except RuntimeError:
            tensors = dict(self.named_parameters()) | dict(self.named_buffers())
            promoted = {n: t.double() for n, t in tensors.items() if t.dtype == torch.float32}
            promoted = {n: t for n, t in promoted.items() if not _is_regressed(n)}
            if not promoted:
                raise
        return autodiff.call_with(self, promoted, compute)

    def _other_parameters(self) -> list[nn.Parameter]:
        """Return the trainable parameters other than those of w, V̂ and the policy."""
        others = [p for name, p in self.named_parameters() if not _is_regressed(name)]
        shared = {id(parameter) for parameter in self.policy.parameters()} if others else set()
        return [p for p in others if p.requires_grad and id(p) not in shared]

    def _has_features(self) -> bool:
        """Return True if a subclass has implemented `features`."""
        return getattr(self.features, "__func__", None) is not Critic.features


def _is_regressed(name: str) -> bool:
    """Return True if the tensor with this name belongs to w or V̂."""
    return name in ("weights", "scale") or name.startswith("baseline.")


def autograd_action_gradient(
    critic: Critic, states: Tensor, advantage: Callable[[Tensor, Tensor], Tensor]
) -> Tensor:
    """Return ∇_a `advantage`(s, a) at the policy's expected action, [B, m], by autograd.

    If the advantage is not differentiable in the action, the base class raises its error.
    """
    policy = critic.policy
    with torch.no_grad():
        actions = policy.spaces.action_vectors(policy.expected_action(states))
    with torch.enable_grad():
        actions = actions.clone().requires_grad_()
        (gradient,) = autodiff.partials(advantage(states, actions).sum(), [actions])
    return Critic.action_gradient(critic, states) if gradient is None else gradient
