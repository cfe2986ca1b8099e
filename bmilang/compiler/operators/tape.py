"""Expression graphs as one straight-line program, with constants folded and repeats merged."""

import copy
from typing import NamedTuple

import numpy as np

from bmilang.compiler.space import Space
from bmilang.language.diagrams.matrices import zero_block
from bmilang.language.expressions.expression import Expression
from bmilang.language.expressions.nodes import Add, Block
from bmilang.language.expressions.variable import Variable
from bmilang.numerics.arrays import Array, Matrix, dense

# SciPy's sparse products cost more in overhead than small dense ones do in all.
_LARGEST_DENSIFIED = 4096


class Step(NamedTuple):
    node: Expression
    args: tuple[int, ...]


class Tape:
    """Numbered slots, each a constant or a step on earlier slots.

    All operators of a program share a tape, so that a subexpression is computed once at a point.
    """

    def __init__(self, space: Space) -> None:
        self.space = space
        self.steps: dict[int, Step] = {}
        self.constants: list[Matrix | None] = []
        self._slots: dict[Expression, int] = {}
        self._known: dict[object, int] = {}
        self._memo: tuple[Array, Array, list[Matrix]] | None = None

    def record(self, root: Expression) -> int:
        """Add an expression, and return its slot."""
        stack = [root]
        while stack:
            node = stack[-1]
            args = () if node._degree < 0 or node in self._slots else node._args
            missing = [arg for arg in args if arg not in self._slots]
            if missing:
                stack += missing
            elif stack.pop() not in self._slots:
                self._slots[node] = self._place(node)
        self._memo = None
        return self._slots[root]

    def slot_of(self, node: Expression) -> int | None:
        return self._slots.get(node)

    def schedule(self, slot: int) -> list[int]:
        """The steps that a slot depends on, in order."""
        needed, stack = set(), [slot]
        while stack:
            current = stack.pop()
            if current in self.steps and current not in needed:
                needed.add(current)
                stack += self.steps[current].args
        return sorted(needed)

    def run(self, schedule: list[int], x: Array) -> list[Matrix]:
        """Fill the scheduled slots at x, a vector or a stack of vectors."""
        if self._memo is None or not np.array_equal(self._memo[0], x):
            self._memo = (np.array(x), self.space.entries(x), list(self.constants))
        _, entries, values = self._memo
        for slot in schedule:
            if values[slot] is None:
                node, args = self.steps[slot]
                if isinstance(node, Variable):
                    values[slot] = node._unpack(entries[..., self.space.windows[node]])
                else:
                    values[slot] = node._forward(*[values[arg] for arg in args])
        return values

    def _place(self, node: Expression) -> int:
        if node._degree < 0:
            return self._new_slot(zero_block(*node._dims))
        if isinstance(node, Add | Block):
            node = _without_zeros(node)
        args = tuple(self._slots[arg] for arg in node._args)
        if isinstance(node, Add) and len(args) == 1:
            return args[0]
        key = (type(node), node._dims, node._parameters(), args)
        if key not in self._known:
            if node._degree == 0:
                slot = self._new_slot(node._forward(*[self.constants[arg] for arg in args]))
            else:
                slot = self._new_slot(None)
                self.steps[slot] = Step(node, args)
            self._known[key] = slot
        return self._known[key]

    def _new_slot(self, constant: Matrix | None) -> int:
        if constant is not None and constant.shape[0] * constant.shape[1] <= _LARGEST_DENSIFIED:
            constant = dense(constant)
        self.constants.append(constant)
        return len(self.constants) - 1

    def __getstate__(self) -> dict[str, object]:
        # The keys hold ids, which mean nothing in another process.
        return {**self.__dict__, "_memo": None, "_known": {}}


def _without_zeros(node: Add | Block) -> Expression:
    kept = [k for k, arg in enumerate(node._args) if arg._degree >= 0]
    if len(kept) == len(node._args):
        return node
    lean = copy.copy(node)
    lean._args = tuple(node._args[k] for k in kept)
    if isinstance(lean, Block):
        lean.windows = tuple(lean.windows[k] for k in kept)
    return lean
