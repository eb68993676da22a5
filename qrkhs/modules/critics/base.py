"""What all critics share."""

from typing import Any

import torch
from torch import Tensor, nn

from qrkhs._core.errors import InputError, within
from qrkhs._core.recipes import Configurable
from qrkhs._core.rows import OuterRows
from qrkhs.envs import Environment
from qrkhs.modules.critics.baseline import StateValue
from qrkhs.modules.policies.base import Policy
from qrkhs.modules.ridge import Ridge


class Critic(Configurable, nn.Module):
    """Q̂(s, a) = V̂(s) + ⟨w, φ(s, a)⟩. A subclass gives the `features` φ.

    Batches of states and actions are as in `Rollouts`: numbers where they can be listed.

    Args:
        penalty: the ridge penalty on w, relative to the largest mean square that the features
            have had. Scores vanish as a policy turns deterministic; the penalty must not.
            By default 0.01 on a finite MDP and 0.1 elsewhere.
        baseline_centres: the centres of V̂ on a task without a table, or how many to choose.

    Attributes:
        weights: w; empty until the first fit.
        baseline: V̂.
    """

    weights: Tensor
    scale: Tensor
    policy: Any

    def __init__(
        self,
        env: Environment,
        policy: Policy,
        penalty: float | None = None,
        baseline_centres: Any = None,
    ) -> None:
        nn.Module.__init__(self)
        vars(self)["policy"] = policy  # not a submodule: its parameters are not ours
        penalty = self._settle("penalty", penalty, 0.1 if env.spaces.states is None else 0.01)
        self.penalty = within("penalty", penalty, "[0, inf)")
        self.baseline = StateValue(env, baseline_centres)
        self.register_buffer("weights", self.baseline.level.new_zeros(0))
        self.register_buffer("scale", self.baseline.level.new_zeros(()))

    def features(self, states: Tensor, actions: Tensor) -> Tensor | OuterRows:
        """φ(s, a) for a batch, [B, F]."""
        raise NotImplementedError

    def forward(self, states: Tensor, actions: Tensor, steps: Tensor | None = None) -> Tensor:
        """Q̂, [B]."""
        return self.baseline(states, steps) + self.advantage(states, actions)

    def advantage(self, states: Tensor, actions: Tensor) -> Tensor:
        """Q̂ − V̂, [B]."""
        if not len(self.weights):
            return self.weights.new_zeros(len(states))
        return self._rows(states, actions).dot(self.weights)

    def action_gradient(self, states: Tensor) -> Tensor:
        """∇_a Q̂ at the policy's expected action, [B, m]."""
        raise InputError(
            f"{type(self).__name__} has no gradient in the action; "
            "use the deterministic or kernel-ridge critic"
        )

    @torch.no_grad()
    def fit(self, states: Tensor, actions: Tensor, advantages: Tensor, weights: Tensor) -> None:
        """Set w by weighted ridge regression on what the baseline leaves of the returns."""
        ridge, targets = self._regression(states, actions, advantages, weights)
        self.weights = ridge.fit(targets)

    def _regression(
        self, states: Tensor, actions: Tensor, targets: Tensor, weights: Tensor
    ) -> tuple[Ridge, Tensor]:
        """The factorised problem and its targets, with repeated state-action pairs merged."""
        if not states.is_floating_point():
            count = self.policy.n_actions
            pairs = states * count + actions
            totals, weights = (pairs.bincount(w) for w in (weights * targets, weights))
            (pairs,) = weights.nonzero(as_tuple=True)
            states, actions, weights = pairs // count, pairs % count, weights[pairs]
            targets = totals[pairs] / weights
        self._adapt(states, actions)
        ridge = Ridge(self._rows(states, actions), weights, self.penalty, float(self.scale))
        self.scale = ridge.scale
        return ridge, targets

    def _rows(self, states: Tensor, actions: Tensor) -> OuterRows:
        features = self.features(states, actions)
        return OuterRows.of(features) if isinstance(features, Tensor) else features

    def _adapt(self, states: Tensor, actions: Tensor) -> None:
        """Choose features for this data, before a fit."""

    def _resize(self, sources: Tensor, old_count: int) -> None:
        """Follow a change of the policy's centres; see `Trainer.resize`."""
