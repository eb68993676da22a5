"""Public members that joined a class after its first release.

Users' subclasses may already use such a name for something of their own, and must keep working.
So the member is marked `@added`, and qrkhs itself reaches it as `unshadowed(part).name`. That is
the same as `part.name` unless a subclass has given the name another meaning. Users just write
`part.name`, and override as usual.
"""

import functools
import inspect
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeVar, cast

from torch import Tensor, nn

from qrkhs._core.errors import warn

Member = TypeVar("Member", bound=Callable[..., Any])
Part = TypeVar("Part")

# Where an `nn.Module` keeps attributes that Python finds only if the class has none of that name.
_MODULE_STORES = ("_parameters", "_buffers", "_modules")


class _Added:
    """A method or read-only property that gives way to an instance's attribute of its name."""

    def __init__(self, member: Any) -> None:
        self.member = member
        functools.update_wrapper(self, getattr(member, "fget", member))  # type: ignore[arg-type]

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def __get__(self, part: Any, owner: type | None = None) -> Any:
        if isinstance(part, nn.Module):
            for store in _MODULE_STORES:
                if self.name in vars(part).get(store, ()):
                    return vars(part)[store][self.name]
        return self.member.__get__(part, owner)


def added(method: Member) -> Member:
    """Mark a method, or a built-in override of one, as younger than its class."""
    return cast(Member, _Added(method))


if TYPE_CHECKING:
    added_property = property
else:

    def added_property(getter):
        """Mark a read-only property as younger than its class."""
        return _Added(property(getter))


class YieldingModule(nn.Module):
    """A module whose parameters, buffers and children may have the name of an `added` member."""

    def register_parameter(self, name: str, param: nn.Parameter | None) -> None:
        self._vacate(name, self._parameters)
        super().register_parameter(name, param)

    def register_buffer(self, name: str, tensor: Tensor | None, persistent: bool = True) -> None:
        self._vacate(name, self._buffers)
        super().register_buffer(name, tensor, persistent)

    def add_module(self, name: str, module: nn.Module | None) -> None:
        self._vacate(name, self._modules)
        super().add_module(name, module)

    def _vacate(self, name: str, store: dict[str, Any]) -> None:
        """PyTorch refuses a name that the class has, unless it is registered already."""
        if isinstance(inspect.getattr_static(type(self), name, None), _Added):
            store.setdefault(name, None)


def unshadowed(part: Part) -> Part:
    """`part`, for reaching one `added` member past whatever else a subclass calls by its name."""
    return cast(Part, _Unshadowed(part))


class _Unshadowed:
    def __init__(self, part: Any) -> None:
        self._part = part

    def __getattr__(self, name: str) -> Any:
        kind = type(self._part)
        return definition(kind, name).__get__(self._part, kind)


def definition(kind: type, name: str) -> Any:
    """The last true override of an `added` member in a class, or else that member itself.

    A true override is a method whose parameters have the same names, or which calls the method
    that it overrides.
    """
    found = [vars(c)[name] for c in kind.__mro__ if name in vars(c)]  # the subclass's first
    place = next(i for i, member in enumerate(found) if isinstance(member, _Added))
    original = found[place].member
    methods = (m for m in found[:place] if inspect.isfunction(m) or isinstance(m, staticmethod))
    return next((method for method in methods if _overrides(method, original)), original)


def mentions(function: Callable[..., Any], name: str) -> bool:
    """Whether a function's own code uses an attribute of that name."""
    code = getattr(inspect.unwrap(function), "__code__", None)
    return code is not None and name in code.co_names


@functools.cache
def _overrides(candidate: Any, original: Any) -> bool:
    if not inspect.isfunction(original):
        return False
    wanted = list(inspect.signature(original).parameters.values())
    if isinstance(candidate, staticmethod):
        wanted = wanted[1:]
    signature = inspect.signature(candidate)
    try:
        signature.bind(*(p.name for p in wanted if p.kind is not p.KEYWORD_ONLY))
    except TypeError:
        return False
    names = [p.name for p in wanted if p.name != "self" and p.kind is not p.KEYWORD_ONLY]
    theirs = list(signature.parameters.values())
    catch_all = not names and any(p.kind is p.VAR_POSITIONAL for p in theirs)
    same = names == [p.name for p in theirs if p.name != "self"][: len(names)] and not catch_all
    if same or mentions(candidate, original.__name__):
        return True
    warn(
        f"{candidate.__qualname__} is taken to be your own method, which qrkhs will not call; to "
        f"override {original.__qualname__}, name the parameters ({', '.join(['self', *names])})"
    )
    return False
