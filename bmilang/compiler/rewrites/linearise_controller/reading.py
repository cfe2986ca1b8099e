"""A whole model, read as specifications on one closed loop with one P, and then linearised."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import cached_property

import numpy as np

from bmilang.compiler.model import Model, mentions
from bmilang.compiler.rewrites.change_variables.algebra.words import (
    Letter,
    NoChange,
    Speller,
    Symbol,
    Word,
)
from bmilang.compiler.rewrites.change_variables.signs import semidefinite_symbols
from bmilang.compiler.rewrites.fix_scalars import complicating_scalars
from bmilang.compiler.rewrites.linearise_controller.congruences import FOR_SLACK, FOR_SYMMETRIC
from bmilang.compiler.rewrites.linearise_controller.controller import Controller, controller_states
from bmilang.compiler.rewrites.linearise_controller.inequality import (
    Inequality,
    around_P,
    with_windows,
    without_floor,
    without_squares,
)
from bmilang.compiler.rewrites.linearise_controller.linearised import Linearised
from bmilang.compiler.rewrites.linearise_controller.spelling import (
    Alphabet,
    Obstacle,
    as_sum,
    scaled,
)
from bmilang.language.atoms.matrix import trace
from bmilang.language.constraints import Equality, ExpressionConstraint, MatrixInequality
from bmilang.language.expressions.algebra import as_expression
from bmilang.language.expressions.variable import Variable
from bmilang.language.measures.base import LargestEntry


class Reading:
    """Raises NoChange if P is no loop's with a dynamic controller; `linearised` says why not."""

    def __init__(self, model: Model, P: Variable, speller: Speller) -> None:
        self.model, self.P, self._speller = model, P, speller
        written = [c for c in model.constraints if isinstance(c, ExpressionConstraint)]
        cones = list(filter(_is_cone, written))
        spelled = [self._spelled(c) for c in cones if mentions([c.expression], P)]
        if P not in speller.symbols:
            raise NoChange
        self._cost = model.expressions()[0] if isinstance(model.cost, LargestEntry) else None
        self._alphabet = Alphabet(speller.symbols[P], [w for words in spelled for w in words])
        for words in spelled:
            self._alphabet.add_carried(words)
        self._matrices = [
            P,
            *(S.variable for S in self._alphabet.carried if S.variable is not None),
        ]
        self._own = [
            c for c in cones if not set(self._matrices).isdisjoint(c.expression.variables())
        ]
        self._kept = [c for c in written if not any(c is own for own in self._own)]
        spelled = [self._spelled(c) for c in self._own]
        if self._cost is not None and mentions([self._cost], P):
            level = Variable(name="cost")
            below = Word((-np.ones((1, 1)),), (), frozenset({(Symbol(level), 1)}))
            spelled.append([*speller.spell(self._cost), below])
            self._alphabet.add_neighbours_of_P(spelled[-1])
            self._cost = level
        self._obstacles: list[Obstacle] = []
        self._inequalities = list(self._read(spelled))
        self._is_own = controller_states(self._inequalities, P.shape[0])
        if not self._is_own.any() or self._is_own.all():
            raise NoChange
        self.has_floor = False

    def _spelled(self, constraint: ExpressionConstraint) -> list[Word]:
        size, margin = constraint.expression._dims[0], constraint._margin
        words = self._speller.spell(constraint.expression)
        return [*words, Word((margin * np.eye(size),))] if margin else words

    def _read(self, pending: list[list[Word]]) -> Iterator[Inequality]:
        """The list grows by an inequality for each trace. Obstacles wait for a controller."""
        for words in pending:
            try:
                words = [new for word in words for new in self._bounded(word, pending)]
                size = len(words[0].constants[0]) if words else 1
                F = with_windows(words, size, self._alphabet)
            except Obstacle as obstacle:
                self._obstacles.append(obstacle)
                continue
            self._add_outputs(F)
            yield F

    def _bounded(self, word: Word, pending: list[list[Word]]) -> list[Word]:
        """The word with trace(W) for a trace in P, and with W's inequality added to the list."""
        traces = [s for s, _ in word.scalars if s.traced and mentions([s.expression], self.P)]
        if not traces:
            return [word]
        C, alphabet, inner = word.constants[0], self._alphabet, traces[0].traced or []
        is_pushed_down = (C >= 0).all() and np.count_nonzero(C) == np.count_nonzero(C.diagonal())
        if word.letters or word.scalars != {(traces[0], 1)} or not is_pushed_down:
            raise Obstacle(f"{self.P} is in a trace that is not convex")
        alphabet.add_neighbours_of_P(inner)
        with_P = around_P([w for w in inner if "P" in alphabet.pattern(w)], alphabet)
        others = [word for word in inner if "P" not in alphabet.pattern(word)]
        if len({len(word.constants[0]) for word in others}) > 1:
            raise Obstacle("a trace holds other products")
        result = []
        for part in filter(None, (with_P, others)):
            W = Variable((len(part[0].constants[0]),) * 2, symmetric=True, name="W")
            pending.append([*part, scaled(Word.of(Letter(Symbol(W, True))), -1.0)])
            result.append(Word((C,), (), frozenset({(Symbol(trace(W)), 1)})))
        return result

    def _add_outputs(self, F: Inequality) -> None:
        """A gain that P never meets, as a filter's CK, is known by the side that reads states."""
        is_state = F.is_state_row
        for word in sorted(F.words, key=lambda word: -len(word.letters)):
            for w in (word, word.T):
                is_square = len(w.letters) == 2 and w.letters[0] == w.letters[1].T
                is_read = len(w.letters) == 1 and w.constants[1][:, is_state].any()
                if is_square or (is_read and not w.constants[0][is_state].any()):
                    self._alphabet.add(w.letters[-1])

    def linearised(self) -> tuple[Linearised, Model]:
        order, states = int(self._is_own.sum()), int((~self._is_own).sum())
        if order != states:
            raise Obstacle(f"the controller has order {order}, and the plant {states}")
        self._require_one_P()
        self._require_plain_products()
        floorless = [without_floor(F, self._is_own) for F in self._inequalities]
        self.has_floor = any(floorless)
        inequalities = [new or F for new, F in zip(floorless, self._inequalities, strict=True)]
        controller = Controller(inequalities, self._alphabet, self._is_own)
        self._require_free(controller)
        for congruence in FOR_SYMMETRIC if self.P.symmetric else FOR_SLACK:
            change = Linearised(congruence, controller, self._alphabet)
            plain = [
                without_squares(F, self._alphabet, congruence.moves_plant) for F in inequalities
            ]
            words = list(map(change.words, plain))
            if change.is_exact():
                return change, self._model(plain, words)
        if change.is_exact(has_plant_blocks=False):
            raise Obstacle(
                "the inequalities do not share one plant: A, B2 and C2 must be the same in all, "
                "and no other matrix may multiply the states"
            )
        raise Obstacle("the model depends on the coordinates of the controller's states")

    def _require_one_P(self) -> None:
        gains = {symbol.variable for symbol in self._alphabet.gains}
        if not self.model.is_plain:
            raise Obstacle(f"beside {self.P} there is a measure, or a matrix that was eliminated")
        for word in (word for words in self._cones() for word in words):
            variables = [x.symbol.variable for x in word.letters]
            others = [v for v in variables if v is not None and v.symmetric and v is not self.P]
            if others and others[0].shape == self.P.shape and not gains.isdisjoint(variables):
                raise Obstacle(
                    f"it multiplies both {self.P} and {others[0]}, which would have to be one"
                )

    def _cones(self) -> Iterator[list[Word]]:
        for constraint in filter(_is_cone, (*self._own, *self._kept)):
            with suppress(NoChange):
                yield self._spelled(constraint)

    @cached_property
    def _positive(self) -> set[Symbol]:
        return semidefinite_symbols(list(self._cones()), set())

    def _require_plain_products(self) -> None:
        for word in (word for F in self._inequalities for word in F.words):
            pattern = self._alphabet.pattern(word)
            if pattern not in ("", "?", "S", "K", "T", "TK") or any(
                x.is_inverse for x in word.letters
            ):
                names = " ".join(str(letter.symbol.expression) for letter in word.letters)
                raise Obstacle(f"the product {names} would remain")
        if self._obstacles:
            raise self._obstacles[0]
        if self.P.symmetric and self._alphabet.P.symbol not in self._positive:
            raise Obstacle(f"nothing keeps {self.P} positive semidefinite")

    def _require_free(self, controller: Controller) -> None:
        elsewhere = [c.expression for c in self._kept]
        elsewhere += [] if self._cost is None else [self._cost]
        words = [word for F in self._inequalities for word in F.words]
        unread = (word for word in words if self._alphabet.pattern(word) == "?")
        elsewhere += [word.letters[0].symbol.expression for word in unread]
        scalars = [word.scalars for word in words]
        scalars += [term.scalars for F in self._inequalities for term in F.terms]
        elsewhere += [symbol.expression for own in scalars for symbol, _ in own]
        changed = [(M, np.ones(M.shape, bool)) for M in self._matrices]
        for gain in (gain for gain in controller.gains if gain.is_changed):
            mixed = gain.rows[:, None] | gain.columns
            changed.append((gain.variable, mixed.T if gain.letter.is_transposed else mixed))
        for v, mixed in changed:
            is_full = v.pattern is None or v.pattern.reshape(v._dims)[mixed].all()
            if v.bounds is not None or not is_full:
                raise Obstacle(f"{v} has bounds or a pattern")
            if mentions(elsewhere, v):
                raise Obstacle(f"{v} is in a constraint or a cost of its own")

    def _model(self, plain: list[Inequality], words: list[list[Word]]) -> Model:
        # A point with a singular N maps to the boundary. It can be moved off that only if all of
        # its inequalities are strict; otherwise none may stay so, or a refutation could be false.
        is_strict = all(c._strict and not c._margin for c in self._own)
        constraints = []
        for F, own in zip(plain, words, strict=True):
            self._require_nonnegative(F.signed)
            half = as_sum([scaled(word, 0.5) for word in own], F.size)
            constraints.append(MatrixInequality(half + half.T, as_expression(0.0)))
            constraints[-1]._strict = is_strict
        cost = None if self._cost is None else LargestEntry(self._cost)
        model = replace(self.model, cost=cost, constraints=(*constraints, *self._kept))
        if model.degree > 1 and not complicating_scalars(model):
            raise Obstacle("other products would remain")
        return model

    def _require_nonnegative(self, scalars: frozenset[Symbol]) -> None:
        for symbol in scalars - self._positive:
            if symbol.variable is None or (symbol.variable._low < 0).any():
                raise Obstacle(f"nothing keeps {symbol.expression} nonnegative")


def _is_cone(constraint: ExpressionConstraint) -> bool:
    is_scalar = constraint.expression.size == 1 and not isinstance(constraint, Equality)
    return constraint._is_matrix or is_scalar
