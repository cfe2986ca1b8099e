"""The route for a model of expressions: one convex solve, or the general path for a BMI.

The general path needs no recognition. Around its interior-point runs it uses the two sides of a
bilinear model: with one group of variables fixed, the other is fitted by an LMI.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

from bmilang.compiler.equalities import Contradiction
from bmilang.compiler.model import Model, factors_in
from bmilang.compiler.program import compile_program
from bmilang.compiler.recognition.separate_loops import separate_loops
from bmilang.compiler.rewrites.bound_maxima import BoundMaxima
from bmilang.compiler.rewrites.chain import Answer, Chain
from bmilang.compiler.rewrites.eliminate_lyapunov import EliminateLyapunov
from bmilang.compiler.rewrites.presolve.balance_units import BalanceUnits
from bmilang.compiler.rewrites.presolve.fill_zero_rows import FillZeroRows
from bmilang.driver.options import Options
from bmilang.driver.running.budget import PREPARING, Budget
from bmilang.driver.running.fitted_starts import FittedStarts, ScreenedStarts
from bmilang.driver.running.multistart import answer_of, multistart
from bmilang.driver.running.starts import RiccatiStarts, Starts
from bmilang.errors import ModelError
from bmilang.language.expressions.graph import Point
from bmilang.language.expressions.variable import Variable
from bmilang.numerics.clock import OutOfTime
from bmilang.numerics.memory import memory_limit
from bmilang.solvers.methods.interior import BYTES_PER_PAIR
from bmilang.solvers.methods.registry import METHODS

# A second-order step, for a BMI or an LMI, takes about a second at this many unknowns.
LARGEST_SECOND_ORDER = 6000
# A run that has not converged goes on in the units of its last point, so often at most, for as long
# as that gains this share of the cost.
_MOST_RESTARTS, _WORTHWHILE = 4, 1e-3
# A fitted start lies about this share above the fit's optimum, which keeps it off the boundary.
_ROOM = 0.05


def solve_inequalities(model: Model, given: Point, options: Options, budget: Budget) -> Answer:
    method = _method_for(model) if options.method == "auto" else options.method
    if method == "convex" and model.degree > 1 and not model.complicating:
        raise ModelError(
            '"convex" solves linear matrix inequalities, and this model multiplies variables, '
            'or has a log or an exp (see problem.structure()). Use method="auto" or "interior".'
        )
    is_general = method == "interior" and model.degree > 1 and not model.is_convex
    with budget.setting_up():
        chain = Chain(model, [BoundMaxima] * METHODS[method].smooth + [FillZeroRows] * is_general)
    with budget.lifting(lambda point: chain.invert(Answer(point)).point):
        if is_general:
            answer = _general_path(chain.model, chain.lift(given), options, budget)
        else:
            is_fitted = method != "convex" and not chain.steps
            answer = _run(chain.model, chain.lift(given), method, options, budget, is_fitted)
    return chain.invert(answer)


def _method_for(model: Model) -> str:
    if model.degree <= 1 or model.complicating:
        return "convex"
    fits = BYTES_PER_PAIR * model.entries**2 <= memory_limit()
    return "interior" if model.entries <= LARGEST_SECOND_ORDER and fits else "descent"


def _run(
    model: Model,
    given: Point,
    method: str,
    options: Options,
    budget: Budget,
    is_fitted: bool = False,
    units: BalanceUnits | None = None,
) -> Answer:
    with budget.setting_up():
        program = compile_program(units.apply() if units and units.accepts() else model)
        starts = Starts(program, given, options.seed)
        starts = _with_matrices(model, starts, budget) if is_fitted else starts
        if units and ScreenedStarts.suits(program):
            starts = ScreenedStarts(starts, budget.deadline)
    answer = answer_of(program, multistart(starts, method, options, budget), method)
    return units.invert(answer) if units else answer


def _with_matrices(model: Model, plain: Starts, budget: Budget) -> Starts:
    """Starts whose Lyapunov matrices fit their gains, where the loops can be recognised."""
    if (own := EliminateLyapunov(model, spares_lmis=False)).accepts():
        return RiccatiStarts(plain.program, plain.given, plain.seed, own)
    is_affordable = model.degree > 1 and model.entries <= LARGEST_SECOND_ORDER
    if is_affordable and (loops := separate_loops(model)):
        return FittedStarts(plain.program, plain.given, plain.seed, loops, budget.deadline)
    return plain


def _general_path(model: Model, given: Point, options: Options, budget: Budget) -> Answer:
    own = None
    if given and not (model.is_given_by(given) and not model.rank(given)[0]):
        with budget.share(PREPARING):
            own = next(_fits(model, given, options, budget), None)
    start = given if own is None else _inside(model, own)
    best = Answer(model.completed(start) if own is None else own.point, "interior")
    with suppress(OutOfTime):
        found = _run(model, start, "interior", options, budget, True, BalanceUnits(model, given))
        best = found if own is None else _better(model, found, best)
        for _ in range(_MOST_RESTARTS if options.max_iterations is None else 0):
            before = model.rank(best.point)
            is_done = best.has_converged or (model.cost is None and not before[0])
            if is_done or budget.should_stop():
                break
            best = _finished(model, best, options, budget)
            violation, cost = model.rank(best.point)
            if violation or not (before[0] or before[1] - cost > _WORTHWHILE * abs(cost)):
                break
    return best


def _finished(model: Model, answer: Answer, options: Options, budget: Budget) -> Answer:
    """Fit each side to the other, and run once more from the best point, in its own units."""
    fits = [Answer(fit.point, answer.method) for fit in _fits(model, answer.point, options, budget)]
    best = _better(model, answer, *fits)
    units = BalanceUnits(model, best.point, is_solution=True)
    if model.rank(best.point)[0] or not units.accepts() or budget.should_stop():
        return best
    again = _run(model, best.point, "interior", replace(options, starts=1), budget, units=units)
    return _better(model, again, best)


def _better(model: Model, first: Answer, *others: Answer) -> Answer:
    """Evidence is worth the last digits of the cost."""

    def standing(answer: Answer) -> tuple[bool, float, float]:
        violation, cost = model.rank(answer.point)
        bonus = Options().tolerance * abs(cost) if answer.has_converged and not violation else 0.0
        return not answer.is_solved, violation, cost - bonus

    return min((first, *others), key=standing)


def _fits(model: Model, point: Point, options: Options, budget: Budget) -> Iterator[Answer]:
    """Feasible points that keep one group of variables, with the best values of the others."""
    for group in _sides(model, point):
        fit = completed_by_lmi(model, {v: point[v] for v in group}, options, budget)
        if fit is not None and not model.rank(fit.point)[0]:
            yield fit


def completed_by_lmi(model: Model, fixed: Point, options: Options, budget: Budget) -> Answer | None:
    """The best point with these values, whose fixing leaves an LMI. It has no evidence."""

    def whole(own: Point) -> Point:
        return model.completed({**fixed, **own})

    lmi = model.with_values(fixed)
    if not 0 < lmi.entries <= LARGEST_SECOND_ORDER or budget.should_stop():
        return None
    options = replace(options, method="convex", variant=None, starts=None, max_iterations=None)
    with suppress(Contradiction, OutOfTime), budget.lifting(whole):
        fit = solve_inequalities(lmi, {}, options, budget)
        return Answer(whole(fit.point), alternatives=list(map(whole, fit.alternatives)))
    return None


def _sides(model: Model, point: Point) -> list[list[Variable]]:
    """Groups with values whose fixing leaves an LMI: the gains, and then what they multiply."""
    known = [v for v in factors_in(model.expressions()) if v in point]
    if not any(min(v._dims) > 1 for v in model.variables) or not model.is_affine_beside(known):
        return []
    gains = model.smallest_part(known, lambda v: -v._count)
    others = model.smallest_part(known, lambda v: v not in set(gains))
    return [gains] if set(others) == set(gains) else [gains, others]


def _inside(model: Model, fit: Answer) -> Point:
    least = model.rank(fit.point)[1]
    roomy = (p for p in fit.alternatives if model.rank(p) >= (0.0, least + _ROOM * abs(least)))
    return next(roomy, [fit.point, *fit.alternatives][-1])
