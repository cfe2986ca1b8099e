"""Lower bounds on boxes of a polynomial matrix inequality, and the unknowns to branch on."""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass

import numpy as np

from bmilang.numerics.arrays import Array, Vector
from bmilang.numerics.boxes.conic import Cone, Conic, Outcome, lower_bound
from bmilang.numerics.boxes.lifting import Lifting, Polynomials
from bmilang.numerics.clock import checkpoint, seconds_left
from bmilang.numerics.sdp.small import unpacked
from bmilang.solvers.branching.tree import Bounded, Boxes

# A batch has about this many entries in the matrices of its relaxations.
_BATCH_ENTRIES, _LARGEST_BATCH = 100_000, 16
# A cut is this share of the way from the middle to the relaxed solution.
_TOWARDS_SOLUTION = 0.5
# Tightening is repeated while it takes this share off some side, but only so often.
_WORTHWHILE, _MOST_ROUNDS = 0.2, 5
# With more unknowns in products, only those that are branched on are tightened.
_MOST_TIGHTENED = 24
_UNBOUNDED_COST = 1e6
# An unknown with one bound is measured from it, so one that is this many scales out costs digits.
_FAR_OUT = 1e3
# A side that is never blamed is still cut in the end.
_BY_LENGTH = 0.3


def branching_set(problem: Polynomials, is_boxed: Array) -> Array:
    """Marks the fewest unknowns whose fixing leaves a convex problem; bounded ones if possible."""
    from scipy.optimize import Bounds, LinearConstraint, milp
    from scipy.sparse import csr_array

    products = [(k, m) for k, m in enumerate(problem.monomials) if len(m) > 1]
    pairs = {
        pair
        for k, m in products
        if not (len(m) == 2 and m[0] == m[1] and _is_convex_square(problem, k))
        for pair in itertools.combinations(m, 2)
    }
    if not pairs:
        return np.zeros(len(is_boxed), bool)
    columns = np.array(sorted(pairs))
    rows = np.repeat(np.arange(len(columns)), 2)
    cover = csr_array((np.ones(len(rows)), (rows, columns.ravel())), (len(columns), len(is_boxed)))
    costs = np.where(is_boxed, 1.0, _UNBOUNDED_COST)
    covering = LinearConstraint(cover, 1.0, np.inf)
    limits = {"node_limit": 200, "time_limit": seconds_left()}
    found = milp(costs, constraints=covering, integrality=1, bounds=Bounds(0, 1), options=limits)
    checkpoint()
    return np.isin(np.arange(len(costs)), columns) if found.x is None else found.x > 0.5


def _is_convex_square(problem: Polynomials, k: int) -> bool:
    def is_convex(cone: Cone, column: Vector) -> bool:
        if cone.kind == "matrix":
            return bool(
                np.linalg.eigvalsh(unpacked(column, cone.side))[0] >= -1e-14 * abs(column).max()
            )
        return not (column.any() if cone.kind == "zero" else (column < 0).any())

    return problem.cost[k] >= 0 and all(
        is_convex(p.cone, p.coefficients[:, k]) for p in problem.parts
    )


def tightened(
    problem: Polynomials,
    box: tuple[Vector, Vector],
    scales: Vector,
    cutoff: float,
    wanted: Array | None = None,
) -> tuple[Vector, Vector] | None:
    """A box that holds all feasible points below the cutoff; None if there are none."""
    low, high = (side.copy() for side in box)
    multiplied = np.isin(
        np.arange(len(low)), [i for m in problem.monomials if len(m) > 1 for i in m]
    )
    for _ in range(_MOST_ROUNDS):
        branching, before = (
            branching_set(problem, np.isfinite(high - low)),
            (low.copy(), high.copy()),
        )
        chosen = multiplied if multiplied.sum() <= _MOST_TIGHTENED else branching
        lifting = Lifting(problem, *before, scales, branching)
        program, (centre, radius) = _below(lifting.relaxed(*before), cutoff), lifting.frame(*before)
        for i, sign in itertools.product(
            np.flatnonzero(chosen if wanted is None else wanted), (1, -1)
        ):
            least = lower_bound(
                program._replace(c=sign * np.eye(1, len(program.c), 1 + int(i))[0])
            ).bound
            edge = centre[i] + sign * radius[i] * least if radius[i] else centre[i]
            edge -= sign * 1e-14 * (abs(centre[i]) + abs(edge)) if math.isfinite(edge) else 0.0
            low[i], high[i] = (
                (max(low[i], edge), high[i]) if sign > 0 else (low[i], min(high[i], edge))
            )
            if least == math.inf or low[i] > high[i]:
                return None
        is_lone = ~branching & ~np.isfinite(high - low) & (wanted is None)
        low = np.where(is_lone & (low < -_FAR_OUT * scales), before[0], low)
        high = np.where(is_lone & (high > _FAR_OUT * scales), before[1], high)
        gained = sum(
            np.isfinite(new).sum() - np.isfinite(old).sum()
            for new, old in zip((low, high), before, strict=True)
        )
        if not (gained or (high - low < (1 - _WORTHWHILE) * (before[1] - before[0])).any()):
            break
    return low, high


