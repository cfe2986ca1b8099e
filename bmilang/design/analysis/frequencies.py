"""Frequencies that resolve the response of any kind of system, and the response at them."""

import numpy as np
import scipy.sparse.linalg

from bmilang.errors import InputError
from bmilang.language.diagrams.blocks import Block
from bmilang.language.diagrams.reduction import realisation
from bmilang.language.measures.loop import LARGEST_PROVED
from bmilang.language.systems.improper import System
from bmilang.numerics.arrays import Array, Vector, dense, is_sparse
from bmilang.numerics.systems.response import boundary_points

_PER_DECADE = 30
# Zeros, crossovers and the poles of a loop are looked for this many decades beyond the blocks' own.
_DECADES_AROUND = 6
# A response bends where its slope changes by this much within a third of a decade, in decades per
# decade. A first-order lag does so from a sixth of its corner to six times it.
_BEND = 0.03
# Neighbours differ by at most this share of the response: about 6° in phase.
_STEP = 0.1
_HALVINGS, _MOST_POINTS = 14, 20_000
# A delay turns the phase by at most this much from one point to the next.
_DELAY_TURN = np.pi / 8
MOST_TURNS = 200


def response_of(system: System, frequencies: Vector) -> Array:
    """A matrix for each frequency, in radians per unit of time."""
    points = boundary_points(frequencies * (system.dt or 1.0), system.dt > 0)
    if not _is_large(system):
        return system._response(points)
    A, B, C, D = realisation(system._diagram)
    one, B = scipy.sparse.eye_array(A.shape[0]), dense(B) + 0j
    factors = (scipy.sparse.linalg.splu(scipy.sparse.csc_array(s * one - A)) for s in points)
    return np.array([C @ lu.solve(B) + dense(D) for lu in factors])


def _is_large(system: System) -> bool:
    if not system._diagram.has_matrices:
        return False
    G = realisation(system._diagram)
    return is_sparse(G.A) and G.states > LARGEST_PROVED


def measured_frequencies(system: System) -> Vector | None:
    """The samples in the band that all its measured blocks share; None if it has none."""
    own = [w for b in system._diagram.leaves if (w := getattr(b, "frequencies", None)) is not None]
    if not own:
        return None
    low, high = max(w[0] for w in own), min(w[-1] for w in own)
    if not low < high:
        raise InputError("The measured responses in this system have no band in common.")
    every = np.unique(np.concatenate(own))
    return every[(low <= every) & (every <= high)]


def total_delay(system: System) -> float:
    return float(sum(getattr(block, "time", 0.0) for block in system._diagram.leaves))


@np.errstate(all="ignore")
def resolved(system: System, band: tuple[float, float] | None = None) -> tuple[Vector, Array]:
    """Of a numeric system: over `band`, or else over all in which it bends or has a gain of one."""
    samples = measured_frequencies(system)
    poles = np.concatenate([_poles(block) for block in system._diagram.leaves])
    if band is None:
        band = _band(system, poles) if samples is None else (samples[0], samples[-1])
    low, high = band
    count = 2 + int(np.log10(high / low) * _PER_DECADE / (5 if _is_large(system) else 1))
    w = np.geomspace(low, high, count) if samples is None else np.append(samples, band)
    # Beside a resonance, and not on it: an undamped one has no value there.
    w = np.append(w, poles.imag + np.maximum(abs(poles.real) / 2, 1e-6 * abs(poles)))
    if delay := total_delay(system):
        w = np.append(w, np.arange(0, 2 * np.pi * MOST_TURNS, _DELAY_TURN) / delay)
    w = np.unique(w[(low <= w) & (w <= high)])
    G = response_of(system, w)
    for _ in range(0 if _is_large(system) else _HALVINGS):
        sizes = abs(G)
        # An entry that is only rounding beside the others has no shape to resolve.
        floor = np.maximum(
            np.minimum(sizes[1:], sizes[:-1]), 1e-8 * sizes[1:].max((1, 2))[:, None, None]
        )
        is_coarse = (abs(np.diff(G, axis=0)) > _STEP * floor).any(axis=(1, 2))
        is_coarse &= w[1:] * delay < 2 * np.pi * MOST_TURNS
        middles = np.sqrt(w[:-1] * w[1:])[is_coarse][: max(_MOST_POINTS - len(w), 0)]
        if not len(middles):
            break
        order = np.argsort(w := np.append(w, middles))
        w, G = w[order], np.concatenate([G, response_of(system, middles)])[order]
    is_finite = np.isfinite(G).all(axis=(1, 2))
    return w[is_finite], G[is_finite]


def _poles(block: Block) -> Array:
    """In continuous time. Of a large block, only bounds on their size."""
    if not block.has_matrices:
        time = getattr(block, "time", 0.0)
        return np.array([-1 / time] if time else [], complex)
    A = block.realisation.A
    if A.shape[0] > LARGEST_PROVED and is_sparse(A):
        return -abs(A).max() * np.array([1e-6, 1.0], complex)
    poles = np.linalg.eigvals(dense(A)) + 0j
    poles = np.log(poles[poles != 0]) / block.dt if block.dt else poles
    return poles[abs(poles) > 1e-7 * abs(poles).max(initial=1 / block.dt if block.dt else 0.0)]


def _band(system: System, poles: Array) -> tuple[float, float]:
    nyquist = np.pi / system.dt if system.dt else np.inf
    corners = abs(poles) if len(poles) else np.array([nyquist if system.dt else 1.0])
    reach = 10.0 ** (_DECADES_AROUND * (1 if len(poles) or system.dt else 2))
    low, high = corners.min() / reach, min(corners.max() * reach, nyquist)
    w = np.geomspace(low, high, 3 + int(3 * np.log10(high / low)))
    logs = np.log(abs(response_of(system, w)).max(axis=(1, 2)))
    is_bent = abs(np.diff(logs, 2)) > _BEND * np.log(w[1] / w[0])
    # Far out, rounding bends a steep response, and a delay in a loop never stops doing so.
    is_bent &= logs[1:-1] > np.median(logs[np.isfinite(logs)].tolist() or [0.0]) + np.log(1e-12)
    is_bent &= w[1:-1] * total_delay(system) < 2 * np.pi
    marks = np.concatenate([abs(poles), w[1:-1][is_bent], w[1:][logs[1:] * logs[:-1] < -1e-12]])
    marks = marks if len(marks) else corners
    high = nyquist if system.dt else 10 * marks.max()
    return min(marks.min() / 10, high / 100), high
