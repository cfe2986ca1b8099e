"""One matrix as a spreadsheet saves it: cells between commas, semicolons, tabs or spaces."""

import csv
import re
from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from bmilang.errors import InputError
from bmilang.io.formats.reading import note, quoted
from bmilang.io.formats.text import NUMBER, parse_number
from bmilang.numerics.arrays import Array

_SPACES = " "
_HEADING_LENGTH = 2000  # a screen of text
_COMMENT = re.compile(r"\s*(%|//|#(?![A-Z/0]{3,}[!?]|N/A|##))")  # not #DIV/0! and its kind
_NUMERIC_START = re.compile(r"[(+-]?[.,]?[0-9]")
_MISSING_VALUE = re.compile(r"#.*|n/?a|null|none|[-?]", re.IGNORECASE)
_STATED_PERIOD = re.compile(r"\b(Ts|dt|sampl(e|ing)[ _]?(time|period)) *[=:] *[0.,]*[1-9]", re.I)
_DECIMAL_WORD = re.compile(r"(?<![\w.])[0-9]+[.,][0-9]")
_ENDS_IN_NUMBER = re.compile(r"""(^|[\s,;|"])[+-]?[0-9.][0-9.eEdD+-]*+["\s,;|]*+$""")
_COMMA_NUMBER = re.compile(r"[+-]?[0-9]+(,[0-9]+)?([eEdD][+-]?[0-9]+)?")
_MAYBE_THOUSANDS = re.compile(r"[+-]?[1-9][0-9]{0,2},[0-9]{3}")


class Row(NamedTuple):
    line: int
    cells: list[str]


def parse_table(text: str, comma_roles: Collection[str] = ()) -> Array:
    """Read a table; `comma_roles` holds what `comma_role` says of the tables saved with it."""
    if _STATED_PERIOD.search(text, 0, _HEADING_LENGTH):
        note("a sample time in the title of a table is not used; give dt, or save it as Ts")
    delimiter, rows = _split(text)
    if delimiter == "," and "decimal" in comma_roles and _may_be_one_column(rows):
        if "separator" in comma_roles:
            raise InputError(
                f"line {rows[0].line}: {quoted(','.join(rows[0].cells))} may be one number or "
                "two, as the other files use commas in both ways; save them all in one style"
            )
        delimiter, rows = _split(text, ";")
    rows = _without_empty_margins(rows)
    if not rows:
        return np.zeros((0, 0))
    check_decimal_marks(rows, comma_is_decimal=delimiter == ";" or "decimal" in comma_roles)
    values = [[number_in(cell, row.line) for cell in row.cells if cell] for row in rows]
    for row in rows:
        if len(row.cells) != len(rows[0].cells) or "" in row.cells:
            width = max(len(other.cells) for other in rows)
            short = next(other for other in rows if len(other.cells) < width or "" in other.cells)
            raise InputError(
                f"line {short.line} has {sum(map(bool, short.cells))} entries where {width} are "
                "expected; write 0 in empty cells, and use decimal points if commas separate cells"
            )
    return np.array(values)


def comma_role(text: str) -> str:
    """Whether a table shows its commas to be "decimal" marks or a "separator"; else ""."""
    try:
        delimiter, rows = _split(text)
    except InputError:
        return ""
    cells = [cell for row in rows for cell in row.cells]
    if not cells or not all(is_numeric(cell) for cell in cells if cell):
        return ""
    if any("," in cell and not _MAYBE_THOUSANDS.fullmatch(cell) for cell in cells):
        return "decimal"
    if delimiter == ";" and not any("." in cell for cell in cells):
        return "decimal"
    return "separator" if delimiter == "," and not _may_be_one_column(rows) else ""


def _split(text: str, delimiter: str = "") -> tuple[str, list[Row]]:
    delimiter, lines = delimited_lines(text, delimiter)
    rows = [Row(number, cells_of(line, delimiter, number)) for number, line in lines]
    return delimiter, _without_headings(rows)


def delimited_lines(text: str, delimiter: str = "") -> tuple[str, list[tuple[int, str]]]:
    """The delimiter, and the numbered lines that are neither blank nor comments."""
    lines = [
        (number, line)
        for number, line in enumerate(text.split("\n"), start=1)
        if line.strip(' \t,;"') and not _COMMENT.match(line)
    ]
    if lines and (declared := re.fullmatch(r'"?sep=([,;|\t])"? *', lines[0][1])):
        delimiter, lines = delimiter or declared[1], lines[1:]
    return delimiter or _delimiter([line for _, line in lines]), lines


