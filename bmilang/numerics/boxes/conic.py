"""A lower bound for a small conic program, from a dual point that is checked here.

Jansson, Chaykin and Keil, Rigorous error bounds for the optimal value in semidefinite programming.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Literal, NamedTuple

import numpy as np

from bmilang.numerics.arrays import EPS, Array, Vector
from bmilang.numerics.clock import checkpoint
from bmilang.numerics.sdp.small import packed, solve_cones, unpacked

_ROUNDING = 200 * EPS
_CORRECTIONS = 6
# An entry that a correction shrinks to this share is meant to vanish, as the multiplier of a slack
# that can grow without end must.
_VANISHED = 1e-4
_TOLERANCE = 1e-8


class Cone(NamedTuple):
    """`rows` of the program are zero, at most zero, or a packed negative semidefinite matrix."""

    kind: Literal["zero", "entries", "matrix"]
    rows: int

    @property
    def side(self) -> int:
        return int((2 * self.rows) ** 0.5)


class Conic(NamedTuple):
    """Minimise c'y with A y in the cones, where y[0] = 1. `terms` bounds what was summed into A.

    The entries of y that `is_boxed` marks lie in [-1, 1].
    """

    c: Vector
    A: Array
    terms: Array
    cones: Sequence[Cone]
    is_boxed: Array


class Outcome(NamedTuple):
    """The bound is inf for a program that is proved infeasible, and -inf if nothing is proved."""

    bound: float
    y: Vector
    z: Vector


def lower_bound(program: Conic) -> Outcome:
    c, A = program.c, program.A
    unit = float(abs(c[1:]).max(initial=0.0)) or 1.0
    if not np.isfinite(A).all():
        return Outcome(-np.inf, np.eye(len(c))[0], np.zeros(len(A)))
    sizes = [
        (cone.kind, cone.side if cone.kind == "matrix" else cone.rows) for cone in program.cones
    ]
    y, z, is_infeasible = solve_cones(c[1:] / unit, A[:, 1:].T, A[:, 0], sizes, _TOLERANCE)
    checkpoint()
    y, z = np.append(1.0, np.nan_to_num(y)), np.nan_to_num(z, posinf=0.0, neginf=0.0)
    if is_infeasible and _checked(program._replace(c=0 * c), z / (abs(z).max() or 1.0))[0] > 0:
        return Outcome(np.inf, y, z)
    bound, z = _checked(program._replace(c=c / unit), z)
    return Outcome(unit * bound, y, unit * z)


def _checked(program: Conic, z: Vector) -> tuple[float, Vector]:
    """c'y ≥ (c + A'z)'y at every feasible y, for any z in the dual cone.

    Along an unknown without bounds, the residual must cancel to the rounding of its own terms.
    """
    c, A, terms, cones, is_boxed = program
    first = z = _inside(cones, z)
    for _ in range(_CORRECTIONS + 1):
        residual, rounding = c + z @ A, _ROUNDING * (abs(c) + abs(z) @ terms)
        if (abs(residual) <= rounding)[~is_boxed].all():
            boxed = (abs(residual) * (np.arange(len(c)) > 0) + rounding)[is_boxed].sum()
            return float(np.fmax(residual[0] - boxed, -np.inf)), z
        if not np.isfinite(residual).all():
            break
        checkpoint()
        moved = _corrected(cones, A[:, ~is_boxed], z, residual[~is_boxed])
        z = _inside(cones, np.where(abs(moved) > _VANISHED * abs(z), moved, 0.0))
    return -np.inf, first


def _slices(cones: Sequence[Cone]) -> Iterator[tuple[Cone, slice]]:
    end = 0
    for cone in cones:
        yield cone, slice(end, end := end + cone.rows)


def _inside(cones: Sequence[Cone], z: Vector) -> Vector:
    return np.concatenate([_in_cone(cone, z[rows]) for cone, rows in _slices(cones)])


def _in_cone(cone: Cone, z: Vector) -> Vector:
    if cone.kind != "matrix":
        return z if cone.kind == "zero" else np.maximum(z, 0.0)
    Z = unpacked(z, cone.side)
    kept, lengths = Z.diagonal() > 0, np.sqrt(abs(Z.diagonal()))
    Z *= np.outer(kept, kept) & (abs(Z) > cone.side * EPS * np.outer(lengths, lengths))
    values = np.linalg.eigvalsh(Z[kept][:, kept])
    shift = cone.side * EPS * values.max(initial=0.0) - values.min(initial=np.inf)
    return packed(Z + max(shift, 0.0) * np.diag(kept))


def _corrected(cones: Sequence[Cone], A: Array, z: Vector, residual: Vector) -> Vector:
    """Remove the residual by the least change relative to z itself, which keeps z in its cone."""
    roots = [_root(cone, z[rows]) for cone, rows in _slices(cones)]

    def scaled(M: Array) -> Array:
        parts = (
            packed(root @ unpacked(M[..., rows], len(root)) @ root)
            if cone.kind == "matrix"
            else root * M[..., rows]
            for root, (cone, rows) in zip(roots, _slices(cones), strict=True)
        )
        return np.concatenate(list(parts), axis=-1)

    slopes = scaled(A.T)
    sizes = np.linalg.norm(slopes, axis=1) + 1e-300
    return z - scaled(np.linalg.lstsq(slopes / sizes[:, None], residual / sizes)[0])


def _root(cone: Cone, z: Vector) -> Array:
    if cone.kind != "matrix":
        return np.ones(len(z)) if cone.kind == "zero" else z
    values, vectors = np.linalg.eigh(unpacked(z, cone.side))
    return vectors * np.sqrt(np.maximum(values, 0.0)) @ vectors.T
