"""The same controller in the coordinates that a structure prescribes."""

import numpy as np

from bmilang.numerics.arrays import Array
from bmilang.numerics.linalg.balancing import balancing_scales
from bmilang.numerics.transfer.sections import Matrices

# So many ways to share the poles between the regulator and the observer are compared.
_SPLITS = 8


def with_idle_states(K: Matrices, order: int, pace: float, discrete: bool) -> Matrices:
    """More states, with distinct stable poles and no effect."""
    A, B, C, D = K
    more = (0, order - len(A))
    rates = -pace * (1 + 0.25 * np.arange(order - len(A)))
    poles = np.pad(np.exp(rates) if discrete else rates, (len(A), 0))
    return np.pad(A, more) + np.diag(poles), np.pad(B, (more, (0, 0))), np.pad(C, ((0, 0), more)), D


def companion_form(K: Matrices) -> Matrices:
    """For one input: the first row of A is minus the denominator, and B is a unit vector."""
    A, B, C, D = K
    den = np.poly(A).real
    columns = [B]
    for coefficient in den[1:-1]:
        columns.append(A @ columns[-1] + coefficient * B)
    companion = np.vstack([-den[1:], np.eye(len(A) - 1, len(A))])
    return companion, np.eye(len(A), 1), C @ np.hstack(columns), D


def observer_form(K: Matrices, A: Array, B: Array, C: Array) -> Matrices | None:
    """A strictly proper controller as (A + BF - LC, L, F), for a model of its own order.

    Alazard and Apkarian, Exact observer-based structures for arbitrary compensators. The poles of
    A + BF are half of the loop's, and their invariant subspace gives the change of states.
    """
    AK, BK, CK, DK = K
    n, loop = len(A), np.block([[A, B @ CK], [BK @ C, AK]])
    scales = balancing_scales(loop)
    poles, vectors = np.linalg.eig(loop * scales / scales[:, None])
    modes = [
        np.linalg.qr(np.column_stack([v.real, v.imag] if pole.imag else [v.real]))[0]
        for pole, v in zip(poles, vectors.T, strict=True)
        if pole.imag >= 0
    ]
    rng = np.random.default_rng(0)
    splits = [U for k in range(_SPLITS) if (U := _half(modes, n, rng, k > 0)) is not None]
    if not splits:
        return None
    U = max(splits, key=lambda U: _soundness(U, n)) * scales[:, None]
    F = np.linalg.solve(U[:n].T, (CK @ U[n:]).T).T
    L = U[:n] @ np.linalg.solve(U[n:], BK)
    return A + B @ F - L @ C, L, F, 0 * DK


def _soundness(U: Array, n: int) -> float:
    """The plant's and the controller's part of the subspace must both have full rank."""
    Q = np.linalg.qr(U)[0]
    return float(np.prod([np.linalg.svd(part, compute_uv=False)[-1] for part in (Q[:n], Q[n:])]))


def _half(modes: list[Array], n: int, rng: np.random.Generator, is_random: bool) -> Array | None:
    """Take the modes one by one, each time one that leaves the subspace sound."""
    U, left = np.zeros((2 * n, 0)), list(modes)
    while room := n - U.shape[1]:
        reals = sum(mode.shape[1] == 1 for mode in left)
        # The last real pole may be needed to fill an odd place.
        allowed = {1: room % 2 or reals > 1, 2: room > 1}
        fitting = [k for k, mode in enumerate(left) if allowed[mode.shape[1]]]
        if not fitting:
            return None
        scores = np.array([_soundness(np.hstack([U, left[k]]), n) for k in fitting])
        scores *= np.exp(2 * is_random * rng.standard_normal(len(scores)))
        U = np.hstack([U, left.pop(fitting[scores.argmax()])])
    return U
