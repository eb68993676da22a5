"""Building critics by name."""

from dataclasses import dataclass
from typing import Any

from qrkhs._core.errors import InputError
from qrkhs._core.registry import Registry
from qrkhs.envs import Environment
from qrkhs.modules.critics.base import Critic
from qrkhs.modules.critics.compatible import CompatibleCritic, DeterministicCritic
from qrkhs.modules.critics.kernel_ridge import KernelRidgeCritic
from qrkhs.modules.critics.tabular import TabularCritic
from qrkhs.modules.policies.base import Policy

CRITICS: Registry[Critic] = Registry(
    "critic",
    Critic,
    {
        "compatible": CompatibleCritic,
        "deterministic": DeterministicCritic,
        "kernel-ridge": KernelRidgeCritic,
        "tabular": TabularCritic,
    },
)


@dataclass(frozen=True)
class CriticRecipe:
    """A critic's name and options, kept until the trainer has built the policy that it needs."""

    name: str | type
    options: dict[str, Any]


def make_critic(
    critic: str | type | Critic | CriticRecipe, env: Environment, policy: Policy, **options: Any
) -> Any:
    """Build a `Critic` for a policy.

    Args:
        critic: "compatible", "deterministic", "kernel-ridge", "tabular", a class, or an import path
            "module.Class". A critic that was built for this policy is returned unchanged.
        env: the environment, from `make_env`.
        policy: the policy whose values the critic estimates.
        options: passed on to the critic's class.
    """
    if isinstance(critic, CriticRecipe):
        return make_critic(critic.name, env, policy, **options | critic.options)
    made = CRITICS.build(critic, env, policy, **options)
    if made.policy is not policy:
        raise InputError("the critic was built for another policy; build it from this one")
    return made
