"""The congruences Π that make a closed loop linear, and the way back to P from each.

The plant's states come first here. N and S are the blocks that depend on the coordinates of the
controller's states; the new gains absorb them.
"""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
import scipy.linalg

from bmilang.numerics.arrays import Array, Vector, symmetric

Blocks = Mapping[str, Array]


class Congruence(NamedTuple):
    """The 2×2 blocks of Π, of Π'P and of Π'PΠ, row by row, by one character each.

    For values of the `unknowns`, `factors` gives N and S, and P too if it has a better formula.
    """

    right: str
    left: str
    middle: str
    factors: Callable[[Blocks], Blocks]

    @property
    def unknowns(self) -> list[str]:
        return sorted(set(self.middle) - {"I"})

    @property
    def moves_plant(self) -> bool:
        return self.right[:2] != "I0"

    @property
    def has_feedback(self) -> bool:
        return "I" in self.middle


def matrix(names: str, blocks: Blocks) -> Array:
    eye = np.eye(len(blocks["N"]))
    a, b, c, d = ({"I": eye, "0": 0 * eye, **blocks}[name] for name in names)
    return np.block([[a, b], [c, d]])


def plant_weights(blocks: Blocks) -> Vector:
    """The plant's states, multiplied by these, have no units."""
    return (
        abs(blocks["Y"].diagonal()) ** 0.5 if "Y" in blocks else abs(blocks["X"].diagonal()) ** -0.5
    )


def _diagonalised(M: Array, other: Array, is_dual: bool) -> tuple[Array, Array, Array]:
    """W, W⁻¹ and d with M = W W', and with other = W diag(d) W', or W' other W = diag(d).

    Cholesky's factor makes this blind to the units of the states. In the coordinates of W, each
    mode that an optimum makes fast has a state of its own.
    """
    R = np.linalg.cholesky(M)
    inverse = scipy.linalg.solve_triangular(R, np.eye(len(R)), lower=True, check_finite=False)
    d, V = np.linalg.eigh(symmetric(R.T @ other @ R if is_dual else inverse @ other @ inverse.T))
    return R @ V, V.T @ inverse, d


def _filter(blocks: Blocks) -> Blocks:
    """P = [Y, N; N', I] with Z = N N', and S = N'."""
    W, _, d = _diagonalised(blocks["Y"], blocks["Z"], is_dual=False)
    N = W * np.sqrt(d)
    return {"N": N, "S": N.T, "P": np.block([[blocks["Y"], N], [N.T, np.eye(len(d))]])}


def _dual_filter(blocks: Blocks) -> Blocks:
    """P⁻¹ = [X, N; N', I] with Z = N N', and S = N'."""
    W, inverse, d = _diagonalised(blocks["X"], blocks["Z"], is_dual=False)
    N, scaled = W * np.sqrt(d), inverse.T / (1 - d)
    corner = -scaled * np.sqrt(d)
    P = np.block([[scaled @ inverse, corner], [corner.T, np.diag(1 / (1 - d))]])
    return {"N": N, "S": N.T, "P": P}


def _controller(blocks: Blocks) -> Blocks:
    """P = [Y, N; N', I] with N N' = Y - X⁻¹, and S = -N'X, so that N S = I - Y X."""
    W, inverse, d = _diagonalised(blocks["X"], blocks["Y"], is_dual=True)
    N, S = inverse.T * np.sqrt(d - 1), -(W * np.sqrt(d - 1)).T
    return {"N": N, "S": S, "P": np.block([[blocks["Y"], N], [N.T, np.eye(len(d))]])}


def _halved(M: Array, rows: Vector, columns: Vector) -> Blocks:
    """N S = M, by the singular values of M in these units."""
    U, values, V = np.linalg.svd(M / np.outer(rows, columns))
    return {"N": rows[:, None] * U * values**0.5, "S": values[:, None] ** 0.5 * V * columns}


def _slack_filter(blocks: Blocks) -> Blocks:
    units = plant_weights(blocks) ** (1 if "Y" in blocks else -1)
    return _halved(blocks["Z"], units, units)


def _slack_controller(blocks: Blocks) -> Blocks:
    weights = plant_weights(blocks)
    return _halved(blocks["Z"] - blocks["Y"] @ blocks["X"], weights, 1 / weights)


# The first two leave A, B2 and C2 free to differ between vertices, so they go first. They are
# Geromel and de Oliveira's for filters, in P and in its inverse; the last is that of Scherer,
# Gahinet and Chilali, "Multiobjective output-feedback control via LMI optimization".
FOR_SYMMETRIC = (
    Congruence("I00S", "YNZN", "YZZZ", _filter),
    Congruence("XZSS", "I00N", "XZZZ", _dual_filter),
    Congruence("IX0S", "YNI0", "YIIX", _controller),
)
# The same where a slack matrix, which is not symmetric, stands in the place of P.
FOR_SLACK = (
    Congruence("I00S", "YNVN", "YZVZ", _slack_filter),
    Congruence("XVSS", "I00N", "XVZZ", _slack_filter),
    Congruence("IX0S", "YNI0", "YZIX", _slack_controller),
)
