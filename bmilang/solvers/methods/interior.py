"""An interior-point method for polynomial and rational matrix inequalities.

To minimise f(x) subject to G(x) ⪯ 0 and h(x) = 0, it minimises, for falling μ,

    f(x) - μ log det(-G(x))    subject to h(x) = 0

by Newton steps with exact second derivatives and least-squares multipliers. A trust region in the
barrier's own metric controls the inertia. Corrections bend each step so that the square root of
-G moves along a line, which lets it follow a curved boundary far beyond a straight step. Iterates
satisfy the inequalities strictly; a start that does not is first moved by the same method, on
"minimise t subject to G(x) ⪯ t M(x)". `compiler/loosening` says what M is.
"""

from __future__ import annotations

import math
from collections.abc import Generator, Iterator
from dataclasses import replace

import numpy as np

from bmilang.compiler.evidence.base import LowerBound, Stationary
from bmilang.compiler.multipliers import user_duals
from bmilang.compiler.program import Program
from bmilang.compiler.restoration import NoExactPoint, restored
from bmilang.numerics.arrays import EPS, Vector, symmetric
from bmilang.numerics.memory import memory_limit, require_memory
from bmilang.solvers.iterate import Iterate, Settings, evaluate
from bmilang.solvers.methods.convex.scalar_search import scanned_point
from bmilang.solvers.smooth.barrier import Tether
from bmilang.solvers.smooth.central_path import (
    EQUALITY_TOLERANCE,
    Pace,
    PathPoint,
    beyond,
    follow_path,
)
from bmilang.solvers.smooth.dual_bound import dual_bound, is_closed
from bmilang.solvers.smooth.feasibility import (
    WIDENING,
    Budget,
    drawn_back,
    enter_domain,
    first_interior,
    inside_bounds,
    loosening,
    tether_at,
)
from bmilang.solvers.smooth.forms import is_factored, stacked_form
from bmilang.solvers.smooth.problem import Shifted, Stacked
from bmilang.solvers.smooth.terms import SmoothProblem, slack_factors
from bmilang.solvers.unbounded import endless_curve, endless_ray

# From a cost this many times below its first size, a ray or a curve is tried; and again
# whenever the cost has fallen by a further factor.
_SUSPICIOUS, _FURTHER = 1e12, 30.0
# A fall of this many tolerances beyond the end of a path shows that it has ended on a slope.
_TELLING = 10.0
# A convex model takes further paths, with a reach that is wider by a factor, until its gap is this
# share of the accuracy that the bound states.
_MOST_PATHS, _WIDER, _OF_ACCURACY = 6, 30.0, 0.1
# Without a cost, the search stops at this scaled margin, or after a few steps towards it.
_COMFORTABLE = 1e-3
_CENTRING_STEPS = 8
# A small first gap stays in the start's basin and a large one smooths the way, so starts vary it.
_FIRST_GAP_DECADES = (-3.3, -0.7)
# With matrices, steps under a gap far smaller than the way to go crawl along the boundary. The
# second range is for a start that was feasible already.
_BALANCED_DECADES = ((-0.7, 0.0), (-2.0, -0.7))
# The Newton matrix, its factor and their temporaries, in bytes for each pair of variables.
BYTES_PER_PAIR = 40.0


def interior(program: Program, x: Vector, settings: Settings) -> Iterator[Iterate]:
    """Yield each iterate, and last the result with its multipliers and KKT residual."""
    require_memory(
        _memory(program),
        f"A second-order step in {len(x):,} variables",
        'Use method="descent", or a measure such as hinf_norm, which needs no Lyapunov matrix.',
    )
    budget = Budget(settings)
    stacked = stacked_form(program, settings.tol)
    x = inside_bounds(program, x)
    x = yield from enter_domain(stacked, x, budget)
    if not stacked.values(x).is_finite:
        x = inside_bounds(program, x + np.random.default_rng(settings.seed).normal(size=len(x)))
    yield evaluate(program, x)
    if not stacked.values(x).is_finite:
        return
    start, is_own = x, slack_factors(stacked.values(x).G) is not None
    x = yield from first_interior(stacked, x, budget)
    if program.cost is not None and program.cost.degree == math.inf:
        x = drawn_back(stacked, start, x)
    problem: SmoothProblem = stacked
    if slack_factors(stacked.values(x).G) is None:
        if (scanned := scanned_point(program, settings.deadline)) is not None:
            x, budget = scanned, Budget(settings)
        elif (exact := _exact_point(program, x)) is None:
            yield _unproven(evaluate(program, x, "feasibility"))
            return
        else:
            problem = Shifted(stacked, [WIDENING * shift for shift in loosening(stacked, x, 0.0)])
            x = exact if slack_factors(problem.values(x).G) is None else x
    if slack_factors(problem.values(x).G) is not None:
        is_balanced = program.model.units is not None
        decades = _BALANCED_DECADES[is_own] if is_balanced else _FIRST_GAP_DECADES
        pace = Pace(10 ** np.random.default_rng(settings.seed).uniform(*decades), is_balanced)
        yield from _optimise(stacked, problem, x, pace, settings, budget)


