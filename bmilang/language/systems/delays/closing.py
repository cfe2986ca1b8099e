"""A numeric system with delays in the form of files: MATLAB's, with its internal delays.

The last outputs of a rational system pass through the delays into its last inputs.
"""

import numpy as np

from bmilang.language.diagrams.ports import ported_loop, pulled_out
from bmilang.language.diagrams.reduction import realisation
from bmilang.language.systems.delays.exact import delay
from bmilang.language.systems.interconnect import append
from bmilang.language.systems.plant import lft
from bmilang.language.systems.statespace import StateSpace
from bmilang.numerics.arrays import Vector


def without_delays(system: StateSpace) -> tuple[StateSpace, Vector]:
    """The rational system and the times. A measured response refuses."""
    if system._has_matrices:
        return system, np.zeros(0)
    ported = pulled_out(system._diagram)
    for block in ported.blocks[len(ported.delays) :]:
        realisation(block)
    loop, n, count = ported_loop(system._diagram, {}), ported.realisation.states, len(ported.delays)
    M = loop.matrix.copy()
    M[n:] = np.roll(M[n:], -count, axis=0)
    M[:, n:] = np.roll(M[:, n:], -count, axis=1)
    return StateSpace(M[:n, :n], M[:n, n:], M[n:, :n], M[n:, n:], system.dt), loop.times


def with_internal_delays(rational: StateSpace, times: Vector) -> StateSpace:
    if not len(times):
        return rational
    delays = append(*(delay(time, rational.dt) for time in times))
    return lft(rational, delays, len(times), len(times))
