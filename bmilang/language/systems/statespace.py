"""Linear systems whose matrices are numbers or expressions."""

from __future__ import annotations

import itertools
import operator
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from types import ModuleType
from typing import Any

import numpy as np
import scipy.sparse

from bmilang._extras import require
from bmilang.errors import InputError, ModelError
from bmilang.language.atoms.blocks import bmat
from bmilang.language.atoms.matrix import reshape
from bmilang.language.data import real_data, sample_time, shape_text, time_text
from bmilang.language.expressions.algebra import as_expression
from bmilang.language.expressions.expression import Expression, holds_expression
from bmilang.numerics.arrays import Array, dense, is_sparse, largest_entry
from bmilang.numerics.systems.response import response_at

# Each state of each system has a number of its own, which its copies in connections keep.
_serials, _MOST_STATES = itertools.count(), 2**40


def zero_block(rows: int, columns: int) -> Any:
    large = rows * columns > 250_000
    return scipy.sparse.csr_array((rows, columns)) if large else np.zeros((rows, columns))


def join(rows: list[list[Any]]) -> Any:
    """Assemble blocks into an expression, a sparse or a dense matrix, as they are."""
    blocks = [block for row in rows for block in row]
    if any(isinstance(block, Expression) for block in blocks):
        return bmat(rows)
    if any(is_sparse(block) for block in blocks):
        sparse = [[scipy.sparse.csr_array(block) for block in row] for row in rows]
        return scipy.sparse.block_array(sparse, format="csr")
    return np.block(rows)


def diagonal(*blocks: Any) -> Any:
    """The block-diagonal matrix, of the same kind as `join` gives."""
    rows = [[zero_block(M.shape[0], N.shape[1]) for N in blocks] for M in blocks]
    for k, M in enumerate(blocks):
        rows[k][k] = M
    return join(rows)


def as_matrix(value: Any, name: str, vector_is_row: bool = False) -> Any:
    """Return a two-dimensional array or expression."""
    if isinstance(value, list | tuple) and holds_expression(value):
        rows = value if isinstance(value[0], list | tuple) else None
        value = bmat(rows or ([value] if vector_is_row else [[item] for item in value]))
    M = as_expression(value) if isinstance(value, Expression) else real_data(value, name)
    if M.ndim == 2:
        return M
    shape = (0, 0) if M.size == 0 else (1, M.size) if vector_is_row else (M.size, 1)
    return reshape(M, shape) if isinstance(M, Expression) else M.reshape(shape)


def fitted_block(M: Any, name: str, shape: tuple[int, int], reason: str) -> Any:
    """Return block `name` in the given shape. None, [] and a scalar 0 stand for zeros."""
    if M is None:
        return zero_block(*shape)
    M = as_matrix(M, name, vector_is_row=shape[0] == 1)
    if M.shape == shape:
        return M
    if not isinstance(M, Expression):
        empty = 0 in M.shape and (0 in shape or name[0] == "D")
        if empty or (name[0] == "D" and M.shape == (1, 1) and largest_entry(M) == 0):
            return zero_block(*shape)
    raise mismatch(M, name, shape_text(shape), reason, M.shape[::-1] == shape)


def mismatch(M: Any, name: str, wanted: str, reason: str, transposed: bool) -> Exception:
    error = ModelError if isinstance(M, Expression) else InputError
    fix = f"It looks transposed: use {name}.T." if transposed else "Check its rows and columns."
    return error(f"{name} is {shape_text(M.shape)}, but it must be {wanted} ({reason}). {fix}")


def state_matrix(A: Any) -> Any:
    A = as_matrix(A, "A")
    if A.shape[0] != A.shape[1]:
        raise mismatch(A, "A", "square", "one row and one column for each state", False)
    return A


