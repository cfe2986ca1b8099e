"""Nodes that are neither linear nor products, with their derivatives.

At a kink a node gives one subgradient. Outside its domain a concave function is -inf.
"""

import math

import numpy as np

from bmilang.language.expressions.expression import Expression, Shape
from bmilang.language.expressions.nodes import Values
from bmilang.numerics.arrays import Array, Matrix, dense, symmetric, transposed
from bmilang.numerics.linalg.exponential import exponential


class Function(Expression):
    """Each entry of the result sums f's `slopes` times the change of X over the `axes`."""

    _is_nonlinear = True

    def __init__(self, arg: Expression, shape: Shape = (), axes: tuple[int, ...] = (-2, -1)):
        super().__init__(shape, [arg], math.inf if arg._degree > 0 else 0)
        self.axes = axes

    def of(self, X: Array) -> Array:
        """The values for a finite X, with its `axes` kept at length one."""
        raise NotImplementedError

    def slopes(self, X: Array) -> Array:
        raise NotImplementedError

    def bent(self, X: Array, D: Array) -> Array:
        """The change of the slopes along D; zero where the function is taken as flat."""
        return np.zeros(D.shape)

    def _forward(self, *values: Matrix) -> Matrix:
        X = dense(values[0])
        is_finite = np.isfinite(X).all(axis=self.axes, keepdims=True)
        return self._shaped(np.where(is_finite, self.of(_finite(X)), np.nan))

    def _backward(self, index: int, G: Array, values: Values) -> Array:
        return self._spread(G) * self.slopes(_finite(values[0]))

    def tangent(self, X: Matrix, D: Array) -> Array:
        return self._summed(self.slopes(_finite(X)) * D)

    def second(self, X: Matrix, D: Array, E: Array) -> Array:
        return self._summed(self.bent(_finite(X), D) * E)

    def pulled(self, X: Matrix, G: Array, D: Array) -> Array:
        """The change of the adjoint of G along D."""
        return self._spread(G) * self.bent(_finite(X), D)

    def _summed(self, M: Array) -> Array:
        return self._shaped(M.sum(axis=self.axes, keepdims=True))

    def _shaped(self, M: Array) -> Array:
        return M.reshape(*M.shape[:-2], *self._dims)

    def _spread(self, G: Array) -> Array:
        return transposed(G) if self.axes == (-2,) else G

    def _parameters(self) -> object:
        return self.axes


def _finite(X: Matrix) -> Array:
    return np.nan_to_num(dense(X), nan=0.0, posinf=0.0, neginf=0.0)


class Entrywise(Function):
    def __init__(self, arg: Expression) -> None:
        super().__init__(arg, arg.shape, ())


class Absolute(Entrywise):
    def of(self, X: Array) -> Array:
        return abs(X)

    def slopes(self, X: Array) -> Array:
        return np.where(X < 0, -1.0, 1.0)


class Exponential(Entrywise):
    def of(self, X: Array) -> Array:
        return np.exp(X)

    slopes = of

    def bent(self, X: Array, D: Array) -> Array:
        return np.exp(X) * D


class Logarithm(Entrywise):
    def of(self, X: Array) -> Array:
        return np.log(np.maximum(X, 0.0))

    def slopes(self, X: Array) -> Array:
        return 1 / X

    def bent(self, X: Array, D: Array) -> Array:
        return -D / X**2


class Power(Entrywise):
    def __init__(self, arg: Expression, exponent: float) -> None:
        super().__init__(arg)
        self.exponent = exponent

    def of(self, X: Array) -> Array:
        outside = -np.inf if 0 < self.exponent < 1 else np.inf
        return np.where(X < 0, outside, abs(X) ** self.exponent)

    def slopes(self, X: Array) -> Array:
        return self.exponent * X ** (self.exponent - 1)

    def bent(self, X: Array, D: Array) -> Array:
        return self.exponent * (self.exponent - 1) * X ** (self.exponent - 2) * D

    def _parameters(self) -> object:
        return self.exponent


class Reciprocal(Entrywise):
    def of(self, X: Array) -> Array:
        return 1 / X

    def slopes(self, X: Array) -> Array:
        return -1 / X**2

    def bent(self, X: Array, D: Array) -> Array:
        return 2 * D / X**3


class Entropy(Entrywise):
    def of(self, X: Array) -> Array:
        return np.where(X > 0, -X * np.log(abs(X)), np.where(X < 0, -np.inf, 0.0))

    def slopes(self, X: Array) -> Array:
        return -np.log(X) - 1

    def bent(self, X: Array, D: Array) -> Array:
        return -D / X


class SmoothMaximum(Function):
    def of(self, X: Array) -> Array:
        top = X.max(axis=self.axes, keepdims=True)
        return top + np.log(np.exp(X - top).sum(axis=self.axes, keepdims=True))

    def slopes(self, X: Array) -> Array:
        return np.exp(X - self.of(X))

    def bent(self, X: Array, D: Array) -> Array:
        shares = self.slopes(X)
        return shares * (D - (shares * D).sum(axis=self.axes, keepdims=True))


