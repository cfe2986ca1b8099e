"""Removing linear equalities, by solving them for some entries of the variables."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import scipy.linalg
import scipy.sparse

from bmilang.compiler.evidence.base import LowerBound
from bmilang.compiler.evidence.stubs import Farkas
from bmilang.compiler.model import Model, is_linear
from bmilang.compiler.operators.operator import Operator
from bmilang.compiler.space import Space
from bmilang.language.constraints import Equality
from bmilang.language.expressions.expression import Expression
from bmilang.language.measures.h2 import H2Norm
from bmilang.numerics.arrays import Array, Matrix, Vector
from bmilang.numerics.memory import require_memory


class Contradiction(Exception):
    """A proof, found before any search, that no point is feasible."""

    def __init__(self, message: str, evidence: LowerBound | None = None) -> None:
        super().__init__(message)
        self.evidence = evidence or Farkas()


def feedthroughs(model: Model) -> list[Expression]:
    """The D matrices that must vanish for the model's H2 norms to be finite."""
    found = (leaf.feedthrough for leaf in model.leaves() if isinstance(leaf, H2Norm))
    return [D for D in found if D is not None and D._degree >= 0]


def eliminate_equalities(model: Model) -> Space:
    """The space of the points that meet the linear equalities."""
    space = Space.of(model.variables)
    zeros = [c.expression for c in model.constraints if isinstance(c, Equality) and is_linear(c)]
    reduced = _solve(space, zeros)
    if reduced is None:
        raise Contradiction("The linear equalities contradict each other; remove or correct one.")
    direct = [D for D in feedthroughs(model) if D.degree <= 1]
    reduced = _solve(space, zeros + direct) if direct else reduced
    if reduced is None:
        raise Contradiction(
            "The H2 norm is infinite: the loop has a direct feedthrough D from w to z that no "
            "choice of the variables removes. Filter w or z, or use hinf_norm."
        )
    return reduced


def _solve(space: Space, zeros: Sequence[Expression]) -> Space | None:
    size = space.size
    low, high = space.entry_bounds
    pinned = np.flatnonzero(low == high)
    if not zeros and not len(pinned):
        return space
    parts = [_coefficients(Operator.of(expression, space)) for expression in zeros]
    parts.append((scipy.sparse.eye_array(size, format="csr")[pinned], low[pinned]))
    E, b = scipy.sparse.vstack([p[0] for p in parts], "csr"), np.concatenate([p[1] for p in parts])
    involved = np.unique(E.indices)
    require_memory(24.0 * len(b) * len(involved), "Solving the equalities", "Use a pattern.")
    solved = _reduce(E[:, involved].toarray(), b)
    if solved is None:
        return None
    basic, free, dependence, constants = solved
    kept = np.setdiff1d(np.arange(size), involved[basic])
    links = scipy.sparse.coo_array(dependence)
    rows = np.concatenate([kept, involved[basic][links.row]])
    columns = np.append(np.arange(len(kept)), np.searchsorted(kept, involved[free][links.col]))
    weights = np.append(np.ones(len(kept)), links.data)
    basis = scipy.sparse.csr_array((weights, (rows, columns)), (size, len(kept)))
    offset = np.zeros(size)
    offset[involved[basic]] = constants
    small = size * len(kept) <= 40_000
    basis = basis.toarray() if small else basis
    return replace(space, scale=np.ones(len(kept)), kept=kept, basis=basis, offset=offset)


def _coefficients(operator: Operator) -> tuple[Matrix, Vector]:
    """E and b such that the operator's entries are E x - b."""
    zero = np.zeros(operator.space.size)
    constant = operator.value(zero)
    rows, columns = map(np.eye, operator.shape)
    chunks = np.array_split(np.arange(constant.size), 1 + constant.size * len(zero) // 5_000_000)
    entries = (np.unravel_index(chunk, operator.shape) for chunk in chunks)
    gradients = (operator.project(zero, rows[:, i], columns[:, j]) for i, j in entries)
    return scipy.sparse.vstack(list(map(scipy.sparse.csr_array, gradients))), -constant.ravel()


def _reduce(E: Array, b: Vector) -> tuple[Array, Array, Array, Vector] | None:
    """Split the columns, and give x[basic] = constants + dependence @ x[free]."""
    sizes = abs(E).max(axis=1, initial=0.0)
    sizes[sizes == 0] = 1.0
    E, b = E / sizes[:, None], b / sizes
    if not E.size:
        empty = np.zeros(0, int)
        return None if abs(b).max(initial=0) > 1e-12 else (empty, empty, np.zeros((0, 0)), b[:0])
    Q, R, order = scipy.linalg.qr(E, mode="economic", pivoting=True)
    rank = int((abs(R.diagonal()) > 1e-11 * abs(R[0, 0])).sum())
    right = np.column_stack([-R[:rank, rank:], Q[:, :rank].T @ b])
    solution = scipy.linalg.solve_triangular(R[:rank, :rank], right)
    dependence, constants = solution[:, :-1], solution[:, -1]
    if abs(E[:, order[:rank]] @ constants - b).max() > 1e-9 * abs(b).max():
        return None
    dependence[abs(dependence) < 1e-15] = 0.0
    return order[:rank], order[rank:], dependence, constants
