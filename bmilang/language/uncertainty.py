"""Numbers that are known only to lie in a range."""

import math
import numbers
from typing import Any

import numpy as np

from bmilang._console import prints_anywhere
from bmilang.errors import ModelError
from bmilang.language.expressions.graph import Point
from bmilang.language.expressions.variable import Variable
from bmilang.numerics.arrays import Array


@prints_anywhere
class Uncertain(Variable):
    """A scalar that goes wherever a number does, and takes every value in a range.

    A constraint with it must hold for all of them, and a measure or an objective is its worst
    case. An expression or a system is evaluated at `value`, which starts as the nominal one.

    Parameters
    ----------
    low, high : float
    nominal : float, optional
        By default the middle.
    name : str, optional

    Examples
    --------
    >>> k = bl.Uncertain(1, 3, name="k")
    >>> G = bl.tf(6, [1, k])
    >>> G.poles(), round(bl.hinf_norm(G).value, 9)
    (array([-2.]), 6.0)
    """

    _is_parameter = _is_uncertain = True

    def __init__(
        self, low: float, high: float, nominal: float | None = None, name: str | None = None
    ) -> None:
        given = (low, high) if nominal is None else (low, nominal, high)
        if not all(isinstance(x, numbers.Real) and math.isfinite(x) for x in given):
            raise ModelError(f"Uncertain needs finite numbers, but got {given!r:.60}.")
        if list(given) != sorted(given):
            order = "low <= high" if nominal is None else "low <= nominal <= high"
            raise ModelError(f"Uncertain(low, high, nominal) needs {order}, but got {given!r}.")
        self.low, self.high = float(low), float(high)
        self.nominal = (self.low + self.high) / 2 if nominal is None else float(nominal)
        super().__init__(name=name, bounds=(self.low, self.high), value=self.nominal)

    def _check_value(self, M: Array) -> None:
        """Any value will do, to see what happens there."""

    @classmethod
    def _default_name(cls, serial: int | None = None) -> str:
        return f"delta{serial}"

    def __repr__(self) -> str:
        return (
            f"Uncertain({self.low:g}, {self.high:g}, nominal={self.nominal:g}, name={self.name!r})"
        )


def uncertain_among(variables: Any) -> list[Uncertain]:
    return [v for v in variables if isinstance(v, Uncertain)]


def nominal_of(parameters: list[Uncertain]) -> Point:
    return {k: np.full((1, 1), k.nominal) for k in parameters}
