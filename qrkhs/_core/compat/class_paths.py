"""Import paths of qrkhs's own classes that do not depend on the layout of its private modules."""

import importlib
import re

_PRIVATE_PATH = re.compile(r"(qrkhs\.(?:envs|estimators|modules|trainers))(?:\.\w+)+[.:](\w+)")


def public_path(path: str) -> str:
    """Return the exported path of the class at `path`, or `path` itself if there is none.

    Comparisons of version 0.2.0 name classes by the modules that defined them at that time.

    Examples:
        >>> public_path("qrkhs.trainers.cqrnac.CQRNAC")
        'qrkhs.trainers.CQRNAC'
    """
    match = _PRIVATE_PATH.fullmatch(path)
    if match and match[2] in importlib.import_module(match[1]).__all__:
        return f"{match[1]}.{match[2]}"
    return path