def fits_in_memory(program: Program) -> bool:
    return _memory(program) <= memory_limit()


def _memory(program: Program) -> float:
    n = program.space.size
    entries = sum(math.prod(b.operator.shape) for b in (*program.blocks, *program.equalities))
    return BYTES_PER_PAIR * n * n if is_factored(program) else 64.0 * n * (entries + n)


def _optimise(
    stacked: Stacked,
    problem: SmoothProblem,
    x: Vector,
    pace: Pace,
    settings: Settings,
    budget: Budget,
) -> Iterator[Iterate]:
    """Follow the path, and again from its end if that was only a gentle slope or a rough answer."""
    program, tol, is_widened = stacked.program, settings.tol, problem is not stacked
    result, tether, before = None, tether_at(stacked, x), math.inf
    for _ in range(_MOST_PATHS):
        end = yield from _followed(stacked, problem, x, tether, pace, settings, budget)
        if end is None:
            break
        iterate, point = end
        if iterate.is_endless:
            result = None if is_widened else iterate
            break
        is_tested = iterate.violation <= 0 and program.cost is not None
        is_convex = is_tested and program.model.is_convex
        bound = dual_bound(stacked, point, settings) if is_convex else None
        # A logarithm falls without end, yet too slowly to raise suspicion on the way.
        if is_convex and bound is None and (ray := endless_ray(program, point.x)):
            result = None if is_widened else replace(iterate, evidence=ray)
            break
        is_proved = bound is not None and is_closed(bound, iterate.value, _OF_ACCURACY)
        x, fall = beyond(problem, point) if is_tested and not is_proved else (point.x, 0.0)
        is_slope = fall > _TELLING * tol * point.unit
        latest = _concluded(stacked, iterate, point, tol, bound, is_slope)
        result = latest if result is None or _preference(latest) < _preference(result) else result
        has_gained = before - iterate.value > tol * abs(iterate.value)
        # A boundary that touches the equalities bars the steps that keep them, but not a penalty.
        is_barred = pace.may_keep and latest.is_stationary and point.is_degenerate
        if is_proved or not (is_slope or is_barred or (is_convex and has_gained)):
            break
        pace = pace._replace(may_keep=pace.may_keep and not is_barred)
        before, reach = iterate.value, np.maximum(tether.reach, tether_at(stacked, x).reach)
        tether = tether._replace(reach=reach * _WIDER if is_convex else reach)
    if result is not None:
        yield _moved_back(program, result, tol) if is_widened and result.violation <= 0 else result


def _preference(iterate: Iterate) -> tuple[bool, tuple[float, float]]:
    return not iterate.is_solved, iterate.rank


