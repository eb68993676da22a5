"""What an algorithm uses where the user has not chosen."""

import math
from dataclasses import dataclass
from typing import Any

from torch import nn

from qrkhs.envs import Environment
from qrkhs.estimators import Estimator
from qrkhs.modules import make_policy
from qrkhs.modules.policies.registry import around_network, is_network

# Default budgets: 10⁴d², rounded to a power of ten between these. Below it the quantum mean
# estimators learn worse than Monte Carlo. A classical sample that must be played costs real time.
_BUDGET_EXPONENTS = 6, 10
_PLAYED_BUDGET = 10**4


@dataclass(frozen=True)
class Parts:
    """An algorithm's default parts. A trainer class has one, as `default_parts`.

    Attributes:
        policy: a name; None for "gaussian" where actions are vectors and "softmax" elsewhere.
        estimator: a name.
        critic: a name, for an actor-critic.
        optimizer: "adam" or "sgd".
        oracle: the class of its oracles on a finite MDP, if known. An estimator that cannot serve
            it is refused before any work.
        mean_network: read a bare network as the mean action even where actions are listed.
    """

    policy: str | None = None
    estimator: str = "qbounded"
    critic: str = "compatible"
    optimizer: str = "adam"
    oracle: type | None = None
    mean_network: bool = False

    def policy_name(self, env: Environment) -> str:
        """The name of the default policy for `env`."""
        return self.policy or ("gaussian" if env.spaces.vector_actions else "softmax")

    def make_policy(
        self, policy: str | type | nn.Module | None, env: Environment, **options: Any
    ) -> Any:
        """As `qrkhs.modules.make_policy` with `policy`, `env` and `options`, by these defaults."""
        if self.mean_network and is_network(policy):
            return around_network(policy, True, env, options)
        return make_policy(self.policy_name(env) if policy is None else policy, env, **options)


@dataclass(frozen=True)
class Pace:
    """An algorithm's default steps and length. See `Trainer.default_pace`.

    Attributes:
        stride: the learning rate, in units of a parameter change that is large for the policy.
        lr_decay: what the learning rate is multiplied by after each step.
        iterations: the length of a run.
        played_steps: on a task without a table, the environment steps of a run instead,
        batch_steps: at this many an iteration.
    """

    stride: float = 0.2
    lr_decay: float = 1.0
    iterations: int = 200
    played_steps: int | None = None
    batch_steps: int = 1


def parts_of(kind: type) -> Parts:
    """A trainer class's `default_parts`, past a subclass's own use of that name."""
    found = (vars(base).get("default_parts") for base in kind.__mro__)
    return next(parts for parts in found if isinstance(parts, Parts))


def default_budget(estimator: Estimator, dim: int, delta: float, plays_samples: bool) -> int:
    """The queries of one estimate in `dim` dimensions."""
    least, most = _BUDGET_EXPONENTS
    usual = 10 ** min(most, max(least, round(4 + 2 * math.log10(dim))))
    budget = _PLAYED_BUDGET if plays_samples else usual
    return max(budget, estimator.least_queries(dim, delta))
