"""The spelling of numbers in flags and YAML files, and writing YAML that reads back unchanged.

Numbers are spelled as in Python. PyYAML follows YAML 1.1, in which 1e-3 is text, 010 is 8 and 1:30
is 90. So `experiments/yaml_files.py` reads with the patterns here, and `dump` quotes any text that
either reader would take for something else.
"""

import math
import re
from typing import Any

import yaml

from qrkhs._core.errors import InputError

INT_TAG, FLOAT_TAG = "tag:yaml.org,2002:int", "tag:yaml.org,2002:float"
_DIGITS = r"\d+(_\d+)*"
_INT = re.compile(rf"[-+]?({_DIGITS}|0x[0-9a-fA-F]+(_[0-9a-fA-F]+)*|0b[01]+(_[01]+)*)$")
_FLOAT = re.compile(
    rf"([-+]?({_DIGITS}(\.({_DIGITS})?)?|\.{_DIGITS})([eE][-+]?\d+)?"
    r"|[-+]?\.(inf|Inf|INF)|\.(nan|NaN|NAN)|-?inf|nan)$"
)
_MAX_DIGITS = 250  # any whole number this long fits in a float, and is quick to convert


def recognise_numbers(kind: type[yaml.SafeLoader] | type[yaml.SafeDumper]) -> None:
    """Make the loader or dumper class `kind` recognise our spellings of numbers."""
    kind.add_implicit_resolver(INT_TAG, _INT, list("-+0123456789"))
    kind.add_implicit_resolver(FLOAT_TAG, _FLOAT, list("-+.0123456789in"))


def number(text: str) -> int | float:
    """Return the number that `text` spells, or raise ValueError. Whole numbers are exact.

    Examples:
        >>> [number(text) for text in ("010", "0x10", "1_000", "1e3", "-.inf")]
        [10, 16, 1000, 1000.0, -inf]
    """
    text = text.strip().lower()
    if _INT.match(text):
        if len(text) > _MAX_DIGITS:
            raise InputError(f"the number {text[:10]}... has over {_MAX_DIGITS} digits; shorten it")
        return int(text, 0 if "x" in text or "b" in text else 10)
    value = float(text.replace(".inf", "inf").replace(".nan", "nan"))
    return math.nan if math.isnan(value) else value  # one object, so that equal settings are equal


class _Dumper(yaml.SafeDumper):
    """PyYAML's safe dumper, which also quotes text such as "08", "1e5" and "inf"."""


recognise_numbers(_Dumper)


def dump(settings: Any, *, unicode: bool = False, compact: bool = False) -> str:
    """Return the plain data `settings` as YAML, in their own order.

    Args:
        settings: the data.
        unicode: keep letters beyond ASCII. Otherwise they are escaped, so that the text reads back
            the same in any code page. Invisible characters are always escaped.
        compact: write each innermost list and mapping in brackets.
    """
    style = None if compact else False
    text = yaml.dump(
        settings, Dumper=_Dumper, sort_keys=False, allow_unicode=unicode, default_flow_style=style
    )
    if unicode and not text.replace("\n", "").isprintable():
        return dump(settings, compact=compact)
    return text
