"""The least H∞ norm over controllers of any order: a lower bound for every structured design.

It is approached from below, and each step is a checked witness. At a level γ under the optimum,
one of the conditions in Glover and Doyle, State-space formulae for all stabilizing controllers that
satisfy an H∞-norm bound and relations to risk sensitivity, fails:

- A Hamiltonian has imaginary eigenvalues. Between them is a frequency with a gain above γ.
- X ⪰ 0, Y ⪰ 0 or ρ(XY) < γ² fails. Then the Pick matrix of the Hamiltonians' antistable
  trajectories is indefinite, and stays so up to a higher level.

Either level is stationary in the trajectories at the optimum, so it converges quadratically.
A zero on the stability boundary binds at its own frequency alone (Scherer, H∞-optimization without
assumptions on finite or infinite zeros), so those frequencies are tried first.
"""

from __future__ import annotations

from collections.abc import Generator, Iterable, Iterator, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import scipy.linalg

from bmilang.numerics.arrays import Array, Vector, adjoint, dense
from bmilang.numerics.clock import checkpoint
from bmilang.numerics.hinf.full_order_witness import Behaviour, HinfWitness, Trajectory
from bmilang.numerics.hinf.polishing import polished
from bmilang.numerics.hinf.unseen import Family, Unseen
from bmilang.numerics.linalg.balancing import power_of_two
from bmilang.numerics.systems.hidden_modes import hidden_modes
from bmilang.numerics.systems.natural_units import Units
from bmilang.numerics.systems.open_loop import OpenLoop


class _Attempt(NamedTuple):
    """Shares of a plant of size one: what counts as zero, and by how much A is shifted.

    Trajectories whose w is below `weak` times the largest are left out. A trusting attempt checks
    only its last step, which is quicker, but lets one false step lead it astray.
    """

    negligible: float = 1e-11
    shift: float = 0.0
    weak: float = 1e-10
    is_trusting: bool = False


_ATTEMPTS = (
    _Attempt(is_trusting=True),
    _Attempt(),
    _Attempt(shift=1e-6, weak=1e-5),
    _Attempt(negligible=1e-14, shift=1e-9, weak=1e-13),
    _Attempt(negligible=1e-8, shift=1e-4, weak=1e-3),
)
# Rounding grows along a chain of states, and can hide a zero from the attempt that succeeded.
_COARSE = _Attempt(negligible=1e-8)
_MOST_STEPS = 30
# This share of the tolerance may go to making a witness simpler.
_SPARE = 0.1


class _Candidate(NamedTuple):
    promised: float
    paths: Sequence[Trajectory | None]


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
) -> float:
    """The highest level that a witness proves, or `inf` if no controller stabilises the plant."""
    A, B1, B2, C1, C2, D11, D12, D21 = (
        np.asarray(dense(M), dtype=float) for M in (A, B1, B2, C1, C2, D11, D12, D21)
    )
    if hidden_modes(A, B2, C2, discrete=discrete):
        return np.inf
    plant = OpenLoop(A, B1, B2, C1, C2, D11, D12, D21, discrete)
    with np.errstate(all="ignore"):
        return max((witness.check(plant) for witness in hinf_witnesses(plant, tol)), default=0.0)


def hinf_witnesses(plant: OpenLoop, tol: float) -> Iterator[HinfWitness]:
    """Ever better ones, until within the share `tol` of the optimum, if rounding allows it."""
    if not all(plant.D11.shape):
        return
    ascent = _Ascent(plant, tol)
    for attempt in _ATTEMPTS:
        with suppress(np.linalg.LinAlgError):
            if (yield from ascent.climb(attempt)):
                break
    if ascent.least_counted < _COARSE.negligible:
        with suppress(np.linalg.LinAlgError):
            yield from ascent.climb(_COARSE)


