"""A measure of a loop with unmodelled blocks, and the scaled norm that bounds it."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import reduce
from typing import Any

import numpy as np

from bmilang.compiler.evidence.base import beats
from bmilang.driver.results.worst_case import Scenario, WorstCase
from bmilang.driver.routes.any_order import controlled_plant
from bmilang.errors import ModelError
from bmilang.language.diagrams.reduction import require_matrices
from bmilang.language.expressions.graph import Point, Substitution, as_constants
from bmilang.language.expressions.variable import Variable
from bmilang.language.measures.base import Measure
from bmilang.language.measures.black_box import value_at
from bmilang.language.measures.hinf import HinfNorm, hinf_norm
from bmilang.language.measures.loop import LoopMeasure
from bmilang.language.measures.mu import Mu
from bmilang.language.measures.poles import SpectralAbscissa, SpectralRadius
from bmilang.language.systems.interconnect import append, series, spread
from bmilang.language.systems.markers import blocks_in
from bmilang.language.systems.statespace import StateSpace, gain
from bmilang.language.systems.tools import c2d
from bmilang.language.systems.transfer import tf
from bmilang.language.systems.unmodelled import pulled_out
from bmilang.numerics.arrays import Array, Vector, dense
from bmilang.numerics.linalg.lyapunov import is_stable
from bmilang.numerics.synthesis.structured import (
    SHARP,
    fitted_scalings,
    frequencies_for,
    levelling_scalings,
    worst_perturbation,
)
from bmilang.numerics.systems.response import frequency_response

# The worst gain is bounded to this share, with scalings that are fitted so many times.
_LEVEL_TOLERANCE, _REFITS = 1e-4, 2
_LARGEST_RISE = 1e6
# The worst frequency of a grid is refined on these multiples of it.
_BESIDE = np.geomspace(0.85, 1 / 0.85, 25)


def has_blocks(item: Any) -> bool:
    return bool(blocks_in(item._expressions()))


class ScaledLoop:
    """`variables` holds the coefficients of a scaling for each block."""

    def __init__(self, leaf: Measure) -> None:
        if isinstance(leaf, LoopMeasure):
            require_matrices(leaf.system._diagram)
        is_norm = isinstance(leaf, HinfNorm) and leaf.band is None
        if not (is_norm or isinstance(leaf, SpectralAbscissa | SpectralRadius)):
            raise ModelError(
                f"{leaf!r:.50} has no bound under unmodelled dynamics; use hinf_norm or mu."
            )
        assert isinstance(leaf, LoopMeasure)
        self.leaf, self.is_norm, self.is_mu = leaf, is_norm, isinstance(leaf, Mu)
        self.pulled = pulled_out(leaf.system)
        self.blocks, self.dt = self.pulled.blocks, leaf.system.dt
        self.variables = [Variable(1 + 4 * b.sections, name=f"D({b.name})") for b in self.blocks]

    def norm(self, level: Any = 1.0, fixed: Point | None = None, is_whole: bool = True) -> Measure:
        """Below one, no block makes the loop unstable or its gain exceed the level.

        Unless it `is_whole`, it is from the user's inputs alone, and bounds nothing.
        """
        M, width = self.pulled.system, self.pulled.width
        sides = [
            [
                self._scaling(v, fixed, b._dims[0], inverse)
                for v, b in zip(self.variables, self.blocks, strict=True)
            ]
            for inverse in (True, False)
        ]
        if self.is_norm:
            sides[0].append(np.eye(M.ninputs - width))
            sides[1].append(np.eye(M.noutputs - width) * (1 / level))
        if self.is_norm and not is_whole:
            return hinf_norm(series(M[:, width:], append(*sides[1])))
        return hinf_norm(series(append(*sides[0]), M, append(*sides[1])))

    def _scaling(self, variable: Variable, fixed: Point | None, size: int, inverse: bool) -> Any:
        """Its entries are a gain, and then b and c of s² + b s + c: zeros and poles in turn."""
        factor, *rest = variable if fixed is None else fixed[variable].ravel().tolist()
        quadratics = [[1.0, b, c] for b, c in zip(rest[::2], rest[1::2], strict=True)]
        pairs = zip(quadratics[::2], quadratics[1::2], strict=True)
        sections = (tf(*(pair[::-1] if inverse else pair)) for pair in pairs)
        D = reduce(series, sections, gain(1 / factor if inverse else factor))
        return spread(c2d(D, self.dt, "tustin") if self.dt else D, size)

    def responses(self, point: Point, at: Vector | None = None) -> tuple[Array, Vector] | None:
        """On a grid of frequencies; None unless the loop without its blocks is stable."""
        M: StateSpace = value_at(self.pulled.system, point)
        if not (
            all(np.isfinite(part).all() for part in M)
            and is_stable(poles := M.poles(), self.dt > 0)
        ):
            return None
        at = self._grid(poles) if at is None else at
        return M._response(np.exp(1j * at * self.dt) if self.dt else 1j * at), at

    def _grid(self, poles: Array, is_open: bool = False) -> Vector:
        poles = np.log(poles[poles != 0] + 0j) / self.dt if self.dt else poles + 0j
        return frequencies_for(poles, np.pi / self.dt if self.dt else np.inf, is_open)

    def _warped(self, at: Vector) -> Vector:
        return 2 / self.dt * np.tan(at * self.dt / 2) if self.dt else at

    def levelling(self, nominal: Point) -> Point:
        """Scalings under which the controller measures each block as strongly as the inputs.

        They need no controller, and undo the units of a block and its place in the loop. For one
        loop with multiplicative uncertainty they give the problem of mixed sensitivity. There are
        none for a plant that is too large for Riccati equations.
        """
        norm = hinf_norm(self.pulled.system)._mapped(Substitution(as_constants(nominal)))
        if (found := controlled_plant(norm)) is None:
            return {}
        A, B1, _, _, C2, _, _, D21 = map(dense, found.plant.matrices)
        at = self._grid(np.linalg.eigvals(A), is_open=True)
        G = frequency_response(A, B1, C2, D21, at * (self.dt or 1.0), discrete=self.dt > 0)
        sizes = [block._dims[0] for block in self.blocks]
        return self._coefficients(levelling_scalings(G, self._warped(at), sizes))

    def neutral(self) -> Point:
        return {
            v: np.append(1.0, np.tile([2.0, 1.0], v.size // 2))[:, None] for v in self.variables
        }

    def fitted(self, point: Point, level: float, powers: Sequence[float]) -> Point:
        if (found := self.responses(point)) is None:
            return self.neutral()
        M, at = found
        M[:, self.pulled.width :] /= level
        sizes, sections = [b._dims[0] for b in self.blocks], [b.sections for b in self.blocks]
        return self._coefficients(fitted_scalings(M, self._warped(at), sizes, sections, powers))

    def _coefficients(self, fits: list[Vector]) -> Point:
        scalings = {}
        for v, x in zip(self.variables, fits, strict=True):
            w, damping = x[1::2], x[2::2]
            scalings[v] = np.append(x[0], np.column_stack([2 * damping * w, w**2]))[:, None]
        return scalings

    def least_level(self, norm_at: Any, low: float) -> float:
        """The level from `low` up at which a scaled norm falls to one; inf if it does not."""
        low = high = max(low, 1e-300)
        top = _LARGEST_RISE * low
        while not norm_at(high) <= 1:
            low, high = high, high * max(1.02, (high / low) ** 3)
            if high > top:
                return math.inf
        while high > low * (1 + _LEVEL_TOLERANCE):
            middle = math.sqrt(low * high)
            low, high = (low, middle) if norm_at(middle) <= 1 else (middle, high)
        return high

    def attained(self, point: Point) -> WorstCase:
        """What some blocks really do at these values of all else, with no bound."""
        rough = self._attained(point, None)
        if rough.frequency is None:
            return rough
        near = np.minimum(
            rough.frequency * _BESIDE, 0.9999 * np.pi / self.dt if self.dt else np.inf
        )
        return max(rough, self._attained(point, near), key=lambda case: case.value)

    def _attained(self, point: Point, frequencies: Vector | None) -> WorstCase:
        known = {v: value for v, value in point.items() if v._is_uncertain}
        if (found := self.responses(point, frequencies)) is None:
            return WorstCase(math.inf, Scenario(known), math.inf)
        (M, at), width, distinct = found, self.pulled.width, list(dict.fromkeys(self.blocks))
        owners = [next(k for k, own in enumerate(distinct) if own is b) for b in self.blocks]
        sizes = [block._dims[0] for block in distinct]
        if self.is_mu:
            side = max(M.shape[1:])
            square = np.pad(M, ((0, 0), (0, side - M.shape[1]), (0, side - M.shape[2])))
            value, k, blocks = worst_perturbation(
                square, [*owners, len(sizes)], [*sizes, side - width], True
            )
        else:
            square = M[:, :width, :width]
            value, k, blocks = worst_perturbation(square, owners, sizes, True)
        if self.is_mu or not self.is_norm or value >= 1:
            blocks = _singular(square[k], blocks, [*owners, len(sizes)][: len(owners) + self.is_mu])
            value = math.inf if self.is_norm and not self.is_mu else value
        else:
            value, k, blocks = worst_perturbation(M, owners, sizes, False)
        values: Point = {**known, **dict(zip(distinct, blocks, strict=False))}
        return WorstCase(value, Scenario(values), math.inf, float(at[k]))

    def analysed(self, point: Point, over_ranges: Any) -> WorstCase:
        """`over_ranges(measure, limit)` gives a proved bound, and the worst scenario.

        With a limit it only settles whether the measure stays below that.
        """
        best = self.attained(point)
        design = Substitution(as_constants({v: x for v, x in point.items() if not v._is_uncertain}))
        bound, is_gain = math.inf, self.is_norm and not self.is_mu
        for _ in range(_REFITS if best.value < math.inf else 0):
            level = (bound if bound < math.inf else 1.05 * best.value or 1.0) if is_gain else 1.0
            scalings = self.fitted(point, level, SHARP)

            def over(level: float, limit: float | None = None, own: Point = scalings) -> Any:
                return over_ranges(self.norm(level, own)._mapped(design), limit)

            scaled, scenario = over(level)
            point = {**point, **scenario}
            if scenario:
                best = max(best, self.attained(point), key=lambda case: case.value)
            if best.value == math.inf:
                break
            low = best.value or level
            bound = min(
                bound, self.least_level(lambda g: over(g, 1.0)[0], low) if is_gain else scaled
            )
            if not (scenario or is_gain):
                break
        return with_bound(best, bound)


def with_bound(case: WorstCase, bound: float) -> WorstCase:
    """A bound that the case is beyond is void."""
    return replace(case, bound=math.inf if beats(-case.value, -bound) else max(bound, case.value))


def _singular(M: Array, blocks: list[Array], owners: list[int]) -> list[Array]:
    """The same blocks, turned and scaled so that they put a pole at this frequency."""
    import scipy.linalg

    values = np.linalg.eigvals(scipy.linalg.block_diag(*(blocks[k] for k in owners)) @ M)
    return [block / (values[abs(values).argmax()] or 1.0) for block in blocks]
