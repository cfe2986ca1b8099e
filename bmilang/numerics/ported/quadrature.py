"""Nodes and weights for the integral of the squared gain, which is π times the squared H2 norm."""

from typing import NamedTuple

import numpy as np

from bmilang.numerics.arrays import Array, Vector
from bmilang.numerics.ported.loop import PortedLoop
from bmilang.numerics.ported.sweep import Sweep

_PANEL = np.polynomial.legendre.leggauss(4)
# The ripple of the delays is followed up to this angle of the longest, in panels of that angle.
# What is left of it beyond is about the inverse square of the first, relative to the integral.
_RESOLVED, _PANEL_ANGLE = 300.0, 1.5
# Beyond, the delays are averaged over these angles, with a window that hides its own ends.
_OFFSETS = np.linspace(-24.0, 24.0, 33)
_WINDOW = np.blackman(len(_OFFSETS) + 2)[1:-1] / np.blackman(len(_OFFSETS) + 2).sum()


class Nodes(NamedTuple):
    """`turned` holds the frequencies at which the delays are taken."""

    points: Array
    blocks: Array
    turned: Vector
    weights: Vector


def _panels(edges: Vector) -> tuple[Vector, Vector]:
    radii = np.diff(edges)[:, None] / 2
    return (edges[:-1, None] + radii * (1 + _PANEL[0])).ravel(), (radii * _PANEL[1]).ravel()


def nodes(loop: PortedLoop, found: Sweep) -> Nodes:
    """On samples, the trapezoidal rule over their range. Otherwise Gauss's on the sweep's cells."""
    w = found.frequencies
    if loop.samples is not None:
        return Nodes(*loop.boundary(w), w, np.convolve(np.diff(w), [0.5, 0.5]))
    end = _RESOLVED * loop.rate
    near, weights = _panels(np.union1d(w[w < end], np.arange(0, end, _PANEL_ANGLE * loop.rate)))
    last = np.arange(0, end, _PANEL_ANGLE * loop.rate)[-1]
    last = max(last, w[w < end][-1])
    # In the variable 1/ω, the gain of a strictly proper system is smooth up to zero.
    far, shares = _panels(np.concatenate([[0.0], 1 / w[w > last][::-1], [1 / last]]))
    turned = (1 / far[:, None] + _OFFSETS * loop.rate).ravel()
    frequencies = np.append(near, np.repeat(1 / far, len(_OFFSETS)))
    turned, weights = (
        np.append(near, turned),
        np.append(weights, np.outer(shares / far**2, _WINDOW)),
    )
    return Nodes(1j * frequencies, loop.blocks(loop.delays(1j * turned)), turned, weights)
