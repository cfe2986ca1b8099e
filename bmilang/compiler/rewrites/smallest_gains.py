"""The option `slack`: the smallest gains whose objective is within a share of the best."""

from dataclasses import replace

import numpy as np

from bmilang.compiler.model import Model
from bmilang.errors import ModelError
from bmilang.language.atoms import matrix as atoms
from bmilang.language.expressions import graph
from bmilang.language.expressions.graph import Point
from bmilang.language.expressions.variable import Variable
from bmilang.language.measures.base import LargestEntry, MeasureBound, Weighted


def gains_of(model: Model) -> list[Variable]:
    """The variables other than Lyapunov matrices, and levels such as γ."""
    if model.cost is None:
        raise ModelError("slack is a share of the best value, and this problem has no objective.")
    levels = [c.bound for c in model.constraints if isinstance(c, MeasureBound)]
    levels += [leaf.expression for leaf in model.cost._leaves() if isinstance(leaf, LargestEntry)]
    others = set(graph.variables_of(levels))
    gains = [v for v in model.variables if not v.symmetric and v not in others]
    if not gains:
        raise ModelError(
            "slack makes gains small, and each variable here is symmetric or stands in the "
            "objective itself; leave it out."
        )
    return gains


def smallest_gains(model: Model, best: Point, slack: float) -> Model:
    """Minimise the Frobenius norm of the gains, for a cost within `slack` of that at `best`."""
    assert model.cost is not None
    value = model.cost._evaluate(best)
    level = max(leaf._relaxed(value, slack) for leaf in model.cost._leaves())
    gains = gains_of(model)
    unit = sum(float(np.sum(best[K] ** 2)) for K in gains) or 1.0
    squares = LargestEntry(atoms.sum([atoms.sum(K * K) for K in gains]) / unit)
    squares._is_nonnegative = True
    is_plain = isinstance(model.cost, LargestEntry)
    bound = (model.cost._expressions()[0] if is_plain else model.cost) <= level
    cost = squares if model.is_algebraic else Weighted(squares, 1.0, 0.5)
    return replace(model, cost=cost, constraints=(*model.constraints, bound))
