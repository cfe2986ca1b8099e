"""A witness that no stabilising controller, of any order, has an H2 norm below some level.

Willems, Least squares stationary optimal control and the algebraic Riccati equation. If X makes

    d/dt x'Xx + |z|² ≥ (u - Fx)' R (u - Fx)    for all x and u,

then any stable loop costs tr(B₁'XB₁) and the error with which u follows Fx, at least. The same
inequality for the transposed plant puts its Y below the covariance of any estimate's error. Both
are met strictly, by more than their rounding, so X and Y need not solve anything. Where one is
singular, the other alone gives the cost with full information.

A zero on the stability boundary leaves no room for a strict inequality. It is moved off by damping
all signals, which makes no impulse response larger.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from bmilang.numerics.arrays import EPS, Array, Vector, dense, symmetric
from bmilang.numerics.clock import checkpoint
from bmilang.numerics.linalg.lyapunov import Lyapunov
from bmilang.numerics.linalg.riccati import solve_riccati
from bmilang.numerics.synthesis.lqg import is_regular
from bmilang.numerics.systems.natural_units import Units
from bmilang.numerics.systems.open_loop import OpenLoop

# This share of R is given up, to make the inequality strict in u.
_SPARED = 1e-8
# Newton's steps aim this many times above the rounding; the later ones are for a rough X.
_MARGINS = (3.0, 3.0, 3.0, 30.0, 1e3, 1e5)
# Each is a share of the plant's rate, and costs about that share of the bound.
_DAMPINGS = (1e-6, 1e-4)
# Extended precision has no fast products, so it suits only so many states.
_MOST_EXTENDED_STATES = 200


class Storage(NamedTuple):
    """X and F of the inequality. It is checked in the precision of X."""

    X: Array
    F: Array

    def weight(self, plant: OpenLoop) -> Array | None:
        """R, if the inequality holds."""
        n = plant.states
        if self.X.shape != (n, n) or self.F.shape != plant.B2.T.shape or (self.X != self.X.T).any():
            return None
        M, rounding = self.dissipation(plant)
        R = ((1 - _SPARED) * M[n:, n:]).astype(float)
        M[n:, n:] -= R
        M = (M - np.diag(rounding)).astype(float)
        # A state that is in no term at all is no obstacle.
        present = M.any(axis=0)
        return R if _is_definite(R) and _is_definite(M[present][:, present]) else None

    def promised_weight(self, plant: OpenLoop) -> Array | None:
        """R, whether or not the inequality holds."""
        R = ((1 - _SPARED) * self.dissipation(plant)[0][len(self.X) :, len(self.X) :]).astype(float)
        return R if _is_definite(R) else None

    def dissipation(self, plant: OpenLoop) -> tuple[Array, Vector]:
        """The left side as a form in x and u - Fx; and a diagonal that is above its rounding."""
        X, F = self
        A, B, C, D = (dense(M).astype(X.dtype) for M in (plant.A, plant.B2, plant.C1, plant.D12))
        state = np.eye(len(A), len(A) + len(F), dtype=X.dtype)
        change, z = np.hstack([A - plant.discrete * state[:, : len(A)], B]), np.hstack([C, D])
        feedback = np.pad(F, ((0, 0), (0, len(F))))

        def form(change: Array, z: Array, X: Array, B: Array, D: Array, feedback: Array) -> Array:
            change, z = change + B @ feedback, z + D @ feedback
            flow = X @ change
            stored = 2 * np.pad(flow, ((0, len(F)), (0, 0)))
            return symmetric(stored + z.T @ z + (change.T @ flow if plant.discrete else 0))

        factors = change, z, X, B, D, feedback
        terms = form(*(abs(M).astype(float) for M in factors))
        # Gershgorin's discs, in the units in which the terms have a unit diagonal.
        sizes = np.sqrt(np.maximum(terms.diagonal(), np.finfo(float).tiny))
        share = (2 * len(terms) + len(z)) * float(np.finfo(X.dtype).eps)
        return form(*factors), share * sizes * (terms @ (1 / sizes))


@dataclass(frozen=True, eq=False)
class H2Witness:
    """A storage for the plant, and one for its transpose. Either may be missing.

    They are those of the plant whose impulse responses decay faster by `damping`.
    """

    control: Storage | None
    filtering: Storage | None
    damping: float = 0.0

    def check(self, plant: OpenLoop) -> float:
        """No stabilising controller has a lower norm. It is 0 if the witness fails."""
        return self.level(plant, Storage.weight)

    def level(self, plant: OpenLoop, weight: Callable[[Storage, OpenLoop], Array | None]) -> float:
        """What follows if each storage has this weight."""
        if not 0 <= self.damping < (1 if plant.discrete else np.inf):
            return 0.0
        plant = _damped(plant, self.damping)
        sides = zip((self.control, self.filtering), (plant, _transposed(plant)), strict=True)
        with np.errstate(all="ignore"):
            match [(one, side, weight(one, side)) for one, side in sides if one]:
                case [(one, side, np.ndarray() as R)]:
                    square = _informed_square(side, one.X, R)
                case [(one, _, np.ndarray() as R), (other, _, np.ndarray() as S)]:
                    square = _least_square(plant, one, R, other.X, S)
                case _:
                    square = 0.0
        return float(np.sqrt(square)) if 0 < square < np.inf else 0.0


def _informed_square(plant: OpenLoop, X: Array, R: Array) -> float:
    """The least squared norm for a controller that knows x and w, less its rounding."""
    _, B1, B2, _, _, D11, D12, _ = (dense(M).astype(X.dtype) for M in plant.matrices)
    R_inverse, R_error = _inverse(R)
    share = 4 * (len(X) + sum(D11.shape) + len(R)) * float(np.finfo(X.dtype).eps)
    effect = R_inverse @ (plant.discrete * B2.T @ X @ B1 + D12.T @ D11)
    terms = plant.discrete * abs(B2.T) @ abs(X) @ abs(B1) + abs(D12.T) @ abs(D11)
    doubt, one = (share + R_error) * abs(R_inverse) @ terms, np.eye(B1.shape[1])
    if plant.discrete:
        direct = (D11**2).sum() * (1 - share) - _square(effect, one, R, doubt, share, +1)
        return float(direct + _square(B1.T, X, one, 0 * B1.T, share, -1))
    # Only this reply to w can cancel D11; with any other, the norm is infinite.
    return _square((B1 - (1 - _SPARED) * B2 @ effect).T, X, one, (abs(B2) @ doubt).T, share, -1)


def _least_square(plant: OpenLoop, control: Storage, R: Array, Y: Array, S: Array) -> float:
    """tr(B₁'XB₁) + tr(RFYF') and the direct terms, less their rounding."""
    X, F = control
    _, B1, B2, _, C2, D11, D12, D21 = map(dense, plant.matrices)
    (R_inverse, R_error), (S_inverse, S_error) = _inverse(R), _inverse(S)
    share = 4 * (len(X) + sum(D11.shape) + len(R) + len(S)) * float(np.finfo(X.dtype).eps)
    B1, C2, D11 = (M.astype(X.dtype) for M in (B1, C2, D11))
    if plant.discrete:
        # What is left of w's own effect, where the measurement shows it.
        effect = R_inverse @ (B2.T @ X @ B1 + D12.T @ D11)
        shown = F @ Y @ C2.T - effect @ D21.T
        effects = abs(R_inverse) @ (abs(B2.T) @ abs(X) @ abs(B1) + abs(D12.T) @ abs(D11))
        terms = abs(F) @ abs(Y) @ abs(C2.T) + effects @ abs(D21.T)
        doubt = share * terms + R_error * abs(effect) @ abs(D21.T)
        doubt += (share + S_error) * abs(shown)
        direct = (D11**2).sum() * (1 - share) - _square(shown, S_inverse, R, doubt, 0.0, +1)
        B_doubt, F_doubt = 0 * B1, 0 * F
    else:
        # Only this gain can cancel D11; with any other, the norm is infinite.
        spared = (1 - _SPARED) ** 2
        K = -spared * R_inverse @ D12.T @ D11 @ D21.T @ S_inverse
        doubt = abs(R_inverse) @ abs(D12.T) @ abs(D11) @ abs(D21.T) @ abs(S_inverse)
        doubt *= share + R_error + S_error
        B1, F, direct = B1 + B2 @ K @ D21, F - K @ C2, 0.0
        B_doubt, F_doubt = abs(B2) @ doubt @ abs(D21), doubt @ abs(C2)
    informed = _square(B1.T, X, np.eye(B1.shape[1]), B_doubt.T, share, -1)
    return float(direct + informed + _square(F, Y, R, F_doubt, share, -1))


def h2_witnesses(plant: OpenLoop, tol: float) -> Iterator[H2Witness]:
    """Candidates, until no regular side is missing and rounding takes under the share `tol`."""
    regular = [plant.discrete or is_regular(D.T @ D) for D in (plant.D12, plant.D21.T)]
    for share in (0.0, *_DAMPINGS) if any(regular) else ():
        damping = share and share * min(Units.of(plant).rate, 1.0 if plant.discrete else np.inf)
        damped = _damped(plant, damping)
        solutions = [
            _Riccati.of(side) if is_wanted else None
            for side, is_wanted in zip((damped, _transposed(damped)), regular, strict=True)
        ]
        control, filtering = (one.in_own_units(one.start) if one else None for one in solutions)
        promised = H2Witness(control, filtering, damping).level(plant, Storage.promised_weight)
        for precision in (float, np.longdouble)[: 1 + (plant.states <= _MOST_EXTENDED_STATES)]:
            control, filtering = (one.strict(precision) if one else None for one in solutions)
            yield (witness := H2Witness(control, filtering, damping))
            is_whole = [bool(control), bool(filtering)] == regular
            if is_whole and witness.check(plant) >= (1 - tol) * promised:
                return


class _Riccati:
    """The regulator's equation, in natural units."""

    def __init__(self, plant: OpenLoop) -> None:
        self.units = Units.of(plant)
        self.loop = self.units.scaled(plant)
        A, _, B, C, _, _, D, _ = self.loop.matrices
        X = solve_riccati(A, B, C.T @ C, D.T @ D, C.T @ D, discrete=plant.discrete)
        self.start = self._with_best_gain(Storage(symmetric(X), np.zeros(B.T.shape)))

    @classmethod
    def of(cls, plant: OpenLoop) -> _Riccati | None:
        """None if it has no stabilising solution."""
        with suppress(np.linalg.LinAlgError):
            return cls(plant)
        return None

    def strict(self, precision: type) -> Storage | None:
        with suppress(np.linalg.LinAlgError):
            return self._newton(precision)
        return None

    def _newton(self, precision: type) -> Storage | None:
        """Newton's method, for a residual that is just above its rounding."""
        loop, n, lyapunov = self.loop, self.loop.states, None
        storage = Storage(*(M.astype(precision) for M in self.start))
        for margin in _MARGINS:
            checkpoint()
            M, rounding = storage.dissipation(loop)
            aim = margin * (rounding[:n] + np.sqrt(EPS) * rounding.max())
            if n:
                closed = loop.A + loop.B2 @ storage.F.astype(float)
                lyapunov = lyapunov or Lyapunov(closed, loop.discrete)
                step = lyapunov.solve((M[:n, :n] - np.diag(aim)).astype(float))
                storage = self._with_best_gain(Storage(storage.X + symmetric(step), storage.F))
            if storage.weight(loop) is not None:
                return self.in_own_units(storage)
        return None

    def in_own_units(self, storage: Storage) -> Storage:
        x, _, u, z, _, rate = self.units
        scale = z * z / (1.0 if self.loop.discrete else rate)
        return Storage(scale * storage.X / x / x[:, None], u[:, None] * storage.F / x)

    def _with_best_gain(self, storage: Storage) -> Storage:
        n = self.loop.states
        M = storage.dissipation(self.loop)[0].astype(float)
        return Storage(storage.X, storage.F - np.linalg.solve(M[n:, n:], M[n:, :n]))


