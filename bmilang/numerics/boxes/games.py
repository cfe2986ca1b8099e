"""Many small matrix games at once, by the simplex method in lockstep."""

import numpy as np

from bmilang.numerics.arrays import Array

_PIVOTS_FOR_EACH_COLUMN = 2
_TINY = 1e-11


def best_mixtures(payoffs: Array) -> Array:
    """For each matrix, with entries in [-1, 1]: weights on its columns that raise the lowest row.

    The caller checks what they achieve, so nothing depends on their accuracy.
    """
    count, rows, columns = payoffs.shape
    # Maximise Σ y subject to (2 - payoffs) y ≤ 1, in a condensed tableau.
    T = np.ones((count, rows + 1, columns + 1))
    T[:, :rows, :columns], T[:, rows, :columns], T[:, rows, columns] = 2 - payoffs, -1.0, 0.0
    basic = np.tile(np.arange(columns, columns + rows), (count, 1))
    free = np.tile(np.arange(columns), (count, 1))
    weights, open_ = np.zeros((count, columns + rows)), np.arange(count)
    for pivots in range(_PIVOTS_FOR_EACH_COLUMN * columns, -1, -1):
        lanes = np.arange(len(T))
        j = (
            T[:, rows, :columns].argmin(axis=1)
            if pivots < 2 * columns
            else payoffs.min(1).argmax(1)
        )
        done = (T[lanes, rows, j] > -_TINY) | (pivots == 0)
        if done.any():
            weights[open_[done, None], basic[done]] = T[done, :rows, columns]
            T, basic, free, open_, j = (M[~done] for M in (T, basic, free, open_, j))
            lanes = lanes[: len(T)]
        if not len(T):
            break
        column = T[lanes, :, j]
        entering = column[:, :rows]
        i = np.where(entering > _TINY, T[:, :rows, columns] / entering, np.inf).argmin(axis=1)
        pivot = column[lanes, i][:, None]
        row = T[lanes, i] / pivot
        T -= column[:, :, None] * row[:, None, :]
        T[lanes, i], T[lanes, :, j] = row, -column / pivot
        T[lanes, i, j] = 1 / pivot[:, 0]
        basic[lanes, i], free[lanes, j] = free[lanes, j], basic[lanes, i]
    return np.maximum(np.nan_to_num(weights[:, :columns], posinf=0.0), 0.0)
