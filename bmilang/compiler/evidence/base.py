"""The three things that evidence can show: a bound on the cost, a ray, and stationarity."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import TypeVar

# A cost can be below a true bound by this share of it, for rounding and the check's tolerances.
ROUNDING = 1e-6


@dataclass(frozen=True, eq=False, kw_only=True)
class Evidence:
    """`assumptions` are sentences: what it takes for granted beyond the model's own constraints."""

    assumptions: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False, kw_only=True)
class LowerBound(Evidence):
    """No feasible point costs less than `value`. If that is infinite, there is no such point.

    A cost counts as optimal within the gap that the user asked for. It also does within the share
    `accuracy` of itself or, near zero where shares mean nothing, within `resolution`.
    """

    accuracy: float = 0.0
    resolution: float = 0.0

    def check(self) -> float:
        """The bound, worked out from the witness and the model alone; -inf if the witness fails."""
        raise NotImplementedError

    @cached_property
    def value(self) -> float:
        bound = self.check()
        return -math.inf if math.isnan(bound) else float(bound)

    def is_beaten_by(self, cost: float) -> bool:
        """Whether a feasible point with this cost makes the bound void."""
        return beats(cost, self.value, self.resolution)

    def is_close(self, low: float, high: float, gap: float | None) -> bool:
        """Whether two costs are as near as `optimal` asks. `gap` is the user's."""
        share = max(gap or 0.0, self.accuracy)
        allowed = max(share * max(abs(low), abs(high)), self.resolution)
        return bool(share) and high - low <= allowed < math.inf

    @property
    def source(self) -> str:
        """A sentence for the message, if the bound rests on this and there is something to say."""
        return ""

    @property
    def scope(self) -> str:
        """Completes "no controller ...", for the controllers that the bound speaks of."""
        return "of this structure"


def beats(cost: float, bound: float, resolution: float = 0.0) -> bool:
    if not math.isfinite(bound):
        return cost < bound
    return cost < bound - max(ROUNDING * abs(bound), resolution)


@dataclass(frozen=True, eq=False)
class Derived(LowerBound):
    """A bound on one model's cost, as an increasing function of a bound on another's."""

    premise: LowerBound
    function: Callable[[float], float] = float

    @classmethod
    def of(
        cls,
        premise: LowerBound,
        function: Callable[[float], float] = float,
        assumptions: Iterable[str] = (),
        loss: float = 0.0,
    ) -> Derived:
        """`loss` is the share of its cost that a point may lose on the way back."""
        ends = [function(premise.value + step) for step in (0.0, premise.resolution)]
        return cls(
            premise,
            function,
            assumptions=tuple(dict.fromkeys((*premise.assumptions, *assumptions))),
            accuracy=premise.accuracy and premise.accuracy + loss,
            resolution=ends[1] - ends[0] if math.isfinite(ends[0]) else 0.0,
        )

    def check(self) -> float:
        return self.function(self.premise.value) if self.premise.value > -math.inf else -math.inf

    @property
    def source(self) -> str:
        return self.premise.source

    @property
    def scope(self) -> str:
        return self.premise.scope


def without_floor(bound: LowerBound, floor: float) -> LowerBound:
    """From a bound on max(cost, floor), one on the cost: the same, unless the floor explains it."""
    return Derived.of(bound, lambda value: value if beats(floor, value) else -math.inf)


@dataclass(frozen=True, eq=False)
class Descent(Evidence):
    """The cost falls without end, through feasible points."""

    def check(self) -> bool:
        raise NotImplementedError

    @cached_property
    def holds(self) -> bool:
        return self.check()


@dataclass(frozen=True, eq=False)
class Stationary(Evidence):
    """At the answer's point, the first-order model offers to lower the cost by the share `measure`.

    Unlike a bound, it says nothing once the point has moved.
    """

    measure: float
    limit: float

    @property
    def holds(self) -> bool:
        return self.measure <= self.limit


_Kind = TypeVar("_Kind", bound=Evidence)


class WithEvidence:
    """Questions that a search asks of an iterate or an answer. None of them decides a status."""

    evidence: tuple[Evidence, ...]

    def of_kind(self, kind: type[_Kind]) -> tuple[_Kind, ...]:
        return tuple(item for item in self.evidence if isinstance(item, kind))

    @property
    def bound(self) -> float:
        return max((item.value for item in self.of_kind(LowerBound)), default=-math.inf)

    @property
    def is_impossible(self) -> bool:
        return self.bound == math.inf

    @property
    def is_endless(self) -> bool:
        return any(item.holds for item in self.of_kind(Descent))

    @property
    def is_stationary(self) -> bool:
        return any(item.holds for item in self.of_kind(Stationary))

    @property
    def is_solved(self) -> bool:
        """Whether a method that ends in a proof has come to its end, so that no start can help."""
        has_dual = any(b.accuracy and b.value > -math.inf for b in self.of_kind(LowerBound))
        return has_dual or self.is_impossible or self.is_endless

    @property
    def has_converged(self) -> bool:
        return self.is_solved or self.is_stationary
