"""Dynamics that are known only by a bound on their gain."""

from __future__ import annotations

import numbers
from typing import Any, NamedTuple

import numpy as np

from bmilang._limits import SCALING_ORDER
from bmilang.errors import ModelError
from bmilang.language.diagrams.realisations import Realisation
from bmilang.language.systems.interconnect import in_common_time, series, spread
from bmilang.language.systems.markers import Marker, with_ports
from bmilang.language.systems.statespace import StateSpace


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
    marker = Marker((W.noutputs, W.noutputs), name=name)
    marker.name, marker.sections = name or f"Delta{marker._serial}", int(order) // 2
    identity = np.eye(W.noutputs)
    return series(W, StateSpace(marker, identity, identity, None, W.dt or dt))


class PulledOut(NamedTuple):
    """`system` has the ports of `blocks` first. A block that is used twice is listed twice."""

    system: StateSpace
    blocks: list[Marker]

    @property
    def width(self) -> int:
        return sum(block._dims[0] for block in self.blocks)

    @property
    def nominal(self) -> StateSpace:
        return self.system[self.width :, self.width :]


def pulled_out(system: StateSpace) -> PulledOut:
    (A, B, C, D), blocks = with_ports(Realisation(*system))
    return PulledOut(StateSpace(A, B, C, D, system.dt), blocks)
