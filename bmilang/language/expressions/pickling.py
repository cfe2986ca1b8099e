"""Pickling and copying a graph of any depth."""

import threading
from typing import Any, Self
from weakref import WeakValueDictionary

from bmilang.language.expressions.graph import topological_order


class _Nodes(list[Any]):
    """A list that can be referred to weakly."""


# The list in which a thread has handed a node over. It lives as long as the pickler's memo.
_handed: WeakValueDictionary[tuple[int, int], _Nodes] = WeakValueDictionary()


class PickledFlat:
    """A node of a graph, above its `_args`.

    `pickle` and `deepcopy` recurse into whatever they have not met yet. So the first node that they
    meet hands them all those below it, arguments first, and they never go more than a level down.
    """

    def __copy__(self) -> Self:
        twin = object.__new__(type(self))
        vars(twin).update(vars(self))
        return twin

    def __getstate__(self: Any) -> dict[str, Any]:
        thread = threading.get_ident()
        below = _Nodes(topological_order(self._args, lambda node: (thread, id(node)) in _handed))
        for node in below:
            _handed[thread, id(node)] = below
        return {"_below": below, **vars(self)} if below else vars(self)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        vars(self).pop("_below", None)
