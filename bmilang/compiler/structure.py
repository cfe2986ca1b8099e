"""A readable account of a model: its variables, blocks, degree and products."""

import math
from dataclasses import dataclass

from bmilang._console import prints_anywhere
from bmilang.compiler.model import Model
from bmilang.compiler.rewrites.automatic import STRUCTURAL
from bmilang.compiler.rewrites.chain import Chain
from bmilang.compiler.rewrites.eliminate_lyapunov import EliminateLyapunov
from bmilang.compiler.rewrites.lower_atoms import LowerAtoms
from bmilang.language.constraints import (
    Constraint,
    Equality,
    ExpressionConstraint,
    MatrixInequality,
)
from bmilang.language.expressions.graph import topological_order
from bmilang.language.expressions.variable import Variable


@prints_anywhere
@dataclass(frozen=True)
class VariableRow:
    name: str
    shape: tuple[int, ...]
    kind: str
    entries: int


@prints_anywhere
@dataclass(frozen=True)
class BlockRow:
    """`degree` is None for what is not a polynomial."""

    text: str
    kind: str
    shape: tuple[int, ...]
    degree: int | None


@prints_anywhere
@dataclass(frozen=True)
class Structure:
    """What `Problem.structure` returns; `notes` says which rewrites apply, or why not."""

    objective: str
    variables: tuple[VariableRow, ...]
    blocks: tuple[BlockRow, ...]
    degree: int | None
    products: tuple[tuple[str, str], ...]
    eliminated: tuple[str, ...]
    notes: tuple[str, ...]


def describe(model: Model, objective: str) -> Structure:
    chain = Chain(model, (LowerAtoms, *STRUCTURAL))
    # What keeps a Lyapunov matrix in the model matters most, so it is said first.
    declined = sorted(chain.declined, key=lambda step: not isinstance(step, EliminateLyapunov))
    return Structure(
        objective,
        tuple(VariableRow(v.name, v.shape, _kind(v), v._count) for v in model.variables),
        tuple(map(_block, model.constraints)),
        _whole(model.degree),
        _products(model),
        tuple(name for rewrite in chain.steps for name in rewrite.removed()),
        (*chain.notes, *(note for rewrite in declined for note in rewrite.notes())),
    )


def _whole(degree: float) -> int | None:
    return None if math.isinf(degree) else int(degree)


def _kind(variable: Variable) -> str:
    flags = {
        "symmetric": variable.symmetric,
        "skew": variable._is_skew,
        "patterned": variable.pattern is not None,
        "bounded": variable.bounds is not None,
    }
    return ", ".join(word for word, applies in flags.items() if applies) or "free"


def _block(constraint: Constraint) -> BlockRow:
    if not isinstance(constraint, ExpressionConstraint):
        return BlockRow(repr(constraint), "measure", (), None)
    kind = {MatrixInequality: "semidefinite", Equality: "equality"}.get(
        type(constraint), "elementwise"
    )
    F = constraint.expression
    return BlockRow(repr(constraint), kind, F.shape, _whole(F.degree))


def _products(model: Model) -> tuple[tuple[str, str], ...]:
    """The pairs of variables that multiply each other."""
    bits = {id(variable): 1 << k for k, variable in enumerate(model.variables)}
    pairs: set[tuple[int, int]] = set()
    for node in topological_order(model.expressions()):
        inputs = [bits[id(arg)] if node._degree > 0 else 0 for arg in node._args]
        mask = bits.get(id(node), 0)
        for bit in inputs:
            mask |= bit
        bits[id(node)] = mask
        if node._is_product and all(inputs):
            left, right = ([k for k in range(b.bit_length()) if b >> k & 1] for b in inputs)
            pairs |= {(min(i, j), max(i, j)) for i in left for j in right}
    return tuple((model.variables[i].name, model.variables[j].name) for i, j in sorted(pairs))
