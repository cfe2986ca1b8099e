"""The least H∞ norm over controllers of any order: a lower bound for every structured design.

Glover and Doyle, State-space formulae for all stabilizing controllers that satisfy an H∞-norm
bound and relations to risk sensitivity. Scherer, H∞-optimization without assumptions on finite or
infinite zeros. Stoorvogel, The singular H∞ control problem with dynamic measurement feedback.

A level γ is reachable if two Riccati equations have stabilising solutions X, Y ⪰ 0 with
ρ(XY) < γ². Singular plants are made regular in ways that cannot raise the optimum:

- A control that costs nothing moves some states at will, so these become controls themselves.
  This is exact.
- Zeros on the axis are moved off it by A - δI. By the maximum principle, no loop's norm grows.
- A test that rounding leaves in doubt counts as passed.
"""

from __future__ import annotations

import time
from collections.abc import Callable

import numpy as np
import scipy.linalg

from bmilang.numerics.arrays import EPS, Array, dense
from bmilang.numerics.linalg.balancing import symplectic_scales
from bmilang.numerics.synthesis.normal_form import NormalForm, in_unit_signals
from bmilang.numerics.systems.hidden_modes import hidden_modes
from bmilang.numerics.systems.open_loop import OpenLoop

RANK_TOLERANCE = 1e-10
# In a plant of size one, an effect below the first is rounding and one above the second is real.
# Anything between leaves the matter open.
_NO_EFFECT, _WELL_POSED = 1e-15, 1e-6
_NOISE = 1e-8
SHIFTS = (0.0, *(10.0**k for k in range(-12, 0)))  # relative to the norm of A


def full_order_optimum(
    A: Array,
    B1: Array,
    B2: Array,
    C1: Array,
    C2: Array,
    D11: Array,
    D12: Array,
    D21: Array,
    *,
    discrete: bool = False,
    tol: float = 1e-6,
    deadline: float = np.inf,
    pace: float = 0.0,
) -> float:
    """Return the optimal norm from below, or `inf` if no controller stabilises the plant.

    It is within `tol`, relative, unless the plant has zeros on the stability boundary or is too
    ill-conditioned, or `time.time()` passes the deadline; then it is still a lower bound, and 0
    at worst. `pace` is as for `NormalForm`.
    """
    A, B1, B2, C1, C2, D11, D12, D21 = (
        np.asarray(dense(M), dtype=float) for M in (A, B1, B2, C1, C2, D11, D12, D21)
    )
    if hidden_modes(A, B2, C2, discrete=discrete):
        return np.inf
    if not D11.size:
        return 0.0
    nz, nw = D11.shape
    form = NormalForm.of(OpenLoop(A, B1, B2, C1, C2, D11, D12, D21, discrete), True, pace)
    n, M = len(A), form.loop.close_all(np.zeros(form.loop.gain_shape))
    # Time is measured so that A has norm 1. D22 does not change the optimum.
    M[:n] /= float(np.abs(M[:n, :n]).sum(axis=0).max(initial=0.0)) or 1.0
    blocks = M[:n, :n], M[:n, n:], M[n:, :n], M[n:, n:]
    A, B, C, D, inputs, outputs = in_unit_signals(*blocks, nz, nw)
    unit = form.unit * float(inputs[0] * outputs[0])
    control = _FullInformation(A, B, C[:nz], D[:nz], nw)
    filtering = _FullInformation(A.T, C.T, B.T[:nw], D.T[:nw], nz)
    # The coupling test needs both equations to describe the same plant.
    for shift in SHIFTS:
        if control.is_regular(shift) and filtering.is_regular(shift):
            break
    else:
        shift = SHIFTS[-1]
    sides = [side for side in (control, filtering) if side.is_regular(shift)]

    def reachable(level: float) -> bool:
        if time.time() > deadline:
            return True
        factors = []
        for side in sides:
            factor = side.solution_factor(level, shift)
            if factor is None:
                return False
            factors.append(factor)
        return len(factors) < 2 or _norm(factors[0].T @ factors[1]) <= level

    at_the_ends = (
        _least_gain_at_the_ends(A, B, C[:nz], D[:nz], nw),
        _least_gain_at_the_ends(A.T, C.T, B.T[:nw], D.T[:nw], nz),
    )
    return unit * _bisect(reachable, max(control.floor, filtering.floor, *at_the_ends), tol)


def _least_gain_at_the_ends(A: Array, B: Array, C: Array, D: Array, nw: int) -> float:
    """At a zero on the axis u cannot act, whatever it does nearby: here at 0 and at infinity."""
    least = _out_of_reach(D[:, :nw], D[:, nw:])
    U, values, Vh = np.linalg.svd(np.hstack([A, B[:, nw:]]))
    if len(A) and values[-1] > _WELL_POSED * values[0]:
        n, outputs = len(A), np.hstack([C, D[:, nw:]])
        steady = D[:, :nw] - outputs @ Vh[:n].T / values @ U.T @ B[:, :nw]
        least = max(least, _out_of_reach(steady, outputs @ Vh[n:].T) - _NOISE * _norm(steady))
    return least


def _out_of_reach(fixed: Array, effect: Array) -> float:
    U, values, _ = np.linalg.svd(effect)
    counted = values[values > _NO_EFFECT]
    return _norm(U[:, len(counted) :].T @ fixed) if (counted > _WELL_POSED).all() else 0.0


def _norm(M: Array) -> float:
    return float(np.linalg.norm(M, 2)) if M.size else 0.0


