"""The response of a rational system M that is closed by blocks with no matrices.

    x' = A  x + Bq  q + Bw  w
    p  = Cp x + Dpq q + Dpw w        q = Δ(s) p
    z  = Cz x + Dzq q + Dzw w

The first channels of Δ are the delays exp(-sT); the others are known at some frequencies only.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.linalg

from bmilang.numerics.arrays import Array, Vector
from bmilang.numerics.linalg.balancing import balancing_scales, power_of_two
from bmilang.numerics.measured.measurements import Count, Measurements
from bmilang.numerics.systems.response import BATCH_ENTRIES, boundary_points


class Slopes(NamedTuple):
    """A change dS of the matrix changes T by L dS R, and dT_k of a delay by -s Lq[k] q[k] dT_k."""

    T: Array
    L: Array
    R: Array
    Lq: Array
    q: Array


@dataclass(frozen=True, eq=False)
class PortedLoop:
    """`matrix` is [A B; C D] of M, and `times` has the delay of each delayed channel."""

    matrix: Array
    states: int
    times: Vector
    samples: Measurements | None = None

    @cached_property
    def inner(self) -> tuple[int, int]:
        """The sizes of (x, p) and of (x, q)."""
        q, p = (0, 0) if self.samples is None else self.samples.responses.shape[1:]
        return self.states + len(self.times) + p, self.states + len(self.times) + q

    @property
    def discrete(self) -> bool:
        return self.samples is not None and self.samples.discrete

    @cached_property
    def rate(self) -> float:
        """A frequency that follows the unit of time."""
        if self.samples is not None:
            middle = self.samples.frequencies[len(self.samples.frequencies) // 2]
            return 1.0 if self.discrete else float(middle) or 1.0
        longest = self.times.max(initial=0.0)
        return 1 / longest if longest else float(abs(self.poles).max(initial=0.0)) or 1.0

    @cached_property
    def poles(self) -> Array:
        """Those of M."""
        return np.linalg.eigvals(self.matrix[: self.states, : self.states]) + 0j

    @cached_property
    def scales(self) -> tuple[Vector, Vector]:
        """Of the rows and columns, so that states and delayed signals are of like sizes."""
        n, k = self.states, self.states + len(self.times)
        M = abs(self.matrix)
        M[:n] /= power_of_two(self.rate)
        whole = np.zeros((k + 1, k + 1))
        whole[:k, :k], whole[:k, k], whole[k, :k] = M[:k, :k], M[:k, k:].sum(1), M[k:, :k].sum(0)
        scales = balancing_scales(whole)
        rows, columns = map(np.ones, M.shape)
        rows[:k] = columns[:k] = scales[:k] / scales[k]
        return rows, columns

    @cached_property
    def balanced(self) -> Array:
        rows, columns = self.scales
        return self.matrix * columns / rows[:, None]

    def delays(self, points: Array) -> Array:
        return np.exp(-points[:, None] * self.times)

    def blocks(self, delays: Array, measured: Array | None = None) -> Array:
        """The stack Δ."""
        d, (rows, columns) = len(self.times), self.inner
        whole = np.zeros((len(delays), columns - self.states, rows - self.states), complex)
        whole[:, np.arange(d), np.arange(d)] = delays
        if measured is not None:
            whole[:, d:, d:] = measured
        return whole

    def boundary(self, frequencies: Vector) -> tuple[Array, Array]:
        """The points s or z, and Δ there. A measured response is interpolated."""
        points, measured = boundary_points(frequencies, self.discrete), None
        if self.samples is not None:
            known = self.samples
            is_all = frequencies is known.frequencies
            measured = known.responses if is_all else known.at(frequencies)
        return points, self.blocks(self.delays(points), measured)

    def pencil(self, points: Array, blocks: Array) -> tuple[Array, Array]:
        """F and H, such that F [x; q] = H w. The rows of x are divided by `rate`.

        det F is the characteristic function.
        """
        n, (rows, columns), S = self.states, self.inner, self.balanced
        whole = np.empty((len(points), columns, S.shape[1]), complex)
        whole[:, :n], whole[:, n:] = S[:n] / self.rate, blocks @ S[n:rows]
        F = -whole[..., :columns]
        x, q = np.arange(n), np.arange(n, columns)
        F[:, x, x] += points[:, None] / self.rate
        F[:, q, q] += 1
        return F, whole[..., columns:]

    def response(self, points: Array, blocks: Array) -> Array:
        """By one solve at each point, which holds at the poles of M too."""
        rows, columns = self.inner
        C, D = self.balanced[rows:, :columns], self.balanced[rows:, columns:]
        parts = (self.pencil(points[k], blocks[k]) for k in self.batches(len(points)))
        return np.concatenate([C @ solved(F, H) + D for F, H in parts])

    def at(self, frequencies: Vector) -> Array:
        return self.response(*self.boundary(frequencies))

    def batches(self, count: int) -> list[slice]:
        step = max(1, BATCH_ENTRIES // self.matrix.size)
        return [slice(first, first + step) for first in range(0, max(count, 1), step)]

    def resolvent(self, F: Array) -> Array:
        """The inverse of the pencil as it is without the division by `rate`."""
        inverse = solved(F, np.broadcast_to(np.eye(F.shape[1]), F.shape))
        inverse[..., : self.states] /= self.rate
        return inverse

    def slopes(self, points: Array, blocks: Array) -> Slopes:
        n, d, (rows, columns), S = self.states, len(self.times), self.inner, self.balanced
        F, H = self.pencil(points, blocks)
        inverse = self.resolvent(F)
        H[:, :n] *= self.rate
        inside, seen = inverse @ H, S[rows:, :columns] @ inverse
        T = S[rows:, :columns] @ inside + S[rows:, columns:]
        outputs, inputs = (np.broadcast_to(np.eye(k), (len(T), k, k)) for k in T.shape[1:])
        L = np.concatenate([seen[..., :n], seen[..., n:] @ blocks, outputs], axis=2)
        R = np.concatenate([inside, inputs], axis=1)
        L, R = L / self.scales[0], R * self.scales[1][:, None]
        return Slopes(T, L, R, seen[..., n : n + d], inside[:, n : n + d])

    def probed(self) -> PortedLoop:
        """With an input into each equation of (x, p), and with (x, q) as its outputs."""
        rows, columns = self.inner
        matrix = np.zeros((rows + columns, columns + rows))
        matrix[:rows, :columns] = self.matrix[:rows, :columns]
        matrix[:rows, columns:], matrix[rows:, :columns] = np.eye(rows), np.eye(columns)
        return PortedLoop(matrix, self.states, self.times, self.samples)

    def without_channel(self) -> PortedLoop:
        rows, columns = self.inner
        return PortedLoop(self.matrix[:rows, :columns], self.states, self.times, self.samples)

    def without_zero_delays(self) -> PortedLoop:
        """With a wire in place of each."""
        if self.times.all():
            return self
        S, gone = self.balanced, self.states + np.flatnonzero(self.times == 0)
        rows, columns = (np.delete(np.arange(size), gone) for size in S.shape)
        around = np.eye(len(gone)) - S[np.ix_(gone, gone)]
        through = solved(around[None], S[np.ix_(gone, columns)][None])[0]
        rest = S[np.ix_(rows, columns)] + S[np.ix_(rows, gone)] @ through
        return PortedLoop(np.nan_to_num(rest), self.states, self.times[self.times > 0])

    @cached_property
    def _triangular(self) -> tuple[Array, Array, Array]:
        n, S = self.states, self.balanced
        T, U = scipy.linalg.schur(S[:n, :n] + 0j, output="complex", check_finite=False)
        return T, U.conj().T @ S[:n, n:], S[n:, :n] @ U

    def opened(self, points: Array) -> Array:
        """The response of M, from one Schur form (Laub's method); not finite at its poles."""
        n, D = self.states, self.balanced[self.states :, self.states :]
        if not n:
            return np.tile(D + 0j, (len(points), 1, 1))
        T, B, C = self._triangular
        pivots = 1 / (points - T.diagonal()[:, None])
        X = np.empty((n, B.shape[1], len(points)), complex)
        flat = X.reshape(n, -1)
        for i in range(n - 1, -1, -1):
            X[i] = (B[i, :, None] + (T[i, i + 1 :] @ flat[i + 1 :]).reshape(X[i].shape)) * pivots[i]
        return (C @ flat).reshape(*D.shape, len(points)).transpose(2, 0, 1) + D

    def split(self, M: Array) -> tuple[Array, Array, Array, Array]:
        """The parts pq, pw, zq and zw of a response of M."""
        p, q = (size - self.states for size in self.inner)
        return M[..., :p, :q], M[..., :p, q:], M[..., p:, :q], M[..., p:, q:]

    def closed(self, M: Array, blocks: Array) -> tuple[Array, Array]:
        """The response from w to z, and the return difference det(I - M_pq Δ)."""
        pq, pw, zq, zw = self.split(M)
        if blocks.shape[1:] == (1, 1):
            difference = 1 - pq * blocks
            return zw + zq * (blocks / difference) * pw, difference[:, 0, 0]
        F = np.eye(blocks.shape[1]) - blocks @ pq
        return zw + zq @ solved(F, blocks @ pw) if zw.size else zw, np.linalg.det(F)

    @cached_property
    def on_samples(self) -> tuple[Array, Array]:
        """The response at all the samples, and the return difference."""
        assert self.samples is not None
        frequencies = self.samples.frequencies
        points, blocks = self.boundary(frequencies)
        M = self.opened(points)
        T, difference = self.closed(M, blocks)
        if (at_pole := ~np.isfinite(T).all(axis=(1, 2))).any():
            T[at_pole] = self.response(points[at_pole], blocks[at_pole])
        return T, difference

    @property
    def around_blocks(self) -> tuple[Array, Array, Array, Array]:
        """The matrices of M from q to p."""
        n, (rows, columns), S = self.states, self.inner, self.balanced
        return S[:n, :n], S[:n, n:columns], S[n:rows, :n], S[n:rows, n:columns]

    @cached_property
    def count(self) -> Count:
        """With samples: its unstable poles, by the winding of the return difference."""
        assert self.samples is not None
        return self.samples.count(self.around_blocks, self.times, self.on_samples[1])


def solved(F: Array, H: Array) -> Array:
    """For each of a stack; NaN where F is singular."""
    try:
        return np.linalg.solve(F, H)
    except np.linalg.LinAlgError:
        is_sound = (np.linalg.slogdet(F)[0] != 0)[:, None, None]
        return np.where(
            is_sound, np.linalg.solve(np.where(is_sound, F, np.eye(F.shape[1])), H), np.nan
        )
