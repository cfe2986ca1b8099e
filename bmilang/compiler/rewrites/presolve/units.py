"""The units in which a model's coefficients are nearest to one.

Entry (a, b) of a variable gets the unit uₐ v_b, and entry (i, j) of a matrix inequality rᵢ rⱼ.
Their logarithms are fitted to those of the terms by least squares, as Curtis and Reid do for one
matrix in "On the automatic scaling of matrices for Gaussian elimination".
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from bmilang.compiler.model import Model
from bmilang.compiler.operators.sampled_terms import TermSampler, has_functions, rational_parts
from bmilang.compiler.operators.tape import Tape
from bmilang.compiler.space import Space
from bmilang.language.constraints import ExpressionConstraint
from bmilang.language.expressions.expression import Expression
from bmilang.language.expressions.graph import Point, evaluate_with_magnitude
from bmilang.language.expressions.variable import Variable
from bmilang.numerics.arrays import Array, Matrix, Vector
from bmilang.numerics.clock import checkpoint
from bmilang.numerics.linalg.balancing import power_of_two

# So many terms are drawn for each row and column of an expression's variables, and at least so many
# for each of its own entries.
_TERMS_PER_UNKNOWN, _TERMS_PER_ENTRY = 60, 4
# The cost, bounds and a start only decide what the constraints leave open; the user's own units
# decide what is open still. A term of a constraint has the weight 1.
_HINT, _RIDGE = 1e-2, 1e-7
# A term whose logarithm lies far below its fit, by this measure, hardly counts: it may be a
# rounding error, or a margin such as 1e-6·I. So that those show, constants join in a later round.
_NEGLIGIBLE, _LEAST_WEIGHT, _ROUNDS = 5.0, 1e-4, 6
# The fit that owes nothing to the user's units is taken if it explains this share more terms.
# Short of that, it may have done so by shrinking the variables to the size of their margins.
_CLEARLY = 0.15


class Units(NamedTuple):
    """For each variable, those of its free entries. For each constraint, those of its rows if it is
    a matrix inequality, or else of its entries."""

    variables: dict[Variable, Vector]
    constraints: list[Array]


def units_of_data(model: Model, start: Point) -> Units:
    """Which terms are negligible has several answers. The user's units suggest one of them."""
    fit = _Fit(model, start)
    plain = fit.solved(np.where(fit.is_constant, 0.0, 1.0))
    own, users = fit.refined(plain), fit.refined(0 * plain)
    return fit.units(own if fit.misfit(own) + _CLEARLY < fit.misfit(users) else users)


def units_at(model: Model, point: Point, before: Units) -> Units:
    """The sizes at a point. What is zero there keeps its unit from `before`."""
    variables = {v: _sizes(v, point[v], before.variables[v]) for v in model.variables}
    constraints = []
    for constraint, unit in zip(model.constraints, before.constraints, strict=True):
        assert isinstance(constraint, ExpressionConstraint)
        sizes = evaluate_with_magnitude(constraint.expression, point)[1]
        sizes = np.sqrt(sizes.diagonal()) if constraint._is_matrix else sizes
        is_known = np.isfinite(sizes) & (sizes > 0) & constraint._is_matrix
        constraints.append(power_of_two(np.where(is_known, sizes, unit)))
    return Units(variables, constraints)


def _sizes(variable: Variable, value: Array, before: Vector) -> Vector:
    roots = np.sqrt(abs(value.diagonal()))
    if variable.symmetric and (value.diagonal() > 0).all():
        return power_of_two(roots[variable._rows]) * power_of_two(roots[variable._columns])
    return power_of_two(np.maximum(abs(variable._pack(value)), before))


