"""Starts for a controller with states: Riccati solutions, cut to its order and put in its form."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial

import numpy as np

from bmilang.compiler.program import Program
from bmilang.compiler.recognition.controller import ControlledPlant, ControllerFit
from bmilang.driver.routes.any_order import controlled_plant
from bmilang.driver.running.budget import PREPARING, Budget
from bmilang.driver.running.starts import Starts
from bmilang.language.expressions.graph import Point
from bmilang.language.measures.h2 import H2Norm
from bmilang.language.measures.hinf import HinfNorm
from bmilang.language.measures.loop import LoopMeasure
from bmilang.numerics.arrays import Vector
from bmilang.numerics.synthesis import reduction
from bmilang.numerics.synthesis.any_order import AnyOrder
from bmilang.numerics.synthesis.designs import stabilising_controller
from bmilang.numerics.synthesis.forms import companion_form, observer_form
from bmilang.numerics.transfer.sections import Matrices

Form = Callable[[Matrices], Matrices | None]

# Of many plants or channels, only so many get designs of their own.
_MOST_LOOPS = 4
# Sharing out the poles of an observer costs the fifth power of its order.
_LARGEST_OBSERVER = 40
# Stabilising designs aim at these multiples of the plant's pace, or of the decay that is asked for.
_DECAYS = (0.0, 0.1, 1.1, 3.0)


class DesignedStarts(Starts):
    """The user's own start, if there is one; then the designs; then random starts."""

    def __init__(self, program: Program, given: Point, seed: int, designs: list[Vector]) -> None:
        super().__init__(program, given, seed)
        self._designs, self._first = designs, int(bool(given))

    def __call__(self, index: int) -> Vector:
        if index < self._first:
            return super().__call__(index)
        if index < self._first + len(self._designs):
            return self._designs[index - self._first]
        return super().__call__(index - len(self._designs))


class Designer:
    """For one loop whose controller has a form that a Riccati solution can be put in."""

    def __init__(self, measure: LoopMeasure, found: ControlledPlant, starts: Starts) -> None:
        self.measure, self.found, self._origin = measure, found, starts(0)
        self.given = starts.given
        self.fit = ControllerFit(found, starts.program.space)
        self._decay = (starts.program.model.min_decay or 0.0) * (measure.system.dt or 1.0)
        rng, scale = np.random.default_rng(0), starts.program.space.scale
        self._samples = [
            self.fit.controller(rng.uniform(-0.5, 0.5, len(scale)) / scale) for _ in range(4)
        ]
        self.form = self._form()

    def _form(self) -> Form | None:
        A, B, C, D = self._samples[0]
        if not all(np.isfinite(M).all() for sample in self._samples for M in sample):
            return None
        if self.fit.nearest((A + 0.1, B + 0.1, C + 0.1, D), self._origin)[1]:
            return lambda K: K
        if np.array_equal(B, np.eye(len(A), 1)):
            fits = self.fit.nearest(companion_form((A + 0.1, B, C, D)), self._origin)[1]
            return companion_form if fits else None
        return self._observer()

    def _observer(self) -> Form | None:
        """Read the model off a controller whose A is A₀ + B₀ C - B C₀."""
        A0, (nu, ny) = self.fit.controller(0 * self._origin)[0], self.found.plant.gain_shape
        k, one = len(A0), np.eye(len(A0))
        if k > _LARGEST_OBSERVER:
            return None
        slopes = [np.hstack([np.kron(one, C.T), -np.kron(B, one)]) for _, B, C, _ in self._samples]
        changes = np.concatenate([(A - A0).ravel() for A, *_ in self._samples])
        model = np.linalg.lstsq(np.vstack(slopes), changes)[0]
        if not abs(np.vstack(slopes) @ model - changes).max() < 1e-8 * abs(changes).max():
            return None
        B0, C0 = model[: k * nu].reshape(k, nu), model[k * nu :].reshape(ny, k)
        return partial(observer_form, A=A0, B=B0, C=C0)

    def points(self, budget: Budget) -> Iterator[Vector]:
        assert self.form is not None
        plant = self.found.plant.conditioned()
        for K in reduction.at_order(plant, self._controllers(budget), self.found.order):
            shaped = None
            with suppress(np.linalg.LinAlgError):
                shaped = self.form(K) if all(np.isfinite(M).all() for M in K) else None
            if shaped is not None:
                yield self.fit.space.clip(self.fit.nearest(shaped, self._origin)[0])
            if budget.should_stop():
                return

    def _controllers(self, budget: Budget) -> Iterator[Matrices]:
        plant, is_h2 = self.found.plant, isinstance(self.measure, H2Norm)
        is_delayed = plant.discrete and not self._samples[0][3].any()
        seen = reduction.with_delayed_measurements(plant) if is_delayed else plant
        found: list[Matrices] = []
        if is_h2 or isinstance(self.measure, HinfNorm):
            best = AnyOrder.of(seen, is_h2)
            with budget.share(PREPARING):
                best.witness(budget.deadline)
            # Designs take several times as long as the bound, so that must leave time for them.
            if not best.is_final:
                return iter(found)
            designs = best.designs(budget.deadline)
            found = [design.controller for design in designs]
            if not budget.should_stop():
                found = list(reduction.mild_and_best(best.family, designs))
        if not found or self._decay:
            decays = (factor * (self._decay or plant.pace) for factor in _DECAYS)
            stabilising = (stabilising_controller(seen, decay) for decay in decays)
            found += [K for K in stabilising if K is not None]
        return map(reduction.delayed, found) if is_delayed else iter(found)


def designers(starts: Starts) -> list[Designer]:
    """None where the controller is static, or too restricted."""
    found: list[Designer] = []
    for measure in starts.program.model.loops:
        has_states = measure._form[0].idle.any() and len(found) < _MOST_LOOPS
        loop = controlled_plant(measure) if has_states else None
        if loop and loop.order and loop.plant.states:
            found += [designer] if (designer := Designer(measure, loop, starts)).form else []
    return found
