"""Critics by name."""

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
    """A critic's name and options, for a trainer that has yet to settle on its policy."""

    name: str | type
    options: dict[str, Any]


def make_critic(
    critic: str | type | Critic | CriticRecipe, env: Environment, policy: Policy, **options: Any
) -> Any:
    """A `Critic` for a policy.

    Args:
        critic: "compatible", "deterministic", "kernel-ridge", "tabular", a class, "module.Class",
            or a critic of this policy, which is returned as it is.
        env: the environment, from `make_env`.
        policy: the policy that it judges.
        options: for the critic's class.
    """
    if isinstance(critic, CriticRecipe):
        return make_critic(critic.name, env, policy, **options | critic.options)
    made = CRITICS.build(critic, env, policy, **options)
    if made.policy is not policy:
        raise InputError("the critic was built for another policy; build it from this one")
    return made
