"""The H2-optimal controller of a regular plant.

Doyle, Glover, Khargonekar and Francis, State-space solutions to standard H2 and H∞ control
problems. In discrete time it also uses the current measurement.
"""

import numpy as np

from bmilang.numerics.arrays import Array
from bmilang.numerics.linalg.riccati import solve_riccati
from bmilang.numerics.systems.open_loop import OpenLoop
from bmilang.numerics.transfer.sections import Matrices

# Beyond this condition number, the cost of the controls counts as singular.
_SINGULAR = 1e14


def lqg_controller(loop: OpenLoop) -> Matrices:
    """Raises LinAlgError for a singular plant. In continuous time D11 is taken to be zero."""
    A, B1, B2, C1, C2, D11, D12, D21 = loop.matrices
    X, R, F = _regulator(A, B2, C1, D12, loop.discrete)
    Y, S, L = _regulator(A.T, C2.T, B1.T, D21.T, loop.discrete)
    D = np.zeros(loop.gain_shape)
    if loop.discrete:
        from_disturbance = -np.linalg.solve(R, B2.T @ X @ B1 + D12.T @ D11)
        D = np.linalg.solve(S, C2 @ Y @ F.T + D21 @ from_disturbance.T).T
    return A + B2 @ F + L.T @ C2 - B2 @ D @ C2, B2 @ D - L.T, F - D @ C2, D


def _regulator(A: Array, B: Array, C: Array, D: Array, discrete: bool) -> tuple[Array, ...]:
    """The cost to go, the weight of the controls and the gain."""
    if not discrete:
        _require_regular(D.T @ D)
    X = solve_riccati(A, B, C.T @ C, D.T @ D, C.T @ D, discrete=discrete)
    R = D.T @ D + discrete * B.T @ X @ B
    _require_regular(R)
    return X, R, -np.linalg.solve(R, B.T @ (X @ A if discrete else X) + D.T @ C)


def is_regular(R: Array) -> bool:
    """Whether each control has a cost of its own, for this weight of the controls."""
    sizes = np.sqrt(abs(R.diagonal()))
    return bool(sizes.all() and np.linalg.cond(R / sizes / sizes[:, None]) <= _SINGULAR)


def _require_regular(R: Array) -> None:
    if not is_regular(R):
        raise np.linalg.LinAlgError("the plant is singular")
