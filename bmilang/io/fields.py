"""Find matrices among a file's entries, under the names that people give them."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from bmilang.errors import InputError
from bmilang.io.reading import Entries, Unreadable, quoted
from bmilang.io.text import parse_number
from bmilang.numerics.arrays import Matrix, dense, is_sparse, largest_entry


class Fields:
    """The entries of one struct, looked up without regard to letter case or underscores."""

    def __init__(self, entries: Entries) -> None:
        self.entries = entries
        self._spellings: dict[str, list[str]] = {}
        for name in entries:
            self._spellings.setdefault(_folded(name), []).append(name)

    def names(self, *aliases: str) -> list[str]:
        """The entries that go by these names; `A` hides `a`, often an unrelated scalar."""
        return [
            name
            for alias in aliases
            for name in (
                [alias] if alias in self.entries else self._spellings.get(_folded(alias), [])
            )
            if not isinstance(self.entries[name], dict)
        ]

    def matrix(self, *aliases: str) -> Matrix | None:
        """The array under any of these names, or None if it is missing or empty."""
        found = {name: as_array(self.entries[name], name) for name in self.names(*aliases)}
        names = [name for name, M in found.items() if 0 not in M.shape]
        for other in names[1:]:
            if not same_matrix(found[names[0]], found[other]):
                raise InputError(
                    f"{names[0]} and {other} name the same thing but differ; remove or rename one"
                )
        return found[names[0]] if names else None

    def number(self, *aliases: str) -> float | None:
        value = self.matrix(*aliases)
        if value is None:
            return None
        if not is_scalar(value):
            raise InputError(f"{self.names(*aliases)[0]} must be one number, not an array")
        return float(dense(value).item())

    def sample_time(self) -> float:
        dt = self.number("Ts", "dt", "tsam", "SampleTime") or 0.0
        return 1.0 if dt == -1 else dt  # MATLAB's mark for discrete time with no stated period


def structs_in(entries: Entries) -> dict[str, Fields]:
    """Every struct by its name in MATLAB, such as "runs(2).P"; the top level is ""."""
    return {name: Fields(value) for name, value in _walk(entries, "") if isinstance(value, dict)}


def find_struct(
    entries: Entries, accepts: Callable[[Fields], object], wanted: str, struct: str | None = None
) -> Fields:
    """The top level if it holds what is wanted, or else the only struct that does."""
    found = {name: fields for name, fields in structs_in(entries).items() if accepts(fields)}
    names = ", ".join(quoted(name) for name in list(found)[:10] if name)
    if struct is not None and found:
        if struct not in found:
            raise InputError(f"no struct {struct!r} holds {wanted}; found: {names or 'none'}")
        return found[struct]
    if "" in found or len(found) == 1:
        return next(iter(found.values()))
    if found:
        raise InputError(
            f"several structs hold {wanted}: {names}; choose one with struct=..., or save it alone"
        )
    held = ", ".join(map(quoted, list(entries)[:12])) or "nothing"
    reasons = [
        f". {'An entry' if name == 'None' else quoted(name)} cannot be read: {value.reason}"
        for name, value in _walk(entries, "")
        if isinstance(value, Unreadable)
    ]
    reasons.sort(key=lambda reason: "ssdata" not in reason)
    raise InputError(f"expected {wanted}, but found {held}{''.join(reasons[:1])}")


def as_array(value: Any, name: str) -> Matrix:
    """An entry as a real array of floats, of at most two dimensions."""
    if isinstance(value, Unreadable):
        raise InputError(f"{name}: {value.reason}")
    if isinstance(value, str):
        try:
            return np.array(parse_number(value.strip()))
        except InputError:
            raise InputError(f"{name} is the text {quoted(value)}; save it as numbers") from None
    if isinstance(value, list | dict) or value.dtype.kind not in "biufc":
        raise InputError(f"{name} is a cell, a struct or text; save it as a numeric matrix")
    if value.ndim > 2:
        raise InputError(f"{name} has {value.ndim} dimensions; save one matrix")
    if value.dtype.kind == "c" and largest_entry(value.imag) != 0:
        raise InputError(f"{name} is complex; save a real matrix")
    return value.real.astype(float, copy=False)


def as_matrix(M: Matrix, rows: int | None = None, columns: int | None = None) -> Matrix:
    """Give a flat list, which is how JSON holds vectors, the orientation that fits."""
    if M.ndim == 2:
        return M
    is_column = rows != 1 and (rows is not None or columns == 1)
    return M.reshape((-1, 1) if is_column else (1, -1))


def as_feedthrough(D: Matrix | None, rows: int, columns: int) -> Matrix | None:
    """A D block, with None for one that is missing or a scalar zero."""
    if D is None or (is_scalar(D) and largest_entry(D) == 0):
        return None
    return as_matrix(D, rows, columns)


def is_scalar(M: Matrix) -> bool:
    return all(length == 1 for length in M.shape)


def same_matrix(left: Matrix, right: Matrix) -> bool:
    if left.shape != right.shape:
        return False
    differs = left != right
    return not (differs.nnz if is_sparse(differs) else differs.any())


def _folded(name: str) -> str:
    return name.strip().lower().replace("_", "")


def _walk(value: Any, name: str) -> Iterator[tuple[str, Any]]:
    yield name, value
    if isinstance(value, dict):
        for key, member in value.items():
            yield from _walk(member, f"{name}.{key}" if name else key or "''")
    elif isinstance(value, list):
        for k, member in enumerate(value, start=1):
            yield from _walk(member, f"{name}({k})")
