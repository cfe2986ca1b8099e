"""What an expression's operators and methods build, with NumPy's rules for shapes."""

import itertools
import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse

from bmilang.errors import ModelError
from bmilang.language.data import real_data, shape_text
from bmilang.language.expressions.complex import Complex, as_product, is_complex, on_each_part, part
from bmilang.language.expressions.expression import Expression, Shape
from bmilang.language.expressions.functions import Reciprocal
from bmilang.language.expressions.graph import evaluate, evaluate_with_magnitude, generic_point
from bmilang.language.expressions.nodes import (
    Add,
    Block,
    Constant,
    Inverse,
    LinearMap,
    MatMul,
    Multiply,
    Scale,
    Slice,
    Transpose,
)
from bmilang.numerics.arrays import Array, dense
from bmilang.numerics.memory import require_memory

# Sums are kept flat up to this length, so that one built in a loop gives a shallow graph.
_LONGEST_FLAT_SUM = 256
# An imaginary part this small beside the terms that made it is rounding.
_ROUNDING = 1e-12
# A number and its two indices.
_BYTES_PER_NONZERO = 24


def as_operand(value: Any, name: str = "A constant") -> Expression:
    """An expression that may be complex."""
    if is_complex(value) and not isinstance(value, Expression):
        data = np.asarray(value) if isinstance(value, list | tuple) else value
        return Complex(as_expression(data.real, name), as_expression(data.imag, name))
    return value if isinstance(value, Expression) else as_expression(value, name)


def as_expression(value: Any, name: str = "A constant") -> Expression:
    """A real expression. A complex one will do if it is real in fact, as x.H @ P @ x is."""
    if isinstance(value, Complex):
        real, imaginary = value._args
        sample = generic_point(value.variables())
        sizes = sum(evaluate_with_magnitude(M, sample)[1] for M in value._args)
        if (abs(dense(evaluate(imaginary, sample))) > _ROUNDING * sizes).any():
            raise ModelError(
                f"{value!s:.60} is complex, and a real expression is needed here. Take bl.real, "
                "bl.imag or bl.abs of it."
            )
        return real
    if isinstance(value, Expression):
        return value
    if getattr(value, "_is_algebraic", False):
        return value._as_expression()
    if getattr(value, "_absorbs_expressions", False):
        raise ModelError(
            f"{value!s:.60} is not a matrix expression. A measure can be minimised, added or "
            "bounded with <=; a system unpacks into A, B, C, D."
        )
    return Constant(real_data(value, name, ModelError))


def shown_as(result: Expression, text: str, latex: str, *operands: Expression) -> Expression:
    """Make a newly built node print as the atom that the user wrote."""
    if not any(result is operand for operand in operands):
        result._display = (text, latex, operands)
    return result


def called(name: str, result: Expression, *operands: Expression) -> Expression:
    """Make a newly built node print as a call."""
    slots, latex = ", ".join(["{}"] * len(operands)), name.replace("_", r"\_")
    return shown_as(
        result, f"{name}({slots})", rf"\operatorname{{{{{latex}}}}}\left({slots}\right)", *operands
    )


def describe(expression: Expression) -> str:
    return f"{expression!s:.80} is {shape_text(expression.shape)}"


def gather(arg: Expression, positions: Array) -> Expression:
    """Pick entries by their row-major positions; a position of -1 gives a zero."""
    flat = np.ravel(positions)
    rows = np.flatnonzero(flat >= 0)
    S = scipy.sparse.csr_array((np.ones(len(rows)), (rows, flat[rows])), (len(flat), arg.size))
    return LinearMap(S, arg, np.shape(positions))


def positions_of(arg: Expression) -> Array:
    return np.arange(arg.size).reshape(arg.shape)


def broadcast(arg: Expression, shape: Shape) -> Expression:
    if arg.shape == shape:
        return arg
    if isinstance(arg, Constant):
        result: Expression = Constant(np.broadcast_to(dense(arg.data).reshape(arg.shape), shape))
    else:
        result = gather(arg, np.broadcast_to(positions_of(arg), shape))
    return shown_as(result, "{}", "{}", arg)


def common_shape(left: Expression, right: Expression, verb: str, hint: str = "") -> Shape:
    """Scalars spread over any shape. Anything else must match, or be a row of a matrix."""
    a, b = left.shape, right.shape
    if a == b or (right.size == 1 and len(b) <= len(a)) or (len(a) == 2 and a[1:] == b):
        return a
    if (left.size == 1 and len(a) <= len(b)) or (len(b) == 2 and b[1:] == a):
        return b
    if len(a) == 2 and a[::-1] == b:
        hint = " One of them may need .T."
    raise ModelError(
        f"Cannot {verb}: {describe(left)} and {describe(right)}. The shapes must match.{hint}"
    )


def is_zero_scalar(expression: Expression) -> bool:
    return isinstance(expression, Constant) and not expression.shape and expression._degree < 0


