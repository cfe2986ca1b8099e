"""The cost or one constraint of a model, as a demand on every value of its uncertain parameters."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator

import numpy as np

from bmilang.compiler.space import Space
from bmilang.driver.proving.loops import powers_of
from bmilang.driver.robust.ranges import Ranges
from bmilang.errors import ModelError
from bmilang.language.constraints import Constraint, Equality, ExpressionConstraint, renewed
from bmilang.language.expressions import graph
from bmilang.language.expressions.graph import Point, Substitution, as_constants
from bmilang.language.measures.base import LargestEntry, Measure, MeasureBound, maximum
from bmilang.language.measures.lambda_max import LambdaMax
from bmilang.language.measures.loop import LoopMeasure
from bmilang.language.uncertainty import Uncertain, uncertain_among
from bmilang.numerics.arrays import Array
from bmilang.numerics.boxes.bernstein import Grid

# All vertices are designed on from the start up to so many parameters, or so many where they are
# exact. With more, they come in as they turn out to be the worst.
_FEW_PARAMETERS, _FEW_EXACT = 2, 4
# An active constraint cannot be proved between its scenarios, so it is met with this much to spare
# there: as a share of a norm or of a rate, and of the size of a matrix.
_SPARE_OF_MEASURE, _SPARE_OF_MATRIX = 2e-3, 1e-6
# An inequality that is not strict may miss by this share of its size, as it may without a range.
_TOLERANCE = 1e-9
_MOST_NODES = 1000


def nominal_of(parameters: list[Uncertain]) -> Point:
    return {k: np.full((1, 1), k.nominal) for k in parameters}


def first_scenarios(parameters: list[Uncertain], most: int = _FEW_PARAMETERS) -> list[Point]:
    ends = [dict.fromkeys((k.low, k.high)) for k in parameters]
    if len(parameters) > most:
        return [nominal_of(parameters)]
    return [_scenario(parameters, corner) for corner in itertools.product(*ends)]


def _scenario(parameters: list[Uncertain], values: Array | tuple[float, ...]) -> Point:
    return {k: np.full((1, 1), x) for k, x in zip(parameters, values, strict=True)}


def excess_of(constraint: Constraint) -> Measure:
    """A measure that is at most zero where the constraint holds."""
    if isinstance(constraint, MeasureBound):
        return constraint.measure - constraint.bound
    F = constraint._expressions()[0]
    if isinstance(constraint, Equality):
        return maximum(F, -F)
    is_matrix = isinstance(constraint, ExpressionConstraint) and constraint._is_matrix
    return LambdaMax(F) if is_matrix else LargestEntry(F)


class Demand:
    """The worst case of a measure, and the scenarios that stand for it."""

    def __init__(self, measure: Measure) -> None:
        self.measure, self.parameters = measure, uncertain_among(measure.variables())
        self.scenarios = first_scenarios(self.parameters)

    def over_ranges(self, design: Point, seed: int) -> Ranges:
        ranges = Ranges(self.measure._mapped(Substitution(as_constants(design))), seed)
        ranges.search(self.scenarios)
        return ranges

    def add(self, scenario: Point) -> bool:
        """False if it is there already."""
        whole = {**nominal_of(self.parameters), **scenario}
        is_new = all(any(old[k] != whole[k] for k in whole) for old in self.scenarios)
        self.scenarios += [whole] * is_new
        return is_new


class Condition(Demand):
    """Its measure is the excess of a constraint. `spare` is what the scenarios must leave."""

    def __init__(self, constraint: Constraint) -> None:
        super().__init__(excess_of(constraint))
        self.constraint, self.spare = constraint, 0.0
        powers = self._powers()
        self.is_exact = powers is not None and (
            powers.max() <= 1 or isinstance(constraint, Equality)
        )
        if isinstance(constraint, Equality):
            self.scenarios = self._nodes(powers)
        elif self.is_exact:
            self.scenarios = first_scenarios(self.parameters, _FEW_EXACT)

    @property
    def is_settled(self) -> bool:
        """Whether the scenarios alone decide it, so that the final check is its proof."""
        has_all = isinstance(self.constraint, Equality) or len(self.parameters) <= _FEW_EXACT
        return self.is_exact and has_all

    def _powers(self) -> Array | None:
        """Of each parameter, if the constraint is a polynomial in them."""
        if not isinstance(self.constraint, ExpressionConstraint):
            return None
        others = [v for v in self.measure.variables() if not v._is_uncertain]
        F = graph.with_values(self.constraint.expression, graph.generic_point(others))
        return None if F.degree == math.inf else powers_of(F, Space.of(self.parameters))

    def _nodes(self, powers: Array | None) -> list[Point]:
        """A polynomial that vanishes on a grid of its own degrees is zero."""
        if powers is None or (grid := Grid(tuple(powers.tolist()))).size > _MOST_NODES:
            raise ModelError(
                f"{self.constraint!r:.60} must hold for every value of {self.parameters[0].name}. "
                "Multiply it out to a polynomial of low degree, or write two inequalities."
            )
        low, high = Space.of(self.parameters).bounds
        return [_scenario(self.parameters, low + (high - low) * (1 + t) / 2) for t in grid.nodes]

    def copies(self, fixing: dict[tuple, Substitution]) -> Iterator[Constraint]:
        for scenario in self.scenarios:
            yield renewed(self.constraint._mapped(shared(fixing, scenario)), self.spare)

    def size(self, design: Point) -> float:
        """What its excess is small beside."""
        point, constraint = {**design, **self.scenarios[-1]}, self.constraint
        if not isinstance(constraint, MeasureBound):
            return float(
                graph.evaluate_with_magnitude(constraint._expressions()[0], point)[1].max()
            )
        level = abs(LargestEntry(constraint.bound)._evaluate(point))
        fixed = constraint.measure._mapped(Substitution(as_constants(point)))
        paces = [
            m._form[0].pace
            for m in fixed._leaves()
            if isinstance(m, LoopMeasure) and m._is_on_poles
        ]
        return min(paces) if paces else level or 1.0

    def level(self, design: Point) -> float:
        """The excess that must not be passed."""
        constraint = self.constraint
        if constraint._strict:
            return -(constraint._margin or 0.0) * (1 - 1e-6)
        return _TOLERANCE * self.size(design)

    def leave_room(self, design: Point) -> bool:
        """Ask the scenarios for something to spare; False if that is done, or of no use."""
        if self.spare or self.is_exact:
            return False
        share = _SPARE_OF_MEASURE if isinstance(self.constraint, MeasureBound) else _SPARE_OF_MATRIX
        self.spare = share * self.size(design)
        return bool(self.spare)


def shared(fixing: dict[tuple, Substitution], scenario: Point) -> Substitution:
    """One substitution for each scenario, so that its cost and constraints share their loops."""
    key = tuple((k._serial, value.item()) for k, value in scenario.items())
    if key not in fixing:
        fixing[key] = Substitution(as_constants(scenario))
    return fixing[key]