def _bisect(reachable: Callable[[float], bool], floor: float, tol: float) -> float:
    """Return the highest level found unreachable, coming from above, where tests are surest."""
    high = max(1.0, 2 * floor)
    while not reachable(high):
        high *= 30
        if high > 1e20:
            return floor
    while True:
        low = max(high / 30, floor * (1 + tol))
        if low < high and not reachable(low):
            break
        if low <= floor * (1 + tol) or low < 1e-14:
            return floor
        high = low
    while high > low * (1 + tol):
        middle = float(np.sqrt(low * high))
        low, high = (low, middle) if reachable(middle) else (middle, high)
    return low


class _FullInformation:
    """The problem of a controller that sees x and w, reduced until every control has a cost."""

    def __init__(self, A: Array, B: Array, C: Array, D: Array, nw: int) -> None:
        B1, B2, D11, D12 = B[:, :nw], B[:, nw:], D[:, :nw], D[:, nw:]
        self.basis = np.eye(len(A))
        while True:
            U, costs, Vh = np.linalg.svd(D12)
            rank = int(np.sum(costs > RANK_TOLERANCE))
            W, effects, _ = np.linalg.svd(B2 @ Vh[rank:].T)
            free = int(np.sum(effects > 1e-3 * RANK_TOLERANCE))
            B2, D12 = B2 @ Vh[:rank].T, U[:, :rank] * costs[:rank]
            if not free:
                break
            moved, kept = W[:, :free], W[:, free:]
            B1, B2, D12 = kept.T @ B1, kept.T @ np.hstack([B2, A @ moved]), np.c_[D12, C @ moved]
            A, C, self.basis = kept.T @ A @ kept, C @ kept, self.basis @ kept
        # The controls cancel the part of z that they reach, and pay for departing from that.
        reached, rest = U[:, :rank].T, U[:, rank:].T
        self.B2 = B2 / costs[:rank]
        self.A, self.B1 = A - self.B2 @ reached @ C, B1 - self.B2 @ reached @ D11
        self.C, self.D = rest @ C, rest @ D11
        self.floor = _norm(self.D)
        self._regular: dict[float, bool] = {}

    def is_regular(self, shift: float) -> bool:
        """Say if the Hamiltonian for γ = ∞ is clear of the axis, by more than rounding."""
        if len(self.A) and shift not in self._regular:
            values, errors = _eigenvalues_with_errors(self._hamiltonian(np.inf, shift)[0])
            self._regular[shift] = bool(np.all(np.abs(values.real) > 100 * errors))
        return self._regular.get(shift, True)

    def solution_factor(self, level: float, shift: float) -> Array | None:
        """Return L with X = LL', or None if there is surely no stabilising X ⪰ 0."""
        n = len(self.A)
        in_doubt = np.zeros((len(self.basis), 0))
        if not n:
            return in_doubt
        H, scales = self._hamiltonian(level, shift)
        try:
            T, U, stable = scipy.linalg.schur(H, sort="lhp")
        except np.linalg.LinAlgError:
            T, U, stable = H, H, -1
        if stable != n or np.abs(T.diagonal()).min() < 1e-8 * np.abs(H).max():
            values, errors = _eigenvalues_with_errors(T)
            on_axis = np.abs(values.real) <= 10 * errors
            # Eigenvalues off the axis come in mirror pairs, so a lone one is truly on it.
            neighbours = np.abs(values[on_axis, None] - values) <= 100 * errors[on_axis, None]
            if np.any(neighbours.sum(axis=1) == 1):
                return None
            if on_axis.any() or stable != n:
                return in_doubt
        # U₁ + jU₂ is unitary, and X = U₂U₁⁻¹ has the tangents of its angles as eigenvalues.
        U1, U2 = U[:n, :n], U[n:, :n]
        congruent = U1.T @ U2
        noise = 100 * (np.abs(congruent - congruent.T).max() + n * EPS)
        if np.linalg.eigvalsh(congruent + congruent.T)[0] < -max(noise, 1e-10):
            return None
        V, cosines, Wh = np.linalg.svd(U1)
        sines = np.linalg.norm(U2 @ Wh.T, axis=0)
        tangents = np.maximum(sines - noise, 0.0) / (cosines + noise)
        return self.basis @ (V * np.sqrt(tangents) / scales[:, None])

    def _hamiltonian(self, level: float, shift: float) -> tuple[Array, Array]:
        n, B1, D = len(self.A), self.B1 / level, self.D / level
        ports = np.hstack([D.T @ self.C, B1.T])
        worst = np.linalg.solve(np.eye(D.shape[1]) - D.T @ D, ports) if D.any() else ports
        F = self.A - shift * np.eye(n) + B1 @ worst[:, :n]
        G = self.B2 @ self.B2.T - B1 @ worst[:, n:]
        W = self.C.T @ self.C + ports[:, :n].T @ worst[:, :n]
        H = np.block([[F, -G], [-W, -F.T]])
        scales = symplectic_scales(H)
        both = np.concatenate([scales, 1 / scales])
        return H * both / both[:, None], scales


def _eigenvalues_with_errors(H: Array) -> tuple[Array, Array]:
    values, left, right = scipy.linalg.eig(H, left=True)
    overlap = np.abs(np.sum(left.conj() * right, axis=0))
    # The plant's A has norm 1, so its rounding is there even if H is smaller.
    rounding = EPS * max(1.0, float(np.linalg.norm(H, 1)))
    return values, rounding / np.maximum(overlap, np.sqrt(EPS))
