"""Full-order H∞ and H2 designs, each with the norm that it really achieves.

A singular plant is regularised less and less, for as long as that gives a better controller.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bmilang.numerics.arrays import Array, rounded
from bmilang.numerics.clock import OutOfTime, checkpoint
from bmilang.numerics.hinf.norm import peak_gain
from bmilang.numerics.linalg.lyapunov import gramians
from bmilang.numerics.synthesis.central import CentralControllers
from bmilang.numerics.synthesis.lqg import lqg_controller
from bmilang.numerics.synthesis.normal_form import NormalForm, closed, regularised
from bmilang.numerics.synthesis.truncation import balanced_in_loop
from bmilang.numerics.systems.gain_scales import typical_gain
from bmilang.numerics.systems.open_loop import OpenLoop
from bmilang.numerics.transfer.sections import Matrices

# Regularisations, relative to a plant of size one. The last are lost in rounding.
_SIZES = tuple(10.0**-k for k in range(1, 13))
# The descent ends after so many sizes in a row that gain less than this share.
_PATIENCE, _WORTHWHILE = 2, 2e-4
# Above the least level by these shares in turn, until the controller does what its level says.
_BACKOFFS = (0.0, 1e-3, 1e-2, 0.1, 1.0)
# A level is found to this share of itself.
_FINE = 3e-4
# A norm this far below the open loop's is as good as zero, and is not worth larger gains.
_NEGLIGIBLE = 1e-5
_MOST_PACES = 3
_LARGEST_LEVEL = 1e14

Stop = Callable[[], bool]


class Design(NamedTuple):
    """`level` and `size`, the regularisation, are those of its normal form."""

    value: float
    controller: Matrices
    level: float = np.inf
    size: float = 0.0
    form: NormalForm | None = None


class FullOrder:
    """The designs for one plant. The equations are those of `posed`, if that is given."""

    is_bilinear = False

    def __init__(self, plant: OpenLoop, posed: OpenLoop | None = None) -> None:
        self.plant, self._posed = plant, posed or plant
        self.form = self._first_form = NormalForm.of(self._posed, self.is_bilinear)

    def norm(self, K: Matrices) -> float:
        raise NotImplementedError

    def _design(self, size: float, goal: float, best: Design | None, stop: Stop) -> Design | None:
        raise NotImplementedError

    def backed_off(self, design: Design, factor: float) -> Matrices | None:
        """A milder controller than the design's, which is easier to reduce."""
        return None

    def descent(self, goal: float, enough: float, should_stop: Stop) -> list[Design]:
        """Ever better designs that aim at `goal`, until one is at most `enough`."""
        negligible = _NEGLIGIBLE * typical_gain(self.plant)
        goal, enough = (goal, enough) if goal > 0 else (negligible, 2 * negligible)
        self.form = self._first_form
        found = self._ever_less_regular(goal, enough, should_stop)
        # Integrators and slow weights give a plant a pace that is far below its closed loop's, in
        # which no regularisation is small enough.
        for _ in range(_MOST_PACES):
            if not found or found[-1].value <= enough or should_stop():
                break
            poles = np.linalg.eigvals(closed(self.plant, found[-1].controller)[0])
            if not (pace := self.form.faster_pace(poles)):
                break
            self.form = NormalForm.of(self._posed, self.is_bilinear, pace)
            again = self._ever_less_regular(goal, enough, should_stop)
            if not again or again[-1].value > found[-1].value * (1 - _WORTHWHILE):
                break
            found = again
        return found

    def _ever_less_regular(self, goal: float, enough: float, should_stop: Stop) -> list[Design]:
        found: list[Design] = []
        idle = 0
        for size in (0.0, *_SIZES):
            best = min(found, key=lambda design: design.value, default=None)
            if best and (best.value <= enough or idle >= _PATIENCE or should_stop()):
                break
            design = None
            with suppress(np.linalg.LinAlgError, OutOfTime):
                design = self._design(size, goal, best if best and best.size else None, should_stop)
            last = next((d.value for d in reversed(found) if d.size), np.inf)
            is_better = design is not None and design.value < last * (1 - _WORTHWHILE)
            idle = 0 if is_better or last == np.inf else idle + 1
            found += [design] if design and design.value < last else []
        return sorted(found, key=lambda design: -design.value)

    def _regularised(self, size: float) -> OpenLoop:
        checkpoint()
        return regularised(self.form.loop, size)

    def _judged(self, K: Matrices, promised: float) -> Design | None:
        """The better of two realisations, by the worse of its norm and that when it is printed."""
        best = None
        for realisation in self._realisations(self.form.restored(K)):
            checkpoint()
            value = self.norm(realisation) if self._decays(realisation) else np.inf
            if value < np.inf:
                value = max(value, self.norm(_printed(realisation, self.plant.discrete)))
            if value < (best.value if best else np.inf):
                best = Design(value, realisation)
            if value <= promised:
                break
        return best

    def _decays(self, K: Matrices) -> bool:
        """A controller that cancels a zero on the boundary is stable by rounding, if at all."""
        A, plant = closed(self.plant, K)[0], self.plant
        return bool(
            np.isfinite(A).all() and (plant.decay(np.linalg.eigvals(A)) > plant.least_decay).all()
        )

    def _realisations(self, K: Matrices) -> Iterator[Matrices]:
        checkpoint()
        balanced = balanced_in_loop(self.plant, K)
        if balanced is not None and len(balanced[0]) == len(K[0]):
            yield balanced
        yield K


