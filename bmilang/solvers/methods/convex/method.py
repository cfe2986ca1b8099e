"""Linear matrix inequalities, by our own primal-dual method where that is the cheaper one.

No status is taken on trust. "optimal" needs a feasible x and a Z ⪰ 0 with a small dual residual and
gap; "infeasible" a Farkas certificate; "unbounded" a feasible point and an improving ray. What our
method leaves unproved goes to cvxpy, as does a problem that suits a sparse or first-order solver.
"""

from collections.abc import Generator, Iterator
from dataclasses import replace

import numpy as np

from bmilang.compiler.evidence.duality import DualPoint, Farkas
from bmilang.compiler.multipliers import user_duals
from bmilang.compiler.program import Program
from bmilang.numerics.arrays import Array, Vector
from bmilang.numerics.memory import memory_limit
from bmilang.numerics.sdp.lmi import Lmi
from bmilang.solvers.iterate import Iterate, Settings, evaluate
from bmilang.solvers.methods.convex.lmi_run import LmiRun
from bmilang.solvers.methods.convex.scalar_search import search_scalars
from bmilang.solvers.methods.convex.through_cvxpy import LENIENCY, gap_note, solve_through_cvxpy
from bmilang.solvers.smooth.problem import Stacked
from bmilang.solvers.unbounded import endless_ray

# Below this many operations a step is quick, however sparse the problem is.
_QUICK_STEP = 1e9
# Beyond this many, a first-order method is the only hope.
_HOPELESS_STEP = 3e11
# The Schur complement, its factor and their temporaries, in bytes for each pair of variables.
_BYTES_PER_PAIR = 40.0


def convex(program: Program, x: Vector, settings: Settings) -> Iterator[Iterate]:
    """Yield each candidate, and last the result with its evidence and multipliers."""
    stacked = Stacked(program)
    if program.complicating.any():
        yield from search_scalars(stacked, x, settings)
        return
    result = None
    if suits_primal_dual(stacked):
        result = yield from _by_primal_dual(stacked, settings)
    if result is not None and (result.is_solved or _conic_operations(stacked) > _HOPELESS_STEP):
        yield result
    else:
        yield from solve_through_cvxpy(stacked, x, settings, result)


def suits_primal_dual(stacked: Stacked) -> bool:
    """We factor a dense matrix of the variables; Clarabel a sparse one, dense in each block."""
    n = stacked.program.space.size
    is_cheaper = n**3 / 3 <= min(max(_QUICK_STEP, _conic_operations(stacked)), _HOPELESS_STEP)
    return bool(stacked.groups) and is_cheaper and _BYTES_PER_PAIR * n**2 <= memory_limit()


def _conic_operations(stacked: Stacked) -> float:
    groups = stacked.groups.items()
    return float(sum(len(blocks) * (side * (side + 1) / 2) ** 3 for side, blocks in groups))


def _by_primal_dual(
    stacked: Stacked, settings: Settings
) -> Generator[Iterate, None, Iterate | None]:
    """Return the best point, with the evidence for what is proved; None if there is no point to show."""
    program = stacked.program
    zero, scale = np.zeros(program.space.size), program.space.scale
    lmi = stacked.lmi(zero)
    bare = lmi.with_constant([b - m for b, m in zip(lmi.b, stacked.margins(), strict=True)])
    if not (lmi.c.any() or any(b.any() for b in bare.b)):
        return _on_cone(stacked, bare, settings)
    run = LmiRun(lmi, float(stacked.values(zero).f))
    for point in run.steps(settings.tol / 10, settings.deadline):
        excess = max(float(F.diagonal(axis1=1, axis2=2).max()) for F in point.F)
        violation = 0.0 if point.is_interior else max(excess, point.infeasibility)
        yield Iterate(point.x / scale, run.offset + float(lmi.c @ point.x), violation)
    if run.last is None:
        return None
    if not run.inside:
        # The margins of strict inequalities must not be all that contradicts.
        is_proved = run.is_infeasible and LmiRun(bare).refutes(run.last.Z)
        start = evaluate(program, zero if is_proved else run.last.x / scale)
        return replace(
            start, violation=max(start.violation, 1e-300), evidence=(Farkas(),) * is_proved
        )
    points = [x / scale for x in reversed(run.inside)]
    best = Iterate(points[0], run.value, 0.0, earlier=tuple(points[1:]))
    if run.is_falling:
        steps = [points[0] - x for x in points[1:2]]
        return replace(best, evidence=endless_ray(program, points[0], steps))
    assert run.Z is not None
    accuracy = LENIENCY * settings.tol
    is_optimal = run.error <= accuracy
    return replace(
        best,
        stationarity=run.error,
        duals=user_duals(program, best.x, stacked.by_block(run.Z, np.zeros(0))),
        evidence=(DualPoint(run.bound, accuracy=accuracy, resolution=accuracy * run.unit),)
        * is_optimal,
        note=gap_note(run.error, settings.tol),
    )


def _on_cone(stacked: Stacked, bare: Lmi, settings: Settings) -> Iterate | None:
    """A x ≺ 0 has a solution just if A x ⪯ -I has, so a homogeneous problem needs no margin."""
    program, margins = stacked.program, stacked.margins()
    strict = [D * (margin > 0) for D, margin in zip(bare.identity, margins, strict=True)]
    for depth in (bare.identity, strict) if any(D.any() for D in strict) else (bare.identity,):
        run = LmiRun(bare.with_constant(depth))
        for _ in run.steps(settings.tol, settings.deadline):
            pass
        if run.inside:
            # It is normalised so that its least slack is 1, and clears its margins with ease.
            slacks = zip(bare.apply(run.inside[0]), bare.identity, depth, margins, strict=True)
            growth = max(_growth(*stack) for stack in slacks)
            found = evaluate(program, growth * run.inside[0] / program.space.scale)
            pairs = stacked.by_block([0 * D for D in depth], np.zeros(0))
            duals = user_duals(program, found.x, pairs)
            return replace(
                found,
                violation=0.0,
                stationarity=0.0,
                duals=duals,
                evidence=(DualPoint(found.value, accuracy=settings.tol),),
            )
        if run.is_infeasible and all(map(np.array_equal, depth, strict)):
            return replace(evaluate(program, np.zeros(len(bare.c))), evidence=(Farkas(),))
    return None


def _growth(F: Array, identity: Array, depth: Array, margin: Array) -> float:
    """The factor that takes each matrix of F that has a depth below -I, and twice its margin."""
    rows = np.sqrt(identity.diagonal(axis1=1, axis2=2))
    least = (
        -np.linalg.eigvalsh(F / rows[:, :, None] / rows[:, None, :])[:, -1] * rows.min(axis=1) ** 2
    )
    return float((depth.any(axis=(1, 2)) * np.maximum(2 * margin[:, 0, 0], 1.0) / least).max())
