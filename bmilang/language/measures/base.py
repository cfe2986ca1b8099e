"""What all measures share: sums, maxima, powers and bounds."""

from __future__ import annotations

import copy
import math
import numbers
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from importlib import import_module
from typing import Any, NoReturn

import numpy as np

from bmilang._console import prints_anywhere
from bmilang._limits import MEASURE_DEPTH, MEASURE_TERMS
from bmilang.errors import ModelError
from bmilang.language.atoms import entrywise
from bmilang.language.constraints import ABSOLUTE_TOLERANCE, Check, Constraint
from bmilang.language.expressions import graph
from bmilang.language.expressions.algebra import as_expression, describe
from bmilang.language.expressions.expression import Expression
from bmilang.language.expressions.graph import Point
from bmilang.language.expressions.pickling import PickledFlat
from bmilang.language.expressions.variable import Variable
from bmilang.numerics.arrays import dense

_ONLY_FROM_ABOVE = (
    "A measure is a maximum, so it can only be pushed down: minimise it, add it with a positive "
    "weight, or write measure <= bound."
)


@prints_anywhere
class Measure(PickledFlat):
    """A scalar function of the variables, such as a norm, that is not smooth in general.

    Minimise it, or bound it with ``<=``. Positive multiples, sums, `maximum` and positive powers
    of norms are measures too.

    Examples
    --------
    >>> (2 * bl.spectral_abscissa([[-1.0]]) + 3).value
    1.0
    """

    __array_ufunc__ = None
    _absorbs_expressions = True
    _is_nonnegative = False
    _is_black_box = False
    _parts: tuple[Measure, ...] = ()
    # The levels of measures below it, and its leaves with each use counted.
    _depth, _terms = 0, 1

    @property
    def _args(self) -> tuple[Measure, ...]:
        return self._parts

    def _set_size(self, depth: int, terms: int) -> None:
        MEASURE_DEPTH.require(depth)
        MEASURE_TERMS.require(terms)
        self._depth, self._terms = depth, terms

    def _expressions(self) -> list[Expression]:
        return [expression for part in self._parts for expression in part._expressions()]

    def _evaluate(self, point: Point) -> float:
        """The true value, by the most reliable method."""
        raise NotImplementedError

    def _relaxed(self, value: float, share: float) -> float:
        """The value that is worse than the given one by a share."""
        return value + share * abs(value)

    def _obstacle(self, point: Point) -> str:
        """Why the value is infinite at a point, if the cause is not instability."""
        return ""

    @property
    def _is_algebraic(self) -> bool:
        """Whether it has a formula, and so can stand wherever an expression does."""
        return bool(self._parts) and all(part._is_algebraic for part in self._parts)

    def _as_expression(self) -> Expression:
        raise NotImplementedError

    def _formula(self) -> Expression:
        if not self._is_algebraic:
            raise ModelError(_ONLY_FROM_ABOVE)
        return self._as_expression()

    def _mapped(self, change: Callable[[Expression], Expression]) -> Measure:
        """A copy in which each expression is changed."""
        twin = copy.copy(self)
        twin._parts = tuple(part._mapped(change) for part in self._parts)
        return twin

    def _leaves(self) -> Iterator[Measure]:
        if not self._parts:
            yield self
        for part in self._parts:
            yield from part._leaves()

    def _label(self, as_latex: bool) -> str:
        raise NotImplementedError

    def variables(self) -> list[Variable]:
        """The variables that the measure depends on."""
        return graph.variables_of(self._expressions())

    @property
    @np.errstate(all="ignore")
    def value(self) -> float | None:
        """The value at the variables' current values, or None while one has none.

        With uncertain parameters in it, that is the worst case.
        """
        point = graph.current_point(v for v in self.variables() if not v._is_uncertain)
        if point is not None and len(point) < len(self.variables()):
            # The analysis needs the solvers, which are built on this module.
            return import_module("bmilang").worst_case(self).value
        return None if point is None else self._evaluate(point)

    def __add__(self, other: Any) -> Measure:
        return Sum([self, as_measure(other)])

    __radd__ = __add__

    def __sub__(self, other: Any) -> Measure:
        return self + -(other._formula() if isinstance(other, Measure) else as_expression(other))

    def __mul__(self, weight: Any) -> Any:
        if self._is_algebraic and not _is_positive(weight):
            return self._as_expression() * as_expression(weight)
        if _is_of_parameters(weight):
            return Product(self, LargestEntry(weight))
        return Weighted(self, _positive(weight, "weight"), 1.0)

    __rmul__ = __mul__

    def __truediv__(self, divisor: Any) -> Any:
        if self._is_algebraic and not _is_positive(divisor):
            return self._as_expression() / as_expression(divisor)
        if _is_of_parameters(divisor):
            return self * (1 / divisor)
        return Weighted(self, 1 / _positive(divisor, "divisor"), 1.0)

    def __pow__(self, exponent: Any) -> Any:
        if self._is_algebraic:
            return self._as_expression() ** exponent
        if not self._is_nonnegative:
            raise ModelError(f"{self} can be negative, so a power of it is no measure.")
        return Weighted(self, 1.0, _positive(exponent, "exponent"))

    def __le__(self, bound: Any) -> Constraint:
        bound = (
            bound._formula() if isinstance(bound, Measure) else as_expression(bound, "The bound")
        )
        if bound.size != 1:
            raise ModelError(f"The bound on a measure must be a scalar, but {describe(bound)}.")
        return MeasureBound(self, bound)

    def __neg__(self) -> Expression:
        return -self._formula()

    def __rsub__(self, other: Any) -> Expression:
        return other - self._formula()

    def __rtruediv__(self, other: Any) -> Expression:
        return other / self._formula()

    def __ge__(self, other: Any) -> Constraint:
        return self._formula() >= other

    def __eq__(self, other: object) -> Constraint:  # type: ignore[override]
        return self._formula() == other

    __hash__ = object.__hash__

    def __lt__(self, other: Any) -> NoReturn:
        raise ModelError("< is not a constraint; write measure <= bound, or bl.strict of that.")

    def __gt__(self, other: Any) -> NoReturn:
        raise ModelError(_ONLY_FROM_ABOVE)

    def __bool__(self) -> NoReturn:
        raise ModelError(f"{self} has no truth value; test its .value.")

    def __repr__(self) -> str:
        return self._label(as_latex=False)

    def _repr_latex_(self) -> str:
        return f"${self._label(as_latex=True)}$"


