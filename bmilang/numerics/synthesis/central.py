"""The central H∞ controller of a regular plant in continuous time, with any D11.

Glover and Doyle, State-space formulae for all stabilizing controllers that satisfy an H∞-norm
bound and relations to risk sensitivity. The letters are theirs.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from bmilang.numerics.arrays import Array, symmetric
from bmilang.numerics.clock import checkpoint
from bmilang.numerics.linalg.balancing import symplectic_scales
from bmilang.numerics.systems.open_loop import OpenLoop
from bmilang.numerics.transfer.sections import Matrices

# A direct term this small, in a plant of size one, is what rounding left of a zero.
_LEAST_DIRECT = 1e-13
# Eigenvalues on the axis leave a subspace that misses being Lagrangian by far more than this.
_LAGRANGIAN = 1e-5
_SEMIDEFINITE = 1e-9


class _Solution(NamedTuple):
    """X, and the worst disturbance and the best control as functions of the state."""

    X: Array
    F1: Array
    F2: Array


class _Side:
    """One of the two Riccati equations, with the control in units where it costs one."""

    def __init__(self, A: Array, B1: Array, B2: Array, C1: Array, D11: Array, D12: Array) -> None:
        U, costs, Vh = np.linalg.svd(D12)
        nu = B2.shape[1]
        if len(costs) < nu or costs.min() < _LEAST_DIRECT:
            raise np.linalg.LinAlgError("the plant is singular")
        self.reached, self.rest, self.units = U[:, :nu].T, U[:, nu:].T, Vh.T / costs
        self.B2 = B2 @ self.units
        self._C_reached, self._D_reached = self.reached @ C1, self.reached @ D11
        self._A, self._B1 = A - self.B2 @ self._C_reached, B1 - self.B2 @ self._D_reached
        self._C, self._D = self.rest @ C1, self.rest @ D11
        self.floor = float(np.linalg.norm(self._D, 2)) if self._D.size else 0.0

    def solve(self, level: float) -> _Solution | None:
        """None unless there is a stabilising X ⪰ 0."""
        checkpoint()
        n, B1, D = len(self._A), self._B1 / level, self._D / level
        ports = np.hstack([D.T @ self._C, B1.T])
        worst = np.linalg.solve(np.eye(D.shape[1]) - D.T @ D, ports) if D.any() else ports
        F, G = self._A + B1 @ worst[:, :n], self.B2 @ self.B2.T - B1 @ worst[:, n:]
        W = self._C.T @ self._C + ports[:, :n].T @ worst[:, :n]
        X = _stabilising(np.block([[F, -G], [-W, -F.T]])) if n else F
        if X is None:
            return None
        F1 = (worst[:, :n] + worst[:, n:] @ X) / level
        return _Solution(X, F1, -(self.B2.T @ X + self._C_reached + self._D_reached @ F1))


def _stabilising(H: Array) -> Array | None:
    n, scales = len(H) // 2, symplectic_scales(H)
    both = np.concatenate([scales, 1 / scales])
    try:
        _, U, stable = scipy.linalg.schur(H * both / both[:, None], sort="lhp")
        U1, U2 = U[:n, :n], U[n:, :n]
        congruent = U1.T @ U2
        noise = abs(congruent - congruent.T).max()
        if stable != n or noise > _LAGRANGIAN:
            return None
        if np.linalg.eigvalsh(symmetric(congruent))[0] < -max(10 * noise, _SEMIDEFINITE):
            return None
        return symmetric(np.linalg.solve(U1.T, U2.T)) / scales / scales[:, None]
    except (np.linalg.LinAlgError, ValueError):
        return None


class CentralControllers:
    """Raises LinAlgError unless D12 and D21 have full rank."""

    def __init__(self, loop: OpenLoop) -> None:
        A, B1, B2, C1, C2, D11, D12, D21 = loop.matrices
        self.loop = loop
        self._control = _Side(A, B1, B2, C1, D11, D12)
        self._filter = _Side(A.T, C1.T, C2.T, B1.T, D11.T, D21.T)

    def is_reachable(self, level: float) -> bool:
        return self._solutions(level) is not None

    def _solutions(self, level: float) -> tuple[_Solution, _Solution] | None:
        if level <= max(self._control.floor, self._filter.floor) * (1 + 1e-9):
            return None
        control = self._control.solve(level)
        dual = control and self._filter.solve(level)
        if not (control and dual and np.isfinite(coupling := dual.X @ control.X).all()):
            return None
        is_below = abs(np.linalg.eigvals(coupling)).max(initial=0.0) < level**2
        return (control, dual) if is_below else None

    def at(self, level: float) -> Matrices | None:
        """A controller whose norm is below the level, but for rounding; None if there is none."""
        if (solutions := self._solutions(level)) is None:
            return None
        (X, F1, F2), (Y, L1, L2) = solutions
        u, y, loop = self._control, self._filter, self.loop
        D1111, D1112 = u.rest @ loop.D11 @ y.rest.T, u.rest @ loop.D11 @ y.reached.T
        D1121, D1122 = u.reached @ loop.D11 @ y.rest.T, u.reached @ loop.D11 @ y.reached.T
        room = level**2 * np.eye(len(D1111)) - D1111 @ D1111.T
        D = -D1121 @ D1111.T @ np.linalg.solve(room, D1112) - D1122
        innovation, effect = y.B2.T + y.reached @ F1, u.B2 + (u.reached @ L1).T
        B = np.linalg.solve(np.eye(len(X)) - Y @ X / level**2, effect @ D - L2.T)
        A = loop.A + loop.B1 @ F1 + u.B2 @ F2 - B @ innovation
        return A, B @ y.units.T, u.units @ (F2 - D @ innovation), u.units @ D @ y.units.T
