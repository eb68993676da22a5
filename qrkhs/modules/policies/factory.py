"""Policies by name."""

from typing import Any

from qrkhs._core.errors import InputError
from qrkhs._core.recipes import PYTHON_OBJECT, Registry, options_of, own_class
from qrkhs.envs import Environment
from qrkhs.modules.basis import Basis
from qrkhs.modules.policies.base import Policy
from qrkhs.modules.policies.gaussian import GaussianPolicy
from qrkhs.modules.policies.raw_pqc import GIPPolicy, KroneckerPolicy
from qrkhs.modules.policies.softmax import SoftmaxPolicy
from qrkhs.modules.policies.softmax_bs import Softmax1PQCBSPolicy, SoftmaxPQCBSPolicy
from qrkhs.modules.policies.softmax_pqc import Softmax1PQCPolicy, SoftmaxPQCPolicy

POLICIES: Registry[Policy] = Registry(
    "policy",
    Policy,
    {
        "gaussian": GaussianPolicy,
        "softmax": SoftmaxPolicy,
        "kronecker": KroneckerPolicy,
        "gip": GIPPolicy,
        "softmax-pqc": SoftmaxPQCPolicy,
        "softmax-1-pqc": Softmax1PQCPolicy,
        "softmax-pqc-bs": SoftmaxPQCBSPolicy,
        "softmax-1-pqc-bs": Softmax1PQCBSPolicy,
    },
)


def make_policy(policy: str | Policy, env: Environment, **options: Any) -> Any:
    """A policy for `env`. `options` go to its class; `kernel` is a name or any GPyTorch kernel."""
    if not hasattr(env, "spaces"):
        raise InputError(f"env is a {type(env).__name__}; pass it through make_env first")
    made = POLICIES.build(policy, env, **options)
    if _sizes(made.spaces) != _sizes(env.spaces):
        raise InputError(
            f"the policy is for {_sizes(made.spaces)} but the environment has "
            f"{_sizes(env.spaces)}; build the policy from this environment"
        )
    return made


def _sizes(spaces: Any) -> str:
    states = "continuous" if spaces.states is None else len(spaces.states)
    actions = "continuous" if spaces.actions is None else len(spaces.actions)
    return (
        f"{states} states of length {spaces.state_dim} and "
        f"{actions} actions of length {spaces.action_dim}"
    )


def policy_recipe(policy: Policy) -> dict[str, Any]:
    """The policy's part of a configuration."""
    options = options_of(policy)
    kernel, kernel_options = options.pop("kernel", None), options.pop("kernel_options", None) or {}
    bases = [module for module in policy.modules() if isinstance(module, Basis)]
    if bases and "kernel_options" in policy._arguments:
        kernel, kernel_options = bases[0].recipe
    elif kernel == PYTHON_OBJECT and own_class(policy) in POLICIES.classes.values():
        kernel = "delta"  # the Kronecker circuit, which keeps no kernel object
    return {
        "policy": POLICIES.name(policy),
        "simulator": options.pop("simulator", None),
        "policy_options": options,
        "kernel": kernel,
        "kernel_options": kernel_options,
    }
