"""A rewrite for fast sampling: a controller's A is written as I + Δ, and Δ is searched.

Middleton and Goodwin, Improved finite word length characteristics in digital control using delta
operators. Starts, scales and rounding are then those of a controller in continuous time.
"""

from dataclasses import replace

import numpy as np

from bmilang.compiler.model import Model
from bmilang.compiler.recognition.controller import ControlledPlant, ControllerFit
from bmilang.compiler.rewrites.chain import Answer, Rewrite
from bmilang.compiler.space import Space
from bmilang.language.expressions.graph import Point
from bmilang.language.expressions.variable import Variable
from bmilang.language.measures.loop import LARGEST_PROVED

# At a slower pace per sample, a controller's poles are far closer to one than to zero.
_FAST_SAMPLING = 0.1


class DeltaForm(Rewrite):
    def accepts(self) -> bool:
        self._centres: dict[Variable, np.ndarray] = {}
        for measure in self.original.loops:
            if measure.system.dt and measure.system.nstates <= LARGEST_PROVED:
                found = ControlledPlant.of(measure) if measure._form[0].idle.any() else None
                if found and found.plant.states and found.plant.pace < _FAST_SAMPLING:
                    self._centres |= _at_identity(found)
        self._changes = {v: _change_of(v, centre) for v, centre in self._centres.items()}
        return bool(self._changes)

    def apply(self) -> Model:
        moved = {v: self._changes[v] + c.reshape(v.shape) for v, c in self._centres.items()}
        return self.original.substituted(moved)

    def lift(self, point: Point) -> Point:
        changes = {self._changes[v]: point[v] - c for v, c in self._centres.items() if v in point}
        return {v: value for v, value in point.items() if v not in self._centres} | changes

    def invert(self, answer: Answer) -> Answer:
        point = dict(answer.point)
        for v, change in self._changes.items():
            entries = v._pack(self._centres[v] + point.pop(change))
            point[v] = v._unpack(np.clip(entries, v._low, v._high))
        return replace(answer, point=point)


def _at_identity(found: ControlledPlant) -> dict[Variable, np.ndarray]:
    """The variables that are not zero where the controller is A = I alone, if it can be."""
    space = Space.of(found.gain.variables())
    (nu, ny), k = found.plant.gain_shape, found.order
    idle = np.eye(k), np.zeros((k, ny)), np.zeros((nu, k)), np.zeros((nu, ny))
    x, is_exact = ControllerFit(found, space).nearest(idle, np.zeros(space.size))
    x = x.round(12)
    centres = {v: v._unpack(x[window]) for v, window in space.windows.items() if x[window].any()}
    return centres if is_exact and not any(v._is_skew for v in centres) else {}


def _change_of(v: Variable, centre: np.ndarray) -> Variable:
    change = Variable(v.shape, name=v.name, symmetric=v.symmetric, pattern=v.pattern)
    if v.bounds is not None:
        change.bounds = v.bounds
        change._low, change._high = v._low - v._pack(centre), v._high - v._pack(centre)
    return change
