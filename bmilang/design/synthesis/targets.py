"""Designing for a given value, in place of the best."""

import math
import numbers
from dataclasses import replace
from typing import Any

from bmilang.driver.problem import Problem
from bmilang.driver.results.result import Result
from bmilang.driver.robust.analysis import worst_case_of
from bmilang.driver.robust.blocks import has_blocks
from bmilang.driver.routes.any_order import measure_bound
from bmilang.driver.solve import one_blas_thread
from bmilang.errors import InputError
from bmilang.language.measures.base import Measure, maximum
from bmilang.language.objectives import Minimize

# A search stops a little above its bound, so it aims this share below the target.
_INSIDE = 0.01
# A target is ruled out only if it is below the bound by more than rounding.
_CLEARLY_BELOW = 1 - 1e-6


def checked_target(target: Any, objective: str) -> float | None:
    if target is None:
        return None
    if objective == "stabilize":
        raise InputError('"stabilize" has no value to aim at; use min_decay, or "abscissa".')
    lowest = -math.inf if objective == "abscissa" else 0.0
    if not (isinstance(target, numbers.Real) and lowest < float(target) < math.inf):
        kind = "a number" if lowest else "a positive number"
        raise InputError(f"target must be {kind}, but it is {target!r:.40}.")
    return float(target)


def minimised(measure: Measure, target: float | None, options: dict[str, Any]) -> Result:
    """Below a target nothing more is gained, and a search that gets there stops."""
    if target is None:
        return Problem(Minimize(measure)).solve(**options)
    level = target - _INSIDE * abs(target)
    result = Problem(Minimize(maximum(measure, level))).solve(**options)
    if not result.feasible:
        return result
    bound = result.bound if result.bound is not None and result.bound > level else -math.inf
    if (worst := result.worst_case) is None:
        with one_blas_thread():
            bound = max(
                bound, measure_bound(measure, math.inf if result.stopped_by is None else 0.0)
            )
        result = replace(result, value=result[measure])
    elif has_blocks(measure):
        if not measure._parts and result.value <= level:
            result = replace(result, value=min(result.value, worst.bound))
    elif result.value <= level:
        found = worst_case_of(measure, result._point, worst.bound)
        result = replace(result, value=found.value, worst_case=found)
    result = replace(result, bound=bound if bound > -math.inf else None)
    if result.value > target:
        return result
    message = f"The target {target:g} is met. {result.message.partition('. ')[2]}".strip()
    return replace(result, status="feasible", stationarity=math.nan, message=message)


def against_target(result: Result, target: float | None) -> Result:
    """A controller that misses the target is no answer. Its matrices stay in `values`."""
    if target is None or not result.feasible or result.value <= target:
        return result
    is_ruled_out = result.bound is not None and target < _CLEARLY_BELOW * result.bound
    verdict = f"No controller with a value of {target:g} was found"
    if is_ruled_out:
        scope = "within the bounds" if result.method == "global" else "of any order"
        verdict = f"No controller {scope} reaches {target:g}: none is below {result.bound:.6g}"
    return replace(
        result,
        status="infeasible" if is_ruled_out else "no_feasible_point",
        feasible=False,
        value=math.inf,
        violation=result.value - target,
        controller=None,
        parameters={},
        message=f"{verdict}. The best found has {result.value:.6g}; raise the target to that.",
    )
