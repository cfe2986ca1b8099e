"""Writing a system of expressions as a constant plant closed by one small gain.

A controller changes the loop by a term of low rank: [A B; C D] = M + L Θ R with M, L and R
constant. Reading that form off the graph lets the plant be factored once and stay sparse.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import scipy.sparse

from bmilang.language.atoms.blocks import block_diag
from bmilang.language.expressions import nodes
from bmilang.language.expressions.expression import Expression
from bmilang.language.expressions.graph import (
    evaluate,
    evaluate_with_magnitude,
    generic_point,
    topological_order,
)
from bmilang.language.expressions.variable import Variable
from bmilang.language.systems.statespace import StateSpace
from bmilang.numerics.arrays import EPS, Array, Matrix, dense, is_sparse, largest_entry
from bmilang.numerics.linalg.spanning import spanning_columns
from bmilang.numerics.systems.open_loop import OpenLoop

# Beyond this many rows, the products that read the form are cheaper when sparse.
_LARGEST_DENSE_FORM = 200
# Up to here a final value is computed without the form, so that the form may come from samples.
_LARGEST_SAMPLED = 100
# The inverse of this is zero beside any rate.
_FAR = 1e60


class _Term(NamedTuple):
    """L @ leaf @ R, or the same with the leaf transposed."""

    L: Matrix
    leaf: Expression
    flipped: bool
    R: Matrix


@dataclass
class _Form:
    constant: Matrix
    terms: list[_Term] = field(default_factory=list)


def decompose(system: StateSpace) -> tuple[OpenLoop, Expression]:
    """Return a constant plant and the gain expression that closes it into `system`."""
    A, B, C, D = system._expressions()
    n, inputs, outputs = system.nstates, system.ninputs, system.noutputs
    top, bottom, right = slice(0, n), slice(n, n + outputs), slice(n, n + inputs)
    windows = [(top, top), (top, right), (bottom, top), (bottom, right)]
    whole = nodes.Block((n + outputs, n + inputs), [A, B, C, D], windows)
    large = max(whole._dims) > _LARGEST_DENSE_FORM
    reader = _Reader(scipy.sparse.csr_array if large else dense)
    form = reader.read(whole)
    if (
        any(id(term.leaf) in reader.tangled for term in form.terms)
        and n <= _LARGEST_SAMPLED
        and not large
    ):
        form = _sampled_form(whole, form)
    M, terms = form.constant, form.terms
    L = np.hstack([np.zeros((n + outputs, 0)), *(dense(term.L) for term in terms)])
    R = np.vstack([np.zeros((0, n + inputs)), *(dense(term.R) for term in terms)])
    leaves = [nodes.Transpose(term.leaf) if term.flipped else term.leaf for term in terms]
    gain = block_diag(*leaves) if leaves else nodes.Constant(np.zeros((0, 0)))
    blocks = (M[:n, :n], M[:n, n:], L[:n], M[n:, :n], R[:, :n], M[n:, n:], L[n:], R[:, n:])
    loop = OpenLoop.of(*blocks, discrete=system.dt > 0)
    return _about_identity(loop, leaves[0] if len(leaves) == 1 else gain)


def _sampled_form(whole: Expression, read: _Form) -> _Form:
    """Where the graph is too tangled, the directions in which samples of the matrix differ."""
    variables = whole.variables()
    M, sizes = evaluate_with_magnitude(whole, _origin(whole))
    # Each sample adds a direction for as long as there is one left.
    points = [generic_point(variables, seed) for seed in range(max(whole._dims) + 1)]
    stacked = {v: np.array([point[v] for point in points]) for v in variables}
    changes = evaluate(whole, stacked) - M
    if not (np.isfinite(changes).all() and np.isfinite(sizes).all() and changes.any()):
        return read
    changes[abs(changes) < 100 * EPS * sizes] = 0.0
    (rows, L), (columns, R) = map(spanning_columns, (np.hstack(changes).T, np.vstack(changes)))
    height = sum(term.L.shape[1] for term in read.terms)
    if len(rows) * len(columns) >= height * sum(term.R.shape[0] for term in read.terms):
        return read
    left, right = np.eye(len(M))[rows], np.eye(M.shape[1])[:, columns]
    return _Form(M, [_Term(L.T, left @ (whole - M) @ right, False, R)])


def _origin(whole: Expression) -> dict[Variable, Array]:
    """Where the variables add least to the matrix: near zero; or far out, for a time constant."""
    origin = {v: v._unpack(np.clip(0.0, v._low, v._high)) for v in whole.variables()}
    for v in [v for v in origin if v._count == 1 and 0 < v._low[0] < v._high[0]]:
        far = {**origin, v: v._unpack(np.array([_FAR]))}
        if abs(dense(evaluate(whole, far))).sum() < abs(dense(evaluate(whole, origin))).sum():
            origin = far
    return origin


def _about_identity(loop: OpenLoop, gain: Expression) -> tuple[OpenLoop, Expression]:
    """Where a sampled controller's A is I plus a small change, only the change is the gain."""
    if not (loop.discrete and not is_sparse(loop.A) and loop.idle.any()):
        return loop, gain
    L, R = loop.B2[loop.idle], loop.C2[:, loop.idle]
    at_zero = dense(evaluate(gain, {v: np.zeros(v._dims) for v in gain.variables()}))
    identity = np.diag(loop.idle * 1.0)
    part = at_zero * np.outer(L.any(axis=0), R.any(axis=1))
    if not np.array_equal(loop.B2 @ part @ loop.C2, identity):
        return loop, gain
    if (loop.D12 @ part).any() or (part @ loop.D21).any():
        return loop, gain
    return replace(loop, A=loop.A + identity), gain - part