def _damped(plant: OpenLoop, damping: float) -> OpenLoop:
    A, B1, B2 = map(dense, plant.matrices[:3])
    if plant.discrete:
        return replace(plant, A=A - damping * A, B1=B1 - damping * B1, B2=B2 - damping * B2)
    return replace(plant, A=A - damping * np.eye(len(A)))


def _transposed(plant: OpenLoop) -> OpenLoop:
    A, B1, B2, C1, C2, D11, D12, D21 = (dense(M).T for M in plant.matrices)
    return OpenLoop(A, C1, C2, B1, B2, D11, D21, D12, plant.discrete)


def _square(M: Array, inner: Array, outer: Array, doubt: Array, share: float, side: int) -> float:
    """tr(outer M inner M') from above or below, for an M that is right to within `doubt`."""
    sizes = abs(M) + doubt
    error = (abs(outer) @ (2 * doubt + share * sizes) @ abs(inner) * sizes).sum()
    return float((outer @ M @ inner * M).sum() + side * error)


def _inverse(M: Array) -> tuple[Array, float]:
    """Of a definite matrix; and its relative error."""
    sizes = np.sqrt(np.outer(M.diagonal(), M.diagonal()))
    condition = np.linalg.cond(M / sizes) if len(M) else 1.0
    return np.linalg.inv(M / sizes) / sizes, float(4 * len(M) * EPS * condition)


def _is_definite(M: Array) -> bool:
    """By more than the rounding of this test, which is made with a unit diagonal."""
    if not (np.isfinite(M).all() and (M.diagonal() > 0).all()):
        return False
    sizes = np.sqrt(M.diagonal())
    return bool((np.linalg.eigvalsh(M / sizes / sizes[:, None]) > len(M) ** 2 * EPS).all())
