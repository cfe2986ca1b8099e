"""A rewrite to the variables in which a model is convex, such as P⁻¹ and K P⁻¹."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from itertools import combinations
from typing import NamedTuple

import numpy as np

from bmilang.compiler.evidence.base import Derived, LowerBound
from bmilang.compiler.model import Model
from bmilang.compiler.operators.factored import ratio
from bmilang.compiler.operators.operator import Operator
from bmilang.compiler.recognition.audit import is_sound
from bmilang.compiler.recognition.definite import assumed_definite
from bmilang.compiler.restoration import NoExactPoint, restored
from bmilang.compiler.rewrites.chain import Answer, Rewrite
from bmilang.compiler.rewrites.change_variables.change import Change, Spelled
from bmilang.compiler.rewrites.change_variables.conditioning import growths, holds_clearly, trimmed
from bmilang.compiler.rewrites.change_variables.congruence import (
    keeps_regular,
    semidefinite_symbols,
)
from bmilang.compiler.rewrites.change_variables.words import Letter, NoChange, Speller, Symbol, Word
from bmilang.compiler.rewrites.eliminate_lyapunov import EliminateLyapunov
from bmilang.compiler.rewrites.fix_scalars import complicating_scalars
from bmilang.compiler.space import Space
from bmilang.language.constraints import Constraint, Equality, ExpressionConstraint, Inequality
from bmilang.language.expressions.graph import Point
from bmilang.language.expressions.variable import Variable
from bmilang.numerics.arrays import Array

# Beyond this many unknowns, a step of the primal-dual method takes several seconds.
_LARGEST = 6000
# With more definite matrices than this, either all are inverted or none.
_MOST_CHOICES = 3
# An earlier, better conditioned point counts as optimal if it loses no more than this share.
_KEPT_SHARE = 1e-4
# Beside that of the first feasible point, a gain beyond the first factor gives way to a smaller one
# within the gap. Beyond the second, it leaves the plant few digits in the loop, and is warned of.
_MODERATE, _EXCESSIVE = 1e5, 1e9


class _Step(NamedTuple):
    """A point on the solver's path, and the `growths` of its gains."""

    point: Point
    cost: float
    growth: float


