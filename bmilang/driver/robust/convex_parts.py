"""Reading an expression as a convex function of rational ones."""

import math

import numpy as np

from bmilang.compiler.model import Model
from bmilang.compiler.recognition.curvature import Curvature
from bmilang.language.atoms.blocks import vstack
from bmilang.language.atoms.matrix import reshape
from bmilang.language.expressions.atom import Atom
from bmilang.language.expressions.expression import Expression
from bmilang.language.expressions.graph import substitute, topological_order
from bmilang.language.expressions.variable import Variable
from bmilang.language.identities import is_irrational
from bmilang.language.measures.base import LargestEntry


def convex_of_rational(F: Expression) -> tuple[Expression, Expression] | None:
    """(g, r) with F = g(r), where r is a column and each entry of g is convex in its one variable.

    None if F is rational itself, or is not of this kind.
    """
    order, beyond = topological_order([F]), set[Expression]()
    for node in (node for node in order if node._degree == math.inf):
        if is_irrational(node) or beyond.intersection(node._args):
            beyond.add(node)
    if not beyond or any(isinstance(node, Atom) and node.rule.domain for node in beyond):
        return None
    args = dict.fromkeys(arg for node in order if node in beyond for arg in node._args)
    inner = [arg for arg in args if arg not in beyond and arg._degree > 0]
    ends = np.cumsum([0, *(part.size for part in inner)]).tolist()
    y = Variable(ends[-1])
    stand_ins = {
        part: reshape(y[start:end], part.shape)
        for part, start, end in zip(inner, ends, ends[1:], strict=False)
    }
    outer = substitute(F, stand_ins)
    if not Curvature(Model(LargestEntry(outer), ())).is_convex:
        return None
    return outer, vstack([reshape(part, (part.size, 1)) for part in inner])
