"""Which way a loop around a measured response becomes stable. A winding number has no slope."""

from collections.abc import Sequence

import numpy as np
import scipy.linalg

from bmilang.numerics.arrays import Array
from bmilang.numerics.transfer.sections import Matrices

# A guide's pole counts as stable if it decays by more than this share of the fastest.
_ON_BOUNDARY = 1e-12


def guided_growth(
    matrix: Array, states: int, guides: Sequence[Matrices], discrete: bool
) -> tuple[float, Array] | None:
    """The growth rate of the least stable pole, with rational guides in place of the blocks.

    `matrix` is [A B; C D] of the system around them, and the slopes are in its entries. The rate is
    relative to the typical one of the guides. None if that loop is stable.
    """
    n = states
    a, b, c, d = (scipy.linalg.block_diag(*parts) for parts in zip(*guides, strict=True))
    # The loop's A is constant + into · K · out_of, where K is the matrix closed around d.
    direct, into = (
        scipy.linalg.block_diag(np.zeros((n, n)), d),
        scipy.linalg.block_diag(np.eye(n), b),
    )
    try:
        into = into @ np.linalg.inv(np.eye(len(matrix)) - matrix @ direct)
        out_of = scipy.linalg.block_diag(np.eye(n), c)
        A = scipy.linalg.block_diag(np.zeros((n, n)), a) + into @ matrix @ out_of
        out_of = np.linalg.solve(np.eye(len(direct)) - direct @ matrix, out_of)
        poles, left, right = scipy.linalg.eig(A, left=True)
    except (np.linalg.LinAlgError, ValueError):
        return None
    rates, own = (np.log(p + 0j) if discrete else p for p in (poles, np.linalg.eigvals(a)))
    sizes = abs(rates[np.isfinite(rates)])
    if rates.real.max() < -_ON_BOUNDARY * sizes.max(initial=0.0):
        return None
    k, unit = rates.real.argmax(), np.median(abs(own))
    u, v = left[:, k].conj(), right[:, k]
    # The slope of a simple eigenvalue: Golub and Van Loan, Matrix computations, section 7.2.2.
    slopes = np.outer(u @ into, out_of @ v) / (u @ v) / (poles[k] if discrete else 1.0)
    return max(float(rates[k].real), 0.0) / unit, np.nan_to_num(
        slopes.real / unit, posinf=0, neginf=0
    )
