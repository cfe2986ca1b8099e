"""Plots, which need ``bmilang[plot]``. Each takes an optional `ax`, and returns the Axes."""

from bmilang.report.loop_plots import poles, singular_values, step_response
from bmilang.report.region_plot import feasible_set
from bmilang.report.search_plots import comparison, convergence, gap, orders

__all__ = [
    "comparison",
    "convergence",
    "feasible_set",
    "gap",
    "orders",
    "poles",
    "singular_values",
    "step_response",
]
