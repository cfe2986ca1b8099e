"""Bounds that hold between frequencies and beyond the last: the count of roots, and the norm.

A step jh from the point s changes the pencil by a diagonal Θ, which is -jh for a state and
exp(-sT)(exp(-jhT) - 1) for a delay. With N the loop at s as seen from there, the response becomes
T + N21 Θ (I - N11 Θ)⁻¹ N12, and the characteristic function gains the factor det(I - N11 Θ). The
Neumann series of both are bounded entry by entry, so that no change of units alters a bound.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from bmilang.numerics.arrays import Array, Vector
from bmilang.numerics.clock import checkpoint
from bmilang.numerics.hinf.level_set import level_eigenvalues
from bmilang.numerics.linalg.singular_values import largest_singular_values
from bmilang.numerics.ported.asymptote import direct_parts, limit_gain, perron_root
from bmilang.numerics.ported.loop import PortedLoop, solved
from bmilang.numerics.ported.sweep import first_grid, peaks, polished, sweep, within

# The norm is proved to this share of itself.
GAP = 1e-6
MOST_CELLS = 40_000
# In place of a count, for a root that is on the line but for rounding.
ON_LINE = -1
# |log det(I - X)| ≤ -log det(I - |X|). Below π/2 for each half cell, no turn can be missed.
_LARGEST_TURN = 1.5
# A cell narrower than this share of its frequency, or of the loop's rate, holds a root.
_NARROWEST = 1e-13
# An eigenvalue of a Hamiltonian within this angle of the axis may be a crossing of its level.
_ON_AXIS = 1e-2
_MOST_PEAKS, _RIVAL = 12, 0.9
# The last frequency grows by this factor, at most so many times, until the bound beyond it holds.
_GROWTH, _MOST_GROWTHS = 2.0, 80


class Norm(NamedTuple):
    """`value` is attained at the first of `frequencies`; unless `is_proved`, more may be."""

    value: float
    frequencies: Vector
    is_proved: bool


class _Cells:
    """The loop at the centres of some intervals on the line Re s = `line`."""

    def __init__(self, loop: PortedLoop, line: float, low: Vector, high: Vector) -> None:
        n, k, S = loop.states, loop.inner[0], loop.balanced
        self.loop, self.radii = loop, (high - low)[:, None] / 2
        self.points = points = line + 0.5j * (low + high)
        self.delays = loop.delays(points)
        self.F, self.H = loop.pencil(points, loop.blocks(self.delays))
        self.inverse = loop.resolvent(self.F)
        self.N11 = abs(np.concatenate([self.inverse[:, :n], S[n:k, :k] @ self.inverse], axis=1))
        self.angles = self.radii * loop.times
        self.sizes = self._each(self.radii, abs(self.delays) * np.minimum(self.angles, 2.0))
        self.X = self.N11 * self.sizes[:, None]

    def _each(self, of_states: Array, of_delays: Array) -> Array:
        return np.hstack([np.repeat(of_states, self.loop.states, axis=1), of_delays])

    def turns(self) -> tuple[Array, Vector]:
        """Where the phase of the characteristic function changes little; and that phase."""
        slack = np.linalg.det(np.eye(self.X.shape[1]) - self.X)
        is_slow = _neumann(self.X, self.X[..., :0])[1] & (slack > np.exp(-_LARGEST_TURN))
        return is_slow, np.angle(np.linalg.slogdet(self.F)[0])

    def gains(self) -> tuple[Vector, Vector]:
        """The gain at each centre, and a bound on the cell: of the tangent, plus the rest."""
        loop, S = self.loop, self.loop.balanced
        n, k = loop.states, loop.inner[0]
        inside = self.inverse[..., :n] @ S[:n, k:] + self.inverse[..., n:] @ self.H[:, n:]
        T, N21 = S[k:, :k] @ inside + S[k:, k:], S[k:, :k] @ self.inverse
        N12 = np.concatenate([inside[:, :n], S[n:k, :k] @ inside + S[n:k, k:]], axis=1)
        # A delay that turns far within the cell has no useful tangent.
        is_short = self.angles < 2
        tangent = -1j * self._each(self.radii, np.where(is_short, self.angles, 0.0) * self.delays)
        curved = self._each(0 * self.radii, np.where(is_short, self.angles**2 / 2, 2.0))
        change, sizes = (N21 * tangent[:, None]) @ N12, self.sizes[:, :, None]
        series, converges = _neumann(self.X, abs(N12))
        later = self.X @ series
        rest = abs(N21) @ (curved[:, :, None] * abs(N12) + sizes * later)
        ends = np.maximum(*(largest_singular_values(T + sign * change) for sign in (1, -1)))
        bounds = ends + largest_singular_values(rest)
        bounds = np.where(converges, bounds, np.inf)
        if (is_far := self.points.imag > loop.rate).any():
            envelope = _envelope(loop, self.points[is_far], self.radii[is_far, :, None])
            bounds[is_far] = np.fmin(bounds[is_far], envelope)
        return largest_singular_values(T), bounds


def _envelope(loop: PortedLoop, points: Array, radii: Array) -> Vector:
    """A bound on each cell for any phases of the delays, so that it may span many ripples."""
    n, S = loop.states, loop.balanced
    identity = np.broadcast_to(np.eye(n), (len(points), n, n))
    R = solved(points[:, None, None] * identity - S[:n, :n], identity)
    seen, reached = S[n:, :n] @ R, R @ S[:n, n:]
    M, change = seen @ S[:n, n:] + S[n:, n:], 1j * radii * (seen @ reached)
    series, converges = _neumann(radii * abs(R), abs(reached))
    rest = radii**2 * (abs(seen @ R) @ series)
    pq, pw, zq, _ = loop.split(np.maximum(abs(M + change), abs(M - change)) + rest)
    through, is_small = _neumann(pq, pw)
    ends = (largest_singular_values(loop.split(M + sign * change)[3]) for sign in (1, -1))
    bounds = np.maximum(*ends) + largest_singular_values(loop.split(rest)[3] + zq @ through)
    return np.where(converges & is_small, bounds, np.inf)


def _neumann(X: Array, right: Array) -> tuple[Array, Array]:
    """(I - X)⁻¹ right, for X ≥ 0; and whether ρ(X) < 1, which is so if (I - X)⁻¹ 1 > 0."""
    ones = np.ones((*X.shape[:2], 1))
    found = solved(np.eye(X.shape[1]) - X, np.concatenate([right, ones], axis=2))
    return found[..., :-1], np.asarray((found[..., -1] > 0).all(axis=1))


def _examined(loop: PortedLoop, line: float, low: Vector, high: Vector, what: str) -> list[Array]:
    checkpoint()
    parts = (getattr(_Cells(loop, line, low[k], high[k]), what)() for k in loop.batches(len(low)))
    return [np.concatenate(own) for own in zip(*parts, strict=True)]


def _cut(low: Vector, high: Vector, pieces: int) -> tuple[Vector, Vector]:
    edges = low[:, None] + (high - low)[:, None] * np.linspace(0, 1, pieces + 1)
    return edges[:, :-1].ravel(), edges[:, 1:].ravel()


def _tail(loop: PortedLoop, radius: float) -> Array:
    """A bound on each entry of M(s) - D = (C B + C A (sI - A)⁻¹ B) / s, for |s| ≥ radius."""
    n, S = loop.states, loop.balanced
    A, B, C = S[:n, :n], S[:n, n:], S[n:, :n]
    return (abs(C @ B) + abs(C @ A) @ np.linalg.solve(radius * np.eye(n) - abs(A), abs(B))) / radius


def _radii(loop: PortedLoop) -> Vector:
    """Rising radii, each outside the poles of M."""
    first = max(1.5 * perron_root(loop.balanced[: loop.states, : loop.states]), loop.rate)
    return first * _GROWTH ** np.arange(_MOST_GROWTHS)


def root_radius(loop: PortedLoop, line: float) -> float:
    """No root to the right of the line is farther from zero; inf if that cannot be shown."""
    D, growth = abs(direct_parts(loop)[0]), np.exp(np.minimum(-line * loop.times, 300.0))
    if (least := perron_root(D * growth)) < 1:
        for radius in _radii(loop):
            if perron_root((D + loop.split(_tail(loop, radius))[0]) * growth) < (1 + least) / 2:
                return max(radius, 2 * abs(line))
    return np.inf


@np.errstate(all="ignore")
def count_roots(loop: PortedLoop, line: float = 0.0, most_cells: int = MOST_CELLS) -> int | None:
    """How many roots lie to the right of Re s = line, by the argument principle.

    None if the cells do not suffice, or chains of neutral roots may reach the line.
    """
    loop = loop.without_channel()
    if (last := root_radius(loop, line)) == np.inf:
        return None
    grid = first_grid(loop)[::2]
    edges = np.append(grid[grid < last], last)
    low, high, centres, phases = edges[:-1], edges[1:], [], []
    while len(low):
        most_cells -= len(low)
        if (high - low < _NARROWEST * np.maximum(high, grid[1])).any():
            return ON_LINE
        if most_cells < 0:
            return None
        is_slow, phase = _examined(loop, line, low, high, "turns")
        centres.append((low + high)[is_slow])
        phases.append(phase[is_slow])
        low, high = _cut(low[~is_slow], high[~is_slow], 3)
    ends = np.array([line, line + 1j * last])
    blocks = loop.blocks(loop.delays(ends))
    first, final = np.angle(np.linalg.slogdet(loop.pencil(ends, blocks)[0])[0])
    along = np.concatenate(
        [[first], np.concatenate(phases)[np.argsort(np.hstack(centres))], [final]]
    )
    # On the arc from the real axis to the last point, each factor keeps to its principal phase.
    gains = np.linalg.eigvals(loop.opened(ends[1:])[0] @ blocks[1])
    around = np.angle(ends[1] - loop.poles).sum() + np.angle(1 - gains).sum()
    return round((around - np.unwrap(along)[-1] + first) / np.pi)


def _beyond(loop: PortedLoop, radius: float, limit: float, level: float) -> bool:
    """Whether the gain stays below the level from this frequency on."""
    n, S = loop.states, loop.balanced
    D = abs(S[n:, n:])

    def through_delays(M: Array) -> Array:
        pq, pw, zq, _ = loop.split(M)
        return zq @ np.linalg.solve(np.eye(len(pq)) - pq, pw)

    tail = _tail(loop, radius)
    if not perron_root(loop.split(D + tail)[0]) < 1:
        return False
    delayed = through_delays(D + tail)
    if limit + np.linalg.norm(loop.split(tail)[3] + delayed - through_delays(D), 2) <= level:
        return True
    # The part without a delay has a norm of its own, which is sharper than its bound.
    k, room = loop.inner[0], level - np.linalg.norm(delayed, 2)
    first = loop.split(loop.opened(np.array([1j * radius]))[0])[3]
    if not n or room <= max(np.linalg.norm(S[k:, k:], 2), np.linalg.norm(first, 2)):
        return False
    found = level_eigenvalues(S[:n, :n], S[:n, k:], S[k:, :n], S[k:, k:], room, np.array([radius]))
    return not ((abs(found.imag) >= radius) & (abs(found.real) < _ON_AXIS * abs(found))).any()


@np.errstate(all="ignore")
def proved_norm(loop: PortedLoop, band: tuple[float, float], hints: Vector) -> Norm:
    """The largest gain in a band, by branch and bound on the frequency; inf unless stable."""
    if (roots := count_roots(loop)) != 0:
        return Norm(np.inf, np.zeros(0), roots is not None)
    found = within(loop, sweep(loop, hints), band)
    places, tops = peaks(loop, found, _RIVAL, _MOST_PEAKS)
    limit = limit_gain(loop)[0] if band[1] == np.inf else 0.0
    places, tops = np.append(places, np.inf), np.append(tops, limit)
    # A response that cancels to rounding has no gap relative to itself.
    floor = 1e-12 * np.median(np.nan_to_num(_term_sizes(loop, found.frequencies)))
    last, is_proved = band[1], True
    if last == np.inf:
        radii = np.maximum(_radii(loop), band[0])
        level = (1 + GAP) * tops.max() + floor
        last = next((r for r in radii if _beyond(loop, r, limit, level)), np.inf)
        last, is_proved = (last, True) if last < np.inf else (found.frequencies[-1], False)
    grid = found.frequencies[found.frequencies < last][::2]
    grid = np.append(band[0], grid[grid > band[0]])
    decades = np.log10(last / grid[-1]) if grid[-1] else 0.0
    edges = (
        np.append(grid, np.geomspace(grid[-1] or last, last, 2 + int(4 * decades))[1:])
        if last
        else grid
    )
    low, high, left = edges[:-1], edges[1:], MOST_CELLS
    while len(low) and left > 0:
        # The lower frequencies first: a peak there may spare the work on all the others.
        now = np.argsort(low)[: MOST_CELLS // 10]
        gains, bounds = _examined(loop, 0.0, low[now], high[now], "gains")
        if gains.max() > (1 + GAP / 100) * tops.max() + floor:
            best = now[gains.argmax(), None]
            width = high[best] - low[best]
            ends = np.clip(low[best] - width, *band), np.clip(high[best] + width, *band)
            place, top = polished(loop, *ends)
            places = np.concatenate([places, place, (low + high)[best] / 2])
            tops = np.concatenate([tops, top, [gains.max()]])
        wide = now[~(bounds <= (1 + GAP) * tops.max() + floor)]
        parts = _cut(low[wide], high[wide], 4)
        low, high = (
            np.append(np.delete(low, now), parts[0]),
            np.append(np.delete(high, now), parts[1]),
        )
        left -= len(now)
    order = np.argsort(-tops, kind="stable")
    order = order[tops[order] >= _RIVAL * tops.max()]
    return Norm(float(tops.max()), places[order], is_proved and not len(low))


def _term_sizes(loop: PortedLoop, frequencies: Vector) -> Vector:
    _, pw, zq, zw = loop.split(abs(loop.opened(1j * frequencies)))
    return (zw + zq @ pw).max(axis=(1, 2))
