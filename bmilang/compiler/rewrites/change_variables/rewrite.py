"""A rewrite to the variables in which a model is convex, such as P⁻¹ and K P⁻¹."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from itertools import dropwhile
from typing import NamedTuple

import numpy as np

from bmilang.compiler.evidence.base import Derived, LowerBound
from bmilang.compiler.model import Model
from bmilang.compiler.recognition.audit import is_sound
from bmilang.compiler.recognition.definite import is_kept_definite
from bmilang.compiler.restoration import NoExactPoint, restored
from bmilang.compiler.rewrites.bound_maxima import BoundMaxima
from bmilang.compiler.rewrites.chain import Answer, Chain, Rewrite
from bmilang.compiler.rewrites.change_variables.algebra.words import NoChange
from bmilang.compiler.rewrites.change_variables.change import Change, name_of
from bmilang.compiler.rewrites.change_variables.conditioning import growths, holds_clearly, trimmed
from bmilang.compiler.rewrites.change_variables.reasons import listed, nearest_reason
from bmilang.compiler.rewrites.change_variables.search import Attempt, search
from bmilang.compiler.rewrites.eliminate_lyapunov import EliminateLyapunov
from bmilang.language.constraints import Constraint, Equality
from bmilang.language.expressions.graph import Point

# Beyond this many unknowns, a step of the primal-dual method takes several seconds.
_LARGEST = 6000
# An earlier, better conditioned point counts as optimal if it loses no more than this share.
_KEPT_SHARE = 1e-4
# Beside that of the first feasible point, a gain beyond the first factor gives way to a smaller one
# within the gap. Beyond the second, it leaves the plant few digits in the loop, and is warned of.
_MODERATE, _EXCESSIVE = 1e5, 1e9


class _Step(NamedTuple):
    """A point on the solver's path, and the `growths` of its gains."""

    point: Point
    cost: float
    growth: float


