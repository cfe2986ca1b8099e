"""Making an expression fit for a test at a generic point."""

from collections.abc import Callable, Sequence

from bmilang.language.expressions.expression import Expression
from bmilang.language.expressions.functions import Function, Reciprocal
from bmilang.language.expressions.graph import Substitution, topological_order
from bmilang.language.expressions.variable import Variable


def is_irrational(node: Expression) -> bool:
    """Whether it is a function of some unknown, other than a reciprocal."""
    return isinstance(node, Function) and not isinstance(node, Reciprocal) and node._degree > 0


def with_functions_freed(
    expressions: Sequence[Expression], among: Callable[[Expression], bool] = lambda _: True
) -> list[Expression]:
    """With a new variable for each function that is not rational.

    What then holds at a generic point holds everywhere, beyond a kink too.
    """
    nodes = filter(is_irrational, topological_order(expressions))
    freed = {node: Variable(node.shape) for node in nodes if among(node)}
    return list(map(Substitution(freed), expressions)) if freed else list(expressions)
