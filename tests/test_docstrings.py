"""`help()` is enough to call anything public."""

import dataclasses
import inspect
import re

from torch import nn

from tests.test_interface import tool


def unexplained(text, function):
    """The parameters that a docstring does not name, or "a sentence" if it has none."""
    names = (name for name in inspect.signature(function).parameters if name not in ("self", "cls"))
    missing = [
        n
        for n in names
        if not re.search(rf"`\**{n}\b[^`\n]*`|(?m:^\s*(\w+, )*\**{n}(, \w+)*:)", text)
    ]
    return missing + ["a sentence"] * (len(text.split()) < 3)


def test_every_public_callable_explains_itself_and_each_argument():
    faults = {}
    for path, thing in tool.exports():
        if not tool.is_ours(thing) or not callable(thing):
            continue
        if not inspect.isclass(thing):
            faults[path] = unexplained(inspect.getdoc(thing) or "", thing)
            continue
        built = dataclasses.is_dataclass(thing) or tool.is_ours(thing.__init__)
        faults[path] = unexplained(inspect.getdoc(thing), thing.__init__ if built else lambda: 0)
        for name in tool.members(thing):
            member = getattr(thing, name, None)
            if name != "forward" and hasattr(nn.Module, name) and issubclass(thing, nn.Module):
                continue
            if inspect.isroutine(member) or isinstance(member, property):
                function = member if callable(member) else lambda: 0
                found = unexplained(inspect.getdoc(member) or "", function)
                faults[getattr(member, "__qualname__", f"{path}.{name}")] = found
    lines = [f"{path}: {found}" for path, found in faults.items() if found]
    assert not lines, "\n".join(lines)
