"""A rewrite that removes a level: "minimise t subject to measure ≤ t" minimises the measure."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from bmilang.compiler.model import Model, mentions
from bmilang.compiler.rewrites.chain import Answer, Rewrite
from bmilang.language.constraints import Constraint, Inequality, MatrixInequality, strict
from bmilang.language.expressions import graph
from bmilang.language.expressions.algebra import as_expression
from bmilang.language.expressions.expression import Expression
from bmilang.language.expressions.graph import Point
from bmilang.language.expressions.variable import Variable
from bmilang.language.measures.base import (
    LargestEntry,
    Maximum,
    Measure,
    MeasureBound,
    Product,
    Sum,
    Weighted,
    maximum,
)
from bmilang.language.measures.loop import LoopMeasure
from bmilang.language.measures.poles import instability
from bmilang.numerics.arrays import dense

_LONGEST = 16


@dataclass(frozen=True)
class _Monomial:
    """weight · t**power + offset."""

    weight: float
    power: int
    offset: float


@dataclass(frozen=True)
class _Entry:
    """A scalar variable, or one entry of a short vector."""

    variable: Variable
    index: int

    def set(self, point: Point, value: float) -> Point:
        values = np.array(point[self.variable])
        values.flat[self.index] = value
        return {**point, self.variable: values}

    def affects(self, expressions: list[Expression]) -> bool:
        own = [e for e in expressions if mentions([e], self.variable)]
        if self.variable.size == 1:
            return bool(own)
        point = graph.generic_point(graph.variables_of(own))
        return any(
            (
                dense(graph.evaluate(e, point)) != dense(graph.evaluate(e, self.set(point, 7.0)))
            ).any()
            for e in own
        )

    def removed_from(self, expression: Expression) -> Expression:
        others = np.arange(self.variable.size) != self.index
        return graph.substitute(
            expression, {self.variable: self.variable * others.reshape(self.variable.shape)}
        )


@dataclass(frozen=True)
class _Level:
    """sign · entry is as low as its constraints allow when it equals `floor`."""

    entry: _Entry
    sign: float
    floor: Measure
    ceiling: float


class RemoveLevels(Rewrite):
    def __init__(self, model: Model, headroom: float = 0.0) -> None:
        """A measure stays below the upper bound of its level by the share `headroom`."""
        self._headroom = headroom
        self.original = self._reduced = model
        self._levels: list[_Level] = []
        bounds = [c.bound for c in model.constraints if isinstance(c, MeasureBound)]
        for variable in graph.variables_of(bounds):
            if variable.pattern is None and min(variable._dims) == 1 and variable.size <= _LONGEST:
                for index in range(variable.size):
                    self._remove(_Entry(variable, index))

    def accepts(self) -> bool:
        return bool(self._levels) and not self.original.is_algebraic

    @property
    def variables(self) -> set[Variable]:
        return {level.entry.variable for level in self._levels}

    def apply(self) -> Model:
        return self._reduced

    def invert(self, answer: Answer) -> Answer:
        return replace(answer, point=self.with_levels(answer.point))

    def with_levels(self, point: Point, backoff: float = 1e-12) -> Point:
        """Set each level above its measures by the relative `backoff`."""
        point = self.original.completed(point)
        for level in reversed(self._levels):
            floor = level.floor._evaluate(point)
            height = min(floor + backoff * (abs(floor) or 1e-3), level.ceiling)
            point = level.entry.set(point, level.sign * min(height, 1e150))
        return point

    def _remove(self, t: _Entry) -> None:
        model = self._reduced
        own = [c for c in model.constraints if t.affects(c._expressions())]
        level = _read_level(t, own)
        if level is None:
            return
        kept: list[Constraint] = [c for c in model.constraints if not any(c is o for o in own)]
        if level.ceiling < np.inf:
            kept.append(level.floor <= level.ceiling - self._headroom * abs(level.ceiling))
        cost = model.cost
        if cost is not None and t.affects(cost._expressions()):
            cost = rewrite_leaves(cost, lambda leaf: _with_level(leaf, level))
            if cost is None:
                return
        elif level.ceiling == np.inf:
            norms = (m for m in level.floor._leaves() if isinstance(m, LoopMeasure))
            kept += [strict(instability(m.system) <= 0) for m in norms if m._needs_stability]
        self._levels.append(level)
        self._reduced = replace(model, cost=cost, constraints=tuple(kept))


def rewrite_leaves(
    measure: Measure, rewrite: Callable[[Measure], Measure | None]
) -> Measure | None:
    """The measure with each leaf rewritten, or None if a leaf cannot be."""
    if not measure._parts:
        return rewrite(measure)
    rewritten = [rewrite_leaves(part, rewrite) for part in measure._parts]
    parts = [part for part in rewritten if part is not None]
    if len(parts) < len(rewritten):
        return None
    if isinstance(measure, Weighted):
        return Weighted(parts[0], measure.weight, measure.exponent)
    if isinstance(measure, Product):
        return Product(*parts)
    return Maximum(parts) if isinstance(measure, Maximum) else Sum(parts)


def plus(measure: Measure, expression: Expression) -> Measure:
    """measure + expression, which stays a plain norm where the expression is zero."""
    vanishes = not _number(expression, graph.generic_point(expression.variables()))
    return measure if vanishes else measure + expression


def _number(expression: Expression, point: Point) -> float:
    return dense(graph.evaluate(expression, point)).item()


def _monomial(expression: Expression, t: _Entry, alone: bool) -> _Monomial | None:
    """Read how a scalar depends on t; if not `alone`, terms in other variables may be added."""
    if expression.size != 1 or not t.affects([expression]):
        return None
    readings = []
    for seed in (0, 1):
        point = graph.generic_point(expression.variables(), seed)
        values = np.array([_number(expression, t.set(point, v)) for v in (0.0, 1.0, 2.0, -3.0)])
        rises = values[1:] - values[0]
        powers = [
            k
            for k in (1, 2, 3, 4)
            if np.allclose(rises, rises[0] * np.array([1, 2, -3]) ** k, 1e-9, 0)
        ]
        if not powers or not rises[0]:
            return None
        readings.append(_Monomial(float(rises[0]), powers[0], float(values[0])))
    first, second = readings
    same = np.isclose(first.weight, second.weight, 1e-9, 0) and first.power == second.power
    return first if same and (first.offset == second.offset or not alone) else None


def _read_level(t: _Entry, constraints: list[Constraint]) -> _Level | None:
    floors: list[Measure] = []
    signs, low, high = set(), t.variable._low[t.index], t.variable._high[t.index]
    for constraint in constraints:
        if isinstance(constraint, MeasureBound):
            term = _monomial(constraint.bound, t, alone=True)
            if term is None or t.affects(constraint.measure._expressions()):
                return None
            floor = _floor(
                constraint.measure, replace(term, offset=term.offset - (constraint._margin or 0))
            )
            if floor is None:
                return None
            floors.append(floor)
            signs.add(np.sign(term.weight))
            continue
        simple = isinstance(constraint, Inequality | MatrixInequality)
        term = _monomial(constraint._expressions()[0], t, alone=True) if simple else None
        if term is None or term.power != 1:
            return None
        edge = -(term.offset + (constraint._margin or 0)) / term.weight
        low, high = (low, min(high, edge)) if term.weight > 0 else (max(low, edge), high)
    if len(signs) != 1:
        return None
    sign = float(signs.pop())
    low, high = sorted((sign * low, sign * high))
    if low > (0 if all(floor._is_nonnegative for floor in floors) else -np.inf):
        floors.append(LargestEntry(as_expression(low)))
    return _Level(t, sign, maximum(floors), high)


def _floor(measure: Measure, bound: _Monomial) -> Measure | None:
    """Solve measure ≤ bound for ±t."""
    shifted = measure - bound.offset if bound.offset else measure
    if bound.power == 1:
        return shifted if abs(bound.weight) == 1 else shifted / abs(bound.weight)
    if bound.offset > 0 or bound.weight < 0 or not measure._is_nonnegative:
        return None
    shifted._is_nonnegative = True
    return (shifted / bound.weight) ** (1 / bound.power)


def _with_level(leaf: Measure, level: _Level) -> Measure | None:
    t = level.entry
    if not t.affects(leaf._expressions()):
        return leaf
    term = _monomial(leaf.expression, t, alone=False) if isinstance(leaf, LargestEntry) else None
    if term is None or term.weight * level.sign <= 0:
        return None
    if term.power > 1 and not (level.floor._is_nonnegative and level.sign > 0):
        return None
    plain = term.power == 1 and abs(term.weight) == 1
    rising = level.floor if plain else Weighted(level.floor, abs(term.weight), term.power)
    return plus(rising, t.removed_from(leaf._expressions()[0]))
