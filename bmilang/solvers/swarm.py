"""Many runs of nonsmooth BFGS in lockstep, so that they share each call into NumPy.

Lewis and Overton, "Nonsmooth optimization via quasi-Newton methods". Each lane has its own metric
and its own weak Wolfe line search; one step of the swarm evaluates one trial point of each lane.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from bmilang.numerics.arrays import Array, Vector
from bmilang.numerics.memory import require_memory

Oracle = Callable[[Array, Array], tuple[Vector, Array]]

_ARMIJO, _WOLFE = 1e-4, 0.7
_MOST_TRIALS = 30
_FARTHEST = 1e9


class Swarm:
    """Lanes stop by themselves when they reach `target`, or when their line search fails."""

    def __init__(self, oracle: Oracle, X: Array, target: float = -np.inf) -> None:
        count, size = X.shape
        require_memory(
            40.0 * count * size**2, f"BFGS on {size:,} variables", 'Use method="descent".'
        )
        self.oracle, self.target = oracle, target
        self.x = np.array(X)
        self.f, self.g = np.zeros(count), np.zeros(X.shape)
        self.H, self.d = np.zeros((count, size, size)), np.zeros(X.shape)
        self.t, self.low, self.high, self.slope = np.zeros((4, count))
        self.trials, self.iterations = np.zeros((2, count), int)
        self.active = np.zeros(count, bool)
        # The best trial of the current search, which is kept if the search fails.
        self.best_x, self.best_f = self.x.copy(), self.f.copy()
        self.evaluations = 0
        self.restart(np.arange(count), X)

    def restart(self, lanes: Array, X: Array) -> None:
        """Begin anew from X in the given lanes."""
        f, g = self._evaluate(X, lanes)
        self.x[lanes], self.f[lanes], self.g[lanes] = X, f, g
        self.best_x[lanes], self.best_f[lanes] = X, f
        self.iterations[lanes] = 0
        lengths = np.maximum(abs(X), 0.3 * np.sqrt((X**2).mean(axis=1, keepdims=True)))
        lengths[~lengths.any(axis=1)] = 1.0
        steepness = np.linalg.norm(g * lengths, axis=1, keepdims=True) + 1e-300
        self.H[lanes] = (0.5 * lengths**2 / steepness)[:, :, None] * np.eye(X.shape[1])
        self.active[lanes] = np.isfinite(f) & (f > self.target)
        self._aim(lanes)

    def step(self) -> None:
        lanes = self.active.nonzero()[0]
        t, d, slope = self.t[lanes], self.d[lanes], self.slope[lanes]
        X = self.x[lanes] + t[:, None] * d
        f, g = self._evaluate(X, lanes)
        record = f < self.best_f[lanes]
        self.best_x[lanes[record]], self.best_f[lanes[record]] = X[record], f[record]
        falls = f < self.f[lanes] + _ARMIJO * t * slope
        flattens = np.einsum("ij,ij->i", g, d) >= _WOLFE * slope
        low = self.low[lanes] = np.where(falls, t, self.low[lanes])
        high = self.high[lanes] = np.where(falls, self.high[lanes], t)
        # While nothing is known below, a parabola tells how far to come back.
        rise = np.maximum(f - self.f[lanes] - t * slope, 1e-300)
        back = t * np.minimum(
            np.maximum(-slope * t / (2 * rise), np.where(f < np.inf, 0.1, 0.25)), 0.5
        )
        self.t[lanes] = np.where(high == np.inf, 3 * t, np.where(low > 0, (low + high) / 2, back))
        self.trials[lanes] += 1
        done = falls & flattens
        if done.any():
            self._accept(lanes[done], X[done], f[done], g[done])
        lost = (self.trials[lanes] >= _MOST_TRIALS) | (falls & (abs(X).max(axis=1) > _FARTHEST))
        self.active[lanes[lost | (f <= self.target)]] = False

    def _accept(self, lanes: Array, X: Array, f: Vector, g: Array) -> None:
        s, y, H = X - self.x[lanes], g - self.g[lanes], self.H[lanes]
        curvature = np.maximum(np.einsum("ij,ij->i", s, y), 1e-300)[:, None]
        Hy = (H @ y[:, :, None])[:, :, 0]
        bend = np.einsum("ij,ij->i", y, Hy)[:, None] / curvature
        change = (s / curvature)[:, :, None] * ((1 + bend) / 2 * s - Hy)[:, None, :]
        self.H[lanes] = H + change + change.swapaxes(1, 2)
        self.x[lanes], self.f[lanes], self.g[lanes] = X, f, g
        self.iterations[lanes] += 1
        self._aim(lanes)

    def _aim(self, lanes: Array) -> None:
        g = self.g[lanes]
        d = self.d[lanes] = -(self.H[lanes] @ g[:, :, None])[:, :, 0]
        slope = self.slope[lanes] = np.einsum("ij,ij->i", g, d)
        self.t[lanes], self.low[lanes], self.high[lanes], self.trials[lanes] = 1.0, 0.0, np.inf, 0
        self.active[lanes] &= slope < -1e-15 * abs(self.f[lanes])

    def _evaluate(self, X: Array, lanes: Array) -> tuple[Vector, Array]:
        """A point at which the arithmetic breaks down is infinitely bad, in its own lane alone."""
        self.evaluations += len(X)
        try:
            f, g = self.oracle(X, lanes)
        except np.linalg.LinAlgError:
            if len(X) == 1:
                return np.array([np.inf]), np.zeros(X.shape)
            f, g = map(
                np.concatenate,
                zip(*(self._evaluate(X[[k]], lanes[[k]]) for k in range(len(X))), strict=True),
            )
        sound = np.isfinite(f + g.sum(axis=1))
        return (
            (f, g)
            if sound.all()
            else (np.where(sound, f, np.inf), np.where(sound[:, None], g, 0.0))
        )
