"""A rewrite that replaces each Lyapunov inequality by what it proves, and later rebuilds its P."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from bmilang.compiler.model import Model, mentions
from bmilang.compiler.recognition.certificate import Certificate, Finding, examine
from bmilang.compiler.recognition.definite import assumed_definite
from bmilang.compiler.recognition.rebuild import lyapunov_matrices
from bmilang.compiler.rewrites.chain import Answer, Rewrite
from bmilang.compiler.rewrites.remove_levels import RemoveLevels, plus, rewrite_leaves
from bmilang.language.constraints import Constraint, Equality, Inequality, MatrixInequality, strict
from bmilang.language.expressions import graph
from bmilang.language.expressions.graph import Point
from bmilang.language.expressions.variable import Variable
from bmilang.language.measures.base import Measure, MeasureBound
from bmilang.numerics.arrays import Array, dense

BACKOFFS = (1e-7, 1e-6, 1e-5, 1e-4, 1e-3, 3e-3, 1e-2, 3e-2, 0.1, 0.3, 1.0, 3.0, 30.0)
# Up to this back-off the reduced problem's evidence stands, and a P is sought that also looks
# feasible to a plain unscaled eigenvalue computation.
_NEGLIGIBLE_BACKOFF = 1e-3
# An LMI with up to this many unknowns is solved as it stands, which proves its optimum.
LARGEST_CONVEX = 1500
# A fixed bound is tightened by this much, to leave room for a P that holds strictly.
_TIGHTENING = 1 + 1e-5
# Some matrices go while others stay only in a model that is not small, and if that leaves no more
# than one unknown in so many.
_SMALL, _LEFT_SHARE = 500, 10
# Scalar constraints beyond so many, and beyond half of the unknowns that go, outweigh those.
_FEW_ROWS = 30


class EliminateLyapunov(Rewrite):
    def __init__(self, model: Model, spares_lmis: bool = True) -> None:
        super().__init__(model)
        self._spares_lmis = spares_lmis
        self.findings = [finding for finding in self._examined if not finding.obstacle]
        self.certificates = [finding.certificates[0] for finding in self.findings]
        self._claims = [certificate.claim() for certificate in self.certificates]
        self._levels = RemoveLevels(self._without_matrices(), headroom=_TIGHTENING - 1)

    @property
    def variables(self) -> list[Variable]:
        slacks = [c.trace.slack.W for c in self.certificates if c.trace and c.trace.slack]
        return [certificate.P for certificate in self.certificates] + slacks

    @property
    def _examined(self) -> list[Finding]:
        return [] if self._is_small_lmi and self._spares_lmis else examine(self.original)

    @property
    def _is_small_lmi(self) -> bool:
        return self.original.degree <= 1 and self.original.entries <= LARGEST_CONVEX

    def accepts(self) -> bool:
        left = self._levels.original.expressions()
        is_free = bool(self.findings) and not any(mentions(left, P) for P in self.variables)
        return is_free and not self._too_much_left

    @cached_property
    def _too_much_left(self) -> str:
        """A first-order method does badly on other Lyapunov matrices, or under many constraints."""
        model, rest = self.original, self._levels.original.constraints
        if not (self._spares_lmis and model.is_algebraic and model.degree > 1):
            return ""
        matrices = (c.expression for c in rest if isinstance(c, MatrixInequality))
        left = sum(v._count for v in graph.variables_of(matrices) if v.symmetric and v.size > 1)
        if left and model.entries <= max(_SMALL, _LEFT_SHARE * left):
            return "another matrix must stay"
        rows = sum(c.expression.size for c in rest if isinstance(c, Inequality))
        is_crowded = rows > max(_FEW_ROWS, sum(v._count for v in self.variables) / 2)
        return "too many other constraints would be left" if is_crowded else ""

    def apply(self) -> Model:
        return self._levels.apply()

    def removed(self) -> tuple[str, ...]:
        return tuple(variable.name for variable in self.variables)

    def notes(self) -> tuple[str, ...]:
        reason = self._too_much_left or "it is tied to another matrix"
        return tuple(
            f"{f.P.name} is not eliminated: {f.obstacle or reason}."
            if f.obstacle or not self.accepts()
            else f"{f.P.name} is eliminated from a {f.certificates[0].kind}."
            for f in self._examined
        )

    def assumptions(self) -> tuple[str, ...]:
        """With a singular P, a loop need not be stable."""
        lax = (c.P for c in self.certificates if not _is_in_strict_product(self.original, c.P))
        return assumed_definite(self.original, lax)

    def invert(self, answer: Answer) -> Answer:
        point, backoff = self.rebuilt(answer.point)
        whole = replace(answer, point=point, eliminated=self.removed())
        is_close = backoff is not None and backoff <= _NEGLIGIBLE_BACKOFF
        if is_close or answer.is_endless or self.apply().rank(answer.point)[0]:
            return whole
        return whole.moved(point, unfinished=answer.point)

    def rebuilt(
        self, point: Point, backoffs: Sequence[float] = BACKOFFS
    ) -> tuple[Point, float | None]:
        """Rebuild the matrices with the least back-off at which all the constraints hold.

        Returns the point and that back-off; or, failing, the last attempt and None.
        """
        attempt = self.original.completed(point)
        accepted: tuple[Point, float] | None = None
        for backoff in backoffs:
            if accepted and backoff > _NEGLIGIBLE_BACKOFF:
                break
            attempt, excess = self._rebuild(self._levels.with_levels(attempt, backoff), backoff)
            if excess <= 0:
                return attempt, backoff
            if excess < np.inf and not accepted:
                accepted = (attempt, backoff)
        return accepted or (attempt, None)

    def convex_rest(self, point: Point) -> tuple[Model, Point] | None:
        """An LMI for the matrices, and the values that it fixes; None if there is no such LMI.

        Levels stay free if they enter linearly, and are otherwise fixed with a back-off.
        """
        backed_off = self._levels.with_levels(self.original.completed(point), _NEGLIGIBLE_BACKOFF)
        gains = {
            v: backed_off[v] for v in self.apply().variables if v not in self._levels.variables
        }
        levels = {v: backed_off[v] for v in self._levels.variables}
        models = ((self.original.with_values(fixed), fixed) for fixed in (gains, gains | levels))
        return (
            next((pair for pair in models if pair[0].degree <= 1), None)
            if self.original.is_algebraic
            else None
        )

    def _rebuild(self, point: Point, backoff: float) -> tuple[Point, float]:
        """The point with all its matrices, and the worst excess; inf if a constraint fails."""
        rebuilt, worst = dict(point), -np.inf
        for finding, claim in zip(self.findings, self._claims, strict=True):
            best = np.inf
            checks = [c for c in self.original.constraints if self._involves(c, finding)]
            for count, trial in enumerate(self._trials(finding, claim, rebuilt, backoff)):
                excess = _excess(checks, trial)
                if excess < best or not count:
                    best, rebuilt = excess, rebuilt | dict(trial)
                if best <= 0:
                    break
            worst = max(worst, best)
        return rebuilt, worst

    def _involves(self, constraint: Constraint, finding: Finding) -> bool:
        trace = finding.certificates[0].trace
        own = [finding.P, *([trace.slack.W] if trace and trace.slack else [])]
        return any(mentions(constraint._expressions(), matrix) for matrix in own)

    def _trials(
        self, finding: Finding, claim: MeasureBound, point: Point, backoff: float
    ) -> Iterator[Point]:
        certificate = finding.certificates[0]
        slack = backoff / 4
        if certificate.is_norm:
            bound = dense(graph.evaluate(claim.bound, point)).item()
            slack = min(1 - claim.measure._evaluate(point) / bound, 0.5) if bound > 0 else 0.0
        for P in lyapunov_matrices(certificate, point, max(slack, 0.0)) if slack > -np.inf else ():
            trial = {**point, finding.P: (P + P.T) / 2}
            if np.isfinite(P).all():
                trial[finding.P] = _normalised(finding, trial)
                if certificate.trace and certificate.trace.slack:
                    trial[certificate.trace.slack.W] = certificate.trace.slack.smallest(
                        trial, slack
                    )
                yield trial

    def _without_matrices(self) -> Model:
        model = self.original
        dropped: list[object] = [c for finding in self.findings for c in finding.further]
        added: list[Constraint] = []
        cost = model.cost
        for certificate, claim in zip(self.certificates, self._claims, strict=True):
            dropped += [certificate.inequality.owner, *certificate.limits.sources]
            trace = certificate.trace
            if trace is None:
                added += [_tightened(claim), *certificate.implied()]
                continue
            dropped += [trace.site.owner, *([trace.slack.inequality.owner] if trace.slack else [])]
            if isinstance(trace.site.owner, Constraint):
                room = -trace.remainder * certificate.level_factor
                added.append(_tightened(MeasureBound(trace.squared_norm, room)))
            elif cost is not None and certificate.kyp.level is None:
                cost = rewrite_leaves(cost, lambda leaf, c=certificate: _with_norm(leaf, c))  # type: ignore[misc]
        kept = [c for c in model.constraints if not any(c is other for other in dropped)]
        return replace(model, cost=cost, constraints=(*kept, *added))


def _is_in_strict_product(model: Model, P: Variable) -> bool:
    own = [c for c in model.constraints if mentions(c._expressions(), P)]
    products = [c for c in own if c._expressions()[0].degree > 1]
    return bool(products) and all(c._strict for c in products)


def _with_norm(leaf: Measure, certificate: Certificate) -> Measure:
    trace = certificate.trace
    assert trace is not None
    return plus(trace.squared_norm, trace.remainder) if leaf is trace.site.owner else leaf


def _tightened(claim: MeasureBound) -> Constraint:
    if claim.bound.degree == 0 and claim.measure._is_nonnegative:
        return MeasureBound(claim.measure, claim.bound / _TIGHTENING)
    return strict(claim)


def _normalised(finding: Finding, point: Point) -> Array:
    """Scale P to meet an equality such as trace(P) == 1."""
    P = point[finding.P]
    for constraint in finding.further:
        if isinstance(constraint, Equality) and constraint.expression.size == 1:
            at_zero, at_P = (
                dense(graph.evaluate(constraint.expression, {finding.P: M})).item()
                for M in (0 * P, P)
            )
            return P * at_zero / (at_zero - at_P) if at_zero != at_P else P
    return P


def _excess(constraints: Sequence[Constraint], point: Point) -> float:
    worst = -np.inf
    for constraint in constraints:
        check = constraint._check(point)
        if not check.holds:
            return np.inf
        worst = max(worst, -np.inf if isinstance(constraint, Equality) else check.excess)
    return worst
