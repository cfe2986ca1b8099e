"""The rightmost roots of a loop with delays.

Each delay is replaced by its Padé approximant of degree [N-1/N], in Legendre coordinates, whose
matrices stay well conditioned at any order (Voelker, Kajić and Eliasmith, Legendre memory units).
The eigenvalues of that loop are only candidates: Newton's method moves them onto the true roots,
and a count of the roots shows whether any further right was missed.
"""

from __future__ import annotations

from functools import cache
from typing import NamedTuple

import numpy as np
import scipy.linalg

from bmilang.numerics.arrays import EPS, Array, Vector
from bmilang.numerics.ported.asymptote import direct_parts, neutral_abscissa
from bmilang.numerics.ported.enclosure import ON_LINE, count_roots
from bmilang.numerics.ported.loop import PortedLoop, solved

FIRST_ORDER, _SPARE_ORDER = 12, 5
# The order is doubled for as long as the matrix stays this small.
_MOST_STATES = 1000
# Up to |s| T = N/3 an approximant of order N ≥ 12 is exact to rounding.
_EXACT_REACH = 1 / 3
# Relative to a root: Newton's last step; the rounding that calls for one; what is the same root.
_SETTLED, _BLURRED, _SAME = 1e-9, 1e-11, 1e-6
_NEWTON_STEPS = 20
# The count is made these shares of the abscissa to its right. Roots that meet, as they do at an
# optimum, need the wider ones.
_CLEARANCES, _CELLS = (1e-6, 1e-4, 1e-2, 0.1), 4000


class Roots(NamedTuple):
    """`roots` has no lower halves of pairs. The `abscissa` counts chains of neutral roots too."""

    abscissa: float
    roots: Array
    order: int
    is_proved: bool = False


@cache
def legendre_delay(order: int) -> tuple[Array, Vector, Vector]:
    """A, B and C for a delay of one."""
    k = np.arange(order)
    sizes = np.sqrt(2 * k + 1.0)
    signs = np.where(k[:, None] < k, -1.0, (-1.0) ** (k[:, None] - k + 1))
    return signs * np.outer(sizes, sizes), sizes * (-1.0) ** k, sizes


def _approximated(loop: PortedLoop, order: int) -> Array:
    """A shorter delay is as exact at a lower order."""
    n, S = loop.states, loop.balanced
    orders = np.minimum(order * loop.times * loop.rate + _SPARE_ORDER, order).round().astype(int)
    each = [(*legendre_delay(k), time) for k, time in zip(orders, loop.times, strict=True)]
    into = scipy.linalg.block_diag(*(B[:, None] / time for _, B, _, time in each))
    out = scipy.linalg.block_diag(*(C[None] for _, _, C, _ in each))
    own = scipy.linalg.block_diag(*(A / time for A, _, _, time in each)) + into @ S[n:, n:] @ out
    return np.block([[S[:n, :n], S[:n, n:] @ out], [into @ S[n:, :n], own]])


def _derivative(loop: PortedLoop, delays: Array) -> Array:
    """Of the pencil in s."""
    n, S = loop.states, loop.balanced
    top = np.broadcast_to(np.eye(n, len(S)) / loop.rate, (len(delays), n, len(S)))
    return np.concatenate([top, (loop.times * delays)[:, :, None] * S[n:]], axis=1)


def _settled(loop: PortedLoop, points: Array) -> Array:
    """The roots that Newton's method on det F reaches from these points; NaN for none."""
    points, moving = points.copy(), np.arange(len(points))
    for _ in range(_NEWTON_STEPS):
        if not len(moving):
            break
        delays = loop.delays(points[moving])
        F = np.nan_to_num(loop.pencil(points[moving], loop.blocks(delays))[0])
        slopes = np.trace(solved(F, _derivative(loop, delays)), axis1=1, axis2=2)
        # A singular pencil is a root; an overflow is none.
        steps = np.where(abs(delays).max(axis=1) < 1e100, np.nan_to_num(1 / slopes), np.nan)
        points[moving] -= steps
        moving = moving[abs(steps) > _SETTLED * abs(points[moving])]
    points[moving] = np.nan
    return points


def has_delayed_loop(loop: PortedLoop) -> bool:
    """Whether some delay lies in a feedback loop. If none does, the roots are the poles of M."""
    from scipy.sparse.csgraph import connected_components

    links = loop.without_channel().matrix != 0
    labels = connected_components(links, connection="strong")[1]
    return bool(((np.bincount(labels)[labels] > 1) | links.diagonal())[loop.states :].any())


