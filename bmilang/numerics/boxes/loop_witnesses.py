"""Witnesses that a loop has a large norm, or a pole beyond a line or a circle.

A stable T is nowhere outside the stable region larger than its norm. And a polynomial whose roots
are all on one side of a line is smaller at a point on that side than at its mirror image.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from bmilang.numerics.arrays import EPS, Array, Vector, adjoint
from bmilang.numerics.boxes.bernstein import Grid
from bmilang.numerics.boxes.loop_family import Centres
from bmilang.numerics.boxes.witnesses import Witnesses
from bmilang.numerics.hinf.peak_tracking import (
    INFINITE_FREQUENCY,
    find_peaks,
    squared_gains,
    sweep_frequencies,
)

Score = Callable[[Array], tuple[Array, Array]]
"""Scores of poles, and the factors c with which they change by Re(c dλ)."""

# So many peaks of the centre are looked at, if they reach this share of the highest.
_PEAKS, _WINDOW = 3, 0.3
_POLES = 2
# A pole is looked at from this share of its excess away, where the centre's response is finite.
_ASIDE = 0.05
# The mirror is so many of a pole's movements from it, but no nearer than this share of its excess.
_MOVEMENTS, _NEAREST = 3.0, 1e-3
# It is also this share of the loop's largest entry away, so that rounding does not blur the two.
_BLUR = 1e4 * EPS


def peak_frequencies(centres: Centres, band: tuple[float, float]) -> tuple[Array, Vector]:
    """Those of each centre, the highest first; and that peak, or inf for an unstable loop."""
    modal, count = centres.modal, len(centres.M)
    grid = sweep_frequencies(modal, band, np.zeros((count, 0)))
    squares = np.nan_to_num(squared_gains(modal, grid, _WINDOW), posinf=1e300)
    found = find_peaks(modal, grid, squares, _WINDOW, only_highest=False)
    order = np.lexsort((-found.gains, found.which))
    first = np.searchsorted(found.which[order], np.arange(count + 1))
    places = first[:-1, None] + np.arange(_PEAKS)
    at = found.frequencies[order][np.minimum(places, len(order) - 1)]
    # In place of peaks that are not there, the flanks of the highest.
    flanks = np.clip(at[:, :1] * np.geomspace(2, 0.5, _PEAKS - 1), *band)
    at[:, 1:] = np.where(places[:, 1:] < first[1:, None], at[:, 1:], flanks)
    is_stable = (centres.loop.decay(modal.poles) > 0).all(axis=1) & centres.is_sound
    return at, np.where(is_stable, found.gains[order][first[:-1]], np.inf)


def points_for_norm(
    centres: Centres, frequencies: Array, band: tuple[float, float] | None
) -> Array:
    """The frequencies, and beside the first two, where their poles go within the box."""
    loop, leading = centres.loop, frequencies[:, :2]
    spread = np.zeros(leading.shape)
    if loop.states:
        distances = abs(centres.modal.points(leading)[:, :, None] - centres.modal.poles[:, None])
        nearest = distances.argmin(axis=2)
        spread = np.take_along_axis(centres.movements, nearest, axis=1)
        spread = np.minimum(spread, leading + distances.min(axis=2))
    beside = [leading + side * 0.5 * spread for side in (-1, 1)]
    at = np.clip(np.hstack([frequencies, *beside]), *(band or (0.0, np.inf)))
    points = np.where(at < INFINITE_FREQUENCY / 10, centres.modal.points(at), np.inf)
    if band is not None or not loop.states:
        return points
    outside = (
        points[:, :1] * (1 + spread[:, :1]) if loop.discrete else points[:, :1] + spread[:, :1]
    )
    return np.hstack([points, np.where(np.isfinite(outside), outside, np.inf)])


def of_norm(centres: Centres, grid: Grid, points: Array, aims: Array) -> Witnesses:
    """|T(s) v|² > level at each point, and once more at the first for a second direction v.

    Each comes in two forms, which fail for different reasons. `aims` are gains, not squares.
    """
    points, outputs, d, error = _along_inputs(centres, grid, points)
    squares, squared = (outputs.real**2 + outputs.imag**2).sum(axis=0), d.real**2 + d.imag**2
    quadratic = Witnesses.of(grid, squares * squared, squared, error)
    # The output along its direction at the centre, against |d|, bears a wider turn of phase.
    middle = outputs[:, grid.size // 2]
    u = middle.conj() / np.linalg.norm(middle, axis=0)
    along = grid.coefficients(((outputs * u[:, None]).sum(axis=0) * d).real)
    of_d = grid.coefficients(d)
    sizes, origin = abs(of_d), float(centres.loop.discrete)
    if not centres.family.D22.any():
        # At frequency zero a stable loop has a determinant of known sign.
        sign = centres.characteristic(np.full((len(points), 1), origin))[0].real
        sizes = np.where(points == origin, sign * of_d.real, sizes)
    rounding = grid.amplification * error
    sizes += rounding * np.sqrt(squared.max(axis=0))
    along -= rounding * np.sqrt((squares * squared).max(axis=0))
    # A gain is at most (aim + gain² / aim) / 2.
    aims = np.hstack([aims, aims[:, :1]])[:, : points.shape[1]] if aims.shape[1] > 1 else aims
    return Witnesses.joined(
        [quadratic, Witnesses(along - aims / 2 * sizes, sizes / (2 * aims)).sound()]
    )


def _along_inputs(centres: Centres, grid: Grid, points: Array) -> tuple[Array, Array, Array, Array]:
    """The points; and at each node T(s) v, as (output, node, box, point), d and their error."""
    n, (nz, nw), (G, error) = centres.loop.states, centres.loop.D11.shape, centres.responses(points)
    # With a large gain, the direct term cancels against the rest.
    direct = centres.sizes[:, n : n + nz, n : n + nw].max(axis=(1, 2), initial=0.0)[:, None]
    error = error + EPS * direct / (abs(G[..., :nz, :nw]).max(axis=(2, 3), initial=0.0) + 1e-300)
    if nz < nw:
        G, nz, nw = G.swapaxes(2, 3), nw, nz
    column = G[..., :nw]
    if nw > 1:
        T = np.where(np.isfinite(G).all(axis=(2, 3), keepdims=True), G[..., :nz, :nw], 0.0)
        V = np.linalg.eigh(adjoint(T) @ T)[1]
        column = np.concatenate([column @ V[..., -1:], column[:, :1] @ V[:, :1, :, -2:-1]], axis=1)
        G, points = np.concatenate([G, G[:, :1]], axis=1), np.hstack([points, points[:, :1]])
        error = np.hstack([error, error[:, :1]])
    G = np.concatenate([G[..., nw:], column], axis=3)
    outputs = np.linalg.qr(G[..., :nz, :], mode="r") if nz > G.shape[3] else G[..., :nz, :]
    rest, d, error = centres.on_grid(grid, np.concatenate([G[..., nz:, :], outputs], axis=2), error)
    return points, rest[:, 0], d, error


def of_poles(centres: Centres, grid: Grid, edges: Vector, score: Score | None = None) -> Witnesses:
    """A pole scores above the box's edge: by default its real part, or in discrete time its size.

    A score must be convex, so that its tangent at one pole has all that score less on one side.
    """
    poles, discrete, edges = centres.modal.poles, centres.loop.discrete, edges[:, None]
    scores, slopes = (score or partial(_instability, discrete))(poles)
    poles, movements = (
        np.tile(M, scores.shape[1] // M.shape[1]) for M in (poles, centres.movements)
    )
    excess = (scores - edges) / abs(slopes)
    promise = np.where(poles.imag >= 0, excess / (movements + abs(excess) + 1e-300), -np.inf)
    chosen = np.argsort(-promise, axis=1)[:, :_POLES]
    poles, excess, movements, outward = (
        np.take_along_axis(M, chosen, axis=1)
        for M in (poles, excess, movements, slopes.conj() / abs(slopes))
    )
    # The nearer the mirror is to the pole, the less the other poles have to say.
    blur = _BLUR * centres.sizes[:, : centres.loop.states, : centres.loop.states].max(axis=(1, 2))
    room = np.minimum(abs(excess), _MOVEMENTS * movements + _NEAREST * abs(excess) + blur[:, None])
    mirror, step = poles + (abs(excess) - excess - room) * outward, (1 + _ASIDE) * room * outward
    # On the edge, and short of the leading pole, which may have a second one behind it.
    behind = np.where(excess[:, -1:] < excess[:, :1], np.maximum(excess[:, -1:], 0.0), 0.0)
    real = edges + np.hstack([0 * edges, (abs(excess[:, :1]) + behind) / 2])
    side = np.where(discrete & (poles[:, :1].real < 0), -1.0, 1.0)
    points, count = np.hstack([mirror + step, mirror - step, side * real]), poles.shape[1]
    outer, inner = slice(count), slice(count, 2 * count)
    _, d, error = centres.on_grid(grid, *centres.responses(points, of_ports=True))
    (signs, logs), squared = centres.characteristic(points), d.real**2 + d.imag**2
    ratios, larger = (
        np.exp(2 * (logs[:, inner] - logs[:, outer])),
        error[:, outer] + error[:, inner],
    )
    mirrored = Witnesses.of(grid, ratios * squared[..., inner], squared[..., outer], larger).above(
        1
    )
    if score or centres.family.D22.any():
        return mirrored
    # A real pole shows in the sign of the characteristic polynomial.
    crossed = -(side**centres.loop.states) * signs[:, -2:].real * d[..., -2:].real
    return Witnesses.joined([mirrored, Witnesses.of(grid, crossed, 0 * crossed, error[:, -2:])])


def _instability(discrete: bool, poles: Array) -> tuple[Array, Array]:
    return (abs(poles), np.exp(-1j * np.angle(poles))) if discrete else (poles.real, 0 * poles + 1)