class _Reader:
    def __init__(self, convert: Callable[[Matrix], Matrix]) -> None:
        self.convert = convert
        self.forms: dict[int, _Form] = {}
        self.tangled: set[int] = set()

    def read(self, root: Expression) -> _Form:
        for node in topological_order([root]):
            self.forms[id(node)] = self._form(node)
        return self.forms[id(root)]

    def _eye(self, size: int) -> Matrix:
        if self.convert is dense:
            return np.eye(size)
        return scipy.sparse.eye_array(size, format="csr")

    def _zeros(self, node: Expression) -> Matrix:
        return np.zeros(node._dims) if self.convert is dense else self.convert(node._dims)

    def _leaf(self, node: Expression) -> _Form:
        rows, columns = node._dims
        return _Form(self._zeros(node), [_Term(self._eye(rows), node, False, self._eye(columns))])

    def _form(self, node: Expression) -> _Form:
        if node._degree < 0:
            return _Form(self._zeros(node))
        if isinstance(node, nodes.Constant):
            return _Form(self.convert(node.data))
        form = self._linear_form(node, [self.forms[id(arg)] for arg in node._args])
        if form is None:
            if node._degree:
                return self._leaf(node)
            # A constant may hold variables that are multiplied by zero.
            return _Form(self.convert(evaluate(node, generic_point(node.variables()))))
        form.terms = _merged(form.terms)
        height = sum(term.L.shape[1] for term in form.terms)
        width = sum(term.R.shape[0] for term in form.terms)
        scattered = len(form.terms) > 1 and height * width > node.size
        self.tangled |= {id(node)} if scattered else set()
        return self._leaf(node) if scattered else form

    def _linear_form(self, node: Expression, args: list[_Form]) -> _Form | None:
        if isinstance(node, nodes.Gain):
            return None if node._degree else args[0]
        if isinstance(node, nodes.Add):
            return _sum(args)
        if isinstance(node, nodes.Scale):
            return _product(node.factor * self._eye(node._dims[0]), args[0], None)
        if isinstance(node, nodes.Transpose):
            terms = [_Term(t.R.T, t.leaf, not t.flipped, t.L.T) for t in args[0].terms]
            return _Form(self.convert(args[0].constant.T), terms)
        if isinstance(node, nodes.MatMul) and not args[0].terms:
            return _product(args[0].constant, args[1], None)
        if isinstance(node, nodes.MatMul) and not args[1].terms:
            return _product(None, args[0], args[1].constant)
        if isinstance(node, nodes.Slice) and node._args[0]._args:
            left, right = map(self._eye, node._args[0]._dims)
            return _product(left[node.rows], args[0], right[:, node.columns])
        if isinstance(node, nodes.Block):
            left, right = map(self._eye, node._dims)
            placed = zip(node.windows, args, strict=True)
            return _sum([_product(left[:, i], form, right[j]) for (i, j), form in placed])
        return None


def _sum(forms: list[_Form]) -> _Form:
    constant = sum((form.constant for form in forms[1:]), forms[0].constant)
    return _Form(constant, [term for form in forms for term in form.terms])


def _product(left: Matrix | None, form: _Form, right: Matrix | None) -> _Form:
    constant, terms = form.constant, form.terms
    if left is not None:
        constant, terms = left @ constant, [term._replace(L=left @ term.L) for term in terms]
    if right is not None:
        constant, terms = constant @ right, [term._replace(R=term.R @ right) for term in terms]
    return _Form(constant, [t for t in terms if largest_entry(t.L) and largest_entry(t.R)])


def _merged(terms: list[_Term]) -> list[_Term]:
    """Join terms with the same leaf: first those with equal R, then those with equal L."""
    for same, other in (("R", "L"), ("L", "R")):
        groups: dict[tuple[int, bool], list[_Term]] = {}
        for term in terms:
            group = groups.setdefault((id(term.leaf), term.flipped), [])
            for k, known in enumerate(group):
                if _equal(getattr(known, same), getattr(term, same)):
                    total = getattr(known, other) + getattr(term, other)
                    group[k] = known._replace(**{other: total})
                    break
            else:
                group.append(term)
        terms = [term for group in groups.values() for term in group]
    return terms


def _equal(M: Matrix, N: Matrix) -> bool:
    return (M != N).nnz == 0 if is_sparse(M) else np.array_equal(M, N)
