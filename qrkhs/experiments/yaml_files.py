"""A YAML reader that copes with files as people write and save them.

It accepts the common encodings and numbers such as 1e-3, and refuses repeated keys.
"""

import codecs
import re
from pathlib import Path
from typing import Any

import yaml

from qrkhs._core import limits
from qrkhs._core.errors import InputError, first_line, normal_name, warn

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_INT, _FLOAT, _DATE = (f"tag:yaml.org,2002:{name}" for name in ("int", "float", "timestamp"))

# Bytes that are not UTF-8, and characters that YAML forbids or takes for the end of a line.
_NOT_TEXT = re.compile("[\0-\x08\x0b\x0c\x0e-\x1f\x7f-\x9f\u2028\u2029\ud800-\udfff\ufffe\uffff]")
_UNREADABLE = "\U0010fffd"  # replaces each of those, and is allowed only in comments


class _Loader(yaml.SafeLoader):
    """PyYAML's safe loader, without three traps of YAML 1.1.

    That standard reads 1e-3 as text and 010 as 8, and PyYAML lets a repeated key win silently.
    """

    def construct_scalar(self, node: Any) -> Any:
        if _UNREADABLE in node.value:
            place = f"{self.name}, line {node.start_mark.line + 1}"
            raise InputError(f"{place}: a setting is not UTF-8 or UTF-16 text; save it as UTF-8")
        return super().construct_scalar(node)

    def construct_mapping(self, node: Any, deep: bool = False) -> Any:
        seen = set()
        for key, _ in node.value:
            if normal_name(key.value) in seen:
                problem = f"{key.value} is given twice"
                raise yaml.MarkedYAMLError(problem=problem, problem_mark=key.start_mark)
            seen.add(normal_name(key.value))
        return super().construct_mapping(node, deep)


_Loader.yaml_implicit_resolvers = {
    first: [(tag, pattern) for tag, pattern in resolvers if tag not in (_INT, _FLOAT, _DATE)]
    for first, resolvers in yaml.SafeLoader.yaml_implicit_resolvers.items()
}
_Loader.add_implicit_resolver(_INT, re.compile(r"[-+]?\d+(_\d+)*$"), list("-+0123456789"))
_Loader.add_implicit_resolver(
    _FLOAT, re.compile(r"[-+]?(\d[\d_]*\.?\d*|\.\d+)([eE][-+]?\d+)?$"), list("-+.0123456789")
)
_Loader.add_constructor(_INT, lambda loader, node: int(node.value))


def parse(text: str, source: str) -> Any:
    """Parse the YAML `text`. Error messages name `source` as its origin."""
    try:
        loader = _Loader(text)
        loader.name = source
        node = loader.get_single_node()
        if node is None:
            return None
        size = _expanded_size(node, {})
        limits.check_size(f"values in {source}", size, limits.CONFIG_BYTES, "use fewer aliases")
        return loader.construct_document(node)
    except yaml.MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        raise InputError(f"{source}{line}: {error.problem}; write YAML such as `lr: 0.1`") from None
    except InputError:
        raise
    except (yaml.YAMLError, RecursionError, ValueError) as error:
        raise InputError(f"{source} is not readable YAML ({first_line(error)})") from None


def read(path: Path) -> dict[Any, Any]:
    """Read the mapping in a UTF-8, UTF-16 or UTF-32 file. Comments may be in any code page."""
    try:
        with path.open("rb") as file:
            data = file.read(limits.CONFIG_BYTES + 1)
    except OSError as error:
        raise InputError(f"cannot read {path} ({error.strerror}); check the path") from None
    if len(data) > limits.CONFIG_BYTES:
        raise InputError(f"{path} is above the limit of {limits.CONFIG_BYTES:,} bytes; shorten it")
    # Without a byte order mark, a zero in the first two bytes shows UTF-16 and its byte order.
    unmarked = {0: "utf-16-be", 1: "utf-16-le"}.get(data[:2].find(0), "utf-8-sig")
    encoding = next((name for mark, name in _BYTE_ORDER_MARKS if data.startswith(mark)), unmarked)
    try:
        text = data.decode(encoding, "surrogateescape")
    except UnicodeError:
        raise InputError(f"{path} is not UTF-8 or UTF-16 text; save it as UTF-8") from None
    # Replace tabs and no-break spaces with spaces after a colon, before a # and at a line's end.
    blank = "[\xa0\udca0\t ]"
    text = re.sub(f"(?m)(?<=:){blank}+|(?<!{blank}){blank}+(?=\r?$|#)", _plain_blanks, text)
    settings = parse(_NOT_TEXT.sub(_UNREADABLE, text.removesuffix("\x1a")), str(path))
    if not isinstance(settings, dict | None):
        raise InputError(f"{path} must hold lines of `key: value`, with a space after the colon")
    if not settings:
        warn(f"{path} is empty: it holds no settings, so flags and defaults alone apply")
    return settings or {}


def dump(settings: Any) -> str:
    """Return `settings` as YAML in pure ASCII, which reads back the same in any code page."""
    return yaml.safe_dump(settings, sort_keys=False)


def _plain_blanks(blanks: re.Match[str]) -> str:
    return " " * len(blanks[0])


def _expanded_size(node: Any, known: dict[int, int]) -> int:
    """Count the values under `node` with all aliases expanded. `known` caches the counts."""
    if id(node) not in known:
        children = [] if isinstance(node, yaml.ScalarNode) else node.value
        if isinstance(node, yaml.MappingNode):
            children = [value for _, value in children]
        known[id(node)] = 1 + sum(_expanded_size(child, known) for child in children)
    return known[id(node)]
