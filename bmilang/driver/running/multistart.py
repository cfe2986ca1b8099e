"""Running the starts of one program, and deciding when there have been enough."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from contextlib import closing
from dataclasses import replace

import numpy as np

from bmilang.compiler.evidence.base import Stationary
from bmilang.compiler.program import Program
from bmilang.compiler.rewrites.chain import Answer
from bmilang.driver.options import Options
from bmilang.driver.running.monitor import Monitor
from bmilang.driver.running.starts import RiccatiStarts, Starts
from bmilang.driver.running.tasks import Outcome, Task
from bmilang.driver.running.workers import run_tasks
from bmilang.language.constraints import Inequality, MatrixInequality
from bmilang.numerics.arrays import Vector
from bmilang.numerics.clock import OutOfTime, set_up_until
from bmilang.solvers.iterate import Iterate, evaluate
from bmilang.solvers.methods.registry import METHODS
from bmilang.solvers.multistart.gain_penalty import RUNAWAY
from bmilang.solvers.multistart.policy import POLICY
from bmilang.solvers.nonsmooth.stationarity import LENIENCY, examine_point
from bmilang.solvers.unbounded import endless_ray

# Without a feasible point, this many times the usual number of starts are tried.
_PERSISTENCE = 3
# Beyond this many variables one start takes long enough.
_MANY_VARIABLES = 300
# So few scalar unknowns make for cheap runs and many local optima. That many starts are then run to
# a rough tolerance or so many iterations, and only the best few to the end.
_FEW_SCALARS, _SCREENED, _FINISHED = 40, 16, 2
_ROUGH_TOLERANCE, _ROUGH_ITERATIONS = 1e-2, 50
# Otherwise a smooth method stops once so many starts end within this share of the best.
_AGREEING_DESIGNED, _AGREEING, _SAME_OPTIMUM = 2, 3, 1e-3
# A start that was cut short does not displace a converged one for less than this share.
_SAME_VALUE = 1e-6
# The entries within this share of the largest count as unbounded if they may grow by that factor.
_LARGE_SHARE, _FAR = 0.1, 1e15


def multistart(starts: Starts, method: str, options: Options, monitor: Monitor) -> Iterate:
    """The best result of a named method over its starts."""
    program = starts.program
    size, settings = program.space.size, options.settings(monitor.deadline)
    usual = METHODS[method].starts if 0 < size <= _MANY_VARIABLES else 1
    usual = 1 if program.model.is_convex and METHODS[method].smooth else usual
    most = 1 if method == "convex" else options.starts or _PERSISTENCE * usual
    order, rough = list(range(most)), []
    few_scalars = size <= _FEW_SCALARS and not any(v.symmetric for v in program.space.variables)
    if (
        few_scalars
        and not program.model.is_convex
        and (options.method, method, options.starts) == ("auto", "interior", None)
    ):
        rough = _screened(starts, method, options, monitor)
        order, usual = [result.start for result in rough], _FINISHED
        order += [index for index in range(_PERSISTENCE * _SCREENED) if index not in order]
        if rough and monitor.should_stop():
            return rough[0]
    tasks = (Task(starts, index, method, settings) for index in order)
    agreeing = _AGREEING_DESIGNED if starts.are_designed else _AGREEING

    def is_enough(results: list[Iterate]) -> bool:
        best = min(results, key=_preference)
        if best.is_solved or best.rank[0]:
            return best.is_solved
        if program.model.is_convex:
            return False
        near = (0.0, best.value + _SAME_OPTIMUM * abs(best.value))
        agree = METHODS[method].smooth and sum(r.rank <= near for r in results) >= agreeing
        return program.objective is None or (
            not options.starts and (agree or len(results) >= usual)
        )

    best = gather(tasks, min(most, options.starts or usual), is_enough, starts, options, monitor)
    if rough and not best.has_converged:
        best = min(best, rough[0], key=_preference)
    return best if METHODS[method].smooth else judged(starts, best, options, monitor)


def _screened(starts: Starts, method: str, options: Options, monitor: Monitor) -> list[Iterate]:
    """The rough result of each start, the best first, with no evidence."""
    settings = options.settings(monitor.deadline)
    steps = min(settings.max_iterations or _ROUGH_ITERATIONS, _ROUGH_ITERATIONS)
    settings = replace(settings, tol=max(settings.tol, _ROUGH_TOLERANCE), max_iterations=steps)
    found: list[Iterate] = []
    order = starts.far_apart(_SCREENED)

    def note(results: list[Iterate]) -> bool:
        found.append(replace(results[-1], evidence=(), start=order[results[-1].start]))
        return starts.program.objective is None and not found[-1].rank[0]

    tasks = (Task(starts, index, method, settings) for index in order)
    gather(tasks, _SCREENED, note, starts, options, monitor)
    return sorted(found, key=_preference)


def answer_of(program: Program, best: Iterate, method: str) -> Answer:
    point, notes = program.space.point(best.x), (best.note,) if best.note else ()
    notes = () if best.note == RUNAWAY and not _can_run_away(program, best.x) else notes
    answer = Answer(point, method, best.evidence, best.stationarity, best.duals, notes=notes)
    return replace(answer, alternatives=list(map(program.space.point, best.earlier)))


def _can_run_away(program: Program, x: Vector) -> bool:
    """Whether neither bounds nor inequalities stop one of its large entries, or all together."""
    space, large = program.space, abs(x) >= _LARGE_SHARE * abs(x).max()
    written = [c for c in program.model.constraints if isinstance(c, Inequality | MatrixInequality)]
    for moved in (large, np.arange(len(x)) == abs(x).argmax()):
        far = np.where(moved, _FAR * x, x)
        if (space.clip(far) == far).all() and all(
            c._check(space.point(far)).holds for c in written
        ):
            return True
    return False


def gather(
    tasks: Iterable[Callable[[Monitor], Outcome]],
    expected: int,
    is_enough: Callable[[list[Iterate]], bool],
    starts: Starts,
    options: Options,
    monitor: Monitor,
) -> Iterate:
    """Run tasks until their results are enough. A task that fails costs only itself."""
    results: list[Iterate] = []
    errors: list[Exception] = []
    deliveries: Iterator = run_tasks(tasks, options.workers, monitor, expected)
    with monitor.lifting(starts.program.space.point), closing(deliveries):  # type: ignore[type-var]
        for index, (outcome, history, loss) in enumerate(deliveries):
            best, error = outcome or Outcome(None)
            if error or loss:
                monitor.failures.append(f"Start {index} failed: {loss or repr(error)}.")
                errors += [error] if error else []
            for record in history:
                monitor.start = record.start
                monitor.note(record.phase, record.value, record.violation)
            if best is None:
                continue
            if history:
                monitor.see(best)
            results.append(replace(best, start=index))
            if is_enough(results):
                break
    if errors and len(errors) == index + 1 and all(result.rank[0] for result in results):
        raise errors[0]
    with np.errstate(all="ignore"):
        return min(results, key=_preference) if results else evaluate(starts.program, starts(0))


def _preference(iterate: Iterate) -> tuple[bool, float, float]:
    """A proof comes first; and at equal values, a point that passed its test."""
    violation, value = iterate.rank
    bonus = _SAME_VALUE * abs(value) if iterate.has_converged and np.isfinite(value) else 0.0
    return not iterate.is_solved, violation, value - bonus


def judged(starts: Starts, best: Iterate, options: Options, monitor: Monitor) -> Iterate:
    """Give a nonsmooth method's result the one stationarity test that all of them share."""
    program, objective = starts.program, starts.program.objective
    if best.rank[0] > 0 or objective is None or not len(best.x) or monitor.is_cancelled:
        return best
    size = abs(best.x).max()
    if size > POLICY.runaway_size and best.value < 0 and (ray := endless_ray(program, best.x)):
        return replace(best, evidence=ray)
    is_huge = bool(program.loops) and size > POLICY.runaway_size
    if is_huge and objective.value(program.space.clip(2 * best.x)) <= best.value + 1e-3 * abs(
        best.value
    ):
        best = replace(best, note=best.note or RUNAWAY)
    # Finite differences of a black box may be flat, or noise: they test nothing.
    if any(criterion.is_black_box for criterion in program.criteria):
        return best
    try:
        with set_up_until(monitor.deadline):
            test = Stationary(examine_point(program, best.x).measure, LENIENCY * options.tolerance)
    except OutOfTime:
        return best
    passed = test.holds
    if passed and isinstance(starts, RiccatiStarts):
        # A badly scaled BMI can look stationary although a fresh P alone would improve it.
        passed = starts.cost(best.x) >= best.value - 1e3 * options.tolerance * abs(best.value)
    return replace(best, stationarity=test.measure, evidence=(test,) * bool(passed))