def _followed(
    stacked: Stacked,
    problem: SmoothProblem,
    x: Vector,
    tether: Tether,
    pace: Pace,
    settings: Settings,
    budget: Budget,
) -> Generator[Iterate, None, tuple[Iterate, PathPoint] | None]:
    """Yield the iterates of one path. Return the best, or one that starts an endless fall."""
    program, tol, is_widened = stacked.program, settings.tol, problem is not stacked
    best: tuple[Iterate, PathPoint] | None = None
    steadiest: PathPoint | None = None
    far: Vector | None = None
    floor, feasible_steps = -math.inf, 0
    for point in budget.spend(follow_path(problem, x, tether, tol, pace)):
        iterate = _measured(stacked, point, is_widened)
        if best is None:
            floor = -_SUSPICIOUS * max(1.0, abs(iterate.value), abs(point.slopes.f).max())
        if best is None or iterate.rank <= best[0].rank:
            best = iterate, point
        if steadiest is None or point.residual < steadiest.residual:
            steadiest = point
        if iterate.violation <= 0:
            feasible_steps += 1
            if program.cost is None:
                if iterate.violation < -_COMFORTABLE or feasible_steps > _CENTRING_STEPS:
                    break
            elif iterate.value < floor:
                far = point.x if far is None else far
                evidence = endless_ray(program, point.x, [point.x - x])
                if evidence := evidence or endless_curve(program, far, point.x):
                    return replace(iterate, evidence=evidence), point
                floor = _FURTHER * iterate.value
            elif point.offer <= tol * point.unit and point.residual <= 0.2 * tol:
                best = iterate, point
                break
        x = point.x
        yield _unproven(iterate) if is_widened else iterate
    if best is None or steadiest is None:
        return None
    # At a stall, the multipliers of an earlier, better centred point may fit more closely.
    borrowed = replace(best[1], Z=steadiest.Z, y=steadiest.y)
    return best[0], min(best[1], borrowed, key=lambda p: p.residual)


def _exact_point(program: Program, x: Vector) -> Vector | None:
    try:
        return program.space.pack(restored(program.model, program.space.point(x)))
    except NoExactPoint:
        return None


def _unproven(iterate: Iterate) -> Iterate:
    return replace(iterate, violation=max(iterate.violation, WIDENING), evidence=())


def _moved_back(program: Program, iterate: Iterate, tol: float) -> Iterate:
    """A point of the widened problem counts only as the exact point beside it, if there is one."""
    x = _exact_point(program, iterate.x)
    if x is None:
        return _unproven(iterate)
    value = evaluate(program, x).value
    is_kept = abs(value - iterate.value) <= 100 * tol * max(abs(value), 1e-3)
    return replace(iterate, x=x, value=value, evidence=iterate.evidence if is_kept else ())


def _measured(stacked: Stacked, point: PathPoint, is_widened: bool) -> Iterate:
    """The iterate of an interior point. Cholesky has shown more than rounded eigenvalues can."""
    program, x, terms = stacked.program, point.x, point.terms
    tops = [float(np.linalg.eigvalsh(G).max()) for G in terms.G]
    violation = min(max(tops, default=-math.inf), 0.0)
    if len(terms.h):
        violation = max(violation, abs(terms.h).max() - EQUALITY_TOLERANCE)
    if (is_widened or len(terms.h)) and violation <= 0 and not program.holds(x):
        violation = WIDENING
    if not is_widened and (doubt := _rounding_ratio(stacked, x)) > 1:
        violation = max(violation, EPS * doubt)
    return Iterate(x, float(terms.f), violation)


def _rounding_ratio(stacked: Stacked, x: Vector) -> float:
    """Above one, a slack is so small beside the terms summed into it that it may be noise."""
    ratio = 0.0
    for F, magnitude in stacked.with_magnitudes(x):
        factors = slack_factors([symmetric(F)])
        if factors is None:
            return 1 / math.sqrt(EPS)
        sizes = magnitude.diagonal(axis1=1, axis2=2)[:, None, :]
        ratio = max(ratio, (np.linalg.inv(factors[0]) ** 2 * sizes).sum(axis=(1, 2)).max())
    return EPS * ratio


def _concluded(
    stacked: Stacked,
    iterate: Iterate,
    point: PathPoint,
    tol: float,
    bound: LowerBound | None,
    is_slope: bool,
) -> Iterate:
    program = stacked.program
    if iterate.violation > 0:
        return iterate
    if program.cost is None:
        point = replace(point, Z=[0 * Z for Z in point.Z], y=0 * point.y, offer=0.0)
    test = Stationary(point.residual, tol)
    passed = program.cost is not None and test.holds and not is_slope
    return replace(
        iterate,
        stationarity=test.measure,
        duals=user_duals(program, point.x, stacked.by_block(point.Z, point.y)),
        evidence=(*([] if bound is None else [bound]), *[test] * passed),
    )
