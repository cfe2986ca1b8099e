"""What no loop in a box can exceed, at any frequency.

With d the ratio of a loop's characteristic polynomial to the centre's, and N = T d, the test is
σ̄(N) < γ Re d on the whole boundary. It shows stability too, and it is convex in (N, d), so their
Bernstein coefficients decide it. Both have the centre's poles alone. In terms of the phase θ of
the all-pass with those poles they change no faster than a cosine (Borwein and Erdélyi, Sharp
extensions of Bernstein's inequality to rational spaces), so samples that are close in θ miss
only a known amount.
"""

from typing import NamedTuple

import numpy as np

from bmilang.numerics.arrays import Array, Vector
from bmilang.numerics.boxes.bernstein import Grid
from bmilang.numerics.boxes.loop_family import Centres
from bmilang.numerics.linalg.singular_values import largest_singular_values

# The phase is inverted on so many points for each pole, and then refined.
_KNOTS, _REFINEMENTS = 12, 3
# The poles are rounded, so a step of the phase may be this much longer than it looks.
_ALLOWANCE = 1.02
# The responses of this many nodes and frequencies are held at once.
_MOST_ENTRIES = 300_000


class Ceiling(NamedTuple):
    """For each box: the bound; what it would be if the samples missed nothing; and the doubts."""

    bounds: Vector
    sampled: Vector
    doubts: Array


def step_for(loss: float) -> float:
    """The step of the phase at which sampling adds about this share to a bound."""
    return float(2 * np.sqrt(2 * loss) / _ALLOWANCE)


def on_boundary(centres: Centres, edges: Vector, step: float) -> tuple[Array, Vector]:
    """Points on each box's line or circle, and the share of a function that they can miss.

    That share is inf where a pole of the centre is not inside.
    """
    poles, edges = centres.modal.poles, edges[:, None]
    poles = (poles - edges) / (poles + edges) if centres.loop.discrete else poles - edges
    is_inside = np.where(centres.is_sound, poles.real.max(axis=1, initial=-np.inf), 0.0) < 0
    if not poles.shape[1]:
        return np.full((len(poles), 1), np.inf + 0j), np.where(is_inside, 0.0, np.inf)
    is_inside &= _are_accurate(centres, edges)
    poles = np.where(is_inside[:, None], poles, -1.0)
    widths, heights, n = -poles.real[:, None], poles.imag[:, None], poles.shape[1]

    def phase(frequencies: Array) -> Array:
        return 2 * np.arctan((frequencies[:, :, None] - heights) / widths).sum(axis=2)

    offsets = np.tan(np.pi * (np.arange(_KNOTS) + 0.5) / _KNOTS - np.pi / 2)[:, None]
    around = abs(heights + widths * offsets).reshape(len(poles), -1)
    top = around.max(axis=1, keepdims=True)
    at = knots = np.hstack([0 * top, around, top * np.geomspace(2, 100 * n / step, 6)])
    wanted = np.linspace(0, np.pi * n, int(np.ceil(np.pi * n / step)) + 1)[:-1]
    for _ in range(_REFINEMENTS):
        both = np.sort(knots if at is knots else np.hstack([knots, at]), axis=1)
        at = np.array([np.interp(wanted, *pair) for pair in zip(phase(both), both, strict=True)])
    at[:, 0] = 0.0
    cosine = np.cos(
        np.minimum(_ALLOWANCE * np.diff(phase(at), append=np.pi * n).max(axis=1), 3) / 2
    )
    if centres.loop.discrete:
        points = edges * np.hstack([(1 + 1j * at) / (1 - 1j * at), 0 * top - 1])
    else:
        points = np.hstack([edges + 1j * at, 0 * top + np.inf])
    return points, np.where(is_inside, (1 - cosine) / (2 * cosine), np.inf)


def _are_accurate(centres: Centres, edges: Array) -> Array:
    """Whether the poles multiply to the determinant, which keeps the digits of a very slow one."""
    signs, logs = centres.characteristic(edges + 0j)
    product = np.log(abs(edges - centres.modal.poles)).sum(axis=1)
    return (signs[:, 0].real > 0) & (abs(product - logs[:, 0]) < np.log(_ALLOWANCE))


def ceiling(centres: Centres, grid: Grid, edges: Vector, step: float) -> Ceiling:
    """Of the norm. For a loop with no channel it is 0 where all poles stay within the edge."""
    points, missed = on_boundary(centres, edges, step)
    (nz, nw), count = centres.loop.D11.shape, len(points)
    chunks = 1 + points.size * grid.size * (1 + nz * nw) // _MOST_ENTRIES
    found = [
        _coefficients(centres, grid, own)
        for own in np.array_split(points, min(chunks, points.shape[1]), 1)
    ]
    gains, real, sizes = (np.concatenate(side, axis=2) for side in zip(*found, strict=True))
    raised = gains + missed[:, None] * gains.max(axis=2, keepdims=True)
    lowered = real - missed[:, None] * sizes.max(axis=2, keepdims=True)
    bounds, sampled = (
        np.where(bottom > 0, top / bottom, np.inf).max(axis=(0, 2))
        for top, bottom in ((raised, lowered), (gains, real))
    )
    # Blame the sides along which d changes where the test is tightest.
    tightness = np.where(real > 0, (gains + 1e-300) / real, 1e300 * (1 - real / sizes))
    worst = np.arange(count), np.nan_to_num(tightness, nan=0.0).max(axis=0).argmax(axis=1)
    turned = np.sqrt(np.maximum(sizes**2 - real**2, 0.0))
    doubts = sum(grid.variation(part[:, *worst]) for part in (turned, real))
    return Ceiling(bounds, np.where(missed < np.inf, sampled, np.inf), np.nan_to_num(doubts))


def _coefficients(centres: Centres, grid: Grid, points: Array) -> tuple[Array, Array, Array]:
    """σ̄(N), Re d and |d| of each coefficient, as (node, box, point), moved by their rounding."""
    nz, nw = centres.loop.D11.shape
    G, error = centres.responses(points)
    T, d, error = centres.on_grid(grid, np.roll(G, (-nz, -nw), axis=(2, 3)), error)
    rounding, of_d = grid.amplification * error, grid.coefficients(d)
    gains = np.zeros(d.shape)
    if nz and nw:
        N = grid.coefficients(np.ascontiguousarray((T * d).transpose(2, 3, 4, 0, 1)))
        gains = _largest(N)
    return (
        gains + rounding * gains.max(axis=0),
        of_d.real - rounding * abs(d).max(axis=0),
        abs(of_d),
    )


def _largest(N: Array) -> Array:
    N = N if N.shape[-1] <= N.shape[-2] else N.swapaxes(-1, -2)
    if N.shape[-1] > 2:
        return largest_singular_values(N.reshape(-1, *N.shape[-2:])).reshape(N.shape[:-2])
    squares = (N.real**2 + N.imag**2).sum(axis=-2)
    if N.shape[-1] == 1:
        return np.sqrt(squares[..., 0])
    coupling = 2 * abs((N[..., 0].conj() * N[..., 1]).sum(axis=-1))
    return np.sqrt(
        (squares.sum(axis=-1) + np.hypot(squares[..., 0] - squares[..., 1], coupling)) / 2
    )
