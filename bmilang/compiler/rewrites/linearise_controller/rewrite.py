"""A rewrite to the variables in which a full-order controller or filter is an LMI."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from bmilang.compiler.evidence.base import Derived, LowerBound
from bmilang.compiler.model import Model
from bmilang.compiler.recognition.audit import is_sound
from bmilang.compiler.recognition.definite import assumed_definite
from bmilang.compiler.restoration import NoExactPoint, restored
from bmilang.compiler.rewrites.chain import Answer, Rewrite
from bmilang.compiler.rewrites.change_variables.algebra.words import NoChange, Speller
from bmilang.compiler.rewrites.linearise_controller.linearised import Linearised
from bmilang.compiler.rewrites.linearise_controller.reading import Reading
from bmilang.compiler.rewrites.linearise_controller.spelling import Obstacle
from bmilang.compiler.rewrites.linearise_controller.stacking import Stacked, stacked
from bmilang.errors import ModelError
from bmilang.language.expressions.graph import Point

# The LMI has two thirds as many unknowns; beyond 6,000, each of its steps takes several seconds.
_LARGEST = 9000
# A better conditioned point counts as optimal if it loses no more than this share of the cost.
_KEPT_SHARE = 1e-4
# Where I - X Y nears singularity, a pole of the controller runs off. Within that share, the answer
# is the best point whose fastest pole is at most so many times that of the calmest.
_FASTER = 3.0
# The units of the controller's states grow by these factors, until a bound such as P ⪰ I holds.
_GROWTHS = 16.0 ** np.arange(20)


class LineariseController(Rewrite):
    def __init__(self, model: Model) -> None:
        super().__init__(model)
        self._found: tuple[Reading, Linearised, Model] | None = None
        self._obstacle = ""
        self._stacked: Stacked | None = None
        if model.degree <= 1 or model.entries > _LARGEST:
            return
        matrices = [v for v in model.variables if v.symmetric and v.size > 1]
        squares = (v for v in model.variables if v.ndim == 2 and v.shape[0] == v.shape[1])
        slacks = [v for v in squares if not v.symmetric and v.shape in {P.shape for P in matrices}]
        with suppress(np.linalg.LinAlgError, ModelError), np.errstate(all="ignore"):
            self._stacked = stacked(model) if matrices else None
        model = model if self._stacked is None else self._stacked.model
        has_gain = any(v.ndim == 2 and not v.symmetric for v in model.variables)
        speller = Speller()
        for P in (*matrices, *slacks) if has_gain else ():
            try:
                with np.errstate(all="ignore"):
                    reading = Reading(model, P, speller)
                    self._found = reading, *reading.linearised()
            except (NoChange, RecursionError, np.linalg.LinAlgError):
                continue
            except Obstacle as obstacle:
                self._obstacle = str(obstacle)
            return

    def accepts(self) -> bool:
        return self._found is not None

    def apply(self) -> Model:
        assert self._found is not None
        return self._found[2]

    def notes(self) -> tuple[str, ...]:
        if self._found is None:
            note = f"The controller is not linearised: {self._obstacle}."
            return (note,) if self._obstacle else ()
        _, change, model = self._found
        purpose = "controller" if change.congruence.has_feedback else "filter"
        return (
            f"The {purpose} has full order, so a congruence on {change.P.name} "
            f"makes the model {'an LMI' if model.degree <= 1 else 'bilinear in scalars only'}.",
        )

    def assumptions(self) -> tuple[str, ...]:
        assert self._found is not None
        P = self._found[1].P
        return (
            assumed_definite(self.original, [P]) if P.symmetric else (f"{P} + {P}' is definite.",)
        )

    def invert(self, answer: Answer) -> Answer:
        """At the optimum I - X Y is often singular; then only an earlier point will invert."""
        model = self.apply()
        fallen = replace(answer, point=self.original.completed({}), duals={}, alternatives=())
        if answer.is_impossible:
            return fallen
        violation, best = model.rank(answer.point)
        if violation:
            return fallen.moved(fallen.point, unfinished=None if model.degree <= 1 else {})
        within_gaps = (bound.value + bound.resolution for bound in answer.of_kind(LowerBound))
        limit = max([best + _KEPT_SHARE * abs(best), *within_gaps])
        found = next(filter(None, map(self._recovered, self._candidates(answer, limit))), None)
        if found is None:
            return fallen.moved(fallen.point, unfinished={})
        if model.cost is None or (self.original.rank(found)[1] <= limit and answer.has_converged):
            evidence = (
                Derived.of(item, loss=_KEPT_SHARE) if isinstance(item, LowerBound) else item
                for item in answer.evidence
            )
            return replace(fallen, point=found, evidence=tuple(evidence))
        # Where only conditioning keeps the answer from its bound, a local search cannot help.
        return fallen.moved(found, unfinished=None if answer.method == "convex" else {})

    def _candidates(self, answer: Answer, limit: float) -> Iterator[Point]:
        """The solver's points: within the limit, those with moderate poles first; then the rest."""
        model = self.apply()
        points = [answer.point, *answer.alternatives]
        costs = [0.0 if model.cost is None else model.cost._evaluate(point) for point in points]
        count = sum(cost <= limit for cost in costs)
        close = points[:count]
        if count < len(points) and model.degree <= 1:
            # The solver's steps are long, and an LMI holds between them too.
            share = 0.9 * (limit - costs[count - 1]) / (costs[count] - costs[count - 1])
            close.append({v: x + share * (points[count][v] - x) for v, x in close[-1].items()})
        speeds = [self._speed(point) for point in close]
        moderate = _FASTER * min(speeds)
        yield from (close[k] for k in np.argsort(np.maximum(speeds, moderate), kind="stable"))
        yield from points[count:]

    def _speed(self, point: Point) -> float:
        """Infinite where rounding leaves no way back."""
        assert self._found is not None
        change = self._found[1]
        with suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
            return change.controller.speed(change.original_point(point))
        return np.inf

    def _recovered(self, point: Point) -> Point | None:
        """In the original's variables, if it is feasible there and its loops survive rounding."""
        assert self._found is not None
        reading, change, _ = self._found
        with suppress(np.linalg.LinAlgError, NoExactPoint), np.errstate(all="ignore"):
            for growth in _GROWTHS if reading.has_floor else _GROWTHS[:1]:
                found = change.original_point(point, growth)
                found = found if self._stacked is None else self._stacked.original_point(found)
                found = self.original.completed(found)
                found = {v: found[v] for v in self.original.variables}
                if not self.original.rank(found)[0]:
                    found = restored(self.original, found)
                    return found if is_sound(self.original, found) else None
        return None
