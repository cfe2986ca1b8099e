"""A linear program over cones as sparse arrays, its scaling, and its solution through cvxpy."""

from __future__ import annotations

import math
import time
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from bmilang._threads import no_warnings
from bmilang.compiler.operators.operator import Operator
from bmilang.numerics.arrays import Array, Matrix, Vector, symmetric, transposed
from bmilang.numerics.linalg.balancing import power_of_two
from bmilang.solvers.methods.convex.backends import interruptible_solvers
from bmilang.solvers.smooth.problem import Stacked

_CHUNK_ENTRIES = 2_000_000
# Clarabel factors a dense matrix with a row for each entry of a block's triangle.
_LARGEST_FOR_CLARABEL = 2500**3
# A multiplier may lead to a certificate if its residual is below this share of its contradiction.
_PROMISING = 1e-3


class ConicAnswer(NamedTuple):
    """What a solver claims. There is no x or z unless it claims an optimum."""

    status: str
    x: Vector | None = None
    z: Vector | None = None


@dataclass(frozen=True)
class ConicForm:
    """Minimise c'x subject to A x + b ⪯ 0.

    The rows are the entries of stacks of symmetric matrices, with the given (count, side) shapes.
    """

    c: Vector
    A: Matrix
    b: Vector
    shapes: tuple[tuple[int, int], ...]

    @classmethod
    def of(cls, stacked: Stacked) -> ConicForm:
        program, n = stacked.program, stacked.program.space.size
        zero = np.zeros(n)
        parts = [
            [block.weight * _coefficients(block.operator) for block in group]
            for group in stacked.groups.values()
        ]
        if stacked.bound_count:
            parts[0].append(stacked.bound_rows())
        rows = [scipy.sparse.csr_array((0, n)), *(part for group in parts for part in group)]
        G = stacked.values(zero).G
        return cls(
            zero if program.cost is None else program.cost.adjoint(zero, np.ones((1, 1))),
            scipy.sparse.vstack(rows, format="csr"),
            flattened(G),
            tuple((len(M), M.shape[1]) for M in G),
        )

    def stacks(self, entries: Vector) -> list[Array]:
        ends = np.cumsum([count * side**2 for count, side in self.shapes], dtype=int)
        pieces = zip(np.split(entries, ends), self.shapes, strict=False)
        return [piece.reshape(count, side, side) for piece, (count, side) in pieces]

    @cached_property
    def identity(self) -> Vector:
        return flattened([np.tile(np.eye(side), (count, 1, 1)) for count, side in self.shapes])

    def nearest_semidefinite(self, entries: Vector) -> Vector:
        stacks = []
        for M in self.stacks(entries):
            eigenvalues, V = np.linalg.eigh(symmetric(M))
            stacks.append(M - (V * np.minimum(eigenvalues, 0.0)[:, None]) @ transposed(V))
        return flattened(stacks)

    def with_row(self, row: Vector, constant: float) -> ConicForm:
        """Add the last constraint row'x + constant ≤ 0."""
        A = scipy.sparse.vstack([self.A, scipy.sparse.csr_array(row[None])], format="csr")
        return ConicForm(self.c, A, np.append(self.b, constant), (*self.shapes, (1, 1)))

    def with_column(self, column: Vector, cost: float = 0.0) -> ConicForm:
        """Add a last variable."""
        A = scipy.sparse.hstack([self.A, scipy.sparse.csr_array(column[:, None])], format="csr")
        return replace(self, c=np.append(self.c, cost), A=A)

    def balanced(self) -> tuple[ConicForm, Vector, Vector]:
        """An equivalent form with entries near one, and the factors for its x and its z.

        Each variable is scaled, and each matrix by a diagonal congruence, to minimise the squared
        logarithms of the entries. The result does not depend on the units of the model.
        """
        sides = [side for count, side in self.shapes for _ in range(count)]
        starts = np.cumsum([0, *sides])
        pairs = [s + np.indices((k, k)).reshape(2, -1) for s, k in zip(starts, sides, strict=False)]
        left, right = np.hstack([np.zeros((2, 0), int), *pairs])
        whole = self.with_column(self.b).A.tocoo()
        kept = whole.data != 0
        row, column, logs = whole.row[kept], whole.col[kept], np.log2(abs(whole.data[kept]))
        unknowns = np.concatenate([left[row], right[row], starts[-1] + column])
        incidence = scipy.sparse.csr_array(
            (np.ones(len(unknowns)), (np.tile(np.arange(len(row)), 3), unknowns)),
            shape=(len(row), starts[-1] + whole.shape[1]),
        )
        normal = incidence.T @ incidence + 1e-6 * scipy.sparse.eye_array(incidence.shape[1])
        jacobi = scipy.sparse.diags_array(1 / normal.diagonal())
        exponents = scipy.sparse.linalg.cg(normal, -incidence.T @ logs, rtol=1e-8, M=jacobi)[0]
        factors = power_of_two(2.0**exponents)
        rows = factors[left] * factors[right] * factors[-1]
        columns = factors[starts[-1] : -1] / factors[-1]
        return self.scaled(rows, columns)

    def scaled(self, rows: Vector, columns: Vector) -> tuple[ConicForm, Vector, Vector]:
        size = abs(self.c * columns).max(initial=0.0) or 1.0
        A = scipy.sparse.diags_array(rows) @ self.A @ scipy.sparse.diags_array(columns)
        form = ConicForm(self.c * columns / size, A.tocsr(), rows * self.b, self.shapes)
        return form, columns, rows * size

    @property
    def is_large(self) -> bool:
        work = sum(count * (side * (side + 1) // 2) ** 3 for count, side in self.shapes)
        return work > _LARGEST_FOR_CLARABEL

    def solve(self, deadline: float) -> ConicAnswer:
        import cvxpy

        seconds = min(deadline - time.time(), 1e9)
        if seconds <= 0 or not self.shapes:
            return ConicAnswer("unknown")
        x = cvxpy.Variable(len(self.c))
        constraints = []
        for stack in self.stacks(np.arange(len(self.b))):
            side = stack.shape[1]
            for rows in stack.reshape(1 if side == 1 else len(stack), -1):
                G = self.A[rows] @ x + self.b[rows]
                constraints.append(G <= 0 if side == 1 else G.reshape((side, side), "C") << 0)
        problem = cvxpy.Problem(cvxpy.Minimize(self.c @ x), constraints)
        try:
            with no_warnings:
                problem.solve(**self._solver_options(seconds))
        except cvxpy.SolverError:
            return ConicAnswer("unknown")
        except BaseException as error:
            # A panic in Clarabel is no Exception, and its class cannot be imported.
            if type(error).__name__ != "PanicException":
                raise
            return ConicAnswer("unknown")
        status = problem.status.removesuffix("_inaccurate")
        if x.value is None or any(c.dual_value is None for c in constraints):
            return ConicAnswer(status)
        z = flattened([c.dual_value for c in constraints])
        finite = np.isfinite(x.value).all() and np.isfinite(z).all()
        return ConicAnswer(status, x.value, z) if finite else ConicAnswer("unknown")

    def deepest_point(self, deadline: float) -> tuple[Vector | None, Vector | None]:
        """Minimise t ≥ -1 subject to A x + b ⪯ t I. Return x, and z if t is clearly positive."""
        elastic = replace(self, c=0 * self.c).with_column(-self.identity, cost=1.0)
        _, x, z = elastic.with_row(-elastic.c, -1.0).solve(deadline)
        if x is None or z is None:
            return None, None
        z = self.nearest_semidefinite(z[:-1])
        is_outside = x[-1] > 0 and abs(self.A.T @ z).max() < _PROMISING * (self.b @ z)
        return x[:-1], z if is_outside else None

    def improving_direction(self, deadline: float) -> Vector | None:
        """What the solver takes for a d with A d ⪯ 0 and c'd = -1."""
        d = replace(self, b=0 * self.b).with_row(-self.c, -1.0).solve(deadline).x
        return d if d is not None and self.c @ d < -0.5 else None

    def _solver_options(self, seconds: float) -> dict[str, Any]:
        if self.is_large:
            accuracy = {"eps_abs": 1e-8, "eps_rel": 1e-8, "max_iters": 2500}
            return {
                "solver": interruptible_solvers()["SCS"],
                "time_limit_secs": seconds,
                **accuracy,
            }
        return {
            "solver": interruptible_solvers()["CLARABEL"],
            "time_limit": seconds,
            "max_threads": 1,
            # Its completion of the multipliers loses the accuracy that the checks need.
            "chordal_decomposition_enable": False,
            **dict.fromkeys(("tol_feas", "tol_gap_abs", "tol_gap_rel"), 1e-10),
        }


def flattened(stacks: list[Array]) -> Vector:
    return np.concatenate([np.zeros(0), *map(np.ravel, stacks)])


def _coefficients(operator: Operator) -> Matrix:
    """The matrix of a linear operator, with a row for each of its entries."""
    n, entries = operator.space.size, math.prod(operator.shape)
    x = np.zeros(n)
    chunk = max(1, _CHUNK_ENTRIES // max(entries, n))
    parts = [scipy.sparse.csr_array((0, entries))]
    used = operator.positions()
    for start in range(0, len(used), chunk):
        directions = 1.0 * (used[start : start + chunk, None] == np.arange(n))
        J = operator.derivative(x, directions).reshape(len(directions), entries)
        parts.append(scipy.sparse.csr_array(J))
    placed = scipy.sparse.eye_array(n, format="csr")[used]
    return (scipy.sparse.vstack(parts).T @ placed).tocsr().sorted_indices()
