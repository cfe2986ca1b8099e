"""The final check: the user's own constraints, in the user's own units, on the returned point."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bmilang.compiler.evidence.base import Evidence
from bmilang.compiler.model import Model
from bmilang.compiler.recognition.audit import audit, certificates_at
from bmilang.compiler.recognition.certificate import Finding, examine
from bmilang.compiler.restoration import NoExactPoint, is_exact, restored
from bmilang.compiler.rewrites.bound_decay import BoundDecay
from bmilang.compiler.rewrites.chain import Answer
from bmilang.driver.results.worst_case import Scenario, WorstCase
from bmilang.language.constraints import Equality, strict
from bmilang.language.expressions.graph import Point
from bmilang.language.expressions.variable import Variable
from bmilang.language.measures.approximants import doubt

# A point that loses more than this share of its value, plus a floor, when it is moved into its
# constraints is not the point that passed its solver's test.
_KEPT_SHARE, _KEPT_FLOOR = 1e-4, 1e-8
# A matrix of this size is within reach of the absolute tolerance of its inequalities.
_VANISHING = 1e-8
_UNCHECKED = "No point has been checked against the uncertainty."


@dataclass(frozen=True)
class Verification:
    """`complaint` says what fails, if anything does; `warning`, what holds but means little.

    `point` is the one that was given, or one beside it that needs no tolerance. `is_as_claimed`
    says that this cost nothing. `model` is the plain one that was checked.
    """

    model: Model
    point: Point
    cost: float
    violation: float
    margin: float | None
    check: str
    complaint: str = ""
    warning: str = ""
    is_as_claimed: bool = True
    robustness: Robustness | None = None

    @property
    def feasible(self) -> bool:
        return not self.complaint

    @property
    def ceiling(self) -> float:
        """It is proved that the point is feasible, and costs no more than this, in every case."""
        if (cases := self.robustness) is None or not cases.is_proved:
            return self.cost if cases is None else math.inf
        return self.cost if cases.cost is None else cases.cost.bound


@dataclass(frozen=True, eq=False)
class Robustness(Evidence):
    """How the answer's point does in all cases of an uncertain model.

    `plain` is the final check of the model on scenarios, or with scalings, that stands for it.
    `cost` is the worst case of the cost, and `shown` another one to show in its place. That is the
    case that fails, if there is a `violation`.
    """

    plain: Verification
    cost: WorstCase | None = None
    shown: WorstCase | None = None
    violation: float = 0.0
    is_proved: bool = False
    scenarios: tuple[Scenario, ...] = ()

    def changed(self, answer: Answer, **changes: Any) -> Answer:
        """The answer, with this evidence in place of its own of the kind."""
        others = (item for item in answer.evidence if not isinstance(item, Robustness))
        return replace(answer, evidence=(*others, replace(self, **changes)))

    def check(self) -> Verification:
        checked = replace(self.plain, robustness=self)
        if self.violation and self.shown is not None:
            place = ", ".join(f"{name} = {x:.6g}" for name, x in self.shown.at.items())
            complaint = f"The best fails at {place}."
            return replace(checked, violation=self.violation, complaint=complaint)
        checked = checked if self.cost is None else replace(checked, cost=self.cost.value)
        is_sampled = checked.feasible and checked.ceiling == math.inf
        return replace(checked, check="sampled") if is_sampled else checked


def verify_answer(model: Model, answer: Answer, full_check: bool) -> Verification:
    """An uncertain model has no check but by the evidence for all its cases."""
    if not model.uncertain:
        checked = verify(model, {v: answer.point[v] for v in model.variables}, full_check)
        # In small units a tolerance excuses anything, so only an exact point beats a certificate.
        if answer.is_impossible and checked.feasible and not is_exact(model, checked.point):
            return replace(
                checked, complaint="The constraints hold only within a tolerance.", warning=""
            )
        return checked
    for cases in answer.of_kind(Robustness):
        return cases.check()
    unchecked = Verification(model, answer.point, math.inf, math.inf, None, "sampled", _UNCHECKED)
    return Robustness(unchecked).check()


def verify(model: Model, point: Point, full_check: bool) -> Verification:
    """Check within the tolerances, and then that the value does not depend on them."""
    given = _within_tolerances(model, point, full_check)
    if not given.feasible:
        return given
    try:
        moved = restored(model, point, exempt=_audited(examine(model)))
    except NoExactPoint as failure:
        complaint = (
            f"{failure.constraint!r:.70} holds only within a tolerance that the point depends on; "
            "no point beside it meets the constraints exactly."
        )
        return replace(given, complaint=complaint, warning="")
    if moved is point:
        return given
    exact = _within_tolerances(model, moved, full_check)
    is_kept = exact.cost <= given.cost + _KEPT_SHARE * abs(given.cost) + _KEPT_FLOOR
    if not exact.feasible and is_kept and exact.violation <= _KEPT_FLOOR:
        # The move has only nudged an active bound on a measure.
        exact = given
    return replace(exact, is_as_claimed=is_kept)


def verify_inside(model: Model, point: Point) -> Verification | None:
    """The quick check of a point that needs no tolerance on any inequality; None for another."""
    exact = (c if isinstance(c, Equality) else strict(c, c._margin) for c in model.constraints)
    checks = [constraint._check(point) for constraint in exact]
    cost = 0.0 if model.cost is None else model.cost._evaluate(point)
    if not (all(check.holds for check in checks) and cost < math.inf):
        return None
    margins = [-k.excess for c, k in zip(model.constraints, checks, strict=True) if c._strict]
    violation = max([0.0, *(check.excess for check in checks)])
    warning = _vanishing_matrix(model, model.variables, point)
    return (
        None
        if warning
        else Verification(model, point, cost, violation, min(margins, default=None), "proof")
    )


def _audited(findings: Sequence[Finding]) -> list[Any]:
    """The constraints of a Lyapunov matrix whose whole claim is recomputed without it."""
    certificates = [f.certificates[0] for f in findings if not f.obstacle and not f.further]
    return [
        owner
        for c in certificates
        if c.limits.high == math.inf
        for owner in (c.inequality.owner, *c.limits.sources)
    ]


def _within_tolerances(model: Model, point: Point, full_check: bool) -> Verification:
    loops, constraints = model.loops, BoundDecay(model).apply().constraints
    for loop in loops if full_check else ():
        loop._exact(point, full_check=True)
    checks = [(constraint, constraint._check(point)) for constraint in constraints]
    cost = 0.0 if model.cost is None else model.cost._evaluate(point)
    complaints = [
        f"Constraint {k} ({constraint!r:.70}) "
        + (f"misses by {check.excess:.3g}." if check.excess > 0 else "misses by a rounding error.")
        for k, (constraint, check) in enumerate(checks)
        if not check.holds
    ]
    complaints += [
        f"{v.name} is outside its bounds."
        for v in model.variables
        if v.bounds is not None
        and (np.clip(v._pack(point[v]), v._low, v._high) != v._pack(point[v])).any()
    ]
    if not cost < math.inf:
        complaints.append("The objective is infinite.")
    violation = max([0.0, *(check.excess for _, check in checks)]) if cost < math.inf else math.inf
    warning, proving = "", []
    for certificate in () if complaints else certificates_at(model, point):
        complaint, trivial = audit(certificate, point)
        complaints += [complaint] if complaint else []
        warning = warning or trivial
        proving += [certificate.P]
    if not complaints and not warning:
        others = [v for v in model.variables if v not in set(proving)]
        warning = _vanishing_matrix(model, others, point)
    if not complaints and not warning:
        warning = next(filter(None, (m._warning(point) or doubt(m, point) for m in loops)), "")
    margins = [-check.excess for constraint, check in checks if constraint._strict]
    sampled = not full_check and any(loop._is_sampled for loop in loops)
    sampled = sampled or not all(loop._is_proved(point) for loop in loops)
    return Verification(
        model,
        point,
        cost,
        violation,
        min(margins, default=None),
        "sampled" if sampled else "proof",
        next(iter(complaints), ""),
        warning,
    )


def _vanishing_matrix(model: Model, variables: list[Variable], point: Point) -> str:
    """A matrix that is merely in small units cannot be put to zero."""
    for X in (v for v in variables if v.symmetric and v.size > 1):
        if abs(point[X]).max() < _VANISHING and not model.rank({**point, X: 0 * point[X]})[0]:
            return f"The solution may be trivial: {X.name} ≈ 0. Write bl.strict({X.name} >> 0)."
    return ""
