"""One solve, from a model and options to a verified `Result`."""

import math
import time
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np

from bmilang.compiler.equalities import Contradiction
from bmilang.compiler.evidence.base import LowerBound
from bmilang.compiler.evidence.stubs import DualPoint
from bmilang.compiler.model import Model
from bmilang.compiler.rewrites.chain import Answer
from bmilang.compiler.rewrites.smallest_gains import FIRST_SHARE, gains_of, smallest_gains
from bmilang.compiler.space import Space
from bmilang.driver.options import Options
from bmilang.driver.results.evaluation import given_value, unique_names, values_by_name
from bmilang.driver.results.result import Result, Status
from bmilang.driver.results.verify import Verification, verify, verify_inside
from bmilang.driver.routes.diagnosis import TOO_THIN, HiddenMode, explain_failure, explain_unbounded
from bmilang.driver.routes.route import find_answer
from bmilang.driver.running.monitor import INTERRUPTED, Monitor, stop_sentence
from bmilang.errors import InputError, ModelWarning
from bmilang.language.expressions.graph import Point

_SUMMARIES = {
    "optimal": "The optimum was found.",
    "locally_optimal": "A local optimum was found: the stationarity test passed.",
    "feasible": "A feasible point was found.",
    "no_feasible_point": "No feasible point was found.",
    "infeasible": "The problem is infeasible.",
    "unbounded": "The objective is unbounded; add the missing bound or constraint.",
}

# A value can be below its bound by this share for rounding alone.
_REFUTING = 1e-6


def solve(
    model: Model,
    reported: Callable[[float], float],
    options: Options,
    shortcut: Callable[[float], Answer | None] | None = None,
) -> Result:
    """`reported` turns a cost into the value of the user's objective.

    `shortcut` may know the optimum to a tolerance, from what an earlier solve has compiled.
    """
    if options.slack:
        gains_of(model)
    limit = options.time_limit or math.inf
    deadline = time.time() + limit * (FIRST_SHARE if options.slack else 1.0)
    monitor = Monitor(deadline, options.callback, reported, options.verbose)
    model = replace(model, min_decay=options.min_decay)
    given = first_start(model, options.warm_start)
    cause = ""
    with one_blas_thread(), np.errstate(all="ignore"):
        answer = Answer(model.completed(given), options.method)
        checked = None
        try:
            if shortcut and options.method in ("auto", "convex") and options.callback is None:
                answer = shortcut(options.tolerance) or answer
                checked = verify_inside(model, answer.point) if answer.is_solved else None
            if checked is None:
                answer = Answer(model.completed(given), options.method)
                answer = _route(options)(model, given, options, monitor)
        except Contradiction as proof:
            answer, cause = replace(answer, evidence=(proof.evidence,)), str(proof)
        except HiddenMode as mode:
            cause = str(mode)
        except KeyboardInterrupt:
            monitor.stopped = INTERRUPTED
        checked = checked or verify(model, answer.point, options.full_check)
        answer = replace(answer, point=checked.point)
        if (
            options.slack
            and checked.feasible
            and not answer.is_endless
            and not monitor.is_cancelled
        ):
            answer, checked = _with_slack(model, answer, checked, options, monitor)
        if not checked.feasible and not cause and not answer.is_impossible:
            cause = _cause_of_failure(model, answer, checked, monitor)
    if monitor.callback_error:
        raise monitor.callback_error
    for warning in filter(None, [checked.warning, *answer.warnings]):
        warnings.warn(warning, ModelWarning, stacklevel=3)
    for constraint in model.constraints:
        constraint._set_dual(answer.duals.get(constraint._key))
    if checked.feasible:
        for variable in model.variables:
            variable.value = answer.point[variable]
    return _result(model, answer, checked, cause, options, monitor)


def _route(options: Options) -> Callable[[Model, Point, Options, Monitor], Answer]:
    if options.method != "global":
        return find_answer
    from bmilang.driver.proving.optimum import prove_optimum

    return prove_optimum


def checked_result(model: Model, answer: Answer, options: Options, monitor: Monitor) -> Result:
    """For an answer that needed no search. The final check is the same."""
    if monitor.callback_error:
        raise monitor.callback_error
    with one_blas_thread(), np.errstate(all="ignore"):
        checked = verify(model, answer.point, options.full_check)
    return _result(model, answer, checked, checked.complaint, options, monitor)


def _cause_of_failure(model: Model, answer: Answer, checked: Verification, monitor: Monitor) -> str:
    if answer.method == "convex":
        return checked.complaint + ("" if monitor.stopped else f" {TOO_THIN}")
    return explain_failure(model, answer.point) or checked.complaint


