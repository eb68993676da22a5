"""A YAML reader that copes with files as people write and save them.

It accepts the common encodings, reads numbers as Python does, and refuses repeated keys. Flags go
through it too, so that a value means the same on the command line and in a file.
"""

import codecs
import itertools
import re
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import yaml

from qrkhs._core import limits, yaml_text
from qrkhs._core.errors import InputError, exact_name, first_line, normal_name, warn
from qrkhs._core.yaml_text import FLOAT_TAG, INT_TAG

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_STR, _BOOL, _NULL, _MERGE = (
    f"tag:yaml.org,2002:{name}" for name in ("str", "bool", "null", "merge")
)
_MAX_DEPTH = 64  # of lists and mappings inside one another
_CHARACTERS_PER_VALUE = 16  # long text counts as several values, because an alias repeats it
# Text that looks like a number, and that releases up to 0.2.0 wrote without quotes.
_UNQUOTED_TEXT = re.compile(r"-?inf|nan|0[0-7]*[89]\d*")

# Bytes that are not UTF-8, and characters that YAML forbids or takes for the end of a line.
_NOT_TEXT = re.compile("[\0-\x08\x0b\x0c\x0e-\x1f\x7f-\x9f\u2028\u2029\ud800-\udfff\ufffe\uffff]")
_UNREADABLE = "\U0010fffd"  # replaces each of those, and is allowed only in comments


class _Loader(yaml.SafeLoader):
    """PyYAML's safe loader, with the numbers of `yaml_text` and without dates."""

    depth = 0

    def compose_node(self, parent: Any, index: Any) -> Any:
        self.depth += 1
        _check_depth(self.depth, self.name)
        node = super().compose_node(parent, index)
        self.depth -= 1
        return node

    def construct_scalar(self, node: Any) -> Any:
        if _UNREADABLE in node.value:
            place = f"{self.name}, line {node.start_mark.line + 1}"
            raise InputError(f"{place}: a setting is not UTF-8 or UTF-16 text; save it as UTF-8")
        return super().construct_scalar(node)

    def construct_number(self, node: Any) -> int | float:
        try:
            value = yaml_text.number(self.construct_scalar(node))
        except InputError as error:
            raise InputError(f"{self.name}, line {node.start_mark.line + 1}: {error}") from None
        return float(value) if node.tag == FLOAT_TAG else value


_Loader.yaml_implicit_resolvers = {
    first: [(tag, pattern) for tag, pattern in resolvers if tag in (_BOOL, _NULL, _MERGE)]
    for first, resolvers in yaml.SafeLoader.yaml_implicit_resolvers.items()
}
yaml_text.recognise_numbers(_Loader)
_Loader.add_constructor(INT_TAG, _Loader.construct_number)
_Loader.add_constructor(FLOAT_TAG, _Loader.construct_number)
_Loader.add_constructor(_MERGE, _Loader.construct_scalar)  # `<<` is text unless it is a key


class _Malformed(InputError):
    """The text is not YAML."""


def parse(text: str, source: str) -> Any:
    """Parse the YAML `text`. Error messages name `source` as its origin."""
    return _parse(text, source, are_settings=False)


def parse_value(text: str, flag: str) -> Any:
    """Parse `text`, the value of `flag`. Text that is not YAML, such as *.txt, stays as it is."""
    try:
        value = parse(text, flag)
    except _Malformed:
        return text
    if value is None:  # YAML also finds nothing in empty text, or after a #
        return None if text.strip().lower() in ("null", "~") else text
    if isinstance(value, list | dict) and text.rstrip().endswith(("-", "?", ":")):
        return text  # such as - or C:, which YAML takes for a list or a mapping with an empty entry
    return text if isinstance(value, str) and not text.lstrip().startswith(("'", '"')) else value


def setting_name(key: object) -> str:
    """Return the standard spelling of a setting such as `LR` or `env-options.M`.

    The name of an option keeps its letter case, because a class may have both `m` and `M`.
    """
    name, dot, option = exact_name(key).partition(".")
    return name.lower() + dot + option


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
    text = _NOT_TEXT.sub(_UNREADABLE, text.removesuffix("\x1a"))
    settings = _parse(text, str(path), are_settings=True)
    if not isinstance(settings, dict | None):
        raise InputError(f"{path} must hold lines of `key: value`, with a space after the colon")
    if not settings:
        warn(f"{path} is empty: it holds no settings, so flags and defaults alone apply")
    return settings or {}


