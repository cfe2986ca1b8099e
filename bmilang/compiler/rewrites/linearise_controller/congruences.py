"""The three congruences Π that make a closed loop linear, and the way back to P from each.

The plant's states come first here. N and S are the blocks that depend on the coordinates of the
controller's states; the new gains absorb them.
"""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
import scipy.linalg

from bmilang.compiler.rewrites.linearise_controller.controller import Factorisation
from bmilang.numerics.arrays import Array, symmetric

Blocks = Mapping[str, Array]
Recovered = tuple[Array, Factorisation]


class Congruence(NamedTuple):
    """The 2×2 blocks of Π, of Π'P and of Π'PΠ, row by row, by one character each.

    `recover` gives P and the factors for values of the `unknowns`.
    """

    right: str
    left: str
    middle: str
    recover: Callable[[Blocks], Recovered]
    purpose: str

    @property
    def unknowns(self) -> list[str]:
        return sorted(set(self.middle) - {"I"})

    @property
    def moves_plant(self) -> bool:
        return self.right[:2] != "I0"


def _diagonalised(M: Array, other: Array, is_dual: bool) -> tuple[Array, Array, Array]:
    """W, W⁻¹ and d with M = W W', and with other = W diag(d) W', or W' other W = diag(d).

    Cholesky's factor makes this blind to the units of the states. In the coordinates of W, each
    mode that an optimum makes fast has a state of its own.
    """
    R = np.linalg.cholesky(M)
    inverse = scipy.linalg.solve_triangular(R, np.eye(len(R)), lower=True, check_finite=False)
    d, V = np.linalg.eigh(symmetric(R.T @ other @ R if is_dual else inverse @ other @ inverse.T))
    return R @ V, V.T @ inverse, d


def _filter(blocks: Blocks) -> Recovered:
    """P = [Y, N; N', I] with Z = N N', and S = N'."""
    W, inverse, d = _diagonalised(blocks["Y"], blocks["Z"], is_dual=False)
    N, N_inverse = W * np.sqrt(d), inverse / np.sqrt(d)[:, None]
    P = np.block([[blocks["Y"], N], [N.T, np.eye(len(d))]])
    return P, Factorisation(N_inverse, N_inverse.T)


def _dual_filter(blocks: Blocks) -> Recovered:
    """P⁻¹ = [X, N; N', I] with Z = N N', and S = N'."""
    _, inverse, d = _diagonalised(blocks["X"], blocks["Z"], is_dual=False)
    N_inverse, scaled = inverse / np.sqrt(d)[:, None], inverse.T / (1 - d)
    corner = -scaled * np.sqrt(d)
    P = np.block([[scaled @ inverse, corner], [corner.T, np.diag(1 / (1 - d))]])
    return P, Factorisation(N_inverse, N_inverse.T)


def _controller(blocks: Blocks) -> Recovered:
    """P = [Y, N; N', I] with N N' = Y - X⁻¹, and S = -N'X, so that N S = I - Y X."""
    X, Y = blocks["X"], blocks["Y"]
    W, inverse, d = _diagonalised(X, Y, is_dual=True)
    root = np.sqrt(d - 1)
    N = inverse.T * root
    P = np.block([[Y, N], [N.T, np.eye(len(d))]])
    return P, Factorisation((W / root).T, -inverse.T / root, X, Y)


# The first two leave A, B2 and C2 free to differ between vertices, so they go first. They are
# Geromel and de Oliveira's for filters, in P and in its inverse; the last is that of Scherer,
# Gahinet and Chilali, "Multiobjective output-feedback control via LMI optimization".
CONGRUENCES = (
    Congruence("I00S", "YNZN", "YZZZ", _filter, "filter"),
    Congruence("XZSS", "I00N", "XZZZ", _dual_filter, "filter"),
    Congruence("IX0S", "YNI0", "YIIX", _controller, "controller"),
)
