"""What all critics share."""

import inspect
from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from qrkhs._core import autodiff
from qrkhs._core.errors import InputError, whole, within
from qrkhs._core.registry import Configurable
from qrkhs._core.rows import OuterRows
from qrkhs.envs import Environment
from qrkhs.modules.critics.baseline import StateValue
from qrkhs.modules.critics.penalty import PenaltySchedule
from qrkhs.modules.critics.weights import FittedModule, Weights
from qrkhs.modules.overrides import is_overridden
from qrkhs.modules.policies.base import Policy
from qrkhs.modules.ridge import Ridge

Result = TypeVar("Result")

# The default penalties. Listed states are each seen many times, so they need less.
_PENALTY_LISTED, _PENALTY_CONTINUOUS = 0.01, 0.1


class Critic(Configurable, FittedModule):
    """Q̂(s, a) = V̂(s) + ⟨w, φ(s, a)⟩. A subclass gives the `features` φ.

    It is an ordinary module: any optimiser can train its `parameters()`, and `fit` is the fast way
    that trainers use. The policy is no submodule, so its parameters are not among them.

    Batches of states and actions are as in `Rollouts`: numbers [B] where they can be listed, and
    otherwise vectors [B, D] and [B, m].

    Args:
        env: the environment, from `make_env`.
        policy: the policy that it judges.
        penalty: the ridge penalty on w, relative to the largest mean square that the features
            have had. Scores vanish as a policy turns deterministic; the penalty must not.
            By default 0.01 on a finite MDP and 0.1 elsewhere.
        baseline_centres: the centres of V̂ on a task without a table, or how many to choose.
        feature_steps: if the critic has trainable parameters besides w and V̂, such as a network,
            the steps of Adam that each `fit` takes on them.
        feature_lr: the learning rate of those steps.
        penalty_decay: with n samples the penalty is multiplied by (n / 1000)^−penalty_decay.
            "paper" is the exponent with the best rate: (2ν + D) / (2ν + 2D) for a Matérn kernel
            on D coordinates, and otherwise 1. By default it is that under `rollouts="match"`,
            and 0 elsewhere.

    Attributes:
        weights: w, [F]. It is empty until the first fit, or the first call that records gradients.
        baseline: V̂, a module from states to [B].
    """

    _sized_by_data: tuple[str, ...] = ("weights",)
    __in_forward = False
    __shrinkage = 1.0  # of the penalty, in the present fit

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
        usual = _PENALTY_CONTINUOUS if env.spaces.states is None else _PENALTY_LISTED
        self.penalty = within("penalty", self._settle("penalty", penalty, usual), "[0, inf)")
        self.__steps = whole("feature_steps", feature_steps, 0)
        self.__lr = within("feature_lr", feature_lr, "(0, inf)")
        self._penalty_schedule = PenaltySchedule(penalty_decay)
        self.baseline = StateValue(env, baseline_centres)
        self.weights = Weights(self.baseline.remaining.new_zeros(0))
        self.register_buffer("scale", self.baseline.remaining.new_zeros(()))

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        outer, self.__in_forward = self.__in_forward, True
        try:
            return self._in_double_if_need_be(lambda: nn.Module.__call__(self, *args, **kwargs))
        finally:
            self.__in_forward = outer

    def features(self, states: Tensor, actions: Tensor) -> Tensor | OuterRows:
        """φ(s, a) for a batch of `states` and `actions`, [B, F]."""
        raise NotImplementedError

    def forward(self, states: Tensor, actions: Tensor, steps: Tensor | None = None) -> Tensor:
        """Q̂ for a batch of `states` and `actions`, [B].

        `steps` [B] says how far into its episode each state is; by default 0.
        """
        advantage = self.advantage if is_overridden(self, "advantage") else self._linear_head
        return self.baseline(states, steps) + advantage(states, actions)

    def advantage(self, states: Tensor, actions: Tensor) -> Tensor:
        """Q̂ − V̂ for a batch of `states` and `actions`, [B]. It follows a changed `forward`."""
        if not self.__in_forward and self._redefines_q():
            values = self(states, actions)
            if isinstance(values, Tensor) and values.shape == states.shape[:1]:
                return values - self.baseline(states)
        return self._linear_head(states, actions)

    def action_gradient(self, states: Tensor) -> Tensor:
        """∇_a Q̂ at the policy's expected action in each of the `states`, [B, m]."""
        raise InputError(
            f"{type(self).__name__} has no gradient in the action; "
            "use the deterministic or kernel-ridge critic"
        )

    @torch.no_grad()
    def fit(self, states: Tensor, actions: Tensor, advantages: Tensor, weights: Tensor) -> None:
        """Set w by ridge regression. Other trainable parameters first take `feature_steps` steps.

        Args:
            states: a batch of B states.
            actions: their actions.
            advantages: the targets [B]: what the baseline leaves of the returns.
            weights: how much each counts, [B].
        """
        self.__shrinkage = self._penalty_schedule.factor(len(states), self._best_decay())
        data = self._merged(states, actions, advantages, weights)
        self._adapt_(*data[:2])
        others, scale = self._other_parameters(), self.scale
        if others and self.__steps:
            optimizer = torch.optim.Adam(others, lr=self.__lr)
            for _ in range(self.__steps):
                self._fit_head(*data)
                self.scale = scale  # the penalty follows the features as they end up
                self._descend(optimizer, others, *data)
        self._fit_head(*data)

    @torch.no_grad()
    def regression(
        self, states: Tensor, actions: Tensor, weights: Tensor, metric: Tensor | None = None
    ) -> Ridge:
        """The factorised ridge problem that `fit` would solve, without changing w.

        For the compatible critic its Gram matrix is the sampled Fisher matrix.

        Args:
            states: a batch of B states. Repeats of numbered pairs are merged into one row.
            actions: their actions.
            weights: how much each counts, [B].
            metric: the Gram matrix [N, N] of a kernel policy's centres, to penalise the RKHS norm
                of w instead of its plain one.
        """
        self.__shrinkage = self._penalty_schedule.factor(len(states), self._best_decay(), True)
        states, actions, _, weights = self._merged(states, actions, weights, weights)
        self._adapt_(states, actions)
        return self._ridge(states, actions, weights, metric)

    def adapt(self, states: Tensor, actions: Tensor) -> None:
        """A hook before each fit, to choose features for this batch of `states` and `actions`."""

    def follow_centres(self, sources: Tensor, old_count: int) -> None:
        """A hook after the policy's centres have changed.

        Args:
            sources: each new centre's old number, or −1 if it is new; [N].
            old_count: how many centres there were.
        """

    def _best_decay(self) -> float:
        """The exponent of λₙ. With finitely many features, 1/n leaves no bias beside the noise."""
        return 1.0

    def _linear_head(self, states: Tensor, actions: Tensor) -> Tensor:
        if not len(self.weights):
            if not torch.is_grad_enabled() or not self._has_features():
                return self.weights.new_zeros(len(states))
            with torch.no_grad():
                self._adapt_(states, actions)
                self.weights = torch.zeros(self._rows(states, actions).shape[1])
        return (
            self._rows(states, actions)
            .to(self.weights.dtype, self.weights.device)
            .dot(self.weights)
        )

    def _fit_head(self, states: Tensor, actions: Tensor, targets: Tensor, weights: Tensor) -> None:
        if self._has_features() or not self._other_parameters():
            ridge = self._ridge(states, actions, weights)
            self.weights = ridge.fit(targets.to(ridge.weights))

    def _descend(
        self, optimizer: torch.optim.Optimizer, parameters: list[nn.Parameter], *data: Tensor
    ) -> None:
        """One step on the squared error. With w at its best, this descends the best error too."""
        states, actions, targets, weights = data
        with torch.enable_grad():
            found = self._in_double_if_need_be(lambda: self.advantage(states, actions))
            loss = (weights / weights.sum()) @ (found.to(targets) - targets).square()
            slopes = autodiff.unflatten(autodiff.gradient(loss, parameters), parameters)
        for parameter, slope in zip(parameters, slopes, strict=True):
            parameter.grad = slope.to(parameter.dtype)
        optimizer.step()
        optimizer.zero_grad()

    def _ridge(
        self, states: Tensor, actions: Tensor, weights: Tensor, metric: Tensor | None = None
    ) -> Ridge:
        rows = self._rows(states, actions).detached()
        ridge = Ridge(
            rows,
            weights.to(rows.factors),
            self.penalty * self.__shrinkage,
            float(self.scale),
            metric,
        )
        self.scale = ridge.scale.to(self.scale)
        return ridge

    def _merged(
        self, states: Tensor, actions: Tensor, targets: Tensor, weights: Tensor
    ) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The same data with each numbered pair once, at the weighted mean of its targets."""
        targets, weights = targets.detach().double(), weights.detach().double()
        if states.is_floating_point():
            return states, actions, targets, weights
        count = self.policy.n_actions
        pairs = states * count + actions
        totals, weights = (pairs.bincount(w) for w in (weights * targets, weights))
        (pairs,) = weights.nonzero(as_tuple=True)
        return pairs // count, pairs % count, totals[pairs] / weights[pairs], weights[pairs]

    def _rows(self, states: Tensor, actions: Tensor) -> OuterRows:
        features = self._in_double_if_need_be(lambda: self.features(states, actions))
        if isinstance(features, Tensor) and (features.dim() != 2 or len(features) != len(states)):
            raise InputError(
                f"features has shape {list(features.shape)}; it must be [{len(states)}, F]"
            )
        return OuterRows.of(features) if isinstance(features, Tensor) else features

    def _in_double_if_need_be(self, compute: Callable[[], Result]) -> Result:
        """States come in float64, which a float32 network inside the critic would refuse."""
        try:
            return compute()
        except RuntimeError:
            tensors = dict(self.named_parameters()) | dict(self.named_buffers())
            single = {n: t.double() for n, t in tensors.items() if t.dtype == torch.float32}
            single = {n: t for n, t in single.items() if not _is_closed_form(n)}
            if not single:
                raise
        return autodiff.call_with(self, single, compute)

    def _other_parameters(self) -> list[nn.Parameter]:
        shared = {id(parameter) for parameter in self.policy.parameters()}
        return [
            parameter
            for name, parameter in self.named_parameters()
            if parameter.requires_grad and not _is_closed_form(name) and id(parameter) not in shared
        ]

    def _has_features(self) -> bool:
        return getattr(self.features, "__func__", None) is not Critic.features

    def _redefines_q(self) -> bool:
        """Whether `forward` was overridden or hooked to give another Q̂, and `advantage` was not."""
        if not is_overridden(self, "forward") or is_overridden(self, "advantage"):
            return False
        try:
            inspect.signature(self.forward).bind("states", "actions")
        except TypeError:  # a subclass's own use of the name
            return False
        return True


def _is_closed_form(name: str) -> bool:
    """Whether the tensor of that name belongs to w or V̂."""
    return name in ("weights", "scale") or name.startswith("baseline.")


def slope_in_action(critic: Critic, states: Tensor) -> Tensor:
    """∇_a Q̂ at the expected action, [B, m], by autograd through `advantage`."""
    policy = critic.policy
    with torch.no_grad():
        actions = policy.spaces.action_vectors(policy.expected_action(states))
    with torch.enable_grad():
        actions = actions.clone().requires_grad_()
        total = critic.advantage(states, actions).sum()
        slope = (
            torch.autograd.grad(total, actions, allow_unused=True)[0]
            if total.requires_grad
            else None
        )
    return Critic.action_gradient(critic, states) if slope is None else slope


def is_redefined(critic: Critic) -> bool:
    """Whether the closed forms of a built-in critic may no longer describe it."""
    return is_overridden(critic, "forward", "advantage", "features")
