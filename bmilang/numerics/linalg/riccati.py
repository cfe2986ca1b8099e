"""Stabilising solutions of algebraic Riccati equations with an indefinite quadratic term.

Laub, A Schur method for solving algebraic Riccati equations. Benner, Symplectic balancing of
Hamiltonian matrices. Kleinman, On an iterative technique for Riccati equation computations.
Van Dooren, A generalized eigenvalue approach for solving Riccati equations.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import scipy.linalg
from numpy.linalg import LinAlgError

from bmilang.numerics.arrays import EPS, Array, Vector, symmetric
from bmilang.numerics.clock import checkpoint
from bmilang.numerics.linalg.balancing import balancing_scales, power_of_two, symplectic_scales
from bmilang.numerics.linalg.lyapunov import Lyapunov

ACCURATE = 1e-13  # relative residuals: no other method is tried below this one,
ACCEPTABLE = 1e-11  # and above this one the matrix is no solution


def solve_riccati(
    A: Array, B: Array, Q: Array, R: Array, S: Array, *, discrete: bool = False
) -> Array:
    """Return the stabilising solution P of one of

        A'P + PA + Q - (PB + S) R⁻¹ (PB + S)' = 0,
        A'PA - P + Q - (A'PB + S) (R + B'PB)⁻¹ (A'PB + S)' = 0    (`discrete`).

    R is symmetric, of any inertia. Without columns in B this is a Lyapunov equation, and A must be
    stable. Raises `numpy.linalg.LinAlgError` if there is no stabilising solution. That may
    also happen if the equation is within about eps·‖A‖/(slowest decay rate) of having none.
    """
    A, B, Q, R, S = (np.asarray(M, dtype=float) for M in (A, B, Q, R, S))
    if not len(A):
        return np.zeros((0, 0))
    if not all(np.isfinite(M).all() for M in (A, B, Q, R, S)):
        raise LinAlgError("the Riccati equation has entries that are not finite")
    given = _Equation(A, B, symmetric(Q), symmetric(R), S, discrete)
    best, best_error = None, ACCEPTABLE
    with np.errstate(all="ignore"):
        for scales, equation, P in _first_guesses(given):
            try:
                P, error = _refine(equation, P)
            except LinAlgError:
                continue
            if error <= best_error:
                best, best_error = P / scales / scales[:, None], error
            if error <= ACCURATE:
                break
    if best is None:
        raise LinAlgError("the Riccati equation has no stabilising solution")
    return best


@dataclass(frozen=True)
class _Equation:
    A: Array
    B: Array
    Q: Array
    R: Array
    S: Array
    discrete: bool

    def rescaled(self, d: Vector) -> _Equation:
        """The equation in the state x / d, whose solution is P * d * d'."""
        column = d[:, None]
        A, B, Q, S = self.A * d / column, self.B / column, self.Q * d * column, self.S * column
        return _Equation(A, B, Q, self.R, S, self.discrete)

    def reduced(self) -> tuple[Array, Array, Array]:
        """Return F, G = B R⁻¹ B' and W of the same equation without cross term."""
        n = len(self.A)
        solved = np.linalg.solve(self.R, np.hstack([self.B.T, self.S.T]))
        if not np.isfinite(solved).all():
            raise LinAlgError("R is singular")
        G, W = self.B @ solved[:, :n], self.Q - self.S @ solved[:, n:]
        return self.A - self.B @ solved[:, n:], symmetric(G), symmetric(W)

    def residual(self, P: Array) -> tuple[Array, float, Array]:
        """Return the residual, its size relative to the terms in it, and the closed loop."""
        A, B, sizes = self.A, self.B, np.abs(self.A)
        if self.discrete:
            PB = P @ B
            linear, N, R = A.T @ P @ A - P, A.T @ PB + self.S, self.R + B.T @ PB
            terms = sizes.T @ np.abs(P) @ sizes + np.abs(P)
            N_terms = sizes.T @ np.abs(P) @ np.abs(B) + np.abs(self.S)
        else:
            linear, N, R = 2 * P @ A, P @ B + self.S, self.R
            terms = 2 * symmetric(np.abs(P) @ sizes)
            N_terms = np.abs(P) @ np.abs(B) + np.abs(self.S)
        gain = np.linalg.solve(R, N.T)
        residual = symmetric(linear + self.Q - N @ gain)
        terms += np.abs(self.Q) + symmetric(N_terms @ np.abs(gain))
        # Judge each state on its own scale, or the slow ones would not count.
        rows = terms.max(axis=1)
        rows = np.sqrt(np.maximum(rows, max(1e-8 * rows.max(), 1e-300)))
        return residual, float(np.abs(residual / rows / rows[:, None]).max()), A - B @ gain


