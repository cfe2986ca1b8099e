"""A controller in one call."""

import time
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, overload

import numpy as np

from bmilang.compiler.rewrites.bound_decay import decay_bound
from bmilang.design.cases import case_of, uncertainty_of
from bmilang.design.controllers.parts import whole
from bmilang.design.controllers.structures import fixed_order
from bmilang.design.synthesis.full_order import require_affordable, riccati_design
from bmilang.design.synthesis.orders import search_orders
from bmilang.design.synthesis.results import moved_to, with_controller
from bmilang.design.synthesis.targets import against_target, checked_target, minimised
from bmilang.driver.options import Options
from bmilang.driver.problem import Problem
from bmilang.driver.results.result import Result
from bmilang.driver.results.series import as_asked, continuing, keeping_values, totalled
from bmilang.driver.robust.analysis import worst_case_of
from bmilang.driver.robust.blocks import has_blocks
from bmilang.driver.robust.requirements import first_scenarios
from bmilang.driver.routes.any_order import vanishing_cost
from bmilang.driver.routes.diagnosis import HiddenMode, advice, refuse_hidden_modes
from bmilang.driver.running.monitor import BY_CALLBACK, INTERRUPTED, OUT_OF_TIME, stop_sentence
from bmilang.errors import InputError, ModelError
from bmilang.language.constraints import strict
from bmilang.language.expressions.graph import variables_of
from bmilang.language.measures.base import Measure, maximum
from bmilang.language.measures.h2 import h2_norm
from bmilang.language.measures.hinf import hinf_norm
from bmilang.language.measures.loop import LARGEST_PROVED
from bmilang.language.measures.mu import mu
from bmilang.language.measures.poles import spectral_abscissa, spectral_radius
from bmilang.language.systems.conversion import as_system
from bmilang.language.systems.plant import Plant
from bmilang.language.systems.statespace import StateSpace
from bmilang.language.uncertainty import Uncertain, uncertain_among
from bmilang.numerics.arrays import largest_entry

OBJECTIVES = ("hinf", "h2", "abscissa", "stabilize", "mu")
_NORMS = {"hinf": hinf_norm, "h2": h2_norm, "mu": mu}
_FIRST_SCENARIOS_SHARE = 0.4
# Options that the Riccati equations alone cannot honour.
_STEERING = ("min_decay", "slack", "warm_start")


@overload
def synthesize(
    plant_or_plants: Plant | Sequence[Plant],
    order: int | str = 0,
    objective: str = "hinf",
    **options: Any,
) -> Result: ...
@overload
def synthesize(
    plant_or_plants: Plant | Sequence[Plant],
    order: range | list[int],
    objective: str = "hinf",
    **options: Any,
) -> list[Result]: ...
def synthesize(
    plant_or_plants: Plant | Sequence[Plant],
    order: int | str | Sequence[int] = 0,
    objective: str = "hinf",
    *,
    controller: Any = None,
    target: float | None = None,
    slack: float | None = None,
    **solve_options: Any,
) -> Result | list[Result]:
    """Design a stabilising controller u = K y.

    Parameters
    ----------
    plant_or_plants : Plant or list of Plant
        For a list, one controller stabilises all, and the worst of their values is minimised.
    order : int, "full" or list of int
        The number of controller states. ``"full"`` is the plant's own, and solves Riccati
        equations, to within ``gap=0.001`` of the optimum. For any other order that solution is
        reduced and polished; unless it is then near the bound, the lower orders are solved too,
        and each starts the next. A list or a range sweeps those orders.
    objective : str
        ``"hinf"`` or ``"h2"``, the norm from w to z; ``"abscissa"``, the spectral abscissa (in
        discrete time the spectral radius); or ``"stabilize"``, which stops at the first stabilising
        controller and reports its abscissa; or ``"mu"``, the robust performance of a plant with
        `unmodelled` blocks. With uncertainty in a plant, each is its worst case.
    controller : StateSpace, optional
        A structure from `bmilang.controllers`, or any system of expressions, in place of `order`.
    target : float, optional
        Stop at a controller that is this good, which is then milder than the best. Without one
        the status is ``no_feasible_point``, or ``infeasible`` if the bound rules it out.
    slack : float, optional
        Return the smallest gains whose value is within this share of the best: 0.01 for 1%.
    **solve_options
        As for `Problem.solve`. `time_limit` covers the lower orders too, and in a sweep each
        design; if a lower order is the best, it is returned with idle states added. A
        `warm_start` from `synthesize` skips the orders below its own.

    Returns
    -------
    Result
        With `controller`, a numeric `StateSpace`, and its `parameters` by name. Whatever the
        objective, an unstable loop is ``no_feasible_point``: there is no controller, and the
        message gives the best abscissa. A sweep returns a list, in the order given.

    Examples
    --------
    >>> plant = bl.Plant(A=1, B1=1, B2=1, C1=[[1], [0]], C2=1, D12=[[0], [1]])
    >>> round(float(bl.synthesize(plant, objective="h2").controller.D[0, 0]), 2)
    -2.41
    >>> bl.synthesize(bl.plants.mass_spring(2), order="full").status
    'optimal'
    """
    plants, order = _checked_plants(plant_or_plants), _checked_order(order)
    if objective not in OBJECTIVES:
        raise InputError(f"{objective!r} is no objective; choose from {', '.join(OBJECTIVES)}.")
    if objective in _NORMS and not all(plant.nw and plant.nz for plant in plants):
        raise InputError(
            'The plant has no channel from w to z, and so no norm. Use objective="stabilize" or '
            '"abscissa", or give B1 and C1.'
        )
    if controller is not None and order != 0:
        raise ModelError("A controller structure has its own order; leave out `order`.")
    solve_options |= {} if slack is None else {"slack": slack}
    if Options.from_keywords(**solve_options).slack and objective == "stabilize":
        raise InputError(
            'slack is a share of the best value; use objective="abscissa" to have one.'
        )
    design = partial(_design, plants, objective, checked_target(target, objective), solve_options)
    if not isinstance(order, list):
        given = () if controller is None else as_system(controller, plants[0].dt)._expressions()
        with keeping_values(variables_of(given)) as keep:
            return keep(design(order, controller))
    found: dict[int, Result] = {}
    for states in sorted(set(order)):
        below = next((r for r in reversed(found.values()) if r.controller is not None), None)
        found[states] = design(states, below=below)
        if found[states].stopped_by in (INTERRUPTED, BY_CALLBACK):
            break
    return [found[states] for states in order if states in found]


