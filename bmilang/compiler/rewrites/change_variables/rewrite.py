"""A rewrite to the variables in which a model is convex, such as P⁻¹ and K P⁻¹."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import combinations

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
from bmilang.compiler.rewrites.change_variables.congruence import semidefinite_symbols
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


class ChangeVariables(Rewrite):
    supersedes = (EliminateLyapunov,)

    def __init__(self, model: Model) -> None:
        super().__init__(model)
        self._found: tuple[Change, Model] | None = None
        has_matrix = any(v.ndim == 2 for v in model.variables)
        if model.is_plain and has_matrix and model.degree > 1 and model.entries <= _LARGEST:
            with suppress(NoChange, RecursionError), np.errstate(all="ignore"):
                self._found = _Search(model).find()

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
        change, model = self._found
        fallen = replace(answer, point=self.original.completed({}), duals={}, alternatives=())
        if answer.is_impossible:
            return fallen
        violation, best = model.rank(answer.point)
        if violation and model.degree <= 1:
            return fallen.moved(fallen.point)
        limit = best + _KEPT_SHARE * abs(best) + 1e-9
        chosen = None if violation else self._sound_point(answer, limit)
        if chosen is None:
            return fallen.moved(fallen.point, unfinished={})
        if model.cost is None or (chosen[1] and answer.has_converged):
            evidence = (
                Derived.of(item, loss=_KEPT_SHARE) if isinstance(item, LowerBound) else item
                for item in answer.evidence
            )
            return replace(fallen, point=chosen[0], evidence=tuple(evidence))
        # Where only conditioning keeps the answer from its bound, a local search cannot help.
        unfinished: Point | None = None if answer.method == "convex" else {}
        return fallen.moved(chosen[0], unfinished=unfinished)

    def _sound_point(self, answer: Answer, limit: float) -> tuple[Point, bool] | None:
        """A point whose loops survive rounding, and whether it costs no more than the limit.

        Among those that do, one is preferred that plain eigenvalues also show to be feasible.
        """
        passed_over: list[tuple[Point, bool]] = []
        for point, cost in self._feasible_points(answer):
            is_plain = all(c._check(point).excess <= 0 for c in self._inequalities)
            if cost <= limit and not is_plain:
                passed_over.append((point, True))
                continue
            waiting = [(point, True)] if cost <= limit else [*passed_over[::-1], (point, False)]
            passed_over = passed_over if cost <= limit else []
            for candidate in waiting:
                if is_sound(self.original, candidate[0]):
                    return candidate
        return next((c for c in passed_over[::-1] if is_sound(self.original, c[0])), None)

    def _feasible_points(self, answer: Answer) -> Iterator[tuple[Point, float]]:
        assert self._found is not None
        for point in (answer.point, *answer.alternatives):
            with suppress(np.linalg.LinAlgError, NoExactPoint):
                found = self._found[0].original_point(point)
                violation, cost = self.original.rank(found)
                if not violation:
                    found = {v: found[v] for v in self.original.variables}
                    yield restored(self.original, found), cost

    @property
    def _inequalities(self) -> list[Constraint]:
        return [c for c in self.original.constraints if not isinstance(c, Equality)]

    def assumptions(self) -> tuple[str, ...]:
        assert self._found is not None
        meanings = self._found[0].meanings.items()
        inverted = (X for X, word in meanings if all(x.is_inverse for x in word.letters))
        return assumed_definite(self.original, (symbol.expression for symbol in inverted))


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
