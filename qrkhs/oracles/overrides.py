"""The check that keeps a shortcut from bypassing a method that a user has overridden.

The built-in oracles have private attributes, called shortcuts here, that give the same results as
their public methods in less time or in more detail. For example, `_draw_means` is `sample_means`
with a different sample count for each trial. A subclass that overrides `sample_means` still
inherits `_draw_means`, which then describes the base class's random vector and must not be used.
"""

from typing import Any, TypeGuard


def shortcut_applies(oracle: object, shortcut: str, *methods: str) -> TypeGuard[Any]:
    """Return True if `oracle` has `shortcut`, and none of `methods` is overridden below it.

    The search goes from the instance up through its classes, and stops at the first that defines
    either. The `TypeGuard` lets the caller use the shortcut, which `Oracle` does not declare.
    """
    for definer in (oracle, *type(oracle).__mro__):
        if shortcut in vars(definer):
            return True
        if any(method in vars(definer) for method in methods):
            return False
    return False
