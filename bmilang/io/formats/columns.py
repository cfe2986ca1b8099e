"""A table whose columns are known by their headers, as instruments write it."""

import re
from typing import NamedTuple

import numpy as np

from bmilang.errors import InputError
from bmilang.io.formats.reading import quoted
from bmilang.io.formats.table import (
    Row,
    cells_of,
    check_decimal_marks,
    delimited_lines,
    is_numeric,
    number_in,
)
from bmilang.numerics.arrays import Vector

# Names and units may each have a line.
_HEADER_LINES = 3
_COMMENT_SIGN = re.compile(r"^\s*(%+|//|!|#(?!\s*[,;\t]))\s*")
_BEFORE_UNIT = re.compile(r" +(?=[(\[])")
# G(1,2) is often written with no quotes around its comma.
_INDEX_COMMA = re.compile(r"\((\d), ?(\d)\)")


class Columns(NamedTuple):
    """`labels` are empty where there is no header."""

    labels: list[str]
    rows: list[Row]
    comma_is_decimal: bool

    def numbers(self, column: int) -> Vector:
        """Only a column that is asked for must hold numbers."""
        own = [Row(row.line, [row.cells[column]]) for row in self.rows]
        check_decimal_marks(own, self.comma_is_decimal)
        return np.array([number_in(cell, line) for line, [cell] in own])


def parse_columns(text: str) -> Columns:
    delimiter, lines = delimited_lines(text)
    rows = [Row(number, _trimmed(cells_of(line, delimiter, number))) for number, line in lines]
    counts = [sum(map(is_numeric, row.cells)) for row in rows]
    if max(counts, default=0) < 2:
        raise InputError("no rows of numbers found; give a row for each frequency")
    # Settings above the table and summaries below it hold numbers too, but in other places.
    layouts = [tuple(k for k, cell in enumerate(row.cells) if is_numeric(cell)) for row in rows]
    numeric = [layout for layout in layouts if len(layout) > 1]
    usual = max(dict.fromkeys(numeric), key=numeric.count)
    places = [k for k, layout in enumerate(layouts) if len(layout) > 1 and layout[0] == usual[0]]
    # A row at either end whose first cell is spoiled must not pass for one of those.
    first, last = places[0], places[-1]
    while first and layouts[first - 1] == usual[1:]:
        first -= 1
    while layouts[last + 1 : last + 2] == [usual[1:]]:
        last += 1
    rows = rows[first : last + 1]
    for row in rows:
        if len(row.cells) <= usual[-1] or not any(map(is_numeric, row.cells)):
            raise InputError(
                f"line {row.line} does not have the {len(usual)} numbers of the other rows; "
                "complete it or remove it, and save each sweep in a file of its own"
            )
        if sum(map(is_numeric, row.cells)) > len(usual):
            raise InputError(
                f"line {row.line} has more numbers than the other rows; look for a stray "
                f"{quoted(delimiter)}, and use decimal points if commas separate cells"
            )
    width = usual[-1] + 1
    labels = _labels(text.split("\n")[: rows[0].line - 1], delimiter, rows[0].cells, width)
    has_points = any("." in row.cells[k] for row in rows for k in usual)
    return Columns(labels, rows, delimiter == ";" and not has_points)


def _labels(above: list[str], delimiter: str, first: list[str], width: int) -> list[str]:
    """From the nearest lines that have a word for each column; a header may be a comment."""
    found: list[list[str]] = []
    for line in [line for line in above if re.search(r"\w|°", line)][::-1][:_HEADER_LINES]:
        line = _INDEX_COMMA.sub(r"\1_\2", _COMMENT_SIGN.sub("", line))
        line = _BEFORE_UNIT.sub("", line) if delimiter == " " else line
        cells = _trimmed(cells_of(line, delimiter, 0))
        is_header = width <= len(cells) and not any(is_numeric(c) for c in cells if c not in "#-")
        # In text, only a matching count tells which word belongs to which column.
        if is_header and (len(cells) == len(first) or delimiter != " "):
            found.insert(0, cells)
        elif found:
            break
    return [" ".join(cells[k] for cells in found).strip() for k in range(width)]


def _trimmed(cells: list[str]) -> list[str]:
    used = [k for k, cell in enumerate(cells) if cell]
    return cells[: used[-1] + 1] if used else []