@on_each_part(2)
def add(first: Any, second: Any) -> Expression:
    left, right = as_expression(first), as_expression(second)
    if is_zero_scalar(left) or is_zero_scalar(right):
        return right if is_zero_scalar(left) else left
    shape = common_shape(left, right, "add")
    left, right = broadcast(left, shape), broadcast(right, shape)
    flat = type(left) is Add and left._display is None and len(left._args) < _LONGEST_FLAT_SUM
    terms = (*left._args, right) if flat else (left, right)
    return Add(shape, terms, max(left._degree, right._degree))


@on_each_part(2)
def subtract(first: Any, second: Any) -> Expression:
    left, right = as_expression(first), as_expression(second)
    common_shape(left, right, "subtract")
    return left if is_zero_scalar(right) else add(left, Scale(-1.0, right))


@as_product
def multiply(first: Any, second: Any) -> Expression:
    left, right = as_expression(first), as_expression(second)
    shape = common_shape(left, right, "multiply entry by entry", " For a matrix product use @.")
    if right.size == 1 and (left.size > 1 or isinstance(right, Constant)):
        left, right = right, left
    right = broadcast(right, shape)
    if left.size != 1:
        return Multiply(broadcast(left, shape), right, shape)
    if isinstance(left, Constant):
        return Scale(float(dense(left.data)[0, 0]), right)
    return Multiply(left, right, shape)


def divide(first: Any, second: Any) -> Expression:
    if is_complex(second):
        z = as_operand(second)
        return divide(multiply(first, z.conj()), z.real**2 + z.imag**2)
    if is_complex(first):
        z = as_operand(first)
        return Complex(divide(z.real, second), divide(z.imag, second))
    left, right = as_expression(first), as_expression(second)
    if right._degree <= 0:
        divisor = dense(evaluate(right, _zeros(right))).reshape(right.shape)
        if not divisor.all():
            raise ModelError(f"Division of {left!s:.60} by zero; check the divisor.")
        return multiply(left, 1 / divisor)
    if min(right._dims) > 1:
        raise ModelError(
            f"Cannot divide by a matrix of variables: {describe(right)}. Divide by a scalar "
            "or a vector, or write bl.inv(X) for the inverse."
        )
    complaint = f"{right!s:.60} is zero and cannot divide"
    quotient = multiply(left, Inverse(right, complaint) if right.size == 1 else Reciprocal(right))
    return shown_as(quotient, "({}) / ({})", r"\frac{{{}}}{{{}}}", left, right)


def _zeros(expression: Expression) -> Any:
    return {variable: np.zeros(variable._dims) for variable in expression.variables()}


@as_product
def matmul(first: Any, second: Any) -> Expression:
    left, right = as_expression(first), as_expression(second)
    if not left.shape or not right.shape:
        raise ModelError(
            f"@ needs matrices or vectors, but {describe(right if left.shape else left)}; "
            "use * to scale."
        )
    if left.shape[-1] != right.shape[0]:
        raise ModelError(
            f"Cannot multiply: {describe(left)} and {describe(right)}. The columns of the first "
            "must match the rows of the second; check the order and the transposes."
        )
    shape = left.shape[:-1] + right.shape[1:]
    if left.ndim == 2:
        return MatMul(left, right, shape)
    return shown_as(MatMul(Transpose(right), left, shape), "({}) @ ({})", "({})({})", left, right)


def whole_power(base: Expression, exponent: int) -> Expression:
    if exponent < 0:
        return divide(1.0, whole_power(base, -exponent))
    if exponent == 0:
        return Constant(np.ones(base.shape))
    result, squared, remaining = None, base, exponent
    while remaining:
        if remaining % 2:
            result = squared if result is None else multiply(result, squared)
        remaining //= 2
        squared = multiply(squared, squared)
    assert result is not None
    form = "({})" if base._args else "{}"
    return shown_as(result, f"{form}**{exponent}", f"{{{{{form}}}}}^{{{{{exponent}}}}}", base)


@on_each_part()
def transpose(arg: Expression) -> Expression:
    if arg.ndim < 2 or getattr(arg, "symmetric", False):
        return arg
    if type(arg) is Transpose and arg._args[0].ndim == 2:
        return arg._args[0]
    return Transpose(arg)


@on_each_part()
def index(arg: Expression, key: Any) -> Expression:
    items = key if isinstance(key, tuple) else (key,)
    # A zero-strided view tells the shape, and raises NumPy's own IndexError, at no cost.
    shape = np.broadcast_to(0.0, arg.shape)[key].shape
    if all(isinstance(item, slice | numbers.Integral) and item is not True for item in items):
        rows, columns = (_as_slice(item) for item in (*items, slice(None), slice(None))[:2])
        if len(shape) == 1 and not isinstance(items[0], slice):
            length = shape[0]
            result: Expression = Transpose(Slice(arg, rows, columns, (1, length)), shape)
        else:
            result = Slice(arg, rows, columns, shape)
    elif len(shape) > 2:
        raise ModelError("This index gives more than two dimensions; expressions have at most two.")
    else:
        result = gather(arg, positions_of(arg)[key])
    label = ", ".join(map(_index_text, items))
    operand = "({})" if arg._args else "{}"
    return shown_as(result, f"{operand}[{label}]", f"{{{{{operand}}}}}_{{{{{label}}}}}", arg)


