"""A controller with as many states as its plant, straight from the Riccati equations."""

import math
import time
from dataclasses import replace
from typing import Any

import numpy as np

from bmilang.compiler.evidence.stubs import DualPoint
from bmilang.compiler.model import Model
from bmilang.compiler.rewrites.chain import Answer
from bmilang.design.controllers.structures import fixed_order
from bmilang.design.synthesis.orders import Tuner
from bmilang.design.synthesis.results import with_controller
from bmilang.driver.options import Options
from bmilang.driver.results.result import Result
from bmilang.driver.results.series import continuing, totalled
from bmilang.driver.routes.any_order import MOST_DESIGNED_STATES, vanishing_cost
from bmilang.driver.running.monitor import Monitor
from bmilang.driver.solve import checked_result, one_blas_thread
from bmilang.errors import TooLargeError
from bmilang.language.expressions.expression import Expression
from bmilang.language.expressions.graph import variables_of
from bmilang.language.measures.h2 import h2_norm
from bmilang.language.measures.hinf import hinf_norm
from bmilang.language.systems.plant import Plant
from bmilang.numerics.arrays import dense
from bmilang.numerics.synthesis.any_order import FULL_ORDER_GAP, AnyOrder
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


def riccati_design(
    plant: Plant, is_h2: bool, target: float | None, tune: Tuner, given: dict[str, Any]
) -> Result | None:
    """Polished if it is not within the gap of the bound. None if there is no verified design."""
    written = variables_of(M for M in plant._matrices() if isinstance(M, Expression))
    if not all(v._is_parameter and v.value is not None for v in written):
        return None
    values = (M.value if isinstance(M, Expression) else M for M in plant._matrices())
    plant = Plant(*values, dt=plant.dt)  # type: ignore[misc]
    given = {**given, "gap": given.get("gap") or FULL_ORDER_GAP}
    options = Options.from_keywords(**given)
    monitor = Monitor(time.time() + (options.time_limit or math.inf), options.callback)
    with one_blas_thread(), np.errstate(all="ignore"):
        best = AnyOrder.of(OpenLoop.of(*plant._matrices()[:8], discrete=plant.dt > 0), is_h2)
        bound = best.bound(monitor.deadline)
        is_possible = target and target > bound
        designs = best.designs(monitor.deadline, given["gap"], target if is_possible else 0.0)  # type: ignore[arg-type]
        try:
            matrices = around_feedthrough(designs[-1].controller, dense(plant.D22))
        except (IndexError, np.linalg.LinAlgError):
            return None
        bound = best.bound_beside(designs[-1], monitor.deadline)
    K, value = fixed_order(plant.nu, plant.ny, plant.nx, dt=plant.dt), designs[-1].value
    point: Any = dict(zip(K.parameters.values(), matrices, strict=True))
    with monitor.lifting(lambda _: point):
        monitor.note("riccati", value, 0.0)
        monitor.announce(np.zeros(0))
    model = Model((h2_norm if is_h2 else hinf_norm)(plant.close(K)), ())
    enough = max(bound * (1 + given["gap"]), target or 0.0)
    if not (is_done := value <= enough or (not target and value <= vanishing_cost(model.cost))):
        monitor.should_stop()
    answer = Answer(point, "riccati", (DualPoint(bound or -math.inf),))
    result = with_controller(checked_result(model, answer, options, monitor), K, plant.dt)
    result = replace(result, _parameter_values={v: v._matrix(v.value) for v in written})
    if not result.feasible:
        return None
    if is_done or monitor.stopped or plant.nx > MOST_DESIGNED_STATES:
        return result
    again = continuing(given, [result], monitor.seconds) | {"warm_start": result, "starts": 1}
    again["time_limit"] = options.time_limit and max(monitor.deadline - time.time(), 1e-3)
    polished = tune(K, again)
    kept = min(result, polished, key=lambda found: found.value)
    kept = replace(kept, options=result.options, stopped_by=polished.stopped_by)
    return totalled(kept, [result, polished], monitor.seconds)
