"""What every reader shares: the form of its answer, and how it reports a failure."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, TypeAlias

from bmilang.errors import BmilangError, InputError

# A value is an array, a sparse array, a string, a struct (Entries), a cell (list) or Unreadable.
Entries: TypeAlias = dict[str, Any]

# The key of the matrix in a format that has no names.
UNNAMED = "the matrix"


@dataclass(frozen=True)
class Unreadable:
    """An entry that cannot be read, which is an error only if it turns out to be needed."""

    reason: str


def matlab_object(class_name: str) -> Unreadable:
    return Unreadable(
        f"it is a MATLAB {class_name + ' ' if class_name else ''}object, which only MATLAB can "
        "read. Export a system called sys with: "
        "[A,B,C,D,Ts] = ssdata(sys); save('system.mat','A','B','C','D','Ts')"
    )


def quoted(text: str, width: int = 40) -> str:
    """Quote a piece of a file in a message, short and without control characters."""
    return repr(text if len(text) <= width else text[:width] + "...")


@contextmanager
def located(place: object) -> Iterator[None]:
    """Put a file, a name or a line in front of the message of an input error."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from error.__cause__
    except OSError as error:
        raise InputError(f"{place}: {error.strerror or error}; check the path") from error


@contextmanager
def damage_reported(kind: str) -> Iterator[None]:
    """Catch a library's failure to read: on damaged files they raise errors of every type."""
    try:
        yield
    except BmilangError:
        raise
    except Exception as error:
        raise InputError(
            f"this {kind} is truncated or damaged ({error}); save or copy it again"
        ) from error