class ChangeVariables(Rewrite):
    supersedes = (EliminateLyapunov,)

    def __init__(self, model: Model) -> None:
        super().__init__(model)
        self._found: tuple[Change, Model] | None = None
        self._chosen: Attempt | None = None
        self._attempts: list[Attempt] = []
        self._obstacle = ""
        if model.is_algebraic and model.degree > 1 and any(v.ndim == 2 for v in model.variables):
            try:
                self._search()
            except NoChange as obstacle:
                self._obstacle = str(obstacle)
            except RecursionError:
                self._obstacle = "its expressions are nested too deeply"

    @np.errstate(all="ignore")
    def _search(self) -> None:
        model = Chain(self.original, (BoundMaxima,)).model
        if model.cost is not None and model.expressions()[0].size > 1:
            raise NoChange("its objective is the largest of several entries")
        if self.original.entries > _LARGEST:
            raise NoChange(f"it has more than {_LARGEST:,} unknowns")
        self._chosen, self._attempts = search(model)
        if self._chosen is not None and self._chosen.model is not None:
            self._found, self._attempts = (self._chosen.change, self._chosen.model), []

    def accepts(self) -> bool:
        return self._found is not None

    def apply(self) -> Model:
        assert self._found is not None
        return self._found[1]

    def notes(self) -> tuple[str, ...]:
        if self._found is None and self.original.is_convex:
            return ()
        if self._obstacle:
            return (f"No change of variables was tried on the model: {self._obstacle}.",)
        if self._found is None:
            return (nearest_reason(self._attempts),) if self._attempts else ()
        change, model = self._found
        how = f"In the variables {listed(change.steps)}" if change.steps else "By Schur complements"
        return (
            f"{how}, the model is {'an LMI' if model.degree <= 1 else 'bilinear in scalars only'}.",
        )

    def invert(self, answer: Answer) -> Answer:
        """The optimum often needs a singular matrix; then only an earlier point will invert."""
        assert self._found is not None
        model = self._found[1]
        fallen = replace(answer, point=self.original.completed({}), duals={}, alternatives=())
        if answer.is_impossible:
            return fallen
        # So near a singular matrix, rounding alone may put the last points outside.
        points = list(dropwhile(lambda p: model.rank(p)[0], [answer.point, *answer.alternatives]))
        if not points and model.degree <= 1:
            return fallen.moved(fallen.point)
        best = model.rank(next(iter(points), answer.point))[1]
        within_gaps = (bound.value + bound.resolution for bound in answer.of_kind(LowerBound))
        limit = max([best + _KEPT_SHARE * abs(best), *within_gaps])
        path = self._from_moderate_gain(points, limit) if points else []
        chosen = self._sound_point(path, limit)
        if chosen is None:
            return fallen.moved(fallen.point, unfinished={})
        fallen = replace(fallen, point=chosen.point, warnings=_warnings(chosen))
        if model.cost is None or (chosen.cost <= limit and answer.has_converged):
            evidence = (
                Derived.of(item, loss=_KEPT_SHARE) if isinstance(item, LowerBound) else item
                for item in answer.evidence
            )
            return replace(fallen, evidence=tuple(evidence))
        # Where only conditioning keeps the answer from its bound, a local search cannot help.
        unfinished: Point | None = None if answer.method == "convex" else {}
        return fallen.moved(chosen.point, unfinished=unfinished)

    def _from_moderate_gain(self, points: list[Point], limit: float) -> list[_Step]:
        """The solver's points, the best first, but for huge gains that the limit can do without."""
        assert self._found is not None
        change, model = self._found
        costs = [0.0 if model.cost is None else model.cost._evaluate(point) for point in points]
        close = [k for k, cost in enumerate(costs) if cost <= limit]
        for k in {*close, len(points) - 1}:
            points[k] = trimmed(change, model, points[k])
        path = list(map(_Step, points, costs, growths(change, points)))
        return path[min(close, key=lambda k: max(path[k].growth, _MODERATE), default=0) :]

    def _sound_point(self, path: list[_Step], limit: float) -> _Step | None:
        """The first point whose loops survive rounding, in the original's variables.

        Within the limit, one is preferred that plain eigenvalues also show to be feasible.
        """
        passed_over: list[_Step] = []
        for step in self._feasible(path):
            is_close = step.cost <= limit
            if is_close and any(c._check(step.point).excess > 0 for c in self._inequalities):
                passed_over.append(step)
                continue
            waiting = [step] if is_close else [*passed_over[::-1], step]
            passed_over = passed_over if is_close else []
            for candidate in waiting:
                if is_sound(self.original, candidate.point):
                    return candidate
        return next((s for s in passed_over[::-1] if is_sound(self.original, s.point)), None)

    def _feasible(self, path: list[_Step]) -> Iterator[_Step]:
        assert self._found is not None
        for step in (step for step in path if holds_clearly(*self._found, step.point)):
            with suppress(np.linalg.LinAlgError, NoExactPoint):
                found = self._found[0].original_point(step.point)
                violation, cost = self.original.rank(found)
                if not violation:
                    found = {v: found[v] for v in self.original.variables}
                    yield _Step(restored(self.original, found), cost, step.growth)

    @property
    def _inequalities(self) -> list[Constraint]:
        return [c for c in self.original.constraints if not isinstance(c, Equality)]

    def assumptions(self) -> tuple[str, ...]:
        return self._assumptions

    @cached_property
    def _assumptions(self) -> tuple[str, ...]:
        """What is inverted must be regular, and so must what multiplies a strict inequality."""
        assert self._chosen is not None
        change, sentences = self._chosen.change, []
        for X in dict.fromkeys(
            map(change.origin, (*change.inverses, *self._chosen.assembly.multipliers))
        ):
            if not (change.spelled.is_regular(X) or is_kept_definite(self.original, X.expression)):
                signed = "definite" if X.expression.ndim else "positive"
                quality = signed if X in change.positive else "invertible"
                sentences.append(
                    f"{X.expression if X.diagonal is not None else name_of(X)} is {quality}."
                )
        return tuple(sentences)


def _warnings(step: _Step) -> tuple[str, ...]:
    if step.growth <= _EXCESSIVE:
        return ()
    return (
        f"The gain is {step.growth:.0e} times that of the first feasible point, so the optimum may "
        "need an infinite one. Bound the gain, or weight the control in the objective.",
    )