def beside_states(M: Any, name: str, states: int, axis: int) -> Any:
    """Check an input matrix (axis 0) or an output matrix (axis 1) against the states."""
    M = as_matrix(M, name, vector_is_row=(axis == 1) != (states == 1))
    if M.shape[axis] == states:
        return M
    if M.shape == (0, 0):
        return np.zeros((states, 0) if axis == 0 else (0, states))
    wanted = f"a matrix with {states} {'columns' if axis else 'rows'}"
    raise mismatch(M, name, wanted, f"A is {states}×{states}", M.shape[1 - axis] == states)


# What operators build is made of systems, so these two modules import this one.
def _interconnect() -> ModuleType:
    from bmilang.language.systems import interconnect

    return interconnect


def _division() -> ModuleType:
    from bmilang.language.systems import division

    return division


class Arithmetic:
    """The operators of all systems."""

    __array_ufunc__ = None
    __array_priority__ = 200
    _absorbs_expressions = True

    def _response(self, points: Array) -> Array:
        """A stack of matrices, one for each value of s or z."""
        return self._system._response(points)  # type: ignore[attr-defined]

    def __call__(self, s: Any) -> Any:
        try:
            points = np.asarray(s, dtype=complex)
        except (TypeError, ValueError):
            raise InputError(
                f"G(s) takes numbers, such as 1j * w, but got {s!r:.60}. A product is G * H."
            ) from None
        values = np.moveaxis(self._response(points.ravel()), 0, -1)
        shape = points.shape if values.shape[:2] == (1, 1) else (*values.shape[:2], *points.shape)
        return values.reshape(shape) if shape else complex(values.item())

    def __mul__(self, other: Any) -> Any:
        return _interconnect().series(other, self)

    def __rmul__(self, other: Any) -> Any:
        return _interconnect().series(self, other)

    __matmul__, __rmatmul__ = __mul__, __rmul__

    def __truediv__(self, other: Any) -> Any:
        if not hasattr(other, "dt"):
            other = other if isinstance(other, Expression) else real_data(other, "The divisor")
            # A matrix is inverted; a scalar system, or a vector, is divided entry by entry.
            is_matrix = other.ndim == 2 and 1 < other.shape[0] == other.shape[1] == self.ninputs  # type: ignore[attr-defined]
            if not is_matrix and (isinstance(other, Expression) or other.any()):
                with np.errstate(all="ignore"):
                    return self * (1 / other)
        return _division().quotient(self, other)

    def __rtruediv__(self, other: Any) -> Any:
        return _division().quotient(other, self)

    def __pow__(self, exponent: Any) -> Any:
        return _division().power(_interconnect().connected(self)[0], exponent)

    def __add__(self, other: Any) -> Any:
        return _interconnect().parallel(self, other)

    __radd__ = __add__

    def __neg__(self) -> Any:
        raise NotImplementedError

    def __pos__(self) -> Any:
        return self

    def __sub__(self, other: Any) -> Any:
        return -(-self + other)

    def __rsub__(self, other: Any) -> Any:
        return -self + other


