"""A model's structure as labelled text, and a comparison as CSV."""

import csv
import io
import math
from dataclasses import astuple, fields
from typing import Any

from bmilang._console import printable
from bmilang.compiler.structure import Structure
from bmilang.design.analysis.comparison import Comparison, Row
from bmilang.driver.results.display import aligned

_MOST_LINES = 30
_LONGEST_TEXT = 400
_DEGREE_NAMES = {1: "linear", 2: "bilinear or quadratic"}


def structure_facts(structure: Structure) -> list[tuple[str, str]]:
    """The objective, variables, constraints, degree, products and eliminations of a model."""
    variables = [
        (v.name, f"{_size(v.shape)}, {v.kind}; {v.entries:,} unknown{'s' * (v.entries != 1)}")
        for v in structure.variables
    ]
    blocks = [
        (f"{k}:", f"{_size(b.shape)}, {b.kind}, {_degree(b.degree)}\n{_shortened(b.text)}")
        for k, b in enumerate(structure.blocks)
    ]
    name = _DEGREE_NAMES.get(structure.degree or 0)
    facts = {
        "objective": _shortened(structure.objective),
        "variables": _listed(variables),
        "unknowns": f"{sum(v.entries for v in structure.variables):,}",
        "constraints": _listed(blocks),
        "degree": _degree(structure.degree).removeprefix("degree ")
        + (f" ({name})" if name else ""),
        "products": _shortened(", ".join(f"{a} × {b}" for a, b in structure.products)),
        "elimination": "\n".join(structure.notes) or "There is no Lyapunov matrix to eliminate.",
    }
    return [(label, text or "none") for label, text in facts.items()]


def comparison_csv(comparison: Comparison) -> str:
    """A header, and a line for each row. A spreadsheet reads none of it as a formula."""
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(["plant", "objective", *(column.name for column in fields(Row))])
    for row in comparison:
        writer.writerow(map(_cell, (comparison.plant, comparison.objective, *astuple(row))))
    return text.getvalue()


def _cell(value: Any) -> Any:
    if not isinstance(value, str):
        return "" if math.isnan(value) else value
    text = printable(value).replace("\n", " ")
    # Where the list separator is a semicolon, a cell also starts after each of those.
    parts = (f"'{p}" if p.lstrip(' "').startswith(tuple("=+-@")) else p for p in text.split(";"))
    return ";".join(parts)


def _size(shape: tuple[int, ...]) -> str:
    return "×".join(map(str, shape)) or "scalar"


def _degree(degree: int | None) -> str:
    return "not a polynomial" if degree is None else f"degree {degree}"


def _shortened(text: str) -> str:
    return text if len(text) <= _LONGEST_TEXT else text[:_LONGEST_TEXT] + " ..."


def _listed(rows: list[tuple[str, str]]) -> str:
    rest = len(rows) - _MOST_LINES
    return aligned(rows[:_MOST_LINES]) + (f"\nand {rest:,} more" if rest > 0 else "")
