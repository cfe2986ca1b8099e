"""What `synthesize` is asked for: its model, its limits, and how one controller is tuned to it."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

from bmilang.compiler.evidence.base import Derived, LowerBound, Stationary, without_floor
from bmilang.compiler.model import Model
from bmilang.compiler.rewrites.bound_decay import decay_bound
from bmilang.compiler.rewrites.chain import Answer
from bmilang.compiler.stated import with_implied, with_parameters_set
from bmilang.design.cases import case_of, uncertainty_of
from bmilang.design.controllers.structures import fixed_order
from bmilang.driver.judging.limits import Limit, Stability, Target
from bmilang.driver.options import Options
from bmilang.driver.robust.analysis import restated
from bmilang.driver.robust.blocks import has_blocks
from bmilang.driver.robust.requirements import first_scenarios
from bmilang.driver.routes.any_order import FullOrderBound
from bmilang.driver.running.budget import Budget, Candidate
from bmilang.driver.solve import strategy_for
from bmilang.language.constraints import Constraint, strict
from bmilang.language.expressions.graph import Point
from bmilang.language.measures.base import maximum
from bmilang.language.measures.h2 import h2_norm
from bmilang.language.measures.hinf import hinf_norm
from bmilang.language.measures.loop import LARGEST_PROVED, LoopMeasure
from bmilang.language.measures.mu import mu
from bmilang.language.measures.poles import spectral_abscissa, spectral_radius
from bmilang.language.systems.plant import Plant
from bmilang.language.systems.statespace import StateSpace
from bmilang.language.uncertainty import Uncertain, uncertain_among
from bmilang.numerics.arrays import largest_entry

NORMS = {"hinf": hinf_norm, "h2": h2_norm, "mu": mu}
# A search stops a little above its bound, so it aims this share below the target.
_INSIDE = 0.01
# The poles of a large sparse loop are known to this share of its largest entry.
_SPARSE_ROUNDING = 1e-13


def poles_of(loop: StateSpace) -> LoopMeasure:
    return spectral_radius(loop) if loop.dt else spectral_abscissa(loop)  # type: ignore[return-value]


@dataclass(frozen=True)
class Design:
    plants: list[Plant]
    objective: str
    target: float | None

    @property
    def has_blocks(self) -> bool:
        return not all(isinstance(v, Uncertain) for p in self.plants for v in uncertainty_of(p))

    def on_first_scenarios(self) -> Design:
        """Itself, if there is no uncertainty."""
        if not any(map(uncertainty_of, self.plants)):
            return self
        cases = [
            case_of(plant, scenario)
            for plant in self.plants
            for scenario in first_scenarios(uncertain_among(uncertainty_of(plant)))
        ]
        return Design(cases, self.objective, None)

    def free_controller(self, order: int) -> StateSpace:
        return fixed_order(self.plants[0].nu, self.plants[0].ny, order, dt=self.plants[0].dt)

    def written(self, K: StateSpace) -> Model:
        """The cost is the worst of the loops' measures."""
        measure = NORMS.get(self.objective, poles_of)
        return with_implied(Model(maximum(measure(plant.close(K)) for plant in self.plants), ()))

    def model(self, K: StateSpace, options: Options) -> Model:
        return replace(with_parameters_set(self.written(K)), min_decay=options.min_decay)

    def limits(self, model: Model) -> list[Limit]:
        return [*self.stability(model), *([] if self.target is None else [Target(self.target)])]

    def stability(self, model: Model) -> list[Stability]:
        """A finite norm implies it, and so do the scalings for unmodelled dynamics."""
        if self.objective in NORMS or self.has_blocks:
            return []
        poles, decay = model.loops, model.min_decay
        conditions = [] if model.uncertain else _stable(model) if decay else map(_decays, poles)
        return [Stability(self._edge(decay), poles[0].system, decay, tuple(conditions))]

    def _edge(self, decay: float | None) -> float:
        rate, dt = decay or 0.0, self.plants[0].dt
        return math.exp(-rate * dt) if dt else 0.0 - rate

    def bound_without_stability(self, proof: LowerBound, decay: float | None = None) -> LowerBound:
        """On the cost, from a proof that no controller makes the loops stable."""
        least = math.inf if self.objective in NORMS else self._edge(decay)
        return Derived.of(proof, lambda value: least if value == math.inf else -math.inf)

    def tune(self, model: Model, start: Point, options: Options, budget: Budget) -> Answer:
        """The strategy for one structure."""
        if self.objective == "stabilize":
            return self._stabilised(model, start, options, budget)
        if self.target is None:
            return strategy_for(model, options)(model, start, options, budget)
        return self._on_target(model, start, options, budget)

    def _stabilised(self, model: Model, start: Point, options: Options, budget: Budget) -> Answer:
        """The first point that is stable will do."""
        assert model.cost is not None
        easier = replace(model, cost=None, constraints=(*model.constraints, *_stable(model)))
        found = budget.run(strategy_for(easier, options), easier, start, options)
        proofs = found.answer.of_kind(LowerBound)
        bounds = [self.bound_without_stability(proof, model.min_decay) for proof in proofs]
        edge = self._edge(model.min_decay) if found.checked.check == "proof" else math.inf
        answer = found.answer
        if found.feasible and model.uncertain and not self.has_blocks:
            answer = restated(found, model.cost, edge, budget)
        return _with_bounds(answer, bounds)

    def _on_target(self, model: Model, start: Point, options: Options, budget: Budget) -> Answer:
        """Below a target nothing more is gained, and a search that gets there stops."""
        assert self.target is not None and model.cost is not None
        level = self.target - _INSIDE * abs(self.target)
        easier = replace(model, cost=maximum(model.cost, level))
        found = budget.run(strategy_for(easier, options), easier, start, options)
        answer = found.answer
        bounds = [without_floor(bound, level) for bound in answer.of_kind(LowerBound)]
        if not model.uncertain:
            bounds.append(FullOrderBound.of(model.cost, budget))
        elif found.cost <= level:
            answer = _below_level(found, model, budget)
        if found.cost <= self.target:
            others = (item for item in answer.evidence if not isinstance(item, Stationary))
            answer = replace(answer, evidence=tuple(others), stationarity=math.nan)
        return _with_bounds(answer, bounds)


def _below_level(found: Candidate, model: Model, budget: Budget) -> Answer:
    """With the worst case of the cost itself, which the level has hidden."""
    cases = found.checked.robustness
    assert cases is not None and model.cost is not None
    if not has_blocks(model.cost):
        return restated(found, model.cost, found.checked.ceiling, budget)
    if model.cost._parts or cases.shown is None or not cases.shown.bound < found.cost:
        return found.answer
    return cases.changed(found.answer, cost=replace(cases.shown, value=cases.shown.bound))


def _with_bounds(answer: Answer, bounds: list[LowerBound]) -> Answer:
    others = (item for item in answer.evidence if not isinstance(item, LowerBound))
    return replace(answer, evidence=(*others, *bounds))


def _stable(model: Model) -> list[Constraint]:
    if decay := model.min_decay:
        return [decay_bound(poles.system, decay) for poles in model.loops]
    return [strict(poles <= int(poles.system.dt > 0)) for poles in model.loops]


def _decays(poles: LoopMeasure) -> Constraint:
    """A pole on the boundary must not pass as stable by a rounding error."""
    loop = poles._form[0]
    is_dense = loop.states <= LARGEST_PROVED
    least = loop.least_decay if is_dense else _SPARSE_ROUNDING * largest_entry(loop.A)
    return strict(poles <= loop.discrete - least / 2)
