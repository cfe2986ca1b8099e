"""Other orders of the scalar factors in a diagram.

Scalars commute, and two uses of a block merge only if they are at the same end of their products.
P / (1 + P C) has P twice, and (1 + P C)⁻¹ P needs it once.
"""

import random
from collections import Counter
from collections.abc import Callable, Iterator
from functools import partial

from bmilang.language.diagrams.blocks import Diagram
from bmilang.language.diagrams.connections import Inverse, Series

# After the two orders that suit Mason's formula, so many are drawn at random.
_SHUFFLES = 4

_Name = frozenset[Diagram]


def reordered(diagram: Diagram, alias: Callable[[Diagram], Diagram]) -> Iterator[Diagram]:
    """Loops at one end, then the forward paths, then what is used most; and then other orders."""

    def name(factor: Diagram) -> _Name:
        return frozenset(map(alias, factor.devices))

    def arranged(places: dict[_Name, float], reverse: bool, own: list[Diagram]) -> list[Diagram]:
        def rank(factor: Diagram) -> tuple[bool, bool, float]:
            is_loop = any(other.devices and name(other) < name(factor) for other in own)
            return is_loop, bool(factor.devices), places[name(factor)]

        return sorted(own, key=rank, reverse=reverse)

    counts, rng = Counter(map(name, _all_factors(diagram))), random.Random(0)
    forward, most = set(map(name, _all_factors(diagram, Inverse))), max(counts.values())
    by_use = {
        key: most * (key in forward) + count - k / len(counts)
        for k, (key, count) in enumerate(counts.items())
    }
    for turn in range(2 + _SHUFFLES):
        places = by_use if turn < 2 else {key: rng.random() for key in counts}
        yield _rebuilt(diagram, partial(arranged, places, turn % 2 == 1))


def _is_product(diagram: Diagram) -> bool:
    return isinstance(diagram, Series) and all(part.shape == (1, 1) for part in diagram.parts)


def _factors(diagram: Diagram) -> list[Diagram]:
    return (
        [f for part in diagram.parts for f in _factors(part)] if _is_product(diagram) else [diagram]
    )


def _all_factors(diagram: Diagram, closed: type | tuple[()] = ()) -> Iterator[Diagram]:
    """At any depth, but not inside a connection of the `closed` kind."""
    for factor in _factors(diagram):
        yield factor
        for part in () if factor.is_block or isinstance(factor, closed) else factor.parts:
            yield from _all_factors(part, closed)


def _rebuilt(diagram: Diagram, arranged: Callable[[list[Diagram]], list[Diagram]]) -> Diagram:
    if _is_product(diagram):
        return Series(*(_rebuilt(factor, arranged) for factor in arranged(_factors(diagram))))
    if diagram.is_block:
        return diagram
    return diagram.with_parts([_rebuilt(part, arranged) for part in diagram.parts])
