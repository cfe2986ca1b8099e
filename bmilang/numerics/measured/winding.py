"""The unstable roots of a loop around a measured response, by the argument principle.

A rational system M = (A, B, C, D) is closed by the response Δ. The loop's poles are the zeros of

    det Z = det(sI - A) det(I - M Δ),    Z = [[sI - A, -B Δ], [-C, I - D Δ]].

Between two samples Δ is linear in s, and so is Z. The phase of det Z then changes by exactly the
sum of the angles of the eigenvalues of Z₁⁻¹Z₂, however close the curve comes to the critical point
and whatever poles M has on the axis. Beyond the last sample the loop's gain is taken to fade.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bmilang.numerics.arrays import EPS, Array, Vector
from bmilang.numerics.linalg.balancing import balance
from bmilang.numerics.linalg.cayley import angles, to_continuous
from bmilang.numerics.systems.response import BATCH_ENTRIES, frequency_response
from bmilang.numerics.transfer.sections import Matrices

# A root within one step of the axis changes log det Z by log 2 or more, over that step or the next.
# Where the change is smaller than this, its principal value is the true one.
_SMOOTH = 0.4
# A root is on the axis if it is this near, relative to the fastest rate of the loop.
_ON_AXIS = 100 * EPS
# A pole with a zero beside it has its peak off centre, by some of these multiples of its damping.
_AROUND = np.array([-8.0, -3.0, -1.0, -0.4, 0.0, 0.4, 1.0, 3.0, 8.0])
# The map to continuous time sends the Nyquist frequency to infinity; it stops this share short.
_BELOW_NYQUIST = 1e-7
# Beyond the band, M is searched for peaks over this many decades.
_DECADES_BEYOND = 3


@dataclass(frozen=True, eq=False)
class MeasuredLoop:
    """`frequencies` rise from zero, and are angles if it is discrete. `Delta` has a matrix at each.

    `difference` is det(I - M Δ) at all but the first, if the caller has it.
    """

    M: Matrices
    frequencies: Vector
    Delta: Array
    discrete: bool
    difference: Array | None = None

    @property
    def is_whole(self) -> bool:
        """Whether it reaches the Nyquist frequency, where Δ must be real."""
        return self.discrete and self.frequencies[-1] == np.pi

    @cached_property
    def _continuous(self) -> tuple[Matrices, Vector]:
        (A, B, C, D), w = self.M, self.frequencies
        if self.discrete:
            A, B, C, D = to_continuous(A, B, C, D)
            w = np.tan(np.minimum(w, np.pi * (1 - _BELOW_NYQUIST)) / 2)
        return (*balance(A, B, C), D) if len(A) else (A, B, C, D), w

    @np.errstate(all="ignore")
    def excess_roots(self) -> tuple[float, Vector]:
        """The unstable poles of the loop less those of Δ, or `inf` if one is on the boundary.

        And frequencies around its poles that are nearer to the boundary than a step is long.
        """
        try:
            turn, near = self._turn_in_band()
            turn += self._turn_beyond()
        except np.linalg.LinAlgError:
            return math.inf, np.zeros(0)
        # Each stable root turns the phase by π/2, and each unstable one by -π/2.
        count = len(self.M[0]) / 2 - turn / np.pi
        near = angles(near) if self.discrete else near
        return float(round(count)) if math.isfinite(count) else math.inf, near

    @cached_property
    def _poles(self) -> Array:
        return np.linalg.eigvals(self._continuous[0][0]) + 0j

    def _turn_in_band(self) -> tuple[float, Vector]:
        M, w = self._continuous
        difference = self.difference
        if difference is None:
            gains = frequency_response(*M, w[1:]) @ self.Delta[1:]
            difference = np.linalg.det(np.eye(len(M[3])) - gains)
        shifted = 1j * w[1:, None] - self._poles
        ratios = difference[1:] / difference[:-1] * (shifted[1:] / shifted[:-1]).prod(axis=1)
        changes = np.append(np.nan, np.log(ratios))
        is_rough = ~(abs(changes) < _SMOOTH)
        is_rough[1:] |= is_rough[:-1].copy()
        is_rough[:-1] |= is_rough[1:].copy()
        steps = np.flatnonzero(is_rough)
        turns, near = zip(*map(self._exact_turn, self._batches(steps)), strict=True)
        return float(changes.imag[~is_rough].sum() + sum(turns)), np.concatenate(near)

    def _exact_turn(self, steps: Array) -> tuple[float, Vector]:
        w = self._continuous[1]
        before, after = self._pencil(steps), self._pencil(steps + 1)
        sizes = abs(after).max(axis=2, keepdims=True)
        factors = np.linalg.eigvals(np.linalg.solve(before / sizes, after / sizes))
        # Each factor is (s₂ - root)/(s₁ - root), for a root of Z continued as a linear function.
        shares, lengths = 1 / (1 - factors), (w[steps + 1] - w[steps])[:, None]
        top = abs(self._poles).max(initial=1.0 if self.discrete else w[-1])
        fastest = np.maximum(top, w[steps + 1, None])
        distances = abs(shares - np.clip(shares.real, 0, 1)) * lengths
        turn = math.nan if (distances <= _ON_AXIS * fastest).any() else np.angle(factors).sum()
        is_near = (shares.real > 0) & (shares.real < 1) & (distances < lengths)
        centres = (w[steps, None] + shares.real * lengths)[is_near]
        return turn, (centres[:, None] + distances[is_near][:, None] * _AROUND).ravel()

    def _turn_beyond(self) -> float:
        """Δ shrinks to zero at the last frequency, and only the poles of M turn the phase on."""
        if self.is_whole:
            return 0.0
        M, w = self._continuous
        last = frequency_response(*M, w[-1:])[0] @ self.Delta[-1]
        poles = self._poles
        if ((abs(poles.real) <= _ON_AXIS * abs(poles)) & (poles.imag >= w[-1])).any():
            return math.nan
        rest = np.angle(1j / (1j * w[-1] - poles))
        return float(rest.sum() - np.angle(1 - np.linalg.eigvals(last)).sum())

    def _pencil(self, nodes: Array) -> Array:
        (A, B, C, D), w = self._continuous
        n, Delta = len(A), self.Delta[nodes]
        Z = np.empty((len(nodes), n + len(D), n + len(D)), complex)
        Z[:, :n, :n], Z[:, :n, n:] = 1j * w[nodes, None, None] * np.eye(n) - A, -B @ Delta
        Z[:, n:, :n], Z[:, n:, n:] = -C, np.eye(len(D)) - D @ Delta
        return Z

    def _batches(self, nodes: Array) -> list[Array]:
        entries = (len(self.M[0]) + len(self.M[3])) ** 2
        return np.array_split(nodes, 1 + len(nodes) * entries // BATCH_ENTRIES)

    def reach(self, nodes: Array, changes: Array) -> Vector:
        """How large a change of Δ is at each node, beside the least that makes I - M Δ singular.

        It is the spectral radius of (I - M Δ)⁻¹ M · change, which no scaling of the ports alters.
        """
        (A, B, _, D), _ = self._continuous
        ports = np.vstack([B, D])[None]
        T = [np.linalg.solve(self._pencil(k), ports)[:, len(A) :] for k in self._batches(nodes)]
        return abs(np.linalg.eigvals(np.concatenate(T) @ changes)).max(axis=1)

    def gain_beyond(self) -> float:
        """The largest spectral radius of M Δ from the last frequency on, if Δ falls as 1/ω."""
        M, w = self._continuous
        above = np.append(w[-1] * np.logspace(0, _DECADES_BEYOND, 30), self._poles.imag)
        above = above[above >= w[-1]]
        gains = frequency_response(*M, above) @ self.Delta[-1] * (w[-1] / above)[:, None, None]
        return float(abs(np.linalg.eigvals(gains)).max()) if np.isfinite(gains).all() else math.inf