def _below(program: Conic, cutoff: float) -> Conic:
    if cutoff == math.inf:
        return program
    row, terms = program.c.copy(), abs(program.c)
    row[0], terms[0] = row[0] - cutoff, terms[0] + abs(cutoff)
    size = abs(row).max() or 1.0
    A, terms = np.vstack([program.A, row / size]), np.vstack([program.terms, terms / size])
    return program._replace(A=A, terms=terms, cones=[*program.cones, Cone("entries", 1)])


@dataclass(frozen=True)
class RelaxedBounder:
    """`widths` are those of the first box."""

    lifting: Lifting
    branching: Array
    widths: Vector

    @property
    def batch(self) -> int:
        entries = len(self.lifting.monomials) ** 2 * 10
        return int(np.clip(_BATCH_ENTRIES // entries, 2, _LARGEST_BATCH))

    def __call__(self, boxes: Boxes, cutoff: float) -> Bounded:
        boxes, points = Boxes(*(column.copy() for column in boxes)), []
        for k, (low, high) in enumerate(zip(boxes.low, boxes.high, strict=True)):
            program, (centre, radius) = (
                self.lifting.relaxed(low, high),
                self.lifting.frame(low, high),
            )
            found = lower_bound(program)
            t = found.y[1 : 1 + len(low)]
            points.append(np.clip(centre + radius * t, low, high))
            boxes.bounds[k] = max(boxes.bounds[k], found.bound)
            if -math.inf < found.bound < cutoff < math.inf:
                self._shrink(low, high, found, cutoff)
            side = boxes.sides[k] = self._side(program, found, high - low)
            middle = (low[side] + high[side]) / 2
            solution = np.clip(points[-1][side], low[side], high[side])
            boxes.cuts[k] = middle + _TOWARDS_SOLUTION * (solution - middle)
        best = int(boxes.bounds.argmin())
        return Bounded(boxes, points[best], float(boxes.bounds[best]))

    def _shrink(self, low: Vector, high: Vector, found: Outcome, cutoff: float) -> None:
        """Leaving a side raises the bound by its multiplier, so the far end may be out of reach."""
        for i, row in self.lifting.bound_rows.items():
            reach = (cutoff - found.bound) / np.maximum(found.z[row : row + 2], 1e-300)
            reach = (1 + 1e-9) * reach * (high[i] - low[i]) / 2
            low[i], high[i] = max(low[i], high[i] - reach[1]), min(high[i], low[i] + reach[0])
            low[i], high[i] = sorted((low[i], high[i]))

    def _side(self, program: Conic, found: Outcome, widths: Vector) -> int:
        """Where the relaxed monomials are furthest from the products, weighted by their price."""
        lifting, y = self.lifting, found.y
        own = slice(sum(part.cone.rows for part in lifting.parts))
        prices = abs(program.c + found.z[own] @ program.A[own])
        products = np.append(y[1 : 1 + len(widths)], 1.0)[lifting.factors].prod(axis=1)
        errors = np.nan_to_num(prices * abs(y - products), posinf=0.0)
        blame = np.bincount(
            lifting.factors.ravel(), np.repeat(errors, lifting.factors.shape[1]), len(widths) + 1
        )
        shares = np.where(self.branching, widths / (self.widths + 1e-300), 0.0)
        blame = blame[:-1] * self.branching * (widths > 0)
        scores = blame / (blame.max() + 1e-300) + _BY_LENGTH * shares / (shares.max() + 1e-300)
        return int(np.where(self.branching, scores, -1.0).argmax())