class ChangeVariables(Rewrite):
    supersedes = (EliminateLyapunov,)

    def __init__(self, model: Model) -> None:
        super().__init__(model)
        self._found: tuple[Change, Model] | None = None
        self._search: _Search | None = None
        has_matrix = any(v.ndim == 2 for v in model.variables)
        if model.is_plain and has_matrix and model.degree > 1 and model.entries <= _LARGEST:
            with suppress(NoChange, RecursionError), np.errstate(all="ignore"):
                self._search = _Search(model)
                self._found = self._search.find()

    def accepts(self) -> bool:
        return self._found is not None

    def apply(self) -> Model:
        assert self._found is not None
        return self._found[1]

    def notes(self) -> tuple[str, ...]:
        if self._found is None:
            return ()
        change, model = self._found
        how = (
            f"In the variables {' and '.join(change.steps)}"
            if change.steps
            else "By Schur complements"
        )
        return (
            f"{how}, the model is {'an LMI' if model.degree <= 1 else 'bilinear in scalars only'}.",
        )

    def invert(self, answer: Answer) -> Answer:
        """The optimum often needs a singular matrix; then only an earlier point will invert."""
        assert self._found is not None
        model = self._found[1]
        fallen = replace(answer, point=self.original.completed({}), duals={}, alternatives=())
        if answer.is_impossible:
            return fallen
        violation, best = model.rank(answer.point)
        if violation and model.degree <= 1:
            return fallen.moved(fallen.point)
        within_gaps = (bound.value + bound.resolution for bound in answer.of_kind(LowerBound))
        limit = max([best + _KEPT_SHARE * abs(best), *within_gaps])
        path = [] if violation else self._from_moderate_gain(answer, limit)
        chosen = self._sound_point(path, limit)
        if chosen is None:
            return fallen.moved(fallen.point, unfinished={})
        fallen = replace(fallen, point=chosen.point, warnings=_warnings(chosen))
        if model.cost is None or (chosen.cost <= limit and answer.has_converged):
            evidence = (
                Derived.of(item, loss=_KEPT_SHARE) if isinstance(item, LowerBound) else item
                for item in answer.evidence
            )
            return replace(fallen, evidence=tuple(evidence))
        # Where only conditioning keeps the answer from its bound, a local search cannot help.
        unfinished: Point | None = None if answer.method == "convex" else {}
        return fallen.moved(chosen.point, unfinished=unfinished)

    def _from_moderate_gain(self, answer: Answer, limit: float) -> list[_Step]:
        """The solver's points, the best first, but for huge gains that the limit can do without."""
        assert self._found is not None
        change, model = self._found
        points = [answer.point, *answer.alternatives]
        costs = [0.0 if model.cost is None else model.cost._evaluate(point) for point in points]
        close = [k for k, cost in enumerate(costs) if cost <= limit]
        for k in {*close, len(points) - 1}:
            points[k] = trimmed(change, model, points[k])
        path = list(map(_Step, points, costs, growths(change, points)))
        return path[min(close, key=lambda k: max(path[k].growth, _MODERATE), default=0) :]

    def _sound_point(self, path: list[_Step], limit: float) -> _Step | None:
        """The first point whose loops survive rounding, in the original's variables.

        Within the limit, one is preferred that plain eigenvalues also show to be feasible.
        """
        passed_over: list[_Step] = []
        for step in self._feasible(path):
            is_close = step.cost <= limit
            if is_close and any(c._check(step.point).excess > 0 for c in self._inequalities):
                passed_over.append(step)
                continue
            waiting = [step] if is_close else [*passed_over[::-1], step]
            passed_over = passed_over if is_close else []
            for candidate in waiting:
                if is_sound(self.original, candidate.point):
                    return candidate
        return next((s for s in passed_over[::-1] if is_sound(self.original, s.point)), None)

    def _feasible(self, path: list[_Step]) -> Iterator[_Step]:
        assert self._found is not None
        for step in (step for step in path if holds_clearly(*self._found, step.point)):
            with suppress(np.linalg.LinAlgError, NoExactPoint):
                found = self._found[0].original_point(step.point)
                violation, cost = self.original.rank(found)
                if not violation:
                    found = {v: found[v] for v in self.original.variables}
                    yield _Step(restored(self.original, found), cost, step.growth)

    @property
    def _inequalities(self) -> list[Constraint]:
        return [c for c in self.original.constraints if not isinstance(c, Equality)]

    def assumptions(self) -> tuple[str, ...]:
        return self._assumptions

    @cached_property
    def _assumptions(self) -> tuple[str, ...]:
        assert self._found is not None and self._search is not None
        meanings = self._found[0].meanings.items()
        inverted = (X for X, word in meanings if all(x.is_inverse for x in word.letters))
        lax = (X.expression for X in inverted if not self._search.is_regular(X))
        return assumed_definite(self.original, lax)


def _warnings(step: _Step) -> tuple[str, ...]:
    if step.growth <= _EXCESSIVE:
        return ()
    return (
        f"The gain is {step.growth:.0e} times that of the first feasible point, so the optimum may "
        "need an infinite one. Bound the gain, or weight the control in the objective.",
    )


