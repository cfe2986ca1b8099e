"""Maxima, sums and increasing functions of criteria."""

from collections.abc import Callable, Sequence

import numpy as np

from bmilang.compiler.criteria.base import Criterion, Cut
from bmilang.numerics.arrays import Array, Vector
from bmilang.numerics.tangent.local_model import LocalModel, add_models


class _Combination(Criterion):
    def __init__(self, parts: Sequence[Criterion]) -> None:
        self.parts = tuple(parts)

    def _combine(self, values: list[float]) -> float:
        raise NotImplementedError

    def _combine_models(self, models: list[LocalModel]) -> LocalModel:
        raise NotImplementedError

    def _of_models(self, models: list[LocalModel | None]) -> LocalModel | None:
        present = [model for model in models if model is not None]
        return self._combine_models(present) if len(present) == len(models) else None

    def value(self, x: Vector) -> float:
        return self._combine([part.value(x) for part in self.parts])

    def confirm(self, x: Vector) -> float:
        return self._combine([part.confirm(x) for part in self.parts])

    def along(self, x: Vector, d: Vector) -> Callable[[float], float]:
        lines = [part.along(x, d) for part in self.parts]
        return lambda t: self._combine([line(t) for line in lines])

    def local_model(
        self, x: Vector, multiplicity: int = 8, enriched: bool = False
    ) -> LocalModel | None:
        return self._of_models([part.local_model(x, multiplicity, enriched) for part in self.parts])

    def cut(self, x: Vector, trial: Vector, exact: bool = False) -> Cut | None:
        cuts = [part.cut(x, trial, exact) for part in self.parts]
        present = [cut for cut in cuts if cut is not None]
        if len(present) < len(cuts):
            return None
        return lambda centre: self._of_models([cut(centre) for cut in present])


class Highest(_Combination):
    def _combine(self, values: list[float]) -> float:
        return max(values)

    def _combine_models(self, models: list[LocalModel]) -> LocalModel:
        return LocalModel.join(models)

    def batch(self, X: Array, lanes: Array) -> tuple[Vector, Array]:
        values, gradients = map(
            np.array, zip(*(p.batch(X, lanes) for p in self.parts), strict=True)
        )
        highest = (values.argmax(axis=0), np.arange(len(X)))
        return values[highest], gradients[highest]


class Total(_Combination):
    def _combine(self, values: list[float]) -> float:
        return sum(values)

    def _combine_models(self, models: list[LocalModel]) -> LocalModel:
        return add_models(models)

    def batch(self, X: Array, lanes: Array) -> tuple[Vector, Array]:
        values, gradients = zip(*(part.batch(X, lanes) for part in self.parts), strict=True)
        return np.sum(values, axis=0), np.sum(gradients, axis=0)


class Multiplied(_Combination):
    """A criterion times a smooth weight that is not negative."""

    def _combine(self, values: list[float]) -> float:
        return values[0] if values[0] == np.inf else values[0] * values[1]

    def _combine_models(self, models: list[LocalModel]) -> LocalModel:
        own, weight = models
        change = LocalModel.planes(np.zeros(1), own.value * weight.gradient.reshape(1, -1))
        return add_models([own.mapped(weight.value), change])

    def batch(self, X: Array, lanes: Array) -> tuple[Vector, Array]:
        (values, slopes), (weights, changes) = (part.batch(X, lanes) for part in self.parts)
        finite = np.where(values < np.inf, values, 0.0)
        gradients = weights[:, None] * slopes + finite[:, None] * changes
        return np.where(values < np.inf, weights * finite, np.inf), gradients


class Mapped(_Combination):
    """weight · part ** exponent + shift."""

    def __init__(
        self, part: Criterion, weight: float = 1.0, shift: float = 0.0, exponent: float = 1.0
    ) -> None:
        super().__init__([part])
        self.weight, self.shift, self.exponent = weight, shift, exponent

    def _map(self, values: Vector) -> tuple[Vector, Vector]:
        """The mapped values, and the slopes of the map there."""
        if self.exponent == 1:
            return self.weight * values + self.shift, np.full(len(values), self.weight)
        base = np.clip(values, 1e-100, 1e100)
        mapped = self.weight * np.maximum(values, 0) ** self.exponent + self.shift
        return mapped, self.weight * self.exponent * base ** (self.exponent - 1)

    def _combine(self, values: list[float]) -> float:
        return float(self._map(np.array(values))[0][0])

    def _combine_models(self, models: list[LocalModel]) -> LocalModel:
        top = models[0].value
        (mapped,), (slope,) = self._map(np.array([top]))
        return models[0].mapped(slope, mapped - slope * top)

    def batch(self, X: Array, lanes: Array) -> tuple[Vector, Array]:
        values, gradients = self.parts[0].batch(X, lanes)
        mapped, slopes = self._map(values)
        return mapped, slopes[:, None] * gradients


def highest(parts: Sequence[Criterion]) -> Criterion:
    return parts[0] if len(parts) == 1 else Highest(parts)
