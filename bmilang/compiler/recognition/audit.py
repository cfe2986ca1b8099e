"""What the inequalities of a model claim at one point, recomputed without their matrices."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from bmilang.compiler.model import Model
from bmilang.compiler.recognition.certificate import Certificate, examine
from bmilang.language.expressions import graph
from bmilang.language.expressions.graph import Point
from bmilang.language.measures.base import MeasureBound
from bmilang.numerics.arrays import dense, largest_entry, rounded

# A level such as γ may be below what its controller achieves by this fraction, and no more.
_LEVEL_TOLERANCE = 5e-7
# A controller gets printed and typed in again; its norm moves by this at most.
LARGEST_CHANGE = 1e-3


def certificates_at(model: Model, point: Point) -> Iterator[Certificate]:
    """A lemma that is not affine in the rest, as with scalings, is read once that is fixed."""
    for finding in examine(model):
        yield from finding.certificates
        if finding.has_unread_inequality and model.degree > 1:
            fixed = {v: point[v] for v in model.variables if v is not finding.P}
            for found in examine(replace(model, cost=None).with_values(fixed)):
                yield from (c for c in found.certificates if c.is_norm or not c.kyp.inputs)


def audit(certificate: Certificate, point: Point) -> tuple[str, str]:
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


def is_sound(model: Model, point: Point) -> bool:
    """Whether each recognised loop has its norm, rate or stability, and keeps it when rounded."""
    if any(any(audit(certificate, point)) for certificate in certificates_at(model, point)):
        return False
    printed = {variable: rounded(value) for variable, value in point.items()}
    if not model.rank({v: point[v] if v.symmetric else printed[v] for v in point})[0]:
        return True
    for certificate in (c for finding in examine(model) for c in finding.certificates):
        measure = certificate.claim().measure
        old, new = measure._evaluate(point), measure._evaluate(printed)
        has_figure = certificate.is_norm or certificate.is_rate
        if not new <= max(old + LARGEST_CHANGE * abs(old), -np.inf if has_figure else 0.0):
            return False
    return True