def _design(
    plants: list[Plant],
    objective: str,
    target: float | None,
    options: dict[str, Any],
    order: Any,
    controller: Any = None,
    below: Result | None = None,
) -> Result:
    nu, ny, dt = plants[0].nu, plants[0].ny, plants[0].dt
    if any(map(uncertainty_of, plants)):
        return _robust_design(plants, objective, target, options, order, controller)
    K = fixed_order(nu, ny, dt=dt) if controller is None else as_system(controller, dt)
    if is_full := order == "full":
        require_affordable(largest := max(plants, key=lambda plant: plant.nx))
        order = largest.nx
    try:
        for plant in plants:
            if (loop := plant.close(K)).nstates:
                refuse_hidden_modes(_poles(loop))
    except HiddenMode as mode:
        K = fixed_order(nu, ny, order, dt=dt) if order else K
        return _refused(K, str(mode), Options.from_keywords(**options))
    tune, result = partial(_tune, plants, objective, target), None
    is_plain = options.get("method", "auto") == "auto" and not any(map(options.get, _STEERING))
    if is_full and order and objective in ("hinf", "h2") and len(plants) == 1 and is_plain:
        result = riccati_design(plants[0], objective == "h2", target, tune, options)
    if order and options.get("method") == "global":
        K = fixed_order(nu, ny, order, dt=dt)
    elif result is None and order:
        enough = np.inf if objective == "stabilize" else -np.inf if target is None else target
        if objective == "hinf" and not options.get("tol"):
            enough = max(enough, min(vanishing_cost(hinf_norm(p.close(K))) for p in plants))
        result = search_orders(plants, order, tune, options, enough, below)
    return against_target(result or tune(K, options), target)


def _robust_design(
    plants: list[Plant],
    objective: str,
    target: float | None,
    options: dict[str, Any],
    order: Any,
    controller: Any,
) -> Result:
    """The search through the orders is made on the first scenarios, and its answer made robust."""
    began, limit, runs = time.time(), options.get("time_limit"), []
    cases = [
        case_of(plant, scenario)
        for plant in plants
        for scenario in first_scenarios(uncertain_among(uncertainty_of(plant)))
    ]
    order = max(case.nx for case in cases) if order == "full" else order
    nu, ny, dt = plants[0].nu, plants[0].ny, plants[0].dt
    K = fixed_order(nu, ny, order, dt=dt) if controller is None else as_system(controller, dt)
    own, is_real = (
        dict(options),
        all(isinstance(v, Uncertain) for p in plants for v in uncertainty_of(p)),
    )
    if order and is_real and options.get("method") != "global":
        first = options | {"time_limit": limit and _FIRST_SCENARIOS_SHARE * limit, "slack": None}
        runs.append(found := _design(cases, objective, None, first, order))
        own = continuing(options, runs, found.seconds) | {"starts": 1, "warm_start": found}
        own["time_limit"] = limit and max(limit - found.seconds, 1e-3)
        if not found.feasible:
            return found
        if found.stopped_by in (INTERRUPTED, BY_CALLBACK):
            own |= {"time_limit": 1e-3, "callback": None}
    runs.append(result := _tune(plants, objective, target, K, own))
    stop = next(
        (r.stopped_by for r in runs if r.stopped_by != OUT_OF_TIME and r.stopped_by),
        result.stopped_by,
    )
    return against_target(
        as_asked(totalled(result, runs, time.time() - began), options, stop), target
    )


