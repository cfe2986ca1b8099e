"""Text that any console can show, and that cannot steer it."""

import codecs
import sys
import unicodedata
from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar

SPELLED_OUT = "bmilang.spelled_out"
"""As the `errors` of a stream, it writes in ASCII what the encoding lacks."""

_IN_ASCII = {"∞": "inf", "×": "x", "·": "*", "°": " deg", "±": "+/-", "−": "-", "–": "-"}
_IN_ASCII |= {"≤": "<=", "≥": ">=", "≠": "!=", "≈": "~", "⪯": "<<", "⪰": ">>", "≺": "<", "≻": ">"}
_IN_ASCII |= {"‖": "||", "√": "sqrt", "→": "->", "⁻": "^-", "¹": "1", "²": "^2", "³": "^3"}
_IN_ASCII |= {"λ": "lambda", "Λ": "Lambda", "ᵀ": "'"}

_Class = TypeVar("_Class", bound=type)


def printable(text: str) -> str:
    """Spell out control characters, so that a name cannot steer a terminal. Newlines stay."""
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() or c == "\n" else ascii(c)[1:-1] for c in text)


def one_line(name: str) -> str:
    """The same with no newline, so that a name cannot pass for a line of ours."""
    return printable(name).replace("\n", r"\n")


def for_console(text: str) -> str:
    """Printable, and in characters that standard output can encode."""
    text, encoding = printable(text), getattr(sys.stdout, "encoding", None) or "utf-8"
    try:
        return text.encode(encoding, SPELLED_OUT).decode(encoding)
    except (LookupError, TypeError):
        # A stand-in for the stream may have anything as its encoding.
        return text


def prints_anywhere(cls: _Class) -> _Class:
    """Pass the `repr` of a class through `for_console`."""
    written: Callable[[Any], str] = vars(cls)["__repr__"]

    @wraps(written)
    def shown(self: Any) -> str:
        return for_console(written(self))

    cls.__repr__ = shown  # type: ignore[method-assign, assignment]
    return cls


def _in_ascii(character: str) -> str:
    if character in _IN_ASCII:
        return _IN_ASCII[character]
    match unicodedata.name(character, "").split():
        case ["GREEK", size, "LETTER", letter]:
            return letter.lower() if size == "SMALL" else letter.title()
    bare = unicodedata.normalize("NFKD", character).encode("ascii", "ignore").decode()
    return bare or ascii(character)[1:-1]


def _spelled_out(error: UnicodeError) -> tuple[str, int]:
    if not isinstance(error, UnicodeEncodeError):
        raise error
    return "".join(map(_in_ascii, error.object[error.start : error.end])), error.end


codecs.register_error(SPELLED_OUT, _spelled_out)
