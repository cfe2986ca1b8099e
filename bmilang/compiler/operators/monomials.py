"""Multiplying a polynomial expression out into monomials with sparse coefficients."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse

from bmilang.compiler.operators.tape import Tape
from bmilang.compiler.space import Space
from bmilang.language.expressions.atom import Atom
from bmilang.language.expressions.expression import Expression
from bmilang.language.expressions.graph import topological_order
from bmilang.language.expressions.nodes import Add, LinearMap, MatMul
from bmilang.language.expressions.variable import Variable
from bmilang.numerics.arrays import Array, Matrix, Vector, dense
from bmilang.numerics.clock import checkpoint
from bmilang.numerics.linalg.monomials import ONE, distinct_monomials
from bmilang.numerics.memory import require_memory

_CHUNK_ENTRIES = 2_000_000
# The table of factors, and the copies that sorting it makes.
_BYTES_PER_FACTOR = 32.0


class Polynomial(NamedTuple):
    """Σ_k coefficients[:, k] · Π x[monomials[k]], with a row for each entry of a matrix.

    The indices of a monomial fall from left to right, and -1 stands for the factor 1.
    """

    monomials: Array
    coefficients: Matrix


def expand(expression: Expression, space: Space) -> Polynomial:
    """The expression in the entries of the space, which must be unscaled."""
    tape = Tape(space)
    root = tape.record(expression)
    known = {slot: _constant(M) for slot, M in enumerate(tape.constants) if M is not None}
    for slot in tape.schedule(root):
        checkpoint()
        node, args = tape.steps[slot]
        inputs = [known[arg] for arg in args]
        if isinstance(node, Variable):
            window = space.windows[node]
            unit = scipy.sparse.eye_array(node._count)
            indices = np.arange(window.start, window.stop)[:, None]
            known[slot] = Polynomial(indices, _mapped(node._unpack, unit, node.size))
        elif isinstance(node, Atom):
            known[slot] = inputs[0]
        elif node._is_product:
            known[slot] = _product(node, *inputs)
        else:
            known[slot] = _merged([_linear(node, k, part) for k, part in enumerate(inputs)])
    return known[root]


def is_multiplied_out(expressions: list[Expression], space: Space) -> bool:
    """Whether every factor of a product of unknowns has one monomial in each entry."""
    products = (node for node in topological_order(expressions) if node._is_product)
    factors = (a for node in products if all(a._degree > 0 for a in node._args) for a in node._args)
    return all((expand(a, space).coefficients != 0).sum(axis=1).max() <= 1 for a in factors)


def affine_part(polynomial: Polynomial, size: int) -> tuple[Vector, Matrix]:
    """The constant term, and the matrix of the linear term in `size` variables."""
    monomials, Q = polynomial
    terms = np.flatnonzero((monomials[:, 1:] == ONE).all(axis=1))
    places = terms, monomials[terms, 0] % (size + 1)
    whole = Q @ scipy.sparse.csr_array((np.ones(len(terms)), places), (len(monomials), size + 1))
    return whole[:, [size]].toarray().ravel(), whole[:, :size]


def _constant(M: Matrix) -> Polynomial:
    return Polynomial(np.full((1, 1), ONE), scipy.sparse.csr_array(dense(M).reshape(-1, 1)))


def _mapped(function: Callable[[Array], Array], Q: Matrix, size: int) -> Matrix:
    """Apply a function of stacked vectors to the columns of Q, a few at a time."""
    columns = scipy.sparse.csr_array(Q.T)
    chunk = max(1, _CHUNK_ENTRIES // max(size, Q.shape[0], 1))
    parts = [scipy.sparse.csr_array((0, size))]
    for start in range(0, Q.shape[1], chunk):
        stack = columns[start : start + chunk].toarray()
        parts.append(scipy.sparse.csr_array(function(stack).reshape(len(stack), size)))
    return scipy.sparse.vstack(parts).T.tocsr()


def _linear(node: Expression, index: int, part: Polynomial) -> Polynomial:
    """What one argument contributes to a linear node."""
    if isinstance(node, Add):
        return part
    if isinstance(node, LinearMap):
        return Polynomial(part.monomials, scipy.sparse.csr_array(node.S) @ part.coefficients)

    def forward(stack: Array) -> Array:
        inputs = [np.zeros(arg._dims) for arg in node._args]
        inputs[index] = stack.reshape(len(stack), *node._args[index]._dims)
        return node._forward(*inputs)

    return Polynomial(part.monomials, _mapped(forward, part.coefficients, node.size))


def _product(node: Expression, left: Polynomial, right: Polynomial) -> Polynomial:
    """Pair the nonzeros of the two factors that meet in the product."""
    L, R = left.coefficients.tocoo(), right.coefficients.tocoo()
    width = node._dims[1]
    if isinstance(node, MatMul):
        inner = node._args[0]._dims[1]
        (row, left_keys), (right_keys, column) = np.divmod(L.row, inner), np.divmod(R.row, width)
    else:
        inner = math.prod(node._args[0]._dims)
        left_keys, right_keys = L.row, R.row % inner
        row, column = np.zeros(L.nnz, int), R.row
    pairs = np.bincount(left_keys, minlength=inner) @ np.bincount(right_keys, minlength=inner)
    degree = left.monomials.shape[1] + right.monomials.shape[1]
    require_memory(
        _BYTES_PER_FACTOR * pairs * degree,
        f"Multiplying out {node!s:.60}",
        "Name its factors by new variables.",
    )
    meetings = (_selection(left_keys, inner) @ _selection(right_keys, inner).T).tocoo()
    a, b = meetings.row, meetings.col
    factors = np.hstack([left.monomials[L.col[a]], right.monomials[R.col[b]]])
    places = row[a] * width + column[b], np.arange(len(a))
    Q = scipy.sparse.csr_array((L.data[a] * R.data[b], places), (node.size, len(a)))
    return _merged([Polynomial(factors, Q)])


def _selection(keys: Array, count: int) -> Matrix:
    return scipy.sparse.csr_array(
        (np.ones(len(keys)), (np.arange(len(keys)), keys)), (len(keys), count)
    )


def _merged(parts: list[Polynomial]) -> Polynomial:
    """The sum, with each monomial once."""
    distinct, terms = distinct_monomials([part.monomials for part in parts])
    Q = scipy.sparse.hstack([part.coefficients for part in parts], format="csr")
    return Polynomial(distinct, Q @ _selection(terms, len(distinct)))
