"""A quick look at all frequencies, which guides a search: stability, and the peaks of the gain."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from bmilang.numerics.arrays import Array, Vector
from bmilang.numerics.linalg.singular_values import largest_singular_values
from bmilang.numerics.ported.asymptote import neutral_gain
from bmilang.numerics.ported.loop import PortedLoop, solved

# The first grid has so many points to a decade, and reaches this factor beyond all known rates.
_PER_DECADE, _BEYOND = 10, 30.0
# Where delays matter, none turns by more than this angle from one frequency to the next; and the
# logarithm of the characteristic function changes by no more than this, anywhere.
_TURN, _CHANGE = 0.7, 0.7
_MOST_POINTS, _MOST_ROUNDS = 2000, 14
# The ripple of a delay is followed where it can reach this share of the highest gain, and for
# this angle at most.
_NEAR_TOP, _LONGEST_RIPPLE = 0.9, 200.0
# An optimum is flat, and may have two peaks in a cell. So above this share of the highest gain, a
# cell is at most that share of its frequency wide.
_FLAT_TOP, _FINE = 0.98, 0.05
# With det(I - |M_pq|) above this, the return difference stays in the right half-plane or near it.
_QUIET = 0.2
# A margin of decay is at most this share of the rate of the longest delay.
_LARGEST_MARGIN = 1e-7
# A peak is located by so many rounds of these trials between its neighbours.
_ZOOMS, _TRIALS = 3, np.linspace(0.0, 1.0, 9)


class Sweep(NamedTuple):
    """`gains` is the largest singular value at each of the rising `frequencies`."""

    frequencies: Vector
    gains: Vector
    is_stable: bool


class _Values(NamedTuple):
    """At each frequency; `ceilings` holds about the gain for the worst phases of the delays."""

    frequencies: Vector
    gains: Vector
    ceilings: Vector
    logs: Array
    is_quiet: Array

    def joined(self, other: _Values) -> _Values:
        order = np.argsort(np.append(self.frequencies, other.frequencies))
        return _Values(*(np.append(*pair)[order] for pair in zip(self, other, strict=True)))


@np.errstate(all="ignore")
def sweep(loop: PortedLoop, hints: Vector | tuple[()] = ()) -> Sweep:
    """At the samples and the resonances between; or else on a grid that resolves the winding."""
    if loop.samples is not None:
        w = loop.samples.frequencies
        if loop.count.roots:
            return Sweep(w, np.zeros(len(w)), False)
        gains = _gains(loop.on_samples[0])
        if not len(between := loop.count.resonances):
            return Sweep(w, gains, True)
        places = np.searchsorted(w, between)
        return Sweep(
            np.insert(w, places, between), np.insert(gains, places, _gains(loop.at(between))), True
        )
    if not neutral_gain(loop) < 1:
        return Sweep(np.zeros(0), np.zeros(0), False)
    found = _values(loop, first_grid(loop, hints))
    for _ in range(_MOST_ROUNDS):
        w, pieces = found.frequencies, _pieces(loop, found)
        if not (count := (pieces - 1).sum()):
            break
        if len(w) + count > _MOST_POINTS:
            return Sweep(w, found.gains, False)
        cells = np.repeat(np.arange(len(pieces)), pieces - 1)
        places = np.arange(count) - np.searchsorted(cells, cells) + 1
        found = found.joined(_values(loop, w[cells] + np.diff(w)[cells] * places / pieces[cells]))
    w = found.frequencies
    turned = np.angle(np.exp(1j * np.diff(found.logs.imag))).sum()
    # The argument principle: the phase returns to zero at infinity, unless there are roots.
    roots = (np.angle(np.exp(1j * found.logs[-1].imag)) - turned) / np.pi
    return Sweep(w, found.gains, bool(abs(roots) < 0.5 and found.is_quiet[-1]))


def has_slow_root(loop: PortedLoop, margin: float) -> bool:
    """Whether a real root is right of -margin. That of a fading integral gain raises no peak."""
    if loop.samples is not None:
        return False
    point = np.array([-min(margin, _LARGEST_MARGIN * loop.rate) + 0j])
    return not np.linalg.slogdet(loop.pencil(point, loop.blocks(loop.delays(point)))[0])[0].real > 0


def first_grid(loop: PortedLoop, hints: Vector | tuple[()] = ()) -> Vector:
    """Spread over the rates of the delays, and of the loop with its delays open or left out."""
    n, d, S = loop.states, len(loop.times), loop.balanced
    direct = solved((np.eye(d) - S[n : n + d, n : n + d])[None], S[None, n : n + d, :n])[0]
    closed = np.linalg.eigvals(np.nan_to_num(S[:n, :n] + S[:n, n : n + d] @ direct))
    poles = np.append(loop.poles, closed)
    fastest = max(abs(poles).max(initial=0.0), loop.rate)
    slowest = max(min(abs(closed).min(initial=np.inf), loop.rate), 1e-12 * fastest)
    count = int(_PER_DECADE * np.log10(_BEYOND**2 * fastest / slowest))
    light = poles[poles.imag > 3 * abs(poles.real)]
    widths = np.maximum(abs(light.real), 1e-6 * light.imag)
    around = light.imag[:, None] + widths[:, None] * [-1.0, 0.01, 1.0]
    spread = np.geomspace(slowest / _BEYOND, fastest * _BEYOND, count)
    hints = np.asarray(hints)
    return np.unique(np.concatenate([[0.0], spread, around.ravel(), hints[hints < spread[-1]]]))


def _gains(T: Array) -> Vector:
    return largest_singular_values(T) if T.size else np.zeros(len(T))


def _values(loop: PortedLoop, frequencies: Vector) -> _Values:
    """`logs` is that of the characteristic function over a stable polynomial of its degree."""
    points, blocks = loop.boundary(frequencies)
    M = loop.opened(points)
    T, difference = loop.closed(M, blocks)
    poles, s = loop.poles, points[:, None]
    reference = s + np.maximum(abs(poles), 1e-3 * loop.rate)
    values = difference * ((s - poles) / reference).prod(axis=1)
    is_open = (frequencies == 0) | ~np.isfinite(values) | (values == 0)
    if is_open.any():
        F, H = loop.pencil(points[is_open], blocks[is_open])
        outputs, columns = loop.balanced[loop.inner[0] :], F.shape[1]
        T[is_open] = outputs[:, :columns] @ solved(F, H) + outputs[:, columns:]
        sign, size = np.linalg.slogdet(F)
        values[is_open] = sign * np.exp(size - np.log(reference[is_open] / loop.rate).sum(axis=1))
    pq, pw, zq, zw = loop.split(M)
    slack = np.eye(pq.shape[1]) - np.nan_to_num(abs(pq), nan=2.0, posinf=2.0)
    through = solved(slack, np.concatenate([abs(pw), np.ones((*pq.shape[:2], 1))], axis=2))
    is_small = (through[..., -1] > 0).all(axis=1)
    is_far = frequencies > _LONGEST_RIPPLE * loop.rate
    is_quiet = is_small & (is_far | (np.linalg.det(slack) > _QUIET))
    ripples = np.linalg.norm(abs(zq) @ through[..., :-1], axis=(1, 2))
    gains = _gains(T)
    ceilings = gains + 2 * ripples if min(zw.shape[1:]) != 1 else _gains(zw) + ripples
    return _Values(
        frequencies, gains, np.where(is_small, ceilings, np.inf), np.log(values), is_quiet
    )


def _pieces(loop: PortedLoop, found: _Values) -> Array:
    """Into how many parts to cut each cell."""
    w, top = found.frequencies, found.gains.max()
    is_loud = ~(found.is_quiet[1:] & found.is_quiet[:-1])
    ceilings = np.maximum(found.ceilings[1:], found.ceilings[:-1])
    span = min(loop.times.sum(), 1.5 / loop.rate)
    pieces = np.minimum(np.diff(w) * span / _TURN, _MOST_POINTS)
    is_high = (ceilings > _NEAR_TOP * top) & (w[1:] < _LONGEST_RIPPLE * loop.rate)
    # Farther out, as at a resonance, only cells that may well beat the top, while points last.
    far = np.flatnonzero(~is_high & (ceilings > top / _NEAR_TOP))
    far = far[np.argsort(-ceilings[far], kind="stable")]
    is_high[far[np.floor(pieces[far]).cumsum() < _MOST_POINTS / 2 - len(w)]] = True
    pieces *= is_loud | is_high
    is_flat_top = np.minimum(found.gains[1:], found.gains[:-1]) > _FLAT_TOP * top
    is_flat_top &= (w[:-1] > 0) & (w[1:] < _LONGEST_RIPPLE * loop.rate)
    pieces = np.maximum(pieces, is_flat_top * np.diff(w) / w[1:] / _FINE)
    steps = np.diff(found.logs)
    changes = np.hypot(steps.real / 2, np.angle(np.exp(1j * steps.imag)))
    is_followed = is_loud | is_high | (np.diff(w) * span < _TURN)
    is_rough = (changes > np.where(is_followed, _CHANGE, np.pi)) & (np.diff(w) > 1e-10 * w[1:])
    return np.maximum(np.ceil(pieces), np.where(is_rough, 4, 1)).astype(int)


def within(loop: PortedLoop, found: Sweep, band: tuple[float, float]) -> Sweep:
    """The part in a band. Without samples, its ends join it."""
    inside = (band[0] <= found.frequencies) & (found.frequencies <= band[1])
    w, gains = found.frequencies[inside], found.gains[inside]
    if loop.samples is None and band != (0.0, np.inf):
        ends = np.array([end for end in band if end < np.inf])
        if band[1] > (last := max(found.frequencies[-1], band[0])):
            ends = np.append(ends, np.geomspace(last, min(band[1], _BEYOND * last), _PER_DECADE))
        w, first = np.unique(np.append(w, ends), return_index=True)
        gains = np.append(gains, _gains(loop.at(ends)))[first]
    return Sweep(w, gains, found.is_stable)


def peaks(loop: PortedLoop, found: Sweep, share: float, most: int) -> tuple[Vector, Vector]:
    """The frequencies and gains of the local maxima above a share of the top, highest first."""
    w, gains = found.frequencies, found.gains
    padded = np.concatenate([[-1.0], gains, [-1.0]])
    at = np.flatnonzero(
        (gains > padded[:-2]) & (gains >= padded[2:]) & (gains >= share * gains.max())
    )
    # A parabola through three samples rises above the middle one by less than this.
    edged = np.pad(gains, 1, mode="reflect") if len(w) > 1 else np.tile(gains, 3)
    reach = gains[at] + (gains[at] - np.minimum(edged[at], edged[at + 2])) / 4
    if loop.samples is None:
        # Ripples of like height must not crowd out the first peaks, which move on their own.
        reach[: most // 3] = np.inf
    at = at[np.argsort(-reach, kind="stable")[:most]]
    if not len(at):
        return w[at], gains[at]
    low, high = w[np.maximum(at - 1, 0)], w[np.minimum(at + 1, len(w) - 1)]
    if loop.samples is not None:
        # Interpolation bends at each sample, so a peak may be there, or on either side, or both.
        sides = polished(loop, np.append(low, w[at]), np.append(w[at], high))
        at = np.clip(at + np.arange(-1, 2)[:, None], 0, len(w) - 1).ravel()
        places, first = np.unique(np.append(w[at], sides[0]), return_index=True)
        tops = np.append(gains[at], sides[1])[first]
    else:
        places, tops = polished(loop, low, high)
        places, tops = np.where(tops >= gains[at], places, w[at]), np.maximum(tops, gains[at])
    order = np.argsort(-tops, kind="stable")
    return places[order], tops[order]


@np.errstate(all="ignore")
def polished(loop: PortedLoop, low: Vector, high: Vector) -> tuple[Vector, Vector]:
    """The highest point of each bracket: by ever finer trials, and then a parabola."""
    rows, last = np.arange(len(low)), len(_TRIALS) - 1
    for _ in range(_ZOOMS):
        trials = low[:, None] + (high - low)[:, None] * _TRIALS
        gains = _gains(loop.at(trials.ravel())).reshape(trials.shape)
        best = np.clip(gains.argmax(axis=1), 1, last - 1)
        low, high = trials[rows, best - 1], trials[rows, best + 1]
    before, middle, after = (gains[rows, best + k] for k in (-1, 0, 1))
    shift = np.nan_to_num((after - before) / (4 * middle - 2 * before - 2 * after))
    vertices = (low + high) / 2 + (high - low) / 2 * np.clip(shift, -1, 1)
    trials = np.column_stack([trials, vertices])
    gains = np.column_stack([gains, _gains(loop.at(vertices))])
    return trials[rows, gains.argmax(axis=1)], gains.max(axis=1)
