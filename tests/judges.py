"""Independent truth for the tests: nothing here calls the code that it judges."""

import numpy as np
import scipy.sparse
import slycot

import bmilang as bl


def dense(M):
    return M.toarray() if scipy.sparse.issparse(M) else np.asarray(M, dtype=float)


def closed_loop(plant, K):
    A, B1, B2, C1, C2, D11, D12, D21, D22 = (
        dense(getattr(plant, name))
        for name in ("A", "B1", "B2", "C1", "C2", "D11", "D12", "D21", "D22")
    )
    K = K @ np.linalg.inv(np.eye(plant.ny) - D22 @ K)
    return A + B2 @ K @ C2, B1 + B2 @ K @ D21, C1 + D12 @ K @ C2, D11 + D12 @ K @ D21


def abscissa(A):
    return np.linalg.eigvals(dense(A)).real.max()


def true_norm(plant, K):
    A, B, C, D = closed_loop(plant, K)
    if (abs(np.linalg.eigvals(A)).max() - 1 if plant.dt else abscissa(A)) >= 0:
        return np.inf
    n, time = len(A), "D" if plant.dt else "C"
    return slycot.ab13dd(time, "I", "S", "D", n, B.shape[1], len(C), A, np.eye(n), B, C, D, 1e-10)[
        0
    ]


def random_plant(seed, nx=3, nw=2, nu=2, nz=3, ny=2, dt=0, direct=0.3):
    """A stable plant, with direct terms of the given size in D11 and D21."""
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((nx, nx))
    A = 0.7 * A / abs(np.linalg.eigvals(A)).max() if dt else A - (abscissa(A) + 0.5) * np.eye(nx)
    shapes = [(nx, nw), (nx, nu), (nz, nx), (ny, nx), (nz, nw), (nz, nu), (ny, nw)]
    B1, B2, C1, C2, D11, D12, D21 = map(rng.standard_normal, shapes)
    return bl.Plant(A, B1, B2, C1, C2, direct * D11, D12, direct * D21, dt=dt)


def declare(plant):
    K = bl.Variable((plant.nu, plant.ny), name="K")
    P = bl.Variable((plant.nx, plant.nx), symmetric=True, name="P")
    return K, P, bl.Variable(name="gamma")


def lemma_blocks(loop, P, gamma):
    """The bounded real lemma, for numbers or for expressions."""
    A, B, C, D = loop
    nz, nw = D.shape
    return [
        [A.T @ P + P @ A, P @ B, C.T],
        [B.T @ P, -gamma * np.eye(nw), D.T],
        [C, D, -gamma * np.eye(nz)],
    ]


def bounded_real(plant):
    K, P, gamma = declare(plant)
    return bl.Problem(
        bl.Minimize(gamma), [bl.bmat(lemma_blocks(plant.close(K), P, gamma)) << 0, P >> 0]
    )


def assert_certified(plant, result):
    """The reported point satisfies the lemma in plain NumPy, and its controller achieves γ."""
    K, P = result["K"], result["P"]
    lemma = np.block(lemma_blocks(closed_loop(plant, K), P, result.value))
    assert result.feasible
    assert np.linalg.eigvalsh(lemma)[-1] <= 1e-12 * abs(lemma).max()
    assert np.linalg.eigvalsh(P)[0] > 0
    assert true_norm(plant, K) <= result.value * (1 + 1e-6)


def finite_differences(function, x, step=1e-6):
    return np.array(
        [(function(x + d) - function(x - d)) / (2 * step) for d in step * np.eye(len(x))]
    )