def _as_slice(item: Any) -> slice:
    return item if isinstance(item, slice) else slice(int(item), int(item) + 1 or None)


def _index_text(item: Any) -> str:
    if isinstance(item, slice):
        ends = ["" if end is None else str(end) for end in (item.start, item.stop, item.step)]
        return ":".join(ends if item.step else ends[:2])
    return str(item) if isinstance(item, numbers.Integral) else "..."


def square(X: Any, caller: str) -> Expression:
    X = as_operand(X)
    if X._dims[0] != X._dims[1]:
        raise ModelError(f"{caller} needs a square matrix, but {describe(X)}.")
    return X


def real(X: Any) -> Expression:
    return as_expression(part(X, False))


def imag(X: Any) -> Expression:
    return as_expression(part(X, True))


def conj(X: Any) -> Expression:
    X = as_operand(X)
    return called("conj", Complex(real(X), -imag(X)), X) if is_complex(X) else X


@on_each_part()
def trace(X: Any) -> Expression:
    X = square(X, "trace")
    total = summed(gather(X, np.arange(X._dims[0]) * (X._dims[0] + 1)))
    return shown_as(total, "trace({})", r"\operatorname{{tr}}\left({}\right)", X)


@on_each_part()
def summed(X: Any, axis: int | None = None, keepdims: bool = False) -> Expression:
    X = as_expression(X)
    if axis is not None and not -X.ndim <= axis < X.ndim:
        raise ModelError(f"There is no axis {axis}: {describe(X)}.")
    shape = np.broadcast_to(0.0, X.shape).sum(axis, keepdims=True).shape
    count = int(np.prod(shape))
    targets = np.broadcast_to(np.arange(count).reshape(shape), X.shape).ravel()
    S = scipy.sparse.csr_array((np.ones(X.size), (targets, np.arange(X.size))), (count, X.size))
    result = LinearMap(S, X, shape if keepdims else () if axis is None or X.ndim < 2 else (count,))
    return shown_as(result, "sum({})", r"\sum\left({}\right)", X)


@on_each_part()
def reshape(X: Any, shape: int | Shape, order: str = "C") -> Expression:
    X = as_expression(X)
    if order not in ("C", "F"):
        raise ModelError(f'The order is "C" for rows or "F" for columns, not {order!r}.')
    try:
        positions = positions_of(X).reshape(shape, order="C" if order == "C" else "F")
    except ValueError:
        positions = np.empty((0, 0, 0))
    if positions.ndim > 2:
        raise ModelError(f"Cannot reshape to {shape}: {describe(X)}.")
    latex = r"\operatorname{{reshape}}\left({}\right)"
    return shown_as(gather(X, positions), f"reshape({{}}, {positions.shape})", latex, X)


def identity(n: int) -> Expression:
    require_memory(_BYTES_PER_NONZERO * n, f"An identity of size {n:,}", "Check the size.")
    return Constant(np.eye(n) if n <= 64 else scipy.sparse.eye_array(n, format="csr"), "I")


def placed(
    grid: Sequence[Sequence[Expression | None]], heights: Sequence[int], widths: Sequence[int]
) -> Expression:
    """The block matrix of real blocks that are known to fit. None is a zero block."""
    row_slices, column_slices = _slices(heights), _slices(widths)
    filled = [
        (block, (row_slices[i], column_slices[j]))
        for i, row in enumerate(grid)
        for j, block in enumerate(row)
        if block is not None
    ]
    blocks = [block for block, _ in filled]
    shape = (row_slices[-1].stop, column_slices[-1].stop)
    cells = [["0" if block is None else "{}" for block in row] for row in grid]
    text = "bmat([" + ", ".join("[" + ", ".join(row) + "]" for row in cells) + "])"
    latex = r"\begin{{bmatrix}}" + r" \\ ".join(map(" & ".join, cells)) + r"\end{{bmatrix}}"
    return shown_as(Block(shape, blocks, [window for _, window in filled]), text, latex, *blocks)


def tiled(grid: Sequence[Sequence[Expression]]) -> Expression:
    """The same with no block left out."""
    return placed(grid, [row[0]._dims[0] for row in grid], [top._dims[1] for top in grid[0]])


def as_rows(*matrices: Expression) -> Expression:
    """A row for each of some real matrices of one size, which holds its entries."""
    return tiled([[Transpose(reshape(M, -1))] for M in matrices])


def concatenated(pieces: Sequence[Expression]) -> Expression:
    """One vector from real scalars and vectors."""
    sizes = [piece.size for piece in pieces]
    joined = Block((sum(sizes),), pieces, [(rows, slice(0, 1)) for rows in _slices(sizes)])
    cells = ", ".join(["{}"] * len(pieces))
    return shown_as(joined, f"hstack([{cells}])", rf"\left({cells}\right)", *pieces)


def _slices(sizes: Sequence[int]) -> list[slice]:
    ends = itertools.accumulate(sizes, initial=0)
    return list(itertools.starmap(slice, itertools.pairwise(ends)))