def _is_positive(number: Any) -> bool:
    return isinstance(number, numbers.Real) and 0 < float(number) < math.inf


def _is_of_parameters(weight: Any) -> bool:
    unknowns = weight.variables() if isinstance(weight, Expression) and weight.size == 1 else []
    return bool(unknowns) and all(variable._is_parameter for variable in unknowns)


def _positive(number: Any, what: str) -> float:
    if not _is_positive(number):
        raise ModelError(
            f"The {what} of a measure must be a positive number, but it is {number!s:.40}. "
            + _ONLY_FROM_ABOVE
        )
    return float(number)


def expression_label(expression: Expression, as_latex: bool) -> str:
    return expression._repr_latex_()[1:-1] if as_latex else str(expression)


class OfExpression(Measure):
    _is_algebraic = True

    def __init__(self, expression: Expression) -> None:
        self.expression = expression

    def _expressions(self) -> list[Expression]:
        return [self.expression]

    def _mapped(self, change: Callable[[Expression], Expression]) -> Measure:
        return type(self)(change(self.expression))


class LargestEntry(OfExpression):
    """An expression as a measure; for a scalar, the scalar itself."""

    def _as_expression(self) -> Expression:
        return self.expression if self.expression.size == 1 else entrywise.max(self.expression)

    def _evaluate(self, point: Point) -> float:
        return float(dense(graph.evaluate(self.expression, point)).max())

    def _label(self, as_latex: bool) -> str:
        return expression_label(self.expression, as_latex)


def as_measure(value: Any) -> Measure:
    if isinstance(value, Measure):
        return value
    expression = as_expression(value)
    if expression.size != 1:
        raise ModelError(
            f"A scalar is needed here, but {describe(expression)}. Reduce it with bl.trace, "
            "bl.sum, bl.maximum or bl.lambda_max."
        )
    return LargestEntry(expression)


class Weighted(Measure):
    """weight · measure ** exponent."""

    def __init__(self, measure: Measure, weight: float, exponent: float) -> None:
        self._set_size(measure._depth + 1, measure._terms)
        self._parts, self.weight, self.exponent = (measure,), weight, exponent
        self._is_nonnegative = measure._is_nonnegative

    def _as_expression(self) -> Expression:
        return self.weight * self._parts[0]._as_expression()

    def _evaluate(self, point: Point) -> float:
        return self.weight * self._parts[0]._evaluate(point) ** self.exponent

    def _label(self, as_latex: bool) -> str:
        text = self._parts[0]._label(as_latex)
        text = f"({text})" if isinstance(self._parts[0], Sum | Weighted) else text
        if self.exponent != 1:
            text = f"{{{text}}}^{{{self.exponent:g}}}" if as_latex else f"{text}**{self.exponent:g}"
        times = r"\," if as_latex else " * "
        return text if self.weight == 1 else f"{self.weight:g}{times}{text}"


class Product(Measure):
    """A measure times a weight that depends on parameters, certain or not."""

    _is_algebraic = False

    def __init__(self, measure: Measure, weight: Measure) -> None:
        self._set_size(measure._depth + 1, measure._terms)
        self._parts = (measure, weight)
        self._is_nonnegative = measure._is_nonnegative

    def _evaluate(self, point: Point) -> float:
        value, weight = (part._evaluate(point) for part in self._parts)
        return value if value == math.inf else weight * value

    def _mapped(self, change: Callable[[Expression], Expression]) -> Measure:
        measure, weight = (part._mapped(change) for part in self._parts)
        if weight.variables():
            return Product(measure, weight)
        return measure * factor if (factor := weight._evaluate({})) else as_measure(0.0)

    def _label(self, as_latex: bool) -> str:
        times = r"\," if as_latex else " * "
        return times.join(f"({part._label(as_latex)})" for part in self._parts[::-1])