class _Ascent:
    """It works in natural units, and yields witnesses in the plant's own."""

    def __init__(self, plant: OpenLoop, tol: float) -> None:
        self.plant, self.tol, self.level, self.least_counted = plant, tol, 0.0, np.inf
        x, w, _, z, _, self._rate = Units.of(plant)
        nz, nw = plant.D11.shape
        self._columns = np.r_[x, np.full(nw, w)], np.r_[1 / x / self._rate, np.full(nz, 1 / z)]
        self.behaviours = []
        for (E, F, H, G), columns, output in zip(
            Behaviour.both(plant), self._columns, (z, 1 / w), strict=True
        ):
            rows, H = columns[: len(E), None], H * columns
            H = H[H.any(axis=1)]
            H = H / power_of_two(abs(H).max(axis=1, keepdims=True))
            E, F = E * columns / rows, F * columns / rows / self._rate
            self.behaviours.append(Behaviour(E, F, H, G * columns / output))
        self._unit = z / w

    def climb(self, attempt: _Attempt) -> Generator[HinfWitness, None, bool]:
        """Say if it came to an end above zero, with every level that it was promised confirmed."""
        sides = [Unseen(side, attempt.negligible, attempt.shift) for side in self.behaviours]
        self.least_counted = min(side.least_counted for side in sides)
        found = list(_oscillations(sides, [np.r_[0.0, np.inf, side.zeros] for side in sides]))
        yield from self._confirmed(found, sides)
        promised = max((candidate.promised for candidate in found), default=0.0)
        level, has_ended, unchecked = self.level, False, []
        for _ in range(_MOST_STEPS):
            if has_ended:
                break
            above = level * (1 + self.tol)
            families, bands = zip(*(side.worst(above or np.inf) for side in sides), strict=True)
            found = [*_oscillations(sides, bands), *self._pair(families, attempt.weak)]
            highest = max((candidate.promised for candidate in found), default=0.0)
            if attempt.is_trusting:
                unchecked += found
            else:
                yield from self._confirmed(found, sides)
            level = max(level, highest) if attempt.is_trusting else self.level
            promised, has_ended = max(promised, highest), level <= above
        last = (each for each in unchecked if each.promised * (1 + self.tol) >= level)
        yield from self._confirmed(last, sides)
        return has_ended and 0 < promised <= self.level * (1 + self.tol)

    def _pair(self, families: Sequence[Family], weak: float) -> Iterator[_Candidate]:
        """The largest γ at which γ²W - γM - Z is singular, for the energies W and Z of w and z.

        With W = I and Z = JJ', it is the largest eigenvalue of [M J; J' 0].
        """
        bases, factors, states = [], [], []
        for family, (E, _, _, G) in zip(families, self.behaviours, strict=True):
            checkpoint()
            _, sizes, Vh = np.linalg.svd(family.energy_factor(family.V[len(E) :]))
            counted = sizes > weak * sizes.max(initial=0.0)
            bases.append(adjoint(Vh[counted]) / sizes[counted])
            factors.append(np.linalg.qr(family.energy_factor(G @ family.V) @ bases[-1], mode="r"))
            states.append(E @ family.V @ bases[-1])
        first, count = len(factors[0]), len(factors[0]) + len(factors[1])
        pick = np.zeros((2 * count, 2 * count), complex)
        pick[first:count, :first] = adjoint(states[1]) @ states[0] / (1 + self.plant.discrete)
        pick[count:, :count] = scipy.linalg.block_diag(*factors)
        if count and np.isfinite(pick).all():
            checkpoint()
            levels, vectors = np.linalg.eigh(pick)
            parts = vectors[:first, -1], vectors[first:count, -1]
            members = zip(families, bases, parts, strict=True)
            paths = [family.member(basis @ self._lean(part)) for family, basis, part in members]
            yield _Candidate(float(levels[-1]), paths)

    def _lean(self, part: Vector) -> Vector:
        """Without the weakest directions, which are mostly rounding, as far as that costs nothing.

        The level is stationary in its eigenvector, so it loses the square of what is dropped.
        """
        dropped = np.cumsum(abs(part[::-1]) ** 2)[::-1]
        return np.where(dropped > _SPARE * self.tol * (abs(part) ** 2).sum(), part, 0.0)

    def _confirmed(
        self, candidates: Iterable[_Candidate], sides: Sequence[Unseen]
    ) -> Iterator[HinfWitness]:
        for promised, paths in sorted(candidates, key=lambda candidate: -candidate.promised):
            if promised <= self.level * (1 + _SPARE * self.tol):
                break
            witness = HinfWitness(*map(self._restored, paths, sides, self._columns))
            if (level := witness.check(self.plant) / self._unit) > self.level:
                self.level = level
                yield witness

    def _restored(
        self, path: Trajectory | None, side: Unseen, columns: Vector
    ) -> Trajectory | None:
        if path is None or (path := polished(side.refined(path), side.behaviour)) is None:
            return None
        points = path.points if np.isinf(path.points[0]) else self._rate * path.points
        # Each side's w has its own unit; a pair must keep the shares of its energy.
        return Trajectory(points, path.V * (columns / columns[-1])[:, None])


def _oscillations(sides: Sequence[Unseen], frequencies: Sequence[Vector]) -> Iterator[_Candidate]:
    for side, chosen in zip(sides, frequencies, strict=True):
        for frequency in chosen:
            for gain, path in side.oscillations(frequency):
                yield _Candidate(gain, (path, None) if side is sides[0] else (None, path))
