"""What `compare` returns, as data and as a table."""

import html
import math
from collections.abc import Iterator
from dataclasses import asdict, dataclass
from typing import Any

from bmilang._console import one_line, prints_anywhere
from bmilang.driver.results.format import plain
from bmilang.language.data import time_text

_FEASIBLE = ("optimal", "locally_optimal", "feasible")
_FIGURES = ("variables", "block", "value", "recomputed", "iterations", "seconds")
_HEADINGS = ["form", "method", *_FIGURES, "status"]


@prints_anywhere
@dataclass(frozen=True)
class Row:
    """One method on one formulation.

    Attributes
    ----------
    form : str
        ``BMI``, ``BMI, eliminated`` or ``Lyapunov-free``.
    method : str
        The method and, for ``kkt``, its variant.
    variables : int
        The number of unknowns in the formulation as written.
    block_size : int
        The order of the largest matrix whose eigenvalues or singular values it bounds.
    value, recomputed : float
        What the solve reported, and the true norm or abscissa of its gain; NaN if it did not run.
    iterations, seconds
        Over all starts.
    status : str
        That of the `Result`; or ``too_large``, ``not_applicable`` or ``failed``.
    message : str
        That of the `Result`, or why there is none.

    Examples
    --------
    >>> bl.Row("BMI", "interior", variables=17, block_size=12, status="too_large").feasible
    False
    """

    form: str
    method: str
    variables: int
    block_size: int
    value: float = math.nan
    recomputed: float = math.nan
    iterations: int = 0
    seconds: float = 0.0
    status: str = "failed"
    message: str = ""

    @property
    def feasible(self) -> bool:
        """Whether the row found a point that passed the final check."""
        return self.status in _FEASIBLE

    def cells(self) -> list[str]:
        """The row as text, without its message."""
        values = [f"{self.value:.6g}", f"{self.recomputed:.6g}"]
        effort = [f"{self.iterations:,}", f"{self.seconds:.2f}"]
        figures = ["-"] * 4 if math.isnan(self.value) else values + effort
        sizes = (f"{self.variables:,}", f"{self.block_size:,}")
        return [self.form, self.method, *sizes, *figures, self.status]


@prints_anywhere
@dataclass(frozen=True, repr=False)
class Comparison:
    """The rows of `compare`; iterating over it yields them.

    Attributes
    ----------
    plant, objective : str
    rows : tuple of Row
    lower_bound : float or None
        The least H∞ norm over controllers of any order, where that was computed.
    dt : float
        The plant's sample time; 0 for continuous time.

    Examples
    --------
    >>> bl.compare(bl.plants.mass_spring(1), methods="kkt fom1", workers=1).rows[0].form
    'Lyapunov-free'
    """

    plant: str
    objective: str
    rows: tuple[Row, ...]
    lower_bound: float | None = None
    dt: float = 0.0

    def __iter__(self) -> Iterator[Row]:
        return iter(self.rows)

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def best(self) -> Row | None:
        """The feasible row with the lowest value, if there is one."""
        return min((row for row in self if row.feasible), key=lambda row: row.value, default=None)

    def to_dict(self) -> dict[str, Any]:
        """Plain values for JSON, with NaN and infinity as text.

        ``status`` and ``value`` are those of the best row.
        """
        best = self.best
        summary = {
            "plant": self.plant,
            "objective": self.objective,
            "status": best.status if best else "no_feasible_point",
            "value": best.value if best else math.inf,
            "lower_bound": self.lower_bound,
            "rows": [asdict(row) for row in self],
        }
        return plain(summary)

    def notes(self) -> list[str]:
        """The sentences below the table: why rows did not run, the best row, and the bound."""
        excused: dict[str, list[str]] = {}
        for row in self:
            if math.isnan(row.value):
                excused.setdefault(row.message, []).append(f"{row.form} by {row.method}")
        notes = [f"{', '.join(names)}: {message}" for message, names in excused.items()]
        if best := self.best:
            notes.append(f"Best: {best.value:.6g}, {best.form} by {best.method}.")
        if self.lower_bound == math.inf:
            notes.append("No controller of any order stabilises this plant.")
        elif self.lower_bound is not None:
            notes.append(f"No controller of any order goes below {self.lower_bound:.6g}.")
        return notes

    @property
    def _title(self) -> str:
        return f"{one_line(self.plant)}: {self.objective}, {time_text(self.dt)}"

    def __repr__(self) -> str:
        table = [_HEADINGS, *(row.cells() for row in self)]
        columns = []
        for column in zip(*table, strict=True):
            pad, width = str.rjust if column[0] in _FIGURES else str.ljust, max(map(len, column))
            columns.append([pad(cell, width) for cell in column])
        lines = ("  ".join(cells).rstrip() for cells in zip(*columns, strict=True))
        return "\n".join([self._title, *lines, *self.notes()])

    def _repr_html_(self) -> str:
        head = _elements("th", _HEADINGS)
        body = "".join(f"<tr>{_elements('td', row.cells())}</tr>" for row in self)
        return (
            f"<table>{_elements('caption', [self._title])}<thead><tr>{head}</tr></thead>"
            f"<tbody>{body}</tbody></table>{_elements('p', self.notes())}"
        )


def _elements(tag: str, texts: list[str]) -> str:
    return "".join(f"<{tag}>{html.escape(text)}</{tag}>" for text in texts)
