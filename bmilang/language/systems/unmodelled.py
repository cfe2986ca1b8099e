"""Dynamics that are known only by a bound on their gain.

A block is kept as states whose A is a marker. Connections treat all states alike, so they carry
it along; `pulled_out` turns those states into ports again.
"""

from __future__ import annotations

import numbers
from typing import Any, NamedTuple

import numpy as np

from bmilang._limits import SCALING_ORDER
from bmilang.errors import ModelError
from bmilang.language.diagrams.matrices import join, product
from bmilang.language.expressions import graph
from bmilang.language.expressions.expression import Expression
from bmilang.language.expressions.variable import Variable
from bmilang.language.systems.interconnect import in_common_time, series, spread
from bmilang.language.systems.statespace import StateSpace
from bmilang.numerics.arrays import dense


class Block(Variable):
    """The marker. `sections` is the number of second-order sections in its scaling."""

    _is_parameter = _is_uncertain = True
    sections = 2


def unmodelled(
    weight: Any = 1.0, size: int = 1, *, order: int = 4, dt: float = 0, name: str | None = None
) -> StateSpace:
    """Δ · weight, where Δ is any stable system with a gain of at most one.

    Connect it like a system. `hinf_norm` is then the worst gain, and `mu` the robust performance.

    Parameters
    ----------
    weight : system or gain
        Stable. A scalar acts on every channel.
    size : int
        The inputs and outputs of Δ, which couples them all. For independent ones, `append` blocks.
    order : int
        That of the scaling that is tuned for it: 0, 2, 4, ...
    dt : float
        The sample time, if the weight has none.
    name : str, optional

    Returns
    -------
    StateSpace

    Examples
    --------
    >>> G = bl.tf(1, [1, 1]) * (1 + bl.unmodelled(0.5))
    >>> round(bl.worst_case(bl.hinf_norm(G)).value, 4)
    1.5
    """
    if not (isinstance(size, numbers.Integral) and size >= 1):
        raise ModelError(f"size must be a whole number from 1 up, but it is {size!r:.40}.")
    if not (isinstance(order, numbers.Integral) and order >= 0 and order % 2 == 0):
        raise ModelError(f"The order of a scaling must be 0, 2, 4, ..., but it is {order!r:.40}.")
    SCALING_ORDER.require(order)
    W = spread(in_common_time(weight)[0], size)
    marker = Block((W.noutputs, W.noutputs), name=name)
    marker.name, marker.sections = name or f"Delta{marker._serial}", int(order) // 2
    identity = np.eye(W.noutputs)
    return series(W, StateSpace(marker, identity, identity, None, W.dt or dt))


def blocks_in(expressions: Any) -> list[Block]:
    return [v for v in graph.variables_of(expressions) if isinstance(v, Block)]


class PulledOut(NamedTuple):
    """`system` has the ports of `blocks` first. A block that is used twice is listed twice."""

    system: StateSpace
    blocks: list[Block]

    @property
    def width(self) -> int:
        return sum(block._dims[0] for block in self.blocks)

    @property
    def nominal(self) -> StateSpace:
        return self.system[self.width :, self.width :]


def pulled_out(system: StateSpace) -> PulledOut:
    markers = blocks_in(system._expressions())
    places = [(block, states) for block in markers for states in _states_of(block, system)]
    zeros = graph.as_constants({marker: np.zeros(marker._dims) for marker in markers})
    A, B, C, D = folded(system._mapped(graph.Substitution(zeros)))
    theirs, identity = [k for _, states in places for k in states], np.eye(system.nstates)
    own, ports = np.delete(identity, theirs, axis=0), identity[theirs]
    from_states, from_ports = product(A, own.T), product(A, ports.T)
    inputs = join([[product(own, from_ports), product(own, B)]])
    outputs = join([[product(ports, from_states)], [product(C, own.T)]])
    direct = [[product(ports, from_ports), product(ports, B)], [product(C, ports.T), D]]
    whole = StateSpace(product(own, from_states), inputs, outputs, join(direct), system.dt)
    return PulledOut(whole, [block for block, _ in places])


def folded(system: StateSpace) -> list[Any]:
    """With numbers in place of the expressions that hold no unknown."""
    is_constant = (isinstance(M, Expression) and not M.variables() for M in system)
    pairs = zip(system, is_constant, strict=True)
    return [dense(graph.evaluate(M, {})) if constant else M for M, constant in pairs]


def _states_of(block: Block, system: StateSpace) -> list[list[int]]:
    """For each use of the block, where it stands in A."""
    expressions = system._expressions()
    point = graph.generic_point(graph.variables_of(expressions))
    step = 1.0 + np.arange(block.size).reshape(block._dims)
    moved = {**point, block: point[block] + step}
    changes, rounding = [], []
    for M in expressions:
        value, sizes = graph.evaluate_with_magnitude(M, moved)
        changes.append(value - dense(graph.evaluate(M, point)))
        rounding.append(1e-12 * sizes + 1e-12)
    found = [np.flatnonzero(abs(changes[0].diagonal() - entry) < 0.1) for entry in step.diagonal()]
    uses = [list(states) for states in zip(*found, strict=False)]
    for states in uses:
        changes[0][np.ix_(states, states)] -= step
    if any((abs(change) > noise).any() for change, noise in zip(changes, rounding, strict=True)):
        raise ModelError(
            f"{block.name} was sampled or differentiated, and is no longer a block. Connect it "
            "after c2d, and to proper systems only."
        )
    return uses
