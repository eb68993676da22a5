"""Checks that keep users' subclasses working, including those written for earlier releases."""

from collections.abc import Callable, Sequence
from typing import Any

from torch import Tensor

from qrkhs._core.compat.members import definition, mentions
from qrkhs._core.errors import warn
from qrkhs.trainers.optimisers import Optimisers, holds, optimizers_in


def configured_optimisers(
    kind: Any, singular: Callable[[], Any], plural: Callable[[], Any], parameters: Sequence[Tensor]
) -> Optimisers:
    """Call whichever of the two optimiser hooks the most derived class defines.

    `configure_optimizers` was added in version 0.2.0, so an older subclass may use that name for
    optimisers of its own. The method is skipped if it returns no optimiser for the policy.

    Args:
        kind: the trainer's class.
        singular: the trainer's `configure_optimizer`.
        plural: the trainer's `configure_optimizers`.
        parameters: the policy's trainable parameters.
    """
    method = definition(kind, "configure_optimizers")
    singular_depth = _depth(kind, "configure_optimizer", kind.configure_optimizer)
    plural_depth = _depth(kind, "configure_optimizers", method)
    calls_singular = mentions(method, "configure_optimizer")
    if plural_depth < singular_depth or (plural_depth == singular_depth and calls_singular):
        configured = plural()
        if calls_singular or any(holds(each, parameters) for each in optimizers_in(configured)):
            return Optimisers.read(configured, parameters)
        warn(
            f"{method.__qualname__} returns no optimizer of the policy's parameters, so the policy "
            "keeps its usual one; return one that holds self.policy.trainable()"
        )
    return Optimisers.read(singular(), parameters)


def class_attribute(kind: type, name: str, wanted: type) -> Any:
    """Return a class attribute of the `wanted` type, skipping subclasses that reuse its name."""
    values = (vars(base).get(name) for base in kind.__mro__)
    return next(value for value in values if isinstance(value, wanted))


def user_state_depends_on_size(policy: Any, owners: Sequence[object]) -> bool:
    """Return True if a user's object holds an array that more centres might invalidate.

    An array counts if one of its axes is as long as the gradient, the list of centres or the
    flattened weights. The attributes of the kernel `policy` and of the `owners` are searched, but
    only if their classes are user-defined.
    """
    dim = sum(parameter.numel() for parameter in policy.trainable())
    sizes = {dim, len(policy.centres), policy.weights.numel()}
    held = [value for owner in owners if _is_user_defined(owner) for value in vars(owner).values()]
    if _is_user_defined(policy):
        tensors = (*policy.parameters(recurse=False), *policy.buffers(recurse=False))
        held += [t for t in (*tensors, *vars(policy).values()) if t is not policy.weights]
    return any(_has_axis_of(value, sizes) for value in held)


def _depth(kind: type, name: str, method: Any) -> int:
    """Return the position, in the MRO of `kind`, of the class that defines this method."""
    found = (getattr(base, name) if name in vars(base) else None for base in kind.__mro__)
    return next(depth for depth, each in enumerate(found) if each is method)


def _is_user_defined(part: object) -> bool:
    return not type(part).__module__.startswith("qrkhs.")


def _has_axis_of(value: object, sizes: set[int]) -> bool:
    """Return True if an array, or the last item of a list, has an axis of one of these sizes."""
    if isinstance(value, list | tuple):
        return bool(value) and _has_axis_of(value[-1], sizes)
    shape = getattr(value, "shape", ())
    return isinstance(shape, tuple) and not sizes.isdisjoint(shape)
