"""Starts for a model whose Lyapunov matrices stay: choose a gain, and then fit them."""

from __future__ import annotations

import time
from collections.abc import Iterator
from functools import cached_property
from itertools import islice

import numpy as np

from bmilang.compiler.model import Model
from bmilang.compiler.program import Program, compile_program
from bmilang.compiler.recognition.rebuild import lyapunov_matrices
from bmilang.compiler.recognition.separate_loops import SeparateLoops
from bmilang.compiler.rewrites.remove_levels import RemoveLevels
from bmilang.driver.running.starts import Starts
from bmilang.language.expressions.graph import Point
from bmilang.numerics.arrays import Vector
from bmilang.numerics.sdp.lmi import Lmi
from bmilang.solvers.iterate import Settings, evaluate
from bmilang.solvers.methods.convex.lmi_run import LmiRun
from bmilang.solvers.multistart.race import race
from bmilang.solvers.multistart.start_supply import StartSupply
from bmilang.solvers.nonsmooth.stabilise import more_stable
from bmilang.solvers.smooth.problem import Stacked

# A design only has to find the basin: it races this many gains, for this many improvements.
_GAINS, _IMPROVEMENTS, _DESIGN_TOLERANCE = 8, 6, 1e-3
# At this relative gap the fit is near its best, and still far from the boundary.
_FIT_GAP = 0.5
# A fit that exists takes about half as many steps.
_FIT_STEPS = 35
# A level that multiplies P is fixed this far above what its own loop needs.
_BACKOFFS = (0.5, 30.0)
# Random draws cover a space of so few gains. Bounds further apart than this, in the gain's own
# unit, stand for none.
_DRAWS, _FEW_GAINS, _WIDEST_BOX = 10, 4, 100.0


class FittedStarts(Starts):
    """Each start is strictly feasible, if a gain that its design passes through allows that."""

    are_designed = True

    def __init__(
        self, program: Program, given: Point, seed: int, loops: SeparateLoops, deadline: float
    ) -> None:
        super().__init__(program, given, seed)
        self.loops, self.deadline = loops, deadline
        self._levels = RemoveLevels(loops.model)

    @cached_property
    def _reduced(self) -> Program:
        return compile_program(self._levels.apply())

    def __call__(self, index: int) -> Vector:
        plain, space = super().__call__(index), self.program.space
        if not index and all(c.P in self.given for c in self.loops.certificates):
            return plain
        designs = list(self._designs(index))
        fits = [
            space.pack({**fixed, **matrices}, default=plain)
            for design in designs
            for lmi, fixed in self._convex_rests(design)
            if (matrices := self._fit(lmi)) is not None
        ]
        if not fits:
            return space.pack(self._averaged(designs[-1]), default=plain) if designs else plain
        is_own = not index and all(gain in self.given for gain in self.loops.gains)
        return fits[0] if is_own else min(fits, key=lambda x: evaluate(self.program, x).value)

    def _designs(self, index: int) -> Iterator[Point]:
        """The user's gain; the best found; and more cautious ones, which share a P more easily."""
        reduced, own = self._reduced, Starts(self._reduced, self.given, self.seed)
        if not index and all(gain in self.given for gain in self.loops.gains):
            yield reduced.space.point(own(0))
        reduced.forget()
        rng, first = self.generator(index, 2), index * _GAINS
        supply = StartSupply(reduced, lambda k: own(first + k), rng, _GAINS)
        passed: list[Vector] = []
        for iterate in race(reduced, supply, Settings(_DESIGN_TOLERANCE)):
            passed += [iterate.x] * (iterate.violation <= 0 and iterate.phase != "stabilise")
            if len(passed) > _IMPROVEMENTS or time.time() > self.deadline:
                break
        if passed:
            yield from map(reduced.space.point, passed[-1 : 0 : -_IMPROVEMENTS // 2 - 1] or passed)
            yield reduced.space.point(more_stable(reduced, passed[0][None], steps=10)[0])

    def _convex_rests(self, design: Point) -> Iterator[tuple[Model, Point]]:
        """The model with as little fixed as leaves an LMI."""
        model, gains = self.program.model, {v: design[v] for v in self.loops.gains}
        for fixed in (gains, {**gains, **self.loops.scalings}):
            if (rest := model.with_values(fixed)).degree <= 1:
                yield rest, fixed
                return
        for backoff in _BACKOFFS:
            fixed = {**self._levels.with_levels(design, backoff), **self.loops.scalings}
            if (rest := model.with_values(fixed)).degree <= 1:
                yield rest, fixed

    def _fit(self, model: Model) -> Point | None:
        program = compile_program(model)
        stacked, zero = Stacked(program), np.zeros(program.space.size)
        run = _fitted(stacked.lmi(zero), float(stacked.values(zero).f), self.deadline)
        return program.space.point(run.inside[-1] / program.space.scale) if run.inside else None

    def _averaged(self, design: Point) -> Point:
        """No P serves all the loops; the mean of their own at least has the right units."""
        point = self.program.model.completed(self._levels.with_levels(design, _BACKOFFS[0]))
        found: dict = {}
        for certificate in self.loops.certificates:
            for P in islice(lyapunov_matrices(certificate, point, _BACKOFFS[0] / 2), 1):
                found.setdefault(certificate.P, []).append((P + P.T) / 2)
        known = {v: point[v] for v in self.loops.model.variables}
        return {**known, **self.loops.scalings, **{P: np.mean(own, 0) for P, own in found.items()}}


class ScreenedStarts(Starts):
    """Every other start is the best of some random gains, each with the rest fitted by an LMI.

    The search for a feasible point forgets its start, so on its own it tends to find one basin.
    """

    def __init__(self, others: Starts, deadline: float) -> None:
        super().__init__(others.program, others.given, others.seed)
        self.others, self.deadline, self.are_designed = others, deadline, others.are_designed

    @staticmethod
    def suits(program: Program) -> bool:
        is_mixed = 0 < program.multiplying.sum() <= program.space.size / 2
        has_matrix = any(min(v._dims) > 1 for v in program.space.variables)
        return bool(is_mixed and has_matrix and not program.equalities)

    def __call__(self, index: int) -> Vector:
        if index % 2 == 0:
            return self.others(index)
        stacked, gains = Stacked(self.program), self.program.multiplying
        rng, (low, high) = self.generator(index, 3), self.program.space.bounds
        fits: list[tuple[float, Vector]] = []
        for _ in range(_DRAWS if gains.sum() <= _FEW_GAINS else 1):
            x = self._inside(10 ** rng.uniform(-1, 1) * rng.standard_normal(len(low)), rng)
            is_boxed = (high - low < _WIDEST_BOX) & gains
            x[is_boxed], x[~gains] = rng.uniform(low[is_boxed], high[is_boxed]), 0.0
            terms = stacked.values(x)
            if terms.is_finite and time.time() < self.deadline:
                run = _fitted(stacked.lmi(x, ~gains), float(terms.f), self.deadline)
                if run.inside:
                    x[~gains] = run.inside[-1] / self.program.space.scale[~gains]
                    fits.append((run.value, x))
        return min(fits, key=lambda fit: fit[0])[1] if fits else self.others(index)


def _fitted(lmi: Lmi, offset: float, deadline: float) -> LmiRun:
    run = LmiRun(lmi, offset)
    for _ in islice(run.steps(_FIT_GAP, deadline), _FIT_STEPS):
        pass
    return run
