"""The matrices of an inverse, and of a scalar system that is given by its roots."""

import numpy as np
import scipy.linalg

from bmilang.errors import ModelError
from bmilang.language.diagrams.matrices import inverted, total
from bmilang.language.diagrams.realisations import (
    Realisation,
    in_feedback,
    in_series,
    polynomial,
    right_fraction,
    roots_of,
)
from bmilang.numerics.arrays import Array, Vector, dense
from bmilang.numerics.linalg.balancing import balance
from bmilang.numerics.transfer.sections import cascade, group


def from_roots(zeros: Vector, poles: Vector, gain: float, discrete: bool) -> Realisation:
    """gain · Π(s - zero) / Π(s - pole)."""
    if len(zeros) <= len(poles):
        return Realisation(*cascade(group(zeros, poles), gain, discrete))
    top = polynomial([np.array([[c]]) for c in np.poly(zeros).real], zeros)
    return in_series(from_roots(zeros[:0], poles, gain, discrete), top)


def inverse(G: Realisation, discrete: bool) -> Realisation:
    A, B, C, D = G
    if (scale := inverted([D, *G.powers][-1])) is None:
        return _of_strictly_proper(G, discrete)
    if not G.powers:
        return Realisation(A - B @ scale @ C, B @ scale, -scale @ C, scale)
    if (roots := roots_of(G)) is not None:
        return from_roots(roots[:0], roots, scale.item(), discrete)
    of_polynomial = right_fraction([scale], [M @ scale for M in [D, *G.powers][-2::-1]])
    rest = Realisation(A, B, C, np.zeros(G.shape))
    return in_feedback(of_polynomial, rest, -1) if G.states else of_polynomial


def _of_strictly_proper(G: Realisation, discrete: bool) -> Realisation:
    if G.powers or G.shape[0] > 1 or not G.is_numeric:
        raise ModelError(
            "Cannot divide by this system: its direct gain is singular, and it is not a scalar "
            "system of numbers. Write the loop with bl.feedback, or the inverse as a fraction."
        )
    A, B, C, _ = map(dense, G)
    zeros, first = _zeros_and_gain(*balance(A, B, C)) if len(A) else (np.zeros(0), 0.0)
    if not first:
        raise ModelError("Division by a system that is zero; check the divisor.")
    return from_roots(np.linalg.eigvals(A) + 0j, zeros + 0j, 1 / first, discrete)


def _zeros_and_gain(A: Array, B: Array, C: Array) -> tuple[Vector, float]:
    """Of a strictly proper scalar system, from the dynamics that keep its output at zero."""
    rows = [C]
    while len(rows) <= len(A) and not total((rows[-1], B)).any():
        rows.append(rows[-1] @ A)
    if len(rows) > len(A):
        return np.zeros(0), 0.0
    first = (rows[-1] @ B).item()
    hidden = scipy.linalg.qr(np.vstack(rows).T)[0][:, len(rows) :]
    return np.linalg.eigvals(hidden.T @ (A - B @ rows[-1] @ A / first) @ hidden), first