def _printed(K: Matrices, discrete: bool) -> Matrices:
    identity: Array = discrete * np.eye(len(K[0]))
    return identity + rounded(K[0] - identity), rounded(K[1]), rounded(K[2]), rounded(K[3])


class HinfDesigns(FullOrder):
    is_bilinear = True

    def norm(self, K: Matrices) -> float:
        return peak_gain(*closed(self.plant, K), discrete=self.plant.discrete).value

    def backed_off(self, design: Design, factor: float) -> Matrices | None:
        with suppress(np.linalg.LinAlgError):
            form = design.form or self.form
            K = CentralControllers(regularised(form.loop, design.size)).at(factor * design.level)
            return None if K is None else form.restored(K)
        return None

    def _design(self, size: float, goal: float, best: Design | None, stop: Stop) -> Design | None:
        central, unit = CentralControllers(self._regularised(size)), self.form.unit
        least = _least_level(central, goal / unit, best.level if best else None, stop)
        found = None
        for backoff in _BACKOFFS if least < np.inf else ():
            level = least * (1 + backoff)
            promised = unit * level * (1 + _FINE)
            K = central.at(level)
            design = None if K is None else self._judged(K, promised)
            if design and design.value < (found.value if found else np.inf):
                found = design._replace(level=level, size=size, form=self.form)
            if found and (found.value <= promised or stop()):
                break
        return found


def _least_level(
    central: CentralControllers, goal: float, known: float | None, stop: Stop
) -> float:
    """A reachable level: the goal, or one that is clear of the optimum and close above it."""
    if central.is_reachable(goal):
        return goal
    low, high = goal, max(known or 1.0, 1.01 * goal)
    while not central.is_reachable(high):
        low, high = high, 30 * high
        if high > _LARGEST_LEVEL:
            return np.inf
    # The distance to the goal usually shrinks tenfold with the regularisation.
    while high - low > _FINE * low and not stop():
        above = max(low - goal, 1e-3 * (high - goal))
        middle = goal + float(np.sqrt(above * (high - goal)))
        low, high = (low, middle) if central.is_reachable(middle) else (middle, high)
    return high * (1 + _FINE)


class H2Designs(FullOrder):
    """In continuous time, `direct` is the gain that cancels D11; the rest is strictly proper."""

    def __init__(self, plant: OpenLoop) -> None:
        self.direct = np.zeros(plant.gain_shape)
        if not plant.discrete:
            self.direct = -np.linalg.pinv(plant.D12) @ plant.D11 @ np.linalg.pinv(plant.D21)
        A, B1, C1, D11 = plant.close(self.direct)
        D11 = D11 if plant.discrete else np.zeros_like(D11)
        super().__init__(plant, replace(plant, A=A, B1=B1, C1=C1, D11=D11))

    def norm(self, K: Matrices) -> float:
        A, B, C, D = closed(self.plant, K)
        solved = gramians(A, B, C, self.plant.discrete, margin=0.0)
        if solved is None:
            return np.inf
        # The two Gramians disagree where cancellation has taken the digits.
        through = max(abs(((C @ solved[0]) * C).sum()), abs(((solved[1] @ B) * B).sum()))
        return float(np.sqrt(through + self.plant.discrete * (D**2).sum()))

    def _design(self, size: float, goal: float, best: Design | None, stop: Stop) -> Design | None:
        design = self._judged(lqg_controller(self._regularised(size)), np.inf)
        return design and design._replace(size=size)

    def _realisations(self, K: Matrices) -> Iterator[Matrices]:
        return super()._realisations((*K[:3], K[3] + self.direct))


def stabilising_controller(plant: OpenLoop, decay: float) -> Matrices | None:
    """An observer-based controller that decays by this much in a unit of time, or a sample."""
    A, _, B2, _, C2, *_ = plant.matrices
    n, (nu, ny) = plant.states, plant.gain_shape
    shrink, shift = (np.exp(-decay), 0.0) if plant.discrete else (1.0, decay)
    A, B2 = A / shrink + shift * np.eye(n), B2 / shrink
    # Of a channel from u to y alone; the regularisation then gives every signal the same weight.
    direct = np.zeros((ny, nu))
    form = NormalForm.of(OpenLoop(A, B2, B2, C2, C2, direct, direct, direct, plant.discrete), False)
    pace = min(form.loop.pace, 1.0) if plant.discrete else 1.0
    for size in (1.0, 1e-2, 1e2):
        with suppress(np.linalg.LinAlgError):
            K = lqg_controller(regularised(form.loop, size * pace))
            A, B, C, D = form.restored(K)
            return shrink * A - shift * np.eye(n), shrink * B, C, D
    return None
