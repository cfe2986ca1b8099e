"""From a model to an answer: a chain of rewrites, a method, and the way back."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

from bmilang.compiler.equalities import Contradiction
from bmilang.compiler.evidence.base import LowerBound
from bmilang.compiler.model import Model
from bmilang.compiler.program import compile_program
from bmilang.compiler.recognition.separate_loops import separate_loops
from bmilang.compiler.rewrites.automatic import FOR_ALL, FOR_AUTO, STRUCTURAL
from bmilang.compiler.rewrites.bound_maxima import BoundMaxima
from bmilang.compiler.rewrites.chain import Answer, Chain, Rewrite
from bmilang.compiler.rewrites.eliminate_lyapunov import LARGEST_CONVEX, EliminateLyapunov
from bmilang.compiler.rewrites.lower_atoms import LowerAtoms
from bmilang.driver.judging.diagnosis import HiddenMode
from bmilang.driver.options import Options
from bmilang.driver.routes.measures import solve_measures
from bmilang.driver.running.budget import Budget
from bmilang.driver.running.fitted_starts import FittedStarts
from bmilang.driver.running.multistart import answer_of, multistart
from bmilang.driver.running.starts import RiccatiStarts, Starts
from bmilang.errors import ModelError
from bmilang.language.expressions.graph import Point
from bmilang.numerics.clock import OutOfTime
from bmilang.solvers.methods.registry import METHODS

# A second-order step costs the cube of the number of variables; far less if few multiply others.
_LARGEST_SECOND_ORDER, _LARGEST_FACTORED = 1000, 3500
# One LMI, to fit the matrices to a gain, is affordable up to this many unknowns.
_LARGEST_FITTED = 6000


def search_locally(model: Model, start: Point, options: Options, budget: Budget) -> Answer:
    """The innermost strategy. It names a hidden mode, and leaves the proof to ``global``."""
    try:
        return find_answer(model, start, options, budget)
    except HiddenMode as mode:
        return Answer(model.completed(start), options.method, obstacle=str(mode))


def find_answer(
    model: Model,
    given: Point,
    options: Options,
    budget: Budget,
    structural: Sequence[type[Rewrite]] = STRUCTURAL,
) -> Answer:
    """`given` holds the first start, for some of the variables or none."""
    rewrites = (*(structural if options.eliminate else ()), *FOR_AUTO)
    if options.method != "auto":
        rewrites = ()
    # The nonsmooth methods take atoms as they are.
    lowering = (LowerAtoms,) if options.method == "auto" or METHODS[options.method].smooth else ()
    with budget.setting_up():
        chain = Chain(model, (*lowering, *rewrites, *FOR_ALL))
    with budget.lifting(lambda point: chain.invert(Answer(point)).point, chain.original_cost):
        solve = _solve_inequalities if chain.model.is_algebraic else solve_measures
        try:
            answer = solve(chain.model, chain.lift(given), options, budget)
        except Contradiction as proof:
            evidence = (chain.original_bound(proof.evidence),)
            return Answer(model.completed(given), options.method, evidence, obstacle=str(proof))
    return carried_back(chain, answer, options, budget)


def carried_back(chain: Chain, answer: Answer, options: Options, budget: Budget) -> Answer:
    """An answer to the chain's first model. What a rewrite leaves unfinished is searched for."""
    for rewrite in reversed(chain.steps):
        answer = rewrite.carried_back(answer)
        for finish in (_complete_by_lmi, _continue_as_written):
            with suppress(OutOfTime):
                if answer.unfinished is not None:
                    answer = finish(rewrite, answer, options, budget)
        answer = replace(answer, unfinished=None)
    return replace(answer, notes=(*chain.notes, *answer.notes))


def _solve_inequalities(model: Model, given: Point, options: Options, budget: Budget) -> Answer:
    method = _method_for(model) if options.method == "auto" else options.method
    if method == "convex" and model.degree > 1 and not model.complicating:
        raise ModelError(
            '"convex" solves linear matrix inequalities, and this model multiplies variables, '
            'or has a log or an exp (see problem.structure()). Use method="auto" or "interior".'
        )
    with budget.setting_up():
        chain = Chain(model, (BoundMaxima,) if METHODS[method].smooth else ())
        program = compile_program(chain.model)
        starts = Starts(program, chain.lift(given), options.seed)
        if method != "convex" and not chain.steps:
            starts = _with_matrices(starts, budget)
    return chain.invert(answer_of(program, multistart(starts, method, options, budget), method))


def _with_matrices(plain: Starts, budget: Budget) -> Starts:
    """Starts whose Lyapunov matrices fit their gains, where the loops can be recognised."""
    program, model = plain.program, plain.program.model
    if (own := EliminateLyapunov(model, spares_lmis=False)).accepts():
        return RiccatiStarts(program, plain.given, plain.seed, own)
    if model.degree > 1 and model.entries <= _LARGEST_FITTED and (loops := separate_loops(model)):
        return FittedStarts(program, plain.given, plain.seed, loops, budget.deadline)
    return plain


def _method_for(model: Model) -> str:
    if model.degree <= 1 or model.complicating:
        return "convex"
    if model.entries <= _LARGEST_SECOND_ORDER:
        return "interior"
    multiplying = sum(variable._count for variable in model.multiplying)
    is_factored = model.entries <= _LARGEST_FACTORED and multiplying <= _LARGEST_SECOND_ORDER / 4
    return "interior" if is_factored else "descent"


def _complete_by_lmi(rewrite: Rewrite, answer: Answer, options: Options, budget: Budget) -> Answer:
    """For where a Riccati equation is too ill-conditioned, or P has constraints of its own."""
    model = rewrite.original
    if answer.unfinished is None or budget.should_stop() or not model.rank(answer.point)[0]:
        return answer
    found = rewrite.convex_rest(answer.unfinished)
    if found is None or found[0].entries > LARGEST_CONVEX:
        return answer
    lmi, fixed = found
    with budget.lifting(lambda matrices: model.completed({**fixed, **matrices})):
        matrices = _solve_inequalities(lmi, {}, options, budget).point
    return replace(answer, point=model.completed({**fixed, **matrices}))


def _continue_as_written(
    rewrite: Rewrite, answer: Answer, options: Options, budget: Budget
) -> Answer:
    """Take the answer as a start for the model before the rewrite."""
    model, start, answer = rewrite.original, answer.unfinished, replace(answer, unfinished=None)
    standing = model.rank(answer.point)
    is_feasible = not standing[0]
    if budget.should_stop() or (is_feasible and model.entries > _LARGEST_SECOND_ORDER // 2):
        names = ", ".join(answer.eliminated)
        note = f"{names} could not be rebuilt at the optimum of the reduced problem."
        return replace(answer, notes=(*answer.notes, *[note] * bool(answer.eliminated)))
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
    note = "The reduced answer was a start, finished on the problem as written."
    eliminated, notes = answer.eliminated or finished.eliminated, (*finished.notes, note)
    evidence = (*finished.evidence, *answer.of_kind(LowerBound))
    return replace(finished, eliminated=eliminated, notes=notes, evidence=evidence)
