"""A rewrite that names the Lyapunov matrix of a descriptor system, so that it can be inverted.

Papers write P E + S Q with E'S = 0, or [P, 0; Q, R], for a matrix G with E'G = G'E ⪰ 0.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bmilang.compiler.model import Model, mentions
from bmilang.compiler.recognition.definite import is_plain_cone
from bmilang.compiler.rewrites.chain import Answer, Rewrite
from bmilang.compiler.rewrites.change_variables.algebra.frames import reciprocal, selections
from bmilang.compiler.rewrites.change_variables.algebra.words import NoChange, Speller, Word
from bmilang.compiler.rewrites.change_variables.rewrite import ChangeVariables
from bmilang.language.constraints import Equality, MatrixInequality
from bmilang.language.expressions import nodes
from bmilang.language.expressions.algebra import as_expression
from bmilang.language.expressions.expression import Expression
from bmilang.language.expressions.graph import CANCELLED, evaluate, generic_point, topological_order
from bmilang.language.expressions.variable import Variable
from bmilang.numerics.arrays import Array, dense, symmetric


class _Reading(NamedTuple):
    """G is the sum of `lyapunov`, which is L P R, and of `free`. E'G is then R'P R."""

    G: Variable
    E: Array
    lyapunov: Word
    free: list[Word]
    model: Model


class NameDescriptorMatrix(Rewrite):
    """It applies only where a change of variables then does."""

    def __init__(self, model: Model) -> None:
        super().__init__(model)
        readings = self._readings() if model.is_plain and model.degree > 1 else ()
        self._found = next((one for one in readings if ChangeVariables(one.model).accepts()), None)

    def _readings(self) -> Iterator[_Reading]:
        order = topological_order(self.original.expressions())
        sums = [
            node
            for node in order
            if isinstance(node, nodes.Add | nodes.Block) and node._degree == 1 and node.ndim == 2
            if node._dims[0] == node._dims[1]
            and sum(arg._degree > 0 for arg in node._args) > 1
            and sum(v.symmetric for v in node.variables()) == 1 < len(node.variables())
        ]
        for node in sums:
            with suppress(NoChange, RecursionError):
                words = Speller().spell(node)
                for side, own in ((node, words), (node.T, [word.T for word in words])):
                    if parts := _parts(own):
                        yield from self._named(side, sums, *parts)

    def _named(
        self,
        node: Expression,
        sums: Sequence[Expression],
        E: Array,
        lyapunov: Word,
        free: list[Word],
    ) -> Iterator[_Reading]:
        own = node.variables()
        G = Variable(node.shape, name=f"G({', '.join(v.name for v in own)})")
        point, copies = generic_point(own), {}
        M = dense(evaluate(node, point))
        for other in (other for other in sums if set(other.variables()) == set(own)):
            for X, known in ((G, M), (G.T, M.T)):
                if other.shape == G.shape and np.allclose(
                    evaluate(other, point), known, CANCELLED, 0
                ):
                    copies[other] = X
        P = lyapunov.letters[0].symbol.expression
        kept = tuple(c for c in self.original.constraints if not is_plain_cone(c, P))
        model = replace(self.original, constraints=kept).substituted(copies)
        if len(kept) < len(self.original.constraints) and not any(
            mentions(model.expressions(), v) for v in own
        ):
            cone = MatrixInequality(as_expression(0.0), E.T @ G + G.T @ E)
            constraints = (*model.constraints, Equality(E.T @ G, G.T @ E), cone)
            yield _Reading(G, E, lyapunov, free, replace(model, constraints=constraints))

    def accepts(self) -> bool:
        return self._found is not None

    def apply(self) -> Model:
        assert self._found is not None
        return self._found.model

    def notes(self) -> tuple[str, ...]:
        if self._found is None:
            return ()
        return (f"{self._found.G.name} stands for the matrix that is made of those variables.",)

    def invert(self, answer: Answer) -> Answer:
        assert self._found is not None
        G, E, lyapunov, free, model = self._found
        point = dict(model.completed(answer.point))
        M, R = point[G], lyapunov.constants[1]
        inverse = np.linalg.pinv(R)
        P = symmetric(inverse.T @ E.T @ M @ inverse)
        # G does not depend on P outside the range of R, where any definite matrix will do.
        P += symmetric(np.eye(len(P)) - R @ inverse) * P.trace() / len(P)
        point[_variable(lyapunov)] = P
        rest = M - lyapunov.value(point)
        for word in free:
            left, right = map(np.linalg.pinv, word.constants)
            Q = left @ rest @ right
            point[_variable(word)] = Q.T if word.letters[0].is_transposed else Q
        point = {v: point[v] for v in self.original.variables}
        answer = replace(answer, point=point, duals={}, alternatives=())
        if answer.is_impossible or not self.original.rank(point)[0]:
            return answer
        return answer.moved(point, unfinished={})


def _variable(word: Word) -> Variable:
    variable = word.letters[0].symbol.variable
    assert variable is not None
    return variable


def _parts(words: list[Word]) -> tuple[Array, Word, list[Word]] | None:
    """E, the word of P and the others, if those have as many free entries as G has beside E'G."""
    symbols = [
        word.letters[0].symbol for word in words if len(word.letters) == len(word.symbols) == 1
    ]
    is_plain = (
        X.variable is X.expression and X.support.all() and not X.is_bounded for X in symbols
    )
    if len(set(symbols)) < len(words) or not all(is_plain):
        return None
    lyapunov, *free = sorted(words, key=lambda word: not word.letters[0].symbol.is_symmetric)
    L, R = lyapunov.constants
    if len(selections(L.T)) != 1:
        return None
    E, n = reciprocal(L) @ R, len(L)
    for S in (word.constants[0] for word in free):
        if (abs(E.T @ S) > CANCELLED * abs(E).max(axis=0)[:, None] * abs(S).max(axis=0)).any():
            return None
    count = sum(_variable(word).size for word in free)
    return (E, lyapunov, free) if count == n * (n - np.linalg.matrix_rank(E)) else None
