"""The final check: the user's own constraints, in the user's own units, on the returned point."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from bmilang.compiler.kyp.certificate import Certificate, Finding, examine
from bmilang.compiler.model import Model
from bmilang.language import graph
from bmilang.language.graph import Point
from bmilang.language.measures.base import MeasureBound
from bmilang.language.measures.loop import LoopMeasure
from bmilang.numerics.arrays import dense, largest_entry

# A level such as γ may be below what its controller achieves by this fraction, and no more.
_LEVEL_TOLERANCE = 5e-7


@dataclass(frozen=True)
class Verification:
    """`complaint` says what fails, if anything does; `warning`, what holds but means little."""

    cost: float
    violation: float
    margin: float | None
    check: str
    complaint: str = ""
    warning: str = ""

    @property
    def feasible(self) -> bool:
        return not self.complaint


def verify(
    model: Model, findings: Sequence[Finding], point: Point, full_check: bool
) -> Verification:
    loops = [leaf for leaf in model.leaves() if isinstance(leaf, LoopMeasure)]
    for loop in loops if full_check else ():
        loop._exact(point, full_check=True)
    checks = [(constraint, constraint._check(point)) for constraint in model.constraints]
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
    warning = ""
    for certificate in () if complaints else _certificates(model, findings, point):
        complaint, trivial = _audit(certificate, point)
        complaints += [complaint] if complaint else []
        warning = warning or trivial
    if not complaints and not warning:
        warning = _vanishing_matrix(model, point)
    margins = [-check.excess for constraint, check in checks if constraint._strict]
    sampled = not full_check and any(loop._is_sampled for loop in loops)
    return Verification(
        cost,
        violation,
        min(margins, default=None),
        "sampled" if sampled else "proof",
        next(iter(complaints), ""),
        warning,
    )


def _certificates(model: Model, findings: Sequence[Finding], point: Point) -> Iterator[Certificate]:
    """A lemma that is not affine in the gain, as with D22 ≠ 0, is recognised once that is fixed."""
    for finding in findings:
        yield from finding.certificates
        if finding.has_unread_inequality and model.degree > 1:
            fixed = {v: point[v] for v in model.variables if v is not finding.P}
            for found in examine(replace(model, cost=None).with_values(fixed)):
                yield from (c for c in found.certificates if c.is_norm or not c.kyp.inputs)


def _audit(certificate: Certificate, point: Point) -> tuple[str, str]:
    """Recompute what an inequality claims: within a tolerance, or with a singular P, it can lie."""
    claim, name = certificate.claim(), certificate.P.name
    if certificate.trace is not None:
        excess = certificate.trace.site.expression - certificate.trace.remainder
        claim = MeasureBound(certificate.trace.squared_norm, excess * certificate.level_factor)
    value, bound = claim.measure._evaluate(point), dense(graph.evaluate(claim.bound, point)).item()
    rounding = 0.0
    if not (certificate.is_norm or certificate.trace):
        rounding = 1e-12 * largest_entry(
            graph.evaluate(certificate.system._expressions()[0], point)
        )
    if value <= bound + _LEVEL_TOLERANCE * abs(bound) + rounding:
        return "", ""
    facts = f"{claim.measure!r:.40} is {value:.7g}, not at most {bound:.7g}"
    has_figure = certificate.is_norm or certificate.trace or certificate.kyp.level is not None
    if has_figure or certificate.limits.is_definite:
        return f"The inequality holds only to rounding, or with a trivial {name}: {facts}.", ""
    return "", (
        f"The solution is trivial: {name} is singular and proves nothing ({facts}). Write "
        f"bl.strict({name} >> 0), or {name} >> bl.eye(n)."
    )


def _vanishing_matrix(model: Model, point: Point) -> str:
    for variable in model.variables:
        if variable.symmetric and variable.size > 1 and np.abs(point[variable]).max() < 1e-8:
            name = variable.name
            return f"The solution may be trivial: {name} ≈ 0. Write bl.strict({name} >> 0)."
    return ""
