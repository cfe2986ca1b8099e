"""Systems on which an H∞ norm is easy to get wrong, and a slow evaluation that is always right."""

import mpmath
import numpy as np
import scipy.linalg
import scipy.signal

from tests.numerics.systems import random_small_system


def hard_systems():
    """Yield a name, the matrices, and whether time is discrete."""
    rng = np.random.default_rng(0)
    for k in range(400):
        yield f"random {k}", random_small_system(rng, k % 2 == 1), k % 2 == 1
    zeros = [
        -101.478,
        -48.9122,
        -7.28256 + 7.11499j,
        -7.96322,
        -1.52687 + 1.25941j,
        -0.711494,
        -0.5,
    ]
    poles = [
        -101.323,
        -49.5106,
        -20,
        -11.8245,
        -10.6044,
        -5.29785 + 6.14632j,
        -1.47953 + 1.23766j,
        -0.623509,
        -0.274362,
        0,
    ]
    above, below = (
        np.poly([*roots, *(r.conjugate() for r in roots if r.imag)]).real
        for roots in (zeros, poles)
    )
    fractions = {
        "near cancellations": (below, np.polyadd(below, 0.6 * 704.639 * above)),
        "all-pass": ([1, -2, 5], [1, 2, 5]),
        "barely above D": ([1, 0.2000002, 4], [1, 0.2, 4]),
        "damping of 1e-8": ([1], [1, 2e-8, 1]),
        "defective": ([1, 0], np.poly([-1] * 8)),
    }
    for name, fraction in fractions.items():
        yield name, scipy.signal.tf2ss(*fraction), False
    yield "zero", (-np.eye(2), np.zeros((2, 1)), np.ones((1, 2)), np.zeros((1, 1))), False
    A = scipy.linalg.block_diag(*(w * np.array([[0, 1], [-1, -0.2]]) for w in (1e-4, 1e4)))
    yield (
        "time scales 1e8 apart",
        (A, np.array([[0], [1e-4], [0], [1e4]]), np.array([[1.0, 0, 1.001, 0]]), np.zeros((1, 1))),
        False,
    )
    yield (
        "poles at 0",
        (np.eye(12, k=-1), np.eye(12, 1), rng.normal(size=(1, 12)), np.ones((1, 1))),
        True,
    )


def precise_gain(A, B, C, D, frequency, discrete):
    if frequency == np.inf:
        return np.linalg.norm(D, 2)
    with mpmath.workdps(50):
        A, B, C, D = (mpmath.matrix(M.tolist()) for M in (A, B, C, D))
        s = mpmath.expj(float(frequency)) if discrete else mpmath.mpc(0, float(frequency))
        return np.linalg.norm(
            np.array((C * (s * mpmath.eye(len(A)) - A) ** -1 * B + D).tolist(), dtype=complex), 2
        )
