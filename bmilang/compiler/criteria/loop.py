"""A measure of a system as a criterion: the chain rule through its gain."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from bmilang.compiler.criteria.base import Criterion, Cut
from bmilang.compiler.criteria.combined import Mapped
from bmilang.compiler.operators.operator import Operator
from bmilang.language.measures.hinf import HinfNorm
from bmilang.language.measures.loop import LoopMeasure, Memory
from bmilang.language.measures.poles import PoleExcess, pole_measure
from bmilang.numerics.arrays import Array, Vector
from bmilang.numerics.clock import checkpoint
from bmilang.numerics.systems.gain_scales import gain_scales
from bmilang.numerics.systems.open_loop import OpenLoop
from bmilang.numerics.tangent.local_model import LocalModel

if TYPE_CHECKING:
    from bmilang.numerics.large.projection import Projection

_LARGEST_JACOBIAN = 1_000_000
_MOST_MISSED = 12
_MULTIPLICITY = 6
# From here on a row takes some 20 ms, and a whole batch could overrun a time limit.
_MOST_STATES_IN_BATCH = 150


class LoopCriterion(Criterion):
    """`loop` is the measure's own plant, conditioned; or, if `is_substitute`, another one."""

    def __init__(
        self, measure: LoopMeasure, loop: OpenLoop, gain: Operator, is_substitute: bool = False
    ) -> None:
        self.measure, self.loop, self.gain, self.is_substitute = measure, loop, gain, is_substitute
        self.needs_stability, self.is_on_poles = measure._needs_stability, measure._is_on_poles
        self.memory = Memory()

    def floor(self, x: Vector) -> float:
        own = self.measure._floor(self.loop)
        return super().floor(x) if own is None else own

    def cost(self, poles_only: bool = False) -> float:
        """The microseconds that a modest machine needs for one more row of a batch."""
        n, (narrow, wide) = self.loop.states, sorted(self.loop.D11.shape)
        poles = 20 + 3 * n + 0.35 * n**2 + 0.003 * n**3
        sweep = (narrow > 1) * (12 * narrow + 0.05 * narrow * wide * (n + narrow))
        return poles if poles_only else (poles + sweep) * self.measure._slowness

    @property
    def is_hinf_norm(self) -> bool:
        """Whether it is the H∞ norm over all frequencies."""
        return isinstance(self.measure, HinfNorm) and self.measure.band is None

    def instability(self) -> Criterion:
        """Negative where the loop is stable by twice its margin."""
        loop = self.loop.without_channel()
        poles = LoopCriterion(pole_measure(self.measure), loop, self.gain, True)
        return Mapped(poles, shift=2 * loop.margin - loop.discrete)

    def pole_excess(self) -> Criterion:
        """How far all the poles together are from stability; negative once they are stable."""
        excess = PoleExcess(self.measure.system)
        return LoopCriterion(excess, self.loop.without_channel(), self.gain, True)

    def shifted_norm(self, shift: float) -> Criterion:
        """The norm of the resolvent between u and y, with the stability boundary moved outward."""
        loop = self.loop
        sizes = gain_scales(loop)[0]
        if loop.discrete:
            A, B = loop.A / (1 + shift), loop.B2 / (1 + shift)
        else:
            A, B = loop.A - shift * np.eye(loop.states), loop.B2
        B1, C1 = B * sizes.mean(axis=1), sizes.mean(axis=0)[:, None] * loop.C2
        D = np.zeros(loop.gain_shape[::-1])
        moved = replace(loop, A=A, B1=B1, B2=B, C1=C1, D11=D, D12=D, D21=D)
        return LoopCriterion(HinfNorm(self.measure.system, None), moved, self.gain, True)

    @cached_property
    def _affine(self) -> tuple[Vector, Array] | None:
        """The gain as offset + x @ jacobian, which takes the graph out of the inner loop."""
        size, entries = self.gain.space.size, self.gain.shape[0] * self.gain.shape[1]
        if self.gain.degree > 1 or size * max(size, entries) > _LARGEST_JACOBIAN:
            return None
        zero = np.zeros(size)
        return self.gain.value(zero).ravel(), self.gain.jacobian(zero).reshape(size, entries)

    def gains(self, X: Array) -> Array:
        if self._affine is None:
            return self.gain.value(X)
        offset, jacobian = self._affine
        return (offset + X @ jacobian).reshape(*X.shape[:-1], *self.gain.shape)

    def _pull_back(self, x: Array, slopes: Array) -> Array:
        if self._affine is None:
            return self.gain.adjoint(x, slopes.reshape(len(slopes), *self.gain.shape))
        return slopes.reshape(len(slopes), self._affine[1].shape[1]) @ self._affine[1].T

    def _in_x(self, model: LocalModel | None, x: Vector) -> LocalModel | None:
        if model is None or not (np.isfinite(model.levels).all() and np.isfinite(model.rows).all()):
            return None
        if self._affine is None and len(model.rows) > len(x):
            jacobian = self.gain.jacobian(x).reshape(len(x), model.rows.shape[1])
            return model.with_rows(model.rows @ jacobian.T)
        return model.with_rows(self._pull_back(x, model.rows))

    def batch(self, X: Array, lanes: Array) -> tuple[Vector, Array]:
        gains = self.gains(X)
        parts = [
            self.measure._batch(self.loop, gains[rows], self.memory, lanes[rows])
            for rows in self._in_time(len(X))
        ]
        values, slopes = (
            parts[0] if len(parts) == 1 else map(np.concatenate, zip(*parts, strict=True))
        )
        return values, self._pull_back(X, slopes)

    def _in_time(self, count: int) -> Iterator[slice]:
        """The rows of a batch: all at once, or one by one where each takes a noticeable time."""
        step = 1 if self.loop.states > _MOST_STATES_IN_BATCH else max(count, 1)
        for first in range(0, max(count, 1), step):
            checkpoint()
            yield slice(first, first + step)

    def sensitivity(self, X: Array) -> Array | None:
        X = self.gain.space.clip(X)
        entries = self.gain.shape[0] * self.gain.shape[1]
        M = self._gain_sensitivity(self.gains(X)) if 0 < entries <= 1000 else None
        if M is None:
            return None
        if self._affine is None:
            J = np.array([self.gain.jacobian(x).reshape(-1, entries) for x in X])
        else:
            J = self._affine[1]
        return J @ M @ J.swapaxes(-1, -2)

    def _gain_sensitivity(self, gains: Array) -> Array | None:
        own = [self.measure._sensitivity(self.loop, gains[k]) for k in self._in_time(len(gains))]
        return None if own[0] is None else np.concatenate(own)  # type: ignore[arg-type]

    def local_model(
        self, x: Vector, multiplicity: int = 8, enriched: bool = False
    ) -> LocalModel | None:
        K = self.gains(x)
        return self._in_x(
            self.measure._local_model(self.loop, K, self.memory, multiplicity, enriched), x
        )

    def cut(self, x: Vector, trial: Vector, exact: bool = False) -> Cut | None:
        plane = self.measure._cut(self.loop, self.gains(x), self.gains(trial), self.memory, exact)
        if plane is None:
            return super().cut(x, trial)
        return lambda centre: self._in_x(plane(self.gains(centre)), centre)

    def confirm(self, x: Vector) -> float:
        quick, K = self.value(x), np.array(self.gain.value(x))
        if not np.isfinite(quick):
            return quick
        hints = self.memory.followed[:1].ravel()
        if self.is_substitute:
            exact = self.measure._of_matrices(*self.loop.close(K), hints)
        else:
            exact = self.measure._at_gain(K, hints)
        if self.measure._needs_stability and quick * (1 + 1e-7) < exact.value < np.inf:
            self.memory.missed = np.append(exact.where[:1], self.memory.missed)[:_MOST_MISSED]
            self.memory.missed = np.minimum(self.memory.missed, 1e300)
        return exact.value

    def forget(self) -> None:
        self.memory = Memory()


class FullLoopCriterion(LoopCriterion):
    """A projected loop at one point, where the slopes and the metric are the full loop's own."""

    def __init__(
        self, measure: LoopMeasure, loop: OpenLoop, gain: Operator, projection: Projection
    ) -> None:
        super().__init__(measure, loop, gain, is_substitute=True)
        self.projection = projection
        self._known: dict[bytes, tuple[LocalModel | None, Array | None]] = {}

    def _at(self, K: Array) -> tuple[LocalModel | None, Array | None]:
        if (key := K.tobytes()) not in self._known:
            self._known[key] = self.measure._full_model(
                self.projection.closed(K), self.loop, K, _MULTIPLICITY
            )
        return self._known[key]

    def _gain_sensitivity(self, gains: Array) -> Array | None:
        M = self._at(gains[0])[1]
        return super()._gain_sensitivity(gains) if M is None else M[None]

    def gains(self, X: Array) -> Array:
        # The same bits as in `confirm`, so that its costly value is found again.
        return np.array(self.gain.value(X))

    def local_model(
        self, x: Vector, multiplicity: int = 8, enriched: bool = False
    ) -> LocalModel | None:
        return self._in_x(self._at(self.gains(x))[0], x)
