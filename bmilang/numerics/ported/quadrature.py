"""Nodes and weights for the integral of the squared gain, which is π times the squared H2 norm."""

from typing import NamedTuple

import numpy as np

from bmilang.numerics.arrays import Array, Vector
from bmilang.numerics.ported.loop import PortedLoop
from bmilang.numerics.ported.sweep import Sweep

_PANEL = np.polynomial.legendre.leggauss(4)
# The ripple of the delays is followed up to this angle of the longest, in so many panels. As many
# more average it beyond, where about the inverse of that angle is left of the integral.
_RESOLVED, _PANELS = 1000.0, 600


class Nodes(NamedTuple):
    """`fading` is a further weight for the slopes in the delays, whose integrand decays slowly."""

    points: Array
    blocks: Array
    weights: Vector
    fading: Vector


def _panels(edges: Vector) -> tuple[Vector, Vector]:
    radii = np.diff(edges)[:, None] / 2
    return (edges[:-1, None] + radii * (1 + _PANEL[0])).ravel(), (radii * _PANEL[1]).ravel()


def nodes(loop: PortedLoop, found: Sweep) -> Nodes:
    """On samples, the trapezoidal rule over their range. Otherwise Gauss's on the sweep's cells."""
    w = found.frequencies
    if loop.samples is not None:
        return Nodes(*loop.boundary(w), np.convolve(np.diff(w), [0.5, 0.5]), np.ones(len(w)))
    end = _RESOLVED * loop.rate
    near, weights = _panels(np.union1d(w[w < end], np.linspace(0, end, _PANELS)))
    # In the variable 1/ω, the gain of a strictly proper system is smooth up to zero.
    far, shares = _panels(np.union1d(1 / w[w > end], np.linspace(0, 1 / end, _PANELS)))
    frequencies = np.append(near, 1 / far)
    fading = np.exp(-(np.minimum(2 * frequencies / end, 3.0) ** 4))
    return Nodes(*loop.boundary(frequencies), np.append(weights, shares / far**2), fading)
