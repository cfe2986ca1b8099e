"""A transfer function given by its roots, as a cascade of first- and second-order sections.

The roots are never multiplied out. A is upper quasi-triangular with the poles on its diagonal, so
that an eigenvalue solver returns them as they were given, however close or repeated they are.
"""

from __future__ import annotations

import numpy as np

from bmilang.numerics.arrays import EPS, Array, Vector
from bmilang.numerics.linalg.balancing import power_of_two

Matrices = tuple[Array, Array, Array, Array]
Section = tuple[list[complex], list[complex]]
"""Its zeros and its poles."""

# Gains are sampled this far outside the boundary, relative to frequency, to be finite at each root.
_OFFSET = 1e-3
# The lowest frequency sampled, relative to the slowest pole; there the gain has levelled off.
_BELOW_POLES = 0.1
# Orders of sections whose inner gains differ by less than 2 to this power count as equally good.
_EQUALLY_GOOD = 3


def decay(roots: Vector | complex, discrete: bool) -> Vector:
    """The distance from the stability boundary; negative for an unstable root."""
    return 1 - np.abs(roots) if discrete else -np.asarray(roots).real


def group(zeros: Vector, poles: Vector) -> list[Section]:
    """Put each zero in the section of the nearest pole with room. There must be enough poles."""
    sections: list[Section] = [
        ([], [p, p.conjugate()] if p.imag else [p]) for p in poles if p.imag >= 0
    ]
    # Pairs choose first, since they need the most room.
    upper = zeros[zeros.imag >= 0]
    for z in sorted(upper, key=lambda z: (not z.imag, abs(poles - z).min(initial=np.inf))):
        new = [z, z.conjugate()] if z.imag else [z]
        free = [s for s in sections if len(s[0]) < len(s[1])]
        free.sort(key=lambda section: abs(section[1][0] - z))
        singles = [s for s in free if len(s[1]) == 1]
        if z.imag and len(singles) < 2:
            free = [s for s in free if len(s[1]) == 2]
        if len(new) > len(free[0][1]):
            sections = [s for s in sections if s is not singles[1]]
            free[0][1].extend(singles[1][1])
        free[0][0].extend(new)
    return sections


def cascade(sections: list[Section], gain: float, discrete: bool) -> Matrices:
    """Connect the sections so that the signal after each has a peak gain near one."""
    system = np.zeros((0, 0)), np.zeros((0, 1)), np.zeros((1, 0)), np.ones((1, 1))
    if not sections:
        return *system[:3], np.full((1, 1), gain)
    # With the fast poles first, differentiating the output cancels the fewest digits.
    waiting = sorted(sections, key=lambda section: -abs(section[1][0] - discrete))
    logs = _log_gains(waiting, discrete)
    before, exponent = np.zeros(logs.shape[1]), 0
    while waiting:
        # Rounding at a junction is amplified by the peaks of the gains before and after it.
        growth = (before + logs).max(axis=1) + (logs.sum(axis=0) - logs).max(axis=1)
        k = int(np.argmax(growth <= growth.min() + _EQUALLY_GOOD))
        before, logs = before + logs[k], np.delete(logs, k, axis=0)
        shift = round(before.max()) - exponent
        exponent += shift
        A, B, C, D = _section(*waiting.pop(k), discrete)
        C, D = np.ldexp(C, -shift), np.ldexp(D, -shift)
        even = power_of_two(np.sqrt(abs(C).max() or abs(A).max() or 1.0))
        system = in_series(system, (A, B * even, C / even, D))
    A, B, C, D = system
    gain = np.ldexp(gain, exponent)
    even = power_of_two(np.sqrt(abs(gain) or 1.0))
    return A, B * even, C * (gain / even), D * gain


def sample_points(zeros: Vector, poles: Vector, discrete: bool) -> Vector:
    """Points just outside the boundary, in ascending order, at the frequencies of the roots."""
    roots = np.append(zeros, poles).astype(complex)
    if discrete:
        roots = np.append(np.log(roots[roots != 0]), np.pi * 1j)
    # A root that is off the origin by rounding alone says nothing about the time scale.
    speeds = abs(poles - discrete)
    lowest = _BELOW_POLES * speeds[speeds > EPS * speeds.max()].min(initial=speeds.max() or 1.0)
    frequencies = np.concatenate([abs(roots), abs(roots.imag), [0.0]])
    points = (_OFFSET + 1j) * np.unique(frequencies.clip(lowest, np.pi if discrete else np.inf))
    return np.exp(points) if discrete else points


def _log_gains(sections: list[Section], discrete: bool) -> Array:
    """The binary logarithm of each section's gain over frequency."""
    zeros, poles = (np.concatenate(roots) for roots in zip(*sections, strict=True))
    points = sample_points(zeros, poles, discrete)

    def log_product(roots: list[complex]) -> Vector:
        return np.log2(np.maximum(abs(points[:, None] - roots), EPS * abs(points[:, None]))).sum(1)

    return np.array([log_product(zeros) - log_product(poles) for zeros, poles in sections])


def _section(zeros: list[complex], poles: list[complex], discrete: bool) -> Matrices:
    """Π(s - zero) / Π(s - pole), from differences of roots alone."""
    direct = float(len(zeros) == len(poles))
    slow, *fast = sorted(poles, key=lambda pole: abs(pole - discrete))
    a, omega = slow.real, abs(slow.imag)
    at_a = np.prod([a - z for z in zeros]).real
    if not fast:
        return np.array([[a]]), np.ones((1, 1)), np.array([[at_a]]), np.array([[direct]])
    b = fast[0].real
    # The states are r / d(s) and (s - a) / d(s), which r brings to the same size.
    r = max(omega, abs(float(decay(fast[0], discrete)))) or np.sqrt(abs(at_a)) or 1.0
    slope = ((a - zeros[0]) + (b - zeros[1])).real if direct else len(zeros)
    A = np.array([[a, r], [-omega * (omega / r), b]])
    C = np.array([[(at_a - direct * omega**2) / r, slope]])
    return A, np.array([[0.0], [1.0]]), C, np.array([[direct]])


def in_series(first: Matrices, second: Matrices) -> Matrices:
    (A1, B1, C1, D1), (A2, B2, C2, D2) = first, second
    A = np.block([[A2, B2 @ C1], [np.zeros((len(A1), len(A2))), A1]])
    return A, np.vstack([B2 @ D1, B1]), np.hstack([C2, D2 @ C1]), D2 @ D1