class _Search:
    def __init__(self, model: Model) -> None:
        self.model, speller = model, Speller()
        self.bounds = {
            v: (v._low, v._high) for v in model.variables if v.ndim == 1 and v.pattern is None
        }
        written = [c for c in model.constraints if isinstance(c, ExpressionConstraint)]
        self.limits = {c: v for c in written if (v := self._tighten_bounds(c)) is not None}
        self.constraints: list[Spelled] = [
            (c, speller.spell(c.expression)) for c in written if c not in self.limits
        ]
        cost = model.expressions()[0]
        self.cost = None if model.cost is None else (cost, speller.spell(cost))
        words = [word for _, spelled in self.constraints for word in spelled]
        self.products = [w for word in words if len(word.letters) > 1 for w in (word, word.T)]
        self.free = [s for v, s in speller.symbols.items() if v not in speller.frozen]
        self.positive = set(self._positive(words))

    def _tighten_bounds(self, constraint: ExpressionConstraint) -> Variable | None:
        """Take in a constraint such as d >= 1, and return its vector."""
        variable, *others = constraint.expression.variables() or [None]
        is_simple = (
            isinstance(constraint, Inequality) and constraint.expression.degree == 1 and not others
        )
        if (
            not is_simple
            or variable not in self.bounds
            or constraint.expression.shape != variable.shape
        ):
            return None
        F, zero = Operator.of(constraint.expression, Space.of([variable])), np.zeros(variable.size)
        J = F.jacobian(zero)[:, :, 0]
        if np.count_nonzero(J) != len(J) or not J.diagonal().all():
            return None
        edges, (low, high) = (
            -(F.value(zero)[:, 0] + (constraint._margin or 0.0)) / J.diagonal(),
            self.bounds[variable],
        )
        is_upper = J.diagonal() > 0
        self.bounds[variable] = (
            np.where(is_upper, low, np.maximum(low, edges)),
            np.where(is_upper, np.minimum(high, edges), high),
        )
        return variable

    def _positive(self, words: list[Word]) -> Iterator[Symbol]:
        for constraint, spelled in self.constraints:
            if constraint._is_matrix or (
                constraint.expression.size == 1 and not isinstance(constraint, Equality)
            ):
                yield from semidefinite_symbols(spelled)
        for symbol in (*self.free, *(s for word in words for s, _ in word.scalars)):
            v = symbol.variable
            if v is not None and (symbol.diagonal is not None or not v.ndim):
                low = self.bounds[v][0] if v in self.bounds else v._low
                yield from [symbol] * bool((low >= 0).all())

    def is_regular(self, X: Symbol) -> bool:
        """Whether its bounds, or a Lyapunov inequality, keep X ⪰ 0 from being singular."""
        if X.diagonal is not None and (self.bounds[X.diagonal][0] > 0).all():
            return True
        cones = ((c, words) for c, words in self.constraints if c._is_matrix)
        return any(keeps_regular(w, c._strict, X, self.positive.__contains__) for c, w in cones)

    def find(self) -> tuple[Change, Model] | None:
        """The first change that leaves an LMI, or else one that leaves only scalars to search."""
        is_scalar_already = complicating_scalars(self.model) is not None
        second_best = None
        for change in self._changes():
            with suppress(NoChange):
                model = change.model(self.cost, self.constraints)
                gone = {symbol.variable for symbol in change.meanings}
                limits = (c for c, variable in self.limits.items() if variable not in gone)
                model = replace(model, constraints=(*model.constraints, *limits))
                if model.degree <= 1:
                    return change, model
                if not (second_best or is_scalar_already) and complicating_scalars(model):
                    second_best = change, model
        return second_best

    def _changes(self) -> Iterator[Change]:
        used = {letter.symbol for word in self.products for letter in word.letters}
        definite = [s for s in self.free if s in self.positive and s in used]
        counts = range(len(definite) + 1) if len(definite) <= _MOST_CHOICES else (0, len(definite))
        for chosen in (chosen for count in counts for chosen in combinations(definite, count)):
            tried = []
            for on_right in (True, False, None):
                with suppress(NoChange):
                    change = Change(self.positive, self.bounds)
                    inverses = {X: change.invert(X) for X in chosen}
                    if on_right is not None:
                        self._absorb(change, inverses, on_right)
                    if change.steps not in tried:
                        tried.append(change.steps)
                        yield change

    def _absorb(self, change: Change, inverses: dict[Symbol, Symbol], on_right: bool) -> None:
        """Give each gain its partner: the matrix beside it, or an inverted one in its words."""
        partners: set[Symbol] = set()
        for K in (s for s in self.free if not s.is_symmetric and s not in partners):
            for side in (on_right, not on_right):
                found = next(self._partners(K, inverses, side), None)
                if found is not None and found[0].symbol not in change.meanings:
                    change.absorb(K, found[0], side, found[1])
                    partners.add(found[0].symbol)
                    break

    def _partners(
        self, K: Symbol, inverses: dict[Symbol, Symbol], on_right: bool
    ) -> Iterator[tuple[Letter, Array | None]]:
        size, own = K.expression._dims[on_right], Letter(K, is_transposed=not on_right)
        places = [(word, word.letters.index(own)) for word in self.products if own in word.letters]
        for word, k in places:
            C = word.constants[k + 1][:, word.constants[k + 1].any(axis=0)]
            is_plain = bool(ratio(C, np.eye(size)))
            is_regular = (
                on_right
                and C.shape == (size, size)
                and np.linalg.matrix_rank(C / abs(C).max(axis=0)) == size
            )
            side = C if is_regular and not (is_plain or _is_permutation(C)) else None
            following = word.letters[k + 1 : k + 2] if is_plain or side is not None else ()
            for letter in sorted(word.letters, key=lambda x: x.symbol.diagonal is not None):
                X = letter.symbol
                if X is K or X.expression._dims != (size, size) or X not in self.free:
                    continue
                if X in inverses:
                    yield Letter(inverses[X]), side
                elif letter in following:
                    yield letter if on_right else letter.T, side


def _is_permutation(C: Array) -> bool:
    return np.count_nonzero(C) == len(C) and np.ptp(C[C != 0]) == 0
