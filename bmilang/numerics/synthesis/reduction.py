"""Controllers of a given order, from those of full order."""

from collections.abc import Iterable, Iterator
from contextlib import suppress

import numpy as np

from bmilang.numerics.arrays import dense
from bmilang.numerics.synthesis.designs import Design, FullOrder
from bmilang.numerics.synthesis.forms import with_idle_states
from bmilang.numerics.synthesis.truncation import (
    balanced_in_loop,
    residualised,
    truncated,
    without_fast_poles,
)
from bmilang.numerics.systems.open_loop import OpenLoop
from bmilang.numerics.transfer.sections import Matrices, in_series

# A controller that is further from the optimum has more room for the error of truncation.
_BACKOFFS = (3.0, 1.5, 1.1, 1.02)
# Of a singular plant's designs, the mildest within this factor of the best is backed off.
_NEARLY_BEST = 1.05


def mild_and_best(family: FullOrder, designs: list[Design]) -> Iterator[Matrices]:
    """Milder relatives of one design, and then those of the descent, up to the best."""
    chosen = [d for d in designs if d.value <= _NEARLY_BEST * designs[-1].value][:1]
    milder = (family.backed_off(design, factor) for design in chosen for factor in _BACKOFFS)
    yield from (K for K in milder if K is not None)
    yield from (design.controller for design in designs)


def at_order(plant: OpenLoop, controllers: Iterable[Matrices], order: int) -> Iterator[Matrices]:
    """Each controller with exactly so many states: padded, or cut in three ways."""
    for K in controllers:
        found = [K] if len(K[0]) <= order else []
        with suppress(np.linalg.LinAlgError):
            if not found:
                found += _cut(plant, K, order)
                slow = without_fast_poles(K, plant.discrete)
                found += [] if slow is None else _cut(plant, slow, order)[-1:]
        yield from (with_idle_states(K, order, plant.pace, plant.discrete) for K in found)


def _cut(plant: OpenLoop, K: Matrices, order: int) -> list[Matrices]:
    if (ranked := balanced_in_loop(plant, K)) is None:
        return []
    if len(ranked[0]) <= order:
        return [ranked]
    return [truncated(ranked, order), residualised(ranked, order, plant.discrete)]


def with_delayed_measurements(plant: OpenLoop) -> OpenLoop:
    """The sampled plant for which any controller, after `delayed`, is strictly proper."""
    A, B1, B2, C1, C2, D11, D12, D21 = map(dense, plant.matrices)
    n, ny = plant.states, len(C2)
    A = np.pad(np.vstack([A, C2]), ((0, 0), (0, ny)))
    B2, C1 = np.pad(B2, ((0, ny), (0, 0))), np.pad(C1, ((0, 0), (0, ny)))
    return OpenLoop(A, np.vstack([B1, D21]), B2, C1, np.eye(ny, n + ny, n), D11, D12, 0 * D21, True)


def delayed(K: Matrices) -> Matrices:
    one = np.eye(K[3].shape[1])
    return in_series((0 * one, one, one, 0 * one), K)
