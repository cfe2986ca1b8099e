"""The protocol of a rewrite, and running several in turn."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from math import nan
from typing import Any

from bmilang.compiler.evidence.base import Derived, Evidence, LowerBound, WithEvidence
from bmilang.compiler.model import Model
from bmilang.language.expressions.graph import Point
from bmilang.numerics.clock import checkpoint


@dataclass(frozen=True)
class Answer(WithEvidence):
    """A point of a model, with the evidence for what may be claimed. The judge has the last word.

    A rewrite that could not carry an answer back in full puts what it was given in `unfinished`.
    The driver then finishes it on the model as written.
    """

    point: Point
    method: str = ""
    evidence: tuple[Evidence, ...] = ()
    stationarity: float = nan
    duals: Mapping[int, Any] = field(default_factory=dict)
    eliminated: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    unfinished: Point | None = None
    # Feasible points that are worse but further from the boundary, the best first.
    alternatives: Sequence[Point] = ()
    # Sentences on what holds but means little. The user gets each as a `ModelWarning` too.
    warnings: tuple[str, ...] = ()
    # Why no point can be feasible, if that was plain before any search.
    obstacle: str = ""

    def moved(self, point: Point, **changes: Any) -> "Answer":
        """At another point, of which only the bounds say anything."""
        return replace(self, point=point, evidence=self.of_kind(LowerBound), **changes)


class Rewrite:
    """Turns the `original` model into an easier one with the same optimum."""

    # The later kinds that have nothing to add once this one has applied.
    supersedes: tuple[type["Rewrite"], ...] = ()

    def __init__(self, model: Model) -> None:
        self.original = model

    def accepts(self) -> bool:
        """Whether it applies to this model. If not, only `notes` is asked for."""
        raise NotImplementedError

    def apply(self) -> Model:
        """The easier model."""
        raise NotImplementedError

    def lift(self, point: Point) -> Point:
        """A start for the easier model, from values for some of the original's variables."""
        return point

    def invert(self, answer: Answer) -> Answer:
        """An answer to the original model, from one to the easier model."""
        return answer

    def original_cost(self, cost: float) -> float:
        """The original's cost for one of the easier model: for bounds, history and callbacks."""
        return cost

    def assumptions(self) -> tuple[str, ...]:
        """Sentences on what a point of the original must meet to be one of the easier model."""
        return ()

    def carried_back(self, answer: Answer) -> Answer:
        """`invert`, with each bound put in the original's cost and given the assumptions."""
        answer = self.invert(answer)
        evidence = (
            Derived.of(item, self.original_cost, self.assumptions())
            if isinstance(item, LowerBound)
            else item
            for item in answer.evidence
        )
        return replace(answer, evidence=tuple(evidence))

    def notes(self) -> tuple[str, ...]:
        """What was done, for a result's message; or why not, which only ``structure`` tells."""
        return ()

    def removed(self) -> tuple[str, ...]:
        """The names of the Lyapunov matrices that the easier model does without."""
        return ()

    def convex_rest(self, point: Point) -> tuple[Model, Point] | None:
        """For an `unfinished` point: an LMI for what it lacks, and the values which that fixes."""
        return None


class Chain:
    """Each kind of rewrite is offered the model that those before it have left."""

    def __init__(self, model: Model, kinds: Iterable[type[Rewrite]]) -> None:
        self.model = model
        self.steps: list[Rewrite] = []
        self.declined: list[Rewrite] = []
        self.notes: tuple[str, ...] = ()
        for kind in kinds:
            if any(kind in step.supersedes for step in self.steps):
                continue
            checkpoint()
            rewrite = kind(self.model)
            if rewrite.accepts():
                self.steps.append(rewrite)
                self.model = rewrite.apply()
                self.notes += rewrite.notes()
            else:
                self.declined.append(rewrite)

    def lift(self, point: Point) -> Point:
        for rewrite in self.steps:
            point = rewrite.lift(point)
        return point

    def invert(self, answer: Answer) -> Answer:
        for rewrite in reversed(self.steps):
            answer = rewrite.carried_back(answer)
        return answer

    def original_bound(self, bound: LowerBound) -> LowerBound:
        for rewrite in reversed(self.steps):
            bound = Derived.of(bound, rewrite.original_cost, rewrite.assumptions())
        return bound

    def original_cost(self, cost: float) -> float:
        for rewrite in reversed(self.steps):
            cost = rewrite.original_cost(cost)
        return cost
