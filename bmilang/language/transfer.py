"""Transfer functions, realised in state space."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.linalg

from bmilang.errors import InputError, ModelError
from bmilang.language.algebra import as_expression
from bmilang.language.atoms import reshape
from bmilang.language.blocks import hstack
from bmilang.language.data import real_data
from bmilang.language.expression import Expression
from bmilang.language.statespace import StateSpace, diagonal, gain, holds_expression, join
from bmilang.numerics.arrays import Array

# A direction that is this much weaker than the others counts as a copy of them.
_RANK_TOLERANCE = 1e-10


def tf(num: Any, den: Any, dt: float = 0) -> StateSpace:
    """A transfer function, or a matrix of them, as a `StateSpace`.

    Parameters
    ----------
    num, den : list
        Coefficients from the highest power down: numbers or scalar expressions. For a matrix,
        ``num[i][j]`` is the list from input j to output i, and `den` is either nested likewise or
        one list for all. A numeric matrix is realised with as few states as possible.
    dt : float
        The sample time; 0 for continuous time.

    Examples
    --------
    >>> tf([1, 2], [1, 4, 3]).poles()
    array([-3., -1.])
    >>> print(tf([[[1], [2]], [[3], [6]]], [1, 1]))
    StateSpace(1 states, 2 inputs, 2 outputs)
    """
    return transfer_matrix(num if _is_table(num) else [[num]], den, dt)


def zpk(zeros: Any, poles: Any, gain: Any, dt: float = 0) -> StateSpace:
    """The transfer function gain · Π(s - zero) / Π(s - pole), as a `StateSpace`.

    Zeros and poles are numbers, the complex ones in conjugate pairs; the gain may be an expression.

    Examples
    --------
    >>> zpk([], [-1 + 2j, -1 - 2j], 5.0).poles().round(12)
    array([-1.+2.j, -1.-2.j])
    """
    numerator, denominator = _with_roots(zeros, "zeros"), _with_roots(poles, "poles")
    if as_expression(gain, "The gain").size != 1:
        raise InputError("The gain of zpk must be a scalar; for a matrix, multiply the result.")
    return tf(numerator, denominator, dt) * gain


def transfer_matrix(num: Any, den: Any, dt: float = 0) -> StateSpace:
    """Realise the table num[i][j] / den[i][j]; `den` may also be one polynomial."""
    rows, columns = len(num), len(num[0])
    den = den if _is_table(den) else [[den] * columns] * rows
    if len(den) != rows or any(not _is_list(r) or len(r) != columns for r in (*num, *den)):
        raise InputError(
            f"num and den must both be {rows}×{columns} tables of coefficient lists: one row for "
            "each output, one column for each input."
        )
    entries = [_scalar(num[i][j], den[i][j], dt) for i in range(rows) for j in range(columns)]
    if len(entries) == 1:
        return entries[0]
    A, B, C, D = (diagonal(*blocks) for blocks in zip(*entries, strict=True))
    fan, add = np.tile(np.eye(columns), (rows, 1)), np.repeat(np.eye(rows), columns, axis=1)
    system = StateSpace(A, B @ fan, add @ C, add @ D @ fan, dt)
    return system if holds_expression(list(system)) else _minimal(system)


def right_fraction(N: Sequence[Any], D: Sequence[Any], dt: float) -> StateSpace:
    """N(s) D(s)⁻¹ in block companion form, for a monic D.

    Both list matrices from the highest power down, and D leaves out its leading identity.
    """
    outputs, inputs = N[0].shape
    if not D:
        return gain(N[0], dt)
    padded: list[Any] = [np.zeros((outputs, inputs))] * (len(D) + 1 - len(N)) + list(N)
    direct, *rest = padded
    n = len(D) * inputs
    feedback, C = join([list(D)]), join([rest])
    A = join([[-feedback], [np.eye(n - inputs, n)]])
    return StateSpace(
        A, np.eye(n, inputs), C - direct @ feedback if len(N) > len(D) else C, direct, dt
    )


def _is_list(value: Any) -> bool:
    return isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim > 0)


def _is_table(value: Any) -> bool:
    return _is_list(value) and len(value) > 0 and _is_list(value[0]) and len(value[0]) > 0


def coefficient_list(polynomial: Any, name: str) -> list[Any]:
    """The coefficients as 1×1 matrices, without leading zeros."""
    if isinstance(polynomial, Expression):
        polynomial = list(hstack([polynomial])) if polynomial.ndim < 2 else [polynomial]
    found = []
    for item in polynomial if _is_list(polynomial) else [polynomial]:
        entry: Any = item if isinstance(item, Expression) else real_data(item, name)
        if entry.size != 1:
            raise InputError(f"{name} must be a flat list of scalars, from the highest power down.")
        found.append(reshape(item, (1, 1)) if isinstance(item, Expression) else entry.reshape(1, 1))
    while found and isinstance(found[0], np.ndarray) and not found[0].any():
        del found[0]
    return found


def _scalar(num: Any, den: Any, dt: float) -> StateSpace:
    numerator, denominator = (
        coefficient_list(num, "The numerator"),
        coefficient_list(den, "The denominator"),
    )
    if not denominator:
        raise InputError("The denominator is zero; give it a nonzero coefficient.")
    if not numerator:
        return gain(0.0, dt)
    if len(numerator) > len(denominator):
        error = ModelError if holds_expression(numerator + denominator) else InputError
        fix = "delay it by a factor 1/z" if dt else "add a fast pole, a factor 1/(τs + 1),"
        raise error(
            f"The transfer function is improper: its numerator has degree {len(numerator) - 1} and "
            f"its denominator {len(denominator) - 1}. For each degree in excess, {fix} so that it "
            "has a state-space form."
        )
    lead, *rest = denominator
    if isinstance(lead, Expression) or lead.item() != 1:
        numerator, rest = [c / lead for c in numerator], [c / lead for c in rest]
    system = right_fraction(numerator, rest, dt)
    return system if holds_expression(list(system)) or not rest else _balanced(system)


def _with_roots(roots: Any, name: str) -> Array:
    try:
        polynomial = np.atleast_1d(np.poly(np.asarray(roots, dtype=complex).reshape(-1)))
    except (TypeError, ValueError, ModelError):
        raise InputError(f"The {name} must be a list of numbers; for expressions use tf.") from None
    if abs(polynomial.imag).max() > 1e-10 * abs(polynomial).max():
        raise InputError(f"The complex {name} must come in conjugate pairs; add the missing one.")
    return polynomial.real


def _balanced(system: StateSpace) -> StateSpace:
    """Scale the states by powers of two, since a companion form spans many orders of magnitude."""
    A, B, C, D = system
    with np.errstate(invalid="ignore"):
        scale = scipy.linalg.matrix_balance(A, permute=False, separate=True)[1][0]
    B, C = B / scale[:, None], C * scale
    even = 2.0 ** np.round(np.log2((abs(C).max() or abs(B).max()) / abs(B).max()) / 2)
    return system._like(A * scale / scale[:, None], B * even, C / even, D)


def _minimal(system: StateSpace) -> StateSpace:
    A, B, C, D = system
    A, B, C = _reachable(A, B, C)
    A, C, B = (M.T for M in _reachable(A.T, C.T, B.T))
    return system if len(A) == system.nstates else system._like(A, B, C, D)


def _reachable(A: Array, B: Array, C: Array) -> tuple[Array, Array, Array]:
    """The part that the inputs reach, by an orthogonal staircase."""
    basis = np.zeros((len(A), 0))
    lengths = np.linalg.norm(B, axis=0)
    block, size = B / np.where(lengths > 0, lengths, 1.0), 1.0
    while block.size and basis.shape[1] < len(A):
        for _ in range(2):
            block = block - basis @ (basis.T @ block)
        U, strengths, _ = np.linalg.svd(block, full_matrices=False)
        new = U[:, strengths > _RANK_TOLERANCE * size]
        basis, block, size = np.hstack([basis, new]), A @ new, abs(A).max()
    return (A, B, C) if basis.shape[1] == len(A) else (basis.T @ A @ basis, basis.T @ B, C @ basis)