def _first_guesses(given: _Equation) -> Iterator[tuple[Vector, _Equation, Array]]:
    """Yield state scales, the equation in them and a rough solution, by ever dearer means."""
    n, m = given.B.shape
    scales = _scales_for(given) if m else balancing_scales(given.A)
    equation = given.rescaled(scales)
    if m:
        try:
            P = _hamiltonian_solution(equation)
            yield scales, equation, P
            # The invariant subspace is best conditioned where P has a unit diagonal.
            diagonal = np.abs(P.diagonal())
            better = scales * power_of_two(np.maximum(diagonal, EPS * diagonal.max()) ** -0.5)
            if np.isfinite(better).all():
                rescaled = given.rescaled(better)
                yield better, rescaled, _hamiltonian_solution(rescaled)
        except LinAlgError:
            pass
    # With a stable A and a definite R, Newton's method converges from the cost of no feedback.
    with suppress(LinAlgError):
        yield scales, equation, Lyapunov(equation.A, equation.discrete).solve(equation.Q)
    if m and (2 * n + m <= 200 or np.linalg.matrix_rank(given.R, hermitian=True) < m):
        try:
            yield scales, equation, _pencil_solution(equation)
        except (LinAlgError, ValueError):
            return


def _scales_for(equation: _Equation) -> Vector:
    try:
        F, G, W = equation.reduced()
    except LinAlgError:
        F, G, W = equation.A, equation.B @ equation.B.T, equation.Q
    sizes = np.abs(np.block([[F, G], [W, F.T]]))
    if G.any() and W.any():
        np.fill_diagonal(sizes, 0.0)
    return symplectic_scales(sizes)


def _hamiltonian_solution(equation: _Equation) -> Array:
    checkpoint()
    F, G, W = equation.reduced()
    n = len(F)
    if equation.discrete:
        # The Cayley transform of the symplectic pencil is Hamiltonian, with the same subspace.
        identity, zero = np.eye(n), np.zeros((n, n))
        M, L = np.block([[F, zero], [-W, identity]]), np.block([[identity, G], [zero, F.T]])
        H = np.linalg.solve(M + L, M - L)
    else:
        H = np.block([[F, -G], [-W, -F.T]])
    if not np.isfinite(H).all():
        raise LinAlgError("the Hamiltonian overflows")
    _, U, stable = scipy.linalg.schur(H, sort="lhp")
    if stable != n:
        raise LinAlgError("the Hamiltonian has imaginary eigenvalues")
    return symmetric(np.linalg.solve(U[:n, :n].T, U[n:, :n].T))


def _pencil_solution(equation: _Equation) -> Array:
    """The QZ method on the extended pencil, which does not invert R."""
    checkpoint()
    solve = scipy.linalg.solve_discrete_are
    if not equation.discrete:
        solve = scipy.linalg.solve_continuous_are
    return solve(equation.A, equation.B, equation.Q, equation.R, s=equation.S)


def _refine(equation: _Equation, P: Array) -> tuple[Array, float]:
    """Take Newton steps while they help; return the best stabilising iterate and its residual."""
    best, best_error, setbacks = P, np.inf, 0
    for _ in range(50):
        checkpoint()
        try:
            residual, error, closed = equation.residual(P)
            lyapunov = Lyapunov(closed, equation.discrete)
        except LinAlgError:
            break
        setbacks = 0 if error < 0.7 * best_error else setbacks + 1
        if error < best_error:
            best, best_error = P, error
        if error <= 50 * EPS or setbacks >= (1 if best_error < ACCURATE else 6):
            break
        P = P + lyapunov.solve(residual)
    return best, best_error
