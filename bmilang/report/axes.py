"""What all plots share: matplotlib on demand, colours, and labels that stay text."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from bmilang._console import printable
from bmilang._extras import require

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Okabe and Ito's colours, which stay distinct for colour-blind readers.
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#e69f00", "#cc79a7", "#56b4e9")
BLUE, RED = COLOURS[:2]
GREY = "#7f8790"
SIZE = (6.4, 4.0)


def prepared(ax: Axes | None, title: str, xlabel: str, ylabel: str) -> Axes:
    """The given axes or new ones, labelled and in the common style."""
    if ax is None:
        pyplot = require("matplotlib.pyplot", "plot", "A plot")
        ax = pyplot.figure(figsize=SIZE, layout="constrained").add_subplot()
    ax.set_title(literal(title), loc="left", fontweight="bold", fontsize=11)
    ax.set_xlabel(literal(xlabel))
    ax.set_ylabel(literal(ylabel))
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(color="#e3e6ea", linewidth=0.7)
    ax.set_axisbelow(True)
    return ax


def add_legend(ax: Axes) -> None:
    """Below the axes, where it hides no data."""
    below: dict[str, Any] = {"loc": "upper center", "bbox_to_anchor": (0.5, 0)}
    ax.legend(**below, borderaxespad=4.8, ncols=6, frameon=False, fontsize="small")


def literal(text: str) -> str:
    """Keep matplotlib from reading a name as mathematics."""
    return printable(text).replace("$", r"\$")
