"""The matrix exponential and its derivatives, for stacks of matrices.

Higham and Relton, Higher order Fréchet derivatives of matrix functions.
"""

import numpy as np
import scipy.linalg

from bmilang.numerics.arrays import Array


@np.errstate(all="ignore")
def exponential(X: Array, *steps: Array) -> Array:
    """exp(X); or the term in D₁ D₂ ..., in that order, of exp(X + D₁ + D₂ + ...).

    That is the top right block of the exponential with X on the block diagonal and the steps above
    it. With one step it is the derivative; a second derivative sums both orders.
    """
    n, count = X.shape[-1], len(steps) + 1
    stack = np.broadcast_shapes(*(M.shape[:-2] for M in (X, *steps)))
    whole, factor = np.zeros((*stack, count, n, count, n)), np.ones((1, 1))
    for k in range(count):
        whole[..., k, :, k, :] = X
    for k, D in enumerate(steps):
        # A large step would cost squarings, and digits of X with them.
        size = abs(D).max(axis=(-2, -1), keepdims=True, initial=np.finfo(float).tiny)
        whole[..., k, :, k + 1, :], factor = D / size, factor * size
    whole = whole.reshape(*stack, count * n, count * n)
    is_finite = np.isfinite(whole).all(axis=(-2, -1), keepdims=True)
    result = scipy.linalg.expm(np.where(is_finite, whole, 0.0))[..., :n, (count - 1) * n :]
    return np.where(is_finite, factor * result, np.nan)
