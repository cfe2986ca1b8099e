"""What is left of a loop with delays at infinite frequency, where the delays take all phases.

The least change of the delays brings about any phases there. So stability must hold for all of
them (Hale and Verduyn Lunel, Strong stabilization of neutral functional differential equations),
and the norm is the largest over all (Gumussoy and Michiels, Fixed-order H-infinity control for
interconnected systems using delay differential algebraic equations). Equal delays have one phase.
"""

from collections.abc import Callable

import numpy as np
import scipy.optimize

from bmilang.numerics.arrays import Array, Vector
from bmilang.numerics.linalg.singular_values import largest_singular_values
from bmilang.numerics.ported.loop import PortedLoop

# The search over the phases: its first draw, its best draws that climb, and their rounds.
_DRAWS, _CLIMBERS, _ROUNDS = 64, 3, 12
_TURNS = np.linspace(-1, 1, 9)


def direct_parts(loop: PortedLoop) -> tuple[Array, Array, Array, Array]:
    return loop.split(loop.balanced[loop.states :, loop.states :])


def perron_root(M: Array) -> float:
    """The spectral radius of |M|."""
    return float(abs(np.linalg.eigvals(abs(M))).max()) if M.any() else 0.0


def neutral_gain(loop: PortedLoop) -> float:
    """It bounds the gain around the delays at infinite frequency; 0 for a retarded loop."""
    return perron_root(direct_parts(loop)[0])


def worst_neutral_gain(loop: PortedLoop, line: float = 0.0) -> float:
    """The largest such gain on Re s = line that was found, with each delay free in its phase."""
    D = direct_parts(loop)[0] * np.exp(-line * loop.times)

    def radii(delays: Array) -> Vector:
        return abs(np.linalg.eigvals(delays[:, :, None] * D)).max(axis=1)

    return _highest(radii, loop.times)[0]


def neutral_abscissa(loop: PortedLoop) -> float:
    """The real part that chains of roots may approach, where ρ(|Dpq| exp(-σT)) is one."""
    D, times = abs(direct_parts(loop)[0]), loop.times
    if not (gain := perron_root(D)):
        return -np.inf
    if not times.min() > 0:
        times = np.maximum(times, 1e-12 / loop.rate)
    ends = np.log(gain) / np.array([times.min(), times.max()])
    if ends[0] == ends[1]:
        return float(ends[0])

    def excess(sigma: float) -> float:
        return np.log(perron_root(D * np.exp(np.clip(-sigma * times, -600, 300))) + 1e-300)

    low, high = ends.min() - 1e-6 * loop.rate, ends.max() + 1e-6 * loop.rate
    if not excess(low) > 0 > excess(high):
        return float(ends.max())
    return scipy.optimize.brentq(excess, low, high, xtol=1e-14 * loop.rate)


def limit_gain(loop: PortedLoop) -> tuple[float, Array]:
    """The largest gain at infinite frequency, and the values of the delays that give it."""
    pq, pw, zq, zw = direct_parts(loop)
    if not (abs(zq) @ np.linalg.matrix_power(np.eye(len(pq)) + (pq != 0), len(pq)) @ abs(pw)).any():
        return float(largest_singular_values(zw[None])[0]), np.ones(len(pq), complex)
    D = loop.balanced[None, loop.states :, loop.states :]

    def gains(delays: Array) -> Vector:
        stack = np.broadcast_to(D, (len(delays), *D.shape[1:]))
        return largest_singular_values(loop.closed(stack, loop.blocks(delays))[0])

    return _highest(gains, loop.times)


def _highest(function: Callable[[Array], Vector], times: Vector) -> tuple[float, Array]:
    """Over the phases, by a search along one after another with ever shorter steps."""
    distinct, owners = np.unique(times, return_inverse=True)
    count, is_free = len(distinct), distinct > 0

    def at(phases: Array) -> Vector:
        return function(np.exp(1j * (phases * is_free).reshape(-1, count)[:, owners]))

    rng = np.random.default_rng(0)
    signs = np.pi * rng.integers(2, size=(_DRAWS // 2, count))
    drawn = np.vstack([np.zeros(count), signs, rng.uniform(-np.pi, np.pi, (_DRAWS, count))])
    values = at(drawn)
    if np.ptp(values) > 1e-12 * values.max():
        drawn = drawn[np.argsort(-values, kind="stable")[:_CLIMBERS]]
        for reach in np.pi / 3.0 ** np.arange(_ROUNDS):
            for axis in np.eye(count):
                trials = drawn[:, None] + reach * _TURNS[:, None] * axis
                around = at(trials).reshape(len(drawn), -1)
                drawn, values = trials[np.arange(len(drawn)), around.argmax(1)], around.max(1)
    return float(values.max()), np.exp(1j * (drawn[values.argmax()] * is_free)[owners])
