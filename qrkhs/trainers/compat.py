"""Which of a trainer's two spellings of `configure_optimizer` has the say."""

from typing import TYPE_CHECKING, Any

from qrkhs._core.compat.members import definition, mentions
from qrkhs._core.errors import warn
from qrkhs.trainers.optimisers import Optimisers, holds, optimizers_in

if TYPE_CHECKING:
    from qrkhs.trainers.base import Trainer


def configured_optimisers(trainer: "Trainer") -> Optimisers:
    """What the subclass nearest to the trainer's own class configures.

    `configure_optimizers` is younger than `Trainer`, so a subclass may have a method of that name
    for optimisers of its own. It is passed over if it gives none for the policy.
    """
    kind, parameters = type(trainer), trainer.policy.trainable()
    plural = definition(kind, "configure_optimizers")
    singular_at = _depth(kind, "configure_optimizer", kind.configure_optimizer)
    plural_at = _depth(kind, "configure_optimizers", plural)
    builds_on_singular = mentions(plural, "configure_optimizer")
    if plural_at < singular_at or (plural_at == singular_at and builds_on_singular):
        configured = plural(trainer)
        if builds_on_singular or any(holds(each, parameters) for each in optimizers_in(configured)):
            return Optimisers.read(configured, parameters)
        warn(
            f"{plural.__qualname__} returns no optimizer of the policy's parameters, so the policy "
            "keeps its usual one; return one that holds self.policy.trainable()"
        )
    return Optimisers.read(trainer.configure_optimizer(), parameters)


def _depth(kind: type, name: str, method: Any) -> int:
    """How far up from `kind` this definition of a method is."""
    found = (getattr(base, name) if name in vars(base) else None for base in kind.__mro__)
    return next(depth for depth, each in enumerate(found) if each is method)
