"""From a solver's multiplier to evidence on the program. The evidence's own check decides."""

import math
from collections.abc import Iterable
from dataclasses import replace
from itertools import chain

import numpy as np

from bmilang.compiler.evidence.duality import DualPoint, Farkas, Multiplier
from bmilang.compiler.multipliers import user_duals
from bmilang.numerics.arrays import Vector
from bmilang.numerics.sdp.lmi import Lmi, Stacks
from bmilang.numerics.sdp.purify import purified
from bmilang.solvers.iterate import Iterate
from bmilang.solvers.smooth.problem import Stacked

# When an optimum is not attained, the gap stays large. This multiple of the tolerance is accepted
# if nothing gives a smaller one, and the result says so.
LENIENCY = 100.0


def refutation(stacked: Stacked, lmi: Lmi, Z: Stacks) -> Farkas | None:
    """A certificate of infeasibility that holds, made from Z, if there is one."""
    space, lmi = stacked.program.space, lmi.without_cost
    for one in chain([Z], purified(lmi, Z, clear_ranks=True)):
        farkas = Farkas(space, _multipliers(stacked, one), lmi.units.x / space.scale)
        if farkas.value == math.inf:
            return farkas
    return None


def with_bound(stacked: Stacked, lmi: Lmi, best: Iterate, Z: Stacks, tol: float) -> Iterate:
    """`best` with the multiplier Z, any bound that it proves, and the relative gap to that."""
    program, accuracy = stacked.program, LENIENCY * tol
    duals = user_duals(program, best.x, stacked.by_block(Z, np.zeros(0)))
    dual = _first_bound(stacked, chain([Z], purified(lmi, Z)), best.x, lmi.cost_unit)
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


def _first_bound(stacked: Stacked, candidates: Iterable[Stacks], x: Vector, cost_unit: float) -> DualPoint | None:
    program = stacked.program
    cost = None if program.cost is None else program.cost.expression
    duals = (DualPoint(program.space, cost, _multipliers(stacked, Z), x, cost_unit) for Z in candidates)
    return next((dual for dual in duals if dual.value > -math.inf), None)


def _multipliers(stacked: Stacked, Z: Stacks) -> list[Multiplier]:
    return [Multiplier.of(b.constraint, one) for b, one in stacked.by_block(Z, np.zeros(0))]