def dump(settings: Any) -> str:
    """Return `settings` as YAML in pure ASCII, which reads back the same in any code page."""
    return yaml_text.dump(settings)


def _plain_blanks(blanks: re.Match[str]) -> str:
    return " " * len(blanks[0])


def _parse(text: str, source: str, are_settings: bool) -> Any:
    """Parse `text`. Its nodes are checked before any value is built from them."""
    try:
        loader = _Loader(text)
        loader.name = source
        root = loader.get_single_node()
        if root is None:
            return None
        sizes: dict[Any, tuple[int, int]] = {}
        _measure(root, sizes, source)
        for node in sizes:
            if isinstance(node, yaml.MappingNode):
                _check_keys(node, source, setting_name if are_settings and node is root else str)
        if are_settings and isinstance(root, yaml.MappingNode):
            _keep_text(root, sizes, source)
        return loader.construct_document(root)
    except yaml.MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        raise _Malformed(f"{source}{line}: {error.problem}; write YAML such as `lr: 0.1`") from None
    except InputError:
        raise
    except Exception as error:  # PyYAML raises all kinds for a value that does not fit its !!tag
        raise _Malformed(f"{source} is not readable YAML ({first_line(error)})") from None


def _measure(node: Any, sizes: dict[Any, tuple[int, int]], source: str) -> tuple[int, int]:
    """Return the number of values and the depth of `node` with all aliases expanded.

    This refuses a node that is too large or too deep, and enters each node into `sizes` once.
    """
    if isinstance(node, yaml.ScalarNode):
        return sizes.setdefault(node, (1 + len(node.value) // _CHARACTERS_PER_VALUE, 1))
    if node not in sizes:
        sizes[node] = 1, _MAX_DEPTH  # so that a node that contains itself is too deep
        is_mapping = isinstance(node, yaml.MappingNode)
        children = itertools.chain.from_iterable(node.value) if is_mapping else node.value
        measured = [_measure(child, sizes, source) for child in children]
        size = 1 + sum(size for size, _ in measured)
        depth = 1 + max((depth for _, depth in measured), default=0)
        limits.check_size(f"values in {source}", size, limits.CONFIG_BYTES, "use fewer aliases")
        _check_depth(depth, source)
        sizes[node] = size, depth
    return sizes[node]


def _check_depth(depth: int, source: str) -> None:
    if depth > _MAX_DEPTH:
        raise InputError(
            f"{source} is not readable YAML (it is nested over {_MAX_DEPTH} levels deep, or "
            "contains itself); flatten it"
        )


def _check_keys(mapping: Any, source: str, spelling: Callable[[str], str]) -> None:
    """Refuse keys that are not single values or that repeat, and make text of keys such as `on`."""
    seen = set()
    for key, _ in mapping.value:
        place = f"{source}, line {key.start_mark.line + 1}"
        if not isinstance(key, yaml.ScalarNode):
            raise InputError(f"{place}: a key is a list or a mapping; use a name or a number")
        if key.tag == _BOOL and key.value.lower() not in ("true", "false"):
            key.tag = _STR
        is_number = key.tag in (INT_TAG, FLOAT_TAG)
        name = yaml_text.number(key.value) if is_number else (key.tag, spelling(key.value))
        if name in seen:
            raise InputError(f"{place}: {key.value} is given twice; keep one")
        seen.add(name)


def _keep_text(settings: Any, nodes: Iterable[Any], source: str) -> None:
    """Mark as text the name of the output folder, and unquoted text in a run's config.yaml."""
    entries = {normal_name(key.value): value for key, value in settings.value}
    if "out" in entries and entries["out"].tag in (INT_TAG, FLOAT_TAG, _BOOL):
        entries["out"].tag = _STR
    for node in nodes if "format" in entries else ():
        is_number = isinstance(node, yaml.ScalarNode) and node.tag in (INT_TAG, FLOAT_TAG)
        if is_number and _UNQUOTED_TEXT.fullmatch(node.value):
            node.tag = _STR
            spelled = dump(yaml_text.number(node.value)).split()[0]
            warn(
                f"{source}, line {node.start_mark.line + 1}: {node.value} is text in a run's "
                f"configuration; put it in quotes, or write {spelled} for the number"
            )