class Largest(Function):
    def of(self, X: Array) -> Array:
        return X.max(axis=self.axes, keepdims=True)

    def slopes(self, X: Array) -> Array:
        is_top = self.of(X) == X
        return is_top / is_top.sum(axis=self.axes, keepdims=True)


class Length(Function):
    """The Euclidean norm."""

    def of(self, X: Array) -> Array:
        return np.sqrt((X**2).sum(axis=self.axes, keepdims=True))

    def slopes(self, X: Array) -> Array:
        return X / self._nonzero(X)

    def bent(self, X: Array, D: Array) -> Array:
        unit = self.slopes(X)
        return (D - unit * (unit * D).sum(axis=self.axes, keepdims=True)) / self._nonzero(X)

    def _nonzero(self, X: Array) -> Array:
        return np.where((length := self.of(X)) > 0, length, np.inf)


class GeometricMean(Function):
    def of(self, X: Array) -> Array:
        mean = np.exp(np.log(abs(X)).mean(axis=self.axes, keepdims=True))
        return np.where(X.min(axis=self.axes, keepdims=True) < 0, -np.inf, mean)

    def slopes(self, X: Array) -> Array:
        return self.of(X) / (self._args[0].size * X)

    def bent(self, X: Array, D: Array) -> Array:
        return self.slopes(X) * ((D / X).mean(axis=self.axes, keepdims=True) - D / X)


class TopSum(Function):
    """The sum of the `count` largest singular values, or eigenvalues of a symmetric matrix."""

    def __init__(self, arg: Expression, count: int, is_singular: bool) -> None:
        super().__init__(arg)
        self.count, self.is_singular = count, is_singular

    def leading(self, X: Array, count: int) -> tuple[Array, Array, Array]:
        """U, the values and V' for so many of them, the largest first."""
        if self.is_singular:
            U, values, Vt = np.linalg.svd(X, full_matrices=False)
        else:
            values, U = (part[..., ::-1] for part in np.linalg.eigh(symmetric(X)))
            Vt = transposed(U)
        return U[..., :count], values[..., :count], Vt[..., :count, :]

    def of(self, X: Array) -> Array:
        return self.leading(X, self.count)[1].sum(axis=-1)[..., None, None]

    def slopes(self, X: Array) -> Array:
        U, _, Vt = self.leading(X, self.count)
        return U @ Vt

    def _parameters(self) -> object:
        return self.count, self.is_singular


class LogDeterminant(Function):
    def of(self, X: Array) -> Array:
        sizes, eigenvalues, _ = _balanced_spectrum(X)
        logs = np.log(np.maximum(eigenvalues, 0.0)) + 2 * np.log(sizes)
        return logs.sum(axis=-1)[..., None, None]

    def slopes(self, X: Array) -> Array:
        sizes, eigenvalues, U = _balanced_spectrum(X)
        U = U / sizes[..., None]
        return U / eigenvalues[..., None, :] @ transposed(U)

    def bent(self, X: Array, D: Array) -> Array:
        W = self.slopes(X)
        return -W @ symmetric(D) @ W


def _balanced_spectrum(X: Array) -> tuple[Array, Array, Array]:
    """With a unit diagonal, small eigenvalues keep their digits in any units."""
    diagonal = X.diagonal(axis1=-2, axis2=-1)
    sizes = np.sqrt(np.where(diagonal > 0, diagonal, 1.0))
    return sizes, *np.linalg.eigh(symmetric(X) / sizes[..., None] / sizes[..., None, :])


class Determinant(Function):
    """Its derivatives come from products of singular values, so they exist at a singular matrix."""

    def of(self, X: Array) -> Array:
        return np.linalg.det(X)[..., None, None]

    def slopes(self, X: Array) -> Array:
        U, values, Vt = np.linalg.svd(X)
        others = np.where(np.eye(X.shape[-1]), 1.0, values[..., None, :]).prod(axis=-1)
        return self.of(U @ Vt) * (U * others[..., None, :]) @ Vt

    def bent(self, X: Array, D: Array) -> Array:
        (U, values, Vt), unit = np.linalg.svd(X), np.eye(len(X), dtype=bool)
        pairs = np.where(unit[:, None] | unit, 1.0, values).prod(axis=-1) * ~unit
        E = U.T @ D @ Vt.T
        change = unit * (E.diagonal(axis1=-2, axis2=-1) @ pairs)[..., None] - pairs * transposed(E)
        return self.of(U @ Vt) * U @ change @ Vt


class MatrixExponential(Function):
    """Each entry depends on all of X, so it has derivatives of its own in place of `slopes`."""

    def __init__(self, arg: Expression) -> None:
        super().__init__(arg, arg.shape)

    def of(self, X: Array) -> Array:
        return exponential(X)

    def _backward(self, index: int, G: Array, values: Values) -> Array:
        return exponential(transposed(_finite(values[0])), G)

    def tangent(self, X: Matrix, D: Array) -> Array:
        return exponential(_finite(X), D)

    def second(self, X: Matrix, D: Array, E: Array) -> Array:
        return exponential(_finite(X), D, E) + exponential(_finite(X), E, D)

    def pulled(self, X: Matrix, G: Array, D: Array) -> Array:
        return self.second(transposed(dense(X)), G, transposed(D))
