"""The terms of a transfer matrix's partial fractions that belong to one pole, with fewest states.

Ho and Kalman's realisation from a Hankel matrix, by elimination. An entry counts as zero only if
it cancels to the rounding of its own terms, so that no choice of units can hide a pole.
"""

import numpy as np
import scipy.linalg

from bmilang.numerics.arrays import Array, Vector
from bmilang.numerics.transfer.shared_roots import Factored

# Residues from rounded coefficients are proportional to about this accuracy, where they should be.
_RANK_TOLERANCE = 1e-10


def _laurent(entry: Factored, pole: complex, order: int) -> tuple[Vector, Vector]:
    """The coefficients of (s - pole)^-order, ..., (s - pole)^-1, and the sizes of their terms."""
    others = entry.poles[entry.poles != pole]
    count = len(entry.poles) - len(others)
    series = np.zeros(order, complex)
    if count:
        series[order - count] = entry.gain
    sizes = abs(series)
    if count < order:
        # A cancelled pole leaves a coefficient that is zero only to the error of the zero.
        sizes[order - count - 1] = abs(entry.gain) * entry.cancelled.get(pole, 0) / _RANK_TOLERANCE
    factors = [1 / (pole - other) * (1 / (other - pole)) ** np.arange(order) for other in others]
    for factor in factors + [np.array([pole - zero, 1]) for zero in entry.zeros]:
        series, sizes = np.convolve(series, factor)[:order], np.convolve(sizes, abs(factor))[:order]
    return series, sizes


def principal_part(table: list[list[Factored]], pole: complex) -> tuple[Array, Array, Array]:
    """A, B and C, real and upper quasi-triangular, for the pole and its conjugate."""
    outputs, inputs = len(table), len(table[0])
    order = max(int(np.sum(entry.poles == pole)) for row in table for entry in row)
    terms = np.array([[_laurent(entry, pole, order) for entry in row] for row in table])
    values, sizes = terms.transpose(2, 0, 3, 1).reshape(2, outputs, order * inputs)
    # A row lists coefficients from the highest order down, and this multiplies it by s - pole.
    shift = np.eye(order * inputs, k=inputs)
    powers = [np.linalg.matrix_power(shift, k) for k in range(order)]
    hankel, sizes = (np.vstack([M @ power for power in powers]) for M in (values, sizes.real))
    basis, pivots = _echelon(hankel, sizes, inputs)
    basis = scipy.linalg.solve_triangular(basis[:, pivots], basis)
    A = pole * np.eye(len(basis)) + np.triu((basis @ shift)[:, pivots], 1)
    B, C = basis[:, -inputs:], values[:, pivots]
    if not pole.imag:
        return A.real, B.real, C.real
    A, B, C = (np.kron(M.real, np.eye(2)) + np.kron(M.imag, [[0, -1], [1, 0]]) for M in (A, B, C))
    return A, B[:, ::2], 2 * C[::2]


def _echelon(M: Array, sizes: Array, width: int) -> tuple[Array, list[int]]:
    """A basis of the rows, and its pivots: the largest entries of each block of columns in turn."""
    basis, pivots = [], []
    for start in range(0, M.shape[1], width):
        while True:
            M = np.where(abs(M) > _RANK_TOLERANCE * sizes, M, 0)
            block = abs(M[:, start : start + width])
            if not block.any():
                break
            i, j = divmod(int(block.argmax()), width)
            j += start
            basis.append(M[i] / M[i, j])
            pivots.append(j)
            sizes = sizes + np.outer(abs(M[:, j] / M[i, j]), sizes[i])
            M = M - np.outer(M[:, j], basis[-1])
    return np.reshape(basis, (-1, M.shape[1])), pivots
