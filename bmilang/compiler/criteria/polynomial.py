"""Criteria of an operator: its largest eigenvalue, or its largest entry."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import numpy as np
import scipy.linalg

from bmilang.compiler.criteria.base import Criterion, Cut
from bmilang.compiler.operators.operator import Operator
from bmilang.language.expressions.functions import TopSum
from bmilang.numerics.arrays import Array, Vector
from bmilang.numerics.tangent.local_model import Cone, LocalModel, add_models, packing

# From this size on, a partial eigendecomposition beats NumPy's batched full one.
_PARTIAL_FROM = 24


def leading_eigenpairs(F: Array, count: int) -> tuple[Vector, Array]:
    size = len(F)
    if size < _PARTIAL_FROM or count >= size:
        values, vectors = np.linalg.eigh(F)
    else:
        window = (size - count, size - 1)
        values, vectors = scipy.linalg.eigh(F, subset_by_index=window, check_finite=False)
        if len(values) < count:  # LAPACK's partial solver can come back short on a tight cluster.
            values, vectors = np.linalg.eigh(F)
    return values[::-1][:count], vectors[:, ::-1][:, :count]


class _OfOperator(Criterion):
    def __init__(self, operator: Operator) -> None:
        self.operator = operator

    def _top(self, F: Array) -> float:
        raise NotImplementedError

    def _top_vectors(self, F: Array) -> tuple[Array, Array]:
        """Columns u and v such that u' F v is the top of F."""
        raise NotImplementedError

    def _of(self, F: Array) -> float:
        return self._top(F) if np.isfinite(F).all() else math.inf

    def value(self, x: Vector) -> float:
        return self._of(self.operator.value(x))

    def along(self, x: Vector, d: Vector) -> Callable[[float], float]:
        if math.isinf(self.operator.degree):
            return super().along(x, d)
        coefficients = self.operator.along(x, d)

        def line(t: float) -> float:
            F = coefficients[-1]
            for coefficient in coefficients[-2::-1]:
                F = t * F + coefficient
            return self._of(F)

        return line

    def cut(self, x: Vector, trial: Vector, exact: bool = False) -> Cut | None:
        F = self.operator.value(x) + self.operator.derivative(x, trial - x)
        if not np.isfinite(F).all():
            return None
        u, v = self._top_vectors(F)

        def plane(centre: Vector) -> LocalModel:
            value = u.T @ self.operator.value(centre) @ v
            return LocalModel.planes(value[0], self.operator.project(centre, u, v))

        return plane


class TopEigenvalue(_OfOperator):
    def _top(self, F: Array) -> float:
        if len(F) >= _PARTIAL_FROM:
            top = (len(F) - 1,) * 2
            values = scipy.linalg.eigvalsh(F, subset_by_index=top, check_finite=False)
            if len(values):
                return float(values[0])
        return float(np.linalg.eigvalsh(F)[-1])

    def _top_vectors(self, F: Array) -> tuple[Array, Array]:
        q = leading_eigenpairs(F, 1)[1]
        return q, q

    def batch(self, X: Array, lanes: Array) -> tuple[Vector, Array]:
        F = self.operator.value(X)
        finite = np.isfinite(F.sum(axis=(1, 2)))
        F = np.where(finite[:, None, None], F, 0.0)
        if self.operator.shape[0] < _PARTIAL_FROM:
            values, vectors = (part[..., -1] for part in np.linalg.eigh(F))
        else:
            pairs = [leading_eigenpairs(one, 1) for one in F]
            values, vectors = (np.array([pair[k][..., 0] for pair in pairs]) for k in (0, 1))
        gradients = self.operator.adjoint(X, vectors[:, :, None] * vectors[:, None, :])
        return np.where(finite, values, np.inf), gradients

    def local_model(
        self, x: Vector, multiplicity: int = 8, enriched: bool = False
    ) -> LocalModel | None:
        F = self.operator.value(x)
        if not np.isfinite(F).all():
            return None
        values, Q = leading_eigenpairs(F, multiplicity)
        cone = Cone(len(values))
        i, j, factors = packing(cone)
        rows = self.operator.project(x, Q[:, i] * factors, Q[:, j])
        return LocalModel(np.where(i == j, values[i], 0.0), rows, (cone,))


