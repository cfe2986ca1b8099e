"""Seeded systems and plain reference computations for the tests of the numerics."""

import numpy as np
import scipy.io
import scipy.sparse
from hypothesis import strategies

seeds = strategies.integers(0, 2**32 - 1)


def random_system(rng, n, nw, nz, discrete=False, decay=0.1):
    A, B, C, D = (rng.normal(size=shape) for shape in ((n, n), (n, nw), (nz, n), (nz, nw)))
    poles = np.linalg.eigvals(A)
    if discrete:
        return A / (np.abs(poles).max() * (1 + decay)), B, C, D
    return A - (poles.real.max() + decay) * np.eye(n), B, C, D


def random_small_system(rng, discrete):
    n, nw, nz = rng.integers(1, 18), rng.integers(1, 5), rng.integers(1, 5)
    A, B, C, D = random_system(rng, n, nw, nz, discrete, 10 ** rng.uniform(-4, 0))
    return A, B, C, D * rng.choice([0, 1, 10])


def in_other_units(rng, A, B, C, D):
    d = 10 ** rng.uniform(-3, 3, len(A))
    return A * d / d[:, None], B / d[:, None], C * d, D


def response_at(system, frequency, discrete=False):
    A, B, C, D = system
    if frequency == np.inf:
        return D
    s = np.exp(1j * frequency) if discrete else 1j * frequency
    return C @ np.linalg.solve(s * np.eye(len(A)) - A, B) + D


def gain_at(system, frequency, discrete=False):
    return np.linalg.norm(response_at(system, frequency, discrete), 2)


def compleib(shared, name, sparse=False):
    """Return A, B1, B2, C1, C2, D11, D12, D21."""
    data = scipy.io.loadmat(shared / "compleib" / f"{name}.mat")
    names = ("A", "B1", "B", "C1", "C", "D11", "D12", "D21")
    matrices = [scipy.sparse.csr_array(data[key], dtype=float) for key in names]
    return matrices if sparse else [M.toarray() for M in matrices]


def close(plant, K):
    A, B1, B2, C1, C2, D11, D12, D21 = (
        M.toarray() if scipy.sparse.issparse(M) else M for M in plant
    )
    return A + B2 @ K @ C2, B1 + B2 @ K @ D21, C1 + D12 @ K @ C2, D11 + D12 @ K @ D21


def plant_in_other_units(rng, plant):
    A, B1, B2, C1, C2, D11, D12, D21 = plant
    d, u, y = (10 ** rng.uniform(-3, 3, size) for size in (len(A), B2.shape[1], len(C2)))
    x, y = d[:, None], y[:, None]
    return A * d / x, B1 / x, B2 * u / x, C1 * d, y * C2 * d, D11, D12 * u, y * D21
