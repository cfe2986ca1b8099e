"""The rules of `c2d` for a system with delays."""

import math
from collections.abc import Iterator
from functools import reduce
from typing import Any

import numpy as np

from bmilang._limits import REPEATED_STATES
from bmilang.errors import InputError, ModelError
from bmilang.language.diagrams.matrices import vanishes
from bmilang.language.diagrams.ports import Ported, pulled_out
from bmilang.language.diagrams.realisations import Realisation, in_series, static
from bmilang.language.diagrams.responses import Delay, whole_samples
from bmilang.language.expressions import graph
from bmilang.language.expressions.expression import Expression, holds_expression
from bmilang.language.systems.improper import System
from bmilang.language.systems.interconnect import append, parallel
from bmilang.language.systems.markers import folded
from bmilang.language.systems.plant import lft
from bmilang.language.systems.sampling import BILINEAR, integrals, sampled
from bmilang.language.systems.statespace import StateSpace
from bmilang.numerics.arrays import Array, dense
from bmilang.numerics.ported.roots import has_delayed_loop
from bmilang.numerics.systems.hidden_modes import reachable_states
from bmilang.numerics.systems.minimal import minimal

# A delay within this share of a whole number of samples is that.
_WHOLE = 1e-9


def sampled_delays(system: System, dt: float, step: float, method: str) -> StateSpace:
    """`step` is dt, unless the rule is prewarped."""
    ported = pulled_out(system._diagram)
    if ported.samples is not None:
        raise ModelError(ported.blocks[-1].refusal())
    if any(delay.expressions() for delay in ported.delays):
        raise InputError(
            "A delay that varies has no fixed number of samples. Sample bl.pade(G, order), or the "
            "system at some values of the delay."
        )
    if method in BILINEAR:
        lines = [StateSpace._of(_whole(delay, dt, method)) for delay in ported.delays]
        rational = sampled(StateSpace(*ported.realisation), dt, step, method)
        return lft(append(*lines), rational, len(lines), len(lines))
    generic = ported.at(graph.generic_point(ported.matrix.variables()))
    if generic is None or has_delayed_loop(generic):
        raise InputError(
            f'A delay lies in a loop, and "{method}" of that has no finite order. Sample the parts '
            "and then close the loop, or sample bl.pade(G, order)."
        )
    terms = [_held(G, time, dt, method) for G, time in _paths(ported, generic.matrix != 0)]
    G = parallel(*terms) if terms else StateSpace([], [], [], np.zeros(system._diagram.shape), dt)
    if len(terms) < 2 or holds_expression(list(G)):
        return G
    # Paths that share a part have each a copy of its states.
    return StateSpace(*minimal(tuple(map(dense, G)), True, None), dt)  # type: ignore[arg-type]


def _whole(delay: Delay, dt: float, method: str) -> Any:
    try:
        return whole_samples(delay, dt)
    except ModelError:
        raise InputError(
            f'"{method}" needs each delay to be a whole number of samples, but {delay.time:g} is '
            f'none for dt={dt:g}. Use "zoh", which is exact, or sample bl.pade(G, order).'
        ) from None


def _paths(ported: Ported, links: Array) -> Iterator[tuple[Realisation, float]]:
    """The rational system and the whole delay of each way from the inputs to the outputs."""
    (A, B, C, D), n, d = ported.realisation, ported.realisation.states, len(ported.delays)
    times = graph.evaluate(ported.times, {})

    def between(inputs: slice, outputs: slice) -> Realisation | None:
        into, out = links[:n, n:][:, inputs], links[n:, :n][outputs]
        own = reachable_states(links[:n, :n], into) & reachable_states(links[:n, :n].T, out.T)
        if not (own.any() or links[n:, n:][outputs, inputs].any()):
            return None
        if not own.any():
            return static(D[outputs, inputs])
        E = np.eye(n)[own]
        return Realisation(E @ A @ E.T, E @ B[:, inputs], C[outputs] @ E.T, D[outputs, inputs])

    def onward(inputs: slice, before: list[Realisation], time: float) -> Iterator[Any]:
        if last := between(inputs, slice(d, None)):
            yield reduce(in_series, [*before, last]), time
        for k in range(d):
            if part := between(inputs, slice(k, k + 1)):
                yield from onward(slice(k, k + 1), [*before, part], time + float(times[k, 0]))

    return onward(slice(d, None), [], 0.0)


def _held(G: Realisation, time: float, dt: float, method: str) -> StateSpace:
    """G behind N samples of delay, and read a time h into the next sample: N dt - h = time.

    That is the modified z-transform (Franklin, Powell and Workman, Digital control of dynamic
    systems, on systems with delay).
    """
    count = math.ceil(time / dt * (1 - _WHOLE))
    REPEATED_STATES.require(count)
    ahead = max(count * dt - time, 0.0) * (count * dt - time > _WHOLE * time)
    A, B, C, D = (M if isinstance(M, Expression) else dense(M) for M in map(folded, G))
    plain = sampled(StateSpace(A, B, C, D), dt, dt, method)
    if ahead and method == "foh":
        raise InputError('"foh" needs each delay to be a whole number of samples; use "zoh".')
    if ahead and G.states:
        advance, held = integrals(A, B, ahead, 1)
        direct = D + C @ held if method == "zoh" else dt * C @ advance @ B
        plain = StateSpace(plain.A, plain.B, C @ advance, direct, dt)
    line = StateSpace._of(whole_samples(Delay(count * dt), dt))
    rows, columns = (_used(M) for M in (G, G.transposed))
    # One line of delay for each output in use, or each input, whichever are fewer.
    if len(rows) <= len(columns):
        return rows.T * (line * (rows * plain))
    return plain * columns.T * line * columns


def _used(G: Realisation) -> Array:
    """The selection of the outputs that are not zero."""
    is_used = [
        not (vanishes(G.D[[k]]) and (not G.states or vanishes(G.C[[k]]))) for k in range(G.shape[0])
    ]
    return np.eye(G.shape[0])[is_used]