def _delimiter(lines: list[str]) -> str:
    # The last lines are the least likely to be a title, which may hold any punctuation.
    data = [line.strip() for line in lines[-20:] if _ENDS_IN_NUMBER.search(line[-200:])]
    data = [line for line in data if _NUMERIC_START.match(line.lstrip('"'))] or data[-1:] or lines
    if any(re.fullmatch(r'"[^"]*"', line) for line in data):
        return ","
    sample = re.sub(r'"[^"\n]*"', "0", "\n".join(data))
    for delimiter in ";|":
        if delimiter in sample:
            return delimiter
    if re.search(r",\s|\s,", sample):
        return ","
    if "\t" in sample:
        return "\t"
    return "," if "," in sample and not re.search(r"[0-9] +[+-]?[0-9]", sample) else _SPACES


def cells_of(line: str, delimiter: str, number: int) -> list[str]:
    if delimiter == _SPACES:
        return [word.strip('"') for word in line.split()]
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    except csv.Error as error:
        raise InputError(f"line {number} is not a row of numbers ({error})") from error
    return [cell.strip() for cell in cells]


def is_numeric(cell: str) -> bool:
    """Whether a cell is meant as a number, even a mistyped one, and so is never skipped."""
    return bool(
        _NUMERIC_START.match(cell) or NUMBER.fullmatch(cell) or _MISSING_VALUE.fullmatch(cell)
    )


def _without_headings(rows: list[Row]) -> list[Row]:
    """Drop titles, the header row, and columns of row labels or notes."""
    if not rows:
        return rows
    start = next((k for k, row in enumerate(rows) if _is_data(row, rows[-1])), None)
    if start is None:
        raise InputError(f"no row of numbers found; line {rows[-1].line} is the last one")
    header, rows = rows[start - 1].cells if start else [], rows[start:]
    counting = [str(k) for k in range(len(rows[0].cells) - 1)]
    if len(rows) > 1 and rows[0].cells == ["", *counting] and rows[1].cells[0]:
        header, rows = rows[0].cells, rows[1:]  # as pandas numbers its columns
    width = len(rows[0].cells)
    # In a lone row, a mistyped number looks just like a label.
    if (len(rows) == 1 and not header) or any(len(row.cells) != width for row in rows):
        return rows
    labels = [row.cells[0] for row in rows]
    numbered = len(header) == width > 1 and header[0] == "" and all(header[1:])
    numbered &= any(labels == [str(k + first) for k in range(len(rows))] for first in (0, 1))
    first = int(numbered or (width > 1 and not any(map(is_numeric, labels))))
    has_notes = len(header) == width > 1 and not any(is_numeric(row.cells[-1]) for row in rows)
    if has_notes and header[-1] and not any(row.cells[-1] for row in rows):
        note(f"the column {quoted(header[-1])} is empty and is left out; write 0 for zeros")
    return [Row(row.line, row.cells[first : width - has_notes]) for row in rows]


def _is_data(row: Row, last_row: Row) -> bool:
    cells, last = ([cell for cell in r.cells if cell] for r in (row, last_row))
    if len(last) == 1 and _DECIMAL_WORD.search(" ".join(cells)):
        return True  # a spoiled first entry of a column must not pass for a title
    if not any(map(is_numeric, cells)):
        return False
    is_labelled = len(last) > 1 and not is_numeric(last[0])
    return is_numeric(cells[0]) or is_labelled or len(cells) == len(last)


def _without_empty_margins(rows: list[Row]) -> list[Row]:
    used = {k for row in rows for k, cell in enumerate(row.cells) if cell}
    return [Row(row.line, row.cells[min(used) : max(used) + 1]) for row in rows] if used else []


def _may_be_one_column(rows: list[Row]) -> bool:
    return bool(rows) and all(_COMMA_NUMBER.fullmatch(",".join(row.cells)) for row in rows)


def check_decimal_marks(rows: list[Row], comma_is_decimal: bool) -> None:
    commas = [(row.line, cell) for row in rows for cell in row.cells if "," in cell]
    if not commas:
        return
    has_points = any("." in cell for row in rows for cell in row.cells)
    may_be_thousands = all(_MAYBE_THOUSANDS.fullmatch(cell) for _, cell in commas)
    if has_points or (may_be_thousands and not comma_is_decimal):
        line, cell = commas[0]
        raise InputError(
            f"line {line}: the comma in {quoted(cell)} may mark decimals or thousands; "
            "save the table with decimal points and no thousands separators"
        )


def number_in(cell: str, line: int) -> float:
    with_point = cell.replace(",", ".")
    return parse_number(with_point if NUMBER.fullmatch(with_point) else cell, line)
