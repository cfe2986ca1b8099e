"""The worst disturbances that a measurement does not see, as candidates for a witness.

Everything here may decide ranks by thresholds, since what it finds is checked afterwards.

Van Dooren, The generalized eigenstructure problem in linear system theory. Hammarling, Numerical
solution of the stable, non-negative definite Lyapunov equation.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.linalg
from scipy.linalg import lapack

from bmilang.numerics.arrays import EPS, Array, Vector, adjoint
from bmilang.numerics.clock import checkpoint
from bmilang.numerics.hinf.full_order_witness import Behaviour, Trajectory
from bmilang.numerics.linalg.balancing import symplectic_scales
from bmilang.numerics.linalg.riccati import solve_riccati

# Rounding moves a double eigenvalue by about 1e-8 of its size, and a fourfold one by 1e-4.
_NEAR_AXIS, _CLUSTER = 1e-6, 1e-3
# At one point, singular values below these shares of the largest are taken for zero in turn.
_RANK_DROPS = (1e-8, 1e-14)
# The rounding in a simple eigenvalue, as a share of its matrix's largest entry.
_NOISE = 100 * EPS


class Family(NamedTuple):
    """The trajectories V exp(Λt) b for t ≤ 0. Λ is upper triangular, and antistable."""

    V: Array
    motion: Array

    def energy_factor(self, signal: Array) -> Array:
        """U such that `signal` exp(Λt) b has the energy ‖Ub‖², by Hammarling's method."""
        T, U = self.motion, np.zeros_like(self.motion)
        for j, point in enumerate(T.diagonal()):
            checkpoint()
            first, signal = signal[:, 0], signal[:, 1:]
            U[j, j] = size = np.linalg.norm(first) / np.sqrt(2 * point.real)
            if size and signal.size:
                right = first.conj() @ signal / size - size * T[j, j + 1 :]
                U[j, j + 1 :] = _solved(T[j + 1 :, j + 1 :], point.conjugate(), right, trans=1)
                signal = signal - np.outer(first / size, U[j, j + 1 :])
        return U

    def member(self, b: Vector) -> Trajectory | None:
        """The trajectory from b. Each orthonormal function takes one mode out of what is left."""
        if not b.any():
            return None
        T, factor = self.motion, np.zeros_like(self.motion)
        points = T.diagonal().copy()
        for j in reversed(range(len(b))):
            checkpoint()
            column = _solved(T[: j + 1, : j + 1], points[j].conjugate(), b)
            factor[: j + 1, j] = np.sqrt(2 * points[j].real) * column
            b = T[:j, : j + 1] @ column - points[j] * column[:j]
        return Trajectory(points, self.V @ factor)


class Unseen:
    """A behaviour as a system q' = Aq + Bf with a free input f, and v = `basis` (q, f).

    In a behaviour of size one, singular values below `negligible` are taken for zero. The modes
    that f does not move are the zeros from w to y. Only those beyond `shift` can come out of the
    past, so the others are left out; `zeros` has the frequencies of those near the axis.
    `least_counted` is the least singular value that has ruled out a state or made one.
    """

    def __init__(self, behaviour: Behaviour, negligible: float, shift: float) -> None:
        self.behaviour, self.shift = behaviour, shift
        A, B, basis, self.least_counted = _as_system(behaviour, negligible)
        moved = _reachable(A, B, negligible)
        rest = _null_space(moved.T, 0.5)
        _, U, count, _ = _antistable_first(rest.T @ A @ rest - shift * np.eye(rest.shape[1]))
        kept = np.hstack([moved, rest @ U[:, :count]])
        self.A, self.B = kept.T @ A @ kept, kept.T @ B
        self.basis = np.hstack([basis[:, : len(A)] @ kept, basis[:, len(A) :]])
        self._w, self._z = self.basis[len(behaviour.E) :], behaviour.G @ self.basis
        self.zeros, self._moved = _near_axis(A, B), moved.shape[1]

    def refined(self, path: Trajectory) -> Trajectory:
        """After a step of iterative refinement, since a Hamiltonian is often far larger than A.

        The correction is a response of the stabilised system. Any other would grow from each
        column to the next.
        """
        if len(path.points) < 2 or not self._moved or path.obeys(self.behaviour):
            return path
        (E, F, H, _), motion = self.behaviour, path.motion
        V = path.V - np.linalg.pinv(H) @ (H @ path.V)
        closed, basis = self._stabilised
        residual = np.linalg.lstsq(E @ basis, F @ V - E @ V @ motion)[0]
        T, U = scipy.linalg.schur(closed, output="complex")
        step, scale, _ = lapack.ztrsyl(T, motion, adjoint(U) @ residual, isgn=-1)
        return Trajectory(path.points, V - basis @ U @ step / scale)

    @cached_property
    def _stabilised(self) -> tuple[Array, Array]:
        """A + BK and v, for the states that f moves and the regulator's f = Kq."""
        k, free = self._moved, self.basis[:, len(self.A) :]
        A, B, K = self.A[:k, :k], self.B[:k], 0 * self.B[:k].T
        with suppress(np.linalg.LinAlgError):
            K = -B.T @ solve_riccati(A, B, np.eye(k), np.eye(len(K)), 0 * B)
        return A + B @ K, self.basis[:, :k] + free @ K

    def oscillations(self, frequency: float) -> Iterator[tuple[float, Trajectory]]:
        """The largest gain at a frequency, and its trajectory: as if at a zero, and as if not."""
        checkpoint()
        E, F, H, G = self.behaviour
        M = np.vstack([E if np.isinf(frequency) else F - 1j * frequency * E if frequency else F, H])
        sizes = abs(M).max(axis=1, keepdims=True, initial=0.0)
        _, values, Vh = np.linalg.svd(M / np.where(sizes, sizes, 1.0))
        for rank in sorted({int((values > drop).sum()) for drop in _RANK_DROPS}):
            null = adjoint(Vh[rank:])
            _, inputs, Wh = np.linalg.svd(null[len(E) :], full_matrices=False)
            if (counted := inputs > EPS).any():
                null = null @ adjoint(Wh[counted]) / inputs[counted]
                _, gains, Zh = np.linalg.svd(G @ null, full_matrices=False)
                point = np.array([complex(0.0, frequency)])
                yield float(gains[0]), Trajectory(point, null @ adjoint(Zh[:1]) + 0j)

    def worst(self, level: float) -> tuple[Family, Vector]:
        """The trajectories that reach their last state with the least ‖w‖² - ‖z‖²/γ².

        They are the antistable ones of a Hamiltonian system. Also returns a frequency from each
        band in which that cost is negative.
        """
        n = len(self.A)
        if not n:
            return Family(self.basis[:, :0], self.A + 0j), np.zeros(0)
        z = self._z / level
        cost = self._w.T @ self._w - z.T @ z
        ports = np.hstack([cost[n:, :n], self.B.T])
        free = -np.linalg.solve(cost[n:, n:], ports)
        A = self.A - self.shift * np.eye(n)
        H = np.block([[A, np.zeros((n, n))], [-cost[:n, :n], -A.T]])
        H += np.vstack([self.B, -cost[:n, n:]]) @ free
        if not np.isfinite(H).all():
            raise np.linalg.LinAlgError("the Hamiltonian overflows")
        scales = symplectic_scales(H)
        scales = np.concatenate([scales, 1 / scales])
        T, U, count, modes = _antistable_first(H * scales / scales[:, None])
        is_near = abs(modes.real) <= _NEAR_AXIS * abs(modes.imag) + _NOISE * abs(T).max()
        crossings = np.unique(abs(modes.imag[is_near]))
        bands = np.sqrt(crossings[1:] * crossings[:-1])
        motion, turn = scipy.linalg.rsf2csf(T[:count, :count], np.eye(count))
        U, motion = scales[:, None] * U[:, :count] @ turn, motion + self.shift * np.eye(count)
        return Family(self.basis @ np.vstack([U[:n], free @ U]), motion), bands