class TopEntry(_OfOperator):
    def _top(self, F: Array) -> float:
        return float(F.max())

    def _units(self, flat: Array) -> tuple[Array, Array]:
        shape = self.operator.shape
        i, j = np.unravel_index(flat, shape)
        return 1.0 * (np.arange(shape[0])[:, None] == i), 1.0 * (np.arange(shape[1])[:, None] == j)

    def _top_vectors(self, F: Array) -> tuple[Array, Array]:
        return self._units(np.array([F.argmax()]))

    def batch(self, X: Array, lanes: Array) -> tuple[Vector, Array]:
        entries = self.operator.value(X).reshape(len(X), -1)
        values, Z = entries.max(axis=1), np.zeros(entries.shape)
        Z[np.arange(len(X)), entries.argmax(axis=1)] = 1.0
        gradients = self.operator.adjoint(X, Z.reshape(len(X), *self.operator.shape))
        return np.where(np.isnan(values), np.inf, values), gradients

    def local_model(
        self, x: Vector, multiplicity: int = 8, enriched: bool = False
    ) -> LocalModel | None:
        entries = self.operator.value(x).ravel()
        if not np.isfinite(entries).all():
            return None
        leading = np.argsort(-entries, kind="stable")[: multiplicity**2]
        return LocalModel.planes(entries[leading], self.operator.project(x, *self._units(leading)))


class TopOfSpectra(TopEntry):
    """A scalar that holds largest singular values or eigenvalues, which may be repeated."""

    def __init__(self, operator: Operator, spectra: Sequence[tuple[TopSum, Operator]]) -> None:
        super().__init__(operator)
        self.spectra = spectra

    def local_model(
        self, x: Vector, multiplicity: int = 8, enriched: bool = False
    ) -> LocalModel | None:
        value, one = self.value(x), np.ones((1, 1))
        if value == math.inf:
            return None
        gradient, blocks = self.operator.adjoint(x, one), []
        for node, inner in self.spectra:
            # One that is subtracted is concave, and any of its slopes leads downhill.
            if (weight := self.operator.slope_in(x, node).item()) > 0:
                M, J = inner.value(x), inner.jacobian(x)
                gradient = gradient - weight * (J * node.slopes(M)).sum(axis=(1, 2))
                U, values, Vt = node.leading(M, multiplicity)
                block = LocalModel.block(values, (U.T @ J @ Vt.T).transpose(1, 2, 0))
                blocks.append(block.mapped(weight, -weight * values[0]))
        return add_models([*blocks, LocalModel.planes(np.array([value]), gradient[None])])


def top_entry(operator: Operator) -> TopEntry:
    parts = operator.nodes() if operator.shape == (1, 1) else []
    spectra = [
        (n, operator.of_part(n._args[0])) for n in parts if isinstance(n, TopSum) and n.count == 1
    ]
    return TopOfSpectra(operator, spectra) if spectra else TopEntry(operator)


class Bounds(Criterion):
    """How far x is beyond its bounds, where those leave it any room."""

    def __init__(self, low: Vector, high: Vector) -> None:
        limits = np.concatenate([-low, high])
        sides = np.flatnonzero(np.isfinite(limits) & np.tile(low < high, 2))
        self.limits, self.entries = limits[sides], sides % max(len(low), 1)
        self.signs = np.where(sides < len(low), -1.0, 1.0)

    def _rows(self, sides: Array, size: int) -> Array:
        return self.signs[sides, None] * (self.entries[sides, None] == np.arange(size))

    def batch(self, X: Array, lanes: Array) -> tuple[Vector, Array]:
        excess = self.signs * X[:, self.entries] - self.limits
        return excess.max(axis=1), self._rows(excess.argmax(axis=1), X.shape[1])

    def local_model(
        self, x: Vector, multiplicity: int = 8, enriched: bool = False
    ) -> LocalModel | None:
        excess = self.signs * x[self.entries] - self.limits
        leading = np.argsort(-excess, kind="stable")[: 2 * multiplicity**2]
        return LocalModel.planes(excess[leading], self._rows(leading, len(x)))
