"""The only code that sets a status. It believes the final check and checked evidence, no more."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

from bmilang.compiler.evidence.base import LowerBound
from bmilang.compiler.model import Model
from bmilang.compiler.space import Space
from bmilang.driver.judging.limits import Limit
from bmilang.driver.judging.message import message_for
from bmilang.driver.judging.verify import Verification
from bmilang.driver.options import Options
from bmilang.driver.results.evaluation import values_by_name
from bmilang.driver.results.result import Result, Status
from bmilang.driver.results.worst_case import WorstCase
from bmilang.driver.running.budget import Budget, Candidate


@dataclass(frozen=True)
class Ruling:
    """`bound` is the one that the status rests on, or else the highest.

    `missed` is the first limit that the cost does not reach, and `unproved` one that it reaches
    only in the cases that were tried.
    """

    status: Status
    bound: LowerBound | None
    missed: Limit | None = None
    unproved: Limit | None = None

    @property
    def assumptions(self) -> tuple[str, ...]:
        return () if self.bound is None else self.bound.assumptions


def judge(
    model: Model, found: Candidate, limits: Sequence[Limit], options: Options, budget: Budget
) -> Result:
    answer, checked, reported = found.answer, found.checked, budget.reported
    ruling = _ruling(found, limits, options)
    feasible = checked.feasible and ruling.missed is None
    cost = -math.inf if ruling.status == "unbounded" else checked.cost if feasible else math.inf
    bound = -math.inf if ruling.bound is None else ruling.bound.value
    is_missed = ruling.missed is not None and checked.feasible
    point = {v: x for v, x in answer.point.items() if not v._is_uncertain}
    point = dict(sorted(point.items(), key=lambda item: item[0]._serial))
    return Result(
        status=ruling.status,
        feasible=feasible,
        value=reported(cost),
        x=Space.of(list(point)).pack(point),
        values=values_by_name(point),
        violation=max(checked.cost - ruling.missed.level, 0.0) if is_missed else checked.violation,  # type: ignore[union-attr]
        stationarity=float(answer.stationarity),
        method=answer.method,
        iterations=len(budget.history),
        seconds=budget.seconds,
        message=message_for(ruling, found, limits, options, budget),
        margin=checked.margin if any(c._strict for c in model.constraints) else None,
        check="sampled" if ruling.unproved else checked.check,
        eliminated=answer.eliminated,
        failures=tuple(budget.failures),
        history=tuple(budget.history),
        options=options.record(),
        # A bound that was not void is above the cost by rounding at most.
        bound=reported(min(bound, found.cost)) if math.isfinite(bound) else None,
        stopped_by=budget.stopped_by,
        worst_case=_worst_case(checked, budget),
        scenarios=checked.robustness.scenarios if checked.robustness else (),
        assumptions=ruling.assumptions,
        _point=point,
        _constraints=() if model.uncertain else model.constraints,
    )


def _ruling(found: Candidate, limits: Sequence[Limit], options: Options) -> Ruling:
    answer, checked = found.answer, found.checked
    bounds = [b for b in answer.of_kind(LowerBound) if b.value > -math.inf]
    bounds = [b for b in bounds if not b.is_beaten_by(found.cost)]
    bounds.sort(key=lambda b: (-b.value, len(b.assumptions)))
    highest = next(iter(bounds), None)
    missed = next((limit for limit in limits if not limit.is_met(checked)), None)
    if missed or not checked.feasible:
        # A point that an assumption leaves out may be the very one that the user is after.
        firm = [b for b in bounds if not b.assumptions]
        proofs = (b for b in firm if b.value == math.inf or (missed and missed.is_ruled_out(b)))
        proof = next(proofs, None)
        return Ruling("infeasible" if proof else "no_feasible_point", proof or highest, missed)
    unproved = next((limit for limit in limits if not limit.is_proved(checked)), None)
    ruling = Ruling("feasible", highest, None, unproved)
    if answer.is_endless and checked.is_as_claimed:
        return replace(ruling, status="unbounded", bound=None)
    if checked.warning or answer.warnings:
        return ruling
    for bound in bounds:
        # With uncertainty, the cost itself is known only up to its proved ceiling.
        pairs = (bound.value, checked.cost), (checked.cost, checked.ceiling)
        if all(bound.is_close(*pair, options.gap) for pair in pairs):
            return replace(ruling, status="optimal", bound=bound)
    is_local_optimum = answer.is_stationary and checked.is_as_claimed
    return replace(ruling, status="locally_optimal") if is_local_optimum else ruling


def _worst_case(checked: Verification, budget: Budget) -> WorstCase | None:
    if (cases := checked.robustness) is None or cases.shown or cases.cost is None:
        return None if cases is None else cases.shown
    value, bound = budget.reported(cases.cost.value), budget.reported(cases.cost.bound)
    # The reciprocal that a radius reports would make a bound of zero from none.
    bound = bound or -math.inf if cases.cost.bound == math.inf else bound
    return replace(cases.cost, value=value, bound=bound)