def _checked_order(order: Any) -> Any:
    if isinstance(order, list | tuple | range | np.ndarray) and np.size(order) and np.ndim(order):
        return [whole("Each order of a sweep", states, 0) for states in order]
    if isinstance(order, str) and order != "full":
        raise ModelError(f'order must be a whole number or "full", but it is {order!r:.40}.')
    return order if isinstance(order, str) else whole("order", order, 0)


def _checked_plants(given: Any) -> list[Plant]:
    plants = list(given) if isinstance(given, list | tuple) else [given]
    if not plants or not all(isinstance(plant, Plant) for plant in plants):
        raise InputError(
            f"synthesize needs a Plant or a list of them, but got {given!s:.60}. Use load_plant "
            "for a file, and Plant.from_system(P, nmeas, ncon) or mixed_sensitivity for a system."
        )
    for plant in plants:
        if (plant.nu, plant.ny, plant.dt) != (plants[0].nu, plants[0].ny, plants[0].dt):
            raise InputError(
                f"One controller cannot serve {plants[0]} and {plant}; nu, ny and dt must agree."
            )
    return plants


def _poles(loop: StateSpace) -> Any:
    return spectral_radius(loop) if loop.dt else spectral_abscissa(loop)


def _tune(
    plants: list[Plant],
    objective: str,
    target: float | None,
    K: StateSpace,
    options: dict[str, Any],
) -> Result:
    loops = [plant.close(K) for plant in plants]
    if objective in _NORMS:
        result = minimised(maximum(map(_NORMS[objective], loops)), target, options)
    else:
        result = _place_poles(loops, objective == "stabilize", target, options)
    return with_controller(result, K, plants[0].dt)


def _place_poles(
    loops: list[StateSpace], first_will_do: bool, target: float | None, options: dict[str, Any]
) -> Result:
    poles = [_poles(loop) for loop in loops]
    worst, decay, discrete = maximum(poles), options.get("min_decay"), loops[0].dt > 0
    stable = [decay_bound(m.system, decay) if decay else strict(m <= int(discrete)) for m in poles]
    result = (
        Problem(None, stable).solve(**options)
        if first_will_do
        else minimised(worst, target, options)
    )
    if any(v._is_uncertain for v in worst.variables()):
        rate, dt = decay or 0.0, loops[0].dt
        return _robustly_stable(result, worst, np.exp(-rate * dt) if dt else -rate, first_will_do)
    value = result[worst]
    checks = [constraint._check(result._point) for constraint in stable]
    if all(check.holds for check in checks) and (decay or all(_decays(m, result) for m in poles)):
        return replace(result, value=value) if first_will_do else result
    wanted = f"controller with a decay rate of {decay:g}" if decay else "stabilising controller"
    figure = f"spectral {'radius' if discrete else 'abscissa'} {value:.6g}"
    stop = [stop_sentence(result.stopped_by)] if result.stopped_by else []
    sentences = [f"No {wanted} was found; the best has {figure}.", advice(loops[0])]
    is_proved = result.status == "infeasible" or (
        result.method == "global" and not first_will_do and (result.bound or 0.0) > discrete
    )
    if is_proved:
        sentences = [
            f"It is proved that there is no {wanted} within the bounds; the best has {figure}."
        ]
    return replace(
        result,
        status="infeasible" if is_proved else "no_feasible_point",
        feasible=False,
        value=np.inf,
        violation=max(0.0, *(check.excess for check in checks)),
        message=" ".join([*sentences, *stop]),
    )


def _robustly_stable(result: Result, poles: Measure, edge: float, first_will_do: bool) -> Result:
    worst = result.worst_case
    if not result.feasible or worst is None or has_blocks(poles):
        return result
    if first_will_do:
        found = worst_case_of(poles, result._point, edge if result.check == "proof" else np.inf)
        return replace(result, value=found.value, worst_case=found)
    if worst.value >= edge:
        message = (
            f"No controller with poles below {edge + 0:g} everywhere was found; the best has "
            f"{worst.value:.6g} at {worst.at}."
        )
        return replace(
            result, status="no_feasible_point", feasible=False, value=np.inf, message=message
        )
    if worst.bound >= edge and result.check == "proof":
        message = f"{result.message} The decay itself is sampled: the bound is not below {edge:g}."
        return replace(result, check="sampled", message=message)
    return result


def _decays(poles: Any, result: Result) -> bool:
    """A pole on the boundary must not pass as stable by a rounding error."""
    loop = poles._form[0]
    least = loop.least_decay if loop.states <= LARGEST_PROVED else 1e-13 * largest_entry(loop.A)
    return bool(loop.discrete - result[poles] > least / 2)


def _refused(K: StateSpace, cause: str, options: Options) -> Result:
    result = Result(
        status="infeasible" if options.method == "global" else "no_feasible_point",
        feasible=False,
        value=np.inf,
        x=np.zeros(0),
        values={},
        violation=np.inf,
        stationarity=np.nan,
        method=options.method,
        iterations=0,
        seconds=0.0,
        message=f"No feasible point was found. {cause}",
        options=options.record(),
    )
    return moved_to(result, {v: np.zeros(v._dims) for v in variables_of(K._expressions())})
