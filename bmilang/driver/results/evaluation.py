"""Reading values off a point."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from bmilang._console import for_console
from bmilang.errors import ModelError
from bmilang.language.expressions import graph
from bmilang.language.expressions.expression import Expression
from bmilang.language.expressions.graph import Point
from bmilang.language.expressions.variable import Variable
from bmilang.language.measures.base import Measure
from bmilang.language.measures.black_box import value_at
from bmilang.language.measures.stability_radius import StabilityRadius
from bmilang.language.systems.improper import System


def unique_names(variables: list[Variable]) -> dict[str, Variable]:
    """Name each variable; a second K becomes K#2. The parts of a complex one share its name."""
    owners, present = _named_owners(variables), set(variables)
    return {
        name + variable.name.removeprefix(owner.name): variable
        for name, owner in owners.items()
        for variable in getattr(owner, "parts", [owner])
        if variable in present
    }


def values_by_name(point: Point) -> dict[str, Any]:
    """As the user declared them. A part of a complex variable that is in no expression is zero."""
    owners = _named_owners(sorted(point, key=lambda variable: variable._serial))
    zeros = {part: np.zeros(part._dims) for owner in owners.values() for part in owner.variables()}
    whole = {**zeros, **point}
    return {name: value_at(owner, whole) for name, owner in owners.items()}


def given_value(values: Mapping[Any, Any], name: str, variable: Variable) -> Any:
    """What a dict by variable or by name holds for a real variable; None if nothing."""
    owner = variable._owner
    suffix = variable.name.removeprefix(owner.name)
    value = values.get(owner, values.get(name.removesuffix(suffix)))
    return value if value is None or not suffix else getattr(np.asarray(value), suffix[1:])


def _named_owners(variables: list[Variable]) -> dict[str, Any]:
    named: dict[str, Any] = {}
    counts: dict[str, int] = {}
    for variable in dict.fromkeys(variable._owner for variable in variables):
        name = variable.name
        while name in named:
            counts[variable.name] = counts.get(variable.name, 1) + 1
            name = f"{variable.name}#{counts[variable.name]}"
        named[name] = variable
    return named


def unknown_name(name: str, known: Iterable[str]) -> KeyError:
    return KeyError(for_console(f"There is no variable {name!r}; there are {', '.join(known)}."))


@np.errstate(all="ignore")
def look_up(item: Any, point: Point) -> Any:
    """The value of a name, an expression, a system or a measure."""
    if isinstance(item, str):
        named = values_by_name(point)
        if item not in named:
            raise unknown_name(item, named)
        return named[item]
    if not isinstance(item, Expression | System | Measure | StabilityRadius):
        raise ModelError(
            f"Index with an expression, a system, a measure or a name, not {item!r:.60}."
        )
    item = item._without_blocks() if isinstance(item, System) else item
    for variable in graph.variables_of(
        [item] if isinstance(item, Expression) else item._expressions()
    ):
        if variable not in point:
            raise ModelError(f"{variable.name} is not a variable of this problem.")
    return value_at(item, point) if isinstance(item, Expression | System) else item._evaluate(point)
