"""Looking up and building the parts of a run (policies, estimators and so on) by name."""

import typing
from collections.abc import Mapping
from typing import Any, Generic

from qrkhs._core.constructor_args import option_parameters, positional_names
from qrkhs._core.errors import InputError, normal_name, unknown
from qrkhs._core.imports import import_object, is_import_path
from qrkhs._core.options import Part, checked_options, construct
from qrkhs._core.plain_data import PYTHON_OBJECT


class Registry(Generic[Part]):
    """A table from names to the classes of one kind of part.

    Args:
        kind: what error messages call such a part, such as "policy".
        base: the class that every such part must derive from.
        classes: the built-in classes by name.
    """

    def __init__(self, kind: str, base: type, classes: Mapping[str, type[Part]]) -> None:
        self.kind, self.base, self.classes = kind, base, dict(classes)

    def find(self, name: str | type) -> type[Part]:
        """Return the class that has this `name` or import path. A class is returned unchanged."""
        if isinstance(name, type) and issubclass(name, self.base):
            return typing.cast(type[Part], name)
        if not isinstance(name, str):
            wanted, given = self.base.__name__, type(name).__name__
            raise InputError(f"the {self.kind} must be a name or a {wanted}, not a {given}")
        if normal_name(name) in self.classes:
            return self.classes[normal_name(name)]
        if name == PYTHON_OBJECT:
            raise InputError(f"the {self.kind} was built in Python; build it there again")
        if not is_import_path(name):
            raise unknown(self.kind, name, self.classes, ", or give a class as module.Class")
        found = import_object(name)
        if not (isinstance(found, type) and issubclass(found, self.base)):
            raise InputError(f"the {self.kind} {name!r} must subclass {self.base.__name__}")
        return typing.cast(type[Part], found)

    def build(self, part: Any, /, *args: Any, **options: Any) -> Part:
        """Build the class that `part` names, or return `part` if it is already an instance."""
        if isinstance(part, self.base):
            if options:
                raise InputError(f"the {self.kind} is already built; give a name to set options")
            return typing.cast(Part, part)
        found = self.find(part)
        if not options:
            return construct(found, *args)
        positional = positional_names(option_parameters(found))[: len(args)]
        owner = part if isinstance(part, str) else found.__name__
        return construct(found, *args, **checked_options(owner, found, options, *positional))

    def name(self, part: object) -> str:
        """Return the registered name of a class or an instance, or else its class's import path."""
        kind = part if isinstance(part, type) else own_class(part)
        for name, known in self.classes.items():
            if kind is known:
                return name
        return f"{kind.__module__}.{kind.__qualname__}"


def own_class(part: object) -> type:
    """Return the class that `part` was built from.

    Pruning uses PyTorch's parametrisations, which replace the class by a generated subclass.
    """
    swapped = type(part).__module__ == "torch.nn.utils.parametrize"
    return type(part).__bases__[0] if swapped and hasattr(part, "parametrizations") else type(part)
