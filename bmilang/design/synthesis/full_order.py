"""A controller with as many states as its plant, straight from the Riccati equations."""

from dataclasses import replace

import numpy as np

from bmilang.compiler.model import Model
from bmilang.compiler.rewrites.chain import Answer
from bmilang.design.synthesis.design import Design
from bmilang.driver.options import Options
from bmilang.driver.routes.any_order import MOST_DESIGNED_STATES, FullOrderBound, vanishing_cost
from bmilang.driver.running.budget import PREPARING, Budget, Strategy
from bmilang.errors import TooLargeError
from bmilang.language.expressions.expression import Expression
from bmilang.language.expressions.graph import Point, variables_of
from bmilang.language.systems.plant import Plant
from bmilang.numerics.arrays import dense
from bmilang.numerics.synthesis.any_order import AnyOrder
from bmilang.numerics.synthesis.normal_form import around_feedthrough
from bmilang.numerics.systems.open_loop import OpenLoop

# Each of some forty Schur forms takes about a minute at this size.
_MOST_STATES = 1000


def require_affordable(plant: Plant) -> None:
    if plant.nx > _MOST_STATES:
        raise TooLargeError(
            f"A full-order controller for {plant.nx:,} states needs dense Riccati equations, which "
            f"suit up to {_MOST_STATES:,}. Give a low order, or reduce the plant first."
        )


def numeric(plant: Plant) -> Plant | None:
    """With its parameters set; None if it has other unknowns."""
    written = variables_of(M for M in plant._matrices() if isinstance(M, Expression))
    if not all(v._is_parameter and not v._is_uncertain and v.value is not None for v in written):
        return None
    values = (M.value if isinstance(M, Expression) else M for M in plant._matrices())
    return Plant(*values, dt=plant.dt)  # type: ignore[misc]


def riccati_design(
    task: Design,
    plant: Plant,
    fallback: Strategy,
    model: Model,
    start: Point,
    options: Options,
    budget: Budget,
) -> Answer:
    """Polished if it is not within the gap of the bound."""
    assert options.gap and model.cost is not None
    target, is_h2 = task.target or 0.0, task.objective == "h2"
    best = AnyOrder.of(OpenLoop.of(*plant._matrices()[:8], discrete=plant.dt > 0), is_h2)
    with budget.share(PREPARING):
        best.witness(budget.deadline)
    designs = best.designs(budget.deadline, options.gap, target)
    try:
        matrices = around_feedthrough(designs[-1].controller, dense(plant.D22))
    except (IndexError, np.linalg.LinAlgError):
        return fallback(model, start, options, budget)
    point, value = dict(zip(model.variables, matrices, strict=True)), designs[-1].value
    with budget.lifting(lambda _: point):
        budget.note("riccati", value, 0.0)
        budget.announce(np.zeros(0))
    bound = FullOrderBound(model.cost, {model.cost: (best.plant, best.witness(budget.deadline))})
    found = budget.keep(model, budget.examined(model, Answer(point, "riccati", (bound,))))
    if not found.feasible:
        return fallback(model, start, options, budget)
    is_done = found.is_within(options.gap) or value <= (target or vanishing_cost(model.cost))
    if is_done or budget.should_stop() or plant.nx > MOST_DESIGNED_STATES:
        return found.answer
    return task.tune(model, point, replace(options, starts=1), budget)
