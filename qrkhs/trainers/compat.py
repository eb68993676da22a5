"""Checks that keep users' subclasses working, including those written for earlier releases."""

from collections.abc import Sequence
from typing import Any

from torch import Tensor

from qrkhs._core.compat.members import definition, mentions
from qrkhs._core.errors import warn
from qrkhs.trainers.optimisers import holds, optimizers_in

OPTIMIZER_HOOKS = "configure_optimizer", "configure_optimizers"


def call_optimizer_hook(trainer: Any, parameters: Sequence[Tensor]) -> Any:
    """Call one of a trainer's two optimiser hooks, and return its result.

    That is `configure_optimizers` if it builds on the other, and otherwise the one that the
    instance or the most derived class defines. `configure_optimizers` was added in version 0.2.0,
    so an older subclass may use that name for optimisers of its own. The method is skipped if it
    returns no optimiser for the policy's trainable `parameters`.
    """
    plural, plural_depth = definition(trainer, "configure_optimizers")
    if mentions(plural, "configure_optimizer"):  # as `Trainer`'s own does
        return plural()
    owners = enumerate((trainer, *type(trainer).__mro__))
    singular_depth = next(depth for depth, each in owners if "configure_optimizer" in vars(each))
    name = f"{type(trainer).__name__}.configure_optimizers"
    if plural_depth < singular_depth or mentions(plural, "configure_optimizers"):
        configured = plural()
        if any(holds(each, parameters) for each in optimizers_in(configured)):
            return configured
        warn(
            f"{name} returns no optimizer of the policy's parameters, so the policy keeps its "
            "usual one; return one that holds self.policy.trainable()"
        )
    elif plural_depth == singular_depth:
        warn(f"{name} is not called, as configure_optimizer is overridden too; keep one of the two")
    return trainer.configure_optimizer()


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
    held = [value for owner in owners for value in users_attributes(owner).values()]
    if _is_user_defined(policy):
        tensors = (*policy.parameters(recurse=False), *policy.buffers(recurse=False))
        values = *tensors, *users_attributes(policy).values()
        held += [value for value in values if value is not policy.weights]
    return any(_has_axis_of(value, sizes) for value in held)


def users_attributes(part: object) -> dict[str, Any]:
    """Return the attributes that a user's subclass may have set: all but our private ones."""
    if not _is_user_defined(part):
        return {}
    ours = (base for base in type(part).__mro__ if base.__module__.startswith("qrkhs."))
    private = tuple(f"_{base.__name__}__" for base in ours)
    return {name: value for name, value in vars(part).items() if not name.startswith(private)}


def _is_user_defined(part: object) -> bool:
    return not type(part).__module__.startswith("qrkhs.")


def _has_axis_of(value: object, sizes: set[int]) -> bool:
    """Return True if an array, or the last item of a list, has an axis of one of these sizes."""
    if isinstance(value, list | tuple):
        return bool(value) and _has_axis_of(value[-1], sizes)
    shape = getattr(value, "shape", ())
    return isinstance(shape, tuple) and not sizes.isdisjoint(shape)
