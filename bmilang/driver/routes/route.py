"""From a model to an answer: a chain of rewrites, a method, and the way back."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

from bmilang.compiler.equalities import Contradiction
from bmilang.compiler.evidence.base import LowerBound
from bmilang.compiler.model import Model, factors_in
from bmilang.compiler.rewrites.automatic import FIRST, FOR_ALL, FOR_AUTO, STRUCTURAL
from bmilang.compiler.rewrites.chain import Answer, Chain, Rewrite
from bmilang.compiler.rewrites.eliminate_lyapunov import LARGEST_CONVEX
from bmilang.compiler.rewrites.lower_atoms import LowerAtoms
from bmilang.driver.judging.diagnosis import HiddenMode
from bmilang.driver.options import Options
from bmilang.driver.routes.inequalities import completed_by_lmi, solve_inequalities
from bmilang.driver.routes.measures import solve_measures
from bmilang.driver.running.budget import LEADING, Budget
from bmilang.language.expressions.graph import Point
from bmilang.numerics.clock import OutOfTime
from bmilang.solvers.methods.registry import METHODS

# Up to so many unknowns, a second route takes seconds. It is then tried even where the first has
# an answer, or is unlikely to have missed one; and from so many starts.
_QUICK, _SECOND_STARTS = 500, 2
# A cost within this share of its bound has not stalled.
_NEAR_BOUND = 1e-2


def search_locally(model: Model, start: Point, options: Options, budget: Budget) -> Answer:
    """The innermost strategy. It names a hidden mode, and leaves the proof to ``global``."""
    try:
        answer = find_answer(model, start, options, budget)
    except HiddenMode as mode:
        return Answer(model.completed(start), options.method, obstacle=str(mode))
    with suppress(OutOfTime, HiddenMode):
        return _or_with_given(model, start, answer, options, budget)
    return answer


def find_answer(
    model: Model,
    given: Point,
    options: Options,
    budget: Budget,
    structural: Sequence[type[Rewrite]] = STRUCTURAL,
) -> Answer:
    """`given` holds the first start, for some of the variables or none."""
    rewrites = (*FIRST, *(structural if options.eliminate else ()), *FOR_AUTO)
    if options.method != "auto":
        rewrites = ()
    # The nonsmooth methods take atoms as they are.
    lowering = (LowerAtoms,) if options.method == "auto" or METHODS[options.method].smooth else ()
    with budget.setting_up():
        chain = Chain(model, (*lowering, *rewrites, *FOR_ALL))
    with (
        budget.lifting(lambda point: chain.invert(Answer(point)).point, chain.original_cost),
        budget.share(LEADING if _may_stall(chain) else 1.0),
    ):
        solve = solve_inequalities if chain.model.is_algebraic else solve_measures
        try:
            answer = solve(chain.model, chain.lift(given), options, budget)
        except Contradiction as proof:
            evidence = (chain.original_bound(proof.evidence),)
            return Answer(model.completed(given), options.method, evidence, obstacle=str(proof))
    return carried_back(chain, answer, options, budget, given)


def carried_back(
    chain: Chain, answer: Answer, options: Options, budget: Budget, given: Point | None = None
) -> Answer:
    """An answer to the chain's first model. What a rewrite leaves unfinished is searched for.

    If it comes from a search with a `given` start, a shortcut that has failed or stalled gives way.
    """
    for rewrite in reversed(chain.steps):
        answer = rewrite.carried_back(answer)
        effort = options
        if given is not None and answer.unfinished is None and rewrite is _last_shortcut(chain):
            answer = _giving_way(chain, rewrite, answer, given)
            effort = replace(options, starts=min(options.starts or _SECOND_STARTS, _SECOND_STARTS))
        for finish in (_complete_by_lmi, _continue_as_written):
            with suppress(OutOfTime):
                if answer.unfinished is not None:
                    answer = finish(rewrite, answer, effort, budget)
        answer = replace(answer, unfinished=None)
    return replace(answer, notes=(*chain.notes, *answer.notes))


def _last_shortcut(chain: Chain) -> Rewrite | None:
    """If the model before it is one for the general path, and a quick one."""
    last = next((step for step in reversed(chain.steps) if type(step) in STRUCTURAL), None)
    is_general = last is not None and last.original.is_algebraic and last.original.degree > 1
    return last if last and is_general and last.original.entries <= _QUICK else None


def _may_stall(chain: Chain) -> bool:
    """A first-order search is at home on one measure. Under constraints it can stop short."""
    is_first_order = not chain.model.is_algebraic and chain.model.cost is not None
    return is_first_order and bool(chain.model.constraints) and _last_shortcut(chain) is not None


def _giving_way(chain: Chain, shortcut: Rewrite, answer: Answer, given: Point) -> Answer:
    """The answer, marked as unfinished unless it is good or there is proof that none can be."""
    if answer.is_impossible or answer.is_endless or answer.obstacle:
        return answer
    violation, cost = shortcut.original.rank(answer.point)
    if violation:
        earlier = chain.steps[: chain.steps.index(shortcut)]
        for rewrite in earlier:
            given = rewrite.lift(given)
        return replace(answer, unfinished=given)
    is_good = answer.has_converged or cost - answer.bound <= _NEAR_BOUND * abs(cost)
    return answer if is_good or not _may_stall(chain) else replace(answer, unfinished=answer.point)


def _or_with_given(
    model: Model, given: Point, answer: Answer, options: Options, budget: Budget
) -> Answer:
    """Where no route has found a point, the rest is solved for around the given factors."""
    is_open = options.method == "auto" and model.is_plain and not answer.is_solved
    fixed = {v: given[v] for v in factors_in(model.expressions()) if is_open and v in given}
    if not fixed or budget.should_stop() or not model.rank(answer.point)[0]:
        return answer
    rest = model.with_values(fixed)
    if not rest.variables:
        return answer
    with budget.lifting(lambda own: model.completed({**fixed, **own})):
        own = find_answer(rest, {}, replace(options, starts=_SECOND_STARTS), budget).point
    point = model.completed({**fixed, **own})
    note = f"Only the given {', '.join(v.name for v in fixed)} led to a feasible point."
    return answer if model.rank(point)[0] else answer.moved(point, notes=(note,), obstacle="")


def _complete_by_lmi(rewrite: Rewrite, answer: Answer, options: Options, budget: Budget) -> Answer:
    """For where a Riccati equation is too ill-conditioned, or P has constraints of its own."""
    model = rewrite.original
    if answer.unfinished is None or budget.should_stop() or not model.rank(answer.point)[0]:
        return answer
    found = rewrite.convex_rest(answer.unfinished)
    if found is None or found[0].entries > LARGEST_CONVEX:
        return answer
    fit = completed_by_lmi(model, found[1], options, budget)
    return answer if fit is None else replace(answer, point=fit.point)


def _continue_as_written(
    rewrite: Rewrite, answer: Answer, options: Options, budget: Budget
) -> Answer:
    """Take the answer as a start for the model before the rewrite."""
    model, start, answer = rewrite.original, answer.unfinished, replace(answer, unfinished=None)
    standing = model.rank(answer.point)
    is_feasible = not standing[0]
    if budget.should_stop() or (is_feasible and model.entries > _QUICK):
        names = ", ".join(answer.eliminated)
        note = f"{names} could not be rebuilt at the optimum of the reduced problem."
        is_told = bool(answer.eliminated) and not budget.should_stop()
        return replace(answer, notes=(*answer.notes, *[note] * is_told))
    is_local = is_feasible and bool(start)
    options = replace(options, starts=1 if is_local else options.starts)
    later = STRUCTURAL[STRUCTURAL.index(type(rewrite)) + 1 :]
    finished = find_answer(
        model,
        answer.point if is_feasible else start or {},
        options,
        budget,
        () if is_local else later,
    )
    if model.rank(finished.point) >= standing:
        return answer
    if is_feasible or not model.rank(finished.point)[0]:
        note = "The reduced answer was a start, finished on the problem as written."
        finished = replace(finished, notes=(*finished.notes, note))
    evidence = (*finished.evidence, *answer.of_kind(LowerBound))
    return replace(finished, eliminated=answer.eliminated or finished.eliminated, evidence=evidence)