class _Associative(Measure):
    """Operands of its own kind are opened, but only on first use, so a loop takes linear time."""

    def __init__(self, operands: Sequence[Measure]) -> None:
        self._operands = tuple(operands)
        # The largest entry of one array is no operand of the maximum around it.
        self._is_plural = len(operands) > 1
        depth = max((m._depth + (not self._opens(m)) for m in operands), default=0)
        self._set_size(depth, sum(m._terms for m in operands))
        self._has_formula = bool(operands) and all(m._is_algebraic for m in operands)

    def _opens(self, operand: Measure) -> bool:
        return isinstance(operand, type(self)) and operand._is_plural

    @cached_property
    def _parts(self) -> tuple[Measure, ...]:  # type: ignore[override]
        parts, stack = [], list(reversed(self._operands))
        while stack:
            if self._opens(operand := stack.pop()):
                stack += reversed(vars(operand).get("_parts") or vars(operand)["_operands"])
            else:
                parts.append(operand)
        return tuple(parts)

    @property
    def _is_algebraic(self) -> bool:
        return self._has_formula

    def _mapped(self, change: Callable[[Expression], Expression]) -> Measure:
        return type(self)([part._mapped(change) for part in self._parts])

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_operands": self._parts}


class Sum(_Associative):
    def __init__(self, parts: Sequence[Measure]) -> None:
        super().__init__(parts)
        self._is_nonnegative = all(part._is_nonnegative for part in parts)

    def _as_expression(self) -> Expression:
        return sum((part._as_expression() for part in self._parts), as_expression(0.0))

    def _evaluate(self, point: Point) -> float:
        return sum(part._evaluate(point) for part in self._parts)

    def _label(self, as_latex: bool) -> str:
        return " + ".join(part._label(as_latex) for part in self._parts)


class Maximum(_Associative):
    def __init__(self, parts: Sequence[Measure]) -> None:
        super().__init__(parts)
        self._is_nonnegative = any(part._is_nonnegative for part in parts)

    def _as_expression(self) -> Expression:
        arrays = [p for p in self._parts if isinstance(p, LargestEntry) and p.expression.size > 1]
        if arrays and len(self._parts) > 1:
            raise ModelError(
                f"{self!r:.60} is one number, the largest of all entries. Entry by entry, as in "
                "cvxpy, write -bl.minimum(-x, -y); for the one number, bl.maximum(bl.max(x), ...)."
            )
        return entrywise.max([part._as_expression() for part in self._parts])

    def _evaluate(self, point: Point) -> float:
        return float(np.max([part._evaluate(point) for part in self._parts]))

    def _label(self, as_latex: bool) -> str:
        inside = ", ".join(part._label(as_latex) for part in self._parts)
        return rf"\max\left({inside}\right)" if as_latex else f"maximum({inside})"


def maximum(*terms: Any) -> Measure:
    """The largest of several measures, or of all entries of several expressions.

    Parameters
    ----------
    *terms : Measure, Expression, array, or a list of them

    Returns
    -------
    Measure

    Examples
    --------
    >>> bl.maximum([1.0, 3.0], 2.0).value
    3.0
    """
    flat = [item for term in terms for item in _items(term)]
    if not flat:
        raise ModelError("maximum needs at least one measure or expression.")
    parts = [t if isinstance(t, Measure) else LargestEntry(as_expression(t)) for t in flat]
    plain = isinstance(parts[0], LargestEntry)
    return parts[0] if len(parts) == 1 and not plain else Maximum(parts)


def _items(term: Any) -> list[Any]:
    return list(term) if isinstance(term, list | tuple | Iterator) else [term]


class MeasureBound(Constraint):
    """measure <= bound."""

    def __init__(self, measure: Measure, bound: Expression) -> None:
        super().__init__(measure, bound)
        self.measure, self.bound = measure, bound

    def _expressions(self) -> list[Expression]:
        return [*self.measure._expressions(), self.bound]

    def _mapped(self, change: Callable[[Expression], Expression]) -> Constraint:
        twin = copy.copy(self)
        twin.measure, twin.bound = self.measure._mapped(change), change(self.bound)
        return twin

    def _check(self, point: Point) -> Check:
        bound = dense(graph.evaluate(self.bound, point)).item()
        excess = self.measure._evaluate(point) - bound
        if self._strict:
            return Check(excess, excess < -(self._margin or 0.0) * (1 - 1e-6))
        floor = 0.0 if self.measure._is_nonnegative and bound else ABSOLUTE_TOLERANCE
        return Check(excess, excess <= 1e-9 * abs(bound) + floor)
