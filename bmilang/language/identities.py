"""Making an expression fit for a test at a generic point."""

from collections.abc import Callable, Sequence

from bmilang.language.expressions.expression import Expression
from bmilang.language.expressions.functions import Function, Reciprocal
from bmilang.language.expressions.graph import Substitution, topological_order
from bmilang.language.expressions.variable import Variable


def with_functions_freed(
    expressions: Sequence[Expression], among: Callable[[Expression], bool] = lambda _: True
) -> list[Expression]:
    """With a new variable for each function that is not rational.

    What then holds at a generic point holds everywhere, beyond a kink too.
    """
    nodes = (n for n in topological_order(expressions) if isinstance(n, Function) and n._degree)
    freed = {n: Variable(n.shape) for n in nodes if not isinstance(n, Reciprocal) and among(n)}
    return list(map(Substitution(freed), expressions)) if freed else list(expressions)
