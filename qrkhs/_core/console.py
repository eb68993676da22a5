"""Text for a terminal that may lack Greek letters, or quote as Windows does."""

import codecs
import contextlib
import io
import re
import shlex
import sys
import unicodedata
from collections.abc import Iterator
from typing import Any

_HANDLER = "qrkhs.spelled"
_SIGNS = {
    **{"−": "-", "–": "-", "—": "--", "×": "x", "·": "*", "±": "+-", "⊗": "(x)", "∞": "inf"},
    **{"≤": "<=", "≥": ">=", "≈": "~", "≠": "!=", "→": "->", "←": "<-", "√": "sqrt", "∇": "grad "},
    **{"⟨": "<", "⟩": ">", "‖": "||", "†": "^H", "′": "'", "‘": "'", "’": "'", "“": '"', "”": '"'},
}
_RAISED = "⁰¹²³⁴⁵⁶⁷⁸⁹⁻⁺"


def can_print(text: str) -> bool:
    """Whether standard output can take `text` as it is."""
    try:
        text.encode(getattr(sys.stdout, "encoding", None) or "utf-8")
    except UnicodeError:
        return False
    return True


def spelled(text: str) -> str:
    r"""`text` in ASCII. What has no such spelling is escaped as in Python.

    >>> spelled("ε ≤ 10⁻³ × Σ, café, 図")
    'epsilon <= 10^-3 x Sigma, cafe, \\u56f3'
    """
    return "".join(map(_spelled, re.sub(f"[{_RAISED}]+", r"^\g<0>", text)))


@contextlib.contextmanager
def legible_output() -> Iterator[None]:
    """Inside the block, the standard streams spell out what their encoding lacks."""
    codecs.register_error(_HANDLER, _spell_rest)
    streams = [s for s in (sys.stdout, sys.stderr) if isinstance(s, io.TextIOWrapper)]
    before = [stream.errors for stream in streams]
    for stream in streams:
        stream.reconfigure(errors=_HANDLER)
    try:
        yield
    finally:
        for stream, errors in zip(streams, before, strict=True):
            with contextlib.suppress(OSError, ValueError):  # the reader may have gone
                stream.reconfigure(errors=errors)


def quoted(word: object) -> str:
    """One word of a command that is printed for the user to paste into this system's shell."""
    text = str(word)
    if sys.platform != "win32":
        return shlex.quote(text)
    if re.fullmatch(r"[\w.:\\/-]+", text):
        return text
    # cmd.exe knows only double quotes, and a backslash before one must be doubled.
    return '"' + re.sub(r'(\\*)("|$)', lambda m: 2 * m[1] + 2 * m[2], text) + '"'


def _spelled(letter: str) -> str:
    if letter.isascii() or letter in _SIGNS:
        return _SIGNS.get(letter, letter)
    if unicodedata.combining(letter):
        return ""
    if (parts := unicodedata.normalize("NFKD", letter)) != letter:
        return "".join(map(_spelled, parts))
    if greek := re.fullmatch(r"GREEK (SMALL|CAPITAL) LETTER (\w+)", unicodedata.name(letter, "")):
        name = greek[2].lower().replace("lamda", "lambda")
        return name if greek[1] == "SMALL" else name.title()
    return letter.encode("ascii", "backslashreplace").decode()


def _spell_rest(error: Any) -> tuple[str | bytes, int]:
    lacking = error.object[error.start : error.end]
    if all("\udc80" <= letter <= "\udcff" for letter in lacking):  # a file name's raw bytes
        return lacking.encode("ascii", "surrogateescape"), error.end
    end = len(error.object) - len(error.object[error.end :].lstrip(_RAISED))  # a whole exponent
    return spelled(error.object[error.start : end]), end