class _Fit:
    """In the units exp(logs), the terms have the sizes exp(sizes + E @ logs)."""

    def __init__(self, model: Model, start: Point) -> None:
        self.space, self._size = Space.of(model.variables), 0
        of_entries = np.hstack([self._of_variable(v) for v in model.variables])
        written = [c for c in model.constraints if isinstance(c, ExpressionConstraint)]
        costs = [] if model.cost is None else model.cost._expressions()
        parts = [(c.expression, c._is_matrix, 1.0) for c in written]
        outside = (*costs, *(c.expression for c in written if has_functions(c.expression)))
        parts += [(part, False, _HINT) for F in outside for part in rational_parts(F)]
        rows = [self._of_rows(F, is_matrix) for F, is_matrix, _ in parts]
        self._rows = [
            np.unique(own) if c._is_matrix else own.reshape(c.expression._dims)
            for c, own in zip(written, rows, strict=False)
        ]
        self._of_entries = self._summing(of_entries)
        sampler, equations = TermSampler(Tape(self.space), np.random.default_rng(0)), []
        for (F, _, weight), own in zip(parts, rows, strict=True):
            if has_functions(F):
                continue
            count = _TERMS_PER_UNKNOWN * sum(sum(v._dims) for v in F.variables())
            entries, logs, powers = sampler.sample(F, count, _TERMS_PER_ENTRY)
            E = powers @ self._of_entries - self._summing(own[:, entries])
            equations.append((E, logs, np.full(len(logs), weight), np.diff(powers.indptr) == 0))
        sizes = abs(np.array([*self.space.entry_bounds, self.space.pack(start)]))
        is_known = np.isfinite(sizes) & (sizes > 0)
        E, logs = self._of_entries[np.nonzero(is_known)[1]], -np.log(sizes[is_known])
        equations.append((E, logs, np.full(len(logs), _HINT), np.ones(len(logs), bool)))
        matrices, *columns = zip(*equations, strict=True)
        self.E = scipy.sparse.vstack(matrices, format="csr")
        self._transposed = self.E.T.tocsr()
        self.sizes, self._weights, self.is_constant = map(np.concatenate, columns)

    def _fresh(self, count: int) -> Array:
        self._size += count
        return np.arange(self._size - count, self._size)

    def _of_variable(self, v: Variable) -> Array:
        """For each free entry, the two unknowns whose sum is its logarithm."""
        rows = self._fresh(v._dims[0])
        columns = rows if v.symmetric or v._is_skew else self._fresh(v._dims[1])
        return np.array([rows[v._rows], columns[v._columns]])

    def _of_rows(self, F: Expression, is_matrix: bool) -> Array:
        if not is_matrix:
            return self._fresh(F.size)[None]
        rows = self._fresh(F._dims[0])
        return np.array([np.repeat(rows, len(rows)), np.tile(rows, len(rows))])

    def _summing(self, places: Array) -> Matrix:
        terms, count = places.shape
        where = np.tile(np.arange(count), terms), places.ravel()
        return scipy.sparse.csr_array((np.ones(places.size), where), (count, self._size))

    def solved(self, weights: Vector) -> Vector:
        weighted = self._transposed @ scipy.sparse.diags_array(weights * self._weights)
        normal = weighted @ self.E + _RIDGE * scipy.sparse.eye_array(self._size)
        return scipy.sparse.linalg.spsolve(
            normal.tocsc(), -(weighted @ self.sizes), "MMD_AT_PLUS_A"
        )

    def refined(self, logs: Vector) -> Vector:
        """By reweighted least squares, which lowers the misfit."""
        for _ in range(_ROUNDS):
            checkpoint()
            shortfall = np.minimum(self.sizes + self.E @ logs, 0.0) / _NEGLIGIBLE
            logs = self.solved(np.maximum(np.exp(-(shortfall**2)), _LEAST_WEIGHT))
        return logs

    def misfit(self, logs: Vector) -> float:
        z = (self.sizes + self.E @ logs) / _NEGLIGIBLE
        return float(np.average(np.where(z > 0, z**2, -np.expm1(-(z**2))), weights=self._weights))

    def units(self, logs: Vector) -> Units:
        """Powers of two, which change no digit. None lies beyond the bounds of its entry."""
        factors, (low, high) = power_of_two(np.exp(logs)), self.space.entry_bounds
        least, most = np.maximum(np.maximum(low, -high), 0.0), np.maximum(-low, high)
        scale = np.exp(self._of_entries @ np.log(factors))
        scale = power_of_two(np.clip(scale, least, np.where(most > 0, most, 1.0)))
        return Units(
            {v: scale[window] for v, window in self.space.windows.items()},
            [factors[own] for own in self._rows],
        )
