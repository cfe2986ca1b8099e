"""What a user would write without bmilang: alternating LMIs, and a sparse frequency sweep."""

import contextlib
import time
import warnings

import cvxpy as cp
import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg


def _half_step(plant, K, P):
    """Minimise γ in the bounded real lemma over whichever of K and P is a cvxpy variable."""
    gamma = cp.Variable()
    A, B, C, D = plant.close(K)
    lemma = cp.bmat(
        [
            [A.T @ P + P @ A, P @ B, C.T],
            [B.T @ P, -gamma * np.eye(B.shape[1]), D.T],
            [C, D, -gamma * np.eye(C.shape[0])],
        ]
    )
    problem = cp.Problem(
        cp.Minimize(gamma), [lemma << 0, *([P >> 0] if isinstance(P, cp.Variable) else [])]
    )
    with contextlib.suppress(cp.SolverError), warnings.catch_warnings(action="ignore"):
        problem.solve(cp.CLARABEL, accept_unknown=True)
    return np.inf if gamma.value is None else float(gamma.value)


def alternate(plant, K, seconds):
    """From a stabilising K, until a round gains under 0.01%, 50 rounds, or the time is up."""
    # Clarabel gives up at once on badly scaled states, so they are balanced first.
    t = scipy.linalg.matrix_balance(plant.close(K)[0], permute=False, separate=True)[1][0]
    A, B1, B, C1, C, *direct = plant
    plant = type(plant)(A * t / t[:, None], B1 / t[:, None], B / t[:, None], C1 * t, C * t, *direct)
    deadline, before = time.perf_counter() + seconds, np.inf
    for _ in range(50):
        P, gain = cp.Variable(plant.A.shape, symmetric=True), cp.Variable(K.shape)
        if (
            _half_step(plant, K, P) == np.inf
            or (gamma := _half_step(plant, gain, P.value)) == np.inf
        ):
            break
        K = gain.value
        if gamma > (1 - 1e-4) * before or time.perf_counter() > deadline:
            break
        before = gamma
    return K


def swept_norm(plant, K, frequencies):
    """The largest gain at the given frequencies, by SciPy's sparse LU and ARPACK."""
    A, B, C, D = (
        scipy.sparse.csc_array(M)
        + scipy.sparse.csc_array(L) @ scipy.sparse.csc_array(K) @ scipy.sparse.csc_array(R)
        for M, L, R in (
            (plant.A, plant.B2, plant.C2),
            (plant.B1, plant.B2, plant.D21),
            (plant.C1, plant.D12, plant.C2),
            (plant.D11, plant.D12, plant.D21),
        )
    )

    def gain(frequency):
        lu = scipy.sparse.linalg.splu(
            (1j * frequency * scipy.sparse.eye_array(plant.nx) - A).tocsc()
        )
        if plant.nw <= 10:
            return np.linalg.norm(C @ lu.solve(B.toarray() + 0j) + D.toarray(), 2)
        T = scipy.sparse.linalg.LinearOperator(
            D.shape,
            lambda w: C @ lu.solve(B @ w + 0j) + D @ w,
            lambda z: B.T @ lu.solve(C.T @ z + 0j, "H") + D.T @ z,
            dtype=complex,
        )
        return scipy.sparse.linalg.svds(
            T, 1, tol=1e-6, return_singular_vectors=False, random_state=0
        )[0]

    return max(map(gain, frequencies))
