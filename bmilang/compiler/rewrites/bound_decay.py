"""A rewrite that states the option `min_decay` as a constraint on each loop that has a norm."""

from dataclasses import replace

import numpy as np

from bmilang.compiler.model import Model
from bmilang.compiler.rewrites.chain import Rewrite
from bmilang.language.constraints import Constraint
from bmilang.language.measures.poles import instability
from bmilang.language.measures.ported import ported_poles
from bmilang.language.systems.statespace import StateSpace


class BoundDecay(Rewrite):
    def accepts(self) -> bool:
        return self.original.min_decay is not None and bool(self.original.norms)

    def apply(self) -> Model:
        model, rate = self.original, self.original.min_decay
        bounds = [decay_bound(norm.system, rate) for norm in model.norms] if rate else []
        return replace(model, constraints=(*model.constraints, *bounds))


def decay_bound(system: StateSpace, rate: float) -> Constraint:
    """The constraint that the poles of a system decay at the given rate."""
    if not system._has_matrices:
        return ported_poles(system, "min_decay") <= -rate
    return instability(system) <= (np.expm1(-rate * system.dt) if system.dt else -rate)
