"""Other orders of the scalar factors in a diagram.

Scalars commute, and two uses of a block merge only if they are at the same end of their products.
P / (1 + P C) has P twice, and (1 + P C)⁻¹ P needs it once.
"""

import random
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from bmilang.language.diagrams.blocks import Diagram
from bmilang.language.diagrams.connections import Inverse, Series

# After the two orders that suit Mason's formula, so many are drawn at random.
_SHUFFLES = 4

_Name = frozenset[Diagram]


def reordered(
    diagram: Diagram, alias: Callable[[Diagram], Diagram], reduced: Callable[[Diagram], Diagram]
) -> Iterator[Diagram]:
    """First with its parts as they were reduced and repeated products whole; then all apart."""

    def settled(part: Diagram) -> Diagram:
        own = part if part is diagram else reduced(part)
        if own.is_block or own is not part:
            return own
        if part not in done:
            done[part] = part.with_parts(list(map(settled, part.parts)))
        return done[part]

    done: dict[Diagram, Diagram] = {}
    products = Counter(filter(_is_product, _descendants(coarse := settled(diagram))))
    repeated = frozenset(product for product, count in products.items() if count > 1)
    for own, whole in dict.fromkeys([(coarse, repeated), (diagram, frozenset())]):
        yield from _Orders(own, alias, whole).all()


def _is_product(diagram: Diagram) -> bool:
    return isinstance(diagram, Series) and all(part.shape == (1, 1) for part in diagram.parts)


def _descendants(diagram: Diagram) -> Iterator[Diagram]:
    yield diagram
    for part in () if diagram.is_block else diagram.parts:
        yield from _descendants(part)


@dataclass(frozen=True)
class _Orders:
    """A factor is known by the blocks in it. The products in `whole` are not taken apart."""

    diagram: Diagram
    alias: Callable[[Diagram], Diagram]
    whole: frozenset[Diagram]

    def all(self) -> Iterator[Diagram]:
        """Loops at one end, then the forward paths, then what is used most; and other orders."""
        counts, rng = Counter(map(self._name, self._within(self.diagram))), random.Random(0)
        forward = set(map(self._name, self._within(self.diagram, Inverse)))
        by_use = {
            name: counts.total() * (name in forward) + count - k / len(counts)
            for k, (name, count) in enumerate(counts.items())
        }
        for turn in range(2 + _SHUFFLES):
            places = by_use if turn < 2 else {name: rng.random() for name in counts}
            yield self._rebuilt(self.diagram, places, reverse=turn % 2 == 1)

    def _name(self, factor: Diagram) -> _Name:
        return frozenset(map(self.alias, factor.devices))

    def _factors(self, diagram: Diagram) -> list[Diagram]:
        if diagram in self.whole or not _is_product(diagram):
            return [diagram]
        return [factor for part in diagram.parts for factor in self._factors(part)]

    def _within(self, diagram: Diagram, closed: type | tuple[()] = ()) -> Iterator[Diagram]:
        """The factors at any depth, but for those inside a connection of the `closed` kind."""
        for factor in self._factors(diagram):
            yield factor
            for part in () if factor.is_block or isinstance(factor, closed) else factor.parts:
                yield from self._within(part, closed)

    def _rebuilt(self, diagram: Diagram, places: dict[_Name, float], reverse: bool) -> Diagram:
        if diagram.is_block:
            return diagram
        if len(factors := self._factors(diagram)) == 1:
            return diagram.with_parts([self._rebuilt(p, places, reverse) for p in diagram.parts])
        names = {factor: self._name(factor) for factor in factors}

        def rank(factor: Diagram) -> tuple[bool, bool, float]:
            is_loop = any(other and other < names[factor] for other in names.values())
            return is_loop, bool(names[factor]), places[names[factor]]

        arranged = sorted(factors, key=rank, reverse=reverse)
        return Series(*(self._rebuilt(factor, places, reverse) for factor in arranged))
