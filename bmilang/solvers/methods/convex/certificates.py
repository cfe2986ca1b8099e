"""From a solver's multiplier to evidence on the program. The evidence's own check decides."""

import math
from collections.abc import Iterable
from dataclasses import replace
from itertools import chain
from typing import TypeVar

import numpy as np

from bmilang.compiler.evidence.duality import DualPoint, Farkas, Multiplier
from bmilang.compiler.multipliers import user_duals
from bmilang.compiler.program import Block, Program
from bmilang.compiler.space import Space
from bmilang.numerics.arrays import Array, Vector
from bmilang.numerics.sdp.lmi import Lmi, Stacks
from bmilang.numerics.sdp.purify import purified
from bmilang.solvers.iterate import Iterate
from bmilang.solvers.smooth.problem import Stacked

# When an optimum is not attained, the gap stays large. This multiple of the tolerance is accepted
# if nothing gives a smaller one, and the result says so.
LENIENCY = 100.0

_Bound = TypeVar("_Bound", DualPoint, Farkas)


def refutation(stacked: Stacked, lmi: Lmi, Z: Stacks) -> Farkas | None:
    """A certificate of infeasibility that holds, made from Z, if there is one."""
    space, lmi = stacked.program.space, lmi.without_cost
    candidates = chain([Z], purified(lmi, Z, clear_ranks=True))
    units = lmi.units.x / space.scale
    return _first_bound(Farkas(space, _multipliers(stacked, one), units) for one in candidates)


def has_no_interior(stacked: Stacked, space: Space, lmi: Lmi, Z: Stacks) -> bool:
    """Whether Z proves on the model that no point of `space`, in which it is `lmi`, is inside."""
    strict = [term._replace(is_strict=True) for term in _multipliers(stacked, Z)]
    return Farkas(space, strict, lmi.units.x).value == math.inf


def only_point(program: Program, only: Iterate, tol: float) -> Iterate:
    """The evidence for a program whose equalities and bounds leave a single point."""
    if only.violation <= 0 or program.holds(only.x):
        dual = _dual_point(program, [], only.x, 0.0)
        return replace(only, evidence=(dual.within(LENIENCY * tol, tol * dual.unit(only.value)),))
    worst = ([Multiplier.of(b.constraint, _worst_part(b, only.x))] for b in program.blocks)
    farkas = _first_bound(Farkas(program.space, one, only.x) for one in worst)
    return replace(only, evidence=(farkas,) if farkas else ())


def _worst_part(block: Block, x: Vector) -> Array:
    """The multiplier that picks the largest eigenvalue, or the largest entries."""
    F = block.operator.value(x)
    if not block.is_matrix:
        return 1.0 * (F.max() == F)
    direction = np.linalg.eigh(F)[1][:, -1]
    return np.outer(direction, direction)


def with_bound(stacked: Stacked, lmi: Lmi, best: Iterate, Z: Stacks, tol: float) -> Iterate:
    """`best` with the multiplier Z, any bound that it proves, and the relative gap to that."""
    program, accuracy = stacked.program, LENIENCY * tol
    duals = user_duals(program, best.x, stacked.by_block(Z, np.zeros(0)))
    dual = _first_bound(
        _dual_point(program, _multipliers(stacked, one), best.x, lmi.cost_unit)
        for one in chain([Z], purified(lmi, Z))
    )
    if dual is None:
        return replace(best, duals=duals, stationarity=math.inf)
    unit = dual.unit(best.value)
    gap = abs(best.value - dual.value) / unit
    # Only a bound that is close enough ends the search.
    closeness = {"accuracy": accuracy, "resolution": accuracy * unit} if gap <= accuracy else {}
    return replace(
        best,
        stationarity=gap,
        duals=duals,
        evidence=(dual.within(**closeness),),
        note=f"The duality gap is {gap:.1e}." if gap > tol else "",
    )


def _first_bound(candidates: Iterable[_Bound]) -> _Bound | None:
    return next((bound for bound in candidates if bound.value > -math.inf), None)


def _dual_point(program: Program, terms: list[Multiplier], x: Vector, size: float) -> DualPoint:
    cost = None if program.cost is None else program.cost.expression
    return DualPoint(program.space, cost, terms, x, size)


def _multipliers(stacked: Stacked, Z: Stacks) -> list[Multiplier]:
    return [Multiplier.of(b.constraint, one) for b, one in stacked.by_block(Z, np.zeros(0))]
