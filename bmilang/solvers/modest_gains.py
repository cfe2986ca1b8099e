"""Preferring small gains. Many optima lie at infinite gain, where a tolerance buys a finite one."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from bmilang.compiler.criteria.base import Criterion, Cut
from bmilang.compiler.program import Program
from bmilang.numerics.arrays import Array, Vector
from bmilang.numerics.local_model import LocalModel

# In the scaled vector x, where 1 is the size at which a gain starts to matter.
MODEST_SIZE, RUNAWAY_SIZE = 10.0, 1e5
RUNAWAY = (
    "The gain is running away: the objective keeps falling as it grows. Bound the gain, or "
    "weight u in z and add noise to y."
)


class Taxed(Criterion):
    """An objective that rises by the fraction `rate` each time a large x grows by a factor e.

    A gain then stops growing when what is left to win is about that fraction. A finite optimum
    loses only its square.
    """

    def __init__(self, objective: Criterion, rate: float) -> None:
        self.parts, self.rate = (objective,), rate

    def _tax(self, X: Array) -> tuple[Array, Array]:
        squares = MODEST_SIZE**2 + (X * X).sum(axis=-1, keepdims=True)
        return self.rate / 2 * np.log(squares[..., 0] / MODEST_SIZE**2), self.rate * X / squares

    def batch(self, X: Array, lanes: Array) -> tuple[Vector, Array]:
        (f, g), (tax, slope) = self.parts[0].batch(X, lanes), self._tax(X)
        growth = 1 + np.sign(f) * tax
        return growth * f, growth[:, None] * g + abs(f)[:, None] * slope

    def _taxed(self, model: LocalModel | None, x: Vector) -> LocalModel | None:
        if model is None:
            return None
        (tax, slope), f = self._tax(x), model.value
        grown = model.mapped(1 + np.sign(f) * float(tax))
        return grown.with_rows(grown.rows + abs(f) * np.outer(model.diagonal, slope))

    def local_model(
        self, x: Vector, multiplicity: int = 8, enriched: bool = False
    ) -> LocalModel | None:
        return self._taxed(self.parts[0].local_model(x, multiplicity, enriched), x)

    def cut(self, x: Vector, trial: Vector, exact: bool = False) -> Cut | None:
        plane = self.parts[0].cut(x, trial, exact)
        return None if plane is None else lambda centre: self._taxed(plane(centre), centre)

    def confirm(self, x: Vector) -> float:
        f = self.parts[0].confirm(x)
        return float(f * (1 + np.sign(f) * self._tax(x)[0]))


def taxed(program: Program, rate: float) -> Program:
    return (
        program
        if program.objective is None
        else replace(program, objective=Taxed(program.objective, rate))
    )
