"""The size at which each entry of a gain starts to matter to its loop."""

from __future__ import annotations

import numpy as np

from bmilang.numerics.arrays import Array
from bmilang.numerics.open_loop import OpenLoop


def gain_scales(loop: OpenLoop) -> Array:
    """Return a matrix of sizes that changes with the units of u and y just as a gain does.

    The magnitudes of the open-loop response, taken just outside the unstable poles, are
    equilibrated; the factors of the rows y and the columns u are the answer.
    """
    nz, nw = loop.D11.shape
    nu, ny = loop.gain_shape
    if not loop.states:
        magnitudes = abs(loop.close_all(np.zeros((nu, ny))))
    else:
        magnitudes = _magnitudes(loop)
    magnitudes = np.vstack([np.linalg.norm(magnitudes[:nz], axis=0), magnitudes[nz:]])
    magnitudes = np.column_stack([np.linalg.norm(magnitudes[:, :nw], axis=1), magnitudes[:, nw:]])
    rows, columns = _equilibrate(magnitudes)
    return np.outer(columns[1:], rows[1:])


def _magnitudes(loop: OpenLoop) -> Array:
    n = loop.states
    poles = np.linalg.eigvals(loop.A)
    if loop.discrete:
        poles = np.log(poles + 1e-3 + 0j)
    sizes = abs(poles)
    moving = sizes[sizes > 1e-6 * sizes.max()]
    frequencies = np.quantile(moving, [0, 0.25, 0.5, 0.75], method="lower") if len(moving) else 1.0
    points = np.atleast_1d(1.1 * max(poles.real.max(), 0.0) + (0.31 + 1j) * frequencies)
    if loop.discrete:
        points = np.exp(points)
    M = loop.close_all(np.zeros(loop.gain_shape))
    shifted = points[:, None, None] * np.eye(n) - loop.A
    X = np.linalg.solve(shifted, M[None, :n, n:])
    response = abs(M[n:, :n] @ X + M[n:, n:])
    # What is left after cancellation is a structural zero, not a weak path.
    response[response < 1e-10 * (abs(M[n:, :n]) @ abs(X))] = 0.0
    return np.sqrt((response**2).mean(axis=0))


def _equilibrate(M: Array) -> tuple[Array, Array]:
    """Row and column factors that bring the largest entry of each row and column near one."""
    i, j = np.nonzero(M)
    incidence = np.hstack([np.eye(len(M))[i], np.eye(M.shape[1])[j]])
    # Starting from the least-squares fit of the logarithms makes the result free of units.
    logs = np.linalg.lstsq(incidence, -np.log(M[i, j]), rcond=None)[0]
    rows, columns = np.exp(logs[: len(M)]), np.exp(logs[len(M) :])
    for _ in range(12):
        scaled = M * np.outer(rows, columns)
        across, down = np.linalg.norm(scaled, axis=1), np.linalg.norm(scaled, axis=0)
        rows /= np.sqrt(np.where(across > 0, across, 1.0))
        columns /= np.sqrt(np.where(down > 0, down, 1.0))
    return rows, columns
