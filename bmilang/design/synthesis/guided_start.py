"""A start for measured plants, from a design on rational models that are fitted to them."""

from dataclasses import replace

from bmilang.compiler.model import Model
from bmilang.compiler.rewrites.chain import Answer
from bmilang.design.synthesis.design import Design
from bmilang.driver.options import Options
from bmilang.driver.running.budget import PREPARING, Budget, Strategy
from bmilang.language.diagrams.ports import guide_of
from bmilang.language.expressions.graph import Point
from bmilang.language.systems.statespace import StateSpace

# The fits are rough, so their design need not be exact.
_ROUGH = 1e-2


def from_guides(
    task: Design,
    K: StateSpace,
    inner: Strategy,
    model: Model,
    start: Point,
    options: Options,
    budget: Budget,
) -> Answer:
    """Unless the start is stable already. Matrices allow Riccati designs, which samples do not."""
    if not budget.examined(model, Answer(model.completed(start), options.method)).feasible:
        plants = [p._like(StateSpace._of(guide_of(p.to_system()._diagram))) for p in task.plants]
        guides = Design(plants, task.objective, None)
        rough = replace(options, slack=None, starts=None, tol=_ROUGH)
        found = budget.run(guides.tune, guides.model(K, options), start, rough, PREPARING)
        start = found.point if found.feasible else start
    return inner(model, start, options, budget)
