"""Random terms of an expression, as if it were multiplied out.

Each is one random way from an entry down through the graph: through one term of each sum, and both
factors of each product. So the work does not grow with the number of terms, and the choice does not
depend on their sizes.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse

from bmilang.compiler.operators.tape import Tape
from bmilang.language.expressions import nodes
from bmilang.language.expressions.expression import Expression
from bmilang.language.expressions.functions import Function
from bmilang.language.expressions.graph import topological_order
from bmilang.language.expressions.variable import Variable
from bmilang.numerics.arrays import Array, Matrix, Vector, dense


class SampledTerms(NamedTuple):
    """Term k is in the flat entry `entries[k]`, with the size exp(logs[k]) · Π x ** powers[k]."""

    entries: Array
    logs: Vector
    powers: Matrix


class _Visit(NamedTuple):
    """The terms that have a factor in one node, the flat entries of those, and their powers."""

    terms: Array
    entries: Array
    powers: Array

    def at(self, entries: Array, chosen: Array | slice = slice(None)) -> "_Visit":
        return _Visit(self.terms[chosen], entries[chosen], self.powers[chosen])


class TermSampler:
    def __init__(self, tape: Tape, rng: np.random.Generator) -> None:
        self.tape, self.rng = tape, rng
        self._patterns: dict[int, Array] = {}

    def sample(self, expression: Expression, count: int, least: int) -> SampledTerms:
        """About `count` terms; `least` or more of each entry that is not zero."""
        tape, root = self.tape, self.tape.record(expression)
        schedule = tape.schedule(root)
        for slot in schedule:
            self._pattern(slot)
        used = np.flatnonzero(self._pattern(root))
        entries = np.repeat(used, max(least, count // max(len(used), 1)))
        logs, factors = np.zeros(len(entries)), [_Visit(used[:0], used[:0], np.zeros(0))]
        pending = {root: [_Visit(np.arange(len(entries)), entries, np.ones(len(entries)))]}
        while pending:
            slot = max(pending)
            visit = _Visit(*map(np.concatenate, zip(*pending.pop(slot), strict=True)))
            if slot not in tape.steps:
                sizes = abs(dense(tape.constants[slot]).ravel()[visit.entries])
                np.add.at(logs, visit.terms, visit.powers * np.log(sizes))
            elif isinstance(node := tape.steps[slot].node, Variable):
                numbers = abs(node._unpack(1.0 + np.arange(node._count))).astype(int).ravel()
                factors.append(
                    visit.at(tape.space.windows[node].start + numbers[visit.entries] - 1)
                )
            else:
                for arg, own, factor in self._descended(slot, visit):
                    np.add.at(logs, own.terms, own.powers * np.log(factor))
                    pending.setdefault(arg, []).append(own)
        terms, columns, powers = map(np.concatenate, zip(*factors, strict=True))
        shape = len(entries), tape.space.entry_count
        return SampledTerms(
            entries, logs, scipy.sparse.csr_array((powers, (terms, columns)), shape)
        )

    def _pattern(self, slot: int) -> Array:
        """One at each entry that is not always zero."""
        if slot not in self._patterns:
            node, args = self.tape.steps.get(slot, (None, ()))
            inputs = [self._pattern(arg) for arg in args]
            if node is None:
                sizes = self.tape.constants[slot]
            elif isinstance(node, Variable):
                sizes = node._unpack(np.ones(node._count))
            else:
                sizes = inputs[0].T if isinstance(node, nodes.Inverse) else node._magnitude(*inputs)
            self._patterns[slot] = 1.0 * (dense(sizes) != 0)
        return self._patterns[slot]

    def _descended(self, slot: int, visit: _Visit) -> Iterator[tuple[int, _Visit, Array | float]]:
        """The visits to the node's arguments, and the numbers by which the node multiplies them."""
        (node, args), at = self.tape.steps[slot], visit.entries
        inputs, (i, j) = [self._patterns[arg] for arg in args], np.divmod(at, node._dims[1])
        if isinstance(node, nodes.Add):
            chosen = self._choice(np.array([M.ravel()[at] for M in inputs]).T)
            yield from ((arg, visit.at(at, chosen == k), 1.0) for k, arg in enumerate(args))
        elif isinstance(node, nodes.MatMul):
            k = self._choice(inputs[0][i] * inputs[1].T[j])
            yield args[0], visit.at(i * len(inputs[1]) + k), 1.0
            yield args[1], visit.at(k * node._dims[1] + j), 1.0
        elif isinstance(node, nodes.Multiply):
            yield from ((a, visit.at(at % M.size), 1.0) for a, M in zip(args, inputs, strict=True))
        elif isinstance(node, nodes.Scale):
            yield args[0], visit, abs(node.factor)
        elif isinstance(node, nodes.Inverse):
            yield args[0], _Visit(visit.terms, j * node._dims[0] + i, -visit.powers), 1.0
        elif isinstance(node, nodes.LinearMap):
            S = scipy.sparse.csr_array(scipy.sparse.csr_array(node.S) * inputs[0].ravel())
            S.eliminate_zeros()
            chosen = self.rng.integers(S.indptr[at], S.indptr[at + 1])
            yield args[0], visit.at(S.indices[chosen]), abs(S.data[chosen])
        else:
            yield from _rearranged(node, args, inputs, visit)

    def _choice(self, is_open: Array) -> Array:
        return (is_open * self.rng.uniform(1.0, 2.0, is_open.shape)).argmax(axis=1)


def has_functions(expression: Expression) -> bool:
    return any(isinstance(node, Function) for node in topological_order([expression]))


def rational_parts(expression: Expression) -> list[Expression]:
    """Itself, if terms can be sampled from it; or else such parts of its functions' operands."""
    functions = [node for node in topological_order([expression]) if isinstance(node, Function)]
    inner = (node._args[0] for node in functions)
    return [F for F in inner if not has_functions(F)] if functions else [expression]


def _rearranged(
    node: Expression, args: Sequence[int], inputs: Sequence[Array], visit: _Visit
) -> Iterator[tuple[int, _Visit, float]]:
    """A node that only moves entries shows where from, if it is given their numbers."""
    firsts = np.cumsum([0, *(M.size for M in inputs)])
    numbers = (a + np.arange(M.size).reshape(M.shape) for a, M in zip(firsts, inputs, strict=False))
    sources = dense(node._forward(*numbers)).astype(int).ravel()[visit.entries]
    for arg, first, end in zip(args, firsts, firsts[1:], strict=False):
        yield arg, visit.at(sources - first, (first <= sources) & (sources < end)), 1.0
