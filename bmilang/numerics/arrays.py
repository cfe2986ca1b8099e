"""Array types, and products that treat dense, stacked and sparse operands alike."""

from typing import Any, TypeAlias

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Vector: TypeAlias = NDArray[Any]
Matrix: TypeAlias = Any  # a NumPy array or a SciPy sparse array

EPS = float(np.finfo(float).eps)
PRINTED_DIGITS = 10


def is_sparse(M: Matrix) -> bool:
    return not isinstance(M, np.ndarray) and scipy.sparse.issparse(M)


def dense(M: Matrix) -> Array:
    return M.toarray() if is_sparse(M) else M


def transposed(M: Matrix) -> Matrix:
    """Transpose a matrix, or each matrix of a stack."""
    return M.swapaxes(-1, -2) if isinstance(M, np.ndarray) else M.T


def symmetric(M: Array) -> Array:
    """The symmetric part of a matrix, or of each matrix of a stack."""
    return (M + transposed(M)) / 2


def adjoint(M: Matrix) -> Matrix:
    """Conjugate and transpose a matrix, or each matrix of a stack."""
    return transposed(M).conj()


def matmul(left: Matrix, right: Matrix) -> Matrix:
    """Multiply; SciPy's sparse arrays do not broadcast over a stack, so fold it into columns."""
    if right.ndim > 2 and is_sparse(left):
        columns = np.moveaxis(right, -2, 0)
        product = left @ columns.reshape(len(columns), int(np.prod(columns.shape[1:])))
        return np.moveaxis(product.reshape(left.shape[0], *columns.shape[1:]), 0, -2)
    if left.ndim > 2 and is_sparse(right):
        return transposed(matmul(right.T, transposed(left)))
    return left @ right


def largest_entry(M: Matrix) -> float:
    entries = M.tocoo().data if is_sparse(M) else M
    return float(np.abs(entries).max(initial=0.0))


def rounded(values: Array) -> Array:
    """The entries as they are once printed, to `PRINTED_DIGITS`, and typed in again."""
    return np.reshape([float(f"{v:.{PRINTED_DIGITS - 1}e}") for v in values.flat], values.shape)