class StateSpace(Arithmetic):
    """The system x' = A x + B u, y = C x + D u, of numbers or of expressions.

    It unpacks to ``A, B, C, D``. ``G * H`` is the series connection (H first), ``G + H`` the
    parallel one, and ``G[outputs, inputs]`` selects channels. ``G / H`` and ``G ** n`` invert and
    repeat, and ``G(1j * w)`` is the response at one frequency or many.

    Parameters
    ----------
    A, B, C, D : array, sparse matrix or Expression
        D defaults to zero. With empty A, B and C the system is the static gain D.
    dt : float
        The sample time; 0 for continuous time.

    Examples
    --------
    >>> bl.StateSpace(-1.0, 1.0, 2.0)
    StateSpace(1 states, 1 inputs, 1 outputs, continuous time)
      A = [[-1.]]
      B = [[1.]]
      C = [[2.]]
      D = [[0.]]
    """

    def __init__(self, A: Any, B: Any, C: Any, D: Any = None, dt: float = 0) -> None:
        self.A = state_matrix(A)
        n = self.A.shape[0]
        self.B, self.C = beside_states(B, "B", n, 0), beside_states(C, "C", n, 1)
        if n == 0 and D is not None:
            outputs, inputs = as_matrix(D, "D", vector_is_row=True).shape
            self.B, self.C = np.zeros((0, inputs)), np.zeros((outputs, 0))
        shape = (self.C.shape[0], self.B.shape[1])
        self.D = fitted_block(D, "D", shape, "rows of C by columns of B")
        self.dt = sample_time(dt)

    @cached_property
    def _origins(self) -> Sequence[Any]:
        first = next(_serials) * _MOST_STATES
        return range(first, first + self.nstates)

    @property
    def nstates(self) -> int:
        """The number of states."""
        return self.A.shape[0]

    @property
    def ninputs(self) -> int:
        """The number of inputs."""
        return self.D.shape[1]

    @property
    def noutputs(self) -> int:
        """The number of outputs."""
        return self.D.shape[0]

    @property
    def value(self) -> StateSpace | None:
        """The numeric system at the variables' current values, or None while one has none."""
        matrices = [M.value if isinstance(M, Expression) else M for M in self]
        return None if any(M is None for M in matrices) else self._like(*matrices)

    def poles(self) -> Array:
        """The eigenvalues of A."""
        return np.linalg.eigvals(self._numbers("poles")[0])

    def to_control(self) -> Any:
        """The same system as a python-control `StateSpace`."""
        control = require("control", "control", "to_control")
        return control.ss(*self._numbers("to_control"), self.dt)

    def _like(self, *matrices: Any) -> StateSpace:
        A, B, C, D = matrices
        return StateSpace(A, B, C, D, self.dt)._from(self._origins)

    def _renewed(self) -> StateSpace:
        """The same matrices, with states that are copies of no others."""
        return StateSpace(self.A, self.B, self.C, self.D, self.dt)

    def _from(self, origins: Sequence[Any]) -> StateSpace:
        """Say which system each state is a copy of, and which of its states."""
        self._origins = origins
        return self

    def _mapped(self, change: Callable[[Expression], Expression]) -> StateSpace:
        matrices = [change(M) if isinstance(M, Expression) else M for M in self]
        return self if all(map(operator.is_, matrices, self)) else self._like(*matrices)

    def _numbers(self, caller: str) -> list[Array]:
        numeric = self.value
        if numeric is None:
            raise ModelError(f"{caller} needs numbers, but a variable has no value; solve first.")
        return [dense(M) for M in numeric]

    def _expressions(self) -> list[Expression]:
        return [as_expression(M) for M in self]

    def __iter__(self) -> Iterator[Any]:
        return iter((self.A, self.B, self.C, self.D))

    def __getitem__(self, key: Any) -> StateSpace:
        return _interconnect().select(self, key)

    def __neg__(self) -> StateSpace:
        return self._like(self.A, self.B, -self.C, -self.D)

    def _response(self, points: Array) -> Array:
        return response_at(*self._numbers("Evaluating a system"), points)  # type: ignore[call-arg]

    def _summary(self) -> str:
        sizes = f"{self.nstates} states, {self.ninputs} inputs, {self.noutputs} outputs"
        return f"StateSpace({sizes}, {time_text(self.dt)})"

    def __repr__(self) -> str:
        if max(self.nstates, self.ninputs, self.noutputs) > 12 or any(map(is_sparse, self)):
            return self._summary()
        shown = [(name, M) for name, M in zip("ABCD", self, strict=True) if M.size]
        lines = (f"  {name} = " + str(M).replace("\n", "\n      ") for name, M in shown)
        return "\n".join([self._summary(), *lines])


def gain(D: Any, dt: float = 0) -> StateSpace:
    """The static system y = D u."""
    empty = np.zeros((0, 0))
    return StateSpace(empty, empty, empty, D, dt)