def _with_slack(
    model: Model, best: Answer, checked: Verification, options: Options, monitor: Monitor
) -> tuple[Answer, Verification]:
    """Trade a share of the best value for smaller gains, if any are found."""
    assert options.slack
    relaxed = smallest_gains(model, best.point, options.slack)
    again = replace(options, method="auto", variant=None, gap=None)
    with monitor.aside("slack", monitor.began + (options.time_limit or math.inf)):
        point = find_answer(relaxed, best.point, again, monitor).point
        if relaxed.rank(point) < (0.0, 1.0):
            smaller = verify(model, point, options.full_check)
            if smaller.feasible:
                note = (
                    f"These are the smallest gains found within {100 * options.slack:g}% of the "
                    f"best value, {monitor.reported(checked.cost):.7g}."
                )
                return Answer(
                    smaller.point,
                    best.method,
                    eliminated=best.eliminated,
                    notes=(note,),
                    evidence=tuple(DualPoint(b.value) for b in best.of_kind(LowerBound)),
                ), smaller
    return best, checked


def first_start(model: Model, warm_start: Any) -> Point:
    """The variables' own values, overridden by those of the same name in a warm start."""
    point = {v: v._matrix(v.value) for v in model.variables if v.value is not None}
    if warm_start is None:
        return point
    values: Any = warm_start.values if isinstance(warm_start, Result) else warm_start
    if not isinstance(values, Mapping):
        raise InputError("warm_start must be a Result, or a dict of values by variable name.")
    named = unique_names(model.variables)
    found = {v: given_value(values, name, v) for name, v in named.items()}
    found = {v: value for v, value in found.items() if value is not None}
    if not found:
        raise InputError(
            f"The warm start has {', '.join(map(str, values))}, but this problem's variables are "
            f"{', '.join(named)}; give them the same names."
        )
    return point | {v: v._fitted(value, "warm start") for v, value in found.items()}


@cache
def _thread_pools() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Threads slow small matrices down, and would make rounding depend on the number of cores."""
    with _thread_pools().limit(limits=1, user_api="blas"):
        yield


def _is_within_gap(answer: Answer, checked: Verification, options: Options) -> bool:
    allowed = (options.gap or math.nan) * max(abs(checked.cost), abs(answer.bound))
    return checked.cost - answer.bound <= allowed < math.inf


def _status(answer: Answer, checked: Verification, options: Options) -> Status:
    if answer.is_endless and checked.feasible and checked.is_as_claimed:
        return "unbounded"
    if not checked.feasible:
        is_proved = any(
            b.value == math.inf and not b.assumptions for b in answer.of_kind(LowerBound)
        )
        return "infeasible" if is_proved else "no_feasible_point"
    if checked.warning or answer.warnings:
        return "feasible"
    for b in (b for b in answer.of_kind(LowerBound) if math.isfinite(b.value)):
        size, excess = max(abs(checked.cost), abs(b.value)), checked.cost - b.value
        share = max(options.gap or 0.0, b.accuracy)
        if share and -max(_REFUTING * size, b.resolution) <= excess <= max(
            share * size, b.resolution
        ):
            return "optimal"
    return "locally_optimal" if answer.is_stationary and checked.is_as_claimed else "feasible"


def _result(
    model: Model,
    answer: Answer,
    checked: Verification,
    cause: str,
    options: Options,
    monitor: Monitor,
) -> Result:
    status = _status(answer, checked, options)
    cost = -math.inf if status == "unbounded" else checked.cost if checked.feasible else math.inf
    sentences = [_SUMMARIES[status], cause, checked.warning]
    if status == "optimal" and options.gap and _is_within_gap(answer, checked, options):
        sentences[0] = f"The optimum was found, to within {100 * options.gap:g}%."
    if status == "unbounded":
        sentences.append(explain_unbounded(model))
    if monitor.stopped:
        sentences.append(stop_sentence(monitor.stopped))
    if checked.check == "sampled":
        sentences.append("The check was sampled, not proved; full_check=True runs the dense one.")
    sentences += [
        *answer.warnings,
        *answer.notes,
        *(a for e in answer.evidence for a in e.assumptions),
        *monitor.failures[:3],
    ]
    point = {variable: answer.point[variable] for variable in model.variables}
    has_bound = -math.inf < answer.bound < math.inf
    return Result(
        status=status,
        feasible=checked.feasible,
        value=monitor.reported(cost),
        x=Space.of(model.variables).pack(point),
        values=values_by_name(point),
        violation=checked.violation,
        stationarity=float(answer.stationarity),
        method=answer.method,
        iterations=len(monitor.history),
        seconds=monitor.seconds,
        message=" ".join(sentence for sentence in sentences if sentence),
        margin=checked.margin,
        check=checked.check,
        eliminated=answer.eliminated,
        failures=tuple(monitor.failures),
        history=tuple(monitor.history),
        options=options.record(),
        bound=monitor.reported(min(answer.bound, cost)) if has_bound else None,
        stopped_by=monitor.stopped,
        _point=point,
        _constraints=model.constraints,
    )
