"""A rewrite that replaces atoms by linear matrix inequalities, wherever that is exact."""

from dataclasses import replace

import numpy as np

from bmilang.compiler.model import Model
from bmilang.compiler.recognition.curvature import Curvature
from bmilang.compiler.rewrites.automatic import STRUCTURAL
from bmilang.compiler.rewrites.bound_maxima import BoundMaxima, bundled
from bmilang.compiler.rewrites.chain import Answer, Chain, Rewrite
from bmilang.compiler.rewrites.change_variables.rewrite import ChangeVariables
from bmilang.language.constraints import Constraint
from bmilang.language.expressions.atom import Atom
from bmilang.language.expressions.expression import Expression
from bmilang.language.expressions.graph import Point, Substitution, node_values, topological_order
from bmilang.language.expressions.variable import Variable
from bmilang.numerics.arrays import dense

# A start for a level lies this share beyond its atom, so that it is strictly feasible.
_ROOM = 0.01


class LowerAtoms(Rewrite):
    """An atom that is pressed the wrong way, or has no such form, stays as its formula."""

    def __init__(self, model: Model) -> None:
        super().__init__(model)
        self._levels: dict[Variable, Atom] = {}
        self._lowered: Model | None = None
        if not model.is_algebraic or model.degree <= 1 or model.is_convex:
            return
        self._plain = Chain(model, (BoundMaxima,))
        curvature = Curvature(self._plain.model)
        has_atoms = any(isinstance(node, Atom) for node in curvature.signs)
        if curvature.is_convex or has_atoms:
            self._lowered = replace(self._lower(curvature), is_convex=curvature.is_convex)
        if curvature.is_convex:
            # Schur complements may still make an LMI of plain squares.
            self.supersedes = tuple(r for r in STRUCTURAL if has_atoms or r is not ChangeVariables)

    def _lower(self, curvature: Curvature) -> Model:
        model, added = self._plain.model, list[Constraint]()
        meanings: dict[Expression, Expression] = {}
        change = Substitution({})
        for atom in (n for n in topological_order(model.expressions()) if isinstance(n, Atom)):
            if atom in curvature.favoured and atom.rule.cone is not None:
                level, cones = atom.rule.cone(*map(change, atom.operands))
                meanings[atom] = level
                added += cones
                if isinstance(level, Variable):
                    self._levels[level] = atom
            else:
                meanings[atom] = change(atom.formula)
            change.add(atom, meanings[atom])
        lowered = model.substituted(meanings)
        return replace(lowered, constraints=(*lowered.constraints, *bundled(added)))

    def accepts(self) -> bool:
        return self._lowered is not None

    def apply(self) -> Model:
        assert self._lowered is not None
        return self._lowered

    def lift(self, point: Point) -> Point:
        lifted = dict(self._plain.lift(point))
        known: dict[Expression, None] = {}
        for node in topological_order(self._levels.values()):
            if (node in point) if node._is_variable else all(arg in known for arg in node._args):
                known[node] = None
        with np.errstate(all="ignore"):
            values = node_values(list(known), point)
        for level, atom in self._levels.items():
            if atom in known and np.isfinite(value := dense(values[id(atom)])).all():
                lifted[level] = value + atom.rule.curvature * _ROOM * (abs(value) + _ROOM)
        return lifted

    def invert(self, answer: Answer) -> Answer:
        point = self._plain.model.completed(answer.point)
        answer = self._plain.invert(replace(answer, point=point, alternatives=()))
        return replace(answer, point={v: answer.point[v] for v in self.original.variables})
