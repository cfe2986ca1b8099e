"""The `Model` that a problem states: with its parameters' values, and with what its parts imply."""

from collections.abc import Iterator
from dataclasses import replace

from bmilang.compiler.model import Model
from bmilang.compiler.recognition.curvature import signs
from bmilang.errors import ModelError
from bmilang.language.constraints import Constraint
from bmilang.language.expressions.atom import CONVEX, Atom
from bmilang.language.expressions.graph import Point, as_constants, topological_order
from bmilang.language.uncertainty import nominal_of, uncertain_among


def parameter_values(model: Model) -> Point:
    parameters = [v for v in model.variables if v._is_parameter and not v._is_uncertain]
    for parameter in (p for p in parameters if p.value is None):
        raise ModelError(f"The parameter {parameter._owner.name} has no value; set its .value.")
    return {parameter: parameter._matrix(parameter.value) for parameter in parameters}


def fixed_values(model: Model) -> Point:
    """What a result is read with: the parameters' values, and the uncertain ones' nominal."""
    return {**parameter_values(model), **nominal_of(uncertain_among(model.variables))}


def with_parameters_set(model: Model) -> Model:
    values = parameter_values(model)
    return model.substituted(as_constants(values)) if values else model


def with_implied(model: Model) -> Model:
    implied = tuple(_implied(model))
    return replace(model, constraints=(*model.constraints, *implied)) if implied else model


def _implied(model: Model) -> Iterator[Constraint]:
    """The cones of variables, and the domains of atoms."""
    for owner in dict.fromkeys(
        variable._owner for variable in model.variables if not variable._is_parameter
    ):
        yield from [owner >> 0 if owner._cone > 0 else owner << 0] if owner._cone else ()
    order = topological_order(model.expressions())
    atoms = [node for node in order if isinstance(node, Atom) and node._degree > 0]
    known = signs(order) if atoms else {}
    for atom in atoms:
        # A power of a norm needs no domain, and would be pressed the wrong way by one.
        rule = atom.rule
        is_inside = (rule.curvature, rule.grows) == (CONVEX, "entries") and known[
            atom.operands[0]
        ] > 0
        if rule.domain is not None and not is_inside:
            yield from rule.domain(*atom.operands)
