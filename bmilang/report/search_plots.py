"""Plots of how a search went, and of how the methods compare."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from bmilang.design.analysis.comparison import Comparison
from bmilang.driver.results.result import Result
from bmilang.errors import InputError
from bmilang.report.axes import BLUE, COLOURS, GREY, RED, add_legend, literal, prepared

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_DOTS = 1500


def convergence(result: Result, *, ax: Axes | None = None) -> Axes:
    """Plot the value of each feasible iterate, and the best so far; without any, the violation.

    Parameters
    ----------
    result : Result
    ax : matplotlib Axes, optional

    Returns
    -------
    Axes

    Examples
    --------
    >>> ax = bl.plot.convergence(bl.synthesize(bl.plants.mass_spring(1), starts=1))
    """
    records = [r for r in result.history if r.violation <= 0 and math.isfinite(r.value)]
    values = np.array([record.value for record in records])
    # A problem with no objective has nothing to show but its violation.
    of_values = len(values) > 0 and bool(values.any())
    if not of_values:
        records = [record for record in result.history if math.isfinite(record.violation)]
        values = np.array([record.violation for record in records])
    title = f"Convergence: {result.method}"
    ax = prepared(ax, title, "iterate, over all starts", "objective" if of_values else "violation")
    if not records:
        ax.text(0.5, 0.5, "no iterates", color=GREY, ha="center", transform=ax.transAxes)
        return ax
    steps, stride = np.array([r.iteration for r in records]), 1 + len(records) // _MOST_DOTS
    # A result does not record its sense, but it ends at the better end of its values.
    maximised = of_values and abs(result.value - values.max()) < abs(result.value - values.min())
    best = (np.maximum if maximised else np.minimum).accumulate(values)
    ax.plot(steps[::stride], values[::stride], ".", color=GREY, ms=4, alpha=0.6, label="iterates")
    ax.plot(steps, best, color=BLUE, linewidth=2, drawstyle="steps-post", label="best so far")
    if of_values and math.isfinite(result.value):
        ax.axhline(result.value, color=RED, lw=0.9, ls=":", label=f"verified {result.value:.6g}")
    if values.min() > 0 and values.max() > 20 * values.min():
        ax.set_yscale("log")
    ax.locator_params(axis="x", integer=True)
    add_legend(ax)
    return ax


def gap(result: Result, *, ax: Axes | None = None) -> Axes:
    """Plot the best value and the proved bound of a global search against time.

    Parameters
    ----------
    result : Result
    ax : matplotlib Axes, optional

    Returns
    -------
    Axes

    Examples
    --------
    >>> x = bl.Variable(bounds=(-2, 2))
    >>> ax = bl.plot.gap(bl.Problem(bl.Minimize(x**4 - x**2 + x)).solve("global", starts=1))
    """
    ax = prepared(ax, "Best value and bound", "time (s)", "objective")
    rounds = [r for r in result.history if r.phase == "branch"]
    times = [*(r.seconds for r in rounds), result.seconds]
    curves = (
        ("best value", BLUE, [*(r.value for r in rounds), result.value]),
        ("bound", RED, [*(r.bound for r in rounds), result.bound]),
    )
    for label, colour, values in curves:
        shown = np.array(values, dtype=float)
        shown[np.isinf(shown)] = np.nan
        ax.plot(times, shown, ".-", color=colour, drawstyle="steps-post", label=label)
    ax.set_xlim(left=0)
    add_legend(ax)
    return ax


def orders(results: Sequence[Result], *, ax: Axes | None = None) -> Axes:
    """Plot the value against the order of the controller, above the bound for any order.

    Parameters
    ----------
    results : list of Result
        From ``synthesize(plant, order=range(...))``.
    ax : matplotlib Axes, optional

    Returns
    -------
    Axes

    Examples
    --------
    >>> ax = bl.plot.orders(bl.synthesize(bl.plants.mass_spring(1), order=range(3), starts=1))
    """
    if not (isinstance(results, Sequence) and all(isinstance(r, Result) for r in results)):
        raise InputError("Give a list of results, such as synthesize(plant, order=range(4)).")
    ax = prepared(ax, "Value against order", "states of the controller", "value")
    states = [len(np.atleast_2d(r.values["AK"])) if "AK" in r.values else 0 for r in results]
    solved = sorted((k, r.value) for k, r in zip(states, results, strict=True) if r.feasible)
    values = [value for _, value in solved]
    ax.plot([k for k, _ in solved], values, "o-", color=BLUE, linewidth=2, label="verified")
    if failed := [k for k, r in zip(states, results, strict=True) if not r.feasible]:
        top = ax.get_xaxis_transform()
        ax.plot(failed, [0.97] * len(failed), "x", color=RED, transform=top, label="none found")
    if bounds := [r.bound for r in results if r.bound]:
        ax.axhline(max(bounds), color=GREY, linestyle="--", label=f"any order: {max(bounds):.4g}")
    if values and min(values) > 0 and max(values) > 20 * min(values):
        ax.set_yscale("log")
    ax.set_xticks(sorted(set(states)))
    add_legend(ax)
    return ax


def comparison(comparison: Comparison, *, ax: Axes | None = None) -> Axes:
    """Plot the value and the time of each row of `compare`, beside the full-order bound.

    Parameters
    ----------
    comparison : Comparison
    ax : matplotlib Axes, optional

    Returns
    -------
    Axes

    Examples
    --------
    >>> ax = bl.plot.comparison(bl.compare(bl.plants.mass_spring(1), methods="auto", workers=1))
    """
    measure = "H∞ norm" if comparison.objective == "hinf" else comparison.objective
    ax = prepared(ax, f"Methods on {comparison.plant}", f"{measure} (lower is better)", "")
    rows = list(comparison)
    solved = {k: row for k, row in enumerate(rows) if row.feasible and math.isfinite(row.value)}
    for form, colour in zip(dict.fromkeys(r.form for r in solved.values()), COLOURS, strict=False):
        places = [k for k, row in solved.items() if row.form == form]
        values = [solved[k].value for k in places]
        ax.plot(values, places, "o", color=colour, ms=7, zorder=3, label=literal(form))
    bound = comparison.lower_bound
    if bound is not None and 0 < bound < math.inf:
        ax.axvline(bound, color=GREY, linestyle="--", label=f"any order: {bound:.4g}")
    values = [row.value for row in solved.values()]
    if values and min(values) > 0 and max(values) > 20 * min(values):
        ax.set_xscale("log")
    ax.set_yticks(range(len(rows)), [literal(f"{r.form}: {r.method}") for r in rows], size="small")
    ax.set_ylim(max(len(rows), 1) - 0.4, -0.6)
    ax.margins(x=0.06)
    for k, row in enumerate(rows):
        text = f"{row.value:.5g} in {row.seconds:.2f} s" if k in solved else row.status
        weight = "bold" if row is comparison.best else "normal"
        place = ax.get_yaxis_transform()
        ax.text(1.02, k, literal(text), transform=place, va="center", size="small", weight=weight)
    if solved:
        add_legend(ax)
    return ax
