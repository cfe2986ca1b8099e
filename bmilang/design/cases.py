"""Numeric plants from an uncertain one: the nominal case, the worst, and random ones."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from bmilang.driver.robust.blocks import ScaledLoop, has_blocks
from bmilang.driver.robust.ranges import Ranges
from bmilang.errors import ModelError
from bmilang.language.expressions import graph
from bmilang.language.expressions.variable import Variable
from bmilang.language.measures.base import Measure
from bmilang.language.measures.hinf import hinf_norm
from bmilang.language.measures.poles import spectral_abscissa, spectral_radius
from bmilang.language.systems.interconnect import append, block_system
from bmilang.language.systems.plant import Plant, PortedPlant, lft
from bmilang.language.systems.statespace import StateSpace, gain
from bmilang.language.systems.tools import c2d
from bmilang.language.systems.transfer import tf
from bmilang.language.systems.unmodelled import pulled_out
from bmilang.language.uncertainty import Uncertain, nominal_of, uncertain_among
from bmilang.numerics.arrays import Array


def _unknowns(plant: Plant) -> list[Variable]:
    if isinstance(plant, PortedPlant):
        return graph.variables_of(plant.to_system()._expressions())
    return graph.variables_of(M for M in plant._matrices() if hasattr(M, "variables"))


def uncertainty_of(plant: Plant) -> list[Variable]:
    return [v for v in _unknowns(plant) if v._is_uncertain]


def with_values(plant: Plant, known: graph.Point | None = None) -> Plant:
    """With numbers for all but its uncertainty: those that are `known`, or the current ones."""
    is_ported = isinstance(plant, PortedPlant)
    if not (is_ported or any(hasattr(M, "variables") for M in plant._matrices())):
        return plant
    point = {}
    for v in (v for v in _unknowns(plant) if not v._is_uncertain):
        if v not in (known or {}) and v.value is None:
            raise ModelError(f"{v.name} has no value; solve for it first, or set its .value.")
        point[v] = known[v] if known and v in known else v._matrix(v.value)
    return plant._like(plant.to_system()._fixed(point))


def case_of(plant: Plant, at: Mapping[Any, Any], frequency: float | None = None) -> Plant:
    """What `at` lacks is nominal. A block becomes a system with its value at the frequency."""
    if not (unknowns := uncertainty_of(plant)):
        return plant
    real = {k: np.full((1, 1), at.get(k, k.value)) for k in unknowns if isinstance(k, Uncertain)}
    if isinstance(plant, PortedPlant) and len(real) == len(unknowns):
        return plant._like(plant.to_system()._fixed(real))
    pulled = pulled_out(plant.to_system()._mapped(graph.Substitution(graph.as_constants(real))))
    system = pulled.system
    if pulled.blocks:
        values = (at[b] if b in at else np.zeros(b._dims) for b in pulled.blocks)
        blocks = append(*(_through(np.atleast_2d(x), frequency or 1.0, plant.dt) for x in values))
        system = lft(blocks, system, pulled.width, pulled.width)
    return plant._like(system)


def judging(plant: Plant, controller: Any) -> Measure:
    """The measure by which one case is worse than another."""
    T = plant.close(controller)
    if plant.nw and plant.nz:
        return hinf_norm(T)
    return spectral_radius(T) if plant.dt else spectral_abscissa(T)


def worst_found(plant: Plant, controller: Any) -> Plant:
    """By a search alone: the parameters first, and then the blocks."""
    measure = judging(plant, controller)
    is_mixed = plant.nw and plant.nz and has_blocks(measure)
    nominal = pulled_out(plant.close(controller)).nominal if is_mixed else None
    ranges = Ranges(measure if nominal is None else hinf_norm(nominal))
    ranges.search()
    if not has_blocks(measure):
        return case_of(plant, ranges.at)
    known = {**nominal_of(uncertain_among(measure.variables())), **ranges.at}
    found = ScaledLoop(measure).attained(known)
    return case_of(plant, found.at, found.frequency)


def random_cases(plant: Plant, count: int, frequencies: tuple[float, float]) -> list[Plant]:
    """Blocks get a random phase at a frequency between the two."""
    rng, cases = np.random.default_rng(0), []
    for _ in range(count):
        at: dict[Any, Any] = {}
        for v in uncertainty_of(plant):
            unitary = np.linalg.qr(rng.normal(size=(*v._dims, 2)) @ [1, 1j])[0]
            at[v] = (
                rng.uniform(v.low, v.high)
                if isinstance(v, Uncertain)
                else unitary * 1j ** rng.uniform(0, 4)
            )
        cases.append(case_of(plant, at, float(np.exp(rng.uniform(*np.log(frequencies))))))
    return cases


def _through(value: Array, frequency: float, dt: float) -> StateSpace:
    """A stable all-pass system that equals the value in its main direction."""
    if not value.any():
        return gain(value.real, dt)
    U, sizes, Vh = np.linalg.svd(value)
    column = block_system([[_all_pass(entry, frequency)] for entry in sizes[0] * U[:, 0]])
    system = column * block_system([[_all_pass(entry, frequency) for entry in Vh[0]]])
    return c2d(system, dt, "tustin", frequency) if dt else system


def _all_pass(value: complex, frequency: float) -> StateSpace:
    sign = 1.0 if value.imag < 0 else -1.0
    lag = -np.angle(sign * value)
    if not 1e-6 < lag < np.pi - 1e-6:
        return gain([[value.real]])
    corner = frequency / np.tan(lag / 2)
    return sign * abs(value) * tf([-1.0, corner], [1.0, corner])
