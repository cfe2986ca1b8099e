"""The kinds of node in an expression graph, each with its value and its adjoint."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from bmilang.language.expressions.expression import Expression, Shape
from bmilang.language.expressions.printing import Printed, Printer
from bmilang.numerics.arrays import Array, Matrix, dense, is_sparse, matmul, transposed

Factors = tuple[Array, Array]
Values = Sequence[Matrix]


def _product_degree(left: Expression, right: Expression) -> float:
    degrees = (left._degree, right._degree)
    return -math.inf if -math.inf in degrees else sum(degrees)


class Constant(Expression):
    """Numbers, dense or sparse, with a name to print."""

    def __init__(self, data: Matrix, name: str = "") -> None:
        nonzero = data.count_nonzero() if is_sparse(data) else data.any()
        super().__init__(data.shape, (), 0 if nonzero else -math.inf)
        self.data = data if data.ndim == 2 else data.reshape(self._dims)
        self.name = name

    def _forward(self, *values: Matrix) -> Matrix:
        return self.data

    def _magnitude(self, *sizes: Matrix) -> Matrix:
        return abs(self.data)

    def _parameters(self) -> object:
        small = not is_sparse(self.data) and self.size <= 4096
        return self.data.tobytes() if small else id(self.data)

    def _printed(self, printer: Printer) -> Printed:
        return printer.constant(self)


class Add(Expression):
    def _forward(self, *values: Matrix) -> Matrix:
        total = values[0]
        for value in values[1:]:
            total = total + value if type(total) is type(value) else dense(total) + dense(value)
        return total

    def _backward(self, index: int, G: Array, values: Values) -> Array:
        return G

    def _backward_factored(self, index: int, U: Array, V: Array, values: Values) -> Factors:
        return U, V

    def _printed(self, printer: Printer) -> Printed:
        return printer.sum(self)


class Scale(Expression):
    def __init__(self, factor: float, arg: Expression) -> None:
        super().__init__(arg.shape, [arg], arg._degree if factor else -math.inf)
        self.factor = factor

    def _forward(self, *values: Matrix) -> Matrix:
        return self.factor * values[0]

    def _magnitude(self, *sizes: Matrix) -> Matrix:
        return abs(self.factor) * sizes[0]

    def _backward(self, index: int, G: Array, values: Values) -> Array:
        return self.factor * G

    def _backward_factored(self, index: int, U: Array, V: Array, values: Values) -> Factors:
        return self.factor * U, V

    def _parameters(self) -> object:
        return self.factor

    def _printed(self, printer: Printer) -> Printed:
        return printer.multiple(self)


class Gain(Scale):
    """The identity. It marks a controller, so that analysis keeps it in one piece."""

    def __init__(self, arg: Expression) -> None:
        super().__init__(1.0, arg)

    def _printed(self, printer: Printer) -> Printed:
        return printer.argument(self)


class Transpose(Expression):
    def __init__(self, arg: Expression, shape: Shape | None = None) -> None:
        super().__init__(arg._dims[::-1] if shape is None else shape, [arg], arg._degree)

    def _forward(self, *values: Matrix) -> Matrix:
        return transposed(values[0])

    def _backward(self, index: int, G: Array, values: Values) -> Array:
        return transposed(G)

    def _backward_factored(self, index: int, U: Array, V: Array, values: Values) -> Factors:
        return V, U

    def _printed(self, printer: Printer) -> Printed:
        return printer.transpose(self)


class MatMul(Expression):
    _is_product = True

    def __init__(self, left: Expression, right: Expression, shape: Shape) -> None:
        super().__init__(shape, [left, right], _product_degree(left, right))

    def _forward(self, *values: Matrix) -> Matrix:
        return matmul(values[0], values[1])

    def _backward(self, index: int, G: Array, values: Values) -> Array:
        if index == 0:
            return matmul(G, transposed(values[1]))
        return matmul(transposed(values[0]), G)

    def _backward_factored(self, index: int, U: Array, V: Array, values: Values) -> Factors:
        return (U, values[1] @ V) if index == 0 else (values[0].T @ U, V)

    def _printed(self, printer: Printer) -> Printed:
        return printer.product(self, " @ ", r" \, ")


class Multiply(Expression):
    """The elementwise product of equal shapes, or of a scalar (on the left) and a matrix."""

    _is_product = True

    def __init__(self, left: Expression, right: Expression, shape: Shape) -> None:
        super().__init__(shape, [left, right], _product_degree(left, right))
        self.by_scalar = left.size == 1

    def _forward(self, *values: Matrix) -> Matrix:
        left, right = values
        if is_sparse(right) and left.shape == (1, 1):
            return right * dense(left)[0, 0]
        return dense(left) * dense(right)

    def _backward(self, index: int, G: Array, values: Values) -> Array:
        product = G * dense(values[1 - index])
        summed = index == 0 and self.by_scalar
        return product.sum(axis=(-2, -1), keepdims=True) if summed else product

    def _backward_factored(self, index: int, U: Array, V: Array, values: Values) -> Factors | None:
        if not self.by_scalar:
            return None
        if index == 1:
            return U * dense(values[0]), V
        return (U * (values[1] @ V)).sum(axis=0, keepdims=True), np.ones((1, U.shape[1]))

    def _printed(self, printer: Printer) -> Printed:
        return printer.product(self, " * ", r" \, " if self.by_scalar else r" \circ ")


class Inverse(Expression):
    """The matrix inverse: the one node that is neither linear nor a product."""

    _is_nonlinear = True

    def __init__(self, arg: Expression, complaint: str) -> None:
        super().__init__(arg.shape, [arg], math.inf if arg._degree > 0 else 0)
        self.complaint = complaint

    def _forward(self, *values: Matrix) -> Matrix:
        M = dense(values[0])
        try:
            return np.linalg.inv(M)
        except np.linalg.LinAlgError:
            if M.ndim == 2:
                return np.full(M.shape, np.nan)
            return np.array([self._forward(one) for one in M])

    def _backward(self, index: int, G: Array, values: Values) -> Array:
        W = transposed(self._forward(*values))
        return -W @ G @ W

    def _printed(self, printer: Printer) -> Printed:
        return printer.inverse(self)


class Slice(Expression):
    def __init__(self, arg: Expression, rows: slice, columns: slice, shape: Shape) -> None:
        super().__init__(shape, [arg], arg._degree)
        self.rows, self.columns = rows, columns

    def _forward(self, *values: Matrix) -> Matrix:
        M = values[0]
        if is_sparse(M):
            return M.tocsr()[self.rows, self.columns]
        return M[..., self.rows, self.columns]

    def _backward(self, index: int, G: Array, values: Values) -> Array:
        whole = np.zeros((*G.shape[:-2], *self._args[0]._dims))
        whole[..., self.rows, self.columns] = G
        return whole

    def _backward_factored(self, index: int, U: Array, V: Array, values: Values) -> Factors:
        left, right = (np.zeros((size, U.shape[1])) for size in self._args[0]._dims)
        left[self.rows], right[self.columns] = U, V
        return left, right

    def _parameters(self) -> object:
        return repr((self.rows, self.columns))


class Block(Expression):
    """A block matrix; each argument fills one (rows, columns) window, and the rest is zero."""

    def __init__(
        self, shape: Shape, blocks: Sequence[Expression], windows: Sequence[tuple[slice, slice]]
    ) -> None:
        degree = max((block._degree for block in blocks), default=-math.inf)
        super().__init__(shape, blocks, degree)
        self.windows = tuple(windows)

    def _forward(self, *values: Matrix) -> Matrix:
        stack = max((value.shape[:-2] for value in values), key=len, default=())
        whole = np.zeros((*stack, *self._dims))
        for (rows, columns), value in zip(self.windows, values, strict=True):
            whole[..., rows, columns] = dense(value)
        return whole

    def _backward(self, index: int, G: Array, values: Values) -> Array:
        rows, columns = self.windows[index]
        return G[..., rows, columns]

    def _backward_factored(self, index: int, U: Array, V: Array, values: Values) -> Factors:
        rows, columns = self.windows[index]
        return U[rows], V[columns]

    def _parameters(self) -> object:
        return repr(self.windows)


class LinearMap(Expression):
    """Any linear function of the entries: vec(result) = S vec(argument), row by row."""

    def __init__(self, S: Any, arg: Expression, shape: Shape) -> None:
        super().__init__(shape, [arg], arg._degree if S.nnz else -math.inf)
        # Below this size a dense product is quicker than SciPy's call overhead.
        self.S = S.toarray() if S.shape[0] * S.shape[1] <= 20_000 else S.tocsr()

    @staticmethod
    def _apply(S: Matrix, M: Array, dims: Shape) -> Array:
        stack = M.shape[:-2]
        flat = M.reshape(math.prod(stack), S.shape[1])
        return (S @ flat.T).T.reshape(*stack, *dims)

    def _forward(self, *values: Matrix) -> Matrix:
        return self._apply(self.S, dense(values[0]), self._dims)

    def _magnitude(self, *sizes: Matrix) -> Matrix:
        return self._apply(abs(self.S), dense(sizes[0]), self._dims)

    def _backward(self, index: int, G: Array, values: Values) -> Array:
        return self._apply(self.S.T, G, self._args[0]._dims)

    def _parameters(self) -> object:
        return id(self.S) if is_sparse(self.S) else self.S.tobytes()