@np.errstate(all="ignore")
def rightmost_roots(loop: PortedLoop, count: int, order: int = FIRST_ORDER) -> Roots:
    """The quick answer, with about `count` roots."""
    loop = loop.without_channel().without_zero_delays()
    found = loop.poles
    if has_delayed_loop(loop):
        found = np.linalg.eigvals(_approximated(loop, order)) + 0j
        found, rounding = found[found.imag >= 0], EPS * abs(found).max()
        is_exact = abs(found) <= _EXACT_REACH * order * loop.rate
        others, found = found[~is_exact], found[is_exact]
        # Beside a very short delay, the slow eigenvalues have lost digits.
        is_blurred = rounding > _BLURRED * abs(found)
        sharper = _settled(loop, found[is_blurred])
        found[is_blurred] = np.where(np.isfinite(sharper), sharper, found[is_blurred])
        others = others[np.argsort(-others.real)[: count + 2]]
        if len(found) >= count:
            others = others[others.real > np.sort(found.real)[-count] - loop.rate]
        for root in _settled(loop, others):
            root = complex(root.real, abs(root.imag) * (abs(root.imag) > _SETTLED * abs(root)))
            if np.isfinite(root) and not (abs(found - root) <= _SAME * abs(root)).any():
                found = np.append(found, root)
    found = found[found.imag >= 0]
    found = found[np.argsort(-found.real, kind="stable")[:count]]
    return Roots(max(found.real.max(initial=-np.inf), neutral_abscissa(loop)), found, order)


def proved_roots(loop: PortedLoop, count: int, order: int = FIRST_ORDER) -> Roots:
    """With a count that shows no root to lie right of the abscissa, but for a small clearance."""
    loop = loop.without_channel().without_zero_delays()
    while True:
        found = rightmost_roots(loop, count, order)
        if not has_delayed_loop(loop):
            return found._replace(is_proved=True)
        beyond = _roots_beyond(loop, found.abscissa) if found.abscissa > -np.inf else None
        if beyond == 0:
            return found._replace(is_proved=True)
        if loop.states + 2 * order * len(loop.times) > _MOST_STATES:
            break
        if beyond is None and order > 4 * FIRST_ORDER:
            break
        order *= 2
    if found.abscissa < 0 and count_roots(loop) != 0:
        # Whatever was missed, the loop must not pass as stable.
        return found._replace(abscissa=np.inf)
    return found


def _roots_beyond(loop: PortedLoop, abscissa: float) -> int | None:
    for share in _CLEARANCES:
        # A stable loop is counted on a line that is stable too.
        size = -abscissa if abscissa < 0 else max(abscissa, 1e-3 * loop.rate)
        if (found := count_roots(loop, abscissa + share * size, _CELLS)) not in (None, ON_LINE):
            return found
    return None


@np.errstate(all="ignore")
def root_slopes(loop: PortedLoop, roots: Array) -> tuple[Array, Array]:
    """How each root moves with the inner part of the matrix, and with each delay.

    For F v = 0 and u F = 0, the root moves by -u dF v / (u F' v).
    """
    loop = loop.without_channel()
    n, delays = loop.states, loop.delays(roots)
    U, _, Vh = np.linalg.svd(np.nan_to_num(loop.pencil(roots, loop.blocks(delays))[0]))
    u, v = U[:, :, -1].conj(), Vh[:, -1].conj()
    u = u / np.einsum("ki,kij,kj->k", u, _derivative(loop, delays), v)[:, None]
    left = np.hstack([u[:, :n] / loop.rate, u[:, n:] * delays])
    scales = loop.scales[0]
    by_matrix = (left / scales)[:, :, None] * (v * scales)[:, None, :]
    return np.nan_to_num(by_matrix), np.nan_to_num(-roots[:, None] * u[:, n:] * v[:, n:])


def neutral_slopes(loop: PortedLoop, abscissa: float) -> tuple[Array, Vector]:
    """The same for the abscissa of the chains, from the Perron vectors of |Dpq| exp(-σT)."""
    loop = loop.without_channel()
    n, growth = loop.states, np.exp(-abscissa * loop.times)
    D = loop.matrix[n:, n:]
    U, _, Vh = np.linalg.svd(np.eye(len(D)) - abs(direct_parts(loop)[0]) * growth)
    u, v = U[:, -1] / loop.scales[0][n:], Vh[-1] * loop.scales[0][n:]
    u = u / (u * loop.times @ v)
    by_matrix = np.zeros(loop.matrix.shape)
    by_matrix[n:, n:] = np.outer(u, growth * v) * np.sign(D)
    return by_matrix, -abscissa * u * v
