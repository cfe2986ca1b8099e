"""The text format that Octave's ``save`` writes by default."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from math import prod
from typing import Any

import numpy as np
import scipy.sparse

from bmilang.errors import InputError
from bmilang.io.limits import check_nesting, check_shape
from bmilang.io.reading import Entries, Unreadable, matlab_object, quoted
from bmilang.io.text import numbered_lines, parse_integer, parse_number
from bmilang.io.triplets import check_count, parse_triplets
from bmilang.numerics.arrays import Matrix

_KEYWORD = re.compile(r"[#%]\s*(\w+):(.*)")
_FIRST_RECORD = re.compile(r"^[ \t]*[#%] *name:.*\n+[ \t]*[#%] *type:", re.MULTILINE)
_SCALAR = re.compile(r"(float |u?int\d+ )?scalar|bool")
_DENSE = re.compile(r"(float |bool |u?int\d+ |null_)?matrix")
_LARGEST_DENSE_DIAGONAL = 1000


@dataclass
class _Record:
    """The lines from one ``# name:`` to the next."""

    name: str
    keywords: dict[str, str] = field(default_factory=dict)
    lines: list[tuple[int, str]] = field(default_factory=list)

    def integer(self, keyword: str) -> int:
        if keyword not in self.keywords:
            raise InputError(f"the line '# {keyword}:' is missing; save the file again")
        return parse_integer(self.keywords[keyword])

    def shape(self) -> tuple[int, ...]:
        if "ndims" in self.keywords and self.lines:
            number, line = self.lines[0]
            return tuple(parse_integer(word, number) for word in line.split()[:32])
        return self.integer("rows"), self.integer("columns")

    def numbers(self, count: int) -> list[float]:
        lines = self.lines[1:] if "ndims" in self.keywords else self.lines
        values = [parse_number(word, number) for number, line in lines for word in line.split()]
        check_count(len(values), count)
        return values


def is_octave_text(text: str) -> bool:
    return _FIRST_RECORD.search(text, 0, 4000) is not None


def parse_octave_text(text: str) -> Entries:
    records = iter(_split_records(text))
    return {record.name: _value(record, records, depth=1) for record in records}


def _split_records(text: str) -> list[_Record]:
    records: list[_Record] = []
    for number, line in numbered_lines(text):
        keyword = _KEYWORD.match(line)
        if keyword and keyword[1] == "name":
            records.append(_Record(keyword[2].strip()))
        elif keyword and records:
            records[-1].keywords[keyword[1]] = keyword[2].strip()
        elif records and line[0] not in "#%":
            records[-1].lines.append((number, line))
    return records


def _value(record: _Record, following: Iterator[_Record], depth: int) -> Any:
    check_nesting(depth)
    kind = record.keywords.get("type", "").removeprefix("global ")
    if kind.endswith("string"):
        return "\n".join(line for _, line in record.lines)
    if kind == "cell":
        return [value for _, value in _members(prod(record.shape()), following, depth)]
    if "length" in record.keywords:
        fields = dict(_members(record.integer("length"), following, depth))
        if kind == "scalar struct":
            return fields
        if kind == "struct":
            return _struct_array(fields)
        if kind == "class":
            return matlab_object(record.keywords.get("classname", ""))
    try:
        return _matrix(record, kind)
    except InputError as error:
        return Unreadable(str(error))


def _members(count: int, following: Iterator[_Record], depth: int) -> Iterator[tuple[str, Any]]:
    for _ in range(count):
        member = next(following, None)
        if member is None:
            raise InputError("the file is truncated inside a struct or a cell; save it again")
        yield member.name, _value(member, following, depth + 1)


def _struct_array(fields: Entries) -> Entries | list[Entries]:
    """Octave stores each field of a struct array as a cell with one value for each struct."""
    if not all(isinstance(cell, list) for cell in fields.values()):
        return fields
    structs = [dict(zip(fields, row, strict=True)) for row in zip(*fields.values(), strict=False)]
    return structs[0] if len(structs) == 1 else structs


def _matrix(record: _Record, kind: str) -> Matrix:
    if _SCALAR.fullmatch(kind):
        return np.array([record.numbers(1)])
    if _DENSE.fullmatch(kind):
        shape = record.shape()
        check_shape(shape)
        if len(shape) != 2:
            raise InputError(f"it has {len(shape)} dimensions; save a matrix")
        values = np.array(record.numbers(prod(shape)))
        return values.reshape(shape, order="F" if "ndims" in record.keywords else "C")
    if kind in ("sparse matrix", "sparse bool matrix"):
        shape = record.integer("rows"), record.integer("columns")
        return parse_triplets(record.lines, shape, record.integer("nnz"))
    if kind in ("diagonal matrix", "float diagonal matrix"):
        shape = record.integer("rows"), record.integer("columns")
        check_shape(shape, sparse=True)
        index = np.arange(min(shape))
        M = scipy.sparse.csr_array((record.numbers(len(index)), (index, index)), shape=shape)
        return M.toarray() if max(shape) <= _LARGEST_DENSE_DIAGONAL else M
    raise InputError(f"its type is {quoted(kind)}; save a real matrix, full or sparse")