def _as_system(behaviour: Behaviour, negligible: float) -> tuple[Array, Array, Array, float]:
    E, F, H, _ = behaviour
    size, least = float(abs(F).max(initial=0.0)) or 1.0, np.inf
    basis = _null_space(H, negligible)
    while True:
        checkpoint()
        U, values, Vh = np.linalg.svd(E @ basis)
        rank = int((values > negligible).sum())
        # What cannot be anything but zero cannot move either.
        _, rates, Wh = np.linalg.svd(U[:, rank:].T @ F @ basis / size)
        lost = int((rates > negligible).sum())
        least = min([least, *values[:rank], *rates[:lost]])
        if not lost:
            break
        basis = basis @ Wh[lost:].T
    basis = basis @ Vh.T
    flow = U[:, :rank].T @ F @ basis / values[:rank, None]
    return flow[:, :rank], flow[:, rank:], basis, least


def _reachable(A: Array, B: Array, negligible: float) -> Array:
    """An orthonormal basis of the states that B reaches, by the staircase."""
    basis, new = B[:, :0], B
    least = negligible * max(abs(B).max(initial=0.0), 1.0)
    while new.size and basis.shape[1] < len(A):
        for _ in range(2):
            new = new - basis @ (basis.T @ new)
        U, values, _ = np.linalg.svd(new, full_matrices=False)
        new = U[:, values > least]
        basis, new, least = np.hstack([basis, new]), A @ new, negligible * abs(A).max()
    return basis


def _antistable_first(M: Array) -> tuple[Array, Array, int, Vector]:
    """The real Schur form and its vectors, how many modes lead it, and all the modes."""
    if not len(M):
        return M, M, 0, np.zeros(0, complex)
    if not np.isfinite(M).all():
        raise np.linalg.LinAlgError("the matrix overflows")
    checkpoint()
    T, _, real, imaginary, U, *_ = lapack.dgees(lambda *_: 0, M, lwork=64 * len(M))
    T, U, _, _, count, *_ = lapack.dtrsen(real > _NOISE * abs(T).max(), T, U, job="N")
    # If the reordering fails, the part that it has done is still invariant.
    count = min(count, int(np.append(T.diagonal() > 0, False).argmin()))
    return T, U, count, real + 1j * imaginary


def _near_axis(A: Array, B: Array) -> Vector:
    """The frequencies of the modes near the axis that B hardly moves."""
    if not len(A):
        return np.zeros(0)
    checkpoint()
    modes, left = scipy.linalg.eig(A, left=True, right=False)
    moved = abs(B.T @ left).max(axis=0, initial=0.0)
    modes = modes[(moved <= _CLUSTER * abs(B).max(initial=1.0)) & (modes.imag > 0)]
    # The mean of a cluster is accurate where its members are not.
    together = abs(modes - modes[:, None]) <= _CLUSTER * abs(modes)
    modes = np.concatenate([modes, together @ modes / together.sum(axis=1)])
    return np.unique(modes.imag[abs(modes.real) <= _NEAR_AXIS * abs(modes)])


def _null_space(M: Array, negligible: float) -> Array:
    _, values, Vh = np.linalg.svd(M)
    return Vh[int((values > negligible).sum()) :].T


def _solved(triangle: Array, shift: complex, right: Vector, trans: int = 0) -> Vector:
    return lapack.ztrtrs(triangle + shift * np.eye(len(right)), right, trans=trans)[0]
