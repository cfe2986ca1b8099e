"""The feasible set of a problem with two unknowns."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from bmilang.compiler.space import Space
from bmilang.driver.problem import Problem
from bmilang.driver.results.result import Result
from bmilang.errors import InputError, ModelError
from bmilang.language.constraints import Equality
from bmilang.language.expressions.variable import Variable
from bmilang.numerics.arrays import Array, Vector
from bmilang.report.axes import BLUE, GREY, RED, add_legend, prepared

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def is_planar(problem: Problem) -> bool:
    """Whether the feasible set is a region of a plane."""
    equalities = any(isinstance(constraint, Equality) for constraint in problem.constraints)
    if equalities or problem._written.uncertain:
        return False
    return Space.of(problem._model.variables).size == 2


def feasible_set(
    problem: Problem, result: Result | None = None, *, limits: Any = None, ax: Axes | None = None
) -> Axes:
    """Shade the feasible set of a problem with two unknowns, under the objective's level curves.

    Parameters
    ----------
    problem : Problem
        With two free entries in all, and no equalities.
    result : Result, optional
        Its point is marked.
    limits : ((left, right), (bottom, top)), optional
        By default the variables' bounds, or else a window around the origin and the result.
    ax : matplotlib Axes, optional

    Returns
    -------
    Axes

    Examples
    --------
    >>> x = bl.Variable(2, bounds=(0, 3))
    >>> ax = bl.plot.feasible_set(bl.Problem(None, [x[0] * x[1] >= 1]))
    """
    if not is_planar(problem):
        raise ModelError(
            "feasible_set needs exactly two free entries and no equalities; put numbers in place "
            "of the other variables."
        )
    model, space = problem._model, Space.of(problem._model.variables)
    window = _window(space, np.zeros(2) if result is None else result.x, limits)
    names = [name for variable in space.variables for name in _entry_names(variable)]
    ax = prepared(ax, "Feasible set", *names)
    xs, ys = np.linspace(window[:, 0], window[:, 1], 70 if model.is_algebraic else 30).T
    grid = np.stack(np.meshgrid(xs, ys), axis=-1)
    low, high = space.bounds
    excess = np.maximum(low - grid, grid - high).max(axis=-1)
    objective = np.full(excess.shape, np.nan)
    with np.errstate(all="ignore"):
        for at in np.ndindex(excess.shape):
            point = {v: v._unpack(grid[at][entries]) for v, entries in space.windows.items()}
            excess[at] = max([excess[at], *(c._check(point).excess for c in model.constraints)])
            if model.cost is not None:
                objective[at] = problem._reported(model.cost._evaluate(point))
    excess = np.nan_to_num(excess.clip(-1e30, 1e30), nan=1e30)
    if excess.min() <= 0:
        ax.contourf(xs, ys, excess, levels=[-1e31, 0], colors=[BLUE], alpha=0.22)
    if excess.min() < 0 < excess.max():
        ax.contour(xs, ys, excess, levels=[0], colors=[BLUE], linewidths=1.5)
    label = "feasible" if excess.min() <= 0 else "feasible (none found here)"
    ax.fill([], [], color=BLUE, alpha=0.3, label=label)
    finite = objective[np.isfinite(objective)]
    if len(finite) and np.ptp(finite) > 0:
        levels = np.quantile(finite, [0.01, 0.05, 0.15, 0.3, 0.5, 0.7, 0.9])
        levels = np.unique(np.where(abs(levels) < 1e-12 * abs(levels).max(), 0.0, levels))
        curves = ax.contour(xs, ys, objective, levels, colors=GREY, linewidths=0.7, linestyles="-")
        ax.clabel(curves, fmt="%.3g", fontsize=8)
        ax.plot([], [], color=GREY, linewidth=0.7, label="objective")
    if result is not None:
        label = f"solution, value {result.value:.5g}" if result.feasible else "closest point"
        ax.plot(*result.x, "*", color=RED, mec="white", ms=15, zorder=4, label=label)
    ax.set(xlim=window[0], ylim=window[1])
    add_legend(ax)
    return ax


def _window(space: Space, marked: Vector, limits: Any) -> Array:
    if limits is None:
        low, high = space.bounds
        reach = 2.5 * max(1.0, abs(np.clip(marked, low, high)).max())
        low, high = np.where(low > -np.inf, low, -reach), np.where(high < np.inf, high, reach)
        border = 0.04 * np.where(high > low, high - low, reach)
        return np.column_stack([low - border, high + border])
    try:
        window = np.array(limits, dtype=float).reshape(2, 2)
    except (TypeError, ValueError):
        window = np.zeros((2, 2))
    if not (np.isfinite(window).all() and (window[:, 0] < window[:, 1]).all()):
        raise InputError(f"limits must be ((left, right), (bottom, top)), but it is {limits!r}.")
    return window


def _entry_names(variable: Variable) -> list[str]:
    if not variable.shape:
        return [variable.name] * variable._count
    positions = zip(variable._rows.tolist(), variable._columns.tolist(), strict=True)
    return [
        f"{variable.name}[{i + j if variable.ndim == 1 else f'{i}, {j}'}]" for i, j in positions
    ]
