"""Labelled texts and matrices, for a terminal or a notebook."""

import html
import textwrap
from typing import Any

import numpy as np

from bmilang._console import for_console, printable
from bmilang.language.systems.statespace import StateSpace

# With its label, a matrix fits a terminal of 80 columns.
_WIDTH, _MOST_ROWS = 66, 16


def matrix_text(value: Any) -> str:
    """A number, or a matrix in aligned columns; of a large one, only the size."""
    if isinstance(value, StateSpace):
        return repr(value)
    M = np.atleast_2d(value)
    if np.ndim(value) < 2 and 0 < M.size <= 2 * _MOST_ROWS:
        return textwrap.fill("  ".join(f"{entry + 0.0:.6g}" for entry in M[0]), _WIDTH)
    for digits in (6, 4) if M.size and max(M.shape) <= _MOST_ROWS else ():
        cells = [[f"{entry + 0.0:.{digits}g}" for entry in row] for row in M]
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        lines = ["  ".join(map(str.rjust, row, widths)) for row in cells]
        if len(lines[0]) <= _WIDTH:
            return "\n".join(lines)
    return f"({'×'.join(map(str, np.shape(value)))} entries)"


def aligned(facts: list[tuple[str, str]]) -> str:
    """Labelled texts in two columns."""
    rows = [(for_console(label.replace("\n", " ")), for_console(text)) for label, text in facts]
    width = max((len(label) for label, _ in rows), default=0) + 2
    return "\n".join(
        label.ljust(width) + text.replace("\n", "\n" + " " * width) for label, text in rows
    )


def html_facts(facts: list[tuple[str, str]]) -> str:
    """Labelled texts as an HTML table. Its classes stop a notebook from reading $ as LaTeX."""
    left = "text-align:left;vertical-align:top"
    rows = (
        f'<tr><th style="{left}">{html.escape(printable(label))}</th>'
        f'<td style="{left};white-space:pre-wrap;font-family:monospace">'
        f"{html.escape(printable(text))}</td></tr>"
        for label, text in facts
    )
    return f'<table class="facts tex2jax_ignore mathjax_ignore">{"".join(rows)}</table>'
