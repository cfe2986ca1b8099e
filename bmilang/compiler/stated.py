"""The `Model` that a problem states: with its parameters' values, and with what its parts imply."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from bmilang.compiler.equalities import Contradiction, eliminate_equalities
from bmilang.compiler.model import Model
from bmilang.compiler.operators.factored import ratio
from bmilang.compiler.recognition.curvature import signs
from bmilang.errors import ModelError
from bmilang.language.constraints import (
    RELATIVE_TOLERANCE,
    Constraint,
    Equality,
    MatrixInequality,
    require_symmetric,
)
from bmilang.language.expressions.algebra import as_expression
from bmilang.language.expressions.atom import CONVEX, Atom
from bmilang.language.expressions.expression import Expression
from bmilang.language.expressions.graph import (
    Point,
    as_constants,
    evaluate,
    evaluate_with_magnitude,
    generic_point,
    topological_order,
    variables_of,
)
from bmilang.language.measures.base import LargestEntry
from bmilang.language.uncertainty import nominal_of, uncertain_among
from bmilang.numerics.arrays import EPS, dense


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
    _require_symmetry(model)
    implied = tuple(_implied(model))
    return replace(model, constraints=(*model.constraints, *implied)) if implied else model


def _require_symmetry(model: Model) -> None:
    """Of the inequalities that have left it to the equalities."""
    inequalities = (c for c in model.constraints if isinstance(c, MatrixInequality))
    zeros = [c.expression for c in model.constraints if isinstance(c, Equality)]
    for X in (c._unsymmetric for c in inequalities if c._unsymmetric is not None):
        if not _vanishes_with(X - X.T, zeros):
            require_symmetric(X, "Without the equality X == X.T, a matrix inequality in X")


def _vanishes_with(F: Expression, zeros: list[Expression]) -> bool:
    """Whether it is a multiple of one of them, or zero wherever the linear ones are."""
    variables = variables_of([F, *zeros])
    points = [generic_point(variables, seed) for seed in range(2)]
    value, *others = (np.array([dense(evaluate(M, at)) for at in points]) for M in (F, *zeros))
    if any(M.shape == value.shape and abs(ratio(value, M)) > 0 for M in others):
        return True
    linear = tuple(Equality(M, as_expression(0.0)) for M in zeros if M.degree == 1)
    try:
        space = eliminate_equalities(Model(LargestEntry(F), linear))
    except Contradiction:
        return True
    point = space.point(np.random.default_rng(0).uniform(0.5, 1.5, space.size))
    value, terms = evaluate_with_magnitude(F, point)
    return bool((abs(value) <= RELATIVE_TOLERANCE * (terms + EPS * terms.max())).all())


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
