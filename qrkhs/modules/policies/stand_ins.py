"""Copies of a policy, and other stand-ins for it at its current parameters."""

import copy
from collections.abc import Iterator
from typing import TypeVar

import torch
from torch import Tensor, nn

from qrkhs._core import autodiff
from qrkhs.envs import Environment
from qrkhs.modules.overrides import is_unmodified
from qrkhs.modules.policies.base import Policy
from qrkhs.modules.policies.trials import left_unchanged

Module = TypeVar("Module", bound=nn.Module)


def copy_module(module: Module) -> Module:
    """Return a deep copy of a module that shares whatever cannot be copied, such as a simulator."""
    try:
        return copy.deepcopy(module)
    except Exception:  # each library raises its own kinds
        return copy.deepcopy(module, {id(value): value for value in _uncopyable(module, set())})


def _uncopyable(value: object, seen: set[nn.Module]) -> Iterator[object]:
    """Yield the attributes of a module and of the modules in it that `deepcopy` fails on."""
    if not isinstance(value, nn.Module):
        try:
            copy.deepcopy(value)
        except Exception:
            yield value
    elif value not in seen:
        seen.add(value)
        attributes = (member for member in value.__dict__.values() if member is not value._modules)
        for member in (*value.children(), *attributes):
            yield from _uncopyable(member, seen)


def independent_copy(policy: Policy) -> Policy:
    """Return a deep copy of a policy on a finite MDP, or the policy itself if it has no true copy.

    A function that closes over a parameter is not copied. The copy would then still read the
    original's parameter, and its own would have no gradient.
    """
    copied = copy_module(policy)
    if is_unmodified(policy):
        return copied
    with left_unchanged(copied), torch.enable_grad():
        read = {id(leaf) for leaf in autodiff.leaves(copied.probabilities())}
    return policy if any(id(parameter) in read for parameter in policy.parameters()) else copied


class TangentPolicy(Policy):
    """The table π(a|s) of a policy to first order, π + ∇π · θ, at θ = 0.

    It has the policy's value and gradient, and any method of autograd can differentiate it.
    """

    def __init__(self, env: Environment, policy: Policy) -> None:
        super().__init__(env)
        with torch.no_grad():
            self._table = policy.probabilities()
            self._slopes = policy.all_scores().scaled(self._table.flatten()).dense()
        self.offset = nn.Parameter(self._slopes.new_zeros(self._slopes.shape[1]))

    def probabilities(self) -> Tensor:
        table = self._table + (self._slopes @ self.offset).view_as(self._table)
        return table / table.sum(1, keepdim=True)  # random gradients need not sum to zero
